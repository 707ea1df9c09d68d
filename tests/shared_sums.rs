//! Problems whose Hessian is dense only because of a total, a running sum or a recurrence's state.

mod common;

use common::sums::{NAMES, SharedSum};
use common::{assert_close, exact};
use nalgebra::DMatrix;
use sgn::math::{ln_determinant, log_sum_exp};
use sgn::prelude::*;
use sgn::{Constraint, Direct, Loss, Options, Real, Sketch, Solution, Traced, Tracer};

/// No dense Hessian of this size fits a run.
const LARGE: usize = 12_000;

fn noise(k: usize) -> f64 {
    (k as f64).powi(2).sin()
}

fn total<D: Real>(x: &[D], term: impl Fn(usize, D) -> D) -> D {
    x.iter().enumerate().map(|(i, &x)| term(i, x)).sum()
}

fn roughness<D: Real>(x: &[D]) -> D {
    x.windows(2).map(|pair| (pair[1] - pair[0]).powi(2)).sum()
}

fn levels<D: Real>(x: &[D], decay: f64) -> Vec<D> {
    let step = |level: &mut D, &x: &D| {
        *level = *level * decay + x;
        Some(*level)
    };
    x.iter().scan(D::from(0.0), step).collect()
}

fn tracking<D: Real>(x: &[D]) -> D {
    total(&levels(x, 1.0), |i, level| (level - noise(i)).powi(2)) + total(x, |_, x| x * x)
}

#[track_caller]
fn assert_converged_within(solution: &Solution, iterations: usize) {
    assert!(
        solution.converged() && solution.iterations <= iterations,
        "{solution}"
    );
}

#[test]
fn the_four_problems_take_few_iterations_to_the_minimum_of_their_rewritten_forms() {
    for name in NAMES {
        for n in [100, 180, 300, 600, 1000, 3000, LARGE] {
            let problem = SharedSum::new(name, n);
            let solution = problem.solve(Options::default()).unwrap();
            let rewritten = problem.solve_rewritten(Options::default()).unwrap();
            assert_converged_within(&solution, 40);
            assert_close(&[solution.value], &[rewritten.value], 1e-10);
            assert_close(&solution.x, &rewritten.x[..n], 1e-6);
        }
    }
}

/// Nonlinear functions of a few wide sums, with a chain that thin steps would crawl along.
fn of_wide_sums<D: Real>(kind: usize, x: &[D]) -> D {
    let n = x.len() as f64;
    let pull = total(x, |i, x| x * (1.0 + 0.5 * noise(i)));
    let mean = total(x, |_, x| x) / n;
    let moment = |power: usize| {
        total(x, |i, x| {
            x.exp() * (2.0 * i as f64 / n - 1.0).powi(power as i32)
        }) / n
    };
    roughness(x) * n
        + match kind {
            0 => log_sum_exp(x) * n - pull + mean.powi(2),
            1 => (total(x, |_, x| x * x).sqrt() - n.sqrt()).powi(2) - pull * 0.1,
            2 => total(x, |i, x| (x - mean - noise(i)).cosh()) + (mean - 1.0).powi(2),
            _ => {
                let moments = [0, 1, 2].map(moment);
                (moments[0] * 2.0 - ln_determinant(&DMatrix::from_fn(2, 2, |i, j| moments[i + j])))
                    * n
            }
        }
}

#[test]
fn functions_of_wide_sums_take_newton_steps() {
    for kind in 0..4 {
        let f = |x: &[Tracer]| of_wide_sums(kind, x);
        let large = sgn::minimize(f, vec![0.5; LARGE], Options::default().sketch(Sketch::Full));
        assert_converged_within(&large.unwrap(), 25);

        let small = sgn::minimize(f, vec![0.5; 150], Options::default()).unwrap();
        let (_, gradient, hessian) = exact(|x| of_wide_sums(kind, x), &small.x);
        assert!(
            small.converged() && hessian.cholesky().unwrap().solve(&gradient).amax() < 1e-5,
            "{kind}: {small}"
        );
    }
}

