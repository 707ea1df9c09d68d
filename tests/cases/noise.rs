//! An f with more noise than rounding gives.

use common::adaptive::{Fit, TRUTH};
use sgn::Loss;

use super::*;

#[test]
fn a_fit_through_an_adaptive_solver_converges_and_has_error_bars() {
    let mut noisy = 0;
    for seed in 0..common::draws(200) / 10 {
        for tolerance in [1e-3, 1e-4, 1e-5, 1e-6] {
            let mut fit = Fit::generate(seed, tolerance, 0.5);
            let solution =
                sgn::minimize(|p| fit.squares(p), &fit.start, Options::default()).unwrap();
            assert!(solution.converged(), "seed {seed}, {tolerance}: {solution}");
            if let Stop::RoundingLimit {
                noisy: true, noise, ..
            } = solution.stop
            {
                assert!(
                    solution.stop.to_string().contains("noise in f")
                        && noise < 0.1 * solution.value
                );
                noisy += 1;
            }
            let errors = |fit: &Fit, solution: &Solution| {
                let loss = Loss::SumOfSquares(fit.residuals());
                let estimates = solution.estimates(|p| fit.squares(p), loss, Traced);
                let estimates =
                    estimates.unwrap_or_else(|error| panic!("seed {seed}, {tolerance}: {error}"));
                [0, 1, 2, 3].map(|i| estimates.standard_error(i).unwrap())
            };
            let found = errors(&fit, &solution);

            // The same fit through a solver that is all but exact.
            fit.tolerance = 1e-8;
            let exact = sgn::minimize(|p| fit.squares(p), &solution.x, Options::default()).unwrap();
            for (i, error) in errors(&fit, &exact).into_iter().enumerate() {
                let allowed = 0.01 * error + 30.0 * tolerance * TRUTH[i];
                assert!(
                    (solution.x[i] - exact.x[i]).abs() < allowed,
                    "seed {seed}, {tolerance}: {solution}\n{exact}"
                );
                assert!(
                    (found[i] / error - 1.0).abs() < 0.01 + 200.0 * tolerance,
                    "seed {seed}, {tolerance}: {found:?}"
                );
            }
        }
    }
    assert!(noisy >= 20, "only {noisy} runs say that f is noisy");
}

#[test]
fn a_ripple_that_the_derivatives_lack_is_noise_only_while_it_is_small() {
    let solve = |height: f64, start: f64| {
        let f = |x: &[Tracer]| {
            (x[0] - 1.0).powi(2) + 1.0 + height * (sgn::math::value(x[0]) / height.sqrt()).sin()
        };
        sgn::minimize(f, [start], Options::default()).unwrap()
    };
    for start in [-2.0, 0.0, 3.0, 7.0] {
        let small = solve(1e-8, start);
        assert!(
            matches!(small.stop, Stop::RoundingLimit { noisy: true, .. }),
            "{small}"
        );
        assert_close(&small.x, &[1.0], 1e-3);
        let large = solve(0.3, start);
        assert!(matches!(large.stop, Stop::Inconsistent { .. }), "{large}");
    }
}
