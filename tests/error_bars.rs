//! The gradient, the Hessian and the covariance; and objectives written with nalgebra.

mod common;

use common::assert_close;
use common::logistic::Logistic;
use nalgebra::{DMatrix, DVector, RealField, convert};
use sgn::math::sigmoid;
use sgn::{Direct, Error, Options, Traced};

#[test]
fn standard_errors_of_a_logistic_fit_match_the_closed_form() {
    const ROWS: f64 = 500.0;
    let mut problem = Logistic::generate(ROWS as usize, 12, 6, 2);
    problem.lambda = 0.0;
    let w = sgn::minimize(|w| problem.loss(w) * ROWS, [0.0; 12], Options::default())
        .unwrap()
        .x;

    // The information is Aᵀ·diag(p(1 − p))·A.
    let mut information = DMatrix::zeros(12, 12);
    for (row, _) in problem.rows() {
        let (mut a, p) = (DVector::zeros(12), sigmoid(row.dot(&w)));
        row.add_to(a.as_mut_slice(), 1.0);
        information.ger(p * (1.0 - p), &a, &a, 1.0);
    }
    let expected = information.clone().try_inverse().unwrap();
    let traced = sgn::covariance(|w| problem.loss(w) * ROWS, &w, Traced).unwrap();
    let direct = sgn::covariance(|w| problem.loss(w) * ROWS, &w, Direct).unwrap();
    assert_close(traced.as_slice(), expected.as_slice(), 1e-12);
    assert_close(direct.as_slice(), expected.as_slice(), 1e-12);
    assert_close(
        sgn::hessian(|w| problem.loss(w) * ROWS, &w, Traced)
            .unwrap()
            .as_slice(),
        information.as_slice(),
        1e-12,
    );
    assert_close(
        &sgn::gradient(|w| problem.loss(w), &w, Direct).unwrap(),
        &[0.0; 12],
        1e-13,
    );
}

#[test]
fn a_covariance_needs_a_true_minimum() {
    use sgn::num_dual::DualNum;
    let refusals = [
        sgn::covariance(|x| (x[0] + x[1]).powi(2), [1.0, -1.0], Traced),
        sgn::covariance(|x| x[0] * x[0], [0.0, 0.0], Direct),
        sgn::covariance(|x| x[0] * x[0] - x[1] * x[1], [0.0, 0.0], Traced),
        sgn::covariance(|x| x[0] * x[0] + (-x[1]).exp(), [0.0, 40.0], Traced),
    ];
    for refusal in refusals {
        assert!(
            matches!(refusal, Err(Error::SingularHessian { .. })),
            "{refusal:?}"
        );
    }
    // Bad scaling is not singularity.
    let scaled = sgn::covariance(
        |x| (x[0] * 1e10).powi(2) + (x[1] * 1e-10).powi(2),
        [0.0, 0.0],
        Traced,
    )
    .unwrap();
    assert_close(
        &[scaled[(0, 0)] * 1e20, scaled[(1, 1)] * 1e-20],
        &[0.5; 2],
        1e-14,
    );
}

/// Five ways to ln det M for M = I + diag(x)² + x·xᵀ, and a distance, whose minimum
/// the same code finds on both engines.
fn with_decompositions<D: RealField + Copy>(x: &[D]) -> D {
    let x = DVector::from_column_slice(x);
    let m =
        DMatrix::identity(3, 3) + DMatrix::from_diagonal(&x.component_mul(&x)) + &x * x.transpose();
    let product_of = |values: DVector<D>| {
        values
            .iter()
            .fold(D::zero(), |sum, value| sum + value.abs().ln())
    };
    let logarithms = [
        m.clone().cholesky().unwrap().ln_determinant(),
        m.clone().lu().determinant().ln(),
        product_of(m.clone().qr().r().diagonal()),
        product_of(m.symmetric_eigenvalues()),
        product_of(m.singular_values()),
    ];
    let target = DVector::from_column_slice(&[1.0, 2.0, -3.0]).map(convert::<f64, D>);
    logarithms
        .into_iter()
        .fold(D::zero(), |sum, term| sum + term)
        / convert(5.0)
        + (x - target).norm().powi(3)
}

/// The same function by the matrix determinant lemma.
fn closed_form<D: sgn::Real>(x: &[D]) -> D {
    let diagonal: D = x.iter().map(|&x| (x * x).ln_1p()).sum();
    let update: D = x.iter().map(|&x| x * x / (x * x + 1.0)).sum();
    let distance: D = x
        .iter()
        .zip([1.0, 2.0, -3.0])
        .map(|(&x, target)| (x - target).powi(2))
        .sum();
    diagonal + update.ln_1p() + distance.powf(1.5)
}

#[test]
fn nalgebra_decompositions_work_under_both_engines() {
    let start = DVector::from_column_slice(&[0.3, 1.0, -2.0]);
    let expected = sgn::minimize(closed_form, start.as_slice(), Options::default()).unwrap();
    let traced = sgn::minimize(with_decompositions, start.as_slice(), Options::default()).unwrap();
    let direct = sgn::minimize(
        with_decompositions,
        start.as_slice(),
        Options::default().engine(Direct),
    )
    .unwrap();
    for solution in [traced, direct] {
        assert!(solution.converged(), "{solution}");
        assert_close(&solution.x, &expected.x, 1e-7);
    }
}
