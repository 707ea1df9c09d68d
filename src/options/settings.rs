//! The settings of a run.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use super::method::Method;
use super::warm_start::WarmStart;
use crate::engine::{Engine, Traced};
use crate::error::Error;
use crate::point::Bounds;
use crate::report::Solution;
use crate::runtime::deadline::{HAS_CLOCK, Resources};
use crate::sketch::Sketch;
use crate::step::{Constant, Safeguards, Step};

/// Some thousands of units in the last place of f.
pub(crate) const DEFAULT_TOLERANCE: f64 = 1e-12;

/// The default limit for a random sketch, in passes of d/τ iterations. Its rate is only linear.
const MOST_EPOCHS: usize = 100_000;

/// The default limit elsewhere, beyond the 2d in which conjugate gradients would finish. Only
/// narrow curved valleys come near it.
const MOST_NEWTON_ITERATIONS: usize = 30_000;

/// The default budget of a search from many starts.
const MOST_STARTS: usize = 5000;

/// The settings of a run, built by value from `Options::default()`. The defaults are
/// meant for every problem.
#[derive(Clone, Debug)]
#[must_use]
pub struct Options<E: Engine = Traced> {
    pub(crate) engine: E,
    pub(crate) settings: Settings,
}

/// The options that do not depend on the engine.
#[derive(Clone, Debug)]
#[allow(
    dead_code,
    reason = "progress and checkpoints are read only under their features"
)]
pub(crate) struct Settings {
    pub(crate) sketch: Sketch,
    pub(crate) step: Step,
    pub(crate) seed: u64,
    pub(crate) tolerance: f64,
    pub(crate) target: f64,
    pub(crate) max_iterations: Option<usize>,
    pub(crate) max_starts: usize,
    pub(crate) time_limit: Option<Duration>,
    pub(crate) stop_flag: Option<Arc<AtomicBool>>,
    pub(crate) threads: usize,
    pub(crate) bounds: Option<Bounds>,
    pub(crate) warm_start: Option<Arc<WarmStart>>,
    pub(crate) progress: bool,
    pub(crate) checkpoint: Option<(PathBuf, Duration)>,
}

impl Default for Options<Traced> {
    fn default() -> Self {
        let settings = Settings {
            sketch: Sketch::Auto,
            step: Step::default(),
            seed: 0,
            tolerance: DEFAULT_TOLERANCE,
            target: f64::NEG_INFINITY,
            max_iterations: None,
            max_starts: MOST_STARTS,
            time_limit: None,
            stop_flag: None,
            threads: 0,
            bounds: None,
            warm_start: None,
            progress: false,
            checkpoint: None,
        };
        Self {
            engine: Traced,
            settings,
        }
    }
}

impl<E: Engine> Options<E> {
    /// The subspace of each iteration. The default is [`Sketch::Auto`].
    pub fn sketch(mut self, sketch: Sketch) -> Self {
        self.settings.sketch = sketch;
        self
    }

    /// The step in that subspace. The default is SGN's, with L found by backtracking.
    pub fn step(mut self, step: Step) -> Self {
        self.settings.step = step;
        self
    }

    /// A published method by name, which sets both the sketch and the step.
    pub fn method(self, method: Method, constant: Constant) -> Self {
        let (sketch, step) = method.parts(constant);
        self.sketch(sketch).step(step)
    }

    /// How derivatives are found. The default is [`Traced`].
    pub fn engine<Other: Engine>(self, engine: Other) -> Options<Other> {
        Options {
            engine,
            settings: self.settings,
        }
    }

    /// The seed of all randomness. The default is 0; the same seed gives the same run.
    pub fn seed(mut self, seed: u64) -> Self {
        self.settings.seed = seed;
        self
    }

    /// The relative error to stop at: of f, against both |f| and its decrease so far,
    /// or else of every variable. The default is 1e-12; 0 goes on as far as rounding allows.
    /// A looser one ends a run only where f is close to its quadratic model.
    pub fn tolerance(mut self, tolerance: f64) -> Self {
        self.settings.tolerance = tolerance;
        self
    }

    /// Stops as soon as f ≤ `target`.
    pub fn target(mut self, target: f64) -> Self {
        self.settings.target = target;
        self
    }

    /// The budget of iterations. The default is 30,000 + 2d for [`Sketch::Auto`] and
    /// [`Sketch::Full`], and 100,000·d/τ for a random sketch.
    pub fn max_iterations(mut self, iterations: usize) -> Self {
        self.settings.max_iterations = Some(iterations);
        self
    }

    /// The budget of starts for [`multistart`](crate::multistart). The default is 5,000.
    pub fn max_starts(mut self, starts: usize) -> Self {
        self.settings.max_starts = starts;
        self
    }

    /// Stops once this much time has passed, and abandons an iteration that is under way. A pass
    /// over f is finished first, and so is the iteration over MPI, and the first new one of a
    /// run with a checkpoint.
    ///
    /// A long ordering or factorisation is left to end on a thread of its own. It is waited for
    /// where no thread can start, or under `panic = "abort"`. `wasm32-unknown-unknown` has no
    /// clock, so a time limit is an error there.
    pub fn time_limit(mut self, limit: Duration) -> Self {
        self.settings.time_limit = Some(limit);
        self
    }

