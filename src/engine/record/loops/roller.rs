//! Cuts a tape into instances of bodies.
//!
//! As a rule the next nodes are a body that has followed the last one before. Where none is, the loop
//! that takes the most of the next nodes is sought. What lies between its instances is cut in the same way,
//! and what holds no loop becomes a body with one instance.

use std::ops::Range;

use super::body::{Body, RowKind};
use super::filter::{BodyFilter, MOST_IDS};
use super::period::{LoopSample, MOST_NODES};
use super::rolled::{BodyRun, Loops};
use super::window::{Position, Window};
use crate::engine::strips::LANES;
use crate::linalg::vector::vectorized;
use crate::runtime::memory::{self, Buffer};

/// A loop is sought once the window has so many nodes or terms: a few iterations of the longest body.
const LOOKAHEAD: (usize, usize) = (3 * MOST_NODES, 1 << 16);

/// The nodes that are rolled at once, and that stay in the window for f to read. Both fit the first cache.
const BATCH: usize = 512;
const RECENT: usize = 32;

/// A recording with more bodies, or more nodes in them, is taken not to repeat.
const MOST_BODIES: usize = 256;
const MOST_BODY_NODES: usize = 8 * MOST_NODES;

/// The most bodies that are tried after one, before the slow search.
const MOST_SUCCESSORS: usize = 8;

/// A gap of up to so many iterations is not searched for a loop of its own.
const SHORT_GAP: usize = 3;

/// A loop, and the id up to which it is the one that takes the most.
struct Region {
    sample: LoopSample,
    body: usize,
    end: u32,
}

struct Prediction {
    /// `None` until the body has had an instance that brought nothing new.
    filter: Option<BodyFilter>,
    /// The bodies that have followed it, the most frequent nearer the front.
    successors: Buffer<usize>,
}

pub(crate) struct Roller {
    pub(crate) loops: Loops,
    predictions: Vec<Prediction>,
    /// Each lies in a gap of the one before.
    regions: Vec<Region>,
    /// The body of the last instance.
    last: Option<usize>,
    /// Whether a loop has been found.
    pub(crate) repeats: bool,
    /// The nodes that the window needs for the next attempt.
    due: usize,
}

impl Roller {
    pub(crate) fn new(one: u32) -> Self {
        Self {
            loops: Loops::new(one),
            predictions: Vec::new(),
            regions: Vec::new(),
            last: None,
            repeats: false,
            due: LOOKAHEAD.0,
        }
    }

    #[inline]
    pub(crate) fn is_due(&self, window: Window<'_>) -> bool {
        window.tape.nodes.len() >= self.due || window.tape.sources.len() >= LOOKAHEAD.1
    }

    /// Whether there are too many nodes or terms to number.
    pub(crate) fn overflows(window: Window<'_>) -> bool {
        let (start, tape) = (window.start, window.tape);
        (tape.one as usize + start.nodes + tape.nodes.len()).max(start.terms + tape.sources.len())
            >= MOST_IDS - MOST_NODES
    }

    /// Whether the recording has too little that repeats. It then stays a plain tape.
    pub(crate) fn is_irregular(&self) -> bool {
        let bodies = &self.loops.bodies;
        bodies.len() > MOST_BODIES
            || bodies.iter().map(|body| body.nodes.len()).sum::<usize>() > MOST_BODY_NODES
    }

