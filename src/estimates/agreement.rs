//! Checks the Hessian against values of f.
//!
//! A run converges with a wrong H, but its error bars would be wrong. So a second difference of f is
//! divided by what H predicts for it. For a likelihood that is only not quadratic, that ratio tends
//! to 1 as the step shrinks. For a wrong H it settles at another number.

use nalgebra::DVector;

use super::inverse::Inverse;
use super::neighbourhood::Neighbourhood;
use super::status::refusal;
use crate::error::Abort;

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
/// several knots near the fit does that too, by less than this.
const RIPPLE: f64 = 0.2;

/// The ratio has settled if three steps in a row give it to this share of its distance from 0 and 1.
const SETTLED: f64 = 0.15;

/// A scan starts at the first of these steps, in standard errors, or up to the second where the noise
/// of f leaves it no room.
const LONGEST_STEP: [f64; 2] = [2.0, 16.0];

/// Where H is far too large, those are no standard errors at all, and show only noise. The scan of one
/// variable then starts where f has risen by this many times what H predicted, if it does within so
/// many steps. That of several does not: far out, an amplitude would curve without its phase.
const CLEAR_RISE: f64 = 16.0;
const MOST_GROWTHS: i32 = 12;

/// The factor between steps. With a whole number, a periodic f could look quadratic.
const STEP_FACTOR: f64 = 2.2;
const MOST_STEPS: i32 = 50;

/// It ends where the noise could change the ratio by this much.
const MOST_BLUR: f64 = 0.05;

/// Any smooth f should be quadratic within this many standard errors.
const QUADRATIC_WITHIN: f64 = 1e-2;

/// What the values of f show along one direction.
#[derive(PartialEq)]
enum Scan {
    Agrees,
    Differs(f64),
    /// f is not quadratic at any step that its noise allows.
    Unsettled,
}

/// The curvature that f shows on each side of the fit, as a share of that of H.
#[derive(Clone, Copy)]
struct Sides([f64; 2]);

impl Sides {
    fn ratio(self) -> f64 {
        self.0[0].midpoint(self.0[1])
    }

    /// Whether three steps in a row show one ratio. If one side keeps to H, the other has only
    /// passed a knot of a piecewise loss.
    fn have_settled(steps: [Self; 3]) -> bool {
        let ratio = steps[2].ratio();
        let miss = (ratio - 1.0).abs();
        let is_same = |step: &Self| (step.ratio() - ratio).abs() < SETTLED * miss.min(ratio.abs());
        let agrees = |side: usize| {
            steps
                .iter()
                .all(|step| (step.0[side] - 1.0).abs() < 0.5 * miss)
        };
        steps.iter().all(is_same) && !agrees(0) && !agrees(1)
    }
}

/// A variable whose error bar is checked.
pub(super) struct Candidate {
    /// Its place among the free variables, and in the fit's x.
    pub(super) place: usize,
    pub(super) index: usize,
    /// Whether the run has reported it as undetermined.
    pub(super) is_doubted: bool,
}

struct SecondDifferences<'n, 'a> {
    near: &'n mut Neighbourhood<'a>,
    /// The rise of f at one standard error.
    unit_rise: f64,
    /// The error of a ratio at one standard error, and the shortest step of a scan.
    blur: f64,
    shortest: f64,
}

/// Refuses an H that the values of f contradict. Returns the directions, with uᵀHu = 1, that they
/// should have confirmed and have not.
pub(super) fn check(
    near: &mut Neighbourhood<'_>,
    inverse: &Inverse,
    variables: &[Candidate],
    unit_rise: f64,
) -> Result<Vec<DVector<f64>>, Abort> {
    if variables.is_empty() {
        return Ok(Vec::new());
    }
    let samples: Vec<_> = (0..SAMPLES).map(|k| inverse.sample(near, k)).collect();
    let blur = 2.0 * (near.measured_noise + near.rounding(unit_rise)) / unit_rise;
    // Within the distance to the exact minimum, a curvature that comes only from that distance agrees too.
    let distance = (inverse.variance(&near.gradient) / (2.0 * unit_rise)).sqrt();
    let shortest = ((blur + distance * distance) / MOST_BLUR).sqrt();
    let mut differences = SecondDifferences {
        near,
        unit_rise,
        blur,
        shortest,
    };
    if differences.clear(&samples, SAMPLE_TOLERANCE / inverse.rank() as f64)? {
        return Ok(Vec::new());
    }
    let mut unconfirmed = Vec::new();
    for variable in variables {
        // To first order, a variance is as wrong as H is along the variable's column of H⁻¹. But that
        // column avoids a large false curvature, which shows when the variable moves alone.
        let (k, column) = (variable.place, inverse.column(variable.place));
        let (with_others, alone) = (&column / column[k].sqrt(), differences.alone(k));
        let scans = [
            differences.scan(&with_others, 0)?,
            alone.map_or(Ok(Scan::Unsettled), |u| differences.scan(&u, MOST_GROWTHS))?,
        ];
        if let [Scan::Differs(ratio), _] | [_, Scan::Differs(ratio)] = scans {
            return Err(refusal(format!(
                "the Hessian disagrees with the values of f near the fit: as x[{}] changes, they show {ratio:.2e} times its curvature; look in f for a wrong curvature in a `primitive`, an inner iteration with too few steps on f's own numbers, or step sizes that carry derivatives",
                variable.index
            )).into());
        } else if scans[0] != Scan::Agrees && (variable.is_doubted || shortest < QUADRATIC_WITHIN) {
            unconfirmed.push(with_others);
        }
    }
    Ok(unconfirmed)
}

