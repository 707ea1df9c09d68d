//! Chooses the widest vector instructions at run time.

use pulp::{Arch, WithSimd};

/// Runs `kernel` with the best instruction set. Mark the closure `#[inline(always)]`.
#[inline(always)]
pub(crate) fn vectorized<R>(kernel: impl FnOnce() -> R) -> R {
    #[cfg(test)]
    let arch = forced::arch();
    #[cfg(not(test))]
    let arch = Arch::new();
    arch.dispatch(kernel)
}

/// The same for a kernel that names its vectors.
#[inline(always)]
pub(crate) fn with_simd<K: WithSimd>(kernel: K) -> K::Output {
    #[cfg(test)]
    return forced::dispatch(kernel);
    #[cfg(not(test))]
    Arch::new().dispatch(kernel)
}

#[cfg(test)]
pub(crate) use forced::InstructionSet;

/// Lets a test choose for its thread.
#[cfg(test)]
mod forced {
    use std::cell::Cell;

    use super::{Arch, WithSimd};

    #[derive(Clone, Copy, Debug)]
    pub(crate) enum InstructionSet {
        Native(Arch),
        TwoLanes,
        EightLanes,
    }

    thread_local!(static FORCED: Cell<Option<InstructionSet>> = const { Cell::new(None) });

    impl InstructionSet {
        /// Those beside the best.
        pub(crate) fn all() -> Vec<Self> {
            let portable = [Self::Native(Arch::Scalar), Self::TwoLanes, Self::EightLanes];
            #[cfg(target_arch = "x86_64")]
            let below_best = pulp::x86::V3::try_new().map(Arch::V3).map(Self::Native);
            #[cfg(not(target_arch = "x86_64"))]
            let below_best = None;
            portable.into_iter().chain(below_best).collect()
        }

        pub(crate) fn force<R>(self, work: impl FnOnce() -> R) -> R {
            FORCED.set(Some(self));
            let result = work();
            FORCED.set(None);
            result
        }
    }

    #[inline(always)]
    pub(super) fn arch() -> Arch {
        match FORCED.get() {
            None => Arch::new(),
            Some(InstructionSet::Native(arch)) => arch,
            Some(_) => Arch::Scalar,
        }
    }

    #[inline(always)]
    pub(super) fn dispatch<K: WithSimd>(kernel: K) -> K::Output {
        match FORCED.get() {
            Some(InstructionSet::TwoLanes) => pulp::Simd::vectorize(pulp::Scalar128b, kernel),
            Some(InstructionSet::EightLanes) => pulp::Simd::vectorize(pulp::Scalar512b, kernel),
            _ => arch().dispatch(kernel),
        }
    }
}
