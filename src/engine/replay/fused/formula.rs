//! Straight-line formulas in what an instance reads.
//!
//! An expression that is asked for twice is written once. Signs and the small factors of
//! derivatives travel with a [`Symbol`], so they cost nothing until a sum has to apply them, and
//! entries of H that differ only by such a factor are one expression.

use std::ops::RangeInclusive;

use rustc_hash::FxHashMap;

use crate::engine::ops::{Op, Symbol, Symbols};
use crate::engine::replay::structure::Map;

/// The derivatives that follow an [`Expression::Apply`]: by a, aa, b, bb and ab.
pub(super) const PARTS: usize = 5;

/// A factor outside this range is applied at once, so that no expression is far from the size of
/// the number that it stands for.
const CARRIED_FACTORS: RangeInclusive<f64> = 1e-9..=1e9;

/// The number of an expression.
pub(super) type Id = u32;

/// The expression 1, whose multiples are the literals.
const UNIT: Id = 0;

/// An entry of a vector, which one column of the instances' indices names.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Input {
    /// 0 for the point, and then the directions.
    pub(crate) source: u16,
    pub(crate) column: u16,
    pub(crate) is_row: bool,
    /// Whether all instances read the same entry.
    pub(crate) is_uniform: bool,
}

impl Input {
    /// Its vector, where each source has its variables and then its rows.
    #[inline(always)]
    pub(super) fn vector(self) -> usize {
        2 * usize::from(self.source) + usize::from(self.is_row)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Expression {
    /// The bits of a number.
    Literal(u64),
    /// A number that all instances share, and that is known only when the code runs.
    Constant(u32),
    /// A number that each instance has.
    Parameter(u32),
    Input(Input),
    Add(Id, Id),
    Sub(Id, Id),
    Mul(Id, Id),
    Div(Id, Id),
    Sqrt(Id),
    Map(Map, Id),
    /// The value of an operation of the table.
    Apply(Op, Id, Id),
    /// A derivative of that `Apply`, from 1 to [`PARTS`]. They follow it in order.
    Part(Id, u8),
}

impl Expression {
    /// What it reads. A square and a function of one number read that once.
    pub(super) fn operands(self) -> impl Iterator<Item = Id> {
        let (ids, count) = match self {
            Self::Literal(_) | Self::Constant(_) | Self::Parameter(_) | Self::Input(_) => {
                ([0; 2], 0)
            }
            Self::Sqrt(a) | Self::Map(_, a) | Self::Part(a, _) => ([a; 2], 1),
            Self::Mul(a, b) | Self::Apply(_, a, b) if a == b => ([a; 2], 1),
            Self::Add(a, b)
            | Self::Sub(a, b)
            | Self::Mul(a, b)
            | Self::Div(a, b)
            | Self::Apply(_, a, b) => ([a, b], 2),
        };
        ids.into_iter().take(count)
    }
}

/// Each expression reads only those before it.
pub(crate) struct Formula {
    pub(super) expressions: Vec<Expression>,
    known: FxHashMap<Expression, Id>,
}

fn plain(id: Id) -> Symbol {
    Symbol { factor: 1.0, id }
}

impl Formula {
    pub(crate) fn new() -> Self {
        Self {
            expressions: vec![Expression::Literal(1f64.to_bits())],
            known: FxHashMap::default(),
        }
    }

    fn write(&mut self, expression: Expression) -> Id {
        *self.known.entry(expression).or_insert_with(|| {
            self.expressions.push(expression);
            self.expressions.len() as Id - 1
        })
    }

    fn product(&mut self, a: Id, b: Id) -> Id {
        match (a.min(b), a.max(b)) {
            (UNIT, other) => other,
            (a, b) => self.write(Expression::Mul(a, b)),
        }
    }

    /// The expression of a symbol with its factor applied.
    pub(super) fn applied(&mut self, Symbol { factor, id }: Symbol) -> Id {
        if factor == 1.0 {
            return id;
        }
        let factor = self.write(Expression::Literal(factor.to_bits()));
        self.product(factor, id)
    }

    fn carrying(&mut self, factor: f64, id: Id) -> Symbol {
        let symbol = Symbol { factor, id };
        if id == UNIT || CARRIED_FACTORS.contains(&factor.abs()) {
            symbol
        } else {
            plain(self.applied(symbol))
        }
    }

    pub(crate) fn constant(&mut self, k: usize) -> Symbol {
        plain(self.write(Expression::Constant(k as u32)))
    }

    pub(crate) fn parameter(&mut self, k: usize) -> Symbol {
        plain(self.write(Expression::Parameter(k as u32)))
    }

    pub(crate) fn input(&mut self, input: Input) -> Symbol {
        plain(self.write(Expression::Input(input)))
    }

    pub(in crate::engine::replay) fn map(&mut self, map: Map, a: Symbol) -> Symbol {
        if let Some(value) = self.as_literal(a) {
            return self.literal(map.apply(value));
        }
        let a = self.applied(a);
        plain(self.write(Expression::Map(map, a)))
    }

    /// a + b to the last bit, the sign of a zero included.
    pub(crate) fn add(&mut self, a: Symbol, b: Symbol) -> Symbol {
        let is_neutral = |c: f64| c.to_bits() == (-0f64).to_bits();
        let (a, b) = match (self.as_literal(a), self.as_literal(b)) {
            (Some(a), Some(b)) => return self.literal(a + b),
            (Some(c), _) if is_neutral(c) => return b,
            (_, Some(c)) if is_neutral(c) => return a,
            _ if a.factor == -1.0 => (b, a),
            _ => (a, b),
        };
        let first = self.applied(a);
        let expression = if b.factor == -1.0 {
            Expression::Sub(first, b.id)
        } else {
            let second = self.applied(b);
            Expression::Add(first.min(second), first.max(second))
        };
        plain(self.write(expression))
    }

    /// a + b for derivatives, which may keep a common factor outside.
    pub(crate) fn sum(&mut self, a: Symbol, b: Symbol) -> Symbol {
        if a.factor.abs() != b.factor.abs() || !a.factor.is_normal() {
            return self.add(a, b);
        }
        let factor = b.factor / a.factor;
        let inner = self.add(plain(a.id), Symbol { factor, ..b });
        self.carrying(a.factor * inner.factor, inner.id)
    }

    /// total += term, where `None` is an empty sum.
    pub(crate) fn accumulate(&mut self, total: &mut Option<Symbol>, term: Symbol) {
        *total = Some(total.map_or(term, |total| self.sum(total, term)));
    }

    /// The value of an operation, and then its [`PARTS`].
    pub(crate) fn apply(&mut self, op: Op, a: Symbol, b: Symbol) -> [Symbol; 1 + PARTS] {
        let (a, b) = (self.applied(a), self.applied(b));
        let value = self.write(Expression::Apply(op, a, b));
        if value as usize + 1 == self.expressions.len() {
            let parts = (1..=PARTS as u8).map(|k| Expression::Part(value, k));
            self.expressions.extend(parts);
        }
        std::array::from_fn(|k| plain(value + k as Id))
    }
}

impl Symbols for Formula {
    fn literal(&mut self, factor: f64) -> Symbol {
        Symbol { factor, id: UNIT }
    }

    fn as_literal(&self, a: Symbol) -> Option<f64> {
        (a.id == UNIT).then_some(a.factor)
    }

    fn mul(&mut self, a: Symbol, b: Symbol) -> Symbol {
        let id = self.product(a.id, b.id);
        self.carrying(a.factor * b.factor, id)
    }

    fn div(&mut self, a: Symbol, b: Symbol) -> Symbol {
        let id = self.write(Expression::Div(a.id, b.id));
        self.carrying(a.factor / b.factor, id)
    }

    fn sqrt(&mut self, a: Symbol) -> Symbol {
        let a = self.applied(a);
        plain(self.write(Expression::Sqrt(a)))
    }

    fn exp(&mut self, a: Symbol) -> Symbol {
        self.apply(Op::Exp, a, a)[0]
    }
}