impl SecondDifferences<'_, '_> {
    /// The direction u of variable `k` alone with uᵀHu = 1, if H is positive along it.
    fn alone(&self, k: usize) -> Option<DVector<f64>> {
        let near = &*self.near;
        let u = DVector::from_fn(near.x.len(), |i, _| f64::from(i == k) * near.units[k]);
        let of_constraints = near.surface.multiply(u.as_slice())[k];
        (near.hessian.diagonal_entry(k) * u[k] + of_constraints > 0.0).then_some(u)
    }

    /// What f shows along `u`, for which uᵀHu = 1, at so many standard `errors` to each side.
    fn sides(&mut self, u: &DVector<f64>, errors: f64) -> Result<Sides, Abort> {
        let near = &mut *self.near;
        let length = errors * (2.0 * self.unit_rise).sqrt();
        let of_constraints = u.dot(&near.surface.multiply(u.as_slice()));
        let mut side = |length: f64| {
            let rise = near.value_at(&(u * length))? - near.value - near.gradient.dot(u) * length;
            Ok::<_, Abort>(2.0 * rise / (length * length) + of_constraints)
        };
        Ok(Sides([side(length)?, side(-length)?]))
    }

    fn ratio(&mut self, u: &DVector<f64>, errors: f64) -> Result<f64, Abort> {
        self.sides(u, errors).map(Sides::ratio)
    }

    /// Whether the ratio is 1 along all the `samples`, if need be by Richardson's extrapolation.
    fn clear(&mut self, samples: &[DVector<f64>], tolerance: f64) -> Result<bool, Abort> {
        let agrees = |ratio: f64| (ratio - 1.0).abs() <= tolerance;
        if !(0.0..SAMPLE_STEP).contains(&self.shortest) {
            return Ok(false);
        }
        for u in samples {
            let ratio = self.ratio(u, SAMPLE_STEP)?;
            let is_close = (ratio - 1.0).abs() <= AGREEMENT;
            if !(agrees(ratio)
                || is_close && agrees((4.0 * ratio - self.ratio(u, 2.0 * SAMPLE_STEP)?) / 3.0))
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The first step of a scan along `u`, after at most so many `growths`, and what f shows there.
    fn first_step(&mut self, u: &DVector<f64>, growths: i32) -> Result<(f64, Sides), Abort> {
        let usual = (8.0 * self.shortest).clamp(LONGEST_STEP[0], LONGEST_STEP[1]);
        let sides = self.sides(u, usual)?;
        let growths = if sides.ratio() < 0.5 { growths } else { 0 };
        for growth in (1..=growths).map(|k| STEP_FACTOR.powi(k)) {
            let far = self.sides(u, usual * growth)?;
            if !far.ratio().is_finite() {
                break;
            } else if far.ratio() * growth * growth >= CLEAR_RISE {
                return Ok((usual * growth, far));
            }
        }
        Ok((usual, sides))
    }

    /// Follows the ratio along `u` as the step shrinks.
    fn scan(&mut self, u: &DVector<f64>, growths: i32) -> Result<Scan, Abort> {
        let shortest = self.shortest;
        if !(0.0..LONGEST_STEP[1]).contains(&shortest) {
            return Ok(Scan::Unsettled);
        }
        let (longest, first) = self.first_step(u, growths)?;
        let steps = (0..MOST_STEPS).map(|k| longest / STEP_FACTOR.powi(k));
        let (mut last, mut settled, mut agreed) = ([Sides([f64::NAN; 2]); 3], None::<f64>, false);
        for step in steps.take_while(|&step| step >= shortest) {
            let sides = if step == longest {
                first
            } else {
                self.sides(u, step)?
            };
            let ratio = sides.ratio();
            let miss = (ratio - 1.0).abs();
            let allowed = AGREEMENT + self.blur / (step * step);
            // One step could agree by chance, and the blur alone must not undo a settled ratio.
            let agrees =
                miss <= allowed && settled.is_none_or(|other| miss < (ratio - other).abs());
            if std::mem::replace(&mut agreed, agrees) && agrees {
                let ripple = settled.filter(|other| (other - 1.0).abs() > RIPPLE);
                return Ok(ripple.map_or(Scan::Agrees, Scan::Differs));
            }
            last = [last[1], last[2], sides];
            if miss > allowed && Sides::have_settled(last) {
                settled = Some(ratio);
            }
        }
        Ok(settled.map_or(Scan::Unsettled, Scan::Differs))
    }
}
