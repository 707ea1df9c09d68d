//! `math` at its edges: hard roots, extreme matrices, and derivatives past the second.

use std::f64::consts::PI;

use sgn::nalgebra::{DMatrix, Matrix2};
use sgn::num_dual::{Dual, Dual2, Dual2_64, Dual3_64, Dual64, DualNum, HyperDual64};
use sgn::{Direct, Error, Number, Options, Real, Traced, math};

use crate::common::assert_close;

#[test]
fn a_newton_step_that_leaps_a_bend_finds_no_false_root() {
    for (centre, steepness) in [(0.0, 1.0), (3.0, 20.0), (-4.0, 5.0)] {
        for unit in [1e-12, 1.0, 1e12] {
            let equation = |z: HyperDual64, _: [HyperDual64; 1]| {
                let z = z / unit - centre;
                z * 0.1 + (z * steepness).tanh()
            };
            for offset in [10.0, -10.0, 12.0, 7.0, 0.001] {
                let root = math::root(equation, [0.0f64], |_| (centre + offset) * unit) / unit;
                let is_right = (root - centre).abs() < 1e-12;
                assert!(
                    is_right || (root.is_nan() && offset != 0.001),
                    "{root} from {offset}"
                );
            }
        }
    }
}

#[test]
fn a_root_amid_rounding_is_still_found() {
    fn equation<D: Real>(z: D, [c]: [D; 1]) -> D {
        z.exp() - 1.0 - c
    }
    for c in [0.0, 1e-300, 1e-17, -3e-16, 1e-12, 1e-5f64] {
        for guess in [c, 1e-3] {
            assert_close(&[math::root(equation, [c], |_| guess)], &[c.ln_1p()], 1e-15);
        }
    }
}

#[test]
fn roots_are_found_where_the_rules_of_hyper_duals_are_not_finite() {
    fn with_root<D: Real>(z: D, [a, b]: [D; 2]) -> D {
        z - a.sqrt() - b
    }
    fn with_power<D: Real>(z: D, [a]: [D; 1]) -> D {
        z + a.powf(1.5) - 1.0
    }
    fn at_upper_edge<D: Real>(z: D, [a]: [D; 1]) -> D {
        z + (-a + 2.0).powf(1.5) - 1.0
    }
    fn steep<D: Real>(z: D, [a]: [D; 1]) -> D {
        z - (z * 700.0).tanh() * a
    }
    for guess in [1.0, 0.99] {
        let roots = [
            math::root(with_root, [0.0, 1.0], |_| guess),
            math::root(with_power, [0.0], |_| guess),
            math::root(at_upper_edge, [2.0], |_| guess),
            math::root(steep, [1.0], |_| guess),
        ];
        assert_close(&roots, &[1.0; 4], 1e-15);
    }
    let varied = |x: f64| Dual64::new(x, 1.0);
    let by_b = math::root(with_root, [0.0.into(), varied(1.0)], |_| 1.0);
    let by_a = math::root(with_power, [varied(0.0)], |_| 1.0);
    assert_close(
        &[by_b.re, by_b.eps, by_a.re, by_a.eps],
        &[1.0, 1.0, 1.0, 0.0],
        1e-15,
    );
    assert_eq!(math::root(steep, [varied(1.0)], |_| 1.0).re, 1.0);
    assert!(math::root(with_root, [-1e-9f64, 1.0], |_| 1.0).is_nan());
}

#[test]
fn eigenvalues_are_right_at_any_scale() {
    const SIZE: usize = 200;
    let exact: Vec<f64> = (1..=SIZE)
        .map(|k| 2.0 - 2.0 * (PI * k as f64 / (SIZE + 1) as f64).cos())
        .collect();
    for scale in [1e-300, 1e-15, 1.0, 1e15, 1e300] {
        let entry = |i: usize, j: usize| scale * [2.0, -1.0, 0.0][(i - j).min(2)];
        let found = math::symmetric_eigenvalues(&math::symmetric_matrix(SIZE, entry));
        assert_close(
            &found.iter().map(|value| value / scale).collect::<Vec<_>>(),
            &exact,
            1e-13,
        );
    }
}

#[test]
#[ignore = "takes 2 GB and half a minute"]
fn eigenvalues_are_recorded_at_the_size_that_the_manual_gives() {
    const SIZE: usize = 490;
    fn entry<D: Real>(x: &[D], i: usize, j: usize) -> D {
        (x[0] * ((i * SIZE + j) as f64).powi(2).sin() + x[1]).sin()
    }
    // The squares of the eigenvalues add up to those of the entries.
    fn by_spectrum<D: Real>(x: &[D]) -> D {
        let matrix = math::symmetric_matrix(SIZE, |i, j| entry(x, i, j));
        math::symmetric_eigenvalues(&matrix)
            .iter()
            .map(|value| value.powi(2))
            .sum()
    }
    fn by_entries<D: Real>(x: &[D]) -> D {
        math::symmetric_matrix(SIZE, |i, j| entry(x, i, j).powi(2))
            .iter()
            .copied()
            .sum()
    }
    let found = sgn::gradient(by_spectrum, [0.7, 0.2], Traced).unwrap();
    assert_close(
        &found,
        &sgn::gradient(by_entries, [0.7, 0.2], Direct).unwrap(),
        1e-9,
    );
}

