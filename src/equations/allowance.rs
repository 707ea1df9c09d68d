//! The test of a root: each residual is no more than rounding could make it.
//!
//! A residual is compared only with changes of itself, so no unit matters. The changes are those of much larger
//! disturbances than rounding, scaled down. Near a pole, or where x is too large for a sine, they do not grow in proportion,
//! and allow too little for a false root.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::engine::record::rounding::DisturbedTape;
use crate::error::Error;
use crate::options::DEFAULT_TOLERANCE;
use crate::point::Bounds;
use crate::problem::Functions;

/// Each value may err by this share of itself.
const ALLOWED_ROUNDING: f64 = 16.0 * f64::EPSILON;

/// The disturbances are so many times larger.
const MAGNIFIED: f64 = 16.0;

/// One random disturbance may leave a residual nearly as it is. Among so many, that is too rare to matter in a million equations.
const DRAWS: u64 = 10;

/// An equation is resolved if it follows changes of x by up to this share, in one of so many draws.
const WIDE_CHANGE: f64 = 0.5;
const WIDE_DRAWS: u64 = 4;

/// With no tape, only a change of x can show rounding, and most leave the last digit as it is.
const PLAIN_DRAWS: u64 = 64;

/// The largest residual that counts as 0, for each equation.
pub(super) struct ResidualAllowance(Vec<f64>);

impl ResidualAllowance {
    /// At `x`, where the residuals have these `values`. A `tolerance` that is looser than the default lets x err by that share.
    /// So does any, where no tape shows the rounding.
    pub(super) fn at(
        functions: &dyn Functions,
        (x, values): (&[f64], &[f64]),
        bounds: Option<&Bounds>,
        tolerance: f64,
    ) -> Result<Self, Error> {
        let mut allowance = Self(vec![0.0; values.len()]);
        let tape = tape_at(functions, x)?;
        if let Some(tape) = &tape {
            // The recording folds constants, so it can be free of some rounding that a call has.
            let recorded = tape.results(0.0, 0);
            allowance.widen(values, [&recorded, &recorded], 1.0);
            let results =
                |sign: f64, seed| Ok(tape.results(sign * MAGNIFIED * ALLOWED_ROUNDING, seed));
            allowance.widen_until_covered(values, &recorded, results)?;
        }
        if tape.is_none() || tolerance > DEFAULT_TOLERANCE {
            let share = (MAGNIFIED * tolerance.max(DEFAULT_TOLERANCE)).min(0.5);
            let results = |sign: f64, seed| {
                functions.constraints(&disturbed((x, x), bounds, sign * share, seed))
            };
            allowance.widen_until_covered(values, values, results)?;
        }
        Ok(allowance)
    }

    fn widen_until_covered(
        &mut self,
        values: &[f64],
        centre: &[f64],
        results: impl Fn(f64, u64) -> Result<Vec<f64>, Error>,
    ) -> Result<(), Error> {
        for seed in 0..DRAWS {
            self.widen(
                centre,
                [&results(1.0, seed)?, &results(-1.0, seed)?],
                MAGNIFIED,
            );
            if self.covers(values) {
                break;
            }
        }
        Ok(())
    }

    /// The lesser change of two opposite `sides` counts, since one may have crossed a jump.
    fn widen(&mut self, centre: &[f64], sides: [&[f64]; 2], divisor: f64) {
        for (i, allowed) in self.0.iter_mut().enumerate() {
            let [a, b] = sides.map(|side| (side[i] - centre[i]).abs() / divisor);
            if a.min(b).is_finite() {
                *allowed = allowed.max(a.min(b));
            }
        }
    }

    /// The equations whose `values` are more than it allows.
    pub(super) fn misses(&self, values: &[f64]) -> impl Iterator<Item = usize> {
        (0..values.len()).filter(|&i| values[i].is_nan() || values[i].abs() > self.0[i])
    }

    pub(super) fn covers(&self, values: &[f64]) -> bool {
        self.misses(values).next().is_none()
    }
}

/// `None` under an engine that does not record, or past the limit of size.
fn tape_at(functions: &dyn Functions, x: &[f64]) -> Result<Option<DisturbedTape>, Error> {
    let residuals = |x: &[_]| functions.call(x).split_off(1);
    match functions
        .finds_kinks()
        .then(|| DisturbedTape::at(&residuals, x))
    {
        Some(Err(Error::TraceTooLarge)) => Ok(None),
        tape => tape.transpose(),
    }
}

/// The equations that are lost in rounding around `x`: no wide change of x moves them more than a slight disturbance does.
/// One such is ln(x + 1) − ln x at 1e15. The variables have these `sizes`.
pub(super) fn unresolved(
    functions: &dyn Functions,
    (x, values): (&[f64], &[f64]),
    sizes: &[f64],
    bounds: Option<&Bounds>,
) -> Result<Vec<usize>, Error> {
    let tape = tape_at(functions, x)?;
    let (mut slight, mut wide) = (vec![0.0; values.len()], vec![0.0; values.len()]);
    let note = |most: &mut [f64], results: Vec<f64>, factor: f64| {
        for (most, (result, value)) in most.iter_mut().zip(results.iter().zip(values)) {
            let change = factor * (result - value).abs();
            *most = most.max(if change.is_nan() {
                f64::INFINITY
            } else {
                change
            });
        }
    };
    let draws = |count: u64| (0..count).flat_map(|seed| [(1.0, seed), (-1.0, seed)]);
    let at =
        |sizes, share, seed| functions.constraints(&disturbed((x, sizes), bounds, share, seed));
    for (sign, seed) in draws(WIDE_DRAWS) {
        note(&mut wide, at(sizes, sign * WIDE_CHANGE, seed)?, 1.0);
        if let Some(tape) = &tape {
            note(
                &mut slight,
                tape.results(sign * MAGNIFIED * ALLOWED_ROUNDING, seed),
                1.0,
            );
        }
    }
    for (sign, seed) in draws(PLAIN_DRAWS).filter(|_| tape.is_none()) {
        note(
            &mut slight,
            at(x, sign * f64::EPSILON.sqrt(), seed)?,
            MAGNIFIED,
        );
    }
    let is_lost = |&i: &usize| wide[i] <= slight[i] && wide[i].is_finite();
    Ok((0..values.len()).filter(is_lost).collect())
}

/// `x` with each entry changed by up to this `share` of its size. One that would cross a bound goes the other way.
fn disturbed(
    (x, sizes): (&[f64], &[f64]),
    bounds: Option<&Bounds>,
    share: f64,
    seed: u64,
) -> Vec<f64> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let entry = |(i, &x): (usize, &f64)| {
        let change = sizes[i] * share * rng.random_range(-1.0..1.0);
        match bounds {
            Some(bounds) if bounds.clamp(i, x + change) != x + change => {
                bounds.clamp(i, x - change)
            }
            _ => x + change,
        }
    };
    x.iter().enumerate().map(entry).collect()
}
