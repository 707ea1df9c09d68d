//! Straight-line formulas in the inputs and parameters of a template.

use crate::engine::ops::{Op, Symbol, Symbols};
use crate::engine::replay::structure::Map;

/// The derivatives that follow an [`Expression::Apply`]: by a, aa, b, bb and ab.
pub(super) const PARTS: usize = 5;

#[derive(Clone, Copy)]
pub(super) enum Expression {
    Constant(f64),
    Parameter(usize),
    /// In the source with the first number, the input with the second.
    Input(usize, usize),
    Add(Symbol, Symbol),
    Mul(Symbol, Symbol),
    Map(Map, Symbol),
    /// The value of an operation.
    Apply(Op, Symbol, Symbol),
    /// A derivative of the `Apply` before it.
    Part,
}

impl Expression {
    /// How many symbols it defines.
    pub(super) fn results(&self) -> usize {
        1 + PARTS * usize::from(matches!(self, Self::Apply(..)))
    }
}

/// Each expression reads only those before it.
#[derive(Default)]
pub(super) struct Formula {
    pub(super) expressions: Vec<Expression>,
    constants: Vec<(u64, Symbol)>,
}

impl Formula {
    pub(super) fn push(&mut self, expression: Expression) -> Symbol {
        self.expressions.push(expression);
        self.expressions.len() - 1
    }

    /// Like its product, this folds only what changes no bit of the result.
    pub(super) fn add(&mut self, a: Symbol, b: Symbol) -> Symbol {
        let is_neutral = |c: f64| c.to_bits() == (-0f64).to_bits();
        match (self.as_constant(a), self.as_constant(b)) {
            (Some(a), Some(b)) => self.constant(a + b),
            (Some(c), _) if is_neutral(c) => b,
            (_, Some(c)) if is_neutral(c) => a,
            _ => self.push(Expression::Add(a, b)),
        }
    }

    /// sum += term, where `None` is an empty sum.
    pub(super) fn accumulate(&mut self, sum: &mut Option<Symbol>, term: Symbol) {
        *sum = Some(sum.map_or(term, |sum| self.add(sum, term)));
    }

    /// The value of an operation, and then its [`PARTS`].
    pub(super) fn apply(&mut self, op: Op, a: Symbol, b: Symbol) -> [Symbol; 1 + PARTS] {
        let value = self.push(Expression::Apply(op, a, b));
        self.expressions.extend([Expression::Part; PARTS]);
        std::array::from_fn(|k| value + k)
    }
}

impl Symbols for Formula {
    fn reciprocal(&mut self, a: Symbol) -> Symbol {
        let one = self.constant(1.0);
        self.apply(Op::Over, a, one)[0]
    }

    fn constant(&mut self, value: f64) -> Symbol {
        if let Some(known) = self.constants.iter().find(|c| c.0 == value.to_bits()) {
            return known.1;
        }
        let id = self.push(Expression::Constant(value));
        self.constants.push((value.to_bits(), id));
        id
    }

    fn as_constant(&self, id: Symbol) -> Option<f64> {
        match self.expressions[id] {
            Expression::Constant(value) => Some(value),
            _ => None,
        }
    }

    fn mul(&mut self, a: Symbol, b: Symbol) -> Symbol {
        match (self.as_constant(a), self.as_constant(b)) {
            (Some(a), Some(b)) => self.constant(a * b),
            (Some(1.0), _) => b,
            (_, Some(1.0)) => a,
            _ => self.push(Expression::Mul(a, b)),
        }
    }
}
