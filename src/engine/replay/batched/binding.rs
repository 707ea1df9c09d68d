//! How the instances of a template differ. With the template, that is all that their codes depend on.

use super::template::{ONE, Template};
use crate::engine::ops::Op;
use crate::engine::replay::fused::{Field, Streams};
use crate::engine::strips::IndexTable;
use crate::runtime::memory::{self, Buffer};

/// Where a code finds one of the template's constants.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Supply {
    /// In itself: these bits.
    Literal(u64),
    /// Among the numbers that all instances share.
    Constant,
    /// In the parameter of this number.
    Parameter(usize),
}

#[derive(PartialEq)]
pub(super) struct Binding {
    /// For the scale and the offset of each edge, and last for the factor on every term.
    pub(super) supplies: Buffer<Supply>,
    /// For each input, whether it is the same variable or row in all instances.
    pub(super) is_uniform: Buffer<bool>,
    /// And its place in a record of adjacent variables.
    pub(super) fields: Buffer<Field>,
}

impl Binding {
    /// Only the shared `values` that simplify a formula become literals, so other data seldom need other codes.
    pub(super) fn new(
        template: &Template,
        mut supplies: Buffer<Supply>,
        streams: &Streams,
    ) -> Self {
        let (values, inputs) = (&streams.constants, streams.addresses());
        let mut fix = |k: usize, simplifies: bool| {
            if simplifies && supplies[k] == Supply::Constant {
                supplies[k] = Supply::Literal(values[k].to_bits());
            }
        };
        let is_absent = |value: f64| value.to_bits() == (-0f64).to_bits();
        for (k, edge) in template.edges.iter().enumerate() {
            let (scale, offset) = (values[2 * k], values[2 * k + 1]);
            let is_constant = edge.slot == ONE && is_absent(scale);
            fix(2 * k, scale.abs() == 1.0 || is_constant);
            fix(
                2 * k + 1,
                if is_constant {
                    offset == 1.0
                } else {
                    is_absent(offset)
                },
            );
        }
        for power in template.nodes.iter().filter(|node| node.op == Op::Powi) {
            fix(2 * (power.edges.end - 1) + 1, true);
        }
        fix(values.len() - 1, values[values.len() - 1].abs() == 1.0);
        Self {
            supplies,
            is_uniform: memory::collect((0..template.inputs.len()).map(|k| inputs.is_uniform(k))),
            fields: find_records(template, inputs),
        }
    }
}

/// Joins the irregular inputs that are adjacent variables in every instance, as the coordinates of a point are.
fn find_records(template: &Template, inputs: &IndexTable) -> Buffer<Field> {
    let own = |k: usize| Field {
        head: k as u16,
        field: 0,
    };
    let mut fields = memory::collect((0..template.inputs.len()).map(own));
    let irregular =
        (0..fields.len()).filter(|&k| !template.inputs[k].is_row && inputs.is_irregular(k));
    // Two records can overlap in one instance, so the candidates are those of the whole first strip.
    let mut sorted: Vec<_> = irregular.map(|k| (inputs.expand(0, k), k)).collect();
    sorted.sort_by_cached_key(|(indices, _)| {
        (indices.map(|i| i.wrapping_sub(indices[0])), indices[0])
    });
    for pair in sorted.windows(2) {
        let (column, next) = (pair[0].1, pair[1].1);
        if inputs.is_followed_by(column, next) {
            fields[next] = Field {
                field: fields[column].field + 1,
                ..fields[column]
            };
        }
    }
    fields
}
