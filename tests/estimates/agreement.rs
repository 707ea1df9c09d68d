//! A Hessian that the values of f contradict is refused, and an honest one is not.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use sgn::math::{ln_gamma, max, primitive, softplus};
use sgn::num_dual::DualNum;
use sgn::{Direct, Loss, Options, Real, Stop, Traced, Tracer};

use crate::{LIKELIHOOD, assert_refused, assert_relative, common, errors, normal, squares};

const DISAGREES: &str = "disagrees with the values of f";

#[test]
fn a_primitive_with_a_wrong_curvature_is_refused() {
    // A Poisson regression, beside any number of variables with an honest curvature.
    fn f<D: Real>(p: &[D], share: f64) -> D {
        let term = |(dose, count): (u32, f64)| {
            let z = p[0] + p[1] * f64::from(dose);
            primitive(z, |z| [z.exp(), z.exp(), share * z.exp()]) - z * count
        };
        let others: D = p[2..].iter().map(|x| x.cosh()).sum();
        (0..).zip([2.0, 3.0, 9.0, 14.0, 31.0]).map(term).sum::<D>() + others
    }
    for (share, size) in [(0.8, 2), (1.1, 2), (0.8, 300), (1.0, 300)] {
        let fit = sgn::minimize(|p| f(p, share), vec![0.5; size], Options::default()).unwrap();
        let traced = fit.estimates(|p| f(p, share), LIKELIHOOD, Traced);
        let direct = fit.estimates(|p| f(p, share), LIKELIHOOD, Direct);
        if share == 1.0 {
            let (traced, direct) = (traced.unwrap(), direct.unwrap());
            assert_relative(&errors(&traced, size), &errors(&direct, size), 1e-10);
        } else {
            assert_refused(traced, &format!("{:.2e} times", 1.0 / share));
            assert_refused(direct, DISAGREES);
        }
    }
}

#[test]
fn an_inner_minimum_needs_enough_steps_on_the_numbers_of_f() {
    // The Laplace approximation of counts with a random effect u: it needs the second derivative of the best u.
    fn f<D: Real>(p: &[D], steps: usize) -> D {
        let term = |y: f64| {
            let (mean, precision) = (p[0], (p[1] * -2.0).exp());
            let plain = |u: f64| {
                let (rate, precision) = ((mean.re() + u).exp(), precision.re());
                u - ((rate - y + u * precision) / (rate + precision)).clamp(-1.0, 1.0)
            };
            let newton = |u: D| {
                let rate = (mean + u).exp();
                u - (rate - y + u * precision) / (rate + precision)
            };
            let found = (0..60).fold(0.0, |u, _| plain(u));
            let u = (0..steps).fold(D::from(found), |u, _| newton(u));
            let rate = (mean + u).exp();
            rate - (mean + u) * y + (u * u * precision + (rate + precision).ln()) * 0.5 + p[1]
        };
        [0.0, 0.0, 0.0, 1.0, 0.0, 2.0, 7.0, 0.0, 1.0, 12.0]
            .map(term)
            .into_iter()
            .sum()
    }
    let estimate = |steps: usize| {
        let options = Options::default().engine(Direct);
        let fit = sgn::minimize(|p| f(p, steps), [0.0; 2], options).unwrap();
        let estimates = fit.estimates(|p| f(p, steps), LIKELIHOOD, Direct);
        estimates.map(|estimates| errors(&estimates, 2))
    };
    assert_refused(estimate(1), DISAGREES);
    assert_relative(&estimate(2).unwrap(), &estimate(5).unwrap(), 1e-6);
}

/// Fits the rates of a → b → nothing to readings of b, through the adaptive Runge–Kutta pair of Bogacki and Shampine.
fn kinetics<D: Real>(rates: &[D], fast: f64, tolerance: f64, carries_derivatives: bool) -> D {
    let slope = |y: [D; 3]| {
        let (made, passed) = (rates[0] * y[0], y[1] * fast);
        [-made, made - passed, passed - rates[1] * y[2]]
    };
    let (mut y, mut t, mut h) = ([1.0, 0.0, 0.0].map(D::from), D::zero(), D::from(1e-3));
    let mut sum = D::zero();
    for reading in (1..=12).map(f64::from) {
        let end = 0.5 * reading;
        for _ in 0..10_000 {
            let is_last = t.re() + h.re() >= end;
            let step = if is_last { -t + end } else { h };
            let ahead = |k: [D; 3], share: f64| std::array::from_fn(|i| y[i] + k[i] * step * share);
            let k1 = slope(y);
            let k2 = slope(ahead(k1, 0.5));
            let k3 = slope(ahead(k2, 0.75));
            let next = ahead(
                std::array::from_fn(|i| k1[i] * 2.0 + k2[i] * 3.0 + k3[i] * 4.0),
                1.0 / 9.0,
            );
            let k4 = slope(next);
            let miss =
                |i: usize| (k2[i] * 6.0 - k1[i] * 5.0 + k3[i] * 8.0 - k4[i] * 9.0) * step / 72.0;
            let error = ((0..3).map(|i| miss(i).powi(2)).sum::<D>() + 1e-40).sqrt() / tolerance;
            let growth = error.powf(-1.0 / 3.0) * 0.9;
            let growth = match growth.re().clamp(0.2, 5.0) {
                plain if plain == growth.re() && carries_derivatives => growth,
                plain => D::from(plain),
            };
            h = step * growth;
            if error.re() <= 1.0 {
                (y, t) = (next, t + step);
                if is_last {
                    break;
                }
            }
        }
        let exact = 2.0 * ((-0.5 * end).exp() - (-end).exp());
        sum += (y[2] - exact - 0.01 * (reading * reading).sin()).powi(2);
    }
    sum
}

