//! `Iterator::sum` of recording numbers.
//!
//! Where each term takes operations of its own, adding it to a running sum would start a new
//! row. Nothing sees the partial sums of an iterator, so here the terms wait, and are
//! written many to a row.

use super::entry::{self, Term};
use super::number::Tracer;
use super::pen::Pen;
use super::recorder::with_pen;
use super::tape::Handle;

/// The terms wait once the sum has had to start so many rows.
const PATIENCE: usize = 4;

const MOST_WAITING: usize = 256;

struct Waiting {
    run: u32,
    /// The sum so far, and then the terms after it.
    terms: Vec<(u32, f64)>,
}

impl Waiting {
    /// `run` is 0 for a constant, which is then the scale.
    #[inline(never)]
    fn push(&mut self, pen: &Pen, run: u32, (node, scale): Term) {
        if self.run != pen.run() || (run != self.run && run != 0) {
            entry::reject(pen, (run, self.run));
            return;
        }
        if self.terms.len() == MOST_WAITING {
            let sum = self.write(pen).id();
            self.terms.push((sum, 1.0));
        }
        let source = if run == 0 {
            pen.one()
        } else {
            pen.resolve(node)
        };
        self.terms.push((source, scale));
        // The term is its row as it is now.
        pen.close();
    }

    /// The sum, given its value.
    #[inline(always)]
    fn finish(&mut self, value: f64) -> Tracer {
        Tracer::of(self.run, with_pen(|pen| self.write(pen)), value)
    }

    #[inline(never)]
    fn write(&mut self, pen: &Pen) -> Handle {
        let row = match self.terms[..] {
            _ if self.run != pen.run() => entry::reject(pen, (self.run, self.run)),
            [first, second, ref rest @ ..] => {
                let row = pen.push_row([first, second]);
                let extend = |row: Handle, &(source, c)| row.ending_at(pen.push_term(source, c));
                rest.iter().fold(row, extend)
            }
            [(only, scale)] => pen.push_row([(only, scale), (pen.one(), -0.0)]),
            [] => Handle::of(pen.one()),
        };
        self.terms.clear();
        row
    }
}

#[inline(always)]
pub(super) fn sum(mut terms: impl Iterator<Item = Tracer>) -> Tracer {
    let (mut sum, mut rows) = (Tracer::constant(0.0), 0);
    let mut waiting = Waiting {
        run: 0,
        terms: Vec::new(),
    };
    'terms: loop {
        // A loop of its own, so that the terms of a linear row keep the sum in registers.
        let term = loop {
            let Some(term) = terms.next() else {
                break 'terms;
            };
            match sum.appended(term) {
                Some(longer) => sum = longer,
                None => break term,
            }
        };
        if rows <= PATIENCE {
            sum += term;
            rows += usize::from(!sum.is_constant() && !term.is_constant());
            if rows > PATIENCE {
                waiting.run = sum.run();
                sum = wait(&mut waiting, 0.0, sum);
            }
        } else if term.is_constant() && !term.value.is_finite() {
            (sum, rows) = (waiting.finish(sum.value).shifted(term.value), 0);
        } else {
            sum = wait(&mut waiting, sum.value, term);
        }
    }
    if rows <= PATIENCE {
        sum
    } else {
        waiting.finish(sum.value)
    }
}

/// Lets `term` wait, and returns a constant that carries the value of the sum.
#[inline(always)]
fn wait(waiting: &mut Waiting, so_far: f64, term: Tracer) -> Tracer {
    let (node, scale) = term.without_offset().term();
    let scale = if term.is_constant() {
        term.value
    } else {
        scale
    };
    with_pen(|pen| waiting.push(pen, term.run(), (node, scale)));
    Tracer::constant(so_far + term.value)
}
