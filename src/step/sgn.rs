//! Sketchy Global Newton: Algorithm 1 of Hanzely, "Sketch-and-Project Meets Newton
//! Method: Global O(k⁻²) Convergence with Low-Rank Updates".

use super::proposal::Proposal;
use super::system::NewtonSystem;
use crate::linalg::vector::multiple;

/// The minimiser of gᵀh + ½‖h‖² + (L/6)‖h‖³ in the norm of H.
pub(super) fn propose(system: &NewtonSystem, l: f64) -> Option<Proposal> {
    let newton = system.newton()?;
    let delta = newton.decrement;
    // The paper's (−1 + √(1 + 2Lδ))/(Lδ) is the same number, but cancels as δ → 0.
    let alpha = 2.0 / (1.0 + (1.0 + 2.0 * l * delta).sqrt());
    Some(Proposal {
        h: multiple(-alpha, &newton.direction),
        stepsize: alpha,
        // The model's decrease, by α + ½Lδα² = 1.
        promised: alpha * delta * delta * (4.0 - alpha) / 6.0,
        length: Some(alpha * delta),
    })
}
