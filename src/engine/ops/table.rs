//! The table of operations, at the end of this file, and the code that is generated from it.

use std::f64::consts::{LN_2, LN_10};

use num_dual::DualNum;

use super::jet::{IntoJet, Jet};
use super::signature::Convexity::{LogSumExpTerm, LogSumExpTotal};
use super::signature::{
    BINARY, CONSTANT, CUP, PARAMETRIC, RISING, RISING_CONCAVE, RISING_CONVEX, Shape, Signature,
    UNARY, power_shape,
};
use super::special::{self, inverse_root, logarithm, spherical_bessel};
use super::symbolic::{self, Symbol, SymbolicJet, Symbols};
use super::{gamma, higher, normal, vector};
use crate::runtime::cost::lane::{
    ARITHMETIC, DIVISION, LIBRARY_CALL, ONE_SERIES, SELECTION, TWO_SERIES,
};

/// One row of the table as a type, so that a loop can be compiled for it alone.
pub(crate) trait Rule {
    const OP: Op;

    fn value(a: f64, b: f64) -> f64;

    fn jet(a: f64, b: f64) -> Jet;

    /// Whether [`Rule::vector_jet`] is right at these operands.
    #[inline(always)]
    fn in_vector_domain(_a: f64, _b: f64) -> bool {
        true
    }

    /// The jet in a form that vectorises, flat where it has overflowed.
    #[inline(always)]
    fn vector_jet(a: f64, b: f64) -> Jet {
        Self::jet(a, b).flat_if_overflowed()
    }

    /// The jet as a formula, if it has a short one.
    fn symbolic(_: &mut dyn Symbols, _a: Symbol, _b: Symbol) -> Option<SymbolicJet> {
        None
    }

    /// The derivative of an `order` from 3 on.
    fn higher(_a: f64, _order: u8) -> f64 {
        f64::NAN
    }

    /// φ(z) for any of num-dual's numbers, as its Taylor polynomial of their order.
    #[inline]
    fn dual<D: DualNum<Primitive = f64>>(z: D) -> D {
        let at = z.re();
        let jet = Self::jet(at, 0.0).flat_if_overflowed();
        if !at.is_finite() || D::NDERIV == 0 {
            return jet.value.into();
        }
        let h = z - at;
        let quadratic = (h.clone() * (0.5 * jet.aa) + jet.a) * h.clone() + jet.value;
        if D::NDERIV > 2 && jet.value.is_finite() {
            quadratic + higher::taylor_remainder(h, |order| Self::higher(at, order))
        } else {
            quadratic
        }
    }
}

/// A loop over nodes of one operation.
pub(crate) trait Kernel {
    fn run<R: Rule>(self);
}

