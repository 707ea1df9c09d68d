//! The analysis for a Hessian that is too costly to form: conjugate gradients.

use rand_chacha::ChaCha8Rng;

use super::analysis::{Analysis, FLAT, random_direction};
use crate::deadline::Deadline;
use crate::error::Error;
use crate::iterate::Iterate;
use crate::linalg::vector::{add_scaled, dot, over, scaled, times};
use crate::oracle::{Oracle, is_strict};

/// The fall of the squared residual at which a solve is complete. It leaves the gap
/// right up to a scaled condition number of about its inverse.
const REDUCTION: f64 = 1e-12;

/// The most products spent on looking for negative curvature.
const CURVATURE_PRODUCTS: usize = 500;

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
    ) -> Result<Solved, Error> {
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
            let least = 1e-3 * FLAT * dot(&direction, &times(&direction, &self.preconditioner));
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

/// `floor` is a diagonal F with H ⪰ F. Where it is positive, rᵀF⁻¹r bounds what a
/// residual r leaves of δ², so the solve may stop as soon as that is within `allowed`.
pub(super) fn analysis(
    point: &mut Iterate<'_>,
    mut gradient: Vec<f64>,
    floor: Option<Vec<f64>>,
    allowed: f64,
    rng: &mut ChaCha8Rng,
) -> Result<Analysis, Error> {
    let mut diagonal = point.oracle.diagonal()?;
    let holds = point.bounds.as_ref().map_or_else(Vec::new, |bounds| {
        bounds.holds(&point.x, &gradient, &diagonal)
    });
    let held: Vec<usize> = (0..holds.len()).filter(|&i| holds[i].is_some()).collect();
    for &i in held.iter().filter(|&&i| holds[i] == Some(0.0)) {
        (diagonal[i], gradient[i]) = (f64::from(gradient[i].is_finite()), 0.0);
    }
    let mut analysis = Analysis::blank(&gradient, |i| diagonal[i]);

    let floor = floor.filter(|floor| is_strict(floor));
    let (strict, dimension) = (floor.is_some(), gradient.len());
    let own = || {
        diagonal
            .iter()
            .map(|&d| if d.is_normal() { d } else { 1.0 })
            .collect()
    };
    let mut system = ReducedHessian {
        oracle: &mut *point.oracle,
        deadline: point.deadline,
        held,
        preconditioner: floor.unwrap_or_else(own),
    };
    let newton = system.solve(
        scaled(-1.0, &gradient),
        if strict { allowed } else { 0.0 },
        2 * dimension + 100,
    )?;
    analysis.newton = newton.x;
    system
        .held
        .iter()
        .for_each(|&i| analysis.newton[i] = holds[i].unwrap_or(0.0));
    analysis.gap =
        0.5 * (newton.residual.unwrap_or(f64::INFINITY) - dot(&gradient, &analysis.newton));
    analysis.null_space.extend(newton.flat);
    if !strict && analysis.null_space.is_empty() {
        // A solve for a random right side cannot finish without meeting any negative
        // curvature that there is.
        let random = times(
            &random_direction(&system.preconditioner, rng),
            &system.preconditioner,
        );
        analysis.null_space.extend(
            system
                .solve(random, 0.0, CURVATURE_PRODUCTS.min(2 * dimension + 10))?
                .flat,
        );
    }
    Ok(analysis.finish())
}
