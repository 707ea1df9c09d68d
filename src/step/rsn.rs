//! Randomized Subspace Newton (Gower, Kovalev, Lieder and Richtárik, 2019).

use super::proposal::Proposal;
use super::system::NewtonSystem;
use crate::linalg::vector::multiple;

/// The minimiser of gᵀh + (L/2)·hᵀHh, which bounds f if L is its relative smoothness.
pub(super) fn propose(system: &NewtonSystem, l: f64) -> Option<Proposal> {
    let newton = system.newton()?;
    Some(Proposal {
        h: multiple(-1.0 / l, &newton.direction),
        stepsize: 1.0 / l,
        promised: newton.decrement.powi(2) / (2.0 * l),
        length: None,
    })
}
