//! The best point of a run whose steps may raise f, without a copy of x for each.

use crate::checkpoint::Store;

#[derive(Default)]
pub(crate) struct Best {
    pub(crate) value: f64,
    /// The entries that have changed since, with their earlier values, in order.
    journal: Vec<(usize, f64)>,
    /// The best point itself, once the journal would be the longer.
    copy: Vec<f64>,
}

impl Best {
    pub(crate) fn at(value: f64) -> Self {
        Self {
            value,
            ..Self::default()
        }
    }

    /// Notes that the entries `indices` of `x`, or all if there are none, are about
    /// to change and give `value`.
    pub(crate) fn note(&mut self, x: &[f64], indices: &[usize], value: f64, allowance: f64) {
        if value <= self.value + allowance {
            self.value = value;
            self.journal.clear();
            self.copy.clear();
        } else if self.copy.is_empty() {
            self.journal.extend(indices.iter().map(|&i| (i, x[i])));
            if indices.is_empty() || self.journal.len() > x.len() {
                self.settle(x);
            }
        }
    }

    fn settle(&mut self, x: &[f64]) {
        self.copy = x.to_vec();
        self.journal
            .drain(..)
            .rev()
            .for_each(|(i, earlier)| self.copy[i] = earlier);
    }

    /// The best point, unless it is the current `x`.
    pub(crate) fn elsewhere(&mut self, x: &[f64]) -> Option<&[f64]> {
        if !self.journal.is_empty() {
            self.settle(x);
        }
        Some(&self.copy[..]).filter(|copy| !copy.is_empty())
    }

    pub(crate) fn persist(&mut self, x: &[f64], store: &mut Store) {
        self.elsewhere(x);
        store.number("best.value", &mut self.value);
        store.numbers("best.x", &mut self.copy);
    }
}
