//! Chooses how the full Hessian is formed, and counts what that costs.

use std::cell::OnceCell;

use super::assembly::{self, Products};
use super::jacobian::Jacobian;
use super::lanes::MOST_LANES;
use super::program::Program;
use super::projection::Context;
use super::tally::{PATTERN_COST, Tally, dense_costs, is_worth_keeping};
use crate::limits::{self, MATRIX_ENTRIES};
use crate::linalg::vector::make_finite;
use crate::linalg::{Pattern, Symmetric};
use crate::memory::Buffer;
use crate::oracle::Costs;

/// The patience at which the sparsity is analysed though its bound looks hopeless.
const LONG_PATIENCE: f64 = 150.0;

impl Tally {
    /// An upper bound from one quick pass: no index is taken to repeat in a sum.
    fn bound(program: &Program) -> Self {
        let size = program.variables;
        let mut lengths = crate::memory::zeros(program.slots);
        lengths[..size].fill(1u32);
        for (linear, group) in program.tangent_groups() {
            for slot in group.slots() {
                let mut length = 0;
                if linear {
                    length = program.terms(&program.rows[group.item_of(slot)]).0.len();
                } else {
                    program.for_each_edge(
                        group,
                        slot,
                        |_| 0.0,
                        |source, _| length += lengths[source] as usize,
                    );
                }
                lengths[slot] = length.min(size) as u32;
            }
        }
        let mut tally = Self::default();
        program.for_each_curve(|j, k| {
            let [a, b] = [j, k].map(|k| lengths[program.operands[k].source as usize] as usize);
            tally.add(size, a, b, j == k);
        });
        tally
    }

    fn exact(program: &Program, jacobian: &Jacobian) -> Self {
        let mut tally = Self {
            dense_cost: 2.0 * jacobian.steps() as f64,
            ..Self::default()
        };
        let products = jacobian.products(program);
        for &(a, b) in products.pairs() {
            let length = |owner| products.vector(owner).indices.len();
            tally.add(program.variables, length(a), length(b), a == b);
        }
        tally
    }
}

/// The analyses of one program, each made when it is first needed.
#[derive(Default)]
pub(super) struct HessianPlan {
    bound: OnceCell<Tally>,
    jacobian: OnceCell<Option<(Jacobian, Tally)>>,
    /// With the position of each entry of the products.
    pattern: OnceCell<Option<(Pattern, Buffer<u32>)>>,
    /// The pattern of an earlier recording, whose ordering may still serve.
    inherited: Option<Pattern>,
}

/// The operation count of one sweep with all lanes.
fn lane_sweep_cost(program: &Program) -> f64 {
    let (terms, nodes) = program.size();
    2.0 * terms + 8.0 * nodes + 4.0 * program.slots as f64
}

/// The operation count of forming H from its products with the unit vectors.
fn lanes_cost(program: &Program) -> f64 {
    let sweeps = if program.variables <= MOST_LANES {
        1
    } else {
        2 * program.variables.div_ceil(MOST_LANES)
    };
    sweeps as f64 * lane_sweep_cost(program)
}

impl HessianPlan {
    pub(super) fn new(inherited: Option<Pattern>) -> Self {
        Self {
            inherited,
            ..Self::default()
        }
    }

    /// The pattern to hand on to the next recording.
    pub(super) fn bequeath(&mut self) -> Option<Pattern> {
        let own = self.pattern.take().flatten().map(|(pattern, _)| pattern);
        own.or(self.inherited.take())
    }

    fn jacobian(&self, program: &Program) -> Option<&(Jacobian, Tally)> {
        let analyse = || {
            // Gradients that fill in, as in a long recurrence, are better left to lanes.
            let budget = (lanes_cost(program) / 8.0).min(8.0 * lane_sweep_cost(program)) as usize;
            let jacobian = Jacobian::analyse(program, budget.min(MATRIX_ENTRIES / 4))?;
            let tally = Tally::exact(program, &jacobian);
            Some((jacobian, tally))
        };
        self.jacobian
            .get_or_init(|| {
                if program.variables > MOST_LANES {
                    analyse()
                } else {
                    None
                }
            })
            .as_ref()
    }

