//! B from every replay, against matrices that are built from num-dual's derivatives.

use std::ops::Range;

use nalgebra::{DMatrix, DVector};
use num_dual::{Dual2DVec64, DualNum};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{ProjectedTerms, analyse};
use crate::engine::interface::Objective;
use crate::engine::record::tape::{Operand, Tape};
use crate::engine::record::{Arithmetic, Storage, Tracer, record};
use crate::engine::tests::expression::Expression;
use crate::engine::{Traced, interface::Sealed};
use crate::math::{log_sum_exp, softplus};
use crate::oracle::{Basis, Structure};
use crate::runtime::workers::Workers;

type TestFunction<'a> = &'a dyn Fn(&[Tracer]) -> Tracer;

const SIZE: usize = 7;

/// The terms of a case: a few, or enough for batches.
fn terms(seed: u64) -> Range<usize> {
    0..[8, 300][seed as usize / 2 % 2]
}

/// A number in (−1, 1) for each k, with no pattern.
fn noise(k: usize) -> f64 {
    ChaCha8Rng::seed_from_u64(k as u64).random_range(-1.0..1.0)
}

fn point(seed: usize) -> Vec<f64> {
    (0..SIZE).map(|i| noise(seed * SIZE + i)).collect()
}

/// The variables of term `k`.
fn arguments<D: Clone>(x: &[D], k: usize) -> [D; 3] {
    [0, 1, 3].map(|j| x[(k + j) % SIZE].clone())
}

/// A residual that is nonlinear whatever the expression is.
fn residual<D: DualNum<Primitive = f64>>(expression: &Expression, x: &[D], k: usize) -> D {
    let [a, b, c] = arguments(x, k);
    let bend = (a.clone() * (2.0 + noise(k))).sin();
    expression.value(&[a, b, c]) + bend + noise(k + 1000)
}

fn derivatives(
    f: impl Fn(&[Dual2DVec64]) -> Dual2DVec64,
    x: &[f64],
) -> (f64, DVector<f64>, DMatrix<f64>) {
    num_dual::hessian(|x| f(x.as_slice()), &DVector::from_column_slice(x))
}

fn plain_tape(f: TestFunction<'_>, x: &[f64]) -> (Tape, Operand) {
    let f = Objective::Local(Box::new(f));
    let recording = record(&f, x, Arithmetic::Folded, Storage::Plain).unwrap();
    (recording.tape, recording.output)
}

/// SᵀBS from the loops of f, where it has any, and from its plain tape.
fn matrices(f: TestFunction<'_>, x: &[f64], basis: &Basis) -> [DMatrix<f64>; 2] {
    [false, true].map(|is_plain| {
        let mut oracle = Traced.oracle(Objective::Local(Box::new(f)), Workers::new(1));
        if is_plain {
            oracle.use_sweeps();
        }
        oracle.start(x).unwrap();
        let found = oracle.semidefinite_model(basis).unwrap().unwrap().hessian;
        let mut square = DMatrix::zeros(found.size(), found.size());
        found.for_each(|i, j, entry| (square[(i, j)], square[(j, i)]) = (entry, entry));
        square
    })
}

/// Finds B semidefinite, and the same in every basis. It is `expected`, if that is given. Otherwise the two
/// replays may take f apart into different terms.
#[track_caller]
fn check(f: TestFunction<'_>, x: &[f64], expected: Option<DMatrix<f64>>) {
    let wholes = matrices(f, x, &Basis::Full).map(|found| expected.clone().unwrap_or(found));
    let allowed = 1e-9 * wholes[1].amax().max(1.0);
    assert!(
        wholes
            .iter()
            .all(|whole| whole.symmetric_eigenvalues().min() >= -allowed)
    );

    let columns = |rank: usize| Basis::fresh((1..=rank).map(|k| point(100 + k)).collect());
    for basis in [
        Basis::Full,
        Basis::Coordinates(vec![5, 0, 2]),
        columns(1),
        columns(5),
    ] {
        let mut sketch = DMatrix::zeros(SIZE, basis.rank(SIZE));
        for k in 0..sketch.ncols() {
            basis.for_each_entry(k, &mut |i, entry| sketch[(i, k)] = entry);
        }
        for (found, whole) in matrices(f, x, &basis).into_iter().zip(&wholes) {
            let expected = sketch.transpose() * whole * &sketch;
            let error = (found - &expected).amax();
            assert!(error <= allowed, "an error of {error:e} in {expected}");
        }
    }
}

