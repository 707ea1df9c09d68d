//! Start k is the lowest of some points of a scrambled Sobol sequence. It depends on k and the seed alone.
//!
//! A value of f costs a small part of a run, and the lowest of many tends to lie in a deep basin. But a low value can also mislead,
//! and hides the shallow minima. So the number of points differs from start to start, down to one.

use sobol_burley::{NUM_DIMENSIONS, sample_4d};

use super::plan::SearchPlan;
use crate::error::Error;
use crate::oracle::{Move, Oracle};
use crate::point::Bounds;

/// The points behind each start, in turn. Each of these has a sequence of its own. As powers of two, they cut that into blocks
/// that are evenly spread too.
const POINTS: [u64; 4] = [256, 1, 64, 8];

/// The crate's sequences have so many points. Each is followed by another scrambling.
const SEQUENCE_LENGTH: u64 = 1 << 16;

/// The finaliser of SplitMix64.
fn mix(hash: u64, next: u64) -> u64 {
    let z = (hash ^ next).wrapping_add(0x9E37_79B9_7F4A_7C15);
    let z = (z ^ (z >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    let z = (z ^ (z >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
    z ^ (z >> 31)
}

/// Writes the point with this `index` in the sequence of a `seed`. Variables past the crate's dimensions get other scramblings.
fn write_point(bounds: &Bounds, seed: u64, index: u64, x: &mut [f64]) {
    let seed = mix(seed, index / SEQUENCE_LENGTH);
    for (block, x) in (0..).zip(x.chunks_mut(NUM_DIMENSIONS as usize)) {
        let own = mix(seed, block) as u32;
        for (set, x) in (0..).zip(x.chunks_mut(4)) {
            let shares = sample_4d((index % SEQUENCE_LENGTH) as u32, set, own);
            x.iter_mut()
                .zip(shares)
                .for_each(|(x, share)| *x = share.into());
        }
    }
    for (x, (lower, upper)) in x.iter_mut().zip(bounds.lower.iter().zip(&bounds.upper)) {
        *x = (lower + *x * (upper - lower)).min(*upper);
    }
}

fn sequence_seed(plan: &SearchPlan, kind: usize) -> u64 {
    mix(mix(0, plan.settings.seed), kind as u64)
}

/// The first point at which the search evaluates f.
pub(super) fn first_point(plan: &SearchPlan) -> Vec<f64> {
    let mut x = vec![0.0; plan.bounds.lower.len()];
    write_point(&plan.bounds, sequence_seed(plan, 0), 0, &mut x);
    x
}

/// Start `k` with f there. It is outside the domain of f only if all its points are. The deadline leaves it the lowest point so far.
pub(super) fn choose(
    plan: &SearchPlan,
    oracle: &mut dyn Oracle,
    k: usize,
) -> Result<(Vec<f64>, f64), Error> {
    let (turn, kind) = ((k / POINTS.len()) as u64, k % POINTS.len());
    let (count, seed) = (POINTS[kind], sequence_seed(plan, kind));
    let mut x = vec![0.0; plan.bounds.lower.len()];
    write_point(&plan.bounds, seed, turn * count, &mut x);
    let (mut least, mut best, calls) = (oracle.start(&x)?, x.clone(), oracle.calls());
    oracle.expect_gradients(false);
    for index in
        (turn * count + 1..(turn + 1) * count).take_while(|_| plan.deadline.check().is_ok())
    {
        write_point(&plan.bounds, seed, index, &mut x);
        // Where branches change from point to point, a plain call is cheaper than a new recording.
        let value = match oracle.has_called_since(calls) {
            true => oracle.call(&x)?,
            false => oracle.trial(Move::Point { x: &x, along: None })?,
        };
        if value.is_finite() && (value < least || !least.is_finite()) {
            least = value;
            best.copy_from_slice(&x);
        }
    }
    Ok((best, least))
}