#[test]
fn groups_and_a_grid_keep_their_sums() {
    let (side, options) = (110, || Options::default().sketch(Sketch::Full));
    let groups = |x: &[Tracer]| {
        let of_group = |(k, group): (usize, &[Tracer])| {
            let mean = total(group, |_, x| x) / side as f64;
            total(group, |_, x| (x - mean).powi(2)) + (mean - noise(k)).powi(2)
        };
        roughness(x) + x.chunks(side).enumerate().map(of_group).sum::<Tracer>()
    };
    let grid = |x: &[Tracer]| {
        let across = total(&x[side..], |i, own| (own - x[i] - noise(i)).powi(2));
        x.chunks(side).map(roughness).sum::<Tracer>() + across + (total(x, |_, x| x) - 1.0).powi(2)
    };
    for f in [&groups as &dyn Fn(&[Tracer]) -> Tracer, &grid] {
        assert_converged_within(
            &sgn::minimize(f, vec![0.0; side * side], options()).unwrap(),
            3,
        );
    }
}

/// The effort of some torques on a pendulum, and its last angle and speed.
fn swing<D: Real>(torques: &[D]) -> [D; 3] {
    let step = 4.0 / torques.len() as f64;
    torques
        .iter()
        .fold([D::from(0.0); 3], |[effort, angle, speed], &torque| {
            let speed = speed + (torque - angle.sin()) * step;
            [effort + torque * torque * step, angle + speed * step, speed]
        })
}

fn shooting<D: Real>(torques: &[D]) -> D {
    let [effort, angle, speed] = swing(torques);
    effort + ((angle - 2.5).powi(2) + speed.powi(2)) * 20.0
}

#[test]
fn single_shooting_takes_the_steps_of_the_dense_hessian() {
    // The default step would use the semidefinite matrix, which `Direct` does not have.
    let options = Options::default().method(sgn::Method::CubicNewton, sgn::Constant::Adaptive);
    let start = vec![0.3; 240];
    let shared = sgn::minimize(shooting, &start, options.clone()).unwrap();
    let dense = sgn::minimize(shooting, &start, options.engine(Direct)).unwrap();
    let values =
        |run: &Solution| Vec::from_iter(run.trace.records()[..5].iter().map(|record| record.value));
    assert_close(&values(&shared), &values(&dense), 1e-9);
    assert_close(&shared.x, &dense.x, 1e-6);

    let long = sgn::minimize(
        shooting,
        vec![0.3; LARGE],
        Options::default().sketch(Sketch::Full),
    )
    .unwrap();
    assert_converged_within(&long, 40);
    assert_close(&[long.value], &[dense.value], 1e-2);
}

#[test]
fn an_unstable_system_has_the_cost_of_its_riccati_recursion() {
    // The diagonal of H reaches 1e21, and every pivot is below 5.
    for (steps, gain) in [(200, 1.1), (500, 1.05), (1000, 1.02)] {
        let cost = |controls: &[sgn::Tracer]| {
            let mut state = sgn::Tracer::from(1.0);
            let stage = |&control: &sgn::Tracer| {
                state = state * gain + control;
                state * state + control * control
            };
            controls.iter().map(stage).sum()
        };
        let solution = minimize(cost, vec![0.0; steps], Options::default()).unwrap();
        let least = (0..steps).fold(0.0, |p, _| gain * gain * (1.0 + p) / (2.0 + p));
        assert_converged_within(&solution, 12);
        assert!((solution.value - least).abs() < 1e-9, "{solution}");
    }
}

#[test]
fn an_end_state_may_be_a_constraint() {
    let arrives = |u: &[Tracer]| {
        let [_, angle, speed] = swing(u);
        vec![Constraint::equal(angle, 2.5), Constraint::equal(speed, 0.0)]
    };
    let solve = |n: usize| {
        let options = Options::default().bounds(&vec![-1.6; n], &vec![1.6; n]);
        sgn::minimize_subject_to(|u| swing(u)[0], arrives, vec![0.3; n], options).unwrap()
    };
    let (short, long) = (solve(60), solve(6000));
    assert_converged_within(&long, 40);
    assert_close(&long.multipliers, &short.multipliers, 0.1);
}