#[test]
fn a_sum_of_squares_gives_the_gauss_newton_matrix() {
    for seed in 0..24 {
        let (expression, x) = (
            Expression::random(seed, 3, 8, seed % 3 == 0),
            point(seed as usize),
        );
        let square = |r: Tracer| if seed % 2 == 0 { r * r } else { r.powi(2) };
        let f = |x: &[Tracer]| {
            terms(seed)
                .map(|k| square(residual(&expression, x, k)))
                .sum()
        };
        let term = |k| {
            let (_, slope, _) = derivatives(|x| residual(&expression, x, k), &x);
            2.0 * &slope * slope.transpose()
        };
        check(&f, &x, Some(terms(seed).map(term).sum()));
    }
}

#[test]
fn a_convex_function_of_residuals_gives_the_generalised_matrix() {
    fn outer<D: DualNum<Primitive = f64> + Clone>(kind: u64, [a, b]: [D; 2]) -> D {
        match kind % 3 {
            0 => softplus(a) + (b * 0.1).exp(),
            1 => log_sum_exp(&[a, b]),
            // eᵀΩe, entry by entry.
            _ => a.clone() * a.clone() * 2.0 - a * b.clone() * 1.5 + b.clone() * b,
        }
    }
    for seed in 0..12 {
        let (expression, x) = (Expression::random(seed, 3, 6, false), point(seed as usize));
        let pair = |k: usize| [k, k + 1001];
        let term = |x: &[Tracer], k| outer(seed, pair(k).map(|k| residual(&expression, x, k)));
        let expected = |k| {
            let [a, b] = pair(k).map(|k| derivatives(|x| residual(&expression, x, k), &x));
            let (.., bend) =
                derivatives(|r| outer(seed, [r[0].clone(), r[1].clone()]), &[a.0, b.0]);
            let slopes = DMatrix::from_columns(&[a.1, b.1]);
            &slopes * bend * slopes.transpose()
        };
        let f = |x: &[Tracer]| terms(seed).map(|k| term(x, k)).sum();
        check(&f, &x, Some(terms(seed).map(expected).sum()));
    }
}

#[test]
fn an_element_gives_its_hessian_without_the_negative_eigenvalues() {
    fn energy<D: DualNum<Primitive = f64>>([a, b, c]: [D; 3], k: usize) -> D {
        (a * b * (2.0 + noise(k)) + c).cos()
    }
    for seed in 0..4 {
        let (f, x) = (
            |x: &[Tracer]| terms(seed).map(|k| energy(arguments(x, k), k)).sum(),
            point(seed as usize),
        );
        let projected = |k| {
            let mut eigen = derivatives(|x| energy(arguments(x, k), k), &x)
                .2
                .symmetric_eigen();
            eigen.eigenvalues.apply(|value| *value = value.max(0.0));
            eigen.recompose()
        };
        check(&f, &x, Some(terms(seed).map(projected).sum()));
    }
}

#[test]
fn any_sum_of_small_terms_gives_a_semidefinite_matrix() {
    for seed in 0..60 {
        let expression = Expression::random(seed, 3, 10, seed % 3 == 0);
        let term = |x: &[Tracer], k| expression.value(&arguments(x, k)) * (0.5 + noise(k));
        let f = |x: &[Tracer]| terms(seed).map(|k| term(x, k)).sum();
        check(&f, &point(seed as usize), None);
    }
}

#[test]
fn a_product_that_is_no_semidefinite_form_is_not_taken_for_one() {
    for (cross, expected) in [(1.9, Structure::Residuals), (2.1, Structure::Elements)] {
        let f = |x: &[Tracer]| {
            let (a, b) = (x[0].sin() + x[1], x[2].tanh() - x[3]);
            a * a + a * b * cross + b * b
        };
        let (mut tape, output) = plain_tape(&f, &point(0));
        assert!(analyse(&mut tape, output, true).0 == expected, "{cross}");
        check(&f, &point(0), None);
    }
}

#[test]
fn a_weighted_sum_of_two_energies_is_taken_apart() {
    let energy = |x: &[Tracer], k: f64| {
        x.windows(2)
            .map(|w| (w[0] * w[1] * k).cos())
            .sum::<Tracer>()
    };
    let f = |x: &[Tracer]| energy(x, 1.0) * 0.5 + energy(x, 2.0) * 0.1;
    let (mut tape, output) = plain_tape(&f, &[0.5; 100]);
    let (_, output, _) = analyse(&mut tape, output, true);
    assert!(ProjectedTerms::new(&tape, output).is_some());
}

#[test]
fn a_square_beside_an_indefinite_product_counts_once() {
    let f = |x: &[Tracer]| x[0] * x[0] + (x[0] + x[1]).cos();
    // There the cosine is concave, and its projection is 0.
    let mut expected = DMatrix::zeros(SIZE, SIZE);
    expected[(0, 0)] = 2.0;
    check(&f, &[0.1; SIZE], Some(expected));
}
