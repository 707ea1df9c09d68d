//! Primitives, roots, splines and the matrix functions, against the same written in scalar code.

mod common;

use common::assert_close;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use sgn::math::{self, Spline};
use sgn::nalgebra::{DMatrix, DVector, Matrix2};
use sgn::num_dual::Dual2_64;
use sgn::{Direct, Error, Number, Options, Real, Sketch, Stop, Tiled, Traced, Tracer};

/// f, its gradient and its Hessian in one list, from each kind of number.
macro_rules! jets {
    (|$x:ident| $f:expr, $at:expr) => {{
        let at: &[f64] = $at;
        let value = (|$x: &[f64]| $f)(at);
        [
            jets!(|$x| $f, at, value, Traced),
            jets!(|$x| $f, at, value, Direct),
            jets!(|$x| $f, at, value, Tiled::<1>),
        ]
    }};
    (|$x:ident| $f:expr, $at:expr, $value:expr, $engine:expr) => {{
        let (gradient, hessian) = (
            sgn::gradient(|$x| $f, $at, $engine).unwrap(),
            sgn::hessian(|$x| $f, $at, $engine).unwrap(),
        );
        [&[$value], &gradient[..], hessian.as_slice()].concat()
    }};
}

/// Compares `f` under every engine with `scalar` under `Traced`.
macro_rules! assert_same {
    (|$x:ident| $f:expr, $scalar:expr, $at:expr, $tolerance:expr) => {{
        let at: &[f64] = $at;
        let expected = jets!(|$x| $scalar, at, (|$x: &[f64]| $scalar)(at), Traced);
        let scale = expected
            .iter()
            .fold(1.0, |most: f64, entry| most.max(entry.abs()));
        for found in jets!(|$x| $f, at) {
            let is_close = found
                .iter()
                .zip(&expected)
                .all(|(a, b)| (a - b).abs() <= $tolerance * scale);
            assert!(is_close, "{found:?}\nis not\n{expected:?}");
        }
    }};
}

/// A definite matrix and a vector, both nonlinear in all of `x`.
fn system<D: Number>(x: &[D], size: usize) -> (DMatrix<D>, Vec<D>) {
    let entry = |i: usize, j: usize| {
        let shared = (x[(i + 2 * j) % x.len()] * x[(i * j) % x.len()] + (i + j) as f64).sin();
        if i == j {
            shared + x[0].exp() + size as f64
        } else {
            shared * 0.5
        }
    };
    (
        math::symmetric_matrix(size, entry),
        (0..size)
            .map(|i| (x[i % x.len()] * 0.7 + i as f64).cos())
            .collect(),
    )
}

fn by_operations<D: Number>(x: &[D], size: usize, kind: usize) -> D {
    let (matrix, b) = system(x, size);
    match kind {
        0 => math::ln_determinant(&matrix).powi(2),
        1 => math::solve(&matrix, &b)
            .iter()
            .map(|x| (*x * 3.0).exp())
            .sum(),
        2 => math::normal_log_density(&b, &matrix),
        _ => math::symmetric_eigenvalues(&matrix)
            .iter()
            .map(|value| value.ln())
            .sum(),
    }
}

fn by_nalgebra<D: Number>(x: &[D], size: usize, kind: usize) -> D {
    let (matrix, b) = system(x, size);
    let (factor, b) = (matrix.cholesky().unwrap(), DVector::from_vec(b));
    match kind {
        0 => factor.ln_determinant().powi(2),
        1 => factor.solve(&b).iter().map(|x| (*x * 3.0).exp()).sum(),
        2 => {
            (factor.solve(&b).dot(&b)
                + factor.ln_determinant()
                + size as f64 * std::f64::consts::TAU.ln())
                * -0.5
        }
        _ => factor.ln_determinant(),
    }
}

