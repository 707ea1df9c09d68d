//! The damped Newton method for self-concordant functions (Nesterov and Nemirovski, 1994).

use super::proposal::Proposal;
use super::system::NewtonSystem;
use crate::linalg::vector::multiple;

pub(super) fn propose(system: &NewtonSystem, l: f64) -> Option<Proposal> {
    let newton = system.newton()?;
    let alpha = 1.0 / (1.0 + l * newton.decrement);
    Some(Proposal {
        h: multiple(-alpha, &newton.direction),
        stepsize: alpha,
        // With t = Lδ, f falls by (t − ln(1 + t))/L², which is at least this.
        promised: 0.5 * alpha * newton.decrement.powi(2),
        length: None,
    })
}
