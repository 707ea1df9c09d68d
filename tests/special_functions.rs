//! The special functions against values computed to at least 150 digits, and the choices against plain branches.

mod common;

use common::{assert_close, exact};
use num_dual::HyperDual64;
use sgn::{Direct, Options, Real, Sketch, Solver, Traced, math};

/// Each line has a name, the arguments, the value, and the first and second partials. They are from mpmath.
const REFERENCE: &str = include_str!("fixtures/special-functions.txt");

fn named<D: Real>(name: &str, x: &[D]) -> D {
    match name {
        "ln_gamma" => math::ln_gamma(x[0]),
        "digamma" => math::digamma(x[0]),
        "erf" => math::erf(x[0]),
        "erfc" => math::erfc(x[0]),
        "normal_cdf" => math::normal_cdf(x[0]),
        "normal_log_cdf" => math::normal_log_cdf(x[0]),
        "exp_rel" => math::exp_rel(x[0]),
        "ln_beta" => math::ln_beta(x[0], x[1]),
        _ => panic!("there is no function `{name}`"),
    }
}

#[test]
fn values_slopes_and_curvatures_are_good_to_twelve_digits() {
    for line in REFERENCE.lines() {
        let (name, numbers) = line.split_once(' ').unwrap();
        let numbers: Vec<f64> = numbers
            .split(' ')
            .map(|number| number.parse().unwrap())
            .collect();
        let (x, expected) = numbers.split_at(if name == "ln_beta" { 2 } else { 1 });
        macro_rules! jet {
            ($engine:expr) => {{
                let solver = Solver::new(|x| named(name, x), x, Options::default().engine($engine));
                let mut jet = vec![solver.unwrap().value()];
                jet.extend(sgn::gradient(|x| named(name, x), x, $engine).unwrap());
                jet.extend(sgn::hessian(|x| named(name, x), x, $engine).unwrap().iter());
                jet
            }};
        }
        for found in [jet!(Traced), jet!(Direct), vec![named(name, x)]] {
            let close = |(a, b): (&f64, &f64)| (a - b).abs() <= 1e-12 * b.abs() + 1e-305;
            assert!(
                found.iter().zip(expected).all(close),
                "{line}: found {found:?}"
            );
        }
    }
}

#[test]
fn the_ends_of_their_domains() {
    let infinity = f64::INFINITY;
    assert_eq!([0.0, -2.0, infinity].map(math::ln_gamma), [infinity; 3]);
    assert_eq!(
        [-infinity, infinity].map(math::normal_log_cdf),
        [-infinity, 0.0]
    );
    assert_eq!(
        [-infinity, 0.0, infinity].map(math::exp_rel),
        [0.0, 1.0, infinity]
    );
    assert_eq!([-infinity, infinity].map(math::erf), [-1.0, 1.0]);
    let undefined = [
        math::digamma(-3.0),
        math::digamma(-infinity),
        math::ln_beta(0.0, 1.0),
        math::huber(1.0, -1.0),
        math::clamp(0.0, 1.0, -1.0),
        math::clamp(f64::NAN, 0.0, 1.0),
    ];
    assert!(undefined.iter().all(|value| value.is_nan()));
    for name in [
        "ln_gamma",
        "digamma",
        "erf",
        "erfc",
        "normal_cdf",
        "normal_log_cdf",
        "exp_rel",
        "ln_beta",
    ] {
        assert!(named(name, &[f64::NAN; 2]).is_nan(), "{name}");
    }
}

/// A convex sum whose terms change their pieces on the way to its minimum.
fn choices<D: Real>(x: &[D], terms: usize, branches: bool) -> D {
    let term = |k: usize| {
        let (u, v) = (
            x[k % x.len()] - (k as f64).sin(),
            x[(3 * k + 1) % x.len()] * 0.5 + (k as f64).cos(),
        );
        let pick = |first: bool, a: D, b: D| if first { a } else { b };
        if !branches {
            let hinges = (math::max(u, v) - v).powi(2) + (math::min(u, v) - v).powi(2) * 0.3;
            let outside = (u - math::clamp(u, -0.2, 0.4)).powi(2);
            // The power is NaN where it is not selected.
            return hinges
                + outside
                + math::select(v, v.powf(2.5), u * 0.0)
                + math::huber(u + v, 0.7);
        }
        let (r, hinges) = (u + v, (u - v).powi(2) * if u > v { 1.0 } else { 0.3 });
        let outside = pick(u > 0.4, u - 0.4, pick(u < -0.2, u + 0.2, D::zero())).powi(2);
        let power = if v > 0.0 { v.powf(2.5) } else { D::zero() };
        hinges + outside + power + pick(r.abs() <= 0.7, r * r * 0.5, (r.abs() - 0.35) * 0.7)
    };
    (0..terms).map(term).sum()
}

#[test]
fn choices_match_branches_from_a_single_recording() {
    // Serially, in batches, and by sweeps.
    for (size, terms, sketch) in [
        (3, 5, Sketch::Auto),
        (20, 600, Sketch::Auto),
        (20, 600, Sketch::Coordinates(3)),
        (20, 600, Sketch::Gaussian(4)),
    ] {
        let start: Vec<f64> = (0..size).map(|i| 3.0 * f64::from(i).cos()).collect();
        let (_, gradient, hessian) = exact(|x: &[HyperDual64]| choices(x, terms, true), &start);
        assert_close(
            &sgn::gradient(|x| choices(x, terms, false), &start, Traced).unwrap(),
            gradient.as_slice(),
            1e-12,
        );
        assert_close(
            sgn::hessian(|x| choices(x, terms, false), &start, Traced)
                .unwrap()
                .as_slice(),
            hessian.as_slice(),
            1e-12,
        );
        let options = Options::default().sketch(sketch);
        let expected =
            sgn::minimize(|x| choices(x, terms, true), &start, Options::default()).unwrap();
        let traced = sgn::minimize(|x| choices(x, terms, false), &start, options.clone()).unwrap();
        let direct =
            sgn::minimize(|x| choices(x, terms, false), &start, options.engine(Direct)).unwrap();
        assert!(
            traced.converged() && direct.converged() && traced.evaluations.calls == 2,
            "{traced}\n{:?}",
            traced.evaluations
        );
        assert_close(&[traced.value, direct.value], &[expected.value; 2], 1e-11);
    }
}
