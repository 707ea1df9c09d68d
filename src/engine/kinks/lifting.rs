//! Gives each kink a variable t of its own, with constraints that keep t above it: its epigraph.
//!
//! The largest of some pieces, which includes |a|, becomes t ≥ each piece. Nested maxima share one t. A norm becomes
//! the second-order cone t ≥ ‖a‖.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::search::{KinkedTape, arguments, constants, is_level, passed_operand};
use crate::engine::ops::Op;
use crate::engine::record::Tracer;
use crate::engine::record::playback::{play, read};
use crate::engine::record::tape::Operand;
use crate::linalg::vector::max_abs;

/// A cone's rows are dense among themselves, so a longer norm is split over several cones.
pub(crate) const MOST_CONE_ROWS: usize = 8;

/// f needs a node, or the constraints do.
const FOR_OBJECTIVE: u8 = 1;
const FOR_CONSTRAINTS: u8 = 2;

/// A node of the tape, plus multiples of added variables.
struct AddedRow {
    operand: Operand,
    added: Vec<(usize, f64)>,
}

/// The outputs of a [`KinkedTape`] in x and the added variables, with the added rows after them.
pub(crate) struct LiftedTape {
    kinked: KinkedTape,
    /// For each id, the variable that stands for it, and who needs it.
    variables: Vec<Option<u32>>,
    needs: Vec<u8>,
    /// x and the added variables, at the point of the recording.
    pub(crate) start: Vec<f64>,
    /// The rows that must not be negative, and then those of the cones.
    rows: Vec<AddedRow>,
    /// The rows of each maximum, and those of each cone.
    maxima: Vec<Range<usize>>,
    pub(crate) cones: Vec<Range<usize>>,
}

fn scaled(operand: Operand, scale: f64, offset: f64) -> Operand {
    Operand {
        source: operand.source,
        scale: scale * operand.scale,
        offset: scale * operand.offset + offset,
    }
}

impl KinkedTape {
    /// How often each id is read.
    fn uses(&self) -> Vec<u32> {
        let mut uses = vec![0; self.tape.one as usize + 1 + self.tape.nodes.len()];
        for node in self.tape.nodes.iter() {
            (self.tape).for_each_source(node, node.op.arity(), |source, _| uses[source] += 1);
        }
        (self.outputs.iter()).for_each(|output| uses[output.source as usize] += 1);
        uses
    }

    /// The two pieces of kink `k` if it has one argument, and 1 if it is their larger or −1 if their smaller.
    fn pieces(&self, k: usize) -> Option<([Operand; 2], f64)> {
        match (
            self.kinks[k].op,
            &self.arguments[self.kinks[k].arguments.clone()],
        ) {
            (Op::Max, &[pair]) => Some((pair, 1.0)),
            (Op::Min, &[pair]) => Some((pair, -1.0)),
            (_, &[[a, _]]) => Some(([a, scaled(a, -1.0, 0.0)], 1.0)),
            _ => None,
        }
    }

    /// The pieces that a `pair` comes to. A kink of the same `sign` that nothing else `uses` is taken apart, and
    /// marked as `absorbed`.
    fn flatten(
        &self,
        pair: [Operand; 2],
        sign: f64,
        uses: &[u32],
        absorbed: &mut [bool],
    ) -> Vec<Operand> {
        let (mut found, mut pending) = (Vec::new(), pair.to_vec());
        let may_absorb = pair[0].source != pair[1].source;
        while let Some(piece) = pending.pop() {
            let inner = (self
                .kinks
                .binary_search_by_key(&piece.source, |kink| kink.id)
                .ok())
            .filter(|&k| may_absorb && uses[piece.source as usize] == 1 && !absorbed[k]);
            match inner.and_then(|k| Some((k, self.pieces(k)?))) {
                Some((k, (pair, own))) if own * piece.scale * sign > 0.0 => {
                    absorbed[k] = true;
                    pending.extend(pair.map(|side| scaled(side, piece.scale, piece.offset)));
                }
                _ => found.push(piece),
            }
        }
        found
    }
}

