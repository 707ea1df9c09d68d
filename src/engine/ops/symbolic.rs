//! The polynomial operations as formulas. A batch folds their constants and drops the partials
//! that it does not read, which it cannot do inside a call.

/// The number of an expression in a formula.
pub(crate) type Symbol = usize;

/// A formula that is being written.
pub(crate) trait Symbols {
    fn constant(&mut self, value: f64) -> Symbol;
    fn as_constant(&self, a: Symbol) -> Option<f64>;
    fn mul(&mut self, a: Symbol, b: Symbol) -> Symbol;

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

/// aⁿ for n from 2 to 4, multiplied out as the scalar rule does it.
pub(super) fn power(formula: &mut dyn Symbols, a: Symbol, n: Symbol) -> Option<SymbolicJet> {
    let n = formula.as_constant(n).filter(|n| (2.0..=4.0).contains(n))?;
    let ([zero, one], square) = ([0.0, 1.0].map(|c| formula.constant(c)), formula.mul(a, a));
    let powers = [
        one,
        a,
        square,
        formula.mul(square, a),
        formula.mul(square, square),
    ];
    let slope = formula.scaled(n, powers[n as usize - 1]);
    let second = formula.scaled(n * (n - 1.0), powers[n as usize - 2]);
    Some([powers[n as usize], slope, second, zero, zero, zero])
}
