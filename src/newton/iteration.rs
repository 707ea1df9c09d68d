//! One iteration: draw a sketch, form the model, find a step, accept it.

use super::indefinite::{Site, Strategy};
use super::line::{Subspace, SubspaceLine, note_curvatures};
use super::run::{Ending, Run, SMALL, end_on};
use crate::error::Error;
use crate::linalg::Symmetric;
use crate::linalg::vector::{all_finite, dot, extend_orthonormal, make_finite};
use crate::oracle::{Basis, Matrix, Model};
use crate::point::{Bounds, Iterate};
use crate::report::Stop;
use crate::runtime::memory;
use crate::sketch::{DrawContext, Outcome, Sketch};
use crate::step::{AcceptedStep, Line, NewtonSystem, Step};
use crate::verdict;

impl<'a> Run<'a> {
    pub(super) fn iterate_on_this_way(&mut self) -> Result<(), Ending> {
        // A check that finds a lower point goes there, and that is the iteration.
        if self.monitor.check_due && self.check_and_move(None)? {
            return Ok(());
        }
        let subspace = self.draw()?;
        let Some(system) = self.model(&subspace)? else {
            return Ok(());
        };
        if self.review_is_due(&subspace.basis, &system) && self.review(&system)? {
            return Ok(());
        }
        if self.looks_finished(&subspace.basis, &system) && self.check_and_move(Some(&system))? {
            return Ok(());
        }
        let (system, step) = self.step(&subspace, system)?;
        self.accept(subspace.basis, system, step)?;
        end_on(verdict::unbounded(&mut self.point)?)
    }

    /// The next sketch.
    fn draw(&mut self) -> Result<Subspace, Error> {
        let Iterate {
            oracle, x, bounds, ..
        } = &mut self.point;
        let at = DrawContext {
            oracle: &mut **oracle,
            rng: &mut self.rng,
            x,
            bounds: bounds.as_ref(),
            iteration: self.iterations,
            any_matrix: self.settings.step == Step::default(),
        };
        let (mut basis, mut gradient) = (self.sampler.draw(at)?, self.sampler.secant_gradient());
        let is_secant = gradient.is_some();
        oracle.expect_gradients(is_secant);
        if !is_secant && let Basis::Columns { columns, origins } = &mut basis {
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
        Ok(Subspace {
            basis,
            gradient,
            is_secant,
        })
    }

    /// Sᵀg, and SᵀHS or what stands in for it. `None` after a step off a point that has no gradient.
    fn model(&mut self, subspace: &Subspace) -> Result<Option<NewtonSystem>, Ending> {
        let (mut model, matrix) = match subspace {
            Subspace {
                basis: Basis::Columns { columns, .. },
                gradient: Some(gradient),
                is_secant: true,
            } => {
                let slope = dot(&columns[0], gradient);
                (
                    Model {
                        gradient: memory::filled(slope, 1),
                        hessian: Symmetric::from_fn(1, |_, _| slope),
                    },
                    Matrix::Secant,
                )
            }
            Subspace { basis, .. } => {
                let skips = self.may_replace_hessian(basis) && self.strategy.skips_hessian();
                match skips
                    .then(|| self.point.semidefinite_model(basis))
                    .transpose()?
                    .flatten()
                {
                    Some(model) => (model, Matrix::Semidefinite),
                    None => (self.point.model(basis)?, Matrix::Hessian),
                }
            }
        };
        if !all_finite(&model.gradient) {
            let gradient = self.point.oracle.gradient()?;
            if let Some(verdict) = verdict::step_off(&mut self.point, &gradient)? {
                return self.follow(verdict).map(|_| None);
            }
            // Only the sum along a column has overflowed, and that column is passed over.
            make_finite(&mut model.gradient);
        }
        Ok(Some(NewtonSystem::new(
            model,
            matrix,
            self.settings.step.is_adaptive(),
        )))
    }

    /// Only the default rule departs from H. The few columns of `Auto` do not: where those are
    /// indefinite, the safeguard follows negative curvature at no cost.
    fn may_replace_hessian(&self, basis: &Basis) -> bool {
        self.settings.step == Step::default()
            && !self.search.is_cautious()
            && (self.settings.sketch != Sketch::Auto || matches!(basis, Basis::Full))
    }

    /// Finds the step to take, and leaves it as the last trial. Returns the model that gave it.
    fn step(
        &mut self,
        subspace: &Subspace,
        system: NewtonSystem,
    ) -> Result<(NewtonSystem, Option<AcceptedStep>), Ending> {
        let basis = &subspace.basis;
        note_curvatures(&mut self.curvatures, basis, &system);
        let (mut system, rival) = if self.may_replace_hessian(basis) {
            let (strategy, site) = self.strategy_at(basis);
            strategy.choose(system, site)?
        } else {
            (system, None)
        };
        let mut step = self.search_on(subspace, &system)?;
        let (strategy, site) = self.strategy_at(basis);
        if strategy.reconsider(&mut system, step.as_ref(), site) {
            step = self.search_on(subspace, &system)?;
        }
        if let Some(rival) = rival {
            let other = self.search_on(subspace, &rival)?;
            if self
                .strategy
                .semidefinite_wins([&step, &other], self.point.value)
            {
                (system, step) = (rival, other);
            } else if let Some(step) = &step {
                subspace
                    .line(&system, &mut self.point, &self.curvatures)
                    .try_step(&step.h)?;
            }
        }
        match step {
            Some(AcceptedStep { value, .. }) if !value.is_finite() => {
                Err(Ending(Stop::Diverged { value }))
            }
            step => Ok((system, step)),
        }
    }

    fn strategy_at<'s>(&'s mut self, basis: &'s Basis) -> (&'s mut Strategy, Site<'s, 'a>) {
        let site = Site {
            point: &mut self.point,
            basis,
            curvatures: &self.curvatures,
        };
        (&mut self.strategy, site)
    }

