//! What a run tries before it ends on a plateau.
//!
//! An asymptote is often the fault of the first steps, which threw a variable into a region where f is flat.
//! So the run goes back and takes other steps. Until one of these restarts is below the plateau, the run
//! goes on showing the plateau, so that f is never seen to rise.

use crate::checkpoint::Store;
use crate::point::{BestPoint, Iterate};
use crate::report::{Runaway, Stop};

/// A restart must be lower by this share of |f| to count as another result.
const BETTER: f64 = 1e-6;

/// A restart that is still higher is given up after so many iterations, or as many as the plateau took.
const LEAST_BUDGET: usize = 300;

/// A variable that has shrunk to this share of its start has gone to 0 as the others ran away.
const SHRUNK: f64 = 1e-3;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Strategy {
    /// From the start, by heavily damped steps on the semidefinite matrix.
    LevenbergMarquardt,
    /// From the plateau's mirror image. A valley that leaves through +∞ often comes back from −∞,
    /// as that of a·e^(−bx) + c does where b passes 0.
    Mirror,
    /// From the start, by the cubic safeguard on H.
    Cubic,
}

impl Strategy {
    /// In the order in which they are tried.
    pub(super) const ALL: [Self; 3] = [Self::LevenbergMarquardt, Self::Mirror, Self::Cubic];
}

/// What becomes of an iteration's outcome.
#[derive(Debug, PartialEq)]
pub(super) enum Decision {
    /// The run goes on, or ends, as the iteration says.
    Keep,
    Restart,
}

/// A point where the run would have ended as [`Stop::Plateau`].
struct PlateauEnding {
    point: BestPoint,
    /// How much lower another result must be.
    margin: f64,
    /// For each variable, 1 or −1 if it runs away and else 0; and the one that runs fastest.
    signs: Vec<f64>,
    fastest: usize,
}

impl PlateauEnding {
    fn new(point: &Iterate<'_>, fastest: usize, runaways: &[Runaway]) -> Self {
        let mut signs = vec![0.0; point.x.len()];
        for runaway in runaways {
            signs[runaway.index] = if runaway.rises { 1.0 } else { -1.0 };
        }
        let least_size = f64::EPSILON * point.start_magnitude().min(1.0);
        Self {
            point: BestPoint {
                x: point.x.clone(),
                merit: point.value,
            },
            margin: BETTER * point.value.abs().max(least_size),
            signs,
            fastest,
        }
    }

    fn is_above(&self, value: f64) -> bool {
        value < self.point.merit - self.margin
    }

    /// Whether a restart that has ended at `point` is a better result. One that leaves a variable undetermined
    /// further out on the plateau has only followed that into rounding. One that is unbounded has left the
    /// model's domain through a pole.
    fn is_beaten_by(&self, point: &Iterate<'_>, stop: &Stop) -> bool {
        let is_further_out = |&i: &usize| self.signs[i] * (point.x[i] - self.point.x[i]) > 0.0;
        self.is_above(point.value)
            && !matches!(stop, Stop::Unbounded { .. })
            && !stop.undetermined().iter().any(is_further_out)
    }

    /// Each variable that has run away or vanished gets its size at the start, with the other sign.
    fn mirror_image(&self, run: &Iterate<'_>) -> Vec<f64> {
        let mirrored = |(i, &x): (usize, &f64)| {
            let scale = run.start_scale(i);
            let is_extreme = self.signs[i] != 0.0 || x.abs() < SHRUNK * scale;
            if is_extreme { scale.copysign(-x) } else { x }
        };
        self.point.x.iter().enumerate().map(mirrored).collect()
    }
}

#[derive(Default)]
pub(super) struct Restarts {
    /// The lowest so far.
    plateau: Option<PlateauEnding>,
    /// The restarts begun, the iterations allowed to each, and the iteration at which the present one is overdue.
    begun: usize,
    budget: usize,
    until: usize,
}

