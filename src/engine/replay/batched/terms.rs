//! f as batches over a linear layer, and what one pass over them gives.

use super::batch::Batch;
use super::branches::mix;
use super::quantity::{NonFinite, Quantity, zeroing_if_needed};
use super::template::Role;
use crate::engine::replay::fused::{CompensatedSum, Sinks, Sources, Strip};
use crate::engine::replay::linear::LinearLayer;
use crate::engine::replay::structure::FloorPart;
use crate::linalg::vector::{all_finite, make_finite};
use crate::runtime::memory::{self, Buffer};
use crate::runtime::workers::Workers;

pub(super) struct Terms {
    /// d.
    pub(super) variables: usize,
    /// The batches of terms.
    pub(super) batches: Buffer<Batch>,
    pub(super) guards: Buffer<Batch>,
    pub(super) offset: f64,
    pub(super) layer: LinearLayer,
    pub(super) workers: Workers,
}

/// A number for each variable and the constant, and one for each row.
pub(super) type Sums = [Buffer<f64>; 2];

/// A point, with the linear layer's values there.
pub(super) struct Inputs {
    /// The variables, and then the constant 1.
    pub(super) x: Buffer<f64>,
    pub(super) rows: Buffer<f64>,
}

impl Inputs {
    pub(super) fn sources(&self) -> Sources<'_> {
        [&self.x, &self.rows]
    }
}

impl Terms {
    /// Of terms and guards, which read the variables and the rows of a `layer`.
    pub(super) fn new(
        batches: impl Iterator<Item = Batch>,
        offset: f64,
        layer: LinearLayer,
        workers: Workers,
    ) -> Self {
        let mut terms = Self {
            variables: layer.variables,
            batches: memory::empty(),
            guards: memory::empty(),
            offset,
            layer,
            workers,
        };
        for batch in batches {
            match batch.template().role {
                Role::Term => terms.batches.push(batch),
                _ => terms.guards.push(batch),
            }
        }
        terms
    }

    /// The rows are not computed yet.
    pub(super) fn point(&self, x: &[f64]) -> Inputs {
        let mut point = memory::with_capacity(x.len() + 1);
        memory::extend(&mut point, x.iter().copied());
        point.push(1.0);
        Inputs {
            x: point,
            rows: memory::zeros(self.layer.len()),
        }
    }

    /// Calls `take` for each strip of `batch`, with its number of instances and the outputs that are kept.
    fn inspect(
        &self,
        (batch, at): (&Batch, &Inputs),
        what: (Quantity, NonFinite),
        sinks: &mut Sinks<'_>,
        mut take: impl FnMut(usize, &[Strip]),
    ) {
        let sources = [at.sources()];
        let take = &mut |strip, kept: &[Strip]| take(batch.streams.strip_len(strip), kept);
        batch.pass(what, &sources, &self.workers).run(sinks, take);
    }

    pub(super) fn has_guards(&self) -> bool {
        (self.guards.iter()).any(|batch| matches!(batch.template().role, Role::Guard { .. }))
    }

    /// A digest of the outcomes of the branches that have been joined, if there are any.
    pub(super) fn branch_outcomes(&self, at: &Inputs) -> Option<u64> {
        let mut outcomes = None;
        for batch in &self.guards {
            let Role::Branch { allowed } = batch.template().role else {
                continue;
            };
            let (digest, what) = (
                outcomes.get_or_insert(0),
                (Quantity::Value, NonFinite::Propagate),
            );
            self.inspect((batch, at), what, &mut Sinks::none(), |len, sides| {
                let pairs = sides[0].0[..len].iter().zip(&sides[1].0);
                let holds = pairs.map(|(a, b)| allowed.contains(a.partial_cmp(b)));
                *digest = mix(
                    *digest,
                    holds.fold(0, |bits, holds| bits << 1 | u64::from(holds)),
                );
            });
        }
        outcomes
    }

    pub(super) fn guards_hold(&self, at: &Inputs) -> bool {
        self.guards.iter().all(|batch| {
            let Role::Guard { allowed, exact } = batch.template().role else {
                return true;
            };
            let (mut hold, what) = (true, (Quantity::Value, NonFinite::Propagate));
            self.inspect((batch, at), what, &mut Sinks::none(), |len, sides| {
                let mut pairs = sides[0].0[..len].iter().zip(&sides[1].0);
                hold = hold && pairs.all(|(&a, &b)| allowed.admit(a, b, exact));
            });
            hold
        })
    }