    fn pattern(&self, program: &Program) -> Option<&(Pattern, Buffer<u32>)> {
        let size = program.variables;
        let (jacobian, _) = self
            .jacobian(program)
            .filter(|(_, tally)| tally.looks_sparse(size))?;
        let analyse = || {
            let [rows, columns] = assembly::entries(&jacobian.products(program));
            let previous = self.inherited.as_ref();
            let pattern = Pattern::new(size, &|visit| visit(&rows, &columns), previous)
                .filter(|pattern| is_worth_keeping(pattern, size))?;
            let positions = pattern.positions(&rows, &columns);
            Some((pattern, positions))
        };
        self.pattern.get_or_init(analyse).as_ref()
    }

    /// Depends on the program and on `patience` alone, not on what is already
    /// analysed, so that a resumed run decides as the unbroken one did.
    pub(super) fn costs(&self, program: &Program, patience: f64) -> Costs {
        let (size, dimension) = (program.variables, program.variables as f64);
        let (terms, nodes) = program.size();
        let mut thin = 2.0 * terms
            + 25.0 * nodes
            + 8.0 * program.rows.len() as f64
            + 15.0 * dimension
            + 3000.0;
        if !program.has_heavy_linear_layer() {
            thin += 2.0 * terms;
        }
        let dense = |assembly: f64| dense_costs(size, assembly.min(lanes_cost(program)));
        let budget = patience * thin;
        let (full, solve, sparse) = if size <= MOST_LANES {
            (0.0, 0.0, false)
        } else {
            let bound = self.bound.get_or_init(|| Tally::bound(program));
            let hopeful = bound.looks_sparse(size) && PATTERN_COST * bound.entries <= 4.0 * budget;
            match (hopeful || patience >= LONG_PATIENCE).then(|| self.jacobian(program)) {
                None => dense(bound.dense_cost),
                Some(None) => dense(f64::INFINITY),
                Some(Some((_, tally))) => {
                    match (PATTERN_COST * tally.entries <= budget)
                        .then(|| self.pattern(program))
                        .flatten()
                    {
                        Some((pattern, _)) => (
                            3.0 * tally.entries + pattern.costs().0,
                            pattern.costs().1,
                            true,
                        ),
                        None => dense(tally.dense_cost),
                    }
                }
            }
        };
        // With branches, most iterations also record and compile again.
        let recording = if program.guards.is_empty() {
            0.0
        } else {
            4.0 * thin
        };
        let column = if program.has_heavy_linear_layer() {
            0.0
        } else {
            terms / 2.0
        } + program.slots as f64
            + dimension;
        Costs {
            thin: thin + recording,
            column,
            full,
            solve,
            sparse,
        }
    }

    /// H from sparse gradients, or `None` if lanes are the better or the only way.
    pub(super) fn assemble(&mut self, at: Context<'_>) -> Option<Symmetric> {
        let Context {
            program,
            sweep,
            workers,
        } = at;
        let (size, cost) = (program.variables, self.jacobian(program)?.1.dense_cost);
        if self.pattern(program).is_none()
            && (cost > lanes_cost(program) || !limits::fits(size, size))
        {
            return None;
        }
        let (jacobian, _) = self.jacobian.get_mut()?.as_mut()?;
        jacobian.update(program, sweep);
        let products = jacobian.products(program);
        let mut hessian = match self.pattern.get() {
            Some(Some((pattern, positions))) => {
                let mut hessian = pattern.zeros();
                assembly::add_sparse(&products, positions, &mut hessian);
                hessian
            }
            _ => {
                let mut hessian = Symmetric::zeros(size);
                assembly::add_dense(&products, cost, workers, &mut hessian);
                hessian
            }
        };
        make_finite(&mut hessian.values);
        Some(hessian)
    }
}