    fn search_on(
        &mut self,
        subspace: &Subspace,
        system: &NewtonSystem,
    ) -> Result<Option<AcceptedStep>, Error> {
        let (value, noise) = (self.point.value, self.monitor.noise(self.point.value));
        let refines = self.settings.sketch == Sketch::Auto && self.point.x.len() > SMALL;
        let mut line = SubspaceLine {
            refines,
            has_radius: (self.point.x.len() <= SMALL || system.hessian().is_dense())
                && !self.detours.has_begun(),
            ..subspace.line(system, &mut self.point, &self.curvatures)
        };
        let step = self.search.advance(system, &mut line, value, noise)?;
        if system.matrix == Matrix::Semidefinite {
            self.strategy.note_step(step.as_ref(), value, system);
        }

        Ok(step)
    }

    /// Takes the step, if there is one, and tells the trace, the monitor and the sketch.
    fn accept(
        &mut self,
        basis: Basis,
        system: NewtonSystem,
        step: Option<AcceptedStep>,
    ) -> Result<(), Error> {
        let (before, mut change) = (self.point.value, None);
        if step.is_some() {
            change = self
                .sampler
                .remembers_steps()
                .then(|| self.point.tried_change());
            self.move_to_trial()?;
        }
        self.iterations += 1;
        let mut record = self.plain_record();
        if let Some(step) = &step {
            record.decrement = system.known_decrement().unwrap_or(f64::NAN);
            (record.stepsize, record.constant) = (step.stepsize, step.constant);
        }
        self.trace.push(record);
        self.expected = step.map_or(0.0, |step| step.expected);
        let (full, achieved) = (matches!(basis, Basis::Full), before - self.point.value);
        (self.monitor).observe(&self.point, self.iterations, full, self.expected, achieved);
        self.sampler.observe(Outcome {
            basis,
            step: change,
            factor: system.into_factor(),
            achieved,
            distance: self.expected / self.monitor.small_gap(&self.point),
        });
        Ok(())
    }
}
