//! Straight-line formulas in the inputs and parameters of a template.

use super::super::op::Op;

/// The number of an expression in its formula.
pub(super) type Id = usize;

/// The derivatives that follow an [`Expression::Apply`]: by a, aa, b, bb and ab.
pub(super) const PARTS: usize = 5;

/// A function of one number that has no derivative to speak of.
#[derive(Clone, Copy)]
pub(super) enum Map {
    FiniteOrZero,
    Magnitude,
    /// 1 for a number that is not normal, or else 0.
    Vanished,
}

#[derive(Clone, Copy)]
pub(super) enum Expression {
    Constant(f64),
    Parameter(usize),
    /// In the source with the first number, the input with the second.
    Input(usize, usize),
    Add(Id, Id),
    Mul(Id, Id),
    Map(Map, Id),
    /// The value of an operation.
    Apply(Op, Id, Id),
    /// A derivative of the `Apply` before it.
    Part,
}

/// Each expression reads only those before it.
#[derive(Default)]
pub(super) struct Formula {
    pub(super) expressions: Vec<Expression>,
    constants: Vec<(u64, Id)>,
}

impl Formula {
    pub(super) fn push(&mut self, expression: Expression) -> Id {
        self.expressions.push(expression);
        self.expressions.len() - 1
    }

    pub(super) fn constant(&mut self, value: f64) -> Id {
        if let Some(known) = self.constants.iter().find(|c| c.0 == value.to_bits()) {
            return known.1;
        }
        let id = self.push(Expression::Constant(value));
        self.constants.push((value.to_bits(), id));
        id
    }

    pub(super) fn as_constant(&self, id: Id) -> Option<f64> {
        match self.expressions[id] {
            Expression::Constant(value) => Some(value),
            _ => None,
        }
    }

    /// Like [`Formula::mul`], this folds only what changes no bit of the result.
    pub(super) fn add(&mut self, a: Id, b: Id) -> Id {
        let is_neutral = |c: f64| c.to_bits() == (-0f64).to_bits();
        match (self.as_constant(a), self.as_constant(b)) {
            (Some(a), Some(b)) => self.constant(a + b),
            (Some(c), _) if is_neutral(c) => b,
            (_, Some(c)) if is_neutral(c) => a,
            _ => self.push(Expression::Add(a, b)),
        }
    }

    pub(super) fn mul(&mut self, a: Id, b: Id) -> Id {
        match (self.as_constant(a), self.as_constant(b)) {
            (Some(a), Some(b)) => self.constant(a * b),
            (Some(1.0), _) => b,
            (_, Some(1.0)) => a,
            _ => self.push(Expression::Mul(a, b)),
        }
    }

    pub(super) fn scaled(&mut self, c: f64, a: Id) -> Id {
        let c = self.constant(c);
        self.mul(c, a)
    }

    /// sum += term, where `None` is an empty sum.
    pub(super) fn accumulate(&mut self, sum: &mut Option<Id>, term: Id) {
        *sum = Some(sum.map_or(term, |sum| self.add(sum, term)));
    }

    /// The value of an operation, and then its [`PARTS`].
    pub(super) fn apply(&mut self, op: Op, a: Id, b: Id) -> [Id; 1 + PARTS] {
        let value = self.push(Expression::Apply(op, a, b));
        self.expressions.extend([Expression::Part; PARTS]);
        std::array::from_fn(|k| value + k)
    }
}
