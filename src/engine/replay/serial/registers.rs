//! Gives each tangent a register for as long as it is needed, so that few are.

use crate::engine::ops::Op;
use crate::engine::record::tape::{Operand, Tape};
use crate::memory::{self, Buffer};

/// The most variables: one lane each.
pub(super) const MOST_VARIABLES: usize = 16;

/// With more nodes than this at each depth, grouping them for the sweeps pays.
const NARROW: usize = 32;

/// So few nodes are not worth grouping at any width.
const FEW: usize = 512;

/// No derivative of f passes through the node.
pub(super) const INACTIVE: u32 = 0;

/// The node has an adjoint, but nothing nonlinear reads it, so it needs no tangent.
pub(super) const LINEAR: u32 = 1;

/// The register of variable 0. The other variables and the constant follow.
pub(super) const FIRST: u32 = 2;

pub(crate) struct Registers {
    /// For each id: [`INACTIVE`], [`LINEAR`], or its register.
    pub(super) of: Buffer<u32>,
    pub(super) count: usize,
}

impl Registers {
    /// Goes backwards, so a tangent's last reader takes its register and its node frees it.
    /// `None` for a recording that the sweeps suit better.
    pub(super) fn assign(tape: &Tape, output: Operand) -> Option<Self> {
        let base = tape.one as usize + 1;
        if tape.one as usize > MOST_VARIABLES {
            return None;
        }
        let (mut of, mut free) = (memory::zeros(base + tape.nodes.len()), Vec::new());
        let mut heights: Buffer<u32> = memory::zeros(of.len());
        of[output.source as usize] = LINEAR;
        (FIRST..).zip(&mut of[..base]).for_each(|(k, of)| *of = k);
        let mut count = FIRST + base as u32;
        for (k, node) in tape.nodes.iter().enumerate().rev() {
            let (own, height) = (of[base + k], heights[base + k]);
            if own == INACTIVE {
                continue;
            }
            let mut read = |source: u32, rise: u32| {
                let (of, above) = (&mut of[source as usize], &mut heights[source as usize]);
                *above = (height + rise).max(*above);
                if *of < FIRST && own == LINEAR && node.op == Op::Sum {
                    *of = LINEAR;
                } else if *of < FIRST {
                    *of = free.pop().unwrap_or_else(|| {
                        count += 1;
                        count - 1
                    });
                }
            };
            if node.op == Op::Sum {
                // A running sum is one row to the sweeps, so its head adds no depth.
                let sources = tape.sources[node.range()].iter().enumerate();
                sources.for_each(|(k, &source)| read(source, u32::from(k > 0)));
            } else {
                (0..node.op.varying()).for_each(|k| read(tape.operand(node, k).source, 1));
            }
            if own >= FIRST {
                free.push(own);
            }
        }
        let depth = heights[..base].iter().copied().max().unwrap_or(0) as usize;
        let count = count as usize;
        // A local recording is replayed once, which cannot repay grouping.
        let suits = tape.is_local || tape.nodes.len() <= FEW.max(NARROW * depth);
        suits.then_some(Self { of, count })
    }
}
