//! What the solver may ask of an engine.

use crate::Error;
use crate::subspace::{Basis, Model, Move};

/// The objective and its derivatives at a current point.
///
/// A second derivative that is not finite is reported as zero: the step's
/// acceptance test and the convergence probes need only values of f.
pub trait Oracle {
    /// From the next start on, a recording is replayed by sweeps over all its nodes, whatever
    /// its form. Only they make coordinates and freshly drawn columns cheap.
    fn use_sweeps(&mut self) {}

    /// Makes `x` the current point, with nothing carried over, and returns f.
    fn start(&mut self, x: &[f64]) -> Result<f64, Error>;

    /// Drops what was updated incrementally, and returns f. The state is then that
    /// of [`Oracle::start`] at the current point.
    fn refresh(&mut self) -> Result<f64, Error>;

    /// Sᵀg and SᵀHS.
    fn model(&mut self, basis: &Basis) -> Result<Model, Error>;

    /// f at a trial point. The current point stays.
    fn trial(&mut self, to: Move<'_>) -> Result<f64, Error>;

    /// Makes the last trial point the current one, and returns f.
    fn accept(&mut self) -> Result<f64, Error>;

    /// The full gradient.
    fn gradient(&mut self) -> Result<Vec<f64>, Error>;

    /// A non-negative measure of the curvature along each coordinate, which scales
    /// as the diagonal of H does and equals it for a convex linear model.
    fn diagonal(&mut self) -> Result<Vec<f64>, Error>;

    /// H·v.
    fn product(&mut self, v: &[f64]) -> Result<Vec<f64>, Error>;

    /// A diagonal F ≥ 0 with H ⪰ F, if the form of f proves one.
    fn curvature_floor(&mut self) -> Result<Option<Vec<f64>>, Error>;

    /// Positive for each variable that feeds an operation whose slope has underflowed.
    fn underflows(&mut self) -> Result<Vec<f64>, Error>;

    /// What the sketches cost, as far as an analysis worth `patience` thin
    /// iterations can tell. What it cannot tell counts against the full Hessian.
    fn costs(&mut self, patience: f64) -> Result<Costs, Error>;

    /// Whether a second derivative at the current point was reported as zero for not
    /// being finite. Meaningful after a model in the full space.
    fn dropped_curvature(&self) -> bool {
        false
    }

    /// How many times f itself was called.
    fn calls(&self) -> usize;

    /// The processes that run this solve together, if there are several.
    fn team(&self) -> Option<&dyn Team> {
        None
    }
}

/// Operation counts, in units of one multiply-add of a sparse product.
#[derive(Clone, Copy, Default)]
pub struct Costs {
    /// One iteration in a thin subspace that holds the gradient.
    pub(crate) thin: f64,
    /// The part of that which one more column adds.
    pub(crate) column: f64,
    /// Forming and factoring the full Hessian; infinite if it does not fit.
    pub(crate) full: f64,
    /// One solve with that factor.
    pub(crate) solve: f64,
    /// Whether that Hessian is stored as sparse.
    #[cfg_attr(not(feature = "mpi"), allow(dead_code))]
    pub(crate) sparse: bool,
}

/// Processes that take every decision together.
pub trait Team {
    /// The largest of the members' values.
    fn max(&self, value: u8) -> u8;

    /// Whether this member reads and writes files and draws progress.
    fn is_leader(&self) -> bool;

    /// The leader's bytes.
    fn share(&self, bytes: Vec<u8>) -> Vec<u8>;

    /// The bytes that this member has contributed to sums.
    fn bytes_summed(&self) -> u64;
}

/// Whether an [`Oracle::curvature_floor`] proves H positive definite.
pub(crate) fn is_strict(floor: &[f64]) -> bool {
    floor.iter().all(|entry| entry.is_normal())
}
