//! nalgebra's scalar traits for [`Tracer`], so that norms and decompositions record.

use std::f64::consts;

use approx::{AbsDiffEq, RelativeEq, UlpsEq};
use nalgebra::{ComplexField, Field, RealField, SimdValue};
use num_dual::DualNum;
use num_traits::{FloatConst, Signed};
use simba::scalar::{SubsetOf, SupersetOf};

use super::tape::Outcomes;
use super::tracer::Tracer;
use crate::engine::ops::rule;

impl AbsDiffEq for Tracer {
    type Epsilon = Self;

    fn default_epsilon() -> Self {
        f64::EPSILON.into()
    }

    fn abs_diff_eq(&self, other: &Self, epsilon: Self) -> bool {
        Signed::abs(&(self - other)) <= epsilon
    }
}

impl RelativeEq for Tracer {
    fn default_max_relative() -> Self {
        f64::EPSILON.into()
    }

    fn relative_eq(&self, other: &Self, epsilon: Self, max_relative: Self) -> bool {
        let largest = RealField::max(Signed::abs(self), Signed::abs(other));
        self == other
            || (largest.is_finite()
                && (self.abs_diff_eq(other, epsilon)
                    || self.abs_diff_eq(other, largest * max_relative)))
    }
}

impl UlpsEq for Tracer {
    fn default_max_ulps() -> u32 {
        f64::default_max_ulps()
    }

    fn ulps_eq(&self, other: &Self, epsilon: Self, max_ulps: u32) -> bool {
        self.pinned()
            .ulps_eq(&other.pinned(), epsilon.pinned(), max_ulps)
    }
}

// The two `unsafe fn` are signatures of the trait; their bodies are safe.
#[allow(unsafe_code)]
impl SimdValue for Tracer {
    const LANES: usize = 1;
    type Element = Self;
    type SimdBool = bool;

    fn splat(value: Self) -> Self {
        value
    }

    fn extract(&self, _: usize) -> Self {
        *self
    }

    unsafe fn extract_unchecked(&self, _: usize) -> Self {
        *self
    }

    fn replace(&mut self, _: usize, value: Self) {
        *self = value;
    }

    unsafe fn replace_unchecked(&mut self, _: usize, value: Self) {
        *self = value;
    }

    fn select(self, condition: bool, other: Self) -> Self {
        if condition { self } else { other }
    }
}

impl SubsetOf<Self> for Tracer {
    fn to_superset(&self) -> Self {
        *self
    }

    fn from_superset_unchecked(element: &Self) -> Self {
        *element
    }

    fn is_in_subset(_: &Self) -> bool {
        true
    }
}

macro_rules! superset_of {
    ($($float:ty),*) => {$(
        impl SupersetOf<$float> for Tracer {
            fn is_in_subset(&self) -> bool {
                true
            }

            fn to_subset_unchecked(&self) -> $float {
                self.pinned() as $float
            }

            fn from_subset(element: &$float) -> Self {
                f64::from(*element).into()
            }
        }
    )*};
}

superset_of!(f32, f64);

impl Field for Tracer {}

/// Methods that are one expression in `self` and further numbers.
macro_rules! methods {
    ($($name:ident($this:ident $(, $other:ident)*) = $body:expr;)*) => {$(
        #[inline]
        fn $name(self $(, $other: Self)*) -> Self {
            let $this = self;
            $body
        }
    )*};
}

macro_rules! as_in_dual_num {
    ($($name:ident),*) => {
        methods!($($name(x) = DualNum::$name(&x);)*);
    };
}

impl ComplexField for Tracer {
    type RealField = Self;

    as_in_dual_num!(
        recip, sin, cos, tan, asin, acos, atan, sinh, cosh, tanh, asinh, acosh, atanh, log2, log10,
        ln, ln_1p, sqrt, exp, exp2, exp_m1, cbrt
    );

