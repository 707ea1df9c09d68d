//! A point whose gradient is not finite.

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::nearby::{NEARBY, downhill, random_direction, shifted};
use super::outcome::Verdict;
use super::path::Path;
use super::pole::pole;
use super::scan::{FIRST_STEP, Finding};
use crate::error::Abort;
use crate::linalg::vector::{finite_or_zero, scaled};
use crate::point::Iterate;
use crate::report::Stop;

/// The shares of a scale from which a slope's limit is read. Their squares still show beside 1, as
/// the cosine under an `acos` needs.
const LIMIT_STEPS: [f64; 2] = [1e-3, 1e-6];

/// If the gradient is not finite in a variable that is free to move: a lower point, found by the
/// gradient nearby, or else the ending. `None` too where the slopes nearby tend to 0, as those of a
/// squared norm do.
pub(crate) fn at_infinite_slope(point: &mut Iterate<'_>) -> Result<Option<Verdict>, Abort> {
    let mut gradient = point.oracle.gradient()?;
    if let Some(bounds) = &point.bounds {
        bounds.drop_blocked(&point.x, &mut gradient);
    }
    let Some(index) = gradient.iter().position(|slope| !slope.is_finite()) else {
        return Ok(None);
    };
    let rng = &mut ChaCha8Rng::seed_from_u64(point.value.to_bits());
    let random = random_direction(point, rng);
    let mut directions = Vec::new();
    for t in [NEARBY, -NEARBY] {
        let nearby = point
            .gradient_at(&shifted(&point.x, t, &random))?
            .unwrap_or_default();
        directions.extend([
            downhill(point, nearby.into_iter().map(finite_or_zero)),
            scaled(t, &random),
        ]);
    }
    for direction in &directions {
        let first = FIRST_STEP / point.relative_size(direction);
        // A fall of f that only rounding could give would lead back here for ever.
        let mut ray = Path::ray(point, direction, f64::EPSILON.sqrt() * point.value.abs());
        if first.is_normal()
            && let (_, Some(Finding::Lower(x))) = (ray.walk(first)?, ray.lower())
        {
            return Ok(point.try_point(&x)?.map(|_| Verdict::Move));
        }
    }
    if let Some(stop) = pole(point, &gradient, rng)? {
        return Ok(Some(Verdict::Stop(stop)));
    }
    let mut slopes = [0.0; 2];
    for (slope, t) in slopes.iter_mut().zip(LIMIT_STEPS) {
        let nearby = point.gradient_at(&shifted(&point.x, t, &random))?;
        let infinite = (0..gradient.len()).filter(|&i| !gradient[i].is_finite());
        let size = |nearby: Vec<f64>| infinite.map(|i| (nearby[i] * random[i]).abs()).sum();
        *slope = nearby.map_or(f64::NAN, size);
    }
    if slopes[1] <= (LIMIT_STEPS[1] / LIMIT_STEPS[0]).sqrt() * slopes[0] {
        return Ok(None);
    }
    let derivative = gradient[index];
    Ok(Some(Verdict::Stop(Stop::DerivativeNotFinite {
        index,
        derivative,
    })))
}
