//! Dense vector kernels, compiled for the widest instructions found at run time.
//!
//! None uses a fused multiply-add, and each sums in an order fixed by the length
//! alone, so the portable fallback gives the same bits.

pub(crate) use super::width::vectorized;
use crate::runtime::memory::{self, Buffer};

/// Long sums restart every so many terms, which keeps their rounding error small.
pub(crate) const SUM_BLOCK: usize = 1024;

/// Below this length a plain loop beats the dispatch.
const SHORT: usize = 16;

/// aᵀb.
#[inline(always)]
pub(crate) fn dot(a: &[f64], b: &[f64]) -> f64 {
    match (a, b) {
        ([], _) => 0.0,
        ([a], [b]) => a * b,
        _ if a.len() < SHORT => a.iter().zip(b).fold(0.0, |sum, (a, b)| sum + a * b),
        _ => long_dot(a, &b[..a.len()]),
    }
}

fn long_dot(a: &[f64], b: &[f64]) -> f64 {
    vectorized(
        #[inline(always)]
        || dot_inline(a, b),
    )
}

/// aᵀb for a caller that is [`vectorized`] itself, and has many short ones to compute.
#[inline(always)]
pub(crate) fn dot_inline(mut a: &[f64], b: &[f64]) -> f64 {
    let (mut b, mut total) = (&b[..a.len()], 0.0);
    loop {
        let len = a.len().min(SUM_BLOCK);
        total += block_dot(&a[..len], &b[..len]);
        (a, b) = (&a[len..], &b[len..]);
        if a.is_empty() {
            return total;
        }
    }
}

#[inline(always)]
fn block_dot(a: &[f64], b: &[f64]) -> f64 {
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<16>(), b.as_chunks::<16>());
    let mut lanes = [0.0; 16];
    for (a, b) in a.iter().zip(b) {
        for k in 0..16 {
            lanes[k] += a[k] * b[k];
        }
    }
    let mut quad = [0.0; 4];
    for k in 0..4 {
        quad[k] = (lanes[k] + lanes[k + 4]) + (lanes[k + 8] + lanes[k + 12]);
    }
    let ((a, a_rest), (b, b_rest)) = (a_rest.as_chunks::<4>(), b_rest.as_chunks::<4>());
    for (a, b) in a.iter().zip(b) {
        for k in 0..4 {
            quad[k] += a[k] * b[k];
        }
    }
    // The optimiser would otherwise shape the loops above to suit this sum, two lanes wide.
    let quad = std::hint::black_box(quad);
    let rest = a_rest.iter().zip(b_rest);
    rest.fold((quad[0] + quad[2]) + (quad[1] + quad[3]), |sum, (a, b)| {
        sum + a * b
    })
}

/// The product of each column with `x`, which is read once.
pub(crate) fn dots(columns: &[Vec<f64>], x: &[f64]) -> Vec<f64> {
    let mut products = vec![0.0; columns.len()];
    for (block, x) in x.chunks(SUM_BLOCK).enumerate() {
        for (product, column) in products.iter_mut().zip(columns) {
            *product += dot(x, &column[block * SUM_BLOCK..][..x.len()]);
        }
    }
    products
}

/// y += a·x.
#[inline(always)]
pub(crate) fn add_scaled(y: &mut [f64], a: f64, x: &[f64]) {
    match (y, x) {
        ([], _) => (),
        ([y], [x, ..]) => *y += a * x,
        (y, _) if y.len() < SHORT => y.iter_mut().zip(x).for_each(|(y, x)| *y += a * x),
        (y, _) => long_add_scaled(y, a, x),
    }
}

fn long_add_scaled(y: &mut [f64], a: f64, x: &[f64]) {
    vectorized(
        #[inline(always)]
        || add_scaled_inline(y, a, x),
    );
}

/// y += a·x for a caller that is [`vectorized`] itself.
#[inline(always)]
pub(crate) fn add_scaled_inline(y: &mut [f64], a: f64, x: &[f64]) {
    for (y, x) in y.iter_mut().zip(x) {
        *y += a * x;
    }
}

/// The entries of `x`, and 0 past its end.
pub(crate) fn padded(x: &[f64]) -> impl Fn(usize) -> f64 {
    |i| x.get(i).copied().unwrap_or(0.0)
}

/// y += x, for as many entries as both have.
pub(crate) fn add_leading(y: &mut [f64], x: &[f64]) {
    y.iter_mut().zip(x).for_each(|(y, x)| *y += x);
}

/// y += a·b entry by entry, as far as the shortest reaches.
pub(crate) fn add_products(y: &mut [f64], a: &[f64], b: &[f64]) {
    vectorized(
        #[inline(always)]
        || {
            for (y, (a, b)) in y.iter_mut().zip(a.iter().zip(b)) {
                *y += a * b;
            }
        },
    );
}

