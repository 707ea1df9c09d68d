//! The root of an equation, with its derivatives by the implicit function theorem.

use num_dual::HyperDual64;

use super::argument::Argument;
use super::primitive::primitive_of;
use crate::engine::expansion::localize;

/// The most Newton steps that polish a root.
const POLISHING_STEPS: usize = 8;

/// A root is one once a Newton step changes the equation's slope by less than this share, and the next
/// would change z by less than the second.
const SETTLED_SLOPE: f64 = 1e-6;
const SETTLED_ROOT: f64 = 1e-13;

/// The most steps of a bisection: enough to find a bracket, and then to halve it to rounding.
const BISECTION_STEPS: usize = 128;

/// Stands in for a parameter of 0. num-dual takes aᵖ as aᵖ⁻³·a³, and this is as small as keeps that finite.
const NEARLY_ZERO: f64 = 1e-100;

/// The relative step of a central difference: about ∛ε.
const DIFFERENCE_STEP: f64 = 6e-6;

/// The z at which `equation(z, parameters)` is 0, with its derivatives by the parameters.
///
/// `search` finds it in `f64`, by any means and to modest accuracy: Newton steps polish it. The result is
/// NaN if they do not settle, or the root is not simple. `equation` is a generic function, like f.
///
/// num-dual's rules are not finite for a root or a power of 0, so there the parameters are moved by a
/// rounding error. Where its slopes overflow, as for a steep `tanh`, the root is still found, but its
/// derivatives may be NaN.
///
/// ```
/// use sgn::{Real, math};
///
/// // Kepler's equation, E − e·sin E = M.
/// fn kepler<D: Real>(anomaly: D, [e, mean]: [D; 2]) -> D {
///     anomaly - e * anomaly.sin() - mean
/// }
/// fn anomaly<D: Real>(e: D, mean: D) -> D {
///     math::root(kepler, [e, mean], |[e, mean]| (0..50).fold(mean, |z, _| mean + e * z.sin()))
/// }
/// assert!(kepler(anomaly(0.5f64, 1.0), [0.5, 1.0]).abs() < 1e-15);
/// ```
pub fn root<D: Argument, const N: usize>(
    equation: impl Fn(HyperDual64, [HyperDual64; N]) -> HyperDual64,
    parameters: [D; N],
    search: impl FnOnce([f64; N]) -> f64,
) -> D {
    let varies = localize(D::as_duals(&parameters));
    primitive_of(parameters, |p| {
        let (mut gradient, mut hessian) = ([0.0; N], [[0.0; N]; N]);
        // The equation along the parameters i and j, with z following at the given slopes.
        let along = |z: f64, [i, j]: [Option<usize>; 2], [a, b]: [f64; 2]| {
            finite_near(p, |p| {
                let seed = |k: usize| {
                    HyperDual64::new(p[k], f64::from(i == Some(k)), f64::from(j == Some(k)), 0.0)
                };
                equation(HyperDual64::new(z, a, b, 0.0), std::array::from_fn(seed))
            })
        };
        let in_z = |z: f64| along(z, [None; 2], [1.0, 0.0]);
        let Some((z, slope)) = polish(|z| value_and_slope(in_z, z), search(p)) else {
            return (f64::NAN, gradient, hessian);
        };
        for i in (0..N).filter(|_| varies) {
            gradient[i] = -along(z, [Some(i), None], [0.0; 2]).eps1 / slope;
            for j in 0..=i {
                let second = along(z, [Some(i), Some(j)], [gradient[i], gradient[j]]);
                hessian[i][j] = -second.eps1eps2 / slope;
            }
        }
        (z, gradient, hessian)
    })
}

/// `function` at `p`. A part that is NaN there is taken from just above `p`, or else just below.
fn finite_near<const N: usize>(
    p: [f64; N],
    function: impl Fn([f64; N]) -> HyperDual64,
) -> HyperDual64 {
    let mut found = function(p);
    for side in [1.0, -1.0] {
        let parts = [&mut found.re, &mut found.eps1, &mut found.eps1eps2];
        if parts.iter().all(|part| !part.is_nan()) {
            break;
        }
        let near = function(p.map(|p| p + side * (f64::EPSILON * p.abs()).max(NEARLY_ZERO)));
        for (part, near) in parts.into_iter().zip([near.re, near.eps1, near.eps1eps2]) {
            *part = if part.is_nan() { near } else { *part };
        }
    }
    found
}

/// The slope is a difference of values where num-dual's has overflowed.
fn value_and_slope(equation: impl Fn(f64) -> HyperDual64, z: f64) -> [f64; 2] {
    let HyperDual64 { re, eps1, .. } = equation(z);
    if eps1.is_finite() {
        return [re, eps1];
    }
    let (below, above) = (z * (1.0 - DIFFERENCE_STEP), z * (1.0 + DIFFERENCE_STEP));
    [
        re,
        (equation(above).re - equation(below).re) / (above - below),
    ]
}

/// The simple root that Newton steps reach from `z`, and the slope there.
fn polish(equation: impl Fn(f64) -> [f64; 2], mut z: f64) -> Option<(f64, f64)> {
    let ([mut value, mut slope], mut has_settled) = (equation(z), false);
    for _ in 0..POLISHING_STEPS {
        let next = Some(z - value / slope).filter(|next| next.is_finite())?;
        let there = equation(next);
        has_settled = is_kept(slope, there[1]);
        if there[0].abs() < value.abs() {
            (z, [value, slope]) = (next, there);
        } else {
            break;
        }
    }
    let root = has_settled.then(|| bisect(equation, z, [value, slope]))??;
    Some((root, slope))
}

fn is_kept(slope: f64, other: f64) -> bool {
    (other - slope).abs() < SETTLED_SLOPE * slope.abs()
}

/// The root beside `near`, where Newton steps have stopped gaining. That is rounding if the equation
/// keeps its slope all the way to a change of sign. Otherwise a step has leapt over a bend.
fn bisect(
    equation: impl Fn(f64) -> [f64; 2],
    mut near: f64,
    [value, slope]: [f64; 2],
) -> Option<f64> {
    let (start, mut step, mut is_bracket) = (near, -value / slope, false);
    for _ in 0..BISECTION_STEPS {
        if step.abs() <= SETTLED_ROOT * near.abs() {
            return Some(near);
        }
        let [there, _] = Some(equation(near + step)).filter(|there| is_kept(slope, there[1]))?;
        if there.signum() == value.signum() && there != 0.0 {
            near += step;
        } else {
            is_bracket = true;
        }
        step *= if is_bracket { 0.5 } else { 2.0 };
    }
    // With no bracket, the steps were too short for the equation to see.
    Some(if is_bracket { near } else { start })
}
