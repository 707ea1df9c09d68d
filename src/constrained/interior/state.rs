//! The state of the interior-point method.

use std::rc::Rc;

use super::barrier::Barrier;
use super::filter::Filter;
use super::scaled::{Estimate, Linearization, PrimalDual, Scaled};
use crate::checkpoint::Store;
use crate::error::Abort;
use crate::linalg::vector::{add_scaled, all_finite};
use crate::point::Iterate;
use crate::problem::{ConstraintDerivatives, Functions, Lifted};
use crate::report::{StepKind, Stop};

/// The first μ of the monotone phase.
pub(super) const FIRST_MU: f64 = 0.1;

/// What the next iteration does.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum InteriorPhase {
    /// Scales the problem, and chooses one of the phases below.
    Start,
    /// Goes on monotonely from the run's point, with the present μ.
    Restart,
    /// A filter line search on a barrier problem, whose μ falls whenever that is solved.
    Monotone,
    /// The same on the squared violation, after a search has failed.
    Restoration,
    /// A predictor–corrector step on a convex quadratic program.
    Quadratic,
    /// The same on its squared violation, after its iterates have stalled or its multipliers diverged.
    LeastViolation,
    /// That, after f was seen to fall along a ray. It is unbounded if any point is feasible.
    LeastViolationWithRay,
}

/// What a restoration keeps from its start.
#[derive(Default)]
pub(super) struct RestorationStart {
    pub(super) violation: f64,
    pub(super) mu: f64,
}

/// A minimum, and which constraints are active there.
pub(crate) struct Confirmed {
    pub(crate) stop: Stop,
    pub(crate) active: Vec<bool>,
}

/// How an iteration ended.
pub(crate) enum Turn {
    Moved,
    /// The restoration has come to rest where the constraints do not hold.
    Blocked,
    /// The method can do no more. It says whether its point is close to stationary.
    GaveWay {
        is_close: bool,
    },
    Solved(Confirmed),
    /// The problem has no solution.
    Ended(Stop),
}

pub(crate) struct Interior<'a> {
    pub(super) scaled: Scaled<'a>,
    pub(super) phase: InteriorPhase,
    pub(super) now: PrimalDual,
    /// The derivatives there, if the last iteration has left them.
    pub(super) linear: Option<Linearization>,
    pub(super) barrier: Barrier,
    pub(super) filter: Filter,
    /// The last shift of the Hessian that was not 0.
    pub(super) shift: f64,
    /// The steps in a row that were too short to matter.
    pub(super) still: usize,
    /// Those in a row that have hardly changed a violation.
    pub(super) jammed: usize,
    /// The dual regularisation δ of this iteration. Each constraint is relaxed to c − s = δy.
    pub(super) relaxation: f64,
    /// The least error so far, under this μ in the monotone phase; and the iterations since it last fell well.
    pub(super) least_error: f64,
    pub(super) idle: usize,
    /// A direction in which f falls without end, once one has been found.
    pub(super) ray: Vec<f64>,
    pub(super) iterations: usize,
    /// The restorations, new scalings and escapes from saddles so far.
    pub(super) recoveries: usize,
    pub(super) restoration: RestorationStart,
    /// Whether any recording of f or of the constraints has had what may be a kink.
    pub(crate) suspects_kinks: bool,
}

impl<'a> Interior<'a> {
    /// The `functions` are the user's, or those of a `lifted` problem.
    pub(crate) fn new(
        functions: Rc<dyn Functions + 'a>,
        lifted: Option<Rc<Lifted>>,
        point: &Iterate<'_>,
    ) -> Self {
        let scaled = Scaled::new(functions, lifted, point);
        let zeros = vec![0.0; scaled.scaling.rows.len()];
        Self {
            now: PrimalDual {
                v: [&point.x[..], &zeros].concat(),
                y: zeros.clone(),
                f: f64::INFINITY,
                c: zeros,
            },
            barrier: scaled.barrier(FIRST_MU),
            scaled,
            phase: InteriorPhase::Start,
            linear: None,
            filter: Filter::default(),
            shift: 0.0,
            still: 0,
            jammed: 0,
            relaxation: 0.0,
            least_error: f64::INFINITY,
            idle: 0,
            ray: Vec::new(),
            iterations: 0,
            recoveries: 0,
            restoration: RestorationStart::default(),
            suspects_kinks: false,
        }
    }

