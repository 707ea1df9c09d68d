//! An oracle that adds up those of all ranks.

use std::collections::HashMap;
use std::rc::Rc;

use super::collective::{MpiCollective, attempt};
use crate::error::size::{self, MATRIX_ENTRIES};
use crate::error::{Abort, Error, check_model};
use crate::linalg::{Pattern, Symmetric};
use crate::oracle::{Basis, Model, Move, Oracle, Structure};
use crate::runtime::collective::Collective;
use crate::runtime::cost::{Costs, FactorCosts, TRANSFER, ThinIterations};
use crate::runtime::memory;
use crate::runtime::memory::Buffer;

/// A sparse entry costs this many transfers, since its place is exchanged and looked up too.
const SPARSE_TRANSFERS: f64 = 10.0;

/// The non-zeros of the summed Hessian, where each rank's is sparse.
#[derive(Default)]
struct Union {
    /// The place of each entry in a message, by its key.
    places: HashMap<u64, usize>,
    /// The storage, with the position of each place; `None` if the factor would be too large.
    pattern: Option<(Pattern, Buffer<u32>)>,
}

fn key(row: usize, column: usize) -> u64 {
    (row as u64) << 32 | column as u64
}

pub(super) struct Summed<'a> {
    ranks: Rc<MpiCollective>,
    part: Box<dyn Oracle + 'a>,
    dimension: usize,
    union: Union,
    /// This rank's part of f at the last trial.
    tried_value: f64,
}

impl<'a> Summed<'a> {
    pub(super) fn new(ranks: Rc<MpiCollective>, mut part: Box<dyn Oracle + 'a>) -> Self {
        // The ranks add up entries.
        part.forgo_shared_sums();
        Self {
            ranks,
            part,
            dimension: 0,
            union: Union::default(),
            tried_value: f64::NAN,
        }
    }

    fn number(
        &mut self,
        work: impl FnOnce(&mut dyn Oracle) -> Result<f64, Error>,
    ) -> Result<f64, Error> {
        Ok(self.ranks.sum(
            1,
            attempt(|| work(&mut *self.part).map(|value| vec![value])),
        )?[0])
    }

    fn vector<E: ToString>(
        &mut self,
        work: impl FnOnce(&mut dyn Oracle) -> Result<Vec<f64>, E>,
    ) -> Result<Vec<f64>, Error> {
        self.ranks
            .sum(self.dimension, attempt(|| work(&mut *self.part)))
    }

    fn sum_model(&mut self, basis: &Basis, part: Result<Model, String>) -> Result<Model, Error> {
        match basis {
            Basis::Full => self.full_model(part),
            _ => self.dense_model(basis.rank(self.dimension), part),
        }
    }

    /// Sums τ slopes and the τ(τ + 1)/2 entries of a lower triangle.
    fn dense_model(&self, rank: usize, part: Result<Model, String>) -> Result<Model, Error> {
        check_model(rank)?;
        let place = |i: usize, j: usize| rank + i * (i + 1) / 2 + j;
        let packed = part.map(|Model { gradient, hessian }| {
            let mut numbers = gradient.to_vec();
            numbers.resize(place(rank, 0), 0.0);
            hessian.for_each(|i, j, entry| numbers[place(i, j)] = entry);
            numbers
        });
        let numbers = self.ranks.sum(place(rank, 0), packed)?;
        Ok(Model {
            gradient: memory::copied(&numbers[..rank]),
            hessian: Symmetric::from_fn(rank, |i, j| numbers[place(i, j)]),
        })
    }

