//! Chooses how the full Hessian is formed, and counts what that costs.

use std::cell::OnceCell;

use super::assembly::{self, entry_count, panel_cost};
use super::jacobian::Jacobian;
use super::lanes::MOST_LANES;
use super::program::Program;
use super::projection::Context;
use crate::limits::{self, MATRIX_ENTRIES};
use crate::linalg::vector::finite_or_zero;
use crate::linalg::{Pattern, Symmetric, dense_factor_cost};
use crate::oracle::Costs;

/// Up to this size a Hessian is stored dense, whatever its zeros.
const ALWAYS_DENSE: usize = 32;

/// The operation count, for each entry, of ordering and analysing a sparse matrix.
const PATTERN_COST: f64 = 40.0;

/// The patience at which the sparsity is analysed though its bound looks hopeless.
const LONG_PATIENCE: f64 = 150.0;

/// The size of the products that make up H.
#[derive(Clone, Copy, Default)]
struct Tally {
    /// The entries of all of them.
    entries: f64,
    /// The entries of the largest.
    largest: f64,
    /// The operation count of summing them into a dense matrix.
    dense_cost: f64,
}

impl Tally {
    fn add(&mut self, size: usize, a: usize, b: usize, square: bool) {
        let entries = entry_count(a, b, square);
        self.entries += entries;
        self.largest = self.largest.max(entries);
        self.dense_cost += 20.0 + (1.5 * entries).min(panel_cost(size, square));
    }

    /// An upper bound from one quick pass: no index is taken to repeat in a sum.
    fn bound(program: &Program) -> Self {
        let size = program.variables;
        let mut lengths = crate::memory::zeros(program.slots);
        lengths[..size].fill(1u32);
        for (k, group) in program
            .groups
            .iter()
            .enumerate()
            .filter(|(_, group)| group.tangent)
        {
            for slot in group.slots() {
                let mut length = 0;
                if k < program.linear_groups {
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
        for &(a, b) in &jacobian.products {
            let length = |owner| jacobian.indices_of(program, owner).len();
            tally.add(program.variables, length(a), length(b), a == b);
        }
        tally
    }

    /// Whether H may be sparse: no product fills it, and nor, at sizes where a dense
    /// factorisation is an option, do all together.
    fn looks_sparse(&self, size: usize) -> bool {
        let dimension = size as f64;
        size > ALWAYS_DENSE
            && self.largest <= (32.0 * dimension).min(dimension * dimension / 8.0)
            && self.entries <= (MATRIX_ENTRIES / 4) as f64
            && (size > 2000 || self.entries <= dimension * dimension)
    }
}

/// The analyses of one program, each made when it is first needed.
#[derive(Default)]
pub(super) struct HessianPlan {
    bound: OnceCell<Tally>,
    jacobian: OnceCell<Option<(Jacobian, Tally)>>,
    pattern: OnceCell<Option<Pattern>>,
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
    /// The plan for a new recording.
    pub(super) fn successor(self) -> Self {
        Self {
            inherited: self.pattern.into_inner().flatten().or(self.inherited),
            ..Self::default()
        }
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

    fn pattern(&self, program: &Program) -> Option<&Pattern> {
        let size = program.variables;
        let (jacobian, tally) = self
            .jacobian(program)
            .filter(|(_, tally)| tally.looks_sparse(size))?;
        let analyse = || {
            let entries = assembly::entries(program, jacobian, tally.entries as usize);
            let pattern = Pattern::new(size, &entries, self.inherited.as_ref());
            pattern.filter(|pattern| {
                !limits::fits(size, size) || pattern.costs().0 < dense_factor_cost(size)
            })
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
        let dense = |assembly: f64| {
            let full = assembly.min(lanes_cost(program)) + dense_factor_cost(size);
            (
                if limits::fits(size, size) {
                    full
                } else {
                    f64::INFINITY
                },
                dimension * dimension / 2.0,
                false,
            )
        };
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
                        Some(pattern) => (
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
        let mut hessian = match self.pattern.get() {
            Some(Some(pattern)) => assembly::sparse(program, jacobian, pattern),
            _ => assembly::dense(program, jacobian, cost, workers),
        };
        hessian
            .values
            .iter_mut()
            .for_each(|entry| *entry = finite_or_zero(*entry));
        Some(hessian)
    }
}