impl LiftedTape {
    /// The `kinked` tape was recorded at `x`.
    pub(crate) fn new(kinked: KinkedTape, x: &[f64]) -> Self {
        let numbers = play(&kinked.tape, &constants(x), &mut |_, _| None);
        let values: Vec<f64> = numbers.iter().map(Tracer::peek).collect();
        let (uses, mut absorbed) = (kinked.uses(), vec![false; kinked.kinks.len()]);
        let (mut variables, mut start) = (vec![None; values.len()], x.to_vec());
        let (mut rows, mut maxima, mut cones) =
            (Vec::new(), Vec::new(), Vec::<Vec<AddedRow>>::new());
        let (zero, mut known) = (Operand::term(kinked.tape.one, 0.0), FxHashMap::default());
        let row = |operand: Operand, added: &[(usize, f64)]| AddedRow {
            operand,
            added: added.to_vec(),
        };
        for (k, kink) in kinked.kinks.iter().enumerate().rev() {
            if absorbed[k] {
                continue;
            }
            let (t, value) = (start.len(), values[kink.id as usize]);
            let members = &kinked.arguments[kink.arguments.clone()];
            // f and the constraints often have the same kink, and then share its variable.
            let key = (
                kink.op as u8,
                bytemuck::cast_slice::<_, u8>(members.as_flattened()),
            );
            if *variables[kink.id as usize].insert(*known.entry(key).or_insert(t as u32))
                != t as u32
            {
                continue;
            }
            start.push(value);
            let tails = |members: &[[Operand; 2]], factor: f64| -> Vec<AddedRow> {
                (members
                    .iter()
                    .map(|&[a, _]| row(scaled(a, factor, 0.0), &[])))
                .collect()
            };
            if let Some((pair, sign)) = kinked.pieces(k) {
                let (pieces, first) =
                    (kinked.flatten(pair, sign, &uses, &mut absorbed), rows.len());
                rows.extend(
                    pieces
                        .iter()
                        .map(|&piece| row(scaled(piece, -sign, 0.0), &[(t, sign)])),
                );
                maxima.push(first..rows.len());
            } else if members.len() < MOST_CONE_ROWS {
                cones.push(
                    [row(zero, &[(t, 1.0)])]
                        .into_iter()
                        .chain(tails(members, 1.0))
                        .collect(),
                );
            } else {
                // With G groups, each has ‖a‖² ≤ τ·t/√G for a τ of its own, and Σ τ ≤ √G·t.
                let groups = members.chunks(MOST_CONE_ROWS - 2);
                let share = (groups.len() as f64).sqrt().recip();
                let mut budget = row(zero, &[(t, share.recip())]);
                for group in groups {
                    let squares: f64 = group.iter().map(|[a, _]| a.read(&values).powi(2)).sum();
                    let heads =
                        [1.0, -1.0].map(|sign| row(zero, &[(t, share), (start.len(), sign)]));
                    cones.push(heads.into_iter().chain(tails(group, 2.0)).collect());
                    budget.added.push((start.len(), -1.0));
                    start.push(if value > 0.0 {
                        squares / value / share
                    } else {
                        0.0
                    });
                }
                rows.push(budget);
            }
        }
        let append = |cone: Vec<AddedRow>| {
            let first = rows.len();
            rows.extend(cone);
            first..rows.len()
        };
        let mut lifted = Self {
            cones: cones.into_iter().map(append).collect(),
            needs: vec![0; values.len()],
            kinked,
            variables,
            start,
            rows,
            maxima,
        };
        lifted.mark_needs();
        lifted
    }

