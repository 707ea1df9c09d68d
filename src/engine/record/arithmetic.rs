//! The operators and the standard and `num-traits` traits of [`Tracer`].

use std::cmp::Ordering;
use std::fmt;
use std::iter::{Product, Sum};
use std::ops::{
    Add, AddAssign, Div, DivAssign, Mul, MulAssign, Neg, Rem, RemAssign, Sub, SubAssign,
};

use num_traits::{FromPrimitive, Inv, Num, One, Signed, Zero};

use super::tape::Outcomes;
use super::tracer::Tracer;
use crate::engine::ops::rule;

impl From<f64> for Tracer {
    #[inline(always)]
    fn from(value: f64) -> Self {
        Self::constant(value)
    }
}

/// What may stand beside a [`Tracer`] in an expression.
trait Lift {
    fn lift(self) -> Tracer;
}

impl Lift for Tracer {
    #[inline(always)]
    fn lift(self) -> Tracer {
        self
    }
}

impl Lift for &Tracer {
    #[inline(always)]
    fn lift(self) -> Tracer {
        *self
    }
}

impl Lift for f64 {
    #[inline(always)]
    fn lift(self) -> Tracer {
        Tracer::constant(self)
    }
}

// A debug build calls the operators. In line they make f record faster, but code with many of them,
// such as a decomposition, then takes several times as long to compile.
macro_rules! operator {
    ($name:ident::$method:ident, $assign:ident::$assign_method:ident, |$a:ident, $b:ident| $body:expr) => {
        operator!(@binary $name::$method, |$a, $b| $body,
            (Tracer, Tracer), (Tracer, &Tracer), (&Tracer, Tracer), (&Tracer, &Tracer),
            (Tracer, f64), (&Tracer, f64), (f64, Tracer), (f64, &Tracer));
        operator!(@assign $assign::$assign_method, $method, Tracer, &Tracer, f64);
    };
    (@binary $name:ident::$method:ident, |$a:ident, $b:ident| $body:expr, $(($left:ty, $right:ty)),*) => {$(
        impl $name<$right> for $left {
            type Output = Tracer;

            #[cfg_attr(not(debug_assertions), inline(always))]
            fn $method(self, other: $right) -> Tracer {
                let ($a, $b) = (self.lift(), other.lift());
                $body
            }
        }
    )*};
    (@assign $name:ident::$assign:ident, $method:ident, $($right:ty),*) => {$(
        impl $name<$right> for Tracer {
            #[inline(always)]
            fn $assign(&mut self, other: $right) {
                *self = (*self).$method(other);
            }
        }
    )*};
}

operator!(Add::add, AddAssign::add_assign, |a, b| a.plus(b));
operator!(Sub::sub, SubAssign::sub_assign, |a, b| a.plus(b.negated()));
operator!(Mul::mul, MulAssign::mul_assign, |a, b| a.times(b));
operator!(Div::div, DivAssign::div_assign, |a, b| a.over(b));
operator!(Rem::rem, RemAssign::rem_assign, |a, b| a
    .binary::<rule::Rem>(b));

macro_rules! by_value_and_reference {
    ($($item:ty),*) => {$(
        impl<'a> Neg for $item {
            type Output = Tracer;

            #[inline(always)]
            fn neg(self) -> Tracer {
                self.negated()
            }
        }

        impl<'a> Sum<$item> for Tracer {
            #[inline(always)]
            fn sum<I: Iterator<Item = $item>>(terms: I) -> Self {
                let mut sum = Self::zero();
                for term in terms {
                    sum += term;
                }
                sum
            }
        }

        impl<'a> Product<$item> for Tracer {
            #[inline]
            fn product<I: Iterator<Item = $item>>(factors: I) -> Self {
                factors.fold(Self::one(), Mul::mul)
            }
        }
    )*};
}

by_value_and_reference!(Tracer, &'a Tracer);

macro_rules! comparisons {
    ($($right:ty),*) => {$(
        impl PartialEq<$right> for Tracer {
            #[inline]
            fn eq(&self, other: &$right) -> bool {
                self.compare(&(*other).lift(), Outcomes::EQUAL)
            }
        }

        // Each operator guards its own answer, which holds longer than the ordering.
        impl PartialOrd<$right> for Tracer {
            #[inline]
            fn partial_cmp(&self, other: &$right) -> Option<Ordering> {
                self.ordering(&(*other).lift())
            }

            #[inline]
            fn lt(&self, other: &$right) -> bool {
                self.compare(&(*other).lift(), Outcomes::LESS)
            }

            #[inline]
            fn le(&self, other: &$right) -> bool {
                self.compare(&(*other).lift(), Outcomes::AT_MOST)
            }

            #[inline]
            fn gt(&self, other: &$right) -> bool {
                self.compare(&(*other).lift(), Outcomes::GREATER)
            }

            #[inline]
            fn ge(&self, other: &$right) -> bool {
                self.compare(&(*other).lift(), Outcomes::AT_LEAST)
            }
        }
    )*};
}

comparisons!(Tracer, f64);

impl Zero for Tracer {
    #[inline(always)]
    fn zero() -> Self {
        Self::constant(0.0)
    }

    fn is_zero(&self) -> bool {
        *self == 0.0
    }
}

impl One for Tracer {
    #[inline(always)]
    fn one() -> Self {
        Self::constant(1.0)
    }
}

impl Num for Tracer {
    type FromStrRadixErr = <f64 as Num>::FromStrRadixErr;

    fn from_str_radix(text: &str, radix: u32) -> Result<Self, Self::FromStrRadixErr> {
        f64::from_str_radix(text, radix).map(Self::constant)
    }
}

impl Inv for Tracer {
    type Output = Self;

    #[inline]
    fn inv(self) -> Self {
        Self::one() / self
    }
}

// The sign of a zero counts, as it does for `f64`.
impl Signed for Tracer {
    #[inline]
    fn abs(&self) -> Self {
        self.unary::<rule::Abs>()
    }

    fn abs_sub(&self, other: &Self) -> Self {
        if self <= other {
            Self::zero()
        } else {
            self - other
        }
    }

    fn signum(&self) -> Self {
        self.ordering(&Self::zero());
        Self::constant(self.value.signum())
    }

    fn is_positive(&self) -> bool {
        self.signum().value > 0.0
    }

    fn is_negative(&self) -> bool {
        self.signum().value < 0.0
    }
}

impl FromPrimitive for Tracer {
    #[inline]
    fn from_i64(n: i64) -> Option<Self> {
        Self::from_f64(n as f64)
    }

    #[inline]
    fn from_u64(n: u64) -> Option<Self> {
        Self::from_f64(n as f64)
    }

    #[inline]
    fn from_i128(n: i128) -> Option<Self> {
        Self::from_f64(n as f64)
    }

    #[inline]
    fn from_u128(n: u128) -> Option<Self> {
        Self::from_f64(n as f64)
    }

    #[inline]
    fn from_f32(n: f32) -> Option<Self> {
        Self::from_f64(n.into())
    }

    #[inline]
    fn from_f64(n: f64) -> Option<Self> {
        Some(Self::constant(n))
    }
}

impl fmt::Display for Tracer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.pinned(), f)
    }
}

impl fmt::Debug for Tracer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.pinned(), f)
    }
}
