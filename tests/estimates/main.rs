//! Error bars and profile intervals, against closed forms and other packages.

mod agreement;
#[path = "../common/mod.rs"]
mod common;
mod dates;
mod profiles;
mod resources;
mod robust;
mod text;

use common::assert_close;
use common::data::data_dir;
use common::models::{Model, table};
use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use sgn::math::{ln_gamma, softplus};
use sgn::{
    Direct, Engine, Error, Estimates, Loss, Options, Real, Solution, Status, Traced, Tracer,
};

const LIKELIHOOD: Loss = Loss::NegativeLogLikelihood;
const POINTS: [(f64, f64); 6] = [
    (0.0, 1.1),
    (1.0, 2.9),
    (2.0, 5.2),
    (3.0, 6.8),
    (4.0, 9.3),
    (5.0, 10.7),
];

fn squares<D: Real>(intercept: D, slope: D) -> D {
    POINTS
        .iter()
        .map(|&(x, y)| (intercept + slope * x - y).powi(2))
        .sum()
}

/// The standard errors of a line through `POINTS`, whose x have the mean 2.5 and Σ (x − mean)² = 17.5.
fn errors_of_line(fit: &Solution) -> [f64; 2] {
    let variance = fit.value / 4.0;
    [
        (variance * (1.0 / 6.0 + 6.25 / 17.5)).sqrt(),
        (variance / 17.5).sqrt(),
    ]
}

/// A normal deviate.
fn normal(rng: &mut ChaCha8Rng) -> f64 {
    rng.sample(rand_distr::StandardNormal)
}

/// The standard errors of the first `count` variables, which must have them.
#[track_caller]
fn errors<E: Engine>(estimates: &Estimates<'_, E>, count: usize) -> Vec<f64> {
    let errors: Option<_> = (0..count).map(|i| estimates.standard_error(i)).collect();
    errors.unwrap_or_else(|| panic!("\n{estimates}"))
}

