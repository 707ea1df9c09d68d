//! Chooses the next value of the variable along one side of a profile, and knows when to stop.
//!
//! Steps are even within a first guess of the interval, and then double. A step that is blocked is
//! halved. Once a point lies above the threshold, false position finds the crossing.

/// The points within the first guess of the interval's end, for the plot's sake.
const STEPS: f64 = 6.0;

/// Where the profile jumps or stops short of the threshold, the end is found to this share of its distance.
const EDGE_ACCURACY: f64 = 1e-10;

/// Fits may fail within this share of the distance of an end, as where the feasible set shrinks to a point.
const EDGE_MARGIN: f64 = 1e-4;

/// A value of the variable, and the rise of f there.
#[derive(Clone, Copy)]
pub(super) struct ProfilePoint {
    pub(super) at: f64,
    pub(super) rise: f64,
}

pub(super) struct Stepper {
    centre: f64,
    /// The first guess of the distance to the end.
    reach: f64,
    threshold: f64,
    /// The last point below the threshold, and the nearest one above it.
    pub(super) inside: ProfilePoint,
    above: Option<ProfilePoint>,
    /// The last value that was above the threshold or outside the domain.
    beyond: f64,
    /// The longest next step, with its sign.
    step: f64,
    was_blocked: bool,
    has_rechecked: bool,
    refinements: usize,
}

impl Stepper {
    /// `reach` has the sign of the side.
    pub(super) fn new(centre: f64, reach: f64, threshold: f64) -> Self {
        Self {
            centre,
            reach: reach.abs(),
            threshold,
            inside: ProfilePoint {
                at: centre,
                rise: 0.0,
            },
            above: None,
            beyond: f64::NAN,
            step: reach / STEPS,
            was_blocked: false,
            has_rechecked: false,
            refinements: 0,
        }
    }

    /// That of the last point inside from the fit, or the first guess if that is more.
    pub(super) fn distance(&self) -> f64 {
        (self.inside.at - self.centre).abs().max(self.reach)
    }

    /// Whether the profile is known to end close to the last point inside.
    pub(super) fn is_at_edge(&self) -> bool {
        (self.beyond - self.inside.at).abs() <= EDGE_MARGIN * self.distance()
    }

    /// The value to try, unless no room is left beyond the last point inside.
    pub(super) fn propose(&mut self) -> Option<f64> {
        let from = self.inside.at;
        let least = EDGE_ACCURACY * ((from - self.centre).abs() + self.reach * EDGE_MARGIN);
        let is_room =
            |to: f64| (to - from).abs() > least && ![from, to].contains(&from.midpoint(to));
        let farthest = from + self.step;
        let Some(above) = self.above else {
            return (farthest.is_infinite() || is_room(farthest)).then_some(farthest);
        };
        if !is_room(above.at) {
            // That fit started from far away, and may have found another local minimum.
            (self.above, self.step) = (None, above.at - from);
            return (!std::mem::replace(&mut self.has_rechecked, true)).then_some(above.at);
        }
        // The root of the rise is nearly linear, so false position is quick. Every third step
        // halves, so that it is sure.
        let root = |rise: f64| rise.max(0.0).sqrt() - self.inside.rise.max(0.0).sqrt();
        let guess = from + (above.at - from) * root(self.threshold) / root(above.rise);
        self.refinements += 1;
        let to = match is_room(guess) && guess != above.at && !self.refinements.is_multiple_of(3) {
            true => guess,
            false => from.midpoint(above.at),
        };
        match (to - from).abs() <= self.step.abs() {
            true => Some(to),
            false => is_room(farthest).then_some(farthest),
        }
    }

    /// Takes note of a point of the profile, and says whether it is inside the interval.
    pub(super) fn found(&mut self, point: ProfilePoint) -> bool {
        let was_blocked = std::mem::take(&mut self.was_blocked);
        if point.rise > self.threshold {
            (self.above, self.beyond) = (Some(point), point.at);
            return false;
        }
        self.inside = point;
        let is_even = (point.at - self.centre).abs() < self.reach;
        if !was_blocked && (!is_even || self.step.abs() <= 0.5 * self.reach / STEPS) {
            self.step *= 2.0;
        }
        true
    }

    /// Takes note of a value that gave no point: it was outside the domain, or else its fit failed.
    pub(super) fn blocked(&mut self, at: f64, is_outside: bool) {
        (self.step, self.was_blocked) = (0.5 * (at - self.inside.at), true);
        if is_outside {
            self.beyond = at;
        }
    }
}
