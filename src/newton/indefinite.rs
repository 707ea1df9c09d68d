//! What to do where H is indefinite: step on the semidefinite matrix B, or take the cubic safeguard on H.
//!
//! Neither is always the better, so they *race*: both steps are tried, and the lower point wins. Where
//! models are cheap, every iteration is a race. Elsewhere the winner leads until the next race, and for
//! twice as long each time that it wins again.
//!
//! A step on B is solved with B + μ·D, where μ is the damping of Levenberg and Marquardt and D the
//! matrix's own diagonal. A B that comes from projection is blended as θ·B + (1 − θ)·H, and θ falls for as
//! long as that is definite.

use super::metric::Curvatures;
use crate::checkpoint::Store;
use crate::error::Abort;
use crate::oracle::{Basis, Matrix, Structure};
use crate::point::Iterate;
use crate::step::{AcceptedStep, NewtonSystem};

// Races.

/// Gauss–Newton steps lead for so many iterations before the first race. They cost one factorisation, where
/// the safeguard takes several.
const FIRST_RACE_OF_GAUSS_NEWTON: usize = 8;

/// Projections are dear, so the safeguard leads against them, for so many.
const FIRST_RACE_OF_PROJECTION: usize = 4;

/// The iterations until the next race, after one that changed the leader.
const INTERVAL_AFTER_UPSET: usize = 2;

/// B leads after a race if it gained this share of what the safeguard did, which costs more.
const LEADING_SHARE: f64 = 0.5;

/// While a step on B takes this share off f, the residuals are far from their least, and H has
/// nothing to add (Fletcher and Xu, 1987).
const FAST_PROGRESS: f64 = 0.2;

/// The most iterations on B between two tries of H.
const LONGEST_SKIP: usize = 8;

// The damping μ.

/// The least lets B factor where f has a gauge freedom. Past the most, a step is one of steepest descent.
const LEAST_DAMPING: f64 = 1e-10;
const MOST_DAMPING: f64 = 1e2;

/// μ falls by this factor after a full step that gained the share below of its promise.
const DAMPING_RELIEF: f64 = 3.0;
const GOOD_SHARE: f64 = 0.5;

/// The factor on μ where no step was found. A step that was cut short divides μ by its size.
const DAMPING_AFTER_FAILURE: f64 = 10.0;

/// A step on B that was cut below this size is not trusted. It throws the variables that B hardly
/// determines, often into the basin of a worse minimum. So it loses a race, and a first
/// Gauss–Newton step is solved again with the μ below.
const SHORT_STEP: f64 = 0.2;
const DAMPING_AFTER_SHORT_STEP: f64 = 1e-4;

/// The first μ of a restart.
const RESTART_DAMPING: f64 = 10.0;

/// A diagonal entry below this share of its variable's metric is too small to damp by.
const LEAST_DIAGONAL: f64 = 1e-30;

// The blend θ.

/// The factors on θ after a blend that was definite, and after one that was not.
const BLEND_SHRINKAGE: f64 = 0.25;
const BLEND_GROWTH: f64 = 16.0;

#[derive(Clone, Copy, PartialEq)]
enum MatrixPhase {
    /// No step on B has been tried.
    Untried,
    /// B takes every step, as it does in a restart until f falls slowly.
    Cautious,
    Racing,
}

#[derive(Clone, Copy)]
struct Race {
    leader: Matrix,
    /// The iterations between races, and until the next.
    interval: usize,
    countdown: usize,
}

pub(super) struct MatrixChoice {
    /// Whether models are so cheap that every iteration is a race.
    is_cheap: bool,
    phase: MatrixPhase,
    /// `None` before the first indefinite H.
    race: Option<Race>,
    /// The iterations on B without a try of H: the last number of them, and how many are left.
    skip: usize,
    skips_left: usize,
    /// μ and θ.
    damping: f64,
    blend: f64,
}

/// The point and the subspace of a model.
pub(super) struct Site<'a, 'f> {
    point: &'a mut Iterate<'f>,
    basis: &'a Basis,
    curvatures: &'a Curvatures,
}

impl<'a, 'f> Site<'a, 'f> {
    pub(super) fn new(
        point: &'a mut Iterate<'f>,
        basis: &'a Basis,
        curvatures: &'a Curvatures,
    ) -> Self {
        Self {
            point,
            basis,
            curvatures,
        }
    }

