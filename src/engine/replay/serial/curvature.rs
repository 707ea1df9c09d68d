//! Carries tangents forwards with one lane for each variable, and sums H on the way.

use super::registers::FIRST;
use crate::engine::ops::{Jet, hessian_factor};
use crate::engine::record::tape::{Label, Node};
use crate::linalg::vector::finite_or_zero;
use crate::subspace::Matrix;

/// Aligned, so that a load never straddles two stores.
#[derive(Clone, Copy)]
#[repr(align(32))]
pub(super) struct Tangent<const W: usize>([f64; W]);

impl<const W: usize> Tangent<W> {
    pub(super) const ZERO: Self = Self([-0.0; W]);

    /// self + c·other.
    #[inline(always)]
    pub(super) fn plus(mut self, c: f64, other: Self) -> Self {
        for lane in 0..W {
            self.0[lane] += c * other.0[lane];
        }
        self
    }
}

pub(super) struct Curvature<const W: usize> {
    /// The tangent in each register.
    pub(super) tangents: Vec<Tangent<W>>,
    /// M of all nodes, and of the kept ones alone. M + Mᵀ is H or their part of B, so one pass gives both.
    halves: [[Tangent<W>; W]; 2],
    variables: usize,
    /// Whether 0 has stood in for a second partial that was not finite.
    pub(super) dropped: bool,
}

impl<const W: usize> Curvature<W> {
    pub(super) fn new(variables: usize, registers: usize) -> Self {
        let mut tangents = vec![Tangent::ZERO; registers];
        (0..variables).for_each(|i| tangents[FIRST as usize + i].0[i] = 1.0);
        Self {
            tangents,
            halves: [[Tangent::ZERO; W]; 2],
            variables,
            dropped: false,
        }
    }

    /// The sum of two registers' tangents, each times its slope.
    #[inline(always)]
    pub(super) fn combine(&self, [a, b]: [usize; 2], slopes: [f64; 2]) -> Tangent<W> {
        (Tangent::ZERO.plus(slopes[0], self.tangents[a])).plus(slopes[1], self.tangents[b])
    }

    /// M += c·t·uᵀ for the tangents in two registers. That of a variable is a unit vector.
    #[inline(always)]
    pub(super) fn add_outer(&mut self, is_kept: bool, c: f64, registers: [usize; 2]) {
        self.add_to::<0>(c, registers);
        if is_kept {
            self.add_to::<1>(c, registers);
        }
    }

    #[inline(always)]
    fn add_to<const WHICH: usize>(&mut self, c: f64, [a, b]: [usize; 2]) {
        let half = &mut self.halves[WHICH];
        let (variable, right) = (a.wrapping_sub(FIRST as usize), self.tangents[b]);
        if variable < self.variables {
            half[variable % W] = half[variable % W].plus(c, right);
            return;
        }
        let (left, right) = (&self.tangents[a].0, Tangent::ZERO.plus(c, right));
        for (i, &left) in left.iter().enumerate() {
            if i % 2 == 0 && i >= self.variables {
                break;
            }
            half[i] = half[i].plus(left, right);
        }
    }

    /// Adds the part of H of an operation on these registers, and returns its tangent.
    #[inline(always)]
    pub(super) fn add_operation(
        &mut self,
        node: &Node,
        [a, b]: [usize; 2],
        jet: &Jet,
        adjoint: f64,
    ) -> Tangent<W> {
        let (op, is_kept) = (node.op, node.label == Label::Kept);
        let [aa, bb, ab] = op.signature().second_partials;
        for (_, second, register) in [(aa, jet.aa, a), (bb, jet.bb, b)]
            .into_iter()
            .filter(|pure| pure.0)
        {
            let factor = hessian_factor(adjoint, second, &mut self.dropped);
            self.add_outer(is_kept, 0.5 * factor, [register; 2]);
        }
        if ab {
            self.add_outer(is_kept, finite_or_zero(adjoint * jet.ab), [a, b]);
        }
        let mut tangent = Tangent::ZERO;
        for (slope, register) in [(jet.a, a), (jet.b, b)].into_iter().take(op.varying()) {
            tangent = tangent.plus(finite_or_zero(slope), self.tangents[register]);
        }
        tangent
    }

    /// Both triangles of H, or of the kept nodes' part of it.
    pub(super) fn matrix(&self, matrix: Matrix) -> Vec<f64> {
        let half = &self.halves[usize::from(matrix != Matrix::Hessian)];
        let entry = |k: usize| {
            let (i, j) = (k / self.variables, k % self.variables);
            finite_or_zero(half[i].0[j] + half[j].0[i] + 0.0)
        };
        (0..self.variables * self.variables).map(entry).collect()
    }
}
