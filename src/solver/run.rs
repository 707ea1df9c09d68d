//! One iteration: sketch, model, step.

use std::time::Instant;

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::confirm::Check;
use super::line::SubspaceLine;
use super::monitor::Monitor;
use super::point::Point;
use crate::bounds::Bounds;
use crate::linalg::vector::{all_finite, extend_orthonormal, finite_or_zero};
use crate::options::Settings;
use crate::oracle::Oracle;
use crate::sketch::{Outcome, Sampler, Situation};
use crate::step::{Local, Newton, Search, Taken};
use crate::subspace::{Basis, Model};
use crate::{Error, Record, Sketch, Stop, Trace};

/// f is unbounded once it is below minus this, or x this many times its first size.
const HUGE: f64 = 1e100;

/// The running maximum of a curvature fades by this factor each time that it is seen, so
/// that one bad region does not slow the rest of a long run.
const FADE: f64 = 0.99;

/// With more variables than this, a model costs many trials, so `Auto` makes more of each.
const SMALL: usize = 64;

/// Everything that changes during a run.
pub(super) struct Run<'a> {
    pub(super) settings: Settings,
    pub(super) point: Point<'a>,
    pub(super) sampler: Box<dyn Sampler>,
    rng: ChaCha8Rng,
    search: Search,
    monitor: Monitor,
    /// The running maximum of |Hᵢᵢ|.
    curvatures: Vec<f64>,
    pub(super) iterations: usize,
    /// The decrease that the last step's model expected.
    pub(super) expected: f64,
    pub(super) trace: Trace,
    pub(super) clock: Instant,
    /// The time spent before a resume.
    earlier_seconds: f64,
}

impl<'a> Run<'a> {
    pub(super) fn new(
        mut oracle: Box<dyn Oracle + 'a>,
        x0: &[f64],
        mut settings: Settings,
    ) -> Result<Self, Error> {
        settings.check(x0)?;
        let dimension = x0.len();
        let sampler = settings.sketch.sampler(dimension)?;
        if !matches!(settings.sketch, Sketch::Auto | Sketch::Full) {
            oracle.use_sweeps();
        }
        let window = settings
            .sketch
            .rank(dimension)
            .map_or(2, |rank| dimension.div_ceil(rank).max(3));
        Ok(Self {
            point: Point::new(oracle, x0, settings.bounds.take()),
            sampler,
            rng: ChaCha8Rng::seed_from_u64(settings.seed),
            search: Search::new(settings.step),
            monitor: Monitor::new(settings.tolerance, window),
            curvatures: vec![0.0; dimension],
            iterations: 0,
            expected: f64::INFINITY,
            trace: Trace::default(),
            clock: Instant::now(),
            earlier_seconds: 0.0,
            settings,
        })
    }

    pub(super) fn start(&mut self) -> Result<(), Error> {
        self.point.start()?;
        if self.trace.records().is_empty() {
            self.trace.push(self.plain_record());
        }
        Ok(())
    }

    /// Makes one iteration, or ends the run.
    pub(super) fn iterate(&mut self) -> Result<Option<Stop>, Error> {
        if self.monitor.check_due
            && let Some(ending) = self.check(None)?
        {
            return Ok(ending);
        }

        let (basis, gradient) = self.draw()?;
        let mut model = model(&mut self.point, &basis)?;
        if !all_finite(&model.gradient) {
            let gradient = self.point.oracle.gradient()?;
            if let Some(stop) = not_finite(&self.point, &gradient) {
                return Ok(Some(stop));
            }
            // Only the sum along a column has overflowed, and that column is passed over.
            model
                .gradient
                .iter_mut()
                .for_each(|slope| *slope = finite_or_zero(*slope));
        }
        let local = Local::new(model, self.settings.step.is_adaptive());
        let full = matches!(basis, Basis::Full);
        if full
            && self.looks_finished(&local)
            && let Some(ending) = self.check(Some(&local))?
        {
            return Ok(ending);
        }

        self.note_curvatures(&basis, &local);
        let (before, noise) = (self.point.value, self.monitor.noise(self.point.value));
        let gradient = gradient.as_deref().unwrap_or(local.gradient());
        let mut line = SubspaceLine {
            refines: matches!(self.settings.sketch, Sketch::Auto) && self.point.x.len() > SMALL,
            calls: self.point.oracle.calls(),
            point: &mut self.point,
            basis: &basis,
            gradient,
            curvatures: &self.curvatures,
        };
        let taken = self.search.advance(&local, &mut line, before, noise)?;
        if let Some(Taken { value, .. }) = taken.as_ref().filter(|taken| !taken.value.is_finite()) {
            return Ok(Some(Stop::Diverged { value: *value }));
        }

        let step = taken
            .as_ref()
            .filter(|_| self.sampler.remembers_steps())
            .map(|_| self.point.tried_change());
        self.expected = taken.as_ref().map_or(0.0, |taken| taken.expected);
        self.conclude(taken.is_some(), taken.as_ref().map(|taken| (taken, &local)))?;
        self.monitor.observe(
            &self.point,
            self.iterations,
            full,
            self.expected,
            before - self.point.value,
        );
        let distance = self.expected / self.monitor.small_gap(&self.point);
        self.sampler.observe(Outcome {
            basis,
            step,
            factor: local.into_factor(),
            distance,
        });
        Ok(self.unbounded())
    }

