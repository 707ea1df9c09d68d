//! `Iterator::sum` of recording numbers.
//!
//! Where each term takes operations of its own, adding it to a running sum would start a new
//! row. Nothing sees the partial sums of an iterator, so here the terms wait, and are
//! written many to a row.

use super::active::with_writer;
use super::entry::{self, Term};
use super::tape::Handle;
use super::tracer::Tracer;
use super::writer::Writer;

/// The terms wait once the sum has had to start so many rows. Short sums, as in a residual, are
/// faster written at once.
const ROWS_BEFORE_WAITING: usize = 4;

/// The terms of one row: few enough to wait in the first cache.
const MOST_WAITING: usize = 256;

struct PendingTerms {
    tag: u32,
    /// The sum so far, and then the terms after it.
    terms: Vec<(u32, f64)>,
}

impl PendingTerms {
    /// `tag` is 0 for a constant, which is then the scale.
    #[inline(never)]
    fn push(&mut self, writer: &Writer, tag: u32, (node, scale): Term) {
        if self.tag != writer.tag() || (tag != self.tag && tag != 0) {
            entry::reject(writer, (tag, self.tag));
            return;
        }
        if self.terms.len() == MOST_WAITING {
            let sum = self.write(writer).id();
            self.terms.push((sum, 1.0));
        }
        let source = if tag == 0 {
            writer.one()
        } else {
            writer.resolve(node)
        };
        self.terms.push((source, scale));
        // The term is its row as it is now.
        writer.close();
    }

    /// The sum, given its value.
    #[inline(always)]
    fn finish(&mut self, value: f64) -> Tracer {
        Tracer::of(self.tag, with_writer(|writer| self.write(writer)), value)
    }

    #[inline(never)]
    fn write(&mut self, writer: &Writer) -> Handle {
        let row = match self.terms[..] {
            _ if self.tag != writer.tag() => entry::reject(writer, (self.tag, self.tag)),
            [first, second, ref rest @ ..] => {
                let row = writer.push_row([first, second]);
                let extend = |row: Handle, &(source, c)| row.ending_at(writer.push_term(source, c));
                rest.iter().fold(row, extend)
            }
            [(only, scale)] => writer.push_row([(only, scale), (writer.one(), -0.0)]),
            [] => Handle::of(writer.one()),
        };
        self.terms.clear();
        row
    }
}

#[inline(always)]
pub(super) fn sum(mut terms: impl Iterator<Item = Tracer>) -> Tracer {
    let (mut sum, mut rows) = (Tracer::constant(0.0), 0);
    let mut waiting = PendingTerms {
        tag: 0,
        terms: Vec::new(),
    };
    'terms: loop {
        // A loop of its own, so that the terms of a linear row pass no other test.
        let term = loop {
            let Some(term) = terms.next() else {
                break 'terms;
            };
            match sum.appended(term) {
                Some(longer) => sum = longer,
                None => break term,
            }
        };
        if rows <= ROWS_BEFORE_WAITING {
            sum += term;
            rows += usize::from(!sum.is_constant() && !term.is_constant());
            if rows > ROWS_BEFORE_WAITING {
                waiting.tag = sum.tag();
                sum = wait(&mut waiting, 0.0, sum);
            }
        } else if term.is_constant() && !term.value.is_finite() {
            (sum, rows) = (waiting.finish(sum.value).shifted(term.value), 0);
        } else {
            sum = wait(&mut waiting, sum.value, term);
        }
    }
    if rows <= ROWS_BEFORE_WAITING {
        sum
    } else {
        waiting.finish(sum.value)
    }
}

/// Lets `term` wait, and returns a constant that carries the value of the sum.
#[inline(always)]
fn wait(waiting: &mut PendingTerms, so_far: f64, term: Tracer) -> Tracer {
    let (node, scale) = term.without_offset().term();
    let scale = if term.is_constant() {
        term.value
    } else {
        scale
    };
    with_writer(|writer| waiting.push(writer, term.tag(), (node, scale)));
    Tracer::constant(so_far + term.value)
}
