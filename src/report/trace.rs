//! The history of a run, in bounded memory.

use std::io::{self, Write};

use super::step_kind::StepKind;
use crate::checkpoint::Store;

/// Past this many records, every other one is dropped.
const MOST_RECORDS: usize = 16_384;

/// Room for a short run is taken at once.
const FIRST_ROOM: usize = 16;

/// One iterate, with the step that led to it.
///
/// δ, α and L are NaN where they do not apply: at the start, in an iteration that
/// found no step, and where another method than the step rule made it.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Record {
    /// k; 0 is the start.
    pub iteration: usize,
    /// f.
    pub value: f64,
    /// δ, the Newton decrement in the step's subspace, if the step used it.
    pub decrement: f64,
    /// α, the multiple of the Newton step; 1 for a regularised step.
    pub stepsize: f64,
    /// The step's constant L.
    pub constant: f64,
    /// The seconds since the run began.
    pub seconds: f64,
    /// The method that made the step.
    pub kind: StepKind,
}

/// The iterates of a run: all of the first 16,384, and after that an evenly spaced
/// selection of at most that many, with the last one.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Trace {
    records: Vec<Record>,
    /// Only iterations that are a multiple of 2 to this power are kept.
    thinning: usize,
}

impl Trace {
    /// The records, in order.
    pub fn records(&self) -> &[Record] {
        &self.records
    }

    /// Writes the records as CSV with a header. A NaN is an empty field.
    ///
    /// # Errors
    /// Those of the writer.
    pub fn write_csv(&self, writer: impl Write) -> io::Result<()> {
        let mut writer = io::BufWriter::new(writer);
        writeln!(
            writer,
            "iteration,value,decrement,stepsize,constant,seconds,kind"
        )?;
        for record in &self.records {
            write!(writer, "{}", record.iteration)?;
            for number in record.numbers() {
                if number.is_nan() {
                    write!(writer, ",")?
                } else {
                    write!(writer, ",{number:e}")?
                }
            }
            writeln!(writer, ",{}", record.kind)?;
        }
        writer.flush()
    }

    pub(crate) fn push(&mut self, record: Record) {
        self.records
            .pop_if(|last| last.iteration % (1 << self.thinning) != 0);
        if self.records.len() == MOST_RECORDS {
            self.thinning += 1;
            self.records
                .retain(|record| record.iteration % (1 << self.thinning) == 0);
        }
        if self.records.is_empty() {
            self.records.reserve_exact(FIRST_ROOM);
        }
        self.records.push(record);
    }

    pub(crate) fn relabel_last(&mut self, kind: StepKind) {
        if let Some(last) = self.records.last_mut() {
            last.kind = kind;
        }
    }

    pub(crate) fn persist(&mut self, store: &mut Store) {
        let rows = self.records.iter().map(|record| {
            [record.iteration as f64]
                .into_iter()
                .chain(record.numbers())
        });
        let mut numbers = rows.flatten().collect();
        store.numbers("trace.records", &mut numbers);
        store.count("trace.thinning", &mut self.thinning);
        let mut kinds: Vec<f64> = self
            .records
            .iter()
            .map(|record| record.kind.code())
            .collect();
        store.added_later("trace.kinds", |store| {
            store.numbers("trace.kinds", &mut kinds)
        });
        let record =
            |(place, &[k, value, decrement, stepsize, constant, seconds]): (usize, &[f64; 6])| {
                Record {
                    iteration: k as usize,
                    value,
                    decrement,
                    stepsize,
                    constant,
                    seconds,
                    kind: match kinds.get(place) {
                        _ if k == 0.0 => StepKind::Start,
                        code => code.map_or(StepKind::Unknown, |&code| StepKind::from_code(code)),
                    },
                }
            };
        self.records = numbers
            .as_chunks()
            .0
            .iter()
            .enumerate()
            .map(record)
            .collect();
    }
}

impl Record {
    /// Without the numbers of a step rule.
    pub(crate) fn new(kind: StepKind, iteration: usize, value: f64, seconds: f64) -> Self {
        Self {
            iteration,
            value,
            decrement: f64::NAN,
            stepsize: f64::NAN,
            constant: f64::NAN,
            kind,
            seconds,
        }
    }

    fn numbers(&self) -> [f64; 5] {
        [
            self.value,
            self.decrement,
            self.stepsize,
            self.constant,
            self.seconds,
        ]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hundred_million_iterations_stay_bounded_and_evenly_spaced() {
        let mut trace = Trace::default();
        (0..=100_000_001).for_each(|k| trace.push(Record::new(StepKind::Sketch, k, 0.0, 0.0)));
        assert!(trace.records.capacity() <= MOST_RECORDS && trace.records.len() > MOST_RECORDS / 2);
        let (last, spaced) = trace.records.split_last().unwrap();
        assert_eq!(last.iteration, 100_000_001);
        assert!(
            spaced
                .iter()
                .enumerate()
                .all(|(k, record)| record.iteration == k << trace.thinning)
        );
    }
}