    /// Makes the union that of the ranks' present patterns, so that it does not depend
    /// on the run's history. It is analysed again only if it has changed.
    fn agree_on_pattern(&mut self, hessian: &Symmetric) {
        let mut own = Vec::new();
        hessian.for_each(|i, j, entry| own.extend((entry != 0.0).then(|| key(i, j))));
        let Some(mut keys) = self.ranks.gather_uneven(&own, MATRIX_ENTRIES as u64 / 4) else {
            self.union = Union::default();
            return;
        };
        keys.sort_unstable();
        keys.dedup();
        if keys.is_empty()
            || keys.len() != self.union.places.len()
            || !keys.iter().all(|key| self.union.places.contains_key(key))
        {
            let (rows, columns): (Vec<u32>, Vec<u32>) = keys
                .iter()
                .map(|&key| ((key >> 32) as u32, key as u32))
                .unzip();
            let pattern = Pattern::new(self.dimension, &|visit| visit(&rows, &columns), None);
            self.union = Union {
                pattern: pattern.map(|pattern| {
                    let positions = pattern.positions(&rows, &columns);
                    (pattern, positions)
                }),
                places: keys.into_iter().zip(0..).collect(),
            };
        }
    }

    fn full_model(&mut self, part: Result<Model, String>) -> Result<Model, Error> {
        let is_dense = |model: &Model| vec![f64::from(model.hessian.is_dense())];
        let dense = self
            .ranks
            .sum(1, part.as_ref().map(is_dense).map_err(String::clone))?[0]
            > 0.0;
        if let (false, Ok(model)) = (dense, &part) {
            self.agree_on_pattern(&model.hessian);
            if let Union {
                places,
                pattern: Some((pattern, positions)),
            } = &self.union
            {
                let mut numbers = [&model.gradient[..], &vec![0.0; places.len()]].concat();
                model.hessian.for_each(|i, j, entry| {
                    if let Some(place) = places.get(&key(i, j)) {
                        numbers[self.dimension + place] = entry;
                    }
                });
                let mut gradient = self.ranks.sum(numbers.len(), Ok(numbers))?;
                let mut hessian = pattern.zeros();
                for (&position, entry) in positions.iter().zip(gradient.drain(self.dimension..)) {
                    hessian.values[position as usize] = entry;
                }
                let gradient = memory::copied(&gradient);
                return Ok(Model { gradient, hessian });
            }
        }
        self.dense_model(self.dimension, part)
    }
}

