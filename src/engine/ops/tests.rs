//! Every row of the table against differences, and its forms against each other.

use num_dual::Dual2_64;

use super::{Jet, Kernel, Op, Rule, Symbol, Symbols, rule};

/// Computes a formula as it is written.
impl Symbols for Vec<f64> {
    fn constant(&mut self, value: f64) -> Symbol {
        self.push(value);
        self.len() - 1
    }

    fn as_constant(&self, a: Symbol) -> Option<f64> {
        Some(self[a])
    }

    fn reciprocal(&mut self, a: Symbol) -> Symbol {
        self.constant(1.0 / self[a])
    }

    fn mul(&mut self, a: Symbol, b: Symbol) -> Symbol {
        self.constant(self[a] * self[b])
    }
}

fn parts(jet: Jet) -> [f64; 6] {
    [jet.value, jet.a, jet.aa, jet.b, jet.bb, jet.ab]
}

/// Fetches the forms of an operation that only its [`Rule`] has.
struct Forms<'a>(&'a mut fn(f64, f64) -> (Jet, Dual2_64));

impl Kernel for Forms<'_> {
    fn run<R: Rule>(self) {
        *self.0 = |a, b| (R::vector_jet(a, b), R::dual(Dual2_64::new(a, 1.0, 0.0)));
    }
}

fn check(op: Op, a: f64, b: f64) {
    let (exact, h) = (parts(op.jet(a, b)), 1e-6);
    let agrees = |found: &[f64], tolerance: f64| {
        let close = |(x, y): (&f64, f64)| (x - y).abs() <= tolerance * (1.0 + y.abs());
        assert!(
            found.iter().zip(exact).all(close),
            "{op:?} at {a}: {found:?}, {exact:?}"
        );
    };
    let by = |operand: usize, part: usize| {
        let at = |h: f64| {
            parts(if operand == 0 {
                op.jet(a + h, b)
            } else {
                op.jet(a, b + h)
            })
        };
        if operand < op.varying() {
            (at(h)[part] - at(-h)[part]) / (2.0 * h)
        } else {
            0.0
        }
    };
    agrees(
        &[
            op.value(a, b),
            by(0, 0),
            by(0, 1),
            by(1, 0),
            by(1, 3),
            by(1, 1),
        ],
        1e-7,
    );
    for (part, is_declared) in [2, 4, 5].into_iter().zip(op.signature().second_partials) {
        let is_linear_here = op == Op::RootHuber && a < b * b && b > 0.0;
        assert_eq!(exact[part] != 0.0, is_declared && !is_linear_here, "{op:?}");
    }
    let (shape, jet) = (op.shape(|| b), op.jet(a, b));
    assert!(!shape.convex || jet.aa >= 0.0, "{op:?}");
    assert!(!shape.concave || jet.aa <= 0.0, "{op:?}");
    assert!(!shape.increasing || jet.a >= 0.0, "{op:?}");
    let mut formula = vec![a, b];
    if let Some(symbols) = op.symbolic(&mut formula, [0, 1]) {
        agrees(&symbols.map(|symbol| formula[symbol]), 1e-15);
    }
    let mut forms: fn(f64, f64) -> _ = |_, _| unreachable!();
    op.dispatch(Forms(&mut forms));
    let (vector, dual) = forms(a, b);
    if op != Op::LnGamma || rule::LnGamma::in_vector_domain(a) {
        agrees(&parts(vector), 2e-14);
    }
    if op.arity() == 1 {
        agrees(&[dual.re, dual.v1, dual.v2], 1e-15);
    }
}

#[test]
fn every_form_of_every_operation() {
    for &op in Op::ALL {
        let mut points = vec![(0.3, 3.0), (-0.7, 4.0), (2.6, 7.0), (5.1, -2.0)];
        // A threshold is positive.
        points
            .iter_mut()
            .filter(|point| op == Op::RootHuber && point.1 < 0.0)
            .for_each(|point| point.1 = 2.0);
        points.retain(|&(a, b)| parts(op.jet(a, b)).iter().all(|part| part.is_finite()));
        assert!(points.len() >= 2, "{op:?}");
        points.into_iter().for_each(|(a, b)| check(op, a, b));
    }
}

#[test]
fn vector_forms_of_special_functions_keep_twelve_digits_over_their_domains() {
    fn compare<R: Rule>(a: f64) -> usize {
        let (found, exact) = (parts(R::vector_jet(a, 0.0)), parts(R::jet(a, 0.0)));
        let is_close = |(x, y): (&f64, &f64)| (x - y).abs() <= 1e-12 * y.abs();
        let is_inside = R::in_vector_domain(a);
        assert!(
            !is_inside || found.iter().zip(&exact).all(is_close),
            "{:?} at {a}: {found:?}, {exact:?}",
            R::OP
        );
        usize::from(is_inside)
    }
    let grid = || (-40_000..40_000).map(|k| f64::from(k) * 0.001_003);
    let positive = grid().flat_map(|a| [a, (6.0 * a).exp()]);
    assert!(grid().map(compare::<rule::LogCdf>).sum::<usize>() > 50_000);
    assert!(positive.map(compare::<rule::LnGamma>).sum::<usize>() > 50_000);
}