#[test]
fn step_sizes_that_carry_derivatives_give_no_wrong_errors() {
    let estimate = |fast: f64, tolerance: f64, carries_derivatives: bool| {
        let f = |p: &[_]| kinetics(p, fast, tolerance, carries_derivatives);
        let options = Options::default().engine(Direct).max_iterations(100);
        let fit = sgn::minimize(f, [1.1, 0.45], options).unwrap();
        let estimates = fit.estimates(f, Loss::SumOfSquares(12), Direct);
        estimates.map(|estimates| [0, 1].map(|i| estimates.standard_error(i)))
    };
    let mut disagreements = 0;
    for (fast, tolerance) in [
        (20.0, 1e-4),
        (35.0, 1e-3),
        (35.0, 1e-4),
        (50.0, 1e-3),
        (50.0, 1e-4),
        (50.0, 1e-5),
    ] {
        let expected = estimate(fast, 1e-8, false).unwrap().map(Option::unwrap);
        match estimate(fast, tolerance, true) {
            Err(error) => disagreements += usize::from(error.to_string().contains(DISAGREES)),
            Ok(found) => {
                let found = [0, 1].map(|i| found[i].unwrap_or(expected[i]));
                assert_relative(&found, &expected, 0.05);
            }
        }
    }
    assert!(disagreements > 0);
    // With plain step sizes, the noise of f takes no error bar away.
    let [noisy, exact] = [1e-5, 1e-8].map(|tolerance| {
        estimate(50.0, tolerance, false)
            .unwrap()
            .map(Option::unwrap)
    });
    assert_relative(&noisy, &exact, 0.01);
}

#[test]
fn a_noisy_f_has_the_errors_of_the_smooth_one() {
    fn smooth<D: Real>(p: &[D]) -> D {
        let term =
            |t: f64| (p[0] * (-p[1] * t).exp() - (-0.2 * t).exp() - 0.05 * (t * t).sin()).powi(2);
        (0..30).map(f64::from).map(term).sum()
    }
    let exact = sgn::minimize(smooth, [1.0, 0.1], Options::default().tolerance(0.0)).unwrap();
    let loss = Loss::SumOfSquares(30);
    let expected = errors(&exact.estimates(smooth, loss, Traced).unwrap(), 2);
    for seed in 0..common::draws(200) {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        // f jumps between cells of any width, and the fit is within that noise of the minimum.
        let size = exact.value * 10f64.powf(rng.random_range(-8.0..-3.0));
        let width = 10f64.powf(rng.random_range(-6.0..0.0));
        let cell = |p: &[f64]| {
            (p[0] / expected[0] / width).floor() + 1.7 * (p[1] / expected[1] / width).floor()
        };
        let jump = |p: &[f64]| 0.5 * size * (1e3 * cell(p)).sin();
        let f = |p: &[sgn::num_dual::Dual2SVec64<4>]| smooth(p) + jump(&[p[0].re, p[1].re]);
        let mut fit = exact.clone();
        let distance = (size / exact.value * 28.0).sqrt();
        (0..2).for_each(|i| fit.x[i] += 0.5 * distance * expected[i] * rng.random_range(-1.0..1.0));
        fit.value = smooth(&fit.x) + jump(&fit.x);
        let Stop::RoundingLimit { noise, .. } = &mut fit.stop else {
            panic!("{fit}");
        };
        // A run measures the noise only roughly.
        *noise = size * rng.random_range(0.1..2.0);
        let estimates = fit.estimates(f, loss, Direct).unwrap();
        assert_relative(&errors(&estimates, 2), &expected, 0.03);
    }
}

