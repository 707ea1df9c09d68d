//! Box bounds, on both engines and every sketch.

mod common;

use std::f64::consts::PI;

use common::{assert_close, bounded};
use sgn::{Direct, Options, Real, Sketch};

const INFINITY: f64 = f64::INFINITY;

/// The start, the lower and upper bounds, and the minimizer of each case of [`value`].
const CASES: [[&[f64]; 4]; 12] = [
    [&[1.0], &[0.0], &[10.0], &[0.0]],
    [&[5.0], &[4.0], &[4.0], &[4.0]],
    [&[0.5, 0.5], &[0.0, 0.0], &[1.0, 1.0], &[0.0, 0.0]],
    [
        &[-1.2, 1.0],
        &[-INFINITY; 2],
        &[0.5, INFINITY],
        &[0.5, 0.25],
    ],
    [&[-9.0, 9.0], &[-2.0, -2.0], &[2.0, 2.0], &[1.0, 1.0]],
    [
        &[0.5, 5.0, 0.0],
        &[0.0, -INFINITY, 3.0],
        &[INFINITY, INFINITY, 3.0],
        &[0.0, 3.0, 3.0],
    ],
    [&[0.0, 0.0], &[0.0, 0.0], &[1.0, 2.0], &[1.0, 2.0]],
    [&[-1.0, 30.0], &[0.0, 0.0], &[INFINITY; 2], &[0.25, 0.25]],
    [
        &[0.5, 0.5],
        &[1e-100; 2],
        &[1.0; 2],
        &[0.367_879_441_171_442_3, 0.018_315_638_888_734_2],
    ],
    [
        &[5.0; 6],
        &[0.0; 6],
        &[10.0; 6],
        &[0.0, 0.0, 0.0, 0.0, 0.0, 0.25],
    ],
    [&[2.0 * PI], &[2.0 * PI], &[4.0 * PI], &[3.0 * PI]],
    [&[3.0, 3.0], &[0.0, 0.0], &[INFINITY; 2], &[0.0, 1.0]],
];

fn value<D: Real>(case: usize, x: &[D]) -> D {
    let [_, lower, upper, _] = CASES[case];
    assert!(
        (0..x.len()).all(|i| x[i] >= lower[i] && x[i] <= upper[i]),
        "case {case}: f was evaluated outside the box"
    );
    match case {
        0 => x[0].sqrt(),
        1 | 2 => x.iter().copied().sum(),
        3 | 4 => (x[1] - x[0] * x[0]).powi(2) * 100.0 + (x[0] - 1.0).powi(2),
        // An infinite slope on one bound, a free variable, and a fixed one.
        5 => x[0].sqrt() + (x[1] - x[2]).cosh(),
        // The start is a corner, and a saddle.
        6 => -x[0] * x[1],
        // The slope on the bound is infinite, and points inwards.
        7 => x.iter().map(|&x| x - x.sqrt()).sum(),
        // A step lands on the bound, where the curvature hides the slope.
        8 => x[0] * x[0].ln() + x[1] * x[1].ln() + x[1] * 3.0,
        9 => x[..5].iter().map(|x| x.sqrt()).sum::<D>() + x[5] - x[5].sqrt(),
        // A maximum on the bound, with a slope of rounding error.
        10 => x[0].cos(),
        // The bound is met with no slope against it.
        _ => x[0] * x[0] + (x[0] + x[1] - 1.0).powi(2),
    }
}

#[test]
fn small_cases_end_at_their_minimizers() {
    let sketches = [
        Sketch::Auto,
        Sketch::Full,
        Sketch::Coordinates(1),
        Sketch::Gaussian(1),
        Sketch::Gaussian(2),
        Sketch::Importance(1),
        Sketch::SparseSign(2),
        Sketch::Whitened(1),
    ];
    for (case, [start, lower, upper, expected]) in CASES.into_iter().enumerate() {
        for sketch in &sketches {
            let options = Options::default()
                .bounds(lower, upper)
                .sketch(sketch.clone());
            let traced = sgn::minimize(|x| value(case, x), start, options.clone()).unwrap();
            let direct = sgn::minimize(|x| value(case, x), start, options.engine(Direct)).unwrap();
            for solution in [traced, direct] {
                assert!(
                    solution.converged(),
                    "case {case} under {sketch:?}: {solution}"
                );
                assert_close(&solution.x, expected, 1e-8);
            }
        }
    }
}

#[test]
fn a_saddle_in_a_corner_is_left_along_the_one_way_into_the_box() {
    fn f<D: Real>(x: &[D]) -> D {
        let outward: D = (2..x.len() - 1)
            .map(|i| x[i] * x[i + 1] * (5 + i) as f64)
            .sum();
        x.iter().map(|&x| x * x).sum::<D>() - x[0] * x[1] * 3.0 + outward
    }
    for dimension in [20, 100] {
        let options = Options::default().bounds(&vec![0.0; dimension], &vec![1.0; dimension]);
        let solution = sgn::minimize(f, vec![0.0; dimension], options).unwrap();
        assert!(
            solution.converged() && (solution.value + 1.0).abs() <= 1e-12,
            "{solution}"
        );
    }
}

/// Checks the optimality conditions with the hand-written gradient. Returns the number of
/// active bounds, and of iterations.
fn solve(problem: &bounded::Problem, sketch: Sketch) -> (usize, usize) {
    let options = Options::default()
        .bounds(&problem.lower, &problem.upper)
        .sketch(sketch);
    let solution = sgn::minimize(|x| problem.value(x), &problem.start, options).unwrap();
    assert!(solution.converged(), "{solution}");
    let mut gradient = vec![0.0; solution.x.len()];
    problem.value_and_gradient(&problem.start, &mut gradient);
    let allowed = 1e-7
        * gradient
            .iter()
            .fold(0.0, |most, slope| slope.abs().max(most));
    problem.value_and_gradient(&solution.x, &mut gradient);
    let mut active = 0;
    for (i, (&x, slope)) in solution.x.iter().zip(gradient).enumerate() {
        assert!((problem.lower[i]..=problem.upper[i]).contains(&x));
        assert!(
            (x == problem.lower[i] || slope <= allowed)
                && (x == problem.upper[i] || slope >= -allowed),
            "{i}: {slope:e}"
        );
        active += usize::from(x == problem.lower[i] || x == problem.upper[i]);
    }
    (active, solution.iterations)
}

#[test]
fn non_negative_least_squares_meets_its_conditions() {
    let (active, iterations) = solve(
        &bounded::nonnegative_least_squares(20_000, 4000, 10),
        Sketch::Auto,
    );
    assert!(
        active > 1000 && iterations < 100,
        "{active} active, {iterations} iterations"
    );
    for sketch in [Sketch::Full, Sketch::Coordinates(4), Sketch::Gaussian(10)] {
        assert!(solve(&bounded::nonnegative_least_squares(200, 40, 5), sketch).0 > 5);
    }
}

#[test]
fn the_obstacle_problem_meets_its_conditions() {
    for sketch in [Sketch::Auto, Sketch::Full] {
        let (active, iterations) = solve(&bounded::obstacle(100), sketch);
        assert!(
            active > 1000 && iterations < 100,
            "{active} active, {iterations} iterations"
        );
    }
}
