//! The expressions that are the same for all instances, such as a transformed parameter of a model.
//! They are computed once for a pass, as scalars.

use super::formula::{Expression, Formula, Id, Input};
use super::instruction::Shared;

/// In place of the scalar of an expression that has none.
const NO_SCALAR: u32 = u32::MAX;

/// Each expression reads the scalars before it, by their numbers.
pub(super) struct Prologue(Vec<Expression>);

/// The scalar of each expression of a formula that has one.
pub(super) struct Hoisted(Vec<u32>);

impl Hoisted {
    pub(super) fn of(&self, id: Id) -> Option<Shared> {
        Some(Shared(self.0[id as usize])).filter(|scalar| scalar.0 != NO_SCALAR)
    }
}

impl Prologue {
    /// Takes the uniform expressions among those that have `reads`.
    pub(super) fn hoist(formula: &Formula, reads: &[u32]) -> (Self, Hoisted) {
        use Expression::*;
        let (mut scalars, mut numbers) = (Vec::new(), vec![NO_SCALAR; reads.len()]);
        for (id, &expression) in formula.expressions.iter().enumerate() {
            let at = |id: Id| numbers[id as usize];
            let is_uniform = match expression {
                Parameter(_) => false,
                Input(input) => input.is_uniform,
                _ => expression.operands().all(|id| at(id) != NO_SCALAR),
            };
            if reads[id] == 0 || !is_uniform {
                continue;
            }
            scalars.push(match expression {
                Literal(_) | Constant(_) | Parameter(_) | Input(_) => expression,
                Add(a, b) => Add(at(a), at(b)),
                Sub(a, b) => Sub(at(a), at(b)),
                Mul(a, b) => Mul(at(a), at(b)),
                Div(a, b) => Div(at(a), at(b)),
                Sqrt(a) => Sqrt(at(a)),
                Map(map, a) => Map(map, at(a)),
                Apply(op, a, b) => Apply(op, at(a), at(b)),
                Part(of, k) => Part(at(of), k),
            });
            numbers[id] = scalars.len() as u32 - 1;
        }
        (Self(scalars), Hoisted(numbers))
    }

    pub(super) fn evaluate(
        &self,
        constants: &[f64],
        read: impl Fn(Input) -> f64,
        scalars: &mut Vec<f64>,
    ) {
        scalars.resize(self.0.len(), 0.0);
        let mut parts = Default::default();
        for (k, &expression) in self.0.iter().enumerate() {
            let at = |id: Id| scalars[id as usize];
            scalars[k] = match expression {
                Expression::Literal(bits) => f64::from_bits(bits),
                Expression::Constant(k) => constants[k as usize],
                Expression::Parameter(_) => unreachable!("a parameter is never hoisted"),
                Expression::Input(input) => read(input),
                Expression::Add(a, b) => at(a) + at(b),
                Expression::Sub(a, b) => at(a) - at(b),
                Expression::Mul(a, b) => at(a) * at(b),
                Expression::Div(a, b) => at(a) / at(b),
                Expression::Sqrt(a) => at(a).sqrt(),
                Expression::Map(map, a) => map.apply(at(a)),
                Expression::Apply(op, a, b) => {
                    parts = op.jet(at(a), at(b)).flat_if_overflowed().parts();
                    parts[0]
                }
                Expression::Part(_, k) => parts[usize::from(k)],
            };
        }
    }
}