    /// Rolls the beginning of the window, or all of it if that is `the_end`. Returns how far it got.
    pub(crate) fn roll(&mut self, window: Window<'_>, the_end: bool) -> Position {
        let (size, mut at) = (window.tape.nodes.len(), Position::default());
        let stop = size.saturating_sub(if the_end { 0 } else { RECENT });
        self.due = BATCH;
        while at.nodes < stop {
            at = vectorized(
                #[inline(always)]
                || self.follow_predictions(window, at, stop),
            );
            let known = self
                .last
                .map_or(&[][..], |last| &self.predictions[last].successors);
            let len = |&body: &usize| self.loops.bodies[body].nodes.len();
            let longest = known.iter().map(len).max().unwrap_or(1);
            if at.nodes == stop || (!the_end && at.nodes + longest > stop) {
                self.due = BATCH + longest;
                break;
            }
            let fits = |&body: &usize| self.loops.bodies[body].fits(window, at.nodes);
            let body = match known.iter().copied().find(fits) {
                Some(body) => body,
                None if the_end
                    || size - at.nodes >= LOOKAHEAD.0
                    || window.tape.sources.len() - at.terms >= LOOKAHEAD.1 =>
                {
                    self.search(window, at.nodes)
                }
                None => {
                    self.due = LOOKAHEAD.0;
                    break;
                }
            };
            at = self.take_slowly(window, at, body);
            if self.is_irregular() {
                break;
            }
        }
        (0..self.predictions.len()).for_each(|body| self.flush(window, body));
        at
    }

    /// The recording, once all of it is rolled.
    pub(crate) fn finish(mut self) -> Loops {
        let Loops { bodies, pool, .. } = &mut self.loops;
        bodies.iter_mut().for_each(|body| body.columns.finish(pool));
        self.loops.index_runs();
        self.loops
    }

    /// Takes instances for as long as a successor's filter passes them.
    #[inline(always)]
    fn follow_predictions(
        &mut self,
        window: Window<'_>,
        mut at: Position,
        stop: usize,
    ) -> Position {
        let mut k = 0;
        while let Some(last) = self.last
            && let Some(&next) = self.predictions[last].successors.get(k)
        {
            let body = &self.loops.bodies[next];
            if at.nodes + body.nodes.len() > stop {
                break;
            }
            let Some(filter) = &mut self.predictions[next].filter else {
                k += 1;
                continue;
            };
            let lane = (body.count() + filter.waiting) % LANES;
            let Some(end) = filter.pass(window, at, lane) else {
                k += 1;
                continue;
            };
            let (instance, has_rows) = (body.count() + filter.waiting, body.terms_and_rows().1 > 0);
            filter.waiting += 1;
            if next != last || has_rows {
                self.enter(window, at, (next, instance));
            }
            if lane == LANES - 1 {
                self.flush(window, next);
            }
            if k > 0 {
                self.predictions[last].successors.swap(k - 1, k);
            }
            (at, k) = (end, 0);
        }
        at
    }

    fn flush(&mut self, window: Window<'_>, body: usize) {
        if let Some(filter) = &mut self.predictions[body].filter {
            filter.flush(&mut self.loops.bodies[body], window, &mut self.loops.pool);
        }
    }

    /// Notes where an instance is, and stores its long rows.
    #[inline(always)]
    fn enter(&mut self, window: Window<'_>, at: Position, (body, instance): (usize, usize)) {
        let Loops {
            bodies, runs, rows, ..
        } = &mut self.loops;
        if self.last.replace(body) != Some(body) {
            let run = BodyRun {
                body: body as u32,
                first_id: window.id(at.nodes),
                first_instance: instance as u32,
                first_row: rows.len() as u32,
                first_term: (window.start.terms + at.terms) as u32,
            };
            memory::push(runs, run);
        }
        let body = &mut bodies[body];
        for &slot in &body.stored_rows {
            let (own, number) = (&body.nodes[slot], rows.len() as u32);
            let (sources, coefficients) = window.terms(&window.tape.nodes[at.nodes + slot]);
            body.columns.open_indices(own.edges.start)[instance % LANES] = number;
            rows.mixed
                .extend((own.kind == RowKind::Mixed).then_some(number));
            memory::extend_with(&mut rows.sources, sources.iter(), |source| *source);
            memory::extend_with(&mut rows.coefficients, coefficients.iter(), |c| *c);
            memory::push(&mut rows.starts, rows.sources.len() as u32);
        }
    }