#[test]
fn an_empty_matrix_is_the_identity_of_no_rows() {
    fn check<D: Real>() {
        let empty = DMatrix::<D>::from_vec(0, 0, Vec::new());
        assert!(math::normal_log_density(&[], &empty).is_zero());
        assert!(math::ln_determinant(&empty).is_zero());
        assert!(
            math::solve(&empty, &[]).is_empty() && math::symmetric_eigenvalues(&empty).is_empty()
        );
    }
    check::<f64>();
    check::<Dual64>();
    check::<Dual2_64>();
    check::<Dual3_64>();
    check::<sgn::Tracer>();
}

/// The functions with derivatives of every order come first.
const EXACT: usize = 14;
const FUNCTIONS: usize = 17;

fn function<D: Real>(k: usize, z: D) -> D {
    let matrix = || {
        let entry =
            |i: usize, j: usize| (z * 0.3 + (i + 2 * j) as f64).sin() + 4.0 * f64::from(i == j);
        math::symmetric_matrix(3, entry)
    };
    match k {
        0 => math::ln_gamma(z),
        1 => math::digamma(z),
        2 => math::erf(z),
        3 => math::erfc(z),
        4 => math::normal_cdf(z),
        5 => math::normal_log_cdf(z),
        6 => math::exp_rel(z),
        7 => math::ln_beta(z * z, (z * 0.1).exp()),
        8 => math::softplus(z),
        9 => math::sigmoid(z),
        10 => math::log_sum_exp(&[z, z * 0.5]),
        11 => math::ln_determinant(&matrix()),
        12 => math::solve(&matrix(), &[z, z.cos(), z * z])[1],
        13 => math::normal_log_density(&[z, z.cos(), z * z], &matrix()),
        14 => math::primitive(z, |z| [z.sin(), z.cos(), -z.sin()]),
        15 => math::root(|r, [z]| r.sinh() - z, [z], |[z]| z.asinh()),
        _ => math::symmetric_eigenvalues(&Matrix2::new(z, z.cos(), z.cos(), -z))[0],
    }
}

fn slope<D: Real>(k: usize, z: D) -> D {
    function(k, Dual::new(z, D::one())).eps
}

fn curvature<D: Real>(k: usize, z: D) -> D {
    function(k, Dual2::new(z, D::one(), D::zero())).v2
}

/// By Richardson's central difference.
fn difference(f: impl Fn(f64) -> f64, z: f64) -> f64 {
    let central = |h: f64| (f(z + h) - f(z - h)) / (2.0 * h);
    (4.0 * central(5e-4) - central(1e-3)) / 3.0
}

#[test]
fn third_and_fourth_derivatives_match_differences() {
    for k in 0..EXACT {
        for z in [-20.3, -5.4, -2.6, -0.4, 0.7, 1.9, 14.2] {
            let third = |z: f64| curvature(k, Dual64::new(z, 1.0)).eps;
            let expected = [difference(|z| curvature(k, z), z), difference(third, z)];
            let found = curvature(k, Dual2_64::new(z, 1.0, 0.0));
            assert_close(&[found.v1, found.v2], &expected, 1e-8);
            assert_close(
                &sgn::gradient(|x| curvature(k, x[0]), [z], Traced).unwrap(),
                &[found.v1],
                1e-10,
            );
        }
    }
    // Far into the lower tail, the third derivative of ln Φ tends to −2/z³.
    assert_close(
        &[curvature(5, Dual64::new(-1e6, 1.0)).eps * 1e18],
        &[2.0],
        1e-10,
    );
}

#[test]
fn a_third_derivative_that_is_not_known_is_not_zero() {
    for k in EXACT..FUNCTIONS {
        let found = curvature(k, Dual64::new(0.7, 1.0));
        assert!(
            found.re == curvature(k, 0.7) && found.eps.is_nan(),
            "{k}: {found}"
        );
        assert_eq!(curvature(k, Dual64::from(0.7)).eps, 0.0);
        let gradient = sgn::gradient(|x| curvature(k, x[0]), [0.7], Traced);
        assert!(
            matches!(gradient, Err(Error::DerivativeNotFinite { .. })),
            "{k}: {gradient:?}"
        );

        // An f that holds a first derivative has its gradient, and lacks only its Hessian.
        let gradient = sgn::gradient(|x| slope(k, x[0]), [0.7], Traced).unwrap();
        assert_close(&gradient, &[found.re], 1e-12);
        assert_eq!(
            sgn::hessian(|x| slope(k, x[0]), [0.7], Traced),
            Err(Error::CurvatureNotFinite)
        );
    }
    let fit = sgn::minimize(
        |x| (slope(14, x[0] * 0.3 + 0.1) - 0.5).powi(2),
        [2.0],
        Options::default(),
    )
    .unwrap();
    assert_close(&fit.x, &[(PI / 3.0 - 0.1) / 0.3], 1e-8);
}

#[test]
fn a_value_is_read_under_any_bound_and_is_never_stale() {
    // The number of terms depends on x, and is 4 at the minimum.
    fn f<D: Number>(x: &[D]) -> D {
        let terms = math::value(x[0]).ceil().clamp(1.0, 4.0) as usize;
        (0..terms).map(|_| (x[0] - 5.0).powi(2)).sum::<D>() + 100.0 * (4 - terms) as f64
    }
    fn twice<D: Real>(x: D) -> f64 {
        2.0 * math::value(x)
    }
    assert_eq!([math::value(1.5), twice(Dual64::new(0.75, 1.0))], [1.5; 2]);
    let traced = sgn::minimize(f, [0.5], Options::default()).unwrap();
    let direct = sgn::minimize(f, [0.5], Options::default().engine(Direct)).unwrap();
    assert_close(
        &[traced.x[0], traced.value, direct.x[0], direct.value],
        &[5.0, 0.0, 5.0, 0.0],
        1e-9,
    );
}
