//! B from every replay, against matrices that are built from num-dual's derivatives.

use std::ops::Range;

use nalgebra::{DMatrix, DVector};
use num_dual::{Dual2DVec64, DualNum};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{ProjectedTerms, analyse};
use crate::engine::interface::Objective;
use crate::engine::record::{Arithmetic, Recording, Tracer, record};
use crate::engine::replay::{Batched, Replay, Serial, Swept};
use crate::engine::tests::expression::Expression;
use crate::math::{log_sum_exp, softplus};
use crate::oracle::Structure;
use crate::subspace::{Basis, Matrix};
use crate::workers::Workers;

type TestFunction<'a> = &'a dyn Fn(&[Tracer]) -> Tracer;

/// Few enough variables for the serial replay.
const SIZE: usize = 7;

/// The terms of a case: few enough for the serial replay, or enough for batches.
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

/// SᵀBS from the batched, the serial and the swept replay, where each takes f.
fn matrices(f: TestFunction<'_>, x: &[f64], basis: &Basis) -> [Option<DMatrix<f64>>; 3] {
    [0, 1, 2].map(|kind| {
        let mut recording =
            record(&Objective::Local(Box::new(f)), x, 0, Arithmetic::Folded).unwrap();
        let (structure, regrouped, _) = analyse(&mut recording, true);
        let Recording { tape, output, .. } = recording;
        let projected = (structure == Structure::Elements)
            .then(|| ProjectedTerms::new(&tape, regrouped).unwrap());
        let workers = Workers::new(1);
        let mut replay: Box<dyn Replay> = match kind {
            0 => {
                let split = Batched::split(&tape, regrouped)?;
                Box::new(Batched::new(split, tape, x, workers.clone(), None))
            }
            1 => Box::new(Serial::new(
                Serial::registers(&tape, output)?,
                tape,
                output,
                x,
            )),
            _ => Box::new(Swept::new(tape, output, x, workers.clone(), None)),
        };
        replay.refresh();
        let mut found = replay.model(basis, Matrix::Semidefinite).unwrap().hessian;
        if let Some(mut terms) = projected {
            found = terms.add_to(found, basis, (x, &workers)).unwrap();
        }
        let mut square = DMatrix::zeros(found.size(), found.size());
        found.for_each(|i, j, entry| (square[(i, j)], square[(j, i)]) = (entry, entry));
        Some(square)
    })
}

/// Finds B semidefinite, and the same in every replay and basis. It is `expected`, if that is
/// given. Returns whether f was taken by a replay besides the sweeps.
#[track_caller]
fn check(f: TestFunction<'_>, x: &[f64], expected: Option<DMatrix<f64>>) -> bool {
    let [.., swept] = matrices(f, x, &Basis::Full);
    let expected = expected.or(swept).unwrap();
    let allowed = 1e-9 * expected.amax().max(1.0);
    assert!(expected.symmetric_eigenvalues().min() >= -allowed);

    let columns = |rank: usize| Basis::fresh((1..=rank).map(|k| point(100 + k)).collect());
    let mut is_taken = true;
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
        let expected = sketch.transpose() * &expected * &sketch;
        let found = matrices(f, x, &basis);
        is_taken &= found[..2].iter().any(Option::is_some);
        for found in found.into_iter().flatten() {
            let error = (found - &expected).amax();
            assert!(error <= allowed, "an error of {error:e} in {expected}");
        }
    }
    is_taken
}

#[test]
fn a_sum_of_squares_gives_the_gauss_newton_matrix() {
    let taken = (0..24).filter(|&seed| {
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
        check(&f, &x, Some(terms(seed).map(term).sum()))
    });
    assert!(taken.count() >= 20, "too few ran in two replays");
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
        assert!(check(&f, &x, Some(terms(seed).map(expected).sum())));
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
        assert!(check(&f, &x, Some(terms(seed).map(projected).sum())));
    }
}

#[test]
fn any_sum_of_small_terms_gives_one_semidefinite_matrix() {
    let taken = (0..60).filter(|&seed| {
        let expression = Expression::random(seed, 3, 10, seed % 3 == 0);
        let term = |x: &[Tracer], k| expression.value(&arguments(x, k)) * (0.5 + noise(k));
        let f = |x: &[Tracer]| terms(seed).map(|k| term(x, k)).sum();
        check(&f, &point(seed as usize), None)
    });
    assert!(taken.count() >= 50, "too few ran in two replays");
}

#[test]
fn a_product_that_is_no_semidefinite_form_is_not_taken_for_one() {
    for (cross, expected) in [(1.9, Structure::Residuals), (2.1, Structure::Elements)] {
        let f = |x: &[Tracer]| {
            let (a, b) = (x[0].sin() + x[1], x[2].tanh() - x[3]);
            a * a + a * b * cross + b * b
        };
        let mut recording = record(
            &Objective::Local(Box::new(f)),
            &point(0),
            0,
            Arithmetic::Folded,
        )
        .unwrap();
        assert!(analyse(&mut recording, true).0 == expected, "{cross}");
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
    let mut recording = record(
        &Objective::Local(Box::new(f)),
        &[0.5; 100],
        0,
        Arithmetic::Folded,
    )
    .unwrap();
    let (_, output, _) = analyse(&mut recording, true);
    assert!(ProjectedTerms::new(&recording.tape, output).is_some());
}

#[test]
fn a_square_beside_an_indefinite_product_counts_once() {
    let f = |x: &[Tracer]| x[0] * x[0] + (x[0] + x[1]).cos();
    // There the cosine is concave, and its projection is 0.
    let mut expected = DMatrix::zeros(SIZE, SIZE);
    expected[(0, 0)] = 2.0;
    check(&f, &[0.1; SIZE], Some(expected));
}