    /// Takes an instance that fits a body, though no filter has passed it.
    fn take_slowly(&mut self, window: Window<'_>, at: Position, number: usize) -> Position {
        self.flush(window, number);
        if let Some(last) = self.last {
            let successors = &mut self.predictions[last].successors;
            if !successors.contains(&number) {
                successors.truncate(MOST_SUCCESSORS - 1);
                successors.push(number);
            }
        }
        let stored = self.loops.rows.sources.len();
        self.enter(window, at, (number, self.loops.bodies[number].count()));
        let Loops {
            bodies,
            pool,
            rows,
            one,
            ..
        } = &mut self.loops;
        let (body, filter) = (&mut bodies[number], &mut self.predictions[number].filter);
        if body.write(window, at.nodes, pool) {
            *filter = None;
        } else if filter.is_none() && body.count() > 0 {
            *filter = Some(BodyFilter::new(body, *one));
        }
        body.columns.advance(1, pool);
        Position {
            nodes: at.nodes + body.nodes.len(),
            terms: at.terms + body.terms_and_rows().0 as usize + (rows.sources.len() - stored),
            operands: at.operands + body.operands,
        }
    }

    /// The body that these nodes are an instance of, if there is one yet.
    fn known(&self, window: Window<'_>, nodes: Range<usize>) -> Option<usize> {
        let fits = |body: &Body| body.nodes.len() == nodes.len() && body.fits(window, nodes.start);
        self.loops.bodies.iter().position(fits)
    }

    fn known_or_new(&mut self, window: Window<'_>, nodes: Range<usize>) -> usize {
        self.known(window, nodes.clone()).unwrap_or_else(|| {
            self.loops.bodies.push(Body::new(window, nodes));
            self.predictions.push(Prediction {
                filter: None,
                successors: memory::empty(),
            });
            self.predictions.len() - 1
        })
    }

    /// The body that begins at node `at`.
    fn search(&mut self, window: Window<'_>, at: usize) -> usize {
        let mut gap = at..window.tape.nodes.len().min(at + LOOKAHEAD.0);
        let is_open = |region: &&Region| window.id(at) < region.end;
        self.regions
            .truncate(self.regions.iter().take_while(is_open).count());
        let mut depth = 0;
        while depth < self.regions.len() || self.add_region(window, gap.clone()) {
            let Region { body, sample, .. } = &self.regions[depth];
            let fits = |&k: &usize| self.loops.bodies[*body].fits(window, k);
            let is_last = || gap.len() <= SHORT_GAP * sample.nodes.len();
            match gap.clone().find(fits) {
                Some(next) if next == at => return *body,
                Some(next) => (gap.end, depth) = (next, depth + 1),
                None if is_last() => depth += 1,
                // That loop is over. A new one has its sample in the gap, so this ends.
                None => self.regions.truncate(depth),
            }
            if let Some(known) = self.known(window, gap.clone()) {
                return known;
            }
        }
        gap.end = gap.end.min(at + MOST_NODES);
        if let Some(Region { sample, body, .. }) = self.regions.last() {
            gap.end = sample.first_cut(window, gap.clone(), self.loops.bodies[*body].count() > 0);
        }
        self.known_or_new(window, gap)
    }

    /// Seeks a loop in a gap of the innermost one, and returns whether it has found one.
    fn add_region(&mut self, window: Window<'_>, gap: Range<usize>) -> bool {
        let around = self
            .regions
            .last()
            .map_or(0, |region| region.sample.nodes.len());
        let find = || LoopSample::find(window, gap.clone());
        let Some(sample) = (gap.len() > SHORT_GAP * around).then(find).flatten() else {
            return false;
        };
        let (body, end) = (
            self.known_or_new(window, sample.nodes.clone()),
            window.id(gap.end),
        );
        self.regions.push(Region { sample, body, end });
        self.repeats = true;
        true
    }
}