    /// Adds μ·D.
    fn damp(&self, system: &mut NewtonSystem, damping: f64) {
        let mut shifts = self.curvatures.metric(self.point, self.basis, system);
        for (shift, &own) in shifts.iter_mut().zip(&*system.hessian().diagonal()) {
            let diagonal = if own > LEAST_DIAGONAL * *shift {
                own
            } else {
                *shift
            };
            *shift = damping * diagonal;
        }
        system.damp(&shifts);
    }
}

impl MatrixChoice {
    pub(super) fn new(is_cheap: bool) -> Self {
        Self {
            is_cheap,
            phase: MatrixPhase::Untried,
            race: None,
            skip: 0,
            skips_left: 0,
            damping: LEAST_DAMPING,
            blend: 1.0,
        }
    }

    /// Makes the first steps those of Levenberg and Marquardt, from a heavy damping.
    pub(super) fn begin_cautiously(&mut self) {
        (self.phase, self.damping) = (MatrixPhase::Cautious, RESTART_DAMPING);
    }

    /// Whether H is so likely to be indefinite still that it is not formed.
    pub(super) fn skips_hessian(&self) -> bool {
        let leads = |race: Race| race.leader == Matrix::Semidefinite && race.countdown > 0;
        self.phase == MatrixPhase::Cautious || (self.skips_left > 0 && self.race.is_some_and(leads))
    }

    fn set_countdown(&mut self, next: impl FnOnce(usize) -> usize) {
        if let Some(race) = &mut self.race {
            race.countdown = next(race.countdown);
        }
    }

    /// The model to step on, given that of H or of B. In a race, the first is H and the second B.
    pub(super) fn choose(
        &mut self,
        mut given: NewtonSystem,
        at: Site<'_, '_>,
    ) -> Result<(NewtonSystem, Option<NewtonSystem>), Abort> {
        if given.matrix == Matrix::Semidefinite {
            self.set_countdown(|left| left.saturating_sub(1));
            self.skips_left = self.skips_left.saturating_sub(1);
            at.damp(&mut given, self.damping);
            return Ok((given, None));
        }
        if given.newton().is_some() {
            self.skip = 0;
            return Ok((given, None));
        }
        let is_projected = matches!(
            at.point.oracle.structure(),
            Structure::Elements | Structure::Unknown
        );
        // A projection has no curvature where H has a negative one, so its steps leap. A small
        // model is better served by its exact spectrum.
        if is_projected && self.is_cheap {
            return Ok((given, None));
        }
        let (leader, interval) = match is_projected {
            true => (Matrix::Hessian, FIRST_RACE_OF_PROJECTION),
            false => (Matrix::Semidefinite, FIRST_RACE_OF_GAUSS_NEWTON),
        };
        let race = self.race.get_or_insert(Race {
            leader,
            interval,
            countdown: interval,
        });
        let is_race = self.is_cheap || race.countdown == 0;
        race.countdown = race.countdown.saturating_sub(1);
        let is_wanted = is_race || race.leader == Matrix::Semidefinite;
        let model = is_wanted.then(|| at.point.semidefinite_model(at.basis));
        let Some(model) = model.transpose()?.flatten() else {
            race.leader = Matrix::Hessian;
            return Ok((given, None));
        };
        let semidefinite = NewtonSystem::new(model, Matrix::Semidefinite, true);
        // Gauss–Newton errs either way, but a projection only adds curvature, and shortens every step.
        let chosen = self.blend_and_damp(semidefinite, is_projected.then_some(&given), &at);
        Ok(if is_race {
            (given, Some(chosen))
        } else {
            (chosen, None)
        })
    }

    /// B blended with the `hessian` if that is definite, and else B alone. H is then not formed for a while.
    fn blend_and_damp(
        &mut self,
        mut semidefinite: NewtonSystem,
        hessian: Option<&NewtonSystem>,
        at: &Site<'_, '_>,
    ) -> NewtonSystem {
        let theta = self.blend * BLEND_SHRINKAGE;
        if let Some(mut blend) = hessian.and_then(|hessian| hessian.blend(&semidefinite, theta)) {
            at.damp(&mut blend, self.damping);
            if blend.newton().is_some() {
                (self.blend, self.skip) = (theta, 0);
                return blend;
            }
        }
        at.damp(&mut semidefinite, self.damping);
        self.blend = (self.blend * BLEND_GROWTH).min(1.0);
        self.skip = self.skip.saturating_mul(2).clamp(1, LONGEST_SKIP);
        self.skips_left = self.skip - 1;
        semidefinite
    }

