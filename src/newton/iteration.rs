//! One iteration: draw a sketch, form the model in it, find a step, and accept that.

use super::indefinite::Site;
use super::line::{Subspace, SubspaceTrials};
use super::run::Run;
use crate::error::Abort;
use crate::linalg::Symmetric;
use crate::linalg::vector::{all_finite, dot, extend_orthonormal, make_finite};
use crate::oracle::{Basis, Matrix, Model};
use crate::point::{Bounds, Iterate};
use crate::report::{StepKind, Stop};
use crate::runtime::memory;
use crate::sketch::{DrawContext, Outcome, Sketch};
use crate::step::{AcceptedStep, NewtonSystem, Safeguards, TrialSpace};
use crate::verdict::{self, Check, Verdict};

impl<'a> Run<'a> {
    /// Returns the ending, if this iteration is the last. A check or a search along a valley that finds a
    /// lower point goes there in place of a step.
    pub(super) fn newton_iteration(&mut self) -> Result<Option<Stop>, Abort> {
        if self.learnt.monitor.is_check_due() {
            if self.defers_check {
                return Ok(None);
            } else if let Some(verdict) = self.check_convergence(None)? {
                return self.follow(verdict, StepKind::Check);
            }
        }

        let subspace = self.draw_sketch()?;
        let (mut model, matrix) = self.form_model(&subspace)?;
        if !all_finite(&model.gradient) {
            if let Some(verdict) = verdict::at_infinite_slope(&mut self.point)? {
                return self.follow(verdict, StepKind::Check);
            }
            // Only the sum along a column has overflowed, and that column is passed over.
            make_finite(&mut model.gradient);
        }
        let system = NewtonSystem::new(model, matrix, self.settings.step.is_adaptive());

        if matches!((&subspace.basis, matrix), (Basis::Full, Matrix::Hessian)) {
            if let Some(verdict) = self.search_valley_if_due(&system)? {
                return self.follow(verdict, StepKind::Valley);
            }
            if self.learnt.monitor.looks_finished(&self.point, &system) {
                if self.defers_check {
                    return Ok(None);
                } else if let Some(verdict) = self.check_convergence(Some(&system))? {
                    return self.follow(verdict, StepKind::Check);
                }
            }
        }

        let (system, step) = self.find_step(&subspace, system)?;
        if let Some(stop) = step.as_ref().and_then(|step| verdict::diverged(step.value)) {
            return Ok(Some(stop));
        }
        self.accept(subspace, system, step)?;
        verdict::if_escaped(&mut self.point)
    }

    fn draw_sketch(&mut self) -> Result<Subspace, Abort> {
        let Iterate {
            oracle, x, bounds, ..
        } = &mut self.point;
        let sampler = &mut self.learnt.sampler;
        let mut basis = sampler.draw(DrawContext {
            oracle: &mut **oracle,
            rng: &mut self.rng,
            x,
            bounds: bounds.as_ref(),
            iteration: self.iterations,
            safeguards: self.settings.step.safeguards(),
            is_one_of_many: self.defers_check,
        })?;
        let mut gradient = sampler.lbfgs_gradient();
        let kind = match basis {
            Basis::Full => StepKind::FullSpace,
            _ if gradient.is_some() => StepKind::Lbfgs,
            _ => StepKind::Sketch,
        };
        oracle.expect_gradients(kind == StepKind::Lbfgs);
        if let (StepKind::Sketch, Basis::Columns { columns, origins }) = (kind, &mut basis) {
            if let Some(bounds) = bounds {
                let gradient = gradient.insert(oracle.gradient()?);
                Bounds::restrict_columns(&bounds.holds(x, gradient, &oracle.diagonal()?), columns);
                origins.clear();
            }
            if self.settings.step.is_euclidean() {
                orthonormalize(columns, x.len());
                origins.clear();
            }
        }
        Ok(Subspace {
            basis,
            gradient,
            kind,
        })
    }

    /// Sᵀg, and SᵀHS or what stands in for it.
    fn form_model(&mut self, subspace: &Subspace) -> Result<(Model, Matrix), Abort> {
        let basis = &subspace.basis;
        if let (StepKind::Lbfgs, Basis::Columns { columns, .. }, Some(gradient)) =
            (subspace.kind, basis, &subspace.gradient)
        {
            // Along s = B⁻¹g, the matrix of L-BFGS has the curvature sᵀBs = sᵀg.
            let slope = dot(&columns[0], gradient);
            let model = Model {
                gradient: memory::filled(slope, 1),
                hessian: Symmetric::from_fn(1, |_, _| slope),
            };
            return Ok((model, Matrix::Lbfgs));
        }
        if self.may_replace_hessian(basis)
            && self.learnt.matrix_choice.skips_hessian()
            && let Some(model) = self.point.semidefinite_model(basis)?
        {
            return Ok((model, Matrix::Semidefinite));
        }
        Ok((self.point.model(basis)?, Matrix::Hessian))
    }

    /// Whether B may take the place of an indefinite H. In the few columns of `Auto` it does not: the cubic
    /// safeguard follows negative curvature there at no cost.
    fn may_replace_hessian(&self, basis: &Basis) -> bool {
        self.settings.step.safeguards() == Safeguards::All
            && !self.learnt.search.is_cautious()
            && (self.settings.sketch != Sketch::Auto || matches!(basis, Basis::Full))
    }

