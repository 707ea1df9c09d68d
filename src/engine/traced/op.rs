//! The operations of a trace, with their first and second derivatives.

use std::f64::consts::{LN_2, LN_10};

use super::special::{self, spherical_bessel};

/// An operation on one or two operands, a and b.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(crate) enum Op {
    /// A linear row: it has terms in place of operands.
    Sum,
    Square,
    Sqrt,
    Cbrt,
    Exp,
    Exp2,
    ExpM1,
    Ln,
    Log2,
    Log10,
    Ln1p,
    Sin,
    Cos,
    Tan,
    Asin,
    Acos,
    Atan,
    Sinh,
    Cosh,
    Tanh,
    Asinh,
    Acosh,
    Atanh,
    SphJ0,
    SphJ1,
    SphJ2,
    Abs,
    Softplus,
    Sigmoid,
    /// The logarithm in a log-sum-exp. It is concave, but convex together with the
    /// [`Op::ExpBelow`] nodes that it sums.
    LnTotal,
    /// aᵇ for a constant integer b.
    Powi,
    /// aᵇ for a constant b.
    Powf,
    /// b/a for a constant b.
    Over,
    /// exp(a − b), with b held constant.
    ExpBelow,
    /// max(a, b), held constant: the shift of a log-sum-exp, which cancels.
    Shift,
    Mul,
    Div,
    Rem,
    Pow,
    Atan2,
}

/// A value with its derivatives by the operands.
#[derive(Clone, Copy, Default)]
pub(super) struct Jet {
    pub(super) value: f64,
    pub(super) a: f64,
    pub(super) b: f64,
    pub(super) aa: f64,
    pub(super) ab: f64,
    pub(super) bb: f64,
}

impl Jet {
    /// From a value, a slope and a curvature.
    #[inline(always)]
    pub(super) fn unary([value, a, aa]: [f64; 3]) -> Self {
        Self {
            value,
            a,
            aa,
            ..Self::default()
        }
    }

    /// A node that has overflowed can reach a finite f only through one that is flat
    /// there, so it gets no derivatives: 0·∞ is 0.
    #[inline(always)]
    pub(super) fn flat_if_overflowed(self) -> Self {
        let keep = |derivative: f64| {
            if self.value.is_finite() {
                derivative
            } else {
                0.0
            }
        };
        Self {
            value: self.value,
            a: keep(self.a),
            b: keep(self.b),
            aa: keep(self.aa),
            ab: keep(self.ab),
            bb: keep(self.bb),
        }
    }
}

/// c·aᵖ, which is 0 for c = 0 even where the power is infinite.
#[inline]
fn monomial(c: f64, power: impl FnOnce() -> f64) -> f64 {
    if c == 0.0 { 0.0 } else { c * power() }
}

/// aⁿ. Repeated squaring loses accuracy as n grows, and inverts an overflow to 0.
#[inline]
fn integer_power(a: f64, n: f64) -> f64 {
    match n as i32 {
        1 => a,
        2 => a * a,
        3 => a * a * a,
        4 => (a * a) * (a * a),
        small @ 0..=16 => a.powi(small),
        _ => a.powf(n),
    }
}

impl Op {
    /// The number of operands.
    #[inline(always)]
    pub(super) fn arity(self) -> usize {
        if self as u8 >= Self::Powi as u8 { 2 } else { 1 }
    }

    /// How many of the operands, from the first, carry derivatives.
    #[inline(always)]
    pub(super) fn varying(self) -> usize {
        match self {
            Self::Shift => 0,
            _ if self as u8 >= Self::Mul as u8 => 2,
            _ => 1,
        }
    }

    /// Whether the second derivative by operand `k` alone can be non-zero.
    #[inline(always)]
    pub(super) fn bends(self, k: usize) -> bool {
        match self {
            Self::Sum | Self::Abs | Self::Mul | Self::Rem => false,
            Self::Div => k == 1,
            _ => k < self.varying(),
        }
    }

    /// Whether the mixed second derivative can be non-zero.
    #[inline(always)]
    pub(super) fn couples(self) -> bool {
        self.varying() == 2 && self != Self::Rem
    }