/// Generates [`Op`], a [`Rule`] for each row, and every match on an operation. None has a
/// catch-all arm, and a row without its value or its derivatives does not compile.
macro_rules! operations {
    (|$a:ident, $b:ident, $y:ident| $(
        $(#[$doc:meta])*
        $name:ident: $signature:expr, $value:expr => $derivatives:expr
        $(, vector $vector:expr $(, where $domain:expr)?)?
        $(, symbolic $symbolic:path)?
        $(, higher $higher:path)?
        $(, dual $dual:path)?;
    )*) => {
        /// An operation on one or two operands, a and b.
        #[derive(Clone, Copy, PartialEq, Eq, Hash, Debug, bytemuck::NoUninit)]
        #[repr(u8)]
        pub(crate) enum Op {
            $($(#[$doc])* $name,)*
        }

        /// The [`Rule`] of each operation.
        pub(crate) mod rule {
            $(pub(crate) struct $name;)*
        }

        $(#[allow(unused_variables)]
        impl Rule for rule::$name {
            const OP: Op = Op::$name;

            #[inline(always)]
            fn value($a: f64, $b: f64) -> f64 {
                $value
            }

            #[inline(always)]
            fn jet($a: f64, $b: f64) -> Jet {
                let $y = Self::value($a, $b);
                $derivatives.into_jet($y)
            }

            $(#[inline(always)]
            fn vector_jet($a: f64, $b: f64) -> Jet {
                $vector.into_jet(f64::NAN)
            }

            $(#[inline(always)]
            fn in_vector_domain($a: f64, $b: f64) -> bool {
                $domain
            })?)?

            $(fn symbolic(formula: &mut dyn Symbols, a: Symbol, b: Symbol) -> Option<SymbolicJet> {
                $symbolic(formula, a, b)
            })?

            $(fn higher(a: f64, order: u8) -> f64 {
                $higher(a, order)
            })?

            $(#[inline]
            fn dual<D: DualNum<Primitive = f64>>(z: D) -> D {
                $dual(z)
            })?
        })*

        impl Op {
            #[cfg(test)]
            pub(super) const ALL: &[Self] = &[$(Self::$name),*];

            #[inline(always)]
            pub(crate) const fn signature(self) -> &'static Signature {
                const SIGNATURES: &[Signature] = &[$($signature),*];
                &SIGNATURES[self as usize]
            }

            #[inline]
            pub(crate) fn value(self, a: f64, b: f64) -> f64 {
                match self { $(Self::$name => rule::$name::value(a, b),)* }
            }

            #[inline]
            pub(crate) fn jet(self, a: f64, b: f64) -> Jet {
                match self { $(Self::$name => rule::$name::jet(a, b),)* }
            }

            pub(crate) fn symbolic(
                self,
                formula: &mut dyn Symbols,
                [a, b]: [Symbol; 2],
            ) -> Option<SymbolicJet> {
                match self { $(Self::$name => rule::$name::symbolic(formula, a, b),)* }
            }

            /// Runs the copy of `kernel` that is compiled for this operation.
            #[inline(always)]
            pub(crate) fn dispatch(self, kernel: impl Kernel) {
                match self { $(Self::$name => kernel.run::<rule::$name>(),)* }
            }
        }
    };
}

impl Op {
    #[inline(always)]
    pub(crate) const fn arity(self) -> usize {
        self.signature().arity
    }

    #[inline(always)]
    pub(crate) const fn varying(self) -> usize {
        self.signature().varying
    }

    /// `b` gives the second operand, which a power holds constant.
    #[inline(always)]
    pub(crate) fn shape(self, b: impl FnOnce() -> f64) -> Shape {
        self.signature().shape.unwrap_or_else(|| power_shape(b()))
    }

    /// The pairs of operands by which its second partial can be non-zero.
    #[inline(always)]
    pub(crate) fn second_partials(self) -> impl Iterator<Item = (usize, usize)> {
        let pairs = [(0, 0), (1, 1), (0, 1)]
            .into_iter()
            .zip(self.signature().second_partials);
        pairs.filter_map(|(pair, is_present)| is_present.then_some(pair))
    }
}

// Name: signature, value y => derivatives, and then any of these:
//   vector    value and derivatives by a series, and `where` that is right
//   symbolic  the same as a formula
//   higher    the derivatives from the third on, which a function of `math` needs; or else
//   dual      the function in num-dual's own operations, which is exact to any order
// The derivatives are in a form of `IntoJet`, ordered so that nothing overflows unless
// the result does.
operations! { |a, b, y|
    /// A linear row: it has terms in place of operands.
    Sum:      UNARY.linear(), a => (1.0, 0.0);
    Square:   UNARY.shaped(CUP).inline(ARITHMETIC),
              a * a => (2.0 * a, 2.0), symbolic symbolic::square;
    Sqrt:     UNARY.edge(0.0).shaped(RISING_CONCAVE).inline(DIVISION),
              a.sqrt() => (0.5 / y.abs(), -0.25 / y / a), symbolic symbolic::root;
    Cbrt:     UNARY.edge(0.0).shaped(RISING), a.cbrt() => special::cube_root(a, y);
    Exp:      UNARY.shaped(RISING_CONVEX).saturating().series(ONE_SERIES),
              a.exp() => (y, y), vector vector::exp(a), symbolic symbolic::exponential;
    Exp2:     UNARY.shaped(RISING_CONVEX).saturating(), a.exp2() => (LN_2 * y, LN_2 * LN_2 * y);
    ExpM1:    UNARY.shaped(RISING_CONVEX).saturating().series(ONE_SERIES), a.exp_m1() => (a.exp(), a.exp()),
              vector vector::exp_m1(a), where vector::suits_exp_m1(a);
    Ln:       UNARY.edge(0.0).shaped(RISING_CONCAVE).series(ONE_SERIES), a.ln() => logarithm(a, 1.0),
              vector vector::ln(a), where vector::suits_ln(a);
    Log2:     UNARY.edge(0.0).shaped(RISING_CONCAVE), a.log2() => logarithm(a, LN_2);
    Log10:    UNARY.edge(0.0).shaped(RISING_CONCAVE), a.log10() => logarithm(a, LN_10);
    Ln1p:     UNARY.edge(1.0).shaped(RISING_CONCAVE).series(ONE_SERIES), a.ln_1p() => logarithm(1.0 + a, 1.0),
              vector vector::ln_1p(a), where vector::suits_ln(1.0 + a);
    Sin:      UNARY.series(TWO_SERIES), a.sin() => (a.cos(), -y),
              vector vector::sin(a), where vector::suits_sine(a);
    Cos:      UNARY.series(TWO_SERIES), a.cos() => (-a.sin(), -y),
              vector vector::cos(a), where vector::suits_sine(a);
    Tan:      UNARY, a.tan() => (1.0 + y * y, 2.0 * y * (1.0 + y * y));
    Asin:     UNARY.edge(1.0), a.asin() => inverse_root(a, ((1.0 - a) * (1.0 + a)).sqrt(), 1.0);
    Acos:     UNARY.edge(1.0), a.acos() => inverse_root(a, -((1.0 - a) * (1.0 + a)).sqrt(), 1.0);
    Atan:     UNARY.shaped(RISING), a.atan() => special::inverse_tangent(a, 1.0 + a * a, -2.0);
    Sinh:     UNARY, a.sinh() => (a.cosh(), y);
    Cosh:     UNARY.shaped(CUP), a.cosh() => (a.sinh(), y);
    Tanh:     UNARY.shaped(RISING).saturating().series(ONE_SERIES),
              a.tanh() => special::hyperbolic_tangent(a, y), vector vector::tanh(a);
    Asinh:    UNARY.shaped(RISING), special::asinh(a) => inverse_root(a, a.hypot(1.0), -1.0);
    Acosh:    UNARY.edge(1.0).shaped(RISING_CONCAVE), special::acosh(a)
              => inverse_root(a, (a - 1.0).sqrt() * (a + 1.0).sqrt(), -1.0);
    Atanh:    UNARY.edge(1.0), a.atanh() => special::inverse_tangent(a, (1.0 - a) * (1.0 + a), 2.0);
    SphJ0:    UNARY, spherical_bessel(0, a)[0] => spherical_bessel(0, a);
    SphJ1:    UNARY, spherical_bessel(1, a)[0] => spherical_bessel(1, a);
    SphJ2:    UNARY, spherical_bessel(2, a)[0] => spherical_bessel(2, a);
    Abs:      UNARY.shaped(CUP).linear().inline(SELECTION), a.abs() => (1f64.copysign(a), 0.0);
    Softplus: UNARY.shaped(RISING_CONVEX).saturating().series(TWO_SERIES), special::softplus(a)[0] => special::softplus(a),
              vector vector::softplus(a), dual special::dual_softplus;
    Sigmoid:  UNARY.shaped(RISING).saturating().series(ONE_SERIES), special::sigmoid(a)[0] => special::sigmoid(a),
              vector vector::sigmoid(a), dual special::dual_sigmoid;
    LnGamma:  UNARY.shaped(CUP).series(2.0 * TWO_SERIES), libm::lgamma(a) => gamma::ln_gamma_slopes(a),
              vector gamma::vector_ln_gamma(a), where gamma::suits_vectors(a), higher higher::ln_gamma;
    Digamma:  UNARY.shaped(RISING), gamma::polygamma(a)[0] => gamma::polygamma(a), higher higher::digamma;
    Erf:      UNARY.shaped(RISING).saturating().series(2.0 * TWO_SERIES), libm::erf(a) => normal::erf_slopes(a, 1.0),
              vector normal::vector_erf(a), where a.abs() <= normal::ERF_REACH, higher higher::erf;
    Erfc:     UNARY.saturating().series(2.0 * ONE_SERIES), libm::erfc(a) => normal::erf_slopes(a, -1.0),
              vector normal::vector_erfc(a), where a.abs() <= normal::ERF_REACH, higher higher::erfc;
    Cdf:      UNARY.shaped(RISING).saturating().series(2.0 * ONE_SERIES), normal::cdf(a) => normal::density(a),
              vector normal::vector_cdf(a), where a.abs() <= normal::VECTOR_REACH, higher higher::cdf;
    LogCdf:   UNARY.shaped(RISING_CONCAVE).saturating().series(2.0 * TWO_SERIES),
              normal::log_cdf(a) => normal::log_cdf_slopes(a, y),
              vector normal::vector_log_cdf(a), where a.abs() <= normal::VECTOR_REACH, higher higher::log_cdf;
    ExpRel:   UNARY.shaped(RISING_CONVEX), special::exp_rel(a)[0] => special::exp_rel(a), higher higher::exp_rel;
    /// The logarithm in a log-sum-exp.
    LnTotal:  UNARY.shaped(RISING_CONCAVE).within(LogSumExpTotal).series(ONE_SERIES),
              a.ln() => logarithm(a, 1.0),
              vector vector::ln(a), where vector::suits_ln(a);
    /// exp(a − b): a term of a log-sum-exp.
    ExpBelow: PARAMETRIC.shaped(RISING_CONVEX).within(LogSumExpTerm).saturating().series(ONE_SERIES + ARITHMETIC),
              (a - b).exp() => (y, y), vector vector::exp(a - b);
    /// max(a, b): the shift of a log-sum-exp, which cancels.
    Shift:    CONSTANT.inline(SELECTION), a.max(b).clamp(f64::MIN, f64::MAX) => (0.0, 0.0);
    /// A comparison that f made, whose node has the outcomes that it allows. Nothing reads its value.
    Guard:    CONSTANT.inline(SELECTION), 0.0 => (0.0, 0.0);
    /// aᵇ for an integer b.
    Powi:     PARAMETRIC.power().inline(LIBRARY_CALL), special::powi(a, b)
              => special::integer_power(a, b), symbolic symbolic::power;
    Powf:     PARAMETRIC.edge(0.0).power().series(2.0 * TWO_SERIES), a.powf(b) => special::real_power(a, b, y),
              vector vector::real_power(a, b), where vector::suits_power(a, b);
    /// Huber's loss, with the threshold b.
    Huber:    PARAMETRIC.shaped(CUP).inline(SELECTION + ARITHMETIC), special::huber(a, b)[0] => special::huber(a, b);
    /// The same loss of √a.
    RootHuber: PARAMETRIC.shaped(RISING_CONCAVE).inline(SELECTION + DIVISION), special::root_huber(a, b)[0] => special::root_huber(a, b);
    /// a where b > 0, and else 0; and the reverse.
    When:     PARAMETRIC.shaped(RISING).linear().inline(SELECTION), if b > 0.0 { a } else { -0.0 }
              => (f64::from(b > 0.0), 0.0);
    Unless:   PARAMETRIC.shaped(RISING).linear().inline(SELECTION), if b > 0.0 { -0.0 } else { a }
              => (1.0 - f64::from(b > 0.0), 0.0);
    /// b/a.
    Over:     PARAMETRIC.inline(DIVISION), b / a => (-y / a, 2.0 * (y / a) / a), symbolic symbolic::over;
    Mul:      BINARY.second([false, false, true]).inline(ARITHMETIC), a * b
              => [b, 0.0, a, 0.0, 1.0], symbolic symbolic::product;
    Div:      BINARY.second([false, true, true]).inline(DIVISION), a / b
              => special::quotient(b, y), symbolic symbolic::quotient;
    Rem:      BINARY.linear(), a % b => [1.0, 0.0, -((a - y) / b).round(), 0.0, 0.0];
    Pow:      BINARY.edge(0.0).series(2.0 * TWO_SERIES), a.powf(b) => special::general_power(a, b, y),
              vector vector::power(a, b), where vector::suits_power(a, b);
    Max:      BINARY.shaped(RISING).linear().inline(SELECTION), a.max(b) => special::choice(y == a);
    Min:      BINARY.shaped(RISING).linear().inline(SELECTION), a.min(b) => special::choice(y == a);
    LnBeta:   BINARY, gamma::ln_beta(a, b) => gamma::ln_beta_partials(a, b);
    Hypot:    BINARY, a.hypot(b) => special::hypotenuse(a, b, y);
    /// The same, with b constant.
    HypotBy:  PARAMETRIC.shaped(CUP), a.hypot(b) => (a / y, (b / y) * (b / y) / y);
    Atan2:    BINARY, a.atan2(b) => special::angle(a, b);
}