impl Oracle for Summed<'_> {
    fn use_sweeps(&mut self) {
        self.part.use_sweeps();
    }

    fn start(&mut self, x: &[f64]) -> Result<f64, Error> {
        self.dimension = x.len();
        self.number(|part| part.start(x))
    }

    fn refresh(&mut self) -> Result<f64, Error> {
        self.number(|part| part.refresh())
    }

    fn model(&mut self, basis: &Basis) -> Result<Model, Abort> {
        let part = attempt(|| self.part.model(basis));
        Ok(self.sum_model(basis, part)?)
    }

    /// A sum of semidefinite matrices is one too, but every rank must have its part.
    fn semidefinite_model(&mut self, basis: &Basis) -> Result<Option<Model>, Abort> {
        let part = attempt(|| self.part.semidefinite_model(basis)).transpose();
        // A failure is reported even where another rank has no part.
        let missing = part.as_ref().map_or(Ok(1.0), |part| {
            part.as_ref().map(|_| 0.0).map_err(String::clone)
        });
        let missing = self.ranks.sum(1, missing.map(|missing| vec![missing]))?[0] > 0.0;
        let model = part
            .filter(|_| !missing)
            .map(|part| self.sum_model(basis, part));
        Ok(model.transpose()?)
    }

    fn structure(&self) -> Structure {
        use Structure::{Convex, Elements, Residuals, Unknown};
        let own = self.part.structure();
        [Convex, Residuals, Elements, Unknown][usize::from(self.ranks.max(own as u8))]
    }

    fn expect_gradients(&mut self, expected: bool) {
        self.part.expect_gradients(expected);
    }

    fn trial(&mut self, to: Move<'_>) -> Result<f64, Error> {
        let own = attempt(|| self.part.trial(to));
        self.tried_value = *own.as_ref().unwrap_or(&f64::NAN);
        Ok(self.ranks.sum(1, own.map(|value| vec![value]))?[0])
    }

    fn trial_at_edge(&mut self, _: f64) -> Result<f64, Error> {
        let own = self.tried_value;
        self.number(|part| part.trial_at_edge(own))
    }

    fn call(&mut self, x: &[f64]) -> Result<f64, Error> {
        self.number(|part| part.call(x))
    }

    fn is_defined(&mut self, x: &[f64]) -> Result<bool, Error> {
        Ok(self.number(|part| Ok(f64::from(!part.is_defined(x)?)))? == 0.0)
    }

    fn accept(&mut self) -> Result<f64, Error> {
        self.number(|part| part.accept())
    }

    fn gradient(&mut self) -> Result<Vec<f64>, Abort> {
        Ok(self.vector(|part| part.gradient())?)
    }

    fn diagonal(&mut self) -> Result<Vec<f64>, Abort> {
        Ok(self.vector(|part| part.diagonal())?)
    }

    fn product(&mut self, v: &[f64]) -> Result<Vec<f64>, Abort> {
        Ok(self.vector(|part| part.product(v))?)
    }

    fn curvature_floor(&mut self) -> Result<Option<Vec<f64>>, Error> {
        let unknown = vec![f64::NAN; self.dimension];
        let floor =
            self.vector(|part| part.curvature_floor().map(|floor| floor.unwrap_or(unknown)))?;
        Ok((!floor[0].is_nan()).then_some(floor))
    }

    fn underflows(&mut self) -> Result<Vec<f64>, Error> {
        self.vector(|part| part.underflows())
    }

    /// The ranks' means, with the transfers added. One rank's part may be sparse where
    /// the sum is not, so a sparse Hessian is formed once to see what the sum costs.
    fn costs(&mut self, budget: ThinIterations) -> Result<Costs, Error> {
        let part = attempt(|| self.part.costs(budget));
        let part = part.map(|own| {
            vec![
                own.thin,
                own.column,
                own.full,
                own.solve,
                f64::from(!own.sparse),
                own.gradient,
            ]
        });
        let means: Vec<f64> = self
            .ranks
            .sum(6, part)?
            .iter()
            .map(|sum| sum / self.ranks.size())
            .collect();
        let (size, dimension) = (self.dimension, self.dimension as f64);
        let mut costs = Costs {
            thin: means[0] + TRANSFER * dimension,
            gradient: means[5] + TRANSFER * dimension,
            column: means[1],
            full: means[2],
            solve: means[3],
            sparse: false,
        };
        if means[4] == 0.0 {
            let part = attempt(|| self.part.model(&Basis::Full));
            self.ranks
                .sum(0, part.as_ref().map(|_| Vec::new()).map_err(String::clone))?;
            part.iter()
                .for_each(|model| self.agree_on_pattern(&model.hessian));
            if let Some((pattern, positions)) = &self.union.pattern {
                let FactorCosts { factor, solve } = pattern.costs();
                let transfer = SPARSE_TRANSFERS * TRANSFER * positions.len() as f64;
                return Ok(Costs {
                    full: costs.full.max(factor) + transfer,
                    solve,
                    sparse: true,
                    ..costs
                });
            }
        }
        costs.full = costs.full.max(FactorCosts::dense(size).factor)
            + TRANSFER * dimension * dimension / 2.0;
        Ok(Costs {
            full: if size::fits_a_run(size) {
                costs.full
            } else {
                f64::INFINITY
            },
            ..costs
        })
    }

    fn calls(&self) -> usize {
        self.part.calls()
    }

    fn has_called_since(&self, calls: usize) -> bool {
        self.ranks.max(u8::from(self.part.has_called_since(calls))) > 0
    }

    fn bytes_summed(&self) -> u64 {
        self.ranks.bytes.get()
    }
}
