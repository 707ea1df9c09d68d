//! Finds where the iterations of a loop begin and end, from the operations alone.
//!
//! The operations are read as a string. A loop is a piece of it that recurs, and an iteration begins
//! where the fewest values are in use.

use std::ops::Range;

use super::body::RowKind;
use super::window::Window;
use crate::runtime::memory::{self, Buffer};

/// The most nodes of a body.
pub(super) const MOST_NODES: usize = 4096;

/// The shortest piece that covers this share of the string is the loop. So an inner loop is taken for the
/// outer one only if little else is in that.
const NEARLY_ALL: f64 = 0.9;

/// Failing that, a piece must cover the first share, and the second times as much as any shorter one.
const LEAST_SHARE: f64 = 0.1;
const MUCH_MORE: f64 = 1.25;

const LEAST_REPEATS: usize = 3;

/// The most pieces whose occurrences are counted.
const MOST_CANDIDATES: usize = 24;

/// Loops are sought from these shares of the way. The very first iteration is often not like the others.
const PROBES: [f64; 3] = [0.3, 0.05, 0.65];

/// A node without its constants, and without saying which nodes or variables it reads.
#[inline(always)]
fn token(window: Window<'_>, k: usize) -> u32 {
    let (node, one) = (&window.tape.nodes[k], window.tape.one);
    let kind = RowKind::of(window, node);
    if kind != RowKind::Inline {
        return u32::MAX - kind as u32;
    }
    let (arity, [.., header]) = (Window::arity(node), bytemuck::cast::<_, [u32; 3]>(*node));
    let class = |k: usize| window.edge(node, k).source.cmp(&one) as u32 & 3;
    header ^ (arity as u32) << 16 ^ class(0) << 9 ^ class(arity - 1) << 11
}

/// For each position, for how long the string from there agrees with its beginning: Gusfield's Z values.
fn agreements(tokens: &[u32]) -> Buffer<u32> {
    let (mut z, mut known): (Buffer<u32>, _) = (memory::zeros(tokens.len()), 0..0);
    z[0] = tokens.len() as u32;
    for k in 1..tokens.len() {
        let mut len = match k < known.end {
            true => (z[k - known.start] as usize).min(known.end - k),
            false => 0,
        };
        if k + len >= known.end {
            len += (tokens[k + len..].iter().zip(&tokens[len..]))
                .take_while(|(a, b)| a == b)
                .count();
            known = k..k + len;
        }
        z[k] = len as u32;
    }
    z
}

/// The length of the piece at the beginning that recurs the most.
fn period(tokens: &[u32]) -> Option<usize> {
    let (z, size) = (agreements(tokens), tokens.len());
    let (mut best, mut needed) = (None, LEAST_SHARE * size as f64);
    let (mut shortest, mut candidates) = (1, 0);
    // Where the piece recurs. A longer one recurs at some of the same places.
    let mut starts: Vec<usize> = (0..size).filter(|&k| z[k] > 0).collect();
    for len in (1..=(size / 2).min(MOST_NODES)).filter(|&len| z[len] > 0) {
        // A piece that is itself a repetition is no better than its part.
        while shortest < len && shortest + (z[shortest] as usize) < len {
            shortest += 1;
        }
        if 2 * shortest <= len {
            continue;
        }
        starts.retain(|&k| z[k] as usize >= len.min(size - k));
        let (mut end, mut covered, mut repeats) = (0, 0, 0);
        for &k in &starts {
            if k >= end {
                end = size.min(k + len);
                (covered, repeats) = (covered + end - k, repeats + 1);
            }
        }
        if repeats >= LEAST_REPEATS && covered as f64 >= NEARLY_ALL * size as f64 {
            return Some(len);
        } else if repeats >= LEAST_REPEATS && covered as f64 >= needed {
            (best, needed) = (Some(len), MUCH_MORE * covered as f64);
        }
        candidates += 1;
        if candidates == MOST_CANDIDATES {
            break;
        }
    }
    best
}

/// Before each of some nodes, how many values are in use: those that are read from there on, by a node
/// within `reach` of them. That leaves out what a whole loop shares, and what it stores for later.
fn values_in_use(window: Window<'_>, range: Range<usize>, reach: usize) -> Buffer<u32> {
    let around =
        range.start.saturating_sub(reach)..(range.end + reach).min(window.tape.nodes.len());
    let mut last_readers = memory::collect(around.clone());
    for k in range.start..around.end {
        let node = &window.tape.nodes[k];
        let edges =
            (0..Window::arity(node)).take_while(|_| RowKind::of(window, node) == RowKind::Inline);
        for source in edges.filter_map(|edge| window.number(window.edge(node, edge).source)) {
            if source + reach >= k {
                last_readers[source - around.start] = k;
            }
        }
    }
    let mut counts: Buffer<u32> = memory::zeros(around.len() + 1);
    for (k, &last) in last_readers.iter().enumerate() {
        counts[k + 1] = counts[k + 1].wrapping_add(1);
        counts[last - around.start + 1] = counts[last - around.start + 1].wrapping_sub(1);
    }
    (1..counts.len()).for_each(|k| counts[k] = counts[k].wrapping_add(counts[k - 1]));
    memory::copied(&counts[range.start - around.start..range.end - around.start])
}

/// One iteration of a loop.
#[derive(Clone)]
pub(super) struct LoopSample {
    pub(super) nodes: Range<usize>,
    /// The values in use where it begins.
    carried: u32,
    tokens: Buffer<u32>,
}

impl LoopSample {
    /// The loop that takes the most of these nodes.
    pub(super) fn find(window: Window<'_>, range: Range<usize>) -> Option<Self> {
        if range.len() < 2 * LEAST_REPEATS {
            return None;
        }
        PROBES.into_iter().find_map(|share| {
            let probe = range.start + (share * range.len() as f64) as usize;
            let tokens = memory::collect((probe..range.end).map(|k| token(window, k)));
            let mut len = period(&tokens)?;
            let in_use = values_in_use(window, probe..probe + len, len + len / 2);
            let phase = (0..len).min_by_key(|&k| in_use[k])?;
            // Where iterations differ, the piece may have been the end of one and the beginning of another.
            if tokens.get(len..3 * len) != tokens.get(..2 * len) {
                len = period(&tokens[phase..]).unwrap_or(len);
            }
            Some(Self {
                nodes: probe + phase..probe + phase + len,
                carried: in_use[phase],
                tokens: memory::copied(&tokens[phase..phase + len]),
            })
        })
    }

    /// The end of the first body among some nodes that lie between instances of this one. They may be
    /// several iterations of other kinds, or what leads up to the loop and then its first iteration.
    pub(super) fn first_cut(
        &self,
        window: Window<'_>,
        gap: Range<usize>,
        has_begun: bool,
    ) -> usize {
        let reach = self.tokens.len() + self.tokens.len() / 2;
        let in_use = values_in_use(window, gap.clone(), reach);
        let agreement = |k: usize| {
            let pairs = (k..gap.end).zip(&self.tokens);
            pairs
                .take_while(|&(k, &own)| token(window, k) == own)
                .count()
        };
        // Nothing is carried into the first iteration.
        let carried = if has_begun { self.carried } else { 0 };
        let begins = |&k: &usize| {
            let len = agreement(k);
            (len > 0 && in_use[k - gap.start] <= carried) || 4 * len > 3 * self.tokens.len()
        };
        (gap.start + 1..gap.end).find(begins).unwrap_or(gap.end)
    }
}
