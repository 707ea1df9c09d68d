//! The full Hessian of a plain tape, with its shared sums kept as unknowns.

use super::compile::compile;
use super::jacobian::{Jacobian, LongGradients};
use super::program::Program;
use super::sweep::Sweep;
use crate::engine::record::tape::{Operand, Tape};
use crate::engine::replay::hessian::{EntryCount, MOST_ANALYSED, ProductEntries, add_sparse};
use crate::error::size::MATRIX_ENTRIES;
use crate::linalg::Pattern;
use crate::oracle::{Matrix, Model};
use crate::runtime::cost::{Costs, MultiplyAdds, assembly};
use crate::runtime::memory::{self, Buffer};
use crate::runtime::workers::Workers;

/// The most entries of a gradient that is not shared. The least is the cheapest, unless a recurrence's state is as
/// wide: that would be shared at nearly every operation. So the first is taken that gives few sums for each variable.
const MOST_ENTRIES: [usize; 5] = [4, 8, 16, 32, 64];
const FEW_SUMS: usize = 2;

pub(crate) struct SharedHessian {
    program: Program,
    sweep: Sweep,
    jacobian: Jacobian,
    pattern: Pattern,
    /// As [`add_sparse`] takes them.
    positions: Buffer<u32>,
    repeats: Vec<[u32; 2]>,
    assembly: MultiplyAdds,
}

impl SharedHessian {
    /// `None` unless a full iteration would cost less than the `limit`.
    pub(crate) fn new(tape: Tape, output: Operand, limit: MultiplyAdds) -> Option<Self> {
        let program = compile(tape, output);
        let most_updates = ((limit / assembly::UPDATE) as usize).min(MATRIX_ENTRIES / 4);
        let analyse = |entries: usize| {
            let sums = if MOST_ENTRIES.ends_with(&[entries]) {
                usize::MAX
            } else {
                FEW_SUMS * program.variables
            };
            Jacobian::analyse(
                &program,
                most_updates,
                LongGradients::Shared { entries, sums },
            )
        };
        let jacobian = MOST_ENTRIES.into_iter().find_map(analyse)?;
        let in_products = EntryCount::of(program.variables, &(&jacobian, &program)).in_products;
        let forming = program.size().thin(false).gradient
            + assembly::UPDATE * jacobian.steps() as f64
            + assembly::PRODUCT_ENTRY * in_products;
        if forming >= limit || in_products > MOST_ANALYSED {
            return None;
        }
        let ProductEntries {
            rows,
            columns,
            repeats,
        } = ProductEntries::of(&(&jacobian, &program));
        // The diagonal takes about another factor.
        let pattern = Pattern::with_sums(
            jacobian.links(&program).into(),
            &|visit| visit(&rows, &columns),
            (limit - forming) / 2.0,
        )?;
        Some(Self {
            positions: pattern.positions(&rows, &columns),
            assembly: forming + pattern.costs().factor,
            sweep: Sweep::new(&program),
            program,
            jacobian,
            pattern,
            repeats,
        })
    }

    /// The costs of a `thin` iteration with those of a full one. H itself is dense, so a non-convex run is slow to turn to it.
    pub(crate) fn costs(&self, thin: Costs) -> Costs {
        Costs {
            sparse: false,
            ..thin.with_sparse_hessian(self.pattern.costs(), self.assembly)
        }
    }

    /// Moves to `x`, and returns whether the guards hold there.
    pub(crate) fn move_to(&mut self, x: &[f64], workers: &Workers) -> bool {
        self.sweep.values[..x.len()].copy_from_slice(x);
        self.sweep.evaluate_layer(&self.program, workers);
        self.sweep.forward(&self.program, workers);
        self.sweep.guarded_value(&self.program).is_some()
    }

    /// The model there. Each needs a move of its own.
    pub(crate) fn model(&mut self, matrix: Matrix, workers: &Workers) -> Model {
        let Self {
            program,
            sweep,
            jacobian,
            ..
        } = self;
        sweep.backward(program, workers);
        if matrix == Matrix::Semidefinite {
            sweep.drop_inner_nodes(program);
        }
        let mut hessian = self.pattern.zeros();
        jacobian.update(program, sweep);
        add_sparse(
            &(&*jacobian, &*program),
            (&self.positions, &self.repeats),
            &mut hessian,
        );
        hessian.complete(jacobian.coefficients(program));
        Model {
            gradient: memory::copied(&sweep.adjoints[..program.variables]),
            hessian,
        }
    }

    pub(crate) fn dropped_curvature(&self) -> bool {
        self.sweep.dropped_curvature
    }
}