    /// The next sketch; and the gradient, if bounds need it for dense columns.
    fn draw(&mut self) -> Result<(Basis, Option<Vec<f64>>), Error> {
        let Point {
            oracle, x, bounds, ..
        } = &mut self.point;
        let at = Situation {
            oracle: &mut **oracle,
            rng: &mut self.rng,
            x,
            bounds: bounds.as_ref(),
            iteration: self.iterations,
        };
        let (mut basis, mut gradient) = (self.sampler.draw(at)?, None);
        if let Basis::Columns { columns, origins } = &mut basis {
            if let Some(bounds) = bounds {
                let gradient = gradient.insert(oracle.gradient()?);
                Bounds::restrict_columns(&bounds.holds(x, gradient, &oracle.diagonal()?), columns);
                origins.clear();
            }
            if self.settings.step.is_euclidean() {
                let mut orthonormal = Vec::new();
                for column in columns.drain(..) {
                    extend_orthonormal(&mut orthonormal, column);
                }
                *columns = if orthonormal.is_empty() {
                    vec![vec![0.0; x.len()]]
                } else {
                    orthonormal
                };
                origins.clear();
            }
        }
        Ok((basis, gradient))
    }

    fn looks_finished(&self, full: &Local) -> bool {
        let small =
            |newton: &Newton| 0.5 * newton.decrement.powi(2) <= self.monitor.small_gap(&self.point);
        full.newton().is_some_and(small)
    }

    fn note_curvatures(&mut self, basis: &Basis, local: &Local) {
        let note = |seen: &mut f64, entry: f64| {
            let faded = FADE * *seen;
            *seen = if entry.abs() > faded {
                entry.abs()
            } else {
                faded
            };
        };
        let diagonal = local.hessian().diagonal();
        match basis {
            Basis::Full => {
                for (seen, &entry) in self.curvatures.iter_mut().zip(&*diagonal) {
                    note(seen, entry);
                }
            }
            Basis::Coordinates(indices) => {
                for (&i, &entry) in indices.iter().zip(&*diagonal) {
                    note(&mut self.curvatures[i], entry);
                }
            }
            Basis::Columns { .. } => (),
        }
    }

    /// Checks for convergence. `Some` if that has used up the iteration or ended the run.
    fn check(&mut self, full: Option<&Local>) -> Result<Option<Option<Stop>>, Error> {
        let (seed, adaptive) = (self.settings.seed, self.settings.step.is_adaptive());
        let check = Check::new(
            &mut self.point,
            &mut self.monitor,
            seed,
            self.iterations,
            adaptive,
        );
        let verdict = check.run(full, self.iterations as f64)?;
        self.monitor.postpone(self.iterations);
        self.monitor.check_due = verdict.again;
        if verdict.moved {
            self.conclude(true, None)?;
        }
        Ok((verdict.moved || verdict.stop.is_some())
            .then(|| verdict.stop.or_else(|| self.unbounded())))
    }

    /// Counts and records an iteration, and accepts its last trial if it `moved`.
    fn conclude(&mut self, moved: bool, step: Option<(&Taken, &Local)>) -> Result<(), Error> {
        if moved {
            let allowance = if self.settings.step.is_adaptive() {
                f64::INFINITY
            } else {
                self.monitor.noise(self.point.value)
            };
            self.point.accept(allowance)?;
        }
        self.iterations += 1;
        let mut record = self.plain_record();
        if let Some((taken, local)) = step {
            record.decrement = local.known_decrement().unwrap_or(f64::NAN);
            (record.stepsize, record.constant) = (taken.stepsize, taken.constant);
        }
        self.trace.push(record);
        Ok(())
    }

    fn plain_record(&self) -> Record {
        Record::plain(
            self.iterations,
            self.point.value,
            self.earlier_seconds + self.clock.elapsed().as_secs_f64(),
        )
    }

    /// The ending for an f or an x that has grown past any use.
    fn unbounded(&self) -> Option<Stop> {
        let Point {
            value,
            start_value,
            farthest,
            start_size,
            ..
        } = self.point;
        let fallen = value < -HUGE && value < -1e30 * start_value.abs();
        let escaped = farthest > HUGE * start_size.max(1.0) || farthest > 1e305;
        if !fallen && !escaped {
            None
        } else if value > start_value {
            Some(Stop::Diverged { value })
        } else if fallen || (value < 0.0 && self.expected > 1e-6 * value.abs()) {
            Some(Stop::Unbounded {
                value,
                distance: farthest,
            })
        } else {
            Some(self.point.run_off())
        }
    }

    #[cfg(feature = "checkpoint")]
    pub(super) fn persist(&mut self, store: &mut crate::checkpoint::Store) {
        self.point.persist(store);
        self.sampler.persist(store);
        self.search.persist(store);
        self.monitor.persist(store);
        self.trace.persist(store);
        store.vector("curvatures", &mut self.curvatures);
        store.count("iterations", &mut self.iterations);
        store.number("expected", &mut self.expected);
        let mut words = self.rng.get_word_pos() as usize;
        store.count("random_words", &mut words);
        self.rng.set_word_pos(words as u128);
        if store.is_loading() {
            self.earlier_seconds = self
                .trace
                .records()
                .last()
                .map_or(0.0, |record| record.seconds);
        }
    }
}

/// The model in a basis, within the bounds.
pub(super) fn model(point: &mut Point<'_>, basis: &Basis) -> Result<Model, Error> {
    point.evaluations.models += 1;
    let mut model = point.oracle.model(basis)?;
    if let Some(bounds) = &point.bounds {
        bounds.restrict_model(&point.x, basis, &mut model);
    }
    Ok(model)
}

/// The ending for a gradient that is not finite in a variable that is free to move.
pub(super) fn not_finite(point: &Point<'_>, gradient: &[f64]) -> Option<Stop> {
    let mut gradient = gradient.to_vec();
    if let Some(bounds) = &point.bounds {
        bounds.drop_blocked(&point.x, &mut gradient);
    }
    let index = gradient.iter().position(|slope| !slope.is_finite())?;
    Some(Stop::DerivativeNotFinite {
        index,
        derivative: gradient[index],
    })
}
