//! Why a run could not start, or a derivative could not be given.

pub(crate) mod size;

use std::path::PathBuf;

use size::{MATRIX_ENTRIES, MODEL_ENTRIES, RECORDING_BYTES, fits, fits_a_run};

/// Bad input. Each message names the cause and what to try.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// There is nothing to minimize over.
    #[error("x0 is empty; give one starting value for each variable")]
    EmptyStart,

    /// The start holds NaN or an infinity.
    #[error("x0[{index}] is {value}; every starting value must be finite")]
    #[non_exhaustive]
    StartNotFinite {
        /// The first such entry.
        index: usize,
        /// Its value.
        value: f64,
    },

    /// f is NaN or infinite at the start.
    #[error(
        "f(x0) is {value}, which is not finite; start inside the domain of f, and check its data for NaN"
    )]
    #[non_exhaustive]
    ValueNotFinite {
        /// f(x0).
        value: f64,
    },

    /// An option is out of its range.
    #[error("the {name} is {value}; it must be {expected}")]
    #[non_exhaustive]
    InvalidOption {
        /// Which one.
        name: String,
        /// What was given.
        value: String,
        /// What is allowed.
        expected: String,
    },

    /// The bounds do not match the start.
    #[error(
        "there are {lower} lower and {upper} upper bounds for {dimension} variables; give one of each for every variable, infinite where there is none"
    )]
    #[non_exhaustive]
    BoundsLength {
        /// The number of lower bounds.
        lower: usize,
        /// The number of upper bounds.
        upper: usize,
        /// The number of variables.
        dimension: usize,
    },

    /// A pair of bounds is crossed or NaN.
    #[error(
        "the bounds [{lower}, {upper}] of variable {index} hold no finite number; the lower must be at most the upper, and neither NaN"
    )]
    #[non_exhaustive]
    EmptyBounds {
        /// The variable.
        index: usize,
        /// Its lower bound.
        lower: f64,
        /// Its upper bound.
        upper: f64,
    },

    /// The limits of a constraint are crossed or NaN.
    #[error(
        "the limits [{lower}, {upper}] of constraint {index} hold no finite number; the lower must be at most the upper, and neither NaN"
    )]
    #[non_exhaustive]
    EmptyConstraint {
        /// The constraint.
        index: usize,
        /// Its lower limit.
        lower: f64,
        /// Its upper limit.
        upper: f64,
    },

    /// A constraint is NaN or infinite at the start.
    #[error(
        "constraint {index} is {value} at x0; the start need not be feasible, but must lie inside the domain of every constraint"
    )]
    #[non_exhaustive]
    ConstraintNotFinite {
        /// The first such constraint.
        index: usize,
        /// Its value.
        value: f64,
    },

    /// Two calls gave different numbers of constraints.
    #[error(
        "the number of constraints changed from {first} to {later} between calls; return every constraint at every x, whether it holds or not"
    )]
    #[non_exhaustive]
    ConstraintCount {
        /// The number at the start.
        first: usize,
        /// A later one.
        later: usize,
    },

    /// Two calls gave one constraint different limits.
    #[error(
        "the limits of constraint {index} changed between calls; keep the constraints in one order, and move what depends on x from a limit into the value"
    )]
    #[non_exhaustive]
    LimitsChanged {
        /// The first such constraint.
        index: usize,
    },

    /// A dense matrix would pass the limit of 2²⁸ entries, or its copies in a run twice that. On a
    /// 32-bit target the limits are an eighth as large.
    #[error(
        "{what} would be a dense {rows} × {columns} matrix, past the limit of {MATRIX_ENTRIES} entries, or of {MODEL_ENTRIES} for a Hessian that a run must copy and factor; to minimize, use `Sketch::Auto` or a lower rank"
    )]
    #[non_exhaustive]
    MatrixTooLarge {
        /// Which matrix.
        what: &'static str,
        /// Its rows.
        rows: usize,
        /// Its columns.
        columns: usize,
    },

    /// f gave a function of [`math`](crate::math) a matrix of the wrong shape.
    #[error(
        "f gave a matrix function a {rows} × {columns} matrix; it must be {size} × {size}: square, and as long as any vector that goes with it"
    )]
    #[non_exhaustive]
    MatrixShape {
        /// Its rows.
        rows: usize,
        /// Its columns.
        columns: usize,
        /// What both must be.
        size: usize,
    },

    /// The recording of f passed the limit of 2 GiB, or 256 MiB on a 32-bit target.
    #[error("the recording of f passed the limit of {} GiB, which counts the data in its loops, the states that they carry, and each operation outside a loop; shorten f, or use `.engine(Direct)`, which records nothing", RECORDING_BYTES as f64 / f64::from(1 << 30))]
    TraceTooLarge,

    /// f used a recording number where it cannot be recorded.
    #[error(
        "f used one of its numbers on another thread, or one kept from another call; keep such values as `f64`, or use `.engine(Direct)`"
    )]
    ForeignNumber,

    /// A call of f did not give the value that the run had for the same point.
    #[error(
        "f is {called:e} at a point where it was {recorded:e}; it must depend on x alone, so look for random numbers or captured state that changes"
    )]
    #[non_exhaustive]
    ObjectiveChanged {
        /// The value that the run had.
        recorded: f64,
        /// That of the call.
        called: f64,
    },

    /// The gradient has a NaN or an infinity at the given point.
    #[error(
        "the derivative of f by variable {index} is not finite at this point; look for a root, a logarithm or a norm at zero"
    )]
    #[non_exhaustive]
    DerivativeNotFinite {
        /// The first such variable.
        index: usize,
    },

    /// The Hessian has a NaN or an infinity at the given point.
    #[error(
        "a second derivative of f is not finite at this point; look for a power below 2 of a number that is zero"
    )]
    CurvatureNotFinite,

    /// The Hessian has no inverse that could serve as a covariance.
    #[error(
        "the Hessian is singular or not positive definite, most of all along variable {index}: {evidence}; check that the point is a minimum; centre any data that lie far from 0, such as dates; and remove or penalise parameters that the data do not determine"
    )]
    #[non_exhaustive]
    SingularHessian {
        /// The variable with the largest part in the flat direction.
        index: usize,
        /// What was measured.
        evidence: String,
    },

    /// A fit has no error bars, or none for what was asked.
    #[error("no error bars: {reason}")]
    #[non_exhaustive]
    NoErrorBars {
        /// Why, and what to try.
        reason: String,
    },

    /// A checkpoint or a plot could not be read, used or written.
    #[error("{}: {problem}", path.display())]
    #[non_exhaustive]
    File {
        /// The file.
        path: PathBuf,
        /// What is wrong, and what to try.
        problem: String,
    },

    /// A rank of a distributed run failed, or disagrees with the others.
    #[error("rank {rank}: {problem}")]
    #[non_exhaustive]
    Rank {
        /// The first such rank.
        rank: usize,
        /// What went wrong there.
        problem: String,
    },
}

