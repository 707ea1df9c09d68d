//! What a function that is computed in `f64` needs of the recording that it stands in.

use super::active::{observe, with_writer};
use super::node::jet_at;
use super::tape::{Operand, Tape, TapeFault};
use super::tracer::Tracer;
use crate::engine::ops::Op;
use crate::linalg::vector::finite_or_zero;

impl Tracer {
    #[inline(always)]
    pub(crate) fn peek(&self) -> f64 {
        self.value
    }

    /// Whether this number is on a recording, which then holds only at its own point.
    pub(crate) fn localize(&self) -> bool {
        if !self.is_constant() {
            observe(self.tag(), |writer| writer.localize());
        }
        !self.is_constant()
    }
}

/// Ends this thread's recording, if there is one.
pub(crate) fn fail(fault: TapeFault) {
    with_writer(|writer| writer.fail(fault));
}

/// For each variable that the `numbers` depend on: the variable less its value, and their derivatives by
/// it. `None` if those are more than `most`, or the tape is longer than `budget`.
pub(crate) fn tangents<'a>(
    numbers: impl Iterator<Item = &'a Tracer>,
    most: usize,
    budget: usize,
) -> Option<Vec<(Tracer, Vec<f64>)>> {
    let (tag, found) = with_writer(|writer| {
        let operand = |number: &Tracer| number.belongs_to(writer).then(|| number.operand(writer));
        let outputs: Vec<Operand> = numbers.map(operand).collect::<Option<_>>()?;
        let mut draft = writer.so_far()?;
        let is_affordable = !draft.tape.point.is_empty()
            && draft.end().nodes + draft.end().terms <= budget
            && draft.unroll().is_ok();
        let tape = &draft.tape;
        let variables = is_affordable
            .then(|| variables_read(tape, &outputs))
            .filter(|variables| variables.len() <= most)?;
        let (slopes, mut tangent) = slopes(tape);
        let by = |i: usize| {
            tangent[..=tape.one as usize].fill(0.0);
            tangent[i] = 1.0;
            carry_forwards(tape, &slopes, &mut tangent);
            let column = outputs
                .iter()
                .map(|output| output.scale * tangent[output.source as usize]);
            (i, tape.point[i], column.collect::<Vec<f64>>())
        };
        Some((draft.tag, variables.into_iter().map(by).collect::<Vec<_>>()))
    })?;
    Some(
        found
            .into_iter()
            .map(|(i, x, tangent)| (Tracer::variable(tag, i, x) - x, tangent))
            .collect(),
    )
}

fn variables_read(tape: &Tape, outputs: &[Operand]) -> Vec<usize> {
    let base = tape.one as usize + 1;
    let mut is_read = vec![false; base + tape.nodes.len()];
    outputs
        .iter()
        .for_each(|output| is_read[output.source as usize] = true);
    for (k, node) in tape.nodes.iter().enumerate().rev() {
        if is_read[base + k] {
            tape.for_each_source(node, node.op.varying(), |source, _| is_read[source] = true);
        }
    }
    (0..base - 1).filter(|&i| is_read[i]).collect()
}

/// The partials of the operations by their varying sources, in the tape's order; and the value of each id.
fn slopes(tape: &Tape) -> (Vec<f64>, Vec<f64>) {
    let (mut slopes, mut values) = (Vec::new(), [&tape.point[..], &[1.0]].concat());
    values.reserve_exact(tape.nodes.len());
    for node in tape.nodes.iter() {
        let mut value = -0.0;
        if node.op == Op::Sum {
            tape.for_each_term(node, |source, c| value += c * values[source]);
        } else {
            let operands = [0, node.op.arity() - 1].map(|k| tape.operand(node, k));
            let jet = jet_at(|a, b| node.op.jet(a, b), &operands, &values);
            slopes.extend(
                [jet.a, jet.b]
                    .into_iter()
                    .take(node.op.varying())
                    .map(finite_or_zero),
            );
            value = jet.value;
        }
        values.push(value);
    }
    (slopes, values)
}

/// Computes the `tangent` of every node from those of the variables.
fn carry_forwards(tape: &Tape, slopes: &[f64], tangent: &mut [f64]) {
    let mut slopes = slopes.iter();
    for (id, node) in (tape.one as usize + 1..).zip(tape.nodes.iter()) {
        let mut sum = 0.0;
        if node.op == Op::Sum {
            tape.for_each_term(node, |source, c| sum += c * tangent[source]);
        } else {
            for (k, slope) in (0..node.op.varying()).zip(&mut slopes) {
                sum += slope * tangent[tape.operand(node, k).source as usize];
            }
        }
        tangent[id] = sum;
    }
}