#[test]
fn matrix_functions_match_scalar_code() {
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    // The larger matrices in few variables go by tangents, and the others by entries.
    for (size, variables) in [(1, 2), (2, 3), (3, 18), (7, 5), (20, 3), (33, 6)] {
        let at: Vec<f64> = (0..variables)
            .map(|_| rng.random_range(-1.0..1.0))
            .collect();
        for kind in 0..4 {
            assert_same!(
                |x| by_operations(x, size, kind),
                by_nalgebra(x, size, kind),
                &at,
                1e-11
            );
        }
        // A number that no engine uses.
        let x: Vec<Dual2_64> = at.iter().map(|&x| Dual2_64::new(x, 1.0, 0.5)).collect();
        let [found, expected] =
            [by_operations(&x, size, 2), by_nalgebra(&x, size, 2)].map(|y| [y.re, y.v1, y.v2]);
        assert_close(&found, &expected, 1e-11);
    }
}

#[test]
fn eigenvalues_are_right_apart_and_together() {
    fn largest<D: Number>(x: &[D]) -> D {
        math::symmetric_eigenvalues(&Matrix2::new(x[0], x[1], x[1], x[2]))[1]
    }
    fn closed_form<D: Number>(x: &[D]) -> D {
        (x[0] + x[2]) * 0.5 + ((x[0] - x[2]).powi(2) * 0.25 + x[1] * x[1]).sqrt()
    }
    assert_same!(|x| largest(x), closed_form(x), &[0.3, -0.8, 1.1], 1e-14);

    for scale in [1e-200, 1e200] {
        assert_same!(
            |x| largest(&[x[0] * scale, x[1] * scale, x[2] * scale]) / scale,
            closed_form(x),
            &[0.3, -0.8, 1.1],
            1e-13
        );
    }

    fn matrix<D: Number>(x: &[D]) -> DMatrix<D> {
        math::symmetric_matrix(3, |i, j| x[i * (i + 1) / 2 + j])
    }
    fn spectral<D: Number>(x: &[D]) -> D {
        math::symmetric_eigenvalues(&matrix(x))
            .iter()
            .map(|value| (*value + 1.0).powi(3))
            .sum()
    }
    fn trace<D: Number>(x: &[D]) -> D {
        (matrix(x) + DMatrix::identity(3, 3)).pow(3).trace()
    }
    for at in [
        [0.0; 6],
        [1.0, 0.0, 1.0, 0.0, 0.0, 1.0],
        [2.0, 0.0, 0.0, 0.0, 0.0, 0.0],
        [2.0, 1.0, 2.0, 1.0, 1.0, 2.0],
    ] {
        assert_same!(|x| spectral(x), trace(x), &at, 1e-5);
        assert_close(
            &sgn::gradient(spectral, at, Traced).unwrap(),
            &sgn::gradient(trace, at, Traced).unwrap(),
            1e-8,
        );
    }
    // The minimum is the identity, and the start is a multiple of it.
    fn distance<D: Number>(x: &[D]) -> D {
        math::symmetric_eigenvalues(&matrix(x))
            .iter()
            .map(|&value| value - value.ln())
            .sum()
    }
    for start in [
        [3.0, 0.0, 3.0, 0.0, 0.0, 3.0],
        [3.0, 1.0, 2.0, 0.5, 0.0, 4.0],
    ] {
        let fit = sgn::minimize(distance, start, Options::default()).unwrap();
        assert!(fit.converged(), "{fit}");
        assert_close(&fit.x, &[1.0, 0.0, 1.0, 0.0, 0.0, 1.0], 1e-8);
    }
}