    fn mark_needs(&mut self) {
        let (tape, needs) = (&self.kinked.tape, &mut self.needs);
        let of_rows = self.rows.iter().map(|row| &row.operand);
        for (k, output) in self.kinked.outputs.iter().chain(of_rows).enumerate() {
            needs[output.source as usize] |= if k == 0 {
                FOR_OBJECTIVE
            } else {
                FOR_CONSTRAINTS
            };
        }
        for (k, node) in tape.nodes.iter().enumerate().rev() {
            let id = tape.one as usize + 1 + k;
            if let (own @ 1.., None) = (needs[id], self.variables[id]) {
                tape.for_each_source(node, node.op.arity(), |source, _| needs[source] |= own);
            }
        }
    }

    /// Whether the lifted problem is the user's at every x, and not only a relaxation of it.
    pub(crate) fn is_exact(&self) -> bool {
        self.kinked.is_global
    }

    /// The numbers of the ids that meet this `need`.
    fn play(&self, x: &[Tracer], need: u8) -> Vec<Tracer> {
        let tape = &self.kinked.tape;
        play(
            tape,
            &x[..tape.one as usize],
            &mut |id, numbers| match self.variables[id as usize] {
                _ if self.needs[id as usize] & need == 0 => Some(0.0.into()),
                Some(t) => Some(x[t as usize]),
                None => Some(read(passed_operand(tape, tape.node(id)?)?, numbers)),
            },
        )
    }

    pub(crate) fn objective(&self, x: &[Tracer]) -> Tracer {
        read(self.kinked.outputs[0], &self.play(x, FOR_OBJECTIVE))
    }

    /// The user's constraints, and then the added rows.
    pub(crate) fn constraints(&self, x: &[Tracer]) -> Vec<Tracer> {
        let numbers = self.play(x, FOR_CONSTRAINTS);
        let own = self.kinked.outputs[1..]
            .iter()
            .map(|&output| read(output, &numbers));
        let add = |sum: Tracer, &(j, factor): &(usize, f64)| sum + x[j] * factor;
        let added =
            (self.rows.iter()).map(|row| row.added.iter().fold(read(row.operand, &numbers), add));
        own.chain(added).collect()
    }

    /// Whether `x` lies on a kink that has not been lifted. The derivatives there show only one of its sides.
    pub(crate) fn is_on_other_kink(&self, x: &[f64]) -> bool {
        let tape = &self.kinked.tape;
        let is_left = |&(id, _): &(usize, _)| self.needs[id] != 0 && self.variables[id].is_none();
        let nodes = (tape.one as usize + 1..)
            .zip(tape.nodes.iter())
            .filter(is_left);
        let others: Vec<_> = nodes
            .filter_map(|(_, node)| arguments(tape, node))
            .collect();
        if others.is_empty() {
            return false;
        }
        let numbers = self.play(&constants(x), FOR_OBJECTIVE | FOR_CONSTRAINTS);
        let (values, typical): (Vec<f64>, _) = (
            numbers.iter().map(Tracer::peek).collect(),
            max_abs(&x[..tape.one as usize]),
        );
        (others.iter()).any(|own| is_level(tape, (&values, typical), own))
    }

    /// For each kink that a solution lies on, the variables that must have exact values there, with those. It is
    /// told by which added rows are `active`: two of a maximum, or all of a cone.
    pub(crate) fn pins(&self, active: &[bool]) -> Vec<Vec<(usize, f64)>> {
        let pin = |a: Operand, b: Operand| self.kinked.pin([a, b]);
        let on_seams = self.maxima.iter().filter_map(|rows| {
            let mut pieces = rows
                .clone()
                .filter(|&i| active[i])
                .map(|i| self.rows[i].operand);
            Some(pin(pieces.next()?, pieces.next()?).into_iter().collect())
        });
        let zero = Operand::term(self.kinked.tape.one, 0.0);
        let tips = self.cones.iter().filter(|rows| active[rows.end - 1]);
        let on_tips = tips
            .map(|rows| (rows.clone().filter_map(|i| pin(self.rows[i].operand, zero))).collect());
        on_seams.chain(on_tips).collect()
    }
}