#[test]
fn bounds_kinks_and_branches_go_with_sums() {
    let (n, options) = (400, Options::default);
    let bounded = sgn::minimize(
        tracking,
        vec![0.0; n],
        options().bounds(&vec![-0.4; n], &vec![0.4; n]),
    )
    .unwrap();
    let limits = |x: &[Tracer]| {
        x.iter()
            .map(|&x| Constraint::between(x, -0.4, 0.4))
            .collect()
    };
    let constrained = sgn::minimize_subject_to(tracking, limits, vec![0.0; n], options()).unwrap();
    assert!(bounded.converged() && constrained.converged());
    assert_close(&bounded.x, &constrained.x, 1e-6);

    // The norm of each pair of levels is a cone whose rows read sums.
    let norms = |x: &[Tracer]| {
        let misses: Vec<Tracer> = (levels(x, 1.0).iter().enumerate())
            .map(|(i, &level)| level - noise(i))
            .collect();
        misses
            .chunks(2)
            .map(|pair| (pair[0].powi(2) + pair[1].powi(2)).sqrt())
            .sum::<Tracer>()
            + total(x, |_, x| x * x)
    };
    assert_converged_within(
        &sgn::minimize(norms, vec![0.0; 4000], options()).unwrap(),
        40,
    );

    fn branching<D: Real>(x: &[D]) -> D {
        let huber = |i: usize, x: D| match x - 3.0 * noise(i) {
            miss if miss < 1.0 => miss * miss,
            miss => miss * 2.0 - 1.0,
        };
        total(x, huber) + roughness(x) + total(x, |_, x| x).powi(2)
    }
    let solution = sgn::minimize(branching, vec![0.0; n], options().sketch(Sketch::Full)).unwrap();
    assert_converged_within(&solution, 12);
    assert!(exact(branching, &solution.x).1.amax() < 1e-6);
}

#[test]
fn terms_that_are_not_convex_are_projected_beside_the_sums() {
    let wells = |x: &[Tracer]| {
        let bonds = x.windows(2).map(|pair| (pair[0] * pair[1] * 2.0).cos());
        bonds.sum::<Tracer>() + total(x, |_, x| x * x * 0.3) + total(x, |_, x| x).powi(2)
    };
    let solution = sgn::minimize(
        wells,
        Vec::from_iter((0..LARGE).map(noise)),
        Options::default().sketch(Sketch::Full),
    )
    .unwrap();
    assert_converged_within(&solution, 150);
    assert!(
        sgn::gradient(wells, &solution.x, Traced)
            .unwrap()
            .iter()
            .all(|slope| slope.abs() < 1e-5)
    );
}

#[test]
fn a_saddle_or_a_slope_behind_a_sum_is_no_minimum() {
    let n = 2000;
    // Only the sum's direction curves down at 0.
    let saddle = |x: &[Tracer]| {
        let mean = total(x, |_, x| x) / n as f64;
        roughness(x) + (mean * mean - 1.0).powi(2)
    };
    let solution = sgn::minimize(saddle, vec![0.0; n], Options::default()).unwrap();
    assert!(solution.converged() && solution.value < 1e-12, "{solution}");

    let slope = |x: &[Tracer]| {
        total(&levels(x, 1.0)[..n - 1], |i, level| {
            (level - noise(i)).powi(2)
        }) + x[n - 1]
    };
    assert!(
        !sgn::minimize(slope, vec![0.0; n], Options::default())
            .unwrap()
            .converged()
    );

    let both = |x: &[Tracer]| {
        let levels = levels(x, 1.0);
        let steps = x.iter().map(|&x| Constraint::at_most(x, 1.0));
        let bands = levels
            .iter()
            .enumerate()
            .map(|(i, &level)| Constraint::at_least(level, 2.0 * i as f64 - 1500.0));
        steps.chain(bands).collect()
    };
    let solution = sgn::minimize_subject_to(
        |x| total(x, |_, x| x * x),
        both,
        vec![0.0; n],
        Options::default(),
    )
    .unwrap();
    assert!(
        matches!(solution.stop, sgn::Stop::Infeasible { .. }),
        "{solution}"
    );
}

#[test]
fn error_bars_are_those_of_the_dense_hessian() {
    let n = 300;
    let inverse = exact(tracking, &vec![0.0; n]).2.try_inverse().unwrap();
    let fit = sgn::minimize(tracking, vec![0.0; n], Options::default()).unwrap();
    let estimates = fit
        .estimates(tracking, Loss::NegativeLogLikelihood, Traced)
        .unwrap();
    assert_close(estimates.covariance().as_slice(), inverse.as_slice(), 1e-8);

    // With the limits on all levels, of which only the last is active.
    let limits = |x: &[Tracer]| {
        let limit = |(i, level)| Constraint::at_least(level, if i == n - 1 { 3.0 } else { -9.0 });
        levels(x, 1.0).into_iter().enumerate().map(limit).collect()
    };
    let fit = sgn::minimize_subject_to(tracking, limits, vec![0.0; n], Options::default()).unwrap();
    let estimates = fit
        .estimates(tracking, Loss::NegativeLogLikelihood, Traced)
        .unwrap();
    let along = inverse.column_sum();
    let expected = &inverse - &along * along.transpose() / along.sum();
    assert_close(estimates.covariance().as_slice(), expected.as_slice(), 1e-8);
}
