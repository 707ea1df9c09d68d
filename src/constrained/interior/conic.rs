//! The end of a run with cones. Once it is known where in each cone the solution lies, smooth constraints can take the
//! cones' place, and are polished like any others.

use super::active_set::ActiveSet;
use super::conclusion::Polished;
use super::cone::{eigenvalues, radius};
use super::polish::{Approach, polish};
use super::state::Interior;
use crate::error::Abort;
use crate::point::Iterate;
use crate::problem::Place;

/// A polished point or its multipliers may be outside a cone by this much. The scaled problem has sizes of about 1.
const OUTSIDE: f64 = 1e-10;

impl Interior<'_> {
    /// A stationary point near the iterate, if there is one.
    pub(super) fn polish(
        &mut self,
        point: &mut Iterate<'_>,
        tolerance: f64,
    ) -> Result<Option<Polished>, Abort> {
        let (mut at, size) = (self.now.clone(), self.scaled.size);
        let mut active = ActiveSet::guess(&self.scaled, &at.v, &self.barrier);
        let places = self.barrier.guess_places(&at.v);
        let Some(lifted) = self.scaled.lifted.as_ref().filter(|_| !places.is_empty()) else {
            return polish(
                &mut self.scaled,
                point,
                (at, active),
                Approach::Near,
                tolerance,
            );
        };
        let cones = || self.scaled.cones.iter().zip(&places);
        for (slacks, &place) in cones() {
            active.0[slacks.start] = (place != Place::Inside).then_some(1.0);
            (slacks.clone().skip(1).filter(|_| place == Place::Tip)).for_each(|j| active.fix(j));
        }
        let mut smooth = self
            .scaled
            .with_constraints(lifted.problem(places.clone())?, point);
        let Some(mut polished) =
            polish(&mut smooth, point, (at, active), Approach::Near, tolerance)?
        else {
            return Ok(None);
        };
        at = polished.at;
        let mut holds = self.scaled.evaluate(point, &mut at)?;
        for (slacks, &place) in cones() {
            let rows = slacks.start - size..slacks.end - size;
            let (c, y) = (&at.c[rows.clone()], &mut at.y[rows]);
            match place {
                Place::Tip => holds &= radius(y) <= OUTSIDE - y[0],
                Place::Surface => (1..y.len()).for_each(|i| y[i] = -y[0] * c[i] / radius(c)),
                Place::Inside => holds &= eigenvalues(c)[0] >= -OUTSIDE,
            }
        }
        polished.at = at;
        Ok(holds.then_some(polished))
    }
}