/// Why a piece of work was left unfinished. Users never see it: a deadline becomes a [`Stop`](crate::Stop).
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Abort {
    #[error("the time limit or the stop flag ended the work")]
    Deadline,
    #[error(transparent)]
    Failed(#[from] Error),
}

impl Abort {
    /// For work that was given no deadline.
    pub(crate) fn into_error(self) -> Error {
        match self {
            Self::Deadline => unreachable!("no deadline was set"),
            Self::Failed(error) => error,
        }
    }
}

impl Error {
    pub(crate) fn option(
        name: impl Into<String>,
        value: impl std::fmt::Display,
        expected: impl Into<String>,
    ) -> Self {
        Self::InvalidOption {
            name: name.into(),
            value: value.to_string(),
            expected: expected.into(),
        }
    }
}

/// Refuses a dense matrix past [`MATRIX_ENTRIES`] before it is allocated.
pub(crate) fn check_dense(what: &'static str, rows: usize, columns: usize) -> Result<(), Error> {
    fits(rows, columns)
        .then_some(())
        .ok_or(Error::MatrixTooLarge {
            what,
            rows,
            columns,
        })
}

/// The same for the dense Hessian of a run, which is held to [`MODEL_ENTRIES`].
pub(crate) fn check_model(size: usize) -> Result<(), Error> {
    fits_a_run(size).then_some(()).ok_or(Error::MatrixTooLarge {
        what: "the Hessian",
        rows: size,
        columns: size,
    })
}
