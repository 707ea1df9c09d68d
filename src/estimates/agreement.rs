//! Checks the Hessian against values of f.
//!
//! A run converges with a wrong H, but its error bars would be wrong. So a second difference of f is
//! divided by what H predicts for it. For a likelihood that is only not quadratic, that ratio tends
//! to 1 as the step shrinks. For a wrong H it settles at another number.

use nalgebra::DVector;

use super::inverse::Inverse;
use super::neighbourhood::Neighbourhood;
use super::status::refusal;
use crate::error::Error;

/// Most fits are cleared by so many random directions, at a step of so many standard errors.
const SAMPLES: u64 = 2;
const SAMPLE_STEP: f64 = 0.25;

/// The ratio along such a direction may miss 1 by this, divided by the rank: an error in one
/// direction of H is diluted by all the others.
const SAMPLE_TOLERANCE: f64 = 1e-3;

/// A ratio this close to 1 agrees. It changes a standard error by 1%.
const AGREEMENT: f64 = 0.02;

/// H can be exact and yet belong to a ripple of f, such as step sizes with derivatives make. Then the
/// ratio is 1 at the shortest steps, and settles elsewhere at those that matter. A piecewise loss with
/// a knot near the fit does that too, by less than this.
const RIPPLE: f64 = 0.2;

/// The ratio has settled if three steps in a row give it to this share of its distance from 0 and 1.
const SETTLED: f64 = 0.15;

/// A scan starts at the first of these steps, in standard errors, or up to the second where the noise
/// of f leaves it no room. It halves the step at most so many times.
const LONGEST_STEP: [f64; 2] = [2.0, 16.0];
const MOST_HALVINGS: i32 = 40;

/// It ends where the noise could change the ratio by this much.
const MOST_BLUR: f64 = 0.05;

/// Any smooth f should be quadratic within this many standard errors.
const QUADRATIC_WITHIN: f64 = 1e-2;

/// What the values of f show along one direction.
enum Scan {
    /// The ratio tends to 1, after it has perhaps settled elsewhere at longer steps.
    Agrees(Option<f64>),
    Differs(f64),
    Unsettled,
}

struct SecondDifferences<'n, 'a> {
    near: &'n mut Neighbourhood<'a>,
    /// The rise of f at one standard error.
    unit_rise: f64,
    /// The error of a ratio at one standard error, and the shortest step of a scan.
    blur: f64,
    shortest: f64,
}

/// Refuses an H that the values of f contradict. Each of the `variables` comes with its place in the fit's x.
///
/// Returns the directions, with uᵀHu = 1, along which f is not quadratic at any step that shows.
pub(super) fn check(
    near: &mut Neighbourhood<'_>,
    inverse: &Inverse,
    variables: &[(usize, usize)],
    unit_rise: f64,
) -> Result<Vec<DVector<f64>>, Error> {
    let blur = 2.0 * (near.measured_noise + near.rounding(unit_rise)) / unit_rise;
    // Within the distance to the exact minimum, a curvature that comes only from that distance agrees too.
    let distance = (inverse.variance(&near.gradient) / (2.0 * unit_rise)).sqrt();
    let shortest = ((blur + distance * distance) / MOST_BLUR).sqrt();
    let has_room = shortest < LONGEST_STEP[1];
    if variables.is_empty() || !has_room {
        return Ok(Vec::new());
    }
    let samples: Vec<_> = (0..SAMPLES).map(|k| inverse.sample(near, k)).collect();
    let mut differences = SecondDifferences {
        near,
        unit_rise,
        blur,
        shortest,
    };
    if differences.clear(&samples, SAMPLE_TOLERANCE / inverse.rank() as f64)? {
        return Ok(Vec::new());
    }
    let mut unsettled = Vec::new();
    for &(i, index) in variables {
        // To first order, the variance of a variable is as wrong as H is along its column of H⁻¹.
        let column = inverse.column(i);
        let direction = &column / column[i].sqrt();
        let along = || format!("as x[{index}] changes");
        match differences.scan(&direction)? {
            Scan::Differs(ratio) => return Err(disagreement(ratio, &along())),
            Scan::Agrees(Some(ratio)) if (ratio - 1.0).abs() > RIPPLE => {
                return Err(disagreement(ratio, &along()));
            }
            Scan::Unsettled if shortest < QUADRATIC_WITHIN => unsettled.push(direction),
            _ => (),
        }
    }
    // Those columns can all be nearly one direction. A sample covers the rest, unless it holds an open variable.
    if unsettled.is_empty() && variables.len() >= inverse.rank() {
        for sample in &samples {
            if let Scan::Differs(ratio) = differences.scan(sample)? {
                return Err(disagreement(ratio, "as all variables change"));
            }
        }
    }
    Ok(unsettled)
}

fn disagreement(ratio: f64, along: &str) -> Error {
    refusal(format!(
        "the Hessian disagrees with the values of f near the fit: {along}, they show {ratio:.2} times its curvature; look in f for a wrong curvature in a `primitive`, an inner iteration with too few steps on f's own numbers, or step sizes that carry derivatives"
    ))
}

impl SecondDifferences<'_, '_> {
    /// The curvature that f shows along `u`, for which uᵀHu = 1, at so many standard `errors` to each side.
    fn ratio(&mut self, u: &DVector<f64>, errors: f64) -> Result<f64, Error> {
        let near = &mut *self.near;
        let length = errors * (2.0 * self.unit_rise).sqrt();
        let ahead = near.value_at(&(u * length))? - near.value;
        let behind = near.value_at(&(u * -length))? - near.value;
        Ok((ahead + behind) / (length * length) + u.dot(&near.surface.multiply(u.as_slice())))
    }

    /// Whether the ratio is 1 along all the `samples`, if need be by Richardson's extrapolation.
    fn clear(&mut self, samples: &[DVector<f64>], tolerance: f64) -> Result<bool, Error> {
        let agrees = |ratio: f64| (ratio - 1.0).abs() <= tolerance;
        for u in samples {
            let ratio = self.ratio(u, SAMPLE_STEP)?;
            if !agrees(ratio) && !agrees((4.0 * ratio - self.ratio(u, 2.0 * SAMPLE_STEP)?) / 3.0) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Follows the ratio along `u` as the step is halved.
    fn scan(&mut self, u: &DVector<f64>) -> Result<Scan, Error> {
        let (shortest, [usual, most]) = (self.shortest, LONGEST_STEP);
        let longest = (8.0 * shortest).clamp(usual, most);
        let steps = (0..MOST_HALVINGS).map(|k| longest * 0.5f64.powi(k));
        let (mut last, mut settled, mut agreed) = ([f64::NAN; 3], None::<f64>, false);
        for step in steps.take_while(|&step| step >= shortest) {
            let ratio = self.ratio(u, step)?;
            let miss = (ratio - 1.0).abs();
            let allowed = AGREEMENT + self.blur / (step * step);
            // One step could agree by chance, and the blur alone must not undo a settled ratio.
            let agrees =
                miss <= allowed && settled.is_none_or(|other| miss < (ratio - other).abs());
            if std::mem::replace(&mut agreed, agrees) && agrees {
                return Ok(Scan::Agrees(settled));
            }
            last = [last[1], last[2], ratio];
            let spread = SETTLED * miss.min(ratio.abs());
            if miss > allowed && last.iter().all(|other| (other - ratio).abs() < spread) {
                settled = Some(ratio);
            }
        }
        Ok(settled.map_or(Scan::Unsettled, Scan::Differs))
    }
}