    methods! {
        real(x) = x;
        conjugate(x) = x;
        imaginary(_x) = 0.0.into();
        abs(x) = Signed::abs(&x);
        modulus(x) = Signed::abs(&x);
        norm1(x) = Signed::abs(&x);
        modulus_squared(x) = x * x;
        signum(x) = Signed::signum(&x);
        argument(x) = if x >= 0.0 { 0.0 } else { consts::PI }.into();
        scale(x, factor) = x * factor;
        unscale(x, factor) = x / factor;
        mul_add(x, a, b) = x * a + b;
        hypot(x, y) = match (x.is_steady_zero(), y.is_steady_zero()) {
            (true, true) => 0.0.into(),
            _ if y.is_constant() => x.binary::<rule::HypotBy>(y),
            _ if x.is_constant() => y.binary::<rule::HypotBy>(x),
            _ => x.binary::<rule::Hypot>(y),
        };
        log(x, base) = DualNum::ln(&x) / DualNum::ln(&base);
        powf(x, exponent) = x.powd(exponent);
        powc(x, exponent) = x.powd(exponent);
        ceil(x) = -(-x).floor();
        trunc(x) = if x >= 0.0 { x.floor() } else { x.ceil() };
        fract(x) = x - x.trunc();
        round(x) = if x.is_finite() { x.trunc() + (x.fract() * 2.0).trunc() } else { x };
    }

    fn from_real(real: Self) -> Self {
        real
    }

    fn floor(self) -> Self {
        let floor = self.value.floor();
        // The answer holds while the number stays between the same integers.
        self.ordering(&floor.into());
        self.ordering(&(floor + 1.0).into());
        floor.into()
    }

    fn sin_cos(self) -> (Self, Self) {
        DualNum::sin_cos(&self)
    }

    fn powi(self, n: i32) -> Self {
        DualNum::powi(&self, n)
    }

    fn is_finite(&self) -> bool {
        Signed::abs(self) < f64::INFINITY
    }

    fn try_sqrt(self) -> Option<Self> {
        (self >= 0.0).then(|| DualNum::sqrt(&self))
    }
}

macro_rules! constants {
    ($($name:ident = $value:ident),*) => {$(
        fn $name() -> Self {
            consts::$value.into()
        }
    )*};
}

impl FloatConst for Tracer {
    constants!(
        E = E,
        FRAC_1_PI = FRAC_1_PI,
        FRAC_1_SQRT_2 = FRAC_1_SQRT_2,
        FRAC_2_PI = FRAC_2_PI,
        FRAC_2_SQRT_PI = FRAC_2_SQRT_PI,
        FRAC_PI_2 = FRAC_PI_2,
        FRAC_PI_3 = FRAC_PI_3,
        FRAC_PI_4 = FRAC_PI_4,
        FRAC_PI_6 = FRAC_PI_6,
        FRAC_PI_8 = FRAC_PI_8,
        LN_10 = LN_10,
        LN_2 = LN_2,
        LOG10_E = LOG10_E,
        LOG2_E = LOG2_E,
        PI = PI,
        SQRT_2 = SQRT_2
    );
}

impl RealField for Tracer {
    constants!(
        pi = PI,
        two_pi = TAU,
        frac_pi_2 = FRAC_PI_2,
        frac_pi_3 = FRAC_PI_3,
        frac_pi_4 = FRAC_PI_4,
        frac_pi_6 = FRAC_PI_6,
        frac_pi_8 = FRAC_PI_8,
        frac_1_pi = FRAC_1_PI,
        frac_2_pi = FRAC_2_PI,
        frac_2_sqrt_pi = FRAC_2_SQRT_PI,
        e = E,
        log2_e = LOG2_E,
        log10_e = LOG10_E,
        ln_2 = LN_2,
        ln_10 = LN_10
    );

    methods! {
        copysign(x, sign) = Signed::abs(&x) * Signed::signum(&sign);
        max(x, y) = x.or_if::<rule::Max>(y, Outcomes::GREATER);
        min(x, y) = x.or_if::<rule::Min>(y, Outcomes::LESS);
        clamp(x, low, high) = if x < low { low } else if x > high { high } else { x };
        atan2(y, x) = DualNum::atan2(&y, x);
    }

    fn is_sign_positive(&self) -> bool {
        self.is_positive()
    }

    fn is_sign_negative(&self) -> bool {
        self.is_negative()
    }

    fn min_value() -> Option<Self> {
        Some(f64::MIN.into())
    }

    fn max_value() -> Option<Self> {
        Some(f64::MAX.into())
    }
}
