//! Every run ends at a minimum, or with a true account of why not.

mod common;

use common::sums::dense_square_of_sum;
use std::time::Duration;

use common::assert_close;
use sgn::math::softplus;
use sgn::{Constant, Direct, Engine, Error, Options, Real, Sketch, Solution, Step, Stop};

#[derive(Clone, Copy, Debug)]
enum Function {
    Square,
    Cosines,
    Wells,
    Trough,
    Himmelblau,
    Cliff,
    FlatStart,
    Logarithm,
    Quartic,
    Offset,
    Rosenbrock,
    Hinge,
    Unused,
    Hyperbola,
    Saddle,
    Monkey,
    Absorbed,
    Entropy,
    CurvedSaddle,
    LastQuartic,
    Saturated,
    Uncentred,
    Walls,
    NegativeExp,
    NegativeLog,
    Linear,
    TiltedTrough,
    Cubic,
    Inflection,
    Asymptote,
    Decay,
    Separable,
    Norm,
    Kinks,
    Jump,
}

impl Function {
    fn value<D: Real>(self, x: &[D]) -> D {
        let (a, b) = (x[0], x[x.len() - 1]);
        match self {
            Self::Square => a * a,
            Self::Cosines => x.iter().map(|x| x.cos()).sum(),
            Self::Wells => x.iter().map(|&x| (x * x - 1.0).powi(2)).sum(),
            Self::Trough => (a + b).powi(2) / 2.0 + a + b,
            Self::Himmelblau => (a * a + b - 11.0).powi(2) + (a + b * b - 7.0).powi(2),
            Self::Cliff => -a + 100.0 + (a - 100.0).exp(),
            Self::FlatStart => a.powi(4) + a,
            Self::Logarithm => a - a.ln(),
            Self::Quartic => (a + b).powi(2) + (a - b).powi(4),
            Self::Offset => Self::Rosenbrock.value(x) + 1e9,
            Self::Rosenbrock => (b - a * a).powi(2) * 100.0 + (a - 1.0).powi(2),
            Self::Hinge if a > 0.0 => a.powi(3) + (b - 1.0).powi(2),
            Self::Hinge | Self::Unused => (b - 1.0).powi(2),
            Self::Hyperbola => (a * b - 2.0).powi(2) + 1.0,
            Self::Saddle => a * b + a.powi(4) + b.powi(4),
            Self::Monkey => a * x[1] * b + x.iter().map(|x| x.powi(4)).sum::<D>(),
            Self::Absorbed => a.cosh() + b.cosh() - 2.0,
            Self::CurvedSaddle => (b - a * a).powi(2) * 2.0 - a.powi(4) + a.powi(8),
            Self::Entropy => x.iter().map(|&x| x * x.ln()).sum(),
            Self::LastQuartic => {
                x.iter().map(|x| x.powi(4) * 10.0).sum::<D>() - b.powi(4) * 11.0 + b.powi(8)
            }
            Self::Saturated => (a.tanh() - 0.5).powi(2) + (b - 1.0).powi(2),
            Self::Uncentred => {
                // A line through points that lie ±1 from it, far from the origin.
                let misfit = |k: i32| {
                    a + b * (1e7 + f64::from(k)) - f64::from(k + [1, -1, -1, 1][k as usize % 4])
                };
                (0..60).map(|k| misfit(k).powi(2)).sum()
            }
            Self::Walls => {
                let wall = |&x: &D| x * x + if x <= 1.0 { 1e6 } else { 0.0 };
                x[..2].iter().map(wall).sum::<D>() + Self::Rosenbrock.value(&x[2..])
            }
            Self::NegativeExp => -a.exp(),
            Self::NegativeLog => -a.ln(),
            Self::Linear => a + b * b,
            Self::TiltedTrough => (a + b).powi(2) + a - b,
            Self::Cubic => a.powi(3),
            Self::Inflection => (a - 5.0).powi(3) + b * b + 1.0,
            Self::Asymptote => (-a).exp() + b * b + 1.0,
            Self::Decay => (-a).exp(),
            Self::Separable => {
                let rows = [
                    (1.0, [1.0, 0.0, 1.0]),
                    (1.0, [1.0, 0.0, 1.0]),
                    (-1.0, [1.0, 2.0, 1.0]),
                    (-1.0, [1.0; 3]),
                ];
                rows.iter()
                    .map(|(y, row)| {
                        softplus(x.iter().zip(row).map(|(&x, &a)| x * a).sum::<D>() * -y)
                    })
                    .sum()
            }
            // The product hides that this is a norm.
            Self::Norm => (x.iter().map(|&x| x * x).sum::<D>() + a * b).sqrt(),
            Self::Kinks => {
                (if a > b { a - b } else { b - a }) * 10.0 + (a + b - 20.0).powi(2) / 100.0
            }
            Self::Jump if a < 1.0 => (a - 3.0).powi(2) + (b - a).powi(2),
            Self::Jump => a * 0.0 + 50.0,
        }
    }

