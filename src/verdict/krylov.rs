//! The analysis for a Hessian that is too costly to form: conjugate gradients.

use rand_chacha::ChaCha8Rng;

use super::analysis::{Analysis, FLAT};
use crate::error::Abort;
use crate::linalg::vector::{add_scaled, all_finite, dot, over, scaled, times};
use crate::oracle::Oracle;
use crate::point::Iterate;
use crate::runtime::deadline::Deadline;

/// The fall of the squared residual at which a solve is complete. It leaves the gap
/// right up to a scaled condition number of about its inverse.
const REDUCTION: f64 = 1e-12;

/// The most products spent on looking for negative curvature.
const CURVATURE_PRODUCTS: usize = 500;

/// Below this scaled curvature a product is mostly rounding.
const UNRESOLVED: f64 = 1e-3 * FLAT;

/// H on the variables that no bound holds, with a diagonal preconditioner.
struct ReducedHessian<'a> {
    oracle: &'a mut dyn Oracle,
    deadline: Deadline,
    held: Vec<usize>,
    preconditioner: Vec<f64>,
}

struct Solved {
    x: Vec<f64>,
    /// The squared preconditioned residual, if it became small enough.
    residual: Option<f64>,
    /// A direction of flat or negative curvature that came up.
    flat: Option<Vec<f64>>,
}

impl ReducedHessian<'_> {
    fn solve(
        &mut self,
        mut residual: Vec<f64>,
        enough: f64,
        most_products: usize,
    ) -> Result<Solved, Abort> {
        self.held.iter().for_each(|&i| residual[i] = 0.0);
        let mut solved = Solved {
            x: vec![0.0; residual.len()],
            residual: None,
            flat: None,
        };
        let mut direction = over(&residual, &self.preconditioner);
        let mut size = dot(&residual, &direction);
        let enough = enough.max(REDUCTION * size);
        for _ in 0..most_products {
            if size <= enough {
                solved.residual = Some(size);
                break;
            }
            self.deadline.check()?;
            let mut image = self.oracle.product(&direction)?;
            self.held.iter().for_each(|&i| image[i] = 0.0);
            let curvature = dot(&direction, &image);
            let least = UNRESOLVED * dot(&direction, &times(&direction, &self.preconditioner));
            if curvature.is_nan() || curvature <= least {
                // What is left lies along curvature that cannot be resolved.
                solved.residual = Some(size * size / least);
                solved.flat = Some(direction);
                break;
            }
            add_scaled(&mut solved.x, size / curvature, &direction);
            add_scaled(&mut residual, -size / curvature, &image);
            let mut next = over(&residual, &self.preconditioner);
            let previous = std::mem::replace(&mut size, dot(&residual, &next));
            add_scaled(&mut next, size / previous, &direction);
            direction = next;
        }
        Ok(solved)
    }
}

/// The Newton step from another point `x` that leaves the variable `held` alone. The oracle stays there.
pub(super) fn correction(
    point: &mut Iterate<'_>,
    x: &[f64],
    held: usize,
) -> Result<Option<Vec<f64>>, Abort> {
    if !point.visit(x)? {
        return Ok(None);
    }
    let (gradient, diagonal) = (point.oracle.gradient()?, point.oracle.diagonal()?);
    let weight = |&entry: &f64| if entry.is_normal() { entry.abs() } else { 1.0 };
    let mut system = ReducedHessian {
        held: (0..x.len())
            .filter(|&i| i == held || point.inward(i) != 0.0)
            .collect(),
        oracle: &mut *point.oracle,
        deadline: point.deadline.clone(),
        preconditioner: diagonal.iter().map(weight).collect(),
    };
    Ok(Some(
        system
            .solve(scaled(-1.0, &gradient), 0.0, CURVATURE_PRODUCTS)?
            .x,
    ))
}

/// `floor` is a positive diagonal F with H ⪰ F. With it, rᵀF⁻¹r bounds what a
/// residual r leaves of δ², so the solve may stop as soon as that is within `allowed`.
pub(super) fn analysis(
    point: &mut Iterate<'_>,
    mut gradient: Vec<f64>,
    floor: Option<Vec<f64>>,
    allowed: f64,
    rng: &mut ChaCha8Rng,
) -> Result<Analysis<'static>, Abort> {
    let mut diagonal = point.oracle.diagonal()?;
    let holds = point.bounds.as_ref().map_or_else(Vec::new, |bounds| {
        bounds.holds(&point.x, &gradient, &diagonal)
    });
    for i in (0..holds.len()).filter(|&i| holds[i] == Some(0.0)) {
        (diagonal[i], gradient[i]) = (f64::from(gradient[i].is_finite()), 0.0);
    }
    let mut analysis = Analysis::blank(point, gradient, &diagonal, allowed);
    let (strict, dimension) = (floor.is_some(), diagonal.len());
    let is_held = |&i: &usize| analysis.held[i] || holds[i].is_some();
    let mut system = ReducedHessian {
        oracle: &mut *point.oracle,
        deadline: point.deadline.clone(),
        held: (0..holds.len()).filter(is_held).collect(),
        preconditioner: floor.unwrap_or_else(|| analysis.metric()),
    };
    let enough = if strict { allowed } else { 0.0 };
    // In exact arithmetic d products would do. Rounding takes up to twice as many, and more in few variables.
    let newton = system.solve(
        scaled(-1.0, &analysis.gradient),
        enough,
        2 * dimension + 100,
    )?;
    analysis.newton = newton.x;
    for &i in system.held.iter().filter(|&&i| !analysis.held[i]) {
        analysis.newton[i] = holds[i].unwrap_or(0.0);
    }
    let rest = newton.residual.unwrap_or(f64::INFINITY);
    analysis.gap = 0.5 * (rest - dot(&analysis.gradient, &analysis.newton));

    let lowest_eigenvector = match newton.flat {
        None if !strict => {
            // A solve for a random right side cannot finish without meeting any negative curvature
            // that there is, and leans towards the least.
            let random = times(&analysis.random_direction(rng), &system.preconditioner);
            let solved = system.solve(random, 0.0, CURVATURE_PRODUCTS.min(2 * dimension + 10))?;
            Some(solved.flat.unwrap_or(solved.x))
        }
        flat => flat,
    };
    if let Some(v) = lowest_eigenvector {
        let v = scaled(
            dot(&v, &times(&v, &system.preconditioner)).sqrt().recip(),
            &v,
        );
        if all_finite(&v) {
            analysis.least_curvature = dot(&v, &system.oracle.product(&v)?);
            analysis.lowest_eigenvector = v;
        }
    }
    Ok(analysis.finish())
}
