//! Every row of the table against differences, and its forms against each other.

use num_dual::Dual2_64;

use super::{Jet, Kernel, Op, Rule, Symbol, Symbols};

/// Computes a formula as it is written.
impl Symbols for Vec<f64> {
    fn constant(&mut self, value: f64) -> Symbol {
        self.push(value);
        self.len() - 1
    }

    fn as_constant(&self, a: Symbol) -> Option<f64> {
        Some(self[a])
    }

    fn mul(&mut self, a: Symbol, b: Symbol) -> Symbol {
        self.constant(self[a] * self[b])
    }
}

struct CheckAt(f64, f64);

impl Kernel for CheckAt {
    fn run<R: Rule>(self) {
        let (Self(a, b), op, h) = (self, R::OP, 1e-6);
        let parts = |jet: Jet| [jet.value, jet.a, jet.aa, jet.b, jet.bb, jet.ab];
        let exact = parts(R::jet(a, b));
        let agrees = |found: &[f64], tolerance: f64| {
            let close = |(x, y): (&f64, f64)| (x - y).abs() <= tolerance * (1.0 + y.abs());
            assert!(
                found.iter().zip(exact).all(close),
                "{op:?} at {a}: {found:?}, {exact:?}"
            );
        };
        let by = |operand: usize, part: usize| {
            let at = |h: f64| {
                if operand == 0 {
                    R::jet(a + h, b)
                } else {
                    R::jet(a, b + h)
                }
            };
            f64::from(operand < op.varying()) * (parts(at(h))[part] - parts(at(-h))[part])
                / (2.0 * h)
        };
        agrees(
            &[
                R::value(a, b),
                by(0, 0),
                by(0, 1),
                by(1, 0),
                by(1, 3),
                by(1, 1),
            ],
            1e-7,
        );
        for (part, is_declared) in [2, 4, 5].into_iter().zip(op.signature().second_partials) {
            assert_eq!(exact[part] != 0.0, is_declared, "{op:?}");
        }
        agrees(&parts(R::vector_jet(a, b)), 1e-15);
        let mut formula = vec![a, b];
        if let Some(symbols) = R::symbolic(&mut formula, 0, 1) {
            agrees(&symbols.map(|symbol| formula[symbol]), 0.0);
        }
        if op.arity() == 1 {
            let dual = R::dual(Dual2_64::new(a, 1.0, 0.0));
            agrees(&[dual.re, dual.v1, dual.v2], 1e-15);
        }
    }
}

#[test]
fn every_form_of_every_operation() {
    for &op in Op::ALL {
        let points = [(0.3, 3.0), (-0.7, 4.0), (2.6, 7.0), (5.1, -2.0)];
        let inside = points
            .iter()
            .filter(|(a, b)| op.jet(*a, *b).b.is_finite() && op.value(*a, *b).is_finite());
        assert!(
            inside.map(|&(a, b)| op.dispatch(CheckAt(a, b))).count() >= 2,
            "{op:?}"
        );
    }
}