#[test]
fn small_samples_of_honest_likelihoods_are_not_refused() {
    type Term = fn(&[Tracer], f64, f64) -> Tracer;
    let terms: [Term; 8] = [
        |p, x, e| softplus((p[0] + p[1] * x) * -(x + 2.0 * e).signum()),
        |p, x, e| ((p[0] + p[1] * x - e).powi(2)).ln_1p(),
        |p, _, e| ln_gamma(p[0]) + p[0] * p[1].ln() - (p[0] - 1.0) * e + p[1].recip() * e.exp(),
        |p, _, e| ((p[0] - e) / p[1]).powi(2) * 0.5 + p[1].ln(),
        |p, x, e| (p[0] * (p[1] + x * 3.0).cos() - e).powi(2) * 0.5,
        |p, x, e| (p[0] * (p[1] * x).exp() - 1.0 - e).powi(2) * 0.5,
        // An expectile's loss, and Huber's.
        |p, x, e| {
            let r = p[0] + p[1] * x - e;
            r * r * 0.2 + max(r, 0.0.into()).powi(2) * 0.6
        },
        |p, x, e| {
            let r = p[0] + p[1] * x - e;
            let excess = |r: Tracer| max(r - 1.345, 0.0.into()).powi(2);
            (r * r - excess(r) - excess(-r)) * 0.5
        },
    ];
    let (mut refused, mut checked) = (Vec::new(), 0);
    for seed in 0..common::draws(400) {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let (term, count) = (terms[seed as usize % terms.len()], rng.random_range(8..40));
        let data: Vec<_> = (0..count)
            .map(|_| (normal(&mut rng), normal(&mut rng)))
            .collect();
        let f = |p: &[Tracer]| data.iter().map(|&(x, e)| term(p, x, e)).sum();
        let fit = sgn::minimize(f, [1.0; 2], Options::default()).unwrap();
        let Ok(inverse) = sgn::covariance(f, &fit.x, Traced) else {
            continue;
        };
        if !fit.converged() || fit.stop.to_string().contains("singular") {
            continue;
        }
        let expected = inverse.diagonal().map(f64::sqrt);
        checked += 1;
        match fit.estimates(f, LIKELIHOOD, Traced) {
            Ok(estimates) => assert_relative(&errors(&estimates, 2), expected.as_slice(), 1e-5),
            Err(_) => refused.push(seed),
        }
    }
    assert!(checked > 0 && refused.is_empty(), "seeds {refused:?}");
}

#[test]
#[ignore = "needs SGN_DATA"]
fn the_nist_fits_have_the_errors_of_their_hessians() {
    let data = common::data::data_dir();
    for case in common::nist::cases(&data) {
        let f = |p: &[Tracer]| case.value(p);
        let fit = sgn::minimize(f, &case.certified, Options::default()).unwrap();
        // Any count of residuals serves. This one is about that of the smaller sets.
        let (size, freedom) = (fit.x.len(), 10);
        let estimates = fit.estimates(f, Loss::SumOfSquares(size + freedom), Traced);
        let estimates = estimates.unwrap_or_else(|error| panic!("{}: {error}", case.name));
        let scale = 2.0 * fit.value / freedom as f64;
        let covariance = common::exact(|p| case.value(p), &fit.x)
            .2
            .try_inverse()
            .unwrap()
            * scale;
        let expected = covariance.diagonal().map(f64::sqrt);
        assert_relative(&errors(&estimates, size), expected.as_slice(), 1e-3);
    }
}

#[test]
fn an_exact_fit_has_errors_of_zero() {
    fn f<D: Real>(p: &[D], first: f64) -> D {
        let term = |t: f64| {
            (p[0] + p[1] * (first + t) + p[2].exp() * t * t - 0.3 - 0.7 * t - t * t).powi(2)
        };
        (0..9).map(f64::from).map(term).sum()
    }
    for first in [0.0, 2000.0, 2_460_000.0] {
        let fit = sgn::minimize(|p| f(p, first), [0.5; 3], Options::default()).unwrap();
        let estimates = fit.estimates(|p| f(p, first), Loss::SumOfSquares(9), Traced);
        assert!(errors(&estimates.unwrap(), 3)[1] < 1e-8, "{fit}");
    }
}

#[test]
fn a_quadratic_costs_one_recording() {
    let calls = std::cell::Cell::new(0);
    let f = |p: &[Tracer]| {
        calls.set(calls.get() + 1);
        squares(p[0], p[1])
    };
    let fit = sgn::minimize(f, [0.0; 2], Options::default()).unwrap();
    calls.set(0);
    fit.estimates(f, Loss::SumOfSquares(6), Traced).unwrap();
    assert_eq!(calls.get(), 1);
}
