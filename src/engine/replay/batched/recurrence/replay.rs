//! A recurrence at a current point.

use super::chain::{Chain, Slopes};
use crate::engine::replay::batched::batch::Batch;
use crate::engine::replay::batched::quantity::{NonFinite, Quantity, zeroing_if_needed};
use crate::engine::replay::batched::terms::{Inputs, Terms};
use crate::engine::replay::fused::Sinks;
use crate::engine::replay::hessian::Prospect;
use crate::engine::replay::interface::Replay;
use crate::error::{Error, check_dense};
use crate::linalg::Symmetric;
use crate::linalg::vector::{all_finite, dot, make_finite};
use crate::oracle::{Basis, Matrix, Model, Move};
use crate::runtime::cost::{self, Costs, FactorCosts, ThinIterations};
use crate::runtime::memory::{self, Buffer};

/// In up to so many variables, one pass gives all of H. Every subspace is then read from that.
pub(super) const FEW_VARIABLES: usize = 16;

/// The directions that are carried at once, if there are so many in all.
pub(super) fn lanes_for(directions: usize) -> usize {
    match directions {
        ..=1 => 1,
        2..=4 => 4,
        5..=8 => 8,
        9..=12 => 12,
        _ => 16,
    }
}

/// The first derivatives at a point.
#[derive(Default)]
pub(super) struct FirstDerivatives {
    pub(super) slopes: Slopes,
    /// The derivative of f by each state, with the variables and the rows before them.
    pub(super) adjoints: Vec<f64>,
    gradient: Vec<f64>,
}

pub(crate) struct Recurrent {
    pub(super) chain: Chain,
    /// Their variables are those of f, the constant, the rows and the states.
    pub(super) terms: Terms,
    pub(super) point: Inputs,
    value: f64,
    trial: Inputs,
    trial_value: f64,
    /// It is that of an earlier point unless `is_linearized`.
    pub(super) known: FirstDerivatives,
    is_linearized: bool,
    /// In few variables: H and the kept nodes' part of B, once they have been asked for.
    matrices: [Option<Vec<f64>>; 2],
    /// Whether a product at this point has needed the rule for 0·∞.
    pub(super) has_zeroed: bool,
    /// Room for the tangents of a product, and for its sums.
    pub(super) lanes: [Buffer<f64>; 2],
}

impl Recurrent {
    /// Its value at two points, two copies of its adjoint, and two vectors of lanes.
    pub(super) fn bytes_for_each_state(variables: usize) -> usize {
        size_of::<f64>() * (4 + 2 * lanes_for(variables))
    }

    pub(super) fn new(chain: Chain, terms: Terms, x: &[f64]) -> Self {
        let [mut point, trial] = [(); 2].map(|_| {
            let mut values = memory::zeros(terms.variables + 1);
            values[..x.len()].copy_from_slice(x);
            values[x.len()] = 1.0;
            Inputs {
                x: values,
                rows: memory::empty(),
            }
        });
        chain.evaluate(&mut point.x, &terms.workers);
        Self {
            value: terms.value(&point),
            chain,
            terms,
            point,
            trial,
            trial_value: f64::NAN,
            known: FirstDerivatives::default(),
            is_linearized: false,
            matrices: [None, None],
            has_zeroed: false,
            lanes: [memory::empty(), memory::empty()],
        }
    }

    /// Those of the terms and of the steps.
    pub(super) fn batches(&self) -> impl Iterator<Item = &Batch> {
        self.terms
            .batches
            .iter()
            .chain(self.chain.steps.iter().map(|step| &step.batch))
    }

    /// Passes the rows' part of some `sums` back to the variables.
    pub(super) fn by_variable(&self, sums: &[f64]) -> Buffer<f64> {
        let (own, rows) = sums.split_at(self.chain.layer.variables + 1);
        let mut own = memory::copied(own);
        self.chain.layer.pull(rows, &mut own, &self.terms.workers);
        own.pop();
        own
    }

    fn linearize(&mut self) {
        if std::mem::replace(&mut self.is_linearized, true) {
            return;
        }
        let FirstDerivatives {
            mut slopes,
            mut adjoints,
            mut gradient,
        } = std::mem::take(&mut self.known);
        let compute = |non_finite| {
            self.chain.linearize(
                (&self.point.x, non_finite),
                &self.terms.workers,
                &mut slopes,
            );
            let [sums, _] =
                self.terms
                    .sums(&[self.point.sources()], Quantity::Gradient, non_finite);
            adjoints.clear();
            adjoints.extend_from_slice(&sums);
            self.chain
                .pull_back(&slopes, adjoints.as_chunks_mut::<1>().0, |slope| slope);
            self.by_variable(&adjoints)
        };
        zeroing_if_needed(compute, |own| all_finite(own))[..].clone_into(&mut gradient);
        self.known = FirstDerivatives {
            slopes,
            adjoints,
            gradient,
        };
    }

    /// A matrix times the columns of a basis, one after another.
    fn multiply(&mut self, basis: &Basis, matrix: Matrix) -> Vec<f64> {
        self.linearize();
        let (size, which) = (
            self.chain.layer.variables,
            usize::from(matrix != Matrix::Hessian),
        );
        if self.matrices[which].is_none() {
            let asked = if size <= FEW_VARIABLES {
                &Basis::Full
            } else {
                basis
            };
            let products = self.products(asked, matrix);
            if size > FEW_VARIABLES {
                return products;
            }
            self.matrices[which] = Some(products);
        }
        let rows = self.matrices[which]
            .iter()
            .flat_map(|whole| whole.chunks(size));
        let projected: Vec<Buffer<f64>> = rows.map(|row| basis.project(row)).collect();
        let mut products: Vec<f64> = (0..basis.rank(size))
            .flat_map(|k| projected.iter().map(move |row| row[k]))
            .collect();
        make_finite(&mut products);
        products
    }