    /// Ends the run as [`Stop::Cancelled`](crate::Stop::Cancelled) once `flag` is true, as promptly as
    /// [`Options::time_limit`] does. Another thread or a signal handler may set it.
    pub fn stop_flag(mut self, flag: Arc<AtomicBool>) -> Self {
        self.settings.stop_flag = Some(flag);
        self
    }

    /// The threads for large problems. The default, 0, uses rayon's current pool.
    /// The result is the same, bit for bit, for any number, and where no thread can be started.
    pub fn threads(mut self, threads: usize) -> Self {
        self.settings.threads = threads;
        self
    }

    /// Keeps `lower[i]` ≤ xᵢ ≤ `upper[i]`; f is never evaluated elsewhere. Ends may be
    /// infinite, equal ends fix a variable, and a start outside is moved in.
    pub fn bounds(mut self, lower: &[f64], upper: &[f64]) -> Self {
        self.settings.bounds = Some(Bounds {
            lower: lower.to_vec(),
            upper: upper.to_vec(),
        });
        self
    }

    /// Starts from the multipliers of a `previous` solution, of a problem with as many variables and constraints.
    /// That saves most iterations where the problem has changed little.
    ///
    /// It reads [`Solution::multipliers`] and [`Solution::bound_multipliers`], which you may have shifted in time.
    /// The start is still the x0 that you pass, so pass `&previous.x` or its like. Without constraints,
    /// only that matters.
    ///
    /// ```
    /// use sgn::prelude::*;
    ///
    /// let solve = |radius: f64, start: &[f64], options: Options| {
    ///     let disc = |x: &[sgn::Tracer]| vec![Constraint::at_most(x[0] * x[0] + x[1] * x[1], radius * radius)];
    ///     minimize_subject_to(|x| x[0] + x[1].exp(), disc, start, options)
    /// };
    /// let first = solve(1.0, &[0.0, 0.0], Options::default())?;
    /// let second = solve(1.01, &first.x, Options::default().warm_start(&first))?;
    /// assert!(second.converged() && second.iterations < first.iterations);
    /// # Ok::<(), sgn::Error>(())
    /// ```
    pub fn warm_start(mut self, previous: &Solution) -> Self {
        self.settings.warm_start = Some(Arc::new(WarmStart {
            multipliers: previous.multipliers.clone(),
            bound_multipliers: previous.bound_multipliers.clone(),
        }));
        self
    }

    /// Shows progress on standard error, if that is a terminal.
    #[cfg(feature = "progress")]
    pub fn progress(mut self, show: bool) -> Self {
        self.settings.progress = show;
        self
    }

    /// Saves the run to `path` about once every `interval`, and when it ends. If the
    /// file exists, the run resumes from it and goes on exactly as the unbroken one.
    #[cfg(feature = "checkpoint")]
    pub fn checkpoint(mut self, path: impl Into<PathBuf>, interval: Duration) -> Self {
        self.settings.checkpoint = Some((path.into(), interval));
        self
    }
}

/// Refuses an empty or non-finite point.
pub(crate) fn check_point(x: &[f64]) -> Result<(), Error> {
    if x.is_empty() {
        return Err(Error::EmptyStart);
    }
    match x.iter().position(|x| !x.is_finite()) {
        Some(index) => Err(Error::StartNotFinite {
            index,
            value: x[index],
        }),
        None => Ok(()),
    }
}

impl Settings {
    pub(crate) fn check(&self, x0: &[f64]) -> Result<(), Error> {
        check_point(x0)?;
        if !(self.tolerance >= 0.0 && self.tolerance.is_finite()) {
            return Err(Error::option(
                "tolerance",
                self.tolerance,
                "a finite number, at least 0",
            ));
        }
        if self.target.is_nan() {
            return Err(Error::option("target", self.target, "a number"));
        }
        if let Some(limit) = self.time_limit.filter(|_| !HAS_CLOCK) {
            return Err(Error::option(
                "time limit",
                format!("{limit:?}"),
                "left out, since this target has no clock; use `max_iterations`, or step a `Solver` by the host's clock",
            ));
        }
        self.step.check()?;
        self.bounds
            .as_ref()
            .map_or(Ok(()), |bounds| bounds.check(x0.len()))
    }

    /// For a `function` whose runs cannot be saved.
    pub(crate) fn refuse_checkpoint(&self, function: &str) -> Result<(), Error> {
        self.checkpoint.as_ref().map_or(Ok(()), |(path, _)| {
            Err(Error::option(
                "checkpoint",
                path.display(),
                format!("left out, since {function} cannot be resumed"),
            ))
        })
    }

    pub(crate) fn resources(&self) -> Resources {
        Resources {
            threads: self.threads,
            time_limit: self.time_limit,
            stop_flag: self.stop_flag.clone(),
        }
    }

    /// Whether the sketch leaves the solver free to take the whole space.
    pub(crate) fn may_be_full(&self) -> bool {
        matches!(self.sketch, Sketch::Auto | Sketch::Full)
    }

    /// Whether the sketch and the step leave it free to take those of the interior method.
    pub(crate) fn allows_interior(&self) -> bool {
        self.may_be_full() && self.step.safeguards() == Safeguards::All
    }

    pub(crate) fn iteration_limit(&self, dimension: usize) -> usize {
        self.max_iterations
            .unwrap_or_else(|| match self.sketch.rank(dimension) {
                Some(rank) => dimension.saturating_mul(MOST_EPOCHS) / rank,
                None => MOST_NEWTON_ITERATIONS + 2 * dimension,
            })
    }
}