    /// Whether a slope of exactly zero can only come from underflow.
    pub(super) fn saturates(self) -> bool {
        use Op::*;
        matches!(
            self,
            Exp | Exp2 | ExpM1 | Tanh | Softplus | Sigmoid | ExpBelow
        )
    }

    #[inline(always)]
    pub(super) fn value(self, a: f64, b: f64) -> f64 {
        match self {
            Self::Sum => a,
            Self::Square => a * a,
            Self::Sqrt => a.sqrt(),
            Self::Cbrt => a.cbrt(),
            Self::Exp => a.exp(),
            Self::Exp2 => a.exp2(),
            Self::ExpM1 => a.exp_m1(),
            Self::Ln | Self::LnTotal => a.ln(),
            Self::Log2 => a.log2(),
            Self::Log10 => a.log10(),
            Self::Ln1p => a.ln_1p(),
            Self::Sin => a.sin(),
            Self::Cos => a.cos(),
            Self::Tan => a.tan(),
            Self::Asin => a.asin(),
            Self::Acos => a.acos(),
            Self::Atan => a.atan(),
            Self::Sinh => a.sinh(),
            Self::Cosh => a.cosh(),
            Self::Tanh => a.tanh(),
            Self::Asinh => special::asinh(a),
            Self::Acosh => special::acosh(a),
            Self::Atanh => a.atanh(),
            Self::SphJ0 => spherical_bessel(0, a)[0],
            Self::SphJ1 => spherical_bessel(1, a)[0],
            Self::SphJ2 => spherical_bessel(2, a)[0],
            Self::Abs => a.abs(),
            Self::Softplus => a.max(0.0) + (-a.abs()).exp().ln_1p(),
            Self::Sigmoid => special::sigmoid(a, (-a.abs()).exp())[0],
            Self::Powi => integer_power(a, b),
            Self::Powf | Self::Pow => a.powf(b),
            Self::Over => b / a,
            Self::ExpBelow => (a - b).exp(),
            Self::Shift => a.max(b).clamp(f64::MIN, f64::MAX),
            Self::Mul => a * b,
            Self::Div => a / b,
            Self::Rem => a % b,
            Self::Atan2 => a.atan2(b),
        }
    }

    /// Each rule is ordered so that nothing overflows unless its result does.
    #[inline(always)]
    pub(super) fn jet(self, a: f64, b: f64) -> Jet {
        match self {
            Self::Softplus => {
                let tail = (-a.abs()).exp();
                let [slope, curvature, _] = special::sigmoid(a, tail);
                Jet::unary([a.max(0.0) + tail.ln_1p(), slope, curvature])
            }
            Self::Sigmoid => Jet::unary(special::sigmoid(a, (-a.abs()).exp())),
            Self::SphJ0 => Jet::unary(spherical_bessel(0, a)),
            Self::SphJ1 => Jet::unary(spherical_bessel(1, a)),
            Self::SphJ2 => Jet::unary(spherical_bessel(2, a)),
            _ if self.varying() == 2 => self.binary_jet(a, b),
            _ => {
                let value = self.value(a, b);
                let (slope, curvature) = self.derivatives(value, a, b);
                Jet::unary([value, slope, curvature])
            }
        }
    }