    fn solve<E: Engine>(self, start: &[f64], options: Options<E>) -> Solution {
        let solution = sgn::minimize(|x| self.value(x), start, options).unwrap();
        assert!(
            solution.x.iter().all(|x| x.is_finite()),
            "{self:?}: {solution}"
        );
        assert_close(&[solution.value], &[self.value(&solution.x)], 1e-12);
        solution
    }

    fn on_both_engines(self, start: &[f64], options: Options) -> [Solution; 2] {
        [
            self.solve(start, options.clone()),
            self.solve(start, options.engine(Direct)),
        ]
    }
}

/// The function, the start and the least value.
const MINIMA: &[(Function, &[f64], f64)] = &[
    (Function::Square, &[0.0], 0.0),
    (Function::Square, &[3e7], 0.0),
    (Function::Cosines, &[0.0, 0.0], -2.0),
    (Function::Cosines, &[1e-17, -1e-30], -2.0),
    (Function::Wells, &[0.0; 5], 0.0),
    (Function::Trough, &[0.0, 0.0], -0.5),
    (Function::Himmelblau, &[0.0, 0.0], 0.0),
    (Function::Cliff, &[0.0], 1.0),
    (Function::FlatStart, &[0.0], -0.472_470_393_710_577_4),
    (Function::Logarithm, &[50.0], 1.0),
    (Function::Quartic, &[3.0, 1.0], 0.0),
    (Function::Offset, &[-1.2, 1.0], 1e9),
    (Function::Hinge, &[2.0, 2.0], 0.0),
    (Function::Unused, &[2.0, 2.0], 0.0),
    (Function::Hyperbola, &[0.0, 0.0], 1.0),
    (Function::Saddle, &[0.0, 0.0], -0.125),
    (Function::Monkey, &[0.0; 3], -1.0 / 256.0),
    (Function::Absorbed, &[1.0, -2.0], 0.0),
    (Function::CurvedSaddle, &[0.0, 0.0], -0.25),
    (Function::Entropy, &[0.5, 1e-60], -2.0 / std::f64::consts::E),
    (Function::LastQuartic, &[0.0; 6], -0.25),
    (Function::Saturated, &[25.0, 0.0], 0.0),
];

#[test]
fn awkward_minima_are_found_under_every_sketch() {
    for sketch in [
        Sketch::Auto,
        Sketch::Full,
        Sketch::Coordinates(1),
        Sketch::Gaussian(1),
    ] {
        for &(function, start, least) in MINIMA {
            for solution in
                function.on_both_engines(start, Options::default().sketch(sketch.clone()))
            {
                let close = (solution.value - least).abs() <= 1e-11 * least.abs().min(1e5) + 1e-15;
                assert!(
                    solution.converged() && close,
                    "{function:?} under {sketch:?}: {solution}"
                );
            }
        }
    }
}

#[test]
fn the_minimizers_are_exact() {
    let table: [(Function, &[f64], &[f64]); 4] = [
        (Function::Cliff, &[0.0], &[100.0]),
        (Function::FlatStart, &[0.0], &[-(4f64.powf(-1.0 / 3.0))]),
        (Function::Logarithm, &[50.0], &[1.0]),
        // f is 1e15 here.
        (Function::Rosenbrock, &[3.0, 3.2e6], &[1.0, 1.0]),
    ];
    for (function, start, expected) in table {
        for solution in function.on_both_engines(start, Options::default()) {
            assert!(solution.converged(), "{function:?}: {solution}");
            assert_close(&solution.x, expected, 1e-10);
        }
    }
}

