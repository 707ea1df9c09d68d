//! The convergence check finds a hidden way down, and confirms a minimum cheaply.

use super::*;
use crate::common::sums::dense_square_of_sum;

#[test]
fn a_variable_without_curvature_is_tried_off_its_bound() {
    fn f<D: Real>(x: &[D]) -> D {
        (x[1] - 1.0).powi(2) + 1.0 - x[0].powi(6)
    }
    for solution in on_both!(
        f,
        [0.0, 3.0],
        Options::default().bounds(&[0.0, -9.0], &[1.0, 9.0])
    ) {
        assert_minimum(&solution, 0.0, 1e-12);
    }
}

#[test]
fn a_curve_that_is_level_only_as_far_as_the_run_came_is_followed_further() {
    // The first step lands on the curve at (3, 12).
    fn f<D: Real>(x: &[D]) -> D {
        let beyond = (x[1] - 12.05).powi(3) * f64::from(x[1].re() > 12.05) * 1e3;
        (x[0] * x[0] + x[0] - x[1]).powi(2) + 1.0 + beyond * beyond - beyond
    }
    for solution in on_both!(f, [3.0, 1.0]) {
        assert_minimum(&solution, 0.75, 1e-12);
    }
}

#[test]
fn a_line_of_minima_that_only_the_derivatives_have_is_refused() {
    fn f<D: Real>(x: &[D]) -> D {
        (x[0] - x[1]).powi(2) + 1.0 + sgn::math::value(x[0] - x[1])
    }
    for solution in on_both!(f, [1.0, 1.0]) {
        assert!(
            matches!(solution.stop, Stop::Inconsistent { .. }),
            "{solution}"
        );
    }
}

#[test]
fn an_infinite_slope_that_no_sketch_has_drawn_is_not_passed_over() {
    fn f<D: Real>(x: &[D]) -> D {
        // This term fills the Hessian, which is then too large to be formed.
        let coupling = dense_square_of_sum(&x[1..]);
        x[0] - x[0].sqrt() + x[1..].iter().map(|&x| x * x).sum::<D>() + coupling
    }
    for seed in 0..6 {
        let options = Options::default()
            .sketch(Sketch::Coordinates(16))
            .seed(seed);
        assert_minimum(
            &sgn::minimize(f, vec![0.0; 11_000], options).unwrap(),
            -0.25,
            1e-12,
        );
    }
}

#[test]
fn a_loose_tolerance_ends_a_run_whose_minimum_is_zero() {
    fn f<D: Real>(x: &[D]) -> D {
        (x[0].exp() - 2.0).powi(2) + (x[0] * x[1] - 1.0).powi(2)
    }
    let exact = sgn::minimize(f, [1.0, 1.0], Options::default()).unwrap();
    let loose = sgn::minimize(f, [1.0, 1.0], Options::default().tolerance(1e-3)).unwrap();
    assert_minimum(&loose, 0.0, 1e-12);
    assert!(loose.evaluations.models < exact.evaluations.models);
}

#[test]
fn a_minimum_whose_terms_cancel_is_confirmed_without_a_search() {
    fn f<D: Real>(x: &[D]) -> D {
        (0..x.len())
            .map(|i| (x[i] - i as f64 - 0.3).cosh() * 1e3 - 1e3)
            .sum()
    }
    for solution in on_both!(f, [0.1; 6]) {
        assert_minimum(&solution, 0.0, 1e-12);
        assert!(
            solution.evaluations.values < 60,
            "{:?}",
            solution.evaluations
        );
    }
}