    /// Sums a `quantity` by variable, with `along(c)` in place of each slope and coefficient c on the way.
    fn sum_along(&mut self, quantity: Quantity, along: impl Fn(f64) -> f64) -> Vec<f64> {
        self.linearize();
        let (size, sources) = (
            self.chain.layer.variables,
            [self.point.sources(), [&self.known.adjoints, &[]]],
        );
        let [mut sums, _] = self.terms.zeros();
        for batch in self.batches() {
            let pass = batch.pass((quantity, NonFinite::Zero), &sources, &self.terms.workers);
            pass.run(&mut Sinks::of(&mut sums, &mut []), &mut |_, _| ());
        }
        self.chain
            .pull_back(&self.known.slopes, sums.as_chunks_mut::<1>().0, &along);
        let (own, rows) = sums.split_at_mut(size + 1);
        self.chain.layer.pull_along(rows, own, along);
        own[..size].to_vec()
    }

    fn own_costs(&self) -> Costs {
        let total = |quantity, batches: &mut dyn Iterator<Item = &Batch>| -> f64 {
            batches
                .map(|batch| batch.streams.len as f64 * batch.cost(quantity, 1.0))
                .sum()
        };
        let entries = self
            .batches()
            .map(|batch| (batch.streams.len * batch.template().entries.len()) as f64);
        let [states, slopes, recursion] = self.chain.costs();
        let size = cost::RecurrenceSize {
            variables: self.chain.layer.variables,
            values: states + total(Quantity::Value, &mut self.terms.batches.iter()),
            slopes: slopes + total(Quantity::Gradient, &mut self.terms.batches.iter()),
            recursion,
            entries: entries.sum(),
        };
        size.costs(FEW_VARIABLES)
            .with_recording(self.terms.has_guards(), cost::BatchSize::RECORDING)
    }
}

impl Replay for Recurrent {
    fn refresh(&mut self) -> f64 {
        self.value
    }

    fn model(&mut self, basis: &Basis, matrix: Matrix) -> Result<Model, Error> {
        let size = self.chain.layer.variables;
        let rank = basis.rank(size);
        self.terms.workers.check_hessian(rank)?;
        check_dense("the sketch", size, rank)?;
        let products = self.multiply(basis, matrix);
        let mut hessian = Symmetric::from_fn(rank, |j, k| {
            let column = &products[j * size..][..size];
            match basis {
                Basis::Columns { columns, .. } => dot(&columns[k], column),
                _ => column[basis.variable(k).unwrap_or_default()],
            }
        });
        make_finite(&mut hessian.values);
        let gradient = basis.project(&self.known.gradient);
        Ok(Model { gradient, hessian })
    }

    fn trial(&mut self, to: Move<'_>) -> Option<f64> {
        let Self {
            chain,
            terms,
            point,
            trial,
            ..
        } = self;
        trial.x[..chain.layer.variables].copy_from_slice(&point.x[..chain.layer.variables]);
        to.for_each(|i, value| trial.x[i] = value);
        chain.evaluate(&mut trial.x, &terms.workers);
        self.trial_value = terms.guards_hold(trial).then(|| terms.value(trial))?;
        Some(self.trial_value)
    }

    fn point(&self) -> &[f64] {
        &self.point.x[..self.chain.layer.variables]
    }

    fn tried_point(&self) -> &[f64] {
        &self.trial.x[..self.chain.layer.variables]
    }

    fn accept(&mut self) -> f64 {
        std::mem::swap(&mut self.point, &mut self.trial);
        (self.is_linearized, self.has_zeroed, self.matrices) = (false, false, [None, None]);
        self.value = self.trial_value;
        self.value
    }

    fn gradient(&mut self) -> &[f64] {
        self.linearize();
        &self.known.gradient
    }

    fn diagonal(&mut self) -> Vec<f64> {
        let size = self.chain.layer.variables;
        let mut diagonal = match size {
            ..=FEW_VARIABLES => self
                .multiply(&Basis::Full, Matrix::Hessian)
                .into_iter()
                .step_by(size + 1)
                .collect(),
            _ => self.sum_along(Quantity::Diagonal, |c| c * c),
        };
        make_finite(&mut diagonal);
        diagonal.iter().map(|entry| entry.abs()).collect()
    }

    fn product(&mut self, v: &[f64]) -> Vec<f64> {
        // Through the chain, a direction that nearly cancels does so before it is squared.
        self.linearize();
        self.products(&Basis::fresh(vec![v.to_vec()]), Matrix::Hessian)
    }

    fn curvature_floor(&mut self) -> Option<Vec<f64>> {
        None
    }

    fn underflows(&mut self) -> Vec<f64> {
        // The paths through a chain are too many to count.
        let paths = self.sum_along(Quantity::Underflows, |_| 1.0);
        paths.iter().map(|count| count.min(1.0)).collect()
    }

    fn costs(&mut self, _: ThinIterations) -> Costs {
        self.own_costs()
    }

    fn prospect(&self, _: &dyn Fn(Prospect) -> bool) -> Option<Prospect> {
        let layer = &self.chain.layer;
        let dense = layer.variables as f64 * self.own_costs().column
            + FactorCosts::dense(layer.variables).factor;
        Some(Prospect::new(dense, layer))
    }

    fn dropped_curvature(&self) -> bool {
        let sources = [self.point.sources(), [&self.known.adjoints, &[]]];
        self.has_zeroed
            && !self
                .batches()
                .all(|batch| batch.has_finite_second_partials(&sources, &self.terms.workers))
    }

    fn count_squares(&self) -> Option<usize> {
        self.terms.count_squares()
    }
}
