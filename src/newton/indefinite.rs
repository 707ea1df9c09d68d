//! What to do where H is indefinite: take the semidefinite matrix B, or the cubic safeguard on H.
//!
//! Neither is always the better. Where models are cheap both are tried, and the lower point wins.
//! Elsewhere they race now and then, and the winner is followed for longer each time that it wins.
//!
//! A step on B is solved with B + μ·D, where μ is the damping of Levenberg and Marquardt and D the
//! matrix's own diagonal. A projection is blended as θ·B + (1 − θ)·H, and θ falls for as long as
//! that is definite.

use super::line::metric;
use crate::checkpoint::Store;
use crate::error::Error;
use crate::oracle::{Basis, Matrix, Structure};
use crate::point::Iterate;
use crate::step::{AcceptedStep, NewtonSystem};

/// The iterations before the first race. Gauss–Newton steps lead until then, since they cost one
/// factorisation where the safeguard takes several. Projections are dear, and must wait.
const FIRST_RACE: [usize; 2] = [8, 4];

/// B leads after a race if it gained this share of what the safeguard did, which costs more.
const LEADING_SHARE: f64 = 0.5;

/// While a step on B takes this share off f, the residuals are far from their least, and H has
/// nothing to add (Fletcher and Xu, 1987).
const FAST_PROGRESS: f64 = 0.2;

/// The most iterations on B between two tries of H.
const LONGEST_SKIP: usize = 8;

/// The range of μ. The least lets B factor where f has a gauge freedom.
const DAMPING: (f64, f64) = (1e-10, 1e2);

/// μ falls by the first after a full step that gained the second share of its promise.
const DAMPING_RELIEF: f64 = 3.0;
const GOOD_SHARE: f64 = 0.5;

/// The factor on μ where no step was found. A step that was cut short divides μ by its size.
const DAMPING_AFTER_FAILURE: f64 = 10.0;

/// A step on B that was cut below this size is not trusted. It throws the variables that B hardly
/// determines, often into the basin of a worse minimum. So it loses a race, and a first
/// Gauss–Newton step is solved again with the μ below.
const SHORT_STEP: f64 = 0.2;
const CAUTIOUS_DAMPING: f64 = 1e-4;

/// The first μ of a detour.
const DETOUR_DAMPING: f64 = 10.0;

/// The factors on θ after a blend that was definite, and after one that was not.
const BLEND_STRIDES: (f64, f64) = (0.25, 16.0);

/// A diagonal entry below this share of its variable's metric is too small to damp by.
const LEAST_DIAGONAL: f64 = 1e-30;

pub(super) struct Strategy {
    /// Whether models are so cheap that every iteration is a race.
    is_cheap: bool,
    /// Whether a step on B has been tried.
    has_stepped: bool,
    /// Whether B takes every step, as it does on a detour until f falls slowly.
    is_cautious: bool,
    /// Whether B won the last race.
    leads: bool,
    /// The iterations between races, and until the next; 0 before the first indefinite H.
    interval: usize,
    until_race: usize,
    /// The iterations on B without a try of H: the last number of them, and how many are left.
    skip: usize,
    skips_left: usize,
    /// μ and θ.
    damping: f64,
    blend: f64,
}

/// The point and the subspace of a model, with the running maximum of |Hᵢᵢ|.
pub(super) struct Site<'a, 'b> {
    pub(super) point: &'a mut Iterate<'b>,
    pub(super) basis: &'a Basis,
    pub(super) curvatures: &'a [f64],
}

impl Site<'_, '_> {
    /// Adds μ·D.
    fn damp(&self, system: &mut NewtonSystem, damping: f64) {
        let mut shifts = metric(self.point, self.basis, self.curvatures, system);
        for (shift, &own) in shifts.iter_mut().zip(&*system.hessian().diagonal()) {
            *shift = damping
                * if own > LEAST_DIAGONAL * *shift {
                    own
                } else {
                    *shift
                };
        }
        system.damp(&shifts);
    }
}

impl Strategy {
    pub(super) fn new(is_cheap: bool) -> Self {
        Self {
            is_cheap,
            has_stepped: false,
            is_cautious: false,
            leads: false,
            interval: 0,
            until_race: 0,
            skip: 0,
            skips_left: 0,
            damping: DAMPING.0,
            blend: 1.0,
        }
    }

    /// Makes the first steps those of Levenberg and Marquardt, from a heavy damping.
    pub(super) fn begin_cautiously(&mut self) {
        (self.is_cautious, self.has_stepped, self.damping) = (true, true, DETOUR_DAMPING);
    }

    /// Whether H is so likely to be indefinite still that it is not formed.
    pub(super) fn skips_hessian(&self) -> bool {
        self.is_cautious || (self.leads && self.skips_left > 0 && self.until_race > 0)
    }