    /// Damps `system` further if its `step` is a first Gauss–Newton step that was cut short. Returns whether it did.
    pub(super) fn damp_rash_step(
        &mut self,
        system: &mut NewtonSystem,
        step: Option<&AcceptedStep>,
        at: Site<'_, '_>,
    ) -> bool {
        if system.matrix != Matrix::Semidefinite || self.phase != MatrixPhase::Untried {
            return false;
        }
        self.phase = MatrixPhase::Racing;
        let is_rash = at.point.oracle.structure() == Structure::Residuals
            && step.is_some_and(|step| step.stepsize < SHORT_STEP);
        if is_rash {
            self.damping = self.damping.max(DAMPING_AFTER_SHORT_STEP);
            at.damp(system, self.damping);
        }
        is_rash
    }

    /// The winner between the steps on H and on B, from a point where f is `value`.
    pub(super) fn judge_race(
        &mut self,
        [on_hessian, on_semidefinite]: [Option<&AcceptedStep>; 2],
        value: f64,
    ) -> Matrix {
        let gain =
            |step: Option<&AcceptedStep>| step.map_or(f64::NEG_INFINITY, |step| value - step.value);
        let is_trusted = |step: &&AcceptedStep| step.stepsize >= SHORT_STEP || on_hessian.is_none();
        let winner = |share: f64| match gain(on_semidefinite.filter(is_trusted))
            > share * gain(on_hessian)
        {
            true => Matrix::Semidefinite,
            false => Matrix::Hessian,
        };
        if let Some(race) = &mut self.race {
            let leader = winner(LEADING_SHARE);
            race.interval = match std::mem::replace(&mut race.leader, leader) == leader {
                true => race.interval.saturating_mul(2).min(u32::MAX as usize),
                false => INTERVAL_AFTER_UPSET,
            };
            race.countdown = if self.is_cheap { 0 } else { race.interval };
        }
        winner(1.0)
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
        self.damping = self.damping.clamp(LEAST_DAMPING, MOST_DAMPING);
        if self.phase == MatrixPhase::Cautious
            && !step.is_some_and(|step| step.makes_headway(before))
        {
            self.phase = MatrixPhase::Racing;
        }
        match step {
            None => {
                self.set_countdown(|_| 0);
                self.skips_left = 0;
            }
            Some(step) if !self.is_cheap && before - step.value >= FAST_PROGRESS * before.abs() => {
                self.set_countdown(|left| left.max(1));
                self.skips_left = self.skips_left.max(1);
            }
            Some(_) => (),
        }
    }

    /// The file has the phase as two flags, and an interval of 0 before the first race.
    pub(super) fn persist(&mut self, store: &mut Store) {
        store.added_later("indefinite.leads", |store| {
            let mut has_stepped = self.phase != MatrixPhase::Untried;
            let mut is_cautious = self.phase == MatrixPhase::Cautious;
            store.flag("indefinite.has_stepped", &mut has_stepped);
            store.added_later("indefinite.is_cautious", |store| {
                store.flag("indefinite.is_cautious", &mut is_cautious)
            });
            self.phase = match (is_cautious, has_stepped) {
                (true, _) => MatrixPhase::Cautious,
                (false, true) => MatrixPhase::Racing,
                (false, false) => MatrixPhase::Untried,
            };
            let parts = |race: Race| {
                (
                    race.leader == Matrix::Semidefinite,
                    race.interval,
                    race.countdown,
                )
            };
            let (mut leads, mut interval, mut countdown) = self.race.map(parts).unwrap_or_default();
            store.flag("indefinite.leads", &mut leads);
            store.count("indefinite.interval", &mut interval);
            store.count("indefinite.until_race", &mut countdown);
            self.race = (interval > 0).then_some(Race {
                leader: if leads {
                    Matrix::Semidefinite
                } else {
                    Matrix::Hessian
                },
                interval,
                countdown,
            });
            store.count("indefinite.skip", &mut self.skip);
            store.count("indefinite.skips_left", &mut self.skips_left);
            store.number("indefinite.damping", &mut self.damping);
            store.number("indefinite.blend", &mut self.blend);
        });
    }
}