/// a·x.
pub(crate) fn scaled(a: f64, x: &[f64]) -> Vec<f64> {
    x.iter().map(|x| a * x).collect()
}

/// The same in a buffer, for what each iteration computes.
pub(crate) fn multiple(a: f64, x: &[f64]) -> Buffer<f64> {
    memory::brief(x.iter().map(|x| a * x))
}

/// The entrywise product.
pub(crate) fn times(a: &[f64], b: &[f64]) -> Vec<f64> {
    a.iter().zip(b).map(|(a, b)| a * b).collect()
}

/// The entrywise quotient.
pub(crate) fn over(a: &[f64], b: &[f64]) -> Vec<f64> {
    a.iter().zip(b).map(|(a, b)| a / b).collect()
}

/// Σ weightⱼ · columnⱼ, of the given length.
pub(crate) fn combine(columns: &[Vec<f64>], weights: &[f64], length: usize) -> Vec<f64> {
    let mut sum = Vec::with_capacity(length);
    // By blocks, so that the sum stays in the first cache.
    for start in (0..length).step_by(SUM_BLOCK) {
        sum.resize(length.min(start + SUM_BLOCK), 0.0);
        for (column, &weight) in columns.iter().zip(weights) {
            add_scaled(&mut sum[start..], weight, &column[start..]);
        }
    }
    sum
}

/// The largest magnitude. NaN entries are passed over.
pub(crate) fn max_abs(x: &[f64]) -> f64 {
    let larger = |most: f64, x: &f64| if x.abs() > most { x.abs() } else { most };
    let (blocks, rest) = x.as_chunks::<8>();
    let lanes = blocks.iter().fold([0.0; 8], |most, block| {
        std::array::from_fn(|k| larger(most[k], &block[k]))
    });
    lanes.iter().chain(rest).fold(0.0, larger)
}

/// The largest of some numbers that are neither negative nor NaN. Their bits are in the same
/// order, and the largest of those vectorises.
#[inline(always)]
pub(crate) fn largest(magnitudes: impl Iterator<Item = f64>) -> f64 {
    f64::from_bits(magnitudes.fold(0, |most, x| most.max(x.to_bits() as i64)) as u64)
}

/// The Euclidean norm, also where the squares would overflow or underflow.
pub(crate) fn norm(x: &[f64]) -> f64 {
    let square = dot(x, x);
    if square.is_normal() || square.is_nan() {
        return square.sqrt();
    }
    let most = max_abs(x);
    if most == 0.0 || most.is_infinite() {
        return most;
    }
    most * x.iter().map(|x| (x / most).powi(2)).sum::<f64>().sqrt()
}

/// Whether no entry is NaN or infinite.
pub(crate) fn all_finite(x: &[f64]) -> bool {
    // x − x is 0 or NaN, and a NaN has bits that no later term clears.
    #[allow(clippy::eq_op)]
    vectorized(
        #[inline(always)]
        || x.iter().fold(0, |bits, x| bits | (x - x).to_bits()) << 1 == 0,
    )
}

/// Puts 0 in place of NaN and the infinities. Returns whether there were none.
pub(crate) fn make_finite(x: &mut [f64]) -> bool {
    let finite = all_finite(x);
    if !finite {
        x.iter_mut().for_each(|x| *x = finite_or_zero(*x));
    }
    finite
}

/// 0 in place of NaN and the infinities.
#[inline(always)]
pub(crate) fn finite_or_zero(value: f64) -> f64 {
    if value.is_finite() { value } else { 0.0 }
}

/// Where orthogonalising leaves less than this of a vector, its errors call for a second pass.
const HEAVY_CANCELLATION: f64 = 1e-2;

/// Where it leaves less than this, what is left is mostly rounding error.
const DEPENDENT: f64 = 1e-12;

/// Adds the unit part of `vector` that is orthogonal to the orthonormal `basis`,
/// unless that part is lost in rounding. Returns whether it did.
pub(crate) fn extend_orthonormal(basis: &mut Vec<Vec<f64>>, mut vector: Vec<f64>) -> bool {
    let before = norm(&vector);
    let mut after = before;

    for _ in 0..2 {
        let overlaps = dots(basis, &vector);
        for (block, vector) in vector.chunks_mut(SUM_BLOCK).enumerate() {
            for (known, overlap) in basis.iter().zip(&overlaps) {
                add_scaled(vector, -overlap, &known[block * SUM_BLOCK..]);
            }
        }
        after = norm(&vector);
        if after > HEAVY_CANCELLATION * before {
            break;
        }
    }
    let independent = after > DEPENDENT * before && after.is_finite();
    if independent {
        vectorized(
            #[inline(always)]
            || vector.iter_mut().for_each(|v| *v /= after),
        );
        basis.push(vector);
    }
    independent
}