#[test]
fn what_is_no_minimum_is_not_called_one() {
    type Ending = fn(&Stop) -> bool;
    let unbounded: Ending = |stop| matches!(stop, Stop::Unbounded { .. });
    let plateau: Ending = |stop| matches!(stop, Stop::Plateau { .. });
    let stalled: Ending = |stop| matches!(stop, Stop::Stalled { .. });
    let table: [(Function, &[f64], Ending); 14] = [
        (Function::NegativeExp, &[2.0], unbounded),
        (Function::NegativeLog, &[2.0], unbounded),
        (Function::Linear, &[0.0, 1.0], unbounded),
        (Function::TiltedTrough, &[0.3, 1.0], unbounded),
        (Function::Cubic, &[0.0], unbounded),
        (Function::Cubic, &[1.0], unbounded),
        (Function::Inflection, &[6.0, 1.0], unbounded),
        (Function::Asymptote, &[0.0, 1.0], plateau),
        (Function::Decay, &[0.0], plateau),
        (Function::Separable, &[0.0; 3], plateau),
        (Function::Norm, &[0.0; 3], |stop| {
            matches!(stop, Stop::DerivativeNotFinite { index: 0, .. })
        }),
        (Function::Walls, &[3.0, 3.0, -1.2, 1.0], stalled),
        (Function::Kinks, &[1.0, 0.0], stalled),
        (Function::Jump, &[0.0, -5.0], stalled),
    ];
    for (function, start, ending) in table {
        for solution in function.on_both_engines(start, Options::default()) {
            assert!(
                ending(&solution.stop) && !solution.converged(),
                "{function:?}: {solution}"
            );
        }
    }
}

#[test]
fn a_far_and_ill_conditioned_minimum_is_no_plateau() {
    let solution = sgn::minimize(
        |x| Function::Uncentred.value(x),
        [0.0; 2],
        Options::default(),
    )
    .unwrap();
    assert!(
        solution.converged() && (solution.value - 60.0).abs() < 1e-5,
        "{solution}"
    );
}

#[test]
fn a_factorisation_does_not_stop_at_a_lower_rank() {
    fn misfit<D: Real>(x: &[D], seed: f64) -> D {
        let n = x.len() / 4;
        let truth = |k: usize| (seed + (k * k) as f64).sin();
        let entry = |i: usize, j: usize| {
            x[i] * x[j] + x[i + 1] * x[j + 1] - (truth(i) * truth(j) + truth(i + 1) * truth(j + 1))
        };
        (0..n * n)
            .map(|k| entry(2 * (k / n), 2 * (n + k % n)).powi(2))
            .sum()
    }
    for (seed, n) in (0..60).zip([4, 10, 20].into_iter().cycle()) {
        let solution = sgn::minimize(
            |x| misfit(x, seed.into()),
            vec![0.0; 4 * n],
            Options::default(),
        )
        .unwrap();
        assert!(
            solution.converged() && solution.value < 1e-15,
            "seed {seed}: {solution}"
        );
    }
}

#[test]
fn separable_data_give_f_near_zero_and_no_covariance() {
    let solution = Function::Separable.solve(&[0.0; 3], Options::default());
    assert!(solution.value < 1e-10);
    let refusal =
        sgn::covariance(|x| Function::Separable.value(x), &solution.x, sgn::Traced).unwrap_err();
    assert!(
        matches!(refusal, Error::SingularHessian { .. }),
        "{refusal}"
    );
}

#[test]
fn tolerance_zero_ends_where_rounding_allows_no_more() {
    for solution in Function::Cosines.on_both_engines(&[0.1], Options::default().tolerance(0.0)) {
        assert!(
            matches!(solution.stop, Stop::RoundingLimit { .. }) && solution.converged(),
            "{solution}"
        );
        assert!(
            solution
                .stop
                .to_string()
                .contains("rounding allows no more")
        );
        assert_close(&solution.x, &[std::f64::consts::PI], 1e-15);
    }
}

#[test]
fn a_maximum_is_left_at_large_dimension() {
    let solution = Function::Wells.solve(&[0.0; 10_000], Options::default());
    assert!(solution.converged() && solution.value < 1e-20, "{solution}");
    let solution = Function::Wells.solve(&[0.0; 200], Options::default().engine(Direct));
    assert!(solution.converged() && solution.value < 1e-20, "{solution}");
}

#[test]
fn a_saddle_is_left_where_no_hessian_fits() {
    // The square of the sum makes H dense. One direction in 20,000 curves down.
    fn f<D: Real>(x: &[D]) -> D {
        let rest: D = x[1..].iter().map(|&x| x * x).sum();
        (x[0] * x[0] - 1.0).powi(2) + rest + dense_square_of_sum(&x[1..])
    }
    let solution = sgn::minimize(f, vec![0.0; 20_000], Options::default()).unwrap();
    assert!(solution.converged() && solution.value < 1e-20, "{solution}");
}

