//! Every row of the table against differences, and its forms against each other.

use num_dual::Dual2_64;

use super::{Jet, Kernel, Op, Rule, Symbol, Symbols, rule};

/// Computes a formula as it is written: every symbol is a literal.
struct Numbers;

impl Symbols for Numbers {
    fn literal(&mut self, factor: f64) -> Symbol {
        Symbol { factor, id: 0 }
    }

    fn as_literal(&self, a: Symbol) -> Option<f64> {
        Some(a.factor)
    }

    fn mul(&mut self, a: Symbol, b: Symbol) -> Symbol {
        self.literal(a.factor * b.factor)
    }

    fn div(&mut self, a: Symbol, b: Symbol) -> Symbol {
        self.literal(a.factor / b.factor)
    }

    fn sqrt(&mut self, a: Symbol) -> Symbol {
        self.literal(a.factor.sqrt())
    }

    fn exp(&mut self, a: Symbol) -> Symbol {
        self.literal(a.factor.exp())
    }
}

/// Fetches the forms of an operation that only its [`Rule`] has.
struct Forms<'a>(&'a mut fn(f64, f64) -> (Option<Jet>, Dual2_64));

impl Kernel for Forms<'_> {
    fn run<R: Rule>(self) {
        *self.0 = |a, b| {
            (
                R::in_vector_domain(a, b).then(|| R::vector_jet(a, b)),
                R::dual(Dual2_64::new(a, 1.0, 0.0)),
            )
        };
    }
}

fn check(op: Op, a: f64, b: f64) {
    let (exact, h) = (op.jet(a, b).parts(), 1e-6);
    let agrees = |found: &[f64], tolerance: f64| {
        let close = |(x, y): (&f64, f64)| (x - y).abs() <= tolerance * (1.0 + y.abs());
        assert!(
            found.iter().zip(exact).all(close),
            "{op:?} at {a}: {found:?}, {exact:?}"
        );
    };
    let by = |operand: usize, part: usize| {
        let at = |h: f64| {
            Jet::parts(if operand == 0 {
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
    if let Some(symbols) = op.symbolic(&mut Numbers, [a, b].map(|x| Numbers.literal(x))) {
        agrees(&symbols.map(|symbol| symbol.factor), 1e-15);
    }
    let mut forms: fn(f64, f64) -> _ = |_, _| unreachable!();
    op.dispatch(Forms(&mut forms));
    let (vector, dual) = forms(a, b);
    if let Some(vector) = vector {
        agrees(&vector.parts(), 2e-14);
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
        points.retain(|&(a, b)| op.jet(a, b).parts().iter().all(|part| part.is_finite()));
        assert!(points.len() >= 2, "{op:?}");
        points.into_iter().for_each(|(a, b)| check(op, a, b));
    }
}

/// Compares a vector form with the library's, and returns 1 if the operands are in its domain. The value
/// may be off by so many `ulps`, and the derivatives must keep twelve digits.
fn compare<R: Rule>(a: f64, b: f64, ulps: f64) -> usize {
    let (found, exact) = (R::vector_jet(a, b).parts(), R::jet(a, b).parts());
    // The mixed partial of a power cancels.
    let size = |k: usize| {
        exact[k].abs()
            + if k == 5 && a != 0.0 {
                (exact[0] / a).abs()
            } else {
                0.0
            }
    };
    let share = |k: usize| if k == 0 { ulps * f64::EPSILON } else { 1e-12 };
    let is_close = |k: usize| (found[k] - exact[k]).abs() <= share(k) * size(k) + 1e-320;
    let is_inside = R::in_vector_domain(a, b);
    let has_sign = found[0].is_sign_negative() == exact[0].is_sign_negative();
    assert!(
        !is_inside || ((0..6).all(is_close) && has_sign),
        "{:?} at {a}, {b}: {found:?}, {exact:?}",
        R::OP
    );
    usize::from(is_inside)
}

#[test]
fn vector_forms_agree_with_the_library_over_their_domains() {
    type Comparison = fn(f64, f64, f64) -> usize;
    // Φ and ln Φ by the library lose the rounding of a/√2, which their tails magnify.
    let forms: [(Comparison, f64); 7] = [
        (compare::<rule::LogCdf>, 4000.0),
        (compare::<rule::LnGamma>, 4000.0),
        (compare::<rule::Cdf>, 1000.0),
        (compare::<rule::Erf>, 4.0),
        (compare::<rule::Erfc>, 8.0),
        (compare::<rule::Ln1p>, 4.0),
        (compare::<rule::ExpM1>, 4.0),
    ];
    let grid = || (-40_000..40_000).map(|k| f64::from(k) * 0.001_003);
    let wide = || grid().flat_map(|a| [a, (6.0 * a).exp(), -(6.0 * a).exp()]);
    for (compare, ulps) in forms {
        let edges = [
            -0.0,
            -1.0,
            f64::MAX,
            f64::INFINITY,
            f64::NEG_INFINITY,
            f64::NAN,
        ];
        let inside = wide().chain(edges).map(|a| compare(a, 0.0, ulps));
        assert!(inside.sum::<usize>() > 80_000);
    }
    let powers = |(a, k): (f64, u32)| {
        let b = [0.5, 1.5, -0.3, 7.0, -41.7, 300.1, 1e-9][k as usize % 7];
        compare::<rule::Powf>(a, b, 8.0) + compare::<rule::Pow>(a, b, 8.0)
    };
    assert!(wide().zip(0..).map(powers).sum::<usize>() > 80_000);
}