    pub(crate) fn into_derivatives(self) -> ConstraintDerivatives<'a> {
        self.scaled.derivatives
    }

    /// ∇f + Jᵀy at the run's point, for the user's `multipliers`.
    pub(crate) fn slopes_at(
        &mut self,
        point: &mut Iterate<'_>,
        multipliers: &[f64],
    ) -> Result<Vec<f64>, Abort> {
        let derivatives = &mut self.scaled.derivatives;
        derivatives.oracle.stop_at(point.deadline.clone());
        derivatives.move_to(&point.x, multipliers)?;
        point.recover()?;
        let mut slopes = point.oracle.gradient()?;
        add_scaled(
            &mut slopes,
            1.0,
            &derivatives.oracle.gradient()?[..point.x.len()],
        );
        Ok(slopes)
    }

    /// The last point, unless f is not defined there.
    pub(crate) fn estimate(&self) -> Option<Estimate> {
        self.is_defined().then(|| self.scaled.estimate(&self.now))
    }

    pub(super) fn is_defined(&self) -> bool {
        self.now.f.is_finite() && all_finite(&self.now.c)
    }

    /// The typical size of each variable, in the user's units.
    pub(crate) fn scales(&self, point: &Iterate<'_>) -> Vec<f64> {
        self.scaled
            .unscaled(&self.scaled.scales(point, self.now.x()))
    }

    /// Whether it has got far enough to [`refine`](Self::refine) another method's work.
    pub(crate) fn has_begun(&self) -> bool {
        self.phase != InteriorPhase::Start
    }

    /// That of the next iteration.
    pub(crate) fn step_kind(&self) -> StepKind {
        match self.phase {
            InteriorPhase::Restoration
            | InteriorPhase::LeastViolation
            | InteriorPhase::LeastViolationWithRay => StepKind::Restoration,
            _ => StepKind::Interior,
        }
    }

    /// c − s − δy.
    pub(super) fn residuals(&self, at: &PrimalDual) -> impl Iterator<Item = f64> {
        (at.residuals().zip(&at.y)).map(|(residual, y)| residual - self.relaxation * y)
    }

    /// The filter's θ, which is the sum of their magnitudes.
    pub(super) fn violation(&self, at: &PrimalDual) -> f64 {
        self.residuals(at).map(f64::abs).sum()
    }

    /// The weight of f in the problem that the steps are for.
    pub(super) fn objective_weight(&self) -> f64 {
        f64::from(self.phase != InteriorPhase::Restoration)
    }

    /// Forgets the progress so far.
    pub(super) fn enter(&mut self, phase: InteriorPhase) {
        (self.phase, self.still, self.least_error, self.idle) = (phase, 0, f64::INFINITY, 0);
        (self.jammed, self.shift) = (0, 0.0);
    }

    pub(crate) fn persist(&mut self, point: &Iterate<'_>, store: &mut Store) {
        use InteriorPhase::*;
        self.scaled.persist(point, store);
        if store.is_loading() {
            self.barrier = self.scaled.barrier(FIRST_MU);
        }
        self.barrier.persist(store);
        self.filter.persist(store);
        store.vector("interior.v", &mut self.now.v);
        store.vector("interior.y", &mut self.now.y);
        store.number("interior.shift", &mut self.shift);
        store.count("interior.still", &mut self.still);
        store.count("interior.iterations", &mut self.iterations);
        store.number("interior.least_error", &mut self.least_error);
        store.count("interior.idle", &mut self.idle);
        store.flag("interior.suspects_kinks", &mut self.suspects_kinks);
        // Earlier releases had only the first two phases.
        let phases = [
            Monotone,
            Restart,
            Start,
            Quadratic,
            LeastViolation,
            LeastViolationWithRay,
            Restoration,
        ];
        store.choice("interior.begins", &mut self.phase, &phases);
        store.added_later("interior.ray", |store| {
            store.numbers("interior.ray", &mut self.ray)
        });
        store.added_later("interior.recoveries", |store| {
            store.count("interior.recoveries", &mut self.recoveries);
            store.count("interior.jammed", &mut self.jammed);
            store.number("interior.relaxation", &mut self.relaxation);
            store.number("interior.blocked_at", &mut self.restoration.violation);
            store.number("interior.blocked_mu", &mut self.restoration.mu);
        });
        store.require(
            "interior.ray",
            self.phase != LeastViolationWithRay || self.ray.len() == point.x.len(),
        );
    }
}
