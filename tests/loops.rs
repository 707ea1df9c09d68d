//! Loops that are too long to unroll, recurrences, and branches in loops.

use num_traits::Signed;
use sgn::math::huber;
use sgn::num_dual::DualNum;
use sgn::{Direct, Error, Loss, Options, Real, Sketch, Traced, Tracer};

/// A number in (−1, 1) for each k, with no pattern that matters here.
fn noise(k: usize) -> f64 {
    (k as f64 * k as f64 * 0.7).sin()
}

#[test]
fn a_loop_too_long_for_a_plain_tape_is_fitted_with_errors() {
    // As a plain tape these 4e7 operations would be refused.
    const ROWS: usize = 10_000_000;
    let y = |k: usize| (k % 5) as f64;
    let f = |p: &[Tracer]| {
        let term = |k| ((p[0] - y(k)) * p[1]).powi(2) * 0.5;
        (0..ROWS).map(term).sum::<Tracer>() - p[1].ln() * ROWS as f64
    };
    let fit = sgn::minimize(f, [2.1, 0.7], Options::default()).unwrap();
    let estimates = fit
        .estimates(f, Loss::NegativeLogLikelihood, Traced)
        .unwrap();
    let errors = [0, 1].map(|k| estimates.standard_error(k).unwrap());
    // The mean is 2 and the variance 2, so the precision is 1/√2.
    let expected = [
        2.0,
        0.5f64.sqrt(),
        (2.0 / ROWS as f64).sqrt(),
        0.5 / (ROWS as f64).sqrt(),
    ];
    for (found, expected) in fit.x.iter().chain(&errors).zip(expected) {
        assert!(
            (found / expected - 1.0).abs() < 1e-6,
            "{found} for {expected}"
        );
    }
    let options = Options::default()
        .sketch(Sketch::Coordinates(1))
        .max_iterations(2);
    let thin = sgn::minimize(f, [2.1, 0.7], options).unwrap();
    assert!(thin.value < thin.trace.records()[0].value);
}

#[test]
fn a_chain_has_its_closed_form_or_is_refused() {
    let chain = |steps: usize| move |x: &[Tracer]| (0..steps).fold(x[0], |y, _| y * x[1]);
    let hessian = sgn::hessian(chain(1_000_000), [3.0, 1.0], Traced).unwrap();
    assert_eq!(hessian.as_slice(), [0.0, 1e6, 1e6, 3e6 * 999_999.0]);
    let error = sgn::gradient(chain(30_000_000), [1.0, 1.0], Traced).unwrap_err();
    assert!(error == Error::TraceTooLarge && error.to_string().contains("states"));
}

#[test]
fn a_recurrence_is_fitted_as_under_direct_with_bounds_or_a_constraint() {
    fn smoothing<D: Real>(p: &[D]) -> D {
        let (mut level, mut trend, mut squares) = (p[2], D::zero(), D::zero());
        for k in 0..2000 {
            let miss = -(level + trend) + ((k as f64 / 40.0).sin() + 0.1 * noise(k));
            (level, trend) = (level + trend + p[0] * miss, trend + p[1] * miss);
            squares += miss * miss;
        }
        squares
    }
    let options = || Options::default().bounds(&[0.01, 0.01, -9.0], &[1.0, 1.0, 9.0]);
    let start = [0.5, 0.1, 0.0];
    let fits = [
        sgn::minimize(smoothing, start, options().threads(2)),
        sgn::minimize(smoothing, start, options().engine(Direct)),
        sgn::minimize_subject_to(
            smoothing,
            |p| vec![sgn::Constraint::at_most(p[0], 0.2)],
            start,
            options(),
        ),
        sgn::minimize(
            smoothing,
            [0.1, 0.1, 0.0],
            Options::default()
                .bounds(&[0.01, 0.01, -9.0], &[0.2, 1.0, 9.0])
                .engine(Direct),
        ),
    ]
    .map(Result::unwrap);
    for pair in fits.chunks(2) {
        assert!(pair.iter().all(|fit| fit.converged()), "{}", pair[0]);
        assert!(
            (pair[0].value / pair[1].value - 1.0).abs() < 1e-8,
            "{}{}",
            pair[0],
            pair[1]
        );
    }
}

#[test]
fn a_branch_may_treat_some_rows_otherwise() {
    // As outliers, the rows from `special` on have another loss. No recording at the start shows that.
    for special in [400, 399, 200] {
        let residual = |p: &[Tracer], k: usize| match k < special {
            true => p[0] + p[1] * noise(k + 1) - (4.0 * noise(k) + 3.0),
            false => p[0] + p[1] * noise(k + 1) - 0.5 * noise(k),
        };
        let branched = |p: &[Tracer]| {
            let loss = |k: usize| match residual(p, k) {
                r if r.abs() <= 1.0 => r * r * 0.5,
                r if k < special => r.abs() - 0.5,
                r => (r.abs() - 1.0).powi(2) * 0.25 + r.abs() - 0.5,
            };
            (0..400).map(loss).sum()
        };
        let smooth = |p: &[Tracer]| {
            let excess = |r: Tracer| r * r * 0.5 - huber(r, 1.0);
            let loss = |k: usize| {
                huber(residual(p, k), 1.0)
                    + excess(residual(p, k)) * (0.5 * f64::from(k >= special))
            };
            (0..400).map(loss).sum()
        };
        let found = sgn::minimize(branched, [0.0; 2], Options::default()).unwrap();
        let expected = sgn::minimize(smooth, [0.0; 2], Options::default()).unwrap();
        assert!(
            found.converged() && (found.value / expected.value - 1.0).abs() < 1e-10,
            "{found}{expected}"
        );
    }
}
