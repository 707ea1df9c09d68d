//! A strip of numbers in memory, and the same in vector registers.
//!
//! Lanes are added up in an order that depends on [`LANES`] alone, so the width of a vector changes no bit.

use pulp::Simd;

pub(crate) use crate::engine::strips::LANES;

/// A sum over instances runs in so many lanes, until the end of a pass.
pub(super) const RUNNING: usize = LANES / 4;

/// A number for each lane.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub(crate) struct Strip(pub(crate) [f64; LANES]);

/// No bits, all bits, and none again. A window on it masks the lanes before any one, or from it on.
static MASKS: [u64; 3 * LANES] = {
    let (mut masks, mut k) = ([0; 3 * LANES], LANES);
    while k < 2 * LANES {
        masks[k] = u64::MAX;
        k += 1;
    }
    masks
};

/// Σ lanes.
#[inline(always)]
pub(super) fn add_up(&[a, b, c, d, e, f, g, h]: &[f64; RUNNING]) -> f64 {
    ((a + e) + (c + g)) + ((b + f) + (d + h))
}

/// A strip as `N` vectors. Its methods are inlined, and have loops in place of closures, so that
/// they are compiled for the instructions that `S` stands for.
#[derive(Clone, Copy)]
pub(super) struct Accumulator<S: Simd, const N: usize> {
    simd: S,
    vectors: [S::f64s; N],
}

macro_rules! lane_wise {
    ($($name:ident: $on_vectors:ident),*) => {$(
        #[inline(always)]
        pub(super) fn $name(mut self, other: Self) -> Self {
            for k in 0..N {
                self.vectors[k] = self.simd.$on_vectors(self.vectors[k], other.vectors[k]);
            }
            self
        }
    )*};
}

impl<S: Simd, const N: usize> Accumulator<S, N> {
    lane_wise!(add: add_f64s, sub: sub_f64s, mul: mul_f64s, div: div_f64s, and: and_f64s, xor: xor_f64s);

    #[inline(always)]
    pub(super) fn splat(simd: S, value: f64) -> Self {
        let vectors = [simd.splat_f64s(value); N];
        Self { simd, vectors }
    }

    #[inline(always)]
    pub(super) fn load(simd: S, lanes: &[f64; LANES]) -> Self {
        let (mut loaded, from) = (Self::splat(simd, 0.0), S::as_simd_f64s(lanes).0);
        #[allow(clippy::manual_memcpy, reason = "a copy would go through memory")]
        for k in 0..N {
            loaded.vectors[k] = from[k];
        }
        loaded
    }

    #[inline(always)]
    pub(super) fn store(self, lanes: &mut [f64; LANES]) {
        let to = S::as_mut_simd_f64s(lanes).0;
        #[allow(clippy::manual_memcpy, reason = "a copy would go through memory")]
        for k in 0..N {
            to[k] = self.vectors[k];
        }
    }

    #[inline(always)]
    pub(super) fn sqrt(mut self) -> Self {
        for k in 0..N {
            self.vectors[k] = self.simd.sqrt_f64s(self.vectors[k]);
        }
        self
    }

    /// 0 in the lanes that a window of [`MASKS`] leaves out, which ends `back` lanes before `end`.
    #[inline(always)]
    fn masked(self, end: usize, back: usize) -> Self {
        let masks: &[f64] = pulp::bytemuck::cast_slice(&MASKS);
        let window = &masks[end - back % LANES - LANES..][..LANES];
        self.and(Self::load(self.simd, &window.as_chunks().0[0]))
    }

    /// 0 in the lanes before `first`, which is below [`LANES`].
    #[inline(always)]
    pub(super) fn starting_at(self, first: usize) -> Self {
        self.masked(2 * LANES, first)
    }

    /// 0 in the lanes from `end` on, which is below [`LANES`].
    #[inline(always)]
    pub(super) fn ending_at(self, end: usize) -> Self {
        self.masked(3 * LANES, end)
    }

    /// Its lanes before `cut`, and then those of `other`.
    #[inline(always)]
    pub(super) fn joined(self, cut: usize, other: Self) -> Self {
        self.xor(self.xor(other).starting_at(cut))
    }

    /// sums += factor · self.
    #[inline(always)]
    pub(super) fn add_scaled_to(self, factor: f64, sums: &mut [f64; LANES]) {
        let (simd, sums) = (self.simd, S::as_mut_simd_f64s(sums).0);
        #[allow(clippy::needless_range_loop, reason = "a fixed count is unrolled")]
        for k in 0..N {
            sums[k] = simd.add_f64s(
                sums[k],
                simd.mul_f64s(simd.splat_f64s(factor), self.vectors[k]),
            );
        }
    }

    /// sums += the four quarters.
    #[inline(always)]
    pub(super) fn reduce_into(self, sums: &mut [f64; RUNNING]) {
        let (simd, v, sums) = (self.simd, self.vectors, S::as_mut_simd_f64s(sums).0);
        for k in 0..N / 4 {
            let even = simd.add_f64s(v[k], v[k + N / 2]);
            let odd = simd.add_f64s(v[k + N / 4], v[k + 3 * N / 4]);
            sums[k] = simd.add_f64s(sums[k], simd.add_f64s(even, odd));
        }
    }

    /// Σ lanes.
    #[inline(always)]
    pub(super) fn sum(self) -> f64 {
        let mut sums = [-0.0; RUNNING];
        self.reduce_into(&mut sums);
        add_up(&sums)
    }

    /// sums += the four quarters, and errors += what that loses to rounding.
    #[inline(always)]
    pub(super) fn reduce_exactly(self, [sums, errors]: &mut [[f64; RUNNING]; 2]) {
        let (sums, errors) = (S::as_mut_simd_f64s(sums).0, S::as_mut_simd_f64s(errors).0);
        let simd = self.simd;
        for k in 0..N / 4 {
            let (mut sum, mut error) = (sums[k], errors[k]);
            for quarter in 0..4 {
                // Knuth's two-sum, as in `compensated`.
                let (before, term) = (sum, self.vectors[k + quarter * N / 4]);
                sum = simd.add_f64s(before, term);
                let part = simd.sub_f64s(sum, before);
                let of_before = simd.sub_f64s(before, simd.sub_f64s(sum, part));
                let lost = simd.add_f64s(of_before, simd.sub_f64s(term, part));
                error = simd.add_f64s(error, lost);
            }
            (sums[k], errors[k]) = (sum, error);
        }
    }
}
