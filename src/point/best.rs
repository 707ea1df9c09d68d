//! The best point so far, for a run that may move on to worse ones.

use crate::checkpoint::Store;

/// A point that a run has left and may return to.
#[derive(Clone)]
pub(crate) struct BestPoint {
    pub(crate) x: Vec<f64>,
    /// What it is best in: f, or the violation of the constraints.
    pub(crate) merit: f64,
}

impl BestPoint {
    /// Saves or loads an optional point; an empty x means `None`. The file has a `merit` either way.
    pub(crate) fn persist(
        point: &mut Option<Self>,
        merit: &mut f64,
        [x_name, merit_name]: [&str; 2],
        store: &mut Store,
    ) {
        let mut x = point.take().map_or_else(Vec::new, |point| point.x);
        store.numbers(x_name, &mut x);
        store.number(merit_name, merit);
        *point = (!x.is_empty()).then_some(Self { x, merit: *merit });
    }
}

/// Where the lowest point is, seen from the current one.
enum Whereabouts {
    Here,
    /// The entries that have changed since, with their earlier values, in order. A coordinate step
    /// so costs no copy of x.
    Behind(Vec<(usize, f64)>),
    At(BestPoint),
}

/// Follows the lowest point through steps that may raise f.
pub(crate) struct LowestPoint {
    value: f64,
    whereabouts: Whereabouts,
}

fn undone(x: &[f64], journal: &[(usize, f64)], merit: f64) -> Whereabouts {
    let mut x = x.to_vec();
    journal
        .iter()
        .rev()
        .for_each(|&(i, earlier)| x[i] = earlier);
    Whereabouts::At(BestPoint { x, merit })
}

impl LowestPoint {
    /// The current point, where f has this `value`.
    pub(super) fn here(value: f64) -> Self {
        Self {
            value,
            whereabouts: Whereabouts::Here,
        }
    }

    /// Notes that some `entries` of `x`, or else all, are about to change and give `value`. A rise within
    /// the `allowance` leaves the new point the lowest.
    pub(super) fn note(
        &mut self,
        x: &[f64],
        entries: Option<&[usize]>,
        value: f64,
        allowance: f64,
    ) {
        if value <= self.value + allowance {
            return *self = Self::here(value);
        }
        let mut journal = match &mut self.whereabouts {
            Whereabouts::Here => Vec::new(),
            Whereabouts::Behind(journal) => std::mem::take(journal),
            Whereabouts::At(_) => return,
        };
        journal.extend(entries.into_iter().flatten().map(|&i| (i, x[i])));
        self.whereabouts = if entries.is_some() && journal.len() <= x.len() {
            Whereabouts::Behind(journal)
        } else {
            undone(x, &journal, self.value)
        };
    }

    /// The lowest point, unless it is the current `x`.
    pub(crate) fn elsewhere(&mut self, x: &[f64]) -> Option<&BestPoint> {
        if let Whereabouts::Behind(journal) = &self.whereabouts {
            self.whereabouts = undone(x, journal, self.value);
        }
        match &self.whereabouts {
            Whereabouts::At(point) => Some(point),
            _ => None,
        }
    }

    pub(super) fn persist(&mut self, x: &[f64], store: &mut Store) {
        let mut point = self.elsewhere(x).cloned();
        BestPoint::persist(&mut point, &mut self.value, ["best.x", "best.value"], store);
        self.whereabouts = point.map_or(Whereabouts::Here, Whereabouts::At);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_point_is_recovered_through_coordinate_steps_and_whole_ones() {
        let mut lowest = LowestPoint::here(1.0);
        lowest.note(&[0.0, 0.0, 0.0], Some(&[1]), 2.0, 0.0);
        lowest.note(&[0.0, 5.0, 0.0], Some(&[1, 2]), 3.0, 0.0);
        lowest.note(&[0.0, 6.0, 7.0], None, 4.0, 0.0);
        let point = lowest.elsewhere(&[9.0; 3]).unwrap();
        assert_eq!((&point.x[..], point.merit), (&[0.0; 3][..], 1.0));

        lowest.note(&[9.0; 3], None, 1.05, 0.1);
        assert!(lowest.elsewhere(&[8.0; 3]).is_none());
    }
}