    /// Finds the step to take, and leaves it as the last trial. Returns the model that gave it too.
    fn find_step(
        &mut self,
        subspace: &Subspace,
        system: NewtonSystem,
    ) -> Result<(NewtonSystem, Option<AcceptedStep>), Abort> {
        let basis = &subspace.basis;
        self.learnt.curvatures.note(basis, &system);
        let (mut system, rival) = if self.may_replace_hessian(basis) {
            let site = Site::new(&mut self.point, basis, &self.learnt.curvatures);
            self.learnt.matrix_choice.choose(system, site)?
        } else {
            (system, None)
        };
        let mut step = self.step_on(subspace, &system)?;
        let site = Site::new(&mut self.point, basis, &self.learnt.curvatures);
        if (self.learnt.matrix_choice).damp_rash_step(&mut system, step.as_ref(), site) {
            step = self.step_on(subspace, &system)?;
        }
        if let Some(rival) = rival {
            let other = self.step_on(subspace, &rival)?;
            let steps = [step.as_ref(), other.as_ref()];
            if self
                .learnt
                .matrix_choice
                .judge_race(steps, self.point.value)
                == Matrix::Semidefinite
            {
                return Ok((rival, other));
            } else if let Some(step) = &step {
                let mut line = subspace.line(&system, &mut self.point, &self.learnt.curvatures);
                line.restore_trial(&step.h)?;
            }
        }
        Ok((system, step))
    }

    /// The step rule's search on one model.
    fn step_on(
        &mut self,
        subspace: &Subspace,
        system: &NewtonSystem,
    ) -> Result<Option<AcceptedStep>, Abort> {
        let (value, noise, has_few_variables) = (
            self.point.value,
            self.point.noise(),
            self.has_few_variables(),
        );
        let mut line = SubspaceTrials {
            refines: self.settings.sketch == Sketch::Auto && !has_few_variables,
            has_radius: (has_few_variables || !system.hessian().is_sparse())
                && !self.restarts.has_begun(),
            ..subspace.line(system, &mut self.point, &self.learnt.curvatures)
        };
        let step = self
            .learnt
            .search
            .advance(system, &mut line, value, noise)?;
        if system.matrix == Matrix::Semidefinite {
            self.learnt
                .matrix_choice
                .note_step(step.as_ref(), value, system);
        }
        Ok(step)
    }

    /// Takes the step, if there is one, and tells the trace, the monitor and the sketch.
    fn accept(
        &mut self,
        Subspace { basis, kind, .. }: Subspace,
        system: NewtonSystem,
        step: Option<AcceptedStep>,
    ) -> Result<(), Abort> {
        let (before, mut change) = (self.point.value, None);
        if step.is_some() {
            change = (self.learnt.sampler.remembers_steps()).then(|| self.point.tried_change());
            self.move_to_trial()?;
        }
        self.iterations += 1;
        let mut record = self.record(kind);
        if let Some(step) = &step {
            record.decrement = system.known_decrement().unwrap_or(record.decrement);
            (record.stepsize, record.constant) = (step.stepsize, step.constant);
        }
        self.trace.push(record);

        self.linear_decrease = step.map_or(0.0, |step| step.linear_decrease);
        let (learnt, achieved) = (&mut self.learnt, before - self.point.value);
        learnt.valleys.observe(kind);
        (learnt.monitor).observe(
            &self.point,
            self.iterations,
            kind,
            self.linear_decrease,
            achieved,
        );
        learnt.sampler.observe(Outcome {
            basis,
            step: change,
            factor: system.into_factor(),
            achieved,
            distance: self.linear_decrease / learnt.monitor.tolerance.small_gap(&self.point),
        });
        Ok(())
    }

    /// Only a step with a fixed constant can leave a better point behind.
    fn move_to_trial(&mut self) -> Result<(), Abort> {
        let allowed_rise = match self.settings.step.safeguards() {
            Safeguards::None => self.point.noise(),
            _ => f64::INFINITY,
        };
        Ok(self.point.accept(allowed_rise)?)
    }

    pub(super) fn check(&mut self) -> Check<'_, 'a> {
        let (point, monitor) = (&mut self.point, &mut self.learnt.monitor);
        Check::new(point, monitor, &self.settings, self.iterations)
    }

    /// With the `full` model, if this iteration has it. `None` if the run goes on from where it is.
    fn check_convergence(&mut self, full: Option<&NewtonSystem>) -> Result<Option<Verdict>, Abort> {
        let spent = self.iterations as f64;
        let verdict = self.check().run(full, spent)?;
        self.learnt
            .monitor
            .schedule(self.iterations, verdict.as_ref());
        Ok(verdict)
    }

    /// Does what a check has decided. A move counts as an iteration of this `kind`.
    fn follow(&mut self, verdict: Verdict, kind: StepKind) -> Result<Option<Stop>, Abort> {
        if verdict.moves() {
            self.move_to_trial()?;
            self.count_iteration(kind);
        }
        match verdict {
            Verdict::Stop(stop) | Verdict::MoveAndStop(stop) => Ok(Some(stop)),
            Verdict::Move | Verdict::MoveAndCheck => verdict::if_escaped(&mut self.point),
        }
    }
}

/// Dependent columns are dropped. If all are 0, one such column stays.
fn orthonormalize(columns: &mut Vec<Vec<f64>>, dimension: usize) {
    for column in std::mem::take(columns) {
        extend_orthonormal(columns, column);
    }
    if columns.is_empty() {
        columns.push(vec![0.0; dimension]);
    }
}