    #[inline(always)]
    fn derivatives(self, value: f64, a: f64, b: f64) -> (f64, f64) {
        let logarithm = |of: f64, ln_base: f64| {
            let slope = 1.0 / (of * ln_base);
            (slope, -slope * slope * ln_base)
        };
        // The rule for φ′ = ±(1 ± a²)^(−1/2), whose φ″ is ±a·φ′³.
        let inverse_root = |slope: f64, sign: f64| (slope, sign * (a * slope) * slope * slope);
        match self {
            Self::Square => (2.0 * a, 2.0),
            Self::Sqrt => (0.5 / value.abs(), -0.25 / value / a),
            Self::Cbrt => {
                let slope = 1.0 / (3.0 * value * value);
                (slope, -2.0 / 3.0 * slope / a)
            }
            Self::Exp | Self::ExpBelow => (value, value),
            Self::Exp2 => (LN_2 * value, LN_2 * LN_2 * value),
            Self::ExpM1 => (a.exp(), a.exp()),
            Self::Ln | Self::LnTotal => logarithm(a, 1.0),
            Self::Log2 => logarithm(a, LN_2),
            Self::Log10 => logarithm(a, LN_10),
            Self::Ln1p => logarithm(1.0 + a, 1.0),
            Self::Sin => (a.cos(), -value),
            Self::Cos => (-a.sin(), -value),
            Self::Tan => (1.0 + value * value, 2.0 * value * (1.0 + value * value)),
            Self::Asin => inverse_root(1.0 / ((1.0 - a) * (1.0 + a)).sqrt(), 1.0),
            Self::Acos => inverse_root(-1.0 / ((1.0 - a) * (1.0 + a)).sqrt(), 1.0),
            Self::Asinh => inverse_root(1.0 / a.hypot(1.0), -1.0),
            Self::Acosh => inverse_root(1.0 / ((a - 1.0).sqrt() * (a + 1.0).sqrt()), -1.0),
            Self::Atan => {
                let slope = 1.0 / (1.0 + a * a);
                (
                    slope,
                    if slope == 0.0 {
                        0.0
                    } else {
                        -2.0 * (a * slope) * slope
                    },
                )
            }
            Self::Atanh => {
                let slope = 1.0 / ((1.0 - a) * (1.0 + a));
                (slope, 2.0 * a * slope * slope)
            }
            Self::Sinh => (a.cosh(), value),
            Self::Cosh => (a.sinh(), value),
            Self::Tanh => {
                // 1 − tanh² cancels to 0 long before sech² underflows.
                let slope = a.cosh().recip().powi(2);
                (slope, -2.0 * value * slope)
            }
            Self::Abs => (1f64.copysign(a), 0.0),
            Self::Powi => (
                monomial(b, || integer_power(a, b - 1.0)),
                monomial(b * (b - 1.0), || integer_power(a, b - 2.0)),
            ),
            Self::Over => (-value / a, 2.0 * (value / a) / a),
            Self::Powf => power_derivatives(value, a, b),
            _ => (0.0, 0.0),
        }
    }

    #[inline(always)]
    fn binary_jet(self, a: f64, b: f64) -> Jet {
        let value = self.value(a, b);
        let flat = Jet {
            value,
            ..Jet::default()
        };
        match self {
            Self::Mul => Jet {
                a: b,
                b: a,
                ab: 1.0,
                ..flat
            },
            Self::Div => {
                let (inverse, by_b) = (1.0 / b, -value / b);
                Jet {
                    a: inverse,
                    b: by_b,
                    ab: -inverse * inverse,
                    bb: -2.0 * by_b * inverse,
                    ..flat
                }
            }
            Self::Rem => Jet {
                a: 1.0,
                b: -((a - value) / b).round(),
                ..flat
            },
            Self::Atan2 => {
                let radius = a.hypot(b);
                let (by_a, by_b) = (b / radius / radius, -a / radius / radius);
                let aa = 2.0 * by_a * by_b;
                Jet {
                    value,
                    a: by_a,
                    b: by_b,
                    aa,
                    ab: (by_b - by_a) * (by_b + by_a),
                    bb: -aa,
                }
            }
            _ => {
                let (by_a, aa) = power_derivatives(value, a, b);
                // aᵇ·ln a tends to 0 with a.
                let by_b = monomial(value, || a.ln());
                let ab = monomial(a.powf(b - 1.0), || 1.0 + b * a.ln());
                Jet {
                    value,
                    a: by_a,
                    b: by_b,
                    aa,
                    ab,
                    bb: monomial(by_b, || a.ln()),
                }
            }
        }
    }
}

#[inline]
fn power_derivatives(value: f64, a: f64, b: f64) -> (f64, f64) {
    let slope = b * (value / a);
    if value.is_normal() && slope.is_normal() {
        (slope, (b - 1.0) * slope / a)
    } else {
        (
            monomial(b, || a.powf(b - 1.0)),
            monomial(b * (b - 1.0), || a.powf(b - 2.0)),
        )
    }
}