#[test]
fn a_bad_matrix_is_outside_the_domain() {
    for bad in [f64::NAN, f64::INFINITY, 2.0, 1.0] {
        let matrix = Matrix2::new(1.0, bad, bad, 1.0);
        assert!(
            math::ln_determinant(&matrix).is_nan()
                && math::normal_log_density(&[0.0; 2], &matrix).is_nan()
        );
        assert!(math::solve(&matrix, &[1.0; 2]).iter().all(|x| x.is_nan()));
        assert_eq!(
            math::symmetric_eigenvalues(&matrix)[0].is_nan(),
            !bad.is_finite()
        );
    }
    let empty = DMatrix::<f64>::zeros(0, 0);
    assert_eq!(
        (
            math::normal_log_density(&[], &empty),
            math::symmetric_eigenvalues(&empty)
        ),
        (0.0, vec![])
    );

    // The first Newton step for this correlation leaves the domain.
    fn correlation<D: Number>(x: &[D]) -> D {
        -math::ln_determinant(&Matrix2::new(D::one(), x[0], x[0], D::one())) - x[0] * 10.0
    }
    for sketch in [Sketch::Auto, Sketch::Coordinates(1)] {
        let fit = sgn::minimize(correlation, [0.0], Options::default().sketch(sketch)).unwrap();
        assert!(fit.converged(), "{fit}");
        assert_close(&fit.x, &[(101f64.sqrt() - 1.0) / 10.0], 1e-12);
    }
    let mismatched =
        |x: &[Tracer]| math::normal_log_density(x, &Matrix2::from_diagonal_element(x[0]));
    let error = sgn::minimize(mismatched, [1.0; 3], Options::default()).unwrap_err();
    assert!(
        error
            .to_string()
            .contains("a 2 × 2 matrix; it must be 3 × 3"),
        "{error}"
    );
    let vast = |x: &[Tracer]| {
        math::symmetric_eigenvalues(&DMatrix::from_diagonal_element(500, 500, x[0]))[0]
    };
    assert_eq!(
        sgn::gradient(vast, [1.0], Traced),
        Err(Error::TraceTooLarge)
    );
}

#[test]
fn primitives_and_roots_have_their_derivatives() {
    fn wrapped<D: Number>(x: &[D]) -> D {
        let sine = math::primitive(x[0] * x[1], |z| [z.sin(), z.cos(), -z.sin()]);
        math::primitive_of([sine, x[1], D::from(2.0)], |[a, b, c]| {
            (
                a * b * b * c,
                [b * b * c, 2.0 * a * b * c, a * b * b],
                [
                    [0.0; 3],
                    [2.0 * b * c, 2.0 * a * c, 0.0],
                    [b * b, 2.0 * a * b, 0.0],
                ],
            )
        })
    }
    fn plain<D: Number>(x: &[D]) -> D {
        (x[0] * x[1]).sin() * x[1] * x[1] * 2.0
    }
    assert_same!(|x| wrapped(x), plain(x), &[0.4, -1.3], 1e-14);

    fn quadratic<D: Real>(z: D, [b, c]: [D; 2]) -> D {
        z * z + b * z - c
    }
    fn found<D: Number>(x: &[D]) -> D {
        math::root(quadratic, [x[0] * x[1], x[1].exp()], |[b, c]| {
            (c + 0.25 * b * b).sqrt() - 0.5 * b + 1e-3
        })
    }
    fn formula<D: Number>(x: &[D]) -> D {
        (x[1].exp() + (x[0] * x[1]).powi(2) * 0.25).sqrt() - x[0] * x[1] * 0.5
    }
    assert_same!(|x| found(x), formula(x), &[0.4, -1.3], 1e-14);
    fn inflected<D: Real>(z: D, [c]: [D; 1]) -> D {
        z + z.powi(3) * 100.0 - c
    }
    assert!(math::root(inflected, [1.0f64], |_| 0.0).is_nan());
    // No root, a double one, and a search that failed.
    for (c, guess) in [(-1.0f64, 0.5), (0.0, 0.0), (0.0, 0.1), (1.0, f64::NAN)] {
        assert!(
            math::root(quadratic, [0.0, c], |_| guess).is_nan(),
            "{c} from {guess}"
        );
    }
}

