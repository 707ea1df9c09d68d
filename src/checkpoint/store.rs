//! The state of a run as named lists of numbers, which is what a checkpoint holds.
//!
//! The names are part of the file format, whatever the fields behind them are called.
#![allow(dead_code, reason = "only checkpoints use it")]

use std::collections::BTreeMap;

/// The most columns in a list of them, so that a corrupt count cannot exhaust the memory.
const MOST_COLUMNS: usize = 64;

/// Copies named values into a state or out of one, so that each part of a run lists
/// its fields once for both directions.
pub(crate) struct Store {
    state: BTreeMap<String, Vec<f64>>,
    loading: bool,
    /// Goes before every name.
    prefix: &'static str,
    /// The first name that was missing or had the wrong length.
    fault: Option<String>,
}

impl Store {
    pub(crate) fn save(visit: impl FnOnce(&mut Self)) -> BTreeMap<String, Vec<f64>> {
        let mut store = Self {
            state: BTreeMap::new(),
            loading: false,
            prefix: "",
            fault: None,
        };
        visit(&mut store);
        store.state
    }

    /// Fails with the first name that is missing or malformed.
    pub(crate) fn load(
        state: BTreeMap<String, Vec<f64>>,
        visit: impl FnOnce(&mut Self),
    ) -> Result<(), String> {
        let mut store = Self {
            state,
            loading: true,
            prefix: "",
            fault: None,
        };
        visit(&mut store);
        store.fault.map_or(Ok(()), Err)
    }

    /// Refuses what was loaded under `name`, unless it `is_sound`.
    pub(crate) fn require(&mut self, name: &str, is_sound: bool) {
        if !is_sound {
            self.fault.get_or_insert_with(|| name.to_owned());
        }
    }

    pub(crate) fn is_loading(&self) -> bool {
        self.loading
    }

    fn exchange(&mut self, name: &str, values: &mut Vec<f64>, fits: impl Fn(usize) -> bool) {
        let name = [self.prefix, name].concat();
        if !self.loading {
            self.state.insert(name, values.clone());
        } else if let Some(stored) = self.state.remove(&name).filter(|stored| fits(stored.len())) {
            *values = stored;
        } else {
            self.fault.get_or_insert(name);
        }
    }

    /// Entries that an earlier release did not write. Where `first` is missing, all stay as they are.
    pub(crate) fn added_later(&mut self, first: &str, visit: impl FnOnce(&mut Self)) {
        if !self.loading || self.state.contains_key(&[self.prefix, first].concat()) {
            visit(self);
        }
    }

    /// The entries of a run within the run.
    pub(crate) fn inner(&mut self, visit: impl FnOnce(&mut Self)) {
        self.prefix = "inner.";
        visit(self);
        self.prefix = "";
    }

    /// Whether all that was loaded so far is sound.
    pub(crate) fn is_sound(&self) -> bool {
        self.fault.is_none()
    }

    /// A list of any length.
    pub(crate) fn numbers(&mut self, name: &str, values: &mut Vec<f64>) {
        self.exchange(name, values, |_| true);
    }

    /// A list that keeps its length.
    pub(crate) fn vector(&mut self, name: &str, values: &mut Vec<f64>) {
        let length = values.len();
        self.exchange(name, values, |stored| stored == length);
    }

    pub(crate) fn number(&mut self, name: &str, value: &mut f64) {
        let mut values = vec![*value];
        self.vector(name, &mut values);
        *value = values[0];
    }

    pub(crate) fn count(&mut self, name: &str, count: &mut usize) {
        let mut value = *count as f64;
        self.number(name, &mut value);
        *count = value as usize;
    }

    pub(crate) fn flag(&mut self, name: &str, flag: &mut bool) {
        let mut count = usize::from(*flag);
        self.count(name, &mut count);
        *flag = count != 0;
    }

    /// One of some `choices`, by its place among them. Their order is part of the file format.
    pub(crate) fn choice<T: Copy + PartialEq>(&mut self, name: &str, value: &mut T, choices: &[T]) {
        let mut place = choices
            .iter()
            .position(|own| own == value)
            .unwrap_or(choices.len());
        self.count(name, &mut place);
        self.require(name, place < choices.len());
        *value = choices.get(place).copied().unwrap_or(*value);
    }

    /// A number that may be missing. The file then has the `absent` one.
    pub(crate) fn optional(&mut self, name: &str, value: &mut Option<f64>, absent: f64) {
        let mut number = value.unwrap_or(absent);
        self.number(name, &mut number);
        let is_absent = number == absent || (number.is_nan() && absent.is_nan());
        *value = (!is_absent).then_some(number);
    }

    pub(crate) fn columns(&mut self, name: &str, columns: &mut Vec<Vec<f64>>) {
        let mut count = columns.len();
        self.count(name, &mut count);
        columns.resize(count.min(MOST_COLUMNS), Vec::new());
        for (k, column) in columns.iter_mut().enumerate() {
            self.numbers(&format!("{name}.{k}"), column);
        }
    }
}