#[track_caller]
fn assert_relative(found: &[f64], expected: &[f64], tolerance: f64) {
    let close = |(a, b): (&f64, &f64)| a == b || (a / b - 1.0).abs() <= tolerance;
    assert!(
        found.len() == expected.len() && found.iter().zip(expected).all(close),
        "found {found:?}, expected {expected:?}"
    );
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(outcome: Result<T, Error>, cause: &str) {
    let message = outcome.unwrap_err().to_string();
    assert!(message.contains(cause), "{message}");
}

#[test]
fn a_line_has_the_textbook_errors() {
    fn f<D: Real>(p: &[D]) -> D {
        squares(p[0], p[1])
    }
    let fit = sgn::minimize(f, [0.0; 2], Options::default()).unwrap();
    let (estimates, expected) = (
        fit.estimates(f, Loss::SumOfSquares(6), Direct).unwrap(),
        errors_of_line(&fit),
    );
    assert_close(
        &[0, 1].map(|i| estimates.standard_error(i).unwrap()),
        &expected,
        1e-13,
    );
    assert_close(
        &[estimates.correlation()[(0, 1)]],
        &[-15.0 / 330f64.sqrt()],
        1e-13,
    );
    let (mean, error) = estimates.derived(|p| p[0] + p[1] * 2.5).unwrap();
    assert_close(&[mean, error], &[6.0, (fit.value / 24.0).sqrt()], 1e-13);
    // Student's quantile for four degrees of freedom. On a linear model the profile agrees.
    let ends = [-1.0, 1.0].map(|sign| fit.x[1] + sign * 2.776_445_105_197_793 * expected[1]);
    assert_close(
        &<[f64; 2]>::from(estimates.interval(1).unwrap()),
        &ends,
        1e-12,
    );
    assert_close(
        &<[f64; 2]>::from(estimates.profile(1).unwrap().interval),
        &ends,
        1e-8,
    );
    insta::assert_snapshot!(estimates.named(["intercept", "slope"]).unwrap(), @r"
               estimate  std. error  95% from      to
    intercept     1.086       0.184     0.574   1.597
    slope        1.9657      0.0609    1.7967  2.1347
    ");
}

#[test]
fn what_the_data_leave_open_costs_the_rest_nothing() {
    // Only the product of two variables counts. One has no finite best value, one is held by a bound
    // where its slope is infinite, one is fixed, and one is ignored.
    fn f<D: Real>(p: &[D], runs_off: bool) -> D {
        squares(p[0], p[1] * p[2])
            + p[4].sqrt()
            + (p[5] - 2.0)
            + if runs_off {
                softplus(p[3])
            } else {
                p[3].powi(2)
            }
    }
    let (mut lower, mut upper) = ([f64::NEG_INFINITY; 7], [f64::INFINITY; 7]);
    (lower[4], lower[5], upper[5]) = (0.0, 2.0, 2.0);
    for runs_off in [false, true] {
        let fit = sgn::minimize(
            |p| f(p, runs_off),
            [1.0; 7],
            Options::default().bounds(&lower, &upper),
        )
        .unwrap();
        let estimates = fit
            .estimates(|p| f(p, runs_off), Loss::SumOfSquares(7), Traced)
            .unwrap();
        let (open, third) = (
            Status::Undetermined,
            if runs_off {
                Status::RunsOff
            } else {
                Status::Estimated
            },
        );
        assert_eq!(
            estimates.status(),
            [
                Status::Estimated,
                open,
                open,
                third,
                Status::AtBound,
                Status::Fixed,
                open
            ],
            "{fit}"
        );
        let found = [
            estimates.standard_error(0).unwrap(),
            estimates.derived(|p| p[1] * p[2]).unwrap().1,
        ];
        assert_close(&found, &errors_of_line(&fit), 1e-6);
        assert!(matches!(
            estimates.derived(|p| p[1] + p[0]),
            Err(Error::NoErrorBars { .. })
        ));
        assert_eq!(estimates.derived(|p| p[3]).is_err(), runs_off);
        assert!(estimates.covariance()[(0, 1)].is_nan() && estimates.covariance()[(0, 4)] == 0.0);
        assert!(estimates.to_string().contains("at a bound") && estimates.profile(5).is_err());
    }
}

#[test]
fn a_minimum_with_no_curvature_is_undetermined() {
    fn f<D: Real>(p: &[D]) -> D {
        squares(p[0], p[1]) + (p[2] - 1.0).powi(4)
    }
    let fit = sgn::minimize(f, [0.0; 3], Options::default()).unwrap();
    let estimates = fit.estimates(f, Loss::SumOfSquares(7), Traced).unwrap();
    assert_eq!(estimates.status()[2], Status::Undetermined, "{estimates}");
    assert_relative(&errors(&estimates, 2), &errors_of_line(&fit), 1e-9);
}

#[test]
fn a_curve_of_minima_leaves_the_intercept_its_error() {
    type Slope = fn(&[Tracer]) -> Tracer;
    let slopes: [Slope; 6] = [
        |p| p[1] / p[2],
        |p| p[1] * 3.0 / (p[1] + p[2]),
        |p| p[1] + p[2] * 0.3,
        |p| p[1] * p[2],
        |p| p[1] * p[1] + p[2] * p[2] * p[2],
        |p| p[1] * softplus(p[2]),
    ];
    for seed in 0..common::draws(120) {
        let mut rng = <ChaCha8Rng as rand::SeedableRng>::seed_from_u64(seed);
        let slope = slopes[seed as usize % slopes.len()];
        let f = |p: &[Tracer]| squares(p[0], slope(p));
        let start = [(); 3].map(|()| rng.random_range(0.5..2.0));
        let fit = sgn::minimize(f, start, Options::default()).unwrap();
        let estimates = fit.estimates(f, Loss::SumOfSquares(6), Traced).unwrap();
        assert_eq!(
            [1, 2].map(|i| estimates.standard_error(i)),
            [None; 2],
            "seed {seed}"
        );
        let found = [
            errors(&estimates, 1)[0],
            estimates.derived(slope).unwrap().1,
        ];
        assert_relative(&found, &errors_of_line(&fit), 1e-5);
    }
}

#[test]
fn a_long_chain_has_the_variances_of_a_random_walk() {
    const LINKS: usize = 4095;
    // The first variable is measured, and so is each difference. With no anchor only the latter are.
    for anchor in [1.0, 0.0] {
        let f = |x: &[Tracer]| {
            let link = |(i, pair): (usize, &[Tracer])| pair[1] - pair[0] - (i as f64).sin();
            let links = x.windows(2).enumerate().map(link);
            (links.map(|r| r * r).sum::<Tracer>() + x[0] * x[0] * anchor) * 0.5
        };
        let fit = sgn::minimize(f, vec![0.0; LINKS + 1], Options::default()).unwrap();
        let estimates = fit.estimates(f, LIKELIHOOD, Traced).unwrap();
        let span = estimates.derived(|x| x[LINKS] - x[0]).unwrap().1;
        assert_relative(&[span], &[(LINKS as f64).sqrt()], 1e-7);
        if anchor == 0.0 {
            assert_eq!(estimates.status(), [Status::Undetermined; LINKS + 1]);
        } else {
            let expected: Vec<f64> = (0..=LINKS).map(|i| (i as f64 + 1.0).sqrt()).collect();
            assert_relative(&errors(&estimates, LINKS + 1), &expected, 1e-7);
        }
    }
}

#[test]
fn profiles_match_closed_forms_and_minuit() {
    let threshold = 0.5 * 1.959_963_984_540_054f64.powi(2);
    let interval = |f: &dyn Fn(&[Tracer]) -> Tracer, start: &[f64], lower: f64, index: usize| {
        let options =
            Options::default().bounds(&vec![lower; start.len()], &vec![f64::INFINITY; start.len()]);
        let fit = sgn::minimize(f, start, options).unwrap();
        <[f64; 2]>::from(
            fit.estimates(f, LIKELIHOOD, Traced)
                .unwrap()
                .profile(index)
                .unwrap()
                .interval,
        )
    };
    // No events in an exposure of 10: the rate lies on its bound, and its logarithm runs off.
    assert_close(
        &interval(&|p| p[0] * 10.0, &[1.0], 0.0, 0),
        &[0.0, threshold / 10.0],
        1e-8,
    );
    let exposed = |p: &[Tracer]| sgn::num_dual::DualNum::exp(&p[0]) * 10.0 + 1.0;
    assert_close(
        &interval(&exposed, &[1.0], f64::NEG_INFINITY, 0),
        &[f64::NEG_INFINITY, (threshold / 10.0).ln()],
        1e-7,
    );
    // The shape and the scale of a gamma distribution, against MINOS in iminuit 2.33.
    fn gamma<D: Real>(p: &[D]) -> D {
        let term =
            |y: &f64| ln_gamma(p[0]) + p[0] * p[1].ln() - (p[0] - 1.0) * y.ln() + p[1].recip() * *y;
        [0.4, 0.9, 1.3, 2.2, 3.1, 7.5].iter().map(term).sum()
    }
    assert_close(
        &interval(&gamma, &[1.0; 2], 0.0, 0),
        &[0.41743, 3.28632],
        1e-3,
    );
    assert_close(
        &interval(&gamma, &[1.0; 2], 0.0, 1),
        &[0.69324, 9.85713],
        1e-3,
    );

    let (fit, folder) = (
        sgn::minimize(gamma, [1.0; 2], Options::default()).unwrap(),
        tempfile::tempdir().unwrap(),
    );
    let estimates = fit
        .estimates(gamma, LIKELIHOOD, Traced)
        .unwrap()
        .named(["shape", "scale"])
        .unwrap();
    estimates
        .profile(1)
        .unwrap()
        .plot()
        .save(folder.path().join("profile.svg"))
        .unwrap();
    let svg = std::fs::read_to_string(folder.path().join("profile.svg")).unwrap();
    assert!(svg.contains("Profile of scale") && svg.contains("<polyline"));
}

#[test]
fn refusals_name_their_cause() {
    fn leaks<D: Real>(x: &[D]) -> D {
        (x[0] - 1.0).powi(2) + (x[0].re() - 3.0).powi(2)
    }
    fn line<D: Real>(p: &[D]) -> D {
        squares(p[0], p[1])
    }
    let [leaky, fit] = [
        sgn::minimize(leaks, [0.0], Options::default()),
        sgn::minimize(line, [0.0; 2], Options::default()),
    ]
    .map(Result::unwrap);
    let estimates = || fit.estimates(line, LIKELIHOOD, Traced).unwrap();
    for (error, cause) in [
        (
            leaky.estimates(leaks, LIKELIHOOD, Traced).unwrap_err(),
            "derivatives and values disagree",
        ),
        (
            fit.estimates(|p| line(p) * 0.5, LIKELIHOOD, Traced)
                .unwrap_err(),
            "the function that was minimized",
        ),
        (
            fit.estimates(line, Loss::SumOfSquares(2), Traced)
                .unwrap_err(),
            "more residuals",
        ),
        (
            estimates().named(["a"]).unwrap_err(),
            "one for each variable",
        ),
        (estimates().level(95.0).unwrap_err(), "between 0 and 1"),
        (estimates().profile(2).unwrap_err(), "below 2"),
    ] {
        assert!(error.to_string().contains(cause), "{error}");
    }
    assert_eq!(estimates().standard_error(2), None);
}

/// Fits a model from one recording, and compares it with a package's f, estimates and standard errors.
/// The estimates may differ by `accuracy` standard errors, and those by that share of themselves.
fn compare(
    name: &str,
    f: impl Fn(&[Tracer]) -> Tracer,
    start: &[f64],
    options: Options,
    accuracy: f64,
) -> Solution {
    let (least, x, errors) = common::reference(name);
    let fit = sgn::minimize(&f, start, options).unwrap();
    assert!(
        fit.converged() && fit.evaluations.calls < fit.evaluations.values,
        "{name}: {fit}"
    );
    assert!(
        (-accuracy..1e-7).contains(&(fit.value - least)),
        "{name}: {fit}"
    );
    let estimates = fit.estimates(&f, LIKELIHOOD, Traced).unwrap();
    for i in (0..x.len()).filter(|&i| errors[i].is_finite()) {
        let is_close = (fit.x[i] - x[i]).abs() < accuracy * errors[i]
            && (estimates.standard_error(i).unwrap() / errors[i] - 1.0).abs() < accuracy;
        assert!(
            is_close,
            "{name}: {} ± {} in row {i} of\n{estimates}",
            x[i], errors[i]
        );
    }
    drop(estimates);
    fit
}

#[test]
#[ignore = "needs SGN_DATA"]
fn regressions_match_statsmodels() {
    for name in ["probit", "negbin", "beta"] {
        let model = Model::load(name, &data_dir()).unwrap();
        compare(name, |x| model.loss(x), &model.start, model.options(), 2e-3);
    }
}

#[test]
#[ignore = "needs SGN_DATA"]
fn gaussian_processes_match_scikit_learn() {
    for (name, least, expected) in [
        (
            "gp100",
            123.899_665_372_707,
            [1.901_801, -1.564_510, -2.185_227],
        ),
        (
            "gp500",
            856.220_896_712_52,
            [5.197_713, -0.736_297, -0.696_574],
        ),
    ] {
        let model = Model::load(name, &data_dir()).unwrap();
        let fit = sgn::minimize(|x| model.loss(x), &model.start, model.options()).unwrap();
        assert!(
            fit.converged() && (-1e-6..1e-8).contains(&(fit.value - least)),
            "{fit}"
        );
        assert_close(&fit.x, &expected, 1e-4);
    }
}

#[test]
#[ignore = "needs SGN_DATA"]
fn a_gjr_garch_model_matches_arch() {
    let model = Model::load("gjr", &data_dir()).unwrap();
    let f = |x: &[Tracer]| model.loss(x);
    let fit = sgn::minimize(f, &model.start, model.options()).unwrap();
    assert!(
        fit.converged() && fit.evaluations.calls < fit.evaluations.values,
        "{fit}"
    );
    assert!(
        (-1e-4..1e-7).contains(&(fit.value - 6_823.196_984_201_12)),
        "{fit}"
    );
    assert_close(
        &fit.x,
        &[0.017_500_3, 0.019_574_8, 0.0, 0.183_260_1, 0.892_178_7],
        5e-5,
    );
    // α lies on its bound. The package's errors take no account of that, and nor does `covariance`.
    assert_eq!(
        fit.estimates(f, LIKELIHOOD, Traced).unwrap().status()[2],
        Status::AtBound
    );
    let errors = sgn::covariance(f, &fit.x, Traced)
        .unwrap()
        .diagonal()
        .map(f64::sqrt);
    assert_close(
        errors.as_slice(),
        &[
            0.011_327_6,
            0.002_567_6,
            0.008_156_6,
            0.016_331_0,
            0.010_310_4,
        ],
        3e-5,
    );
}

#[test]
#[ignore = "needs SGN_DATA"]
fn a_variance_at_its_bound_leaves_the_others_their_errors() {
    /// A local linear trend, by the Kalman filter.
    fn trend<D: Real>(variances: &[D], flows: &[f64]) -> D {
        let (mut level, mut slope, mut sum) = (D::zero(), D::zero(), D::zero());
        let (mut ll, mut ls, mut ss) = (D::from(1e6), D::zero(), D::from(1e6));
        for (t, &y) in flows.iter().enumerate() {
            let (surprise, variance) = (-level + y, ll + variances[0]);
            if t >= 2 {
                sum +=
                    (variance.ln() + surprise * surprise / variance + std::f64::consts::TAU.ln())
                        * 0.5;
            }
            (level, slope) = (
                level + ll / variance * surprise,
                slope + ls / variance * surprise,
            );
            (ll, ls, ss) = (
                ll - ll * ll / variance,
                ls - ll * ls / variance,
                ss - ls * ls / variance,
            );
            (level, ll, ls, ss) = (
                level + slope,
                ll + ls * 2.0 + ss + variances[1],
                ls + ss,
                ss + variances[2],
            );
        }
        sum
    }
    let (flows, options) = (
        table(&data_dir(), "nile").unwrap().concat(),
        Options::default().bounds(&[0.0; 3], &[f64::INFINITY; 3]),
    );
    let fit = compare(
        "trend",
        |p| trend(p, &flows),
        &[1e4, 1e3, 10.0],
        options,
        0.1,
    );
    assert_eq!(fit.x[2], 0.0);
}