#[test]
fn rescaling_f_or_a_variable_gives_the_same_point() {
    let table: [(Function, [f64; 2]); 3] = [
        (Function::Rosenbrock, [-1.2, 1.0]),
        (Function::Himmelblau, [0.1, 0.2]),
        (Function::Cosines, [0.4, -0.3]),
    ];
    for (function, start) in table {
        let plain = function.solve(&start, Options::default());
        for (factor, units) in [
            (1e12, [1.0, 1.0]),
            (1e-12, [1.0, 1.0]),
            (1.0, [1e6, 1e-6]),
            (1e12, [1e-6, 1e-6]),
        ] {
            let start = [start[0] * units[0], start[1] * units[1]];
            let options = Options::default();
            let traced = sgn::minimize(
                |x| function.value(&[x[0] / units[0], x[1] / units[1]]) * factor,
                start,
                options.clone(),
            );
            let direct = sgn::minimize(
                |x| function.value(&[x[0] / units[0], x[1] / units[1]]) * factor,
                start,
                options.engine(Direct),
            );
            for solution in [traced.unwrap(), direct.unwrap()] {
                assert!(solution.converged(), "{function:?}: {solution}");
                assert_close(
                    &[solution.x[0] / units[0], solution.x[1] / units[1]],
                    &plain.x,
                    1e-9,
                );
            }
        }
    }
}

#[test]
fn any_budget_returns_a_point_no_worse_than_the_start() {
    // Newton's own steps raise f on the way.
    let newton = Options::default().step(Step::Rsn(Constant::Fixed(1.0)));
    let greedy = Options::default()
        .sketch(Sketch::Coordinates(1))
        .step(Step::Rsn(Constant::Fixed(0.4)));
    for options in [
        Options::default(),
        Options::default().sketch(Sketch::Coordinates(1)),
        newton,
        greedy,
    ] {
        let mut last = Function::Rosenbrock.value(&[-1.2, 1.0]) + 1e-13;
        for budget in 0..5 {
            for solution in Function::Rosenbrock
                .on_both_engines(&[-1.2, 1.0], options.clone().max_iterations(budget))
            {
                assert!(
                    matches!(solution.stop, Stop::IterationLimit { limit, .. } if limit == budget),
                    "{solution}"
                );
                assert!(solution.iterations == budget && solution.value <= last);
                last = solution.value + 1e-12;
            }
        }
    }
}

#[test]
fn a_target_a_time_limit_and_a_divergence_have_their_own_endings() {
    for solution in
        Function::Rosenbrock.on_both_engines(&[-1.2, 1.0], Options::default().target(1.0))
    {
        assert!(matches!(solution.stop, Stop::TargetReached { .. }) && !solution.converged());
        assert!((0.1..=1.0).contains(&solution.value));
    }
    for solution in Function::Rosenbrock
        .on_both_engines(&[-1.2, 1.0], Options::default().time_limit(Duration::ZERO))
    {
        assert!(matches!(solution.stop, Stop::TimeLimit { .. }) && solution.x == [-1.2, 1.0]);
    }
    for solution in Function::Logarithm.on_both_engines(
        &[50.0],
        Options::default().step(Step::Sgn(Constant::Fixed(0.0))),
    ) {
        assert!(matches!(solution.stop, Stop::Diverged { .. }) && solution.x == [50.0]);
    }
}

#[test]
fn collinear_features_neither_stop_a_fit_nor_inflate_its_weights() {
    // Two sets of indicator columns that each sum to one, so H is singular.
    fn loss<D: Real>(w: &[D], separated: bool) -> D {
        let term = |k: usize| {
            let positive = ((k * k) as f64).sin() > 0.3 || (separated && k.is_multiple_of(50));
            softplus((w[k % 50] + w[50 + k % 49]) * if positive { -1.0 } else { 1.0 })
        };
        (0..5000).map(term).sum()
    }
    let solution = sgn::minimize(|w| loss(w, false), [0.0; 99], Options::default()).unwrap();
    assert!(
        solution.converged() && solution.x.iter().all(|w| w.abs() < 10.0),
        "{solution}"
    );
    // One indicator now occurs in a single class, and its weight has no finite best value.
    let solution = sgn::minimize(|w| loss(w, true), [0.0; 99], Options::default()).unwrap();
    assert!(
        matches!(solution.stop, Stop::Plateau { index: 0, .. }),
        "{solution}"
    );
}