    pub(super) fn value(&self, at: &Inputs) -> f64 {
        self.total(at, Quantity::Value, &mut Sinks::none())
    }

    /// f, and the sums behind its gradient unless they need the rule for 0·∞.
    pub(super) fn value_and_slopes(&self, at: &Inputs) -> (f64, Option<Sums>) {
        let mut sums = self.zeros();
        let [variables, rows] = &mut sums;
        let value = self.total(at, Quantity::Gradient, &mut Sinks::of(variables, rows));
        let are_finite = |sums: &Sums| sums.iter().all(|sums| all_finite(sums));
        (value, Some(sums).filter(are_finite))
    }

    /// f, by a `quantity` that has the terms.
    fn total(&self, at: &Inputs, quantity: Quantity, sinks: &mut Sinks<'_>) -> f64 {
        let (mut value, sources) = (CompensatedSum::default(), [at.sources()]);
        for batch in &self.batches {
            let pass = batch.pass((quantity, NonFinite::Propagate), &sources, &self.workers);
            value = value.merged(pass.run(sinks, &mut |_, _| ()));
        }
        value.value() + self.offset
    }

    pub(super) fn zeros(&self) -> Sums {
        [self.variables + 1, self.layer.len()].map(|len| memory::brief((0..len).map(|_| 0.0)))
    }

    /// Passes the rows' part of [`Self::zeros`] back to the variables.
    pub(super) fn pull(&self, [mut sums, rows]: Sums) -> Buffer<f64> {
        self.layer.pull(&rows, &mut sums, &self.workers);
        sums.pop();
        sums
    }

    /// Sums `quantity` by variable, with `along(c)` in place of each coefficient c of a row.
    fn sum_along(
        &self,
        at: &Inputs,
        quantity: Quantity,
        non_finite: NonFinite,
        along: impl Fn(f64) -> f64,
    ) -> Vec<f64> {
        let [mut sums, rows] = self.sums(&[at.sources()], quantity, non_finite);
        self.layer.pull_along(&rows, &mut sums, along);
        sums[..self.variables].to_vec()
    }

    /// Sums what `quantity` gives for each input, by variable and by row.
    pub(super) fn sums(
        &self,
        sources: &[Sources<'_>],
        quantity: Quantity,
        non_finite: NonFinite,
    ) -> Sums {
        let mut sums = self.zeros();
        let [variables, rows] = &mut sums;
        for batch in &self.batches {
            let pass = batch.pass((quantity, non_finite), sources, &self.workers);
            pass.run(&mut Sinks::of(variables, rows), &mut |_, _| ());
        }
        sums
    }

    pub(super) fn gradient(&self, at: &Inputs) -> Buffer<f64> {
        let sums = |non_finite| self.sums(&[at.sources()], Quantity::Gradient, non_finite);
        let sums = zeroing_if_needed(sums, |sums| sums.iter().all(|sums| all_finite(sums)));
        self.pull(sums)
    }

    pub(super) fn diagonal(&self, at: &Inputs) -> Vec<f64> {
        let diagonal = |non_finite| self.sum_along(at, Quantity::Diagonal, non_finite, |c| c * c);
        let mut diagonal = zeroing_if_needed(diagonal, |diagonal| make_finite(diagonal));
        diagonal.iter_mut().for_each(|entry| *entry = entry.abs());
        diagonal
    }

    pub(super) fn underflows(&self, at: &Inputs) -> Vec<f64> {
        self.sum_along(at, Quantity::Underflows, NonFinite::Zero, |_| 1.0)
    }

    pub(super) fn curvature_floor(&self, at: &Inputs) -> Option<Vec<f64>> {
        let (mut floor, mut convex) = (vec![0.0; self.variables], true);
        for batch in &self.batches {
            let mut nodes = batch.template().active_backwards();
            if !convex || nodes.any(|node| FloorPart::of(node.op) == FloorPart::Indefinite) {
                return None;
            }
            let (what, sinks) = (
                (Quantity::Floor, NonFinite::Zero),
                &mut Sinks::of(&mut floor, &mut []),
            );
            self.inspect((batch, at), what, sinks, |len, seconds| {
                for Strip(lanes) in seconds {
                    convex &=
                        (lanes[..len].iter()).fold(true, |all, &second| all & (second >= 0.0));
                }
            });
        }
        convex.then_some(floor)
    }
}
