//! Products and integer powers as formulas. A batch folds their constants and drops the partials
//! that it does not read, which it cannot do inside a call.

use super::special::MOST_SQUARED;

/// The number of an expression in a formula.
pub(crate) type Symbol = usize;

/// A formula that is being written.
pub(crate) trait Symbols {
    fn constant(&mut self, value: f64) -> Symbol;
    fn as_constant(&self, a: Symbol) -> Option<f64>;
    fn mul(&mut self, a: Symbol, b: Symbol) -> Symbol;

    fn reciprocal(&mut self, a: Symbol) -> Symbol;

    fn scaled(&mut self, c: f64, a: Symbol) -> Symbol {
        let c = self.constant(c);
        self.mul(c, a)
    }
}

/// A value, and its partials by a, aa, b, bb and ab.
pub(super) type SymbolicJet = [Symbol; 6];

pub(super) fn product(formula: &mut dyn Symbols, a: Symbol, b: Symbol) -> Option<SymbolicJet> {
    let [zero, one] = [0.0, 1.0].map(|c| formula.constant(c));
    Some([formula.mul(a, b), b, zero, a, zero, one])
}

pub(super) fn square(formula: &mut dyn Symbols, a: Symbol, _: Symbol) -> Option<SymbolicJet> {
    let two = formula.constant(2.0);
    power(formula, a, two)
}

/// aⁿ, by repeated squaring of a or of 1/a.
pub(super) fn power(formula: &mut dyn Symbols, a: Symbol, n: Symbol) -> Option<SymbolicJet> {
    let n = formula
        .as_constant(n)
        .filter(|n| (2.0..=MOST_SQUARED.into()).contains(&n.abs()))?;
    let base = if n < 0.0 { formula.reciprocal(a) } else { a };
    let mut powers = vec![formula.constant(1.0), base];
    for k in 2..=n.abs() as usize + 2 {
        powers.push(formula.mul(powers[k - k / 2], powers[k / 2]));
    }
    let [value, first, second] = [n, n - 1.0, n - 2.0].map(|k| powers[k.abs() as usize]);
    let (first, second) = (
        formula.scaled(n, first),
        formula.scaled(n * (n - 1.0), second),
    );
    let zero = formula.constant(0.0);
    Some([value, first, second, zero, zero, zero])
}
