//! What every engine is.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use num_dual::DualNum;

use crate::oracle::Oracle;
use crate::runtime::deadline;
use crate::runtime::workers::Workers;

/// A way to get derivatives from the objective: [`Traced`](crate::Traced),
/// [`Direct`](crate::Direct) or [`Tiled`](crate::Tiled).
///
/// The trait is sealed.
pub trait Engine: Sealed + Copy + std::fmt::Debug + Send + Sync + 'static {
    /// The number type that the objective is called with.
    type Number: DualNum<Primitive = f64> + Copy + Send + Sync;
}

type Function<'a, N> = dyn Fn(&[N]) -> N + 'a;
type SharedFunction<'a, N> = dyn Fn(&[N]) -> N + Sync + 'a;

/// The user's function, and whether threads may share it.
pub enum Objective<'a, N> {
    Local(Box<Function<'a, N>>),
    Shared(Box<SharedFunction<'a, N>>),
}

/// How often an [`Objective`] has been called.
pub(crate) type CallCount = Arc<AtomicUsize>;

impl<'a, N: 'a> Objective<'a, N> {
    /// The same function, which adds each of its calls to `count`.
    pub(crate) fn counted(self, count: &CallCount) -> Self {
        let count = count.clone();
        let note = move || count.fetch_add(1, Ordering::Relaxed);
        match self {
            Self::Local(f) => Self::Local(Box::new(move |x| (note(), f(x)).1)),
            Self::Shared(f) => Self::Shared(Box::new(move |x| (note(), f(x)).1)),
        }
    }

    pub(crate) fn call(&self, x: &[N]) -> N {
        match self {
            Self::Local(f) => call_unwatched(f, x),
            Self::Shared(f) => call_unwatched(f, x),
        }
    }
}

/// Calls a function of the user's, whose own linear algebra is not the run's to abandon.
#[inline]
pub(crate) fn call_unwatched<N, R>(f: impl FnOnce(&[N]) -> R, x: &[N]) -> R {
    deadline::under(None, || f(x))
}

impl<N: DualNum<Primitive = f64>> Objective<'_, N> {
    /// f at `x`, with no derivatives and no recording.
    pub(crate) fn on_constants(&self, x: &[f64]) -> f64 {
        self.call(&x.iter().map(|&x| N::from(x)).collect::<Vec<N>>())
            .re()
    }
}

pub trait Sealed {
    fn oracle<'a>(
        self,
        f: Objective<'a, <Self as Engine>::Number>,
        workers: Workers,
    ) -> Box<dyn Oracle + 'a>
    where
        Self: Engine;
}
