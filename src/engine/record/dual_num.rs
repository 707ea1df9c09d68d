//! num-dual's traits for [`Tracer`].

use num_dual::{DualNum, DualStruct, Mappable};

use super::tracer::Tracer;
use crate::engine::ops::rule;

impl ndarray::ScalarOperand for Tracer {}

impl DualStruct for Tracer {
    type Real = f64;
    type Inner = f64;

    #[inline]
    fn re(&self) -> f64 {
        self.pinned()
    }

    fn from_inner(inner: &f64) -> Self {
        Self::constant(*inner)
    }
}

impl Mappable<Self> for Tracer {
    type Output<O> = O;

    fn map_dual<M: Fn(Self) -> O, O>(self, map: M) -> O {
        map(self)
    }
}

macro_rules! single_nodes {
    ($($method:ident => $op:ident),*) => {$(
        #[inline]
        fn $method(&self) -> Self {
            self.unary::<rule::$op>()
        }
    )*};
}

impl DualNum for Tracer {
    type Primitive = f64;
    type InnerDual = f64;
    const NDERIV: usize = 2;

    single_nodes!(
        sqrt => Sqrt, cbrt => Cbrt, exp => Exp, exp2 => Exp2, exp_m1 => ExpM1, log2 => Log2,
        log10 => Log10, sin => Sin, cos => Cos, tan => Tan, asin => Asin, acos => Acos,
        atan => Atan, sinh => Sinh, cosh => Cosh, tanh => Tanh, asinh => Asinh, acosh => Acosh,
        atanh => Atanh, sph_j0 => SphJ0, sph_j1 => SphJ1, sph_j2 => SphJ2
    );

    #[inline]
    fn from_re(re: f64) -> Self {
        Self::constant(re)
    }

    #[inline]
    fn scale(self, factor: &f64) -> Self {
        self * *factor
    }

    #[inline]
    fn recip(&self) -> Self {
        1.0 / self
    }

    #[inline]
    fn powi(&self, n: i32) -> Self {
        match n {
            0 => Self::constant(1.0),
            1 => *self,
            2 => self.unary::<rule::Square>(),
            -1 => self.recip(),
            _ => self.binary::<rule::Powi>(Self::constant(n.into())),
        }
    }

    #[inline]
    fn powf(&self, n: f64) -> Self {
        if f64::from(n as i32) == n {
            self.powi(n as i32)
        } else {
            self.binary::<rule::Powf>(Self::constant(n))
        }
    }

    #[inline]
    fn powd(&self, exponent: Self) -> Self {
        if exponent.is_constant() {
            self.powf(exponent.value)
        } else if self.is_steady_zero() && exponent > 0.0 {
            Self::constant(0.0)
        } else {
            self.binary::<rule::Pow>(exponent)
        }
    }

    #[inline]
    fn ln(&self) -> Self {
        self.logarithm::<rule::Ln>(0.0)
    }

    #[inline]
    fn ln_1p(&self) -> Self {
        self.logarithm::<rule::Ln1p>(1.0)
    }

    #[inline]
    fn log(&self, base: f64) -> Self {
        self.ln() / base.ln()
    }

    #[inline]
    fn sin_cos(&self) -> (Self, Self) {
        (self.sin(), self.cos())
    }

    #[inline]
    fn atan2(&self, other: Self) -> Self {
        self.with_sign_of_zero()
            .binary::<rule::Atan2>(other.with_sign_of_zero())
    }
}