    /// The model to step on, given that of H or of B. In a race, the first is H and the second B.
    pub(super) fn choose(
        &mut self,
        mut given: NewtonSystem,
        at: Site<'_, '_>,
    ) -> Result<(NewtonSystem, Option<NewtonSystem>), Error> {
        if given.matrix == Matrix::Semidefinite {
            (self.until_race, self.skips_left) = (
                self.until_race.saturating_sub(1),
                self.skips_left.saturating_sub(1),
            );
            at.damp(&mut given, self.damping);
            return Ok((given, None));
        }
        if given.newton().is_some() {
            self.skip = 0;
            return Ok((given, None));
        }
        let is_projected = at.point.oracle.structure() > Structure::Residuals;
        // A projection has no curvature where H has a negative one, so its steps leap. A small
        // model is better served by its exact spectrum.
        if is_projected && self.is_cheap {
            return Ok((given, None));
        }
        if self.interval == 0 {
            self.leads = !is_projected;
            self.interval = FIRST_RACE[usize::from(is_projected)];
            self.until_race = self.interval;
        }
        let is_race = self.is_cheap || self.until_race == 0;
        self.until_race = self.until_race.saturating_sub(1);
        let model = (is_race || self.leads).then(|| at.point.semidefinite_model(at.basis));
        let Some(model) = model.transpose()?.flatten() else {
            self.leads = false;
            return Ok((given, None));
        };
        let mut chosen = NewtonSystem::new(model, Matrix::Semidefinite, true);
        let theta = self.blend * BLEND_STRIDES.0;
        // Gauss–Newton errs either way, but a projection only adds curvature, and shortens every step.
        let blend = is_projected.then(|| given.blend(&chosen, theta));
        let blend = blend.flatten().and_then(|mut blend| {
            at.damp(&mut blend, self.damping);
            blend.newton().is_some().then_some(blend)
        });
        if let Some(blend) = blend {
            (chosen, self.blend, self.skip) = (blend, theta, 0);
        } else {
            at.damp(&mut chosen, self.damping);
            self.blend = (self.blend * BLEND_STRIDES.1).min(1.0);
            self.skip = self.skip.saturating_mul(2).clamp(1, LONGEST_SKIP);
            self.skips_left = self.skip - 1;
        }
        Ok(if is_race {
            (given, Some(chosen))
        } else {
            (chosen, None)
        })
    }

    /// Damps `system` further if its `step` is not to be trusted. Returns whether it did.
    pub(super) fn reconsider(
        &mut self,
        system: &mut NewtonSystem,
        step: Option<&AcceptedStep>,
        at: Site<'_, '_>,
    ) -> bool {
        let is_first = system.matrix == Matrix::Semidefinite
            && !std::mem::replace(&mut self.has_stepped, true);
        let is_rash = is_first
            && at.point.oracle.structure() == Structure::Residuals
            && step.is_some_and(|step| step.stepsize < SHORT_STEP);
        if is_rash {
            self.damping = self.damping.max(CAUTIOUS_DAMPING);
            at.damp(system, self.damping);
        }
        is_rash
    }

    /// Judges a race between the `steps` on H and on B, from a point where f is `value`.
    pub(super) fn semidefinite_wins(
        &mut self,
        steps: [&Option<AcceptedStep>; 2],
        value: f64,
    ) -> bool {
        let gain =
            |step: Option<&AcceptedStep>| step.map_or(f64::NEG_INFINITY, |step| value - step.value);
        let is_trusted = |step: &&AcceptedStep| step.stepsize >= SHORT_STEP || steps[0].is_none();
        let (safeguard, semidefinite) = (
            gain(steps[0].as_ref()),
            gain(steps[1].as_ref().filter(is_trusted)),
        );
        let leads = semidefinite > LEADING_SHARE * safeguard;
        let is_repeated = std::mem::replace(&mut self.leads, leads) == leads;
        self.interval = if is_repeated {
            self.interval.saturating_mul(2).min(u32::MAX as usize)
        } else {
            2
        };
        self.until_race = if self.is_cheap { 0 } else { self.interval };
        semidefinite > safeguard
    }

    /// Notes what came of B at a point where f was `before`.
    pub(super) fn note_step(
        &mut self,
        step: Option<&AcceptedStep>,
        before: f64,
        system: &NewtonSystem,
    ) {
        let promised = 0.5 * system.known_decrement().unwrap_or(0.0).powi(2);
        self.damping *= match step {
            Some(step) if step.stepsize != 1.0 => step.stepsize.recip(),
            Some(step) if before - step.value > GOOD_SHARE * promised => DAMPING_RELIEF.recip(),
            Some(_) => 1.0,
            None => DAMPING_AFTER_FAILURE,
        };
        self.damping = self.damping.clamp(DAMPING.0, DAMPING.1);
        self.is_cautious &= step.is_some_and(|step| step.is_fast(before));
        match step {
            None => (self.until_race, self.skips_left) = (0, 0),
            Some(step) if !self.is_cheap && before - step.value >= FAST_PROGRESS * before.abs() => {
                (self.until_race, self.skips_left) =
                    (self.until_race.max(1), self.skips_left.max(1));
            }
            Some(_) => (),
        }
    }

    pub(super) fn persist(&mut self, store: &mut Store) {
        store.added_later("indefinite.leads", |store| {
            store.flag("indefinite.leads", &mut self.leads);
            store.flag("indefinite.has_stepped", &mut self.has_stepped);
            store.added_later("indefinite.is_cautious", |store| {
                store.flag("indefinite.is_cautious", &mut self.is_cautious)
            });
            store.count("indefinite.interval", &mut self.interval);
            store.count("indefinite.until_race", &mut self.until_race);
            store.count("indefinite.skip", &mut self.skip);
            store.count("indefinite.skips_left", &mut self.skips_left);
            store.number("indefinite.damping", &mut self.damping);
            store.number("indefinite.blend", &mut self.blend);
        });
    }
}