#[test]
fn a_run_on_a_primitive_is_judged_by_its_values() {
    fn decay<D: Number>(x: &[D], slope: f64) -> D {
        let exp = |z: D| math::primitive(z, |z| [z.exp(), slope * z.exp(), z.exp()]);
        (0..400)
            .map(|k| 0.01 * f64::from(k))
            .map(|t| (x[0] * exp(-x[1] * t) - 2.0 * (-t).exp() - 0.01 * (90.0 * t).sin()).powi(2))
            .sum::<D>()
            + exp(x[2])
            - x[2]
    }
    for sketch in [Sketch::Auto, Sketch::Gaussian(2), Sketch::Coordinates(2)] {
        let fit = sgn::minimize(
            |x| decay(x, 1.0),
            [1.0, 3.0, 1.0],
            Options::default().sketch(sketch),
        )
        .unwrap();
        assert!(fit.converged(), "{fit}");
        assert_close(&fit.x, &[2.0, 1.0, 0.0], 1e-2);
    }
    let fit = sgn::minimize(|x| decay(x, 0.5), [1.0, 3.0, 1.0], Options::default()).unwrap();
    assert!(matches!(fit.stop, Stop::Inconsistent { .. }), "{fit}");
}

#[test]
fn a_primitive_may_be_steep_at_a_bound() {
    fn f<D: Number>(x: &[D], p: f64) -> D {
        let power = |[z, p]: [f64; 2]| {
            (
                z.powf(p),
                [p * z.powf(p - 1.0), f64::NAN],
                [[p * (p - 1.0) * z.powf(p - 2.0), 0.0], [f64::NAN; 2]],
            )
        };
        math::primitive_of([x[0], D::from(p)], power) + x[1].exp() + x.iter().sum::<D>()
            - x[1] * 6.0
    }
    for (p, first) in [(0.5, 0.0), (0.5, 1.0), (1.5, 0.0), (1.5, 1.0)] {
        let fit = sgn::minimize(
            |x| f(x, p),
            [first, 0.0],
            Options::default().bounds(&[0.0, -9.0], &[9.0; 2]),
        )
        .unwrap();
        assert!(fit.converged(), "{fit}");
        assert_close(&fit.x, &[0.0, 5f64.ln()], 1e-10);
    }
    assert_eq!(
        sgn::hessian(|x| f(x, 1.5), [0.0; 2], Traced),
        Err(Error::CurvatureNotFinite)
    );
}

#[test]
fn a_spline_is_smooth_and_follows_its_function() {
    // The sine has no curvature at 0 and π, as a natural spline has none at its ends.
    let knots: Vec<f64> = (0..=200)
        .map(|k| std::f64::consts::PI * (f64::from(k) / 200.0).powf(1.2))
        .collect();
    let table = Spline::new(&knots, &knots.iter().map(|x| x.sin()).collect::<Vec<_>>()).unwrap();
    for z in [0.0, 0.3, knots[100], 2.9, knots[200]] {
        for jet in jets!(|x| table.at(x[0]), &[z]) {
            assert_close(&jet, &[z.sin(), z.cos(), -z.sin()], 1e-4);
        }
    }
    assert_close(
        &[table.at(-2.0), table.at(knots[200] + 3.0)],
        &[-2.0, -3.0],
        1e-7,
    );
    assert!(table.at(f64::NAN).is_nan());
    let fit = sgn::minimize(|x| -table.at(x[0]), [-1.0], Options::default()).unwrap();
    assert!(fit.converged(), "{fit}");
    assert_close(&fit.x, &[std::f64::consts::FRAC_PI_2], 1e-6);

    for (knots, values, cause) in [
        (&[0.0][..], &[1.0][..], "at least 2"),
        (&[0.0, 1.0], &[1.0], "that of the knots"),
        (&[0.0, 0.0], &[1.0, 2.0], "above the one before"),
        (&[0.0, 1.0], &[1.0, f64::NAN], "value at index 1"),
    ] {
        let error = Spline::new(knots, values).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn a_constant_may_come_first_where_the_bound_says_so() {
    fn f<D: Number>(x: &[D]) -> D
    where
        f64: std::ops::Mul<D, Output = D>,
    {
        0.5 * (x[0] - 1.0).powi(2)
    }
    assert_eq!(
        (
            f::<f64>(&[3.0]),
            sgn::gradient(f::<Tracer>, [3.0], Traced).unwrap()
        ),
        (2.0, vec![2.0])
    );
}
