//! Newton steps regularised by the gradient's norm (Polyak, 2009; Mishchenko, 2021).

use super::proposal::Proposal;
use super::system::NewtonSystem;
use crate::linalg::vector::{dot, norm, scaled};
use crate::runtime::memory;

/// λ = L‖g‖, with Armijo's condition at one half.
pub(super) fn polyak(system: &NewtonSystem, l: f64) -> Option<Proposal> {
    let h = shifted_newton(system, l * norm(system.gradient()))?;
    let promised = -0.5 * dot(system.gradient(), &h);
    Some(Proposal {
        h: memory::copied(&h),
        stepsize: 1.0,
        promised,
        length: None,
    })
}

/// λ = √(L‖g‖), with the decrease ⅔·λ‖h‖² of that method's line search.
pub(super) fn mishchenko(system: &NewtonSystem, l: f64) -> Option<Proposal> {
    let lambda = (l * norm(system.gradient())).sqrt();
    let h = shifted_newton(system, lambda)?;
    let promised = 2.0 / 3.0 * lambda * dot(&h, &h);
    Some(Proposal {
        h: memory::copied(&h),
        stepsize: 1.0,
        promised,
        length: None,
    })
}

/// −(H + λI)⁻¹g, if that matrix is positive definite.
fn shifted_newton(system: &NewtonSystem, lambda: f64) -> Option<Vec<f64>> {
    let identity = vec![1.0; system.gradient().len()];
    let (_, factor) = system.hessian().factor_shifted([lambda], &identity, None)?;
    Some(scaled(-1.0, &factor.solve(system.gradient())))
}
