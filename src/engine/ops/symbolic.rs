//! Operations as formulas. A batch folds their factors, shares their parts and drops the partials that
//! it does not read, which it cannot do inside a call.
//!
//! These forms need not follow the rule for 0·∞: where they give a result that is not finite, a
//! batch computes it again by the calls.

use super::special::MOST_SQUARED;

/// A known factor times an expression of a formula.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Symbol {
    pub(crate) factor: f64,
    pub(crate) id: u32,
}

/// A formula that is being written.
pub(crate) trait Symbols {
    fn literal(&mut self, value: f64) -> Symbol;
    fn as_literal(&self, a: Symbol) -> Option<f64>;
    fn mul(&mut self, a: Symbol, b: Symbol) -> Symbol;
    fn div(&mut self, a: Symbol, b: Symbol) -> Symbol;
    fn sqrt(&mut self, a: Symbol) -> Symbol;
    fn exp(&mut self, a: Symbol) -> Symbol;

    fn reciprocal(&mut self, a: Symbol) -> Symbol {
        let one = self.literal(1.0);
        self.div(one, a)
    }

    fn scaled(&mut self, c: f64, a: Symbol) -> Symbol {
        let c = self.literal(c);
        self.mul(c, a)
    }

    /// c·a·b.
    fn scaled_product(&mut self, c: f64, a: Symbol, b: Symbol) -> Symbol {
        let product = self.mul(a, b);
        self.scaled(c, product)
    }
}

/// A value, and its partials by a, aa, b, bb and ab.
pub(super) type SymbolicJet = [Symbol; 6];

/// From φ, φ′ and φ″.
fn unary(formula: &mut dyn Symbols, [value, first, second]: [Symbol; 3]) -> Option<SymbolicJet> {
    let zero = formula.literal(0.0);
    Some([value, first, second, zero, zero, zero])
}

pub(super) fn product(formula: &mut dyn Symbols, a: Symbol, b: Symbol) -> Option<SymbolicJet> {
    let [zero, one] = [0.0, 1.0].map(|c| formula.literal(c));
    Some([formula.mul(a, b), b, zero, a, zero, one])
}

pub(super) fn quotient(formula: &mut dyn Symbols, a: Symbol, b: Symbol) -> Option<SymbolicJet> {
    let (value, inverse) = (formula.div(a, b), formula.reciprocal(b));
    let by_b = formula.scaled_product(-1.0, value, inverse);
    let bb = formula.scaled_product(-2.0, by_b, inverse);
    let ab = formula.scaled_product(-1.0, inverse, inverse);
    Some([value, inverse, formula.literal(0.0), by_b, bb, ab])
}

/// b/a, for a constant b.
pub(super) fn over(formula: &mut dyn Symbols, a: Symbol, b: Symbol) -> Option<SymbolicJet> {
    let [value, _, _, first, second, _] = quotient(formula, b, a)?;
    unary(formula, [value, first, second])
}

pub(super) fn root(formula: &mut dyn Symbols, a: Symbol, _: Symbol) -> Option<SymbolicJet> {
    let value = formula.sqrt(a);
    let inverse = formula.reciprocal(value);
    let (first, square) = (formula.scaled(0.5, inverse), formula.mul(inverse, inverse));
    let second = formula.scaled_product(-0.5, first, square);
    unary(formula, [value, first, second])
}

pub(super) fn exponential(formula: &mut dyn Symbols, a: Symbol, _: Symbol) -> Option<SymbolicJet> {
    let value = formula.exp(a);
    unary(formula, [value; 3])
}

pub(super) fn square(formula: &mut dyn Symbols, a: Symbol, _: Symbol) -> Option<SymbolicJet> {
    let two = formula.literal(2.0);
    power(formula, a, two)
}

/// aⁿ, by repeated squaring of a or of 1/a.
pub(super) fn power(formula: &mut dyn Symbols, a: Symbol, n: Symbol) -> Option<SymbolicJet> {
    let n = formula
        .as_literal(n)
        .filter(|&n| (2.0..=MOST_SQUARED.into()).contains(&n.abs()) || n == -1.0)?;
    let base = if n < 0.0 { formula.reciprocal(a) } else { a };
    let mut powers = vec![formula.literal(1.0), base];
    for k in 2..=n.abs() as usize + 2 {
        powers.push(formula.mul(powers[k - k / 2], powers[k / 2]));
    }
    let [value, first, second] = [n, n - 1.0, n - 2.0].map(|k| powers[k.abs() as usize]);
    let (first, second) = (
        formula.scaled(n, first),
        formula.scaled(n * (n - 1.0), second),
    );
    unary(formula, [value, first, second])
}
