//! A value with its derivatives, and the rule for 0·∞.
//!
//! The rule has three parts, which every replay follows:
//!
//! 1. A node whose value is not finite can reach a finite f only through one that is flat
//!    there. So it has no derivatives: [`Jet::flat_if_overflowed`].
//! 2. Any other first partial goes into the gradient as it is, and the solver sees it there.
//! 3. H takes 0 in place of each factor that is not finite, since a step is judged by values
//!    of f. Where that is a second partial, the replay says so: [`hessian_factor`].

use crate::linalg::vector::finite_or_zero;

/// A value with its first and second partials by the operands a and b.
#[derive(Clone, Copy, Default)]
pub(crate) struct Jet {
    pub(crate) value: f64,
    pub(crate) a: f64,
    pub(crate) b: f64,
    pub(crate) aa: f64,
    pub(crate) ab: f64,
    pub(crate) bb: f64,
}

impl Jet {
    /// From a value, and the partials by a, aa, b, bb and ab.
    #[inline(always)]
    pub(super) fn new(value: f64, [a, aa, b, bb, ab]: [f64; 5]) -> Self {
        Self {
            value,
            a,
            b,
            aa,
            ab,
            bb,
        }
    }

    /// The value, and the partials by a, aa, b, bb and ab.
    #[inline(always)]
    pub(crate) fn parts(self) -> [f64; 6] {
        [self.value, self.a, self.aa, self.b, self.bb, self.ab]
    }

    #[inline(always)]
    pub(crate) fn flat_if_overflowed(self) -> Self {
        let keep = |partial: f64| if self.value.is_finite() { partial } else { 0.0 };
        let Self {
            value,
            a,
            b,
            aa,
            ab,
            bb,
        } = self;
        Self::new(value, [keep(a), keep(aa), keep(b), keep(bb), keep(ab)])
    }
}

/// adjoint · second partial, as a factor of H. Sets `dropped` if 0 has to stand in for it.
#[inline(always)]
pub(crate) fn hessian_factor(adjoint: f64, second: f64, dropped: &mut bool) -> f64 {
    *dropped |= !(adjoint * second).is_finite();
    finite_or_zero(adjoint * second)
}

/// The ways in which a row of the table may give its derivatives.
pub(super) trait IntoJet {
    fn into_jet(self, value: f64) -> Jet;
}

impl IntoJet for Jet {
    #[inline(always)]
    fn into_jet(self, _: f64) -> Jet {
        self
    }
}

/// φ′ and φ″.
impl IntoJet for (f64, f64) {
    #[inline(always)]
    fn into_jet(self, value: f64) -> Jet {
        Jet::new(value, [self.0, self.1, 0.0, 0.0, 0.0])
    }
}

/// φ, φ′ and φ″, where they share their work.
impl IntoJet for [f64; 3] {
    #[inline(always)]
    fn into_jet(self, _: f64) -> Jet {
        (self[1], self[2]).into_jet(self[0])
    }
}

/// The partials by a, aa, b, bb and ab.
impl IntoJet for [f64; 5] {
    #[inline(always)]
    fn into_jet(self, value: f64) -> Jet {
        Jet::new(value, self)
    }
}