impl Restarts {
    /// The plateau, unless a point with this `value` is as low.
    pub(super) fn lower_than(&self, value: f64) -> Option<&BestPoint> {
        let best = self.plateau.as_ref().map(|plateau| &plateau.point);
        best.filter(|best| best.merit < value)
    }

    pub(super) fn has_begun(&self) -> bool {
        self.begun > 0
    }

    /// Judges an `iteration` that has led to `point`, and perhaps to a `stop`. It keeps the lowest plateau.
    pub(super) fn decide(
        &mut self,
        point: &Iterate<'_>,
        stop: Option<&Stop>,
        iteration: usize,
        may_restart: bool,
    ) -> Decision {
        let is_lowest = (self.plateau.as_ref()).is_none_or(|plateau| plateau.is_above(point.value));
        if let Some(Stop::Plateau {
            index, runaways, ..
        }) = stop
        {
            if is_lowest && !may_restart {
                return Decision::Keep;
            } else if (self.plateau.as_ref()).is_none_or(|known| point.value < known.point.merit) {
                self.plateau = Some(PlateauEnding::new(point, *index, runaways));
            }
            return Decision::Restart;
        }
        match (&self.plateau, stop) {
            // A restart has ended, and is no better than the plateau.
            (Some(plateau), Some(stop)) if !plateau.is_beaten_by(point, stop) => Decision::Restart,
            // It is still above the plateau at the end of its budget.
            (Some(_), None) if !is_lowest && iteration >= self.until => Decision::Restart,
            _ => Decision::Keep,
        }
    }

    /// The next of these `strategies`, and where it starts.
    pub(super) fn next(
        &mut self,
        strategies: &[Strategy],
        point: &Iterate<'_>,
        iteration: usize,
    ) -> Option<(Strategy, Vec<f64>)> {
        let (&strategy, plateau) = (strategies.get(self.begun)?, self.plateau.as_ref()?);
        if self.begun == 0 {
            self.budget = iteration.max(LEAST_BUDGET);
        }
        (self.begun, self.until) = (self.begun + 1, iteration.saturating_add(self.budget));
        let start = match strategy {
            Strategy::Mirror => plateau.mirror_image(point),
            Strategy::LevenbergMarquardt | Strategy::Cubic => point.origin.clone(),
        };
        Some((strategy, start))
    }

    /// The plateau's point and its ending.
    pub(super) fn give_up(&mut self) -> Option<(Vec<f64>, Stop)> {
        let PlateauEnding {
            point,
            signs,
            fastest: index,
            ..
        } = self.plateau.take()?;
        let runaway = |index: usize| Runaway {
            index,
            rises: signs[index] > 0.0,
        };
        let running = (0..signs.len()).filter(|&i| signs[i] != 0.0);
        let (at, runaways) = (point.x[index], running.map(runaway).collect());
        Some((
            point.x,
            Stop::Plateau {
                index,
                at,
                runaways,
            },
        ))
    }

    pub(super) fn persist(&mut self, size: usize, store: &mut Store) {
        store.added_later("detour.x", |store| {
            let (mut point, mut margin, mut signs, mut fastest) = match self.plateau.take() {
                Some(own) => (Some(own.point), own.margin, own.signs, own.fastest),
                None => Default::default(),
            };
            let mut value = point.as_ref().map_or(0.0, |point| point.merit);
            BestPoint::persist(&mut point, &mut value, ["detour.x", "detour.value"], store);
            store.number("detour.margin", &mut margin);
            store.numbers("detour.ways_off", &mut signs);
            store.count("detour.fastest", &mut fastest);
            store.count("detour.begun", &mut self.begun);
            store.count("detour.budget", &mut self.budget);
            store.count("detour.until", &mut self.until);
            let is_whole =
                |point: &BestPoint| [point.x.len(), signs.len()] == [size; 2] && fastest < size;
            store.require("detour.x", point.as_ref().is_none_or(is_whole));
            self.plateau = point.map(|point| PlateauEnding {
                point,
                margin,
                signs,
                fastest,
            });
        });
    }
}
