//! The multipliers of bounds, and starts from an earlier solution.

use super::*;

#[test]
fn bound_multipliers_balance_what_the_constraints_leave() {
    for options in [boxed(), boxed().step(Step::Cubic(Constant::Adaptive))] {
        let solution = minimize_subject_to(cost, limits, START, options).unwrap();
        assert_published(&solution);
        assert_close(&solution.bound_multipliers[..1], &[-1.087_871_2], 1e-6);
        assert_eq!(solution.bound_multipliers[1..], [0.0; 3]);
    }
}

#[test]
fn bound_multipliers_need_no_constraints() {
    let options = || Options::default().bounds(&[0.0, -1.0, -9.0, 2.0], &[9.0, 1.0, 9.0, 2.0]);
    let squares = |x: &[Tracer]| {
        x.iter()
            .zip([-1.0, 3.0, 0.1, 5.0])
            .map(|(&x, centre)| (x - centre).powi(2))
            .sum::<Tracer>()
    };
    let smooth = sgn::minimize(squares, [0.5; 4], options()).unwrap();
    assert_close(&smooth.bound_multipliers, &[-2.0, 4.0, 0.0, 6.0], 1e-9);

    // On a kink and a bound at once, the slope that counts is the one inside the bounds.
    let lasso = |x: &[Tracer]| squares(x) + x.iter().map(|x| x.abs()).sum::<Tracer>();
    let lasso = sgn::minimize(lasso, [0.5; 4], options()).unwrap();
    assert_close(&lasso.bound_multipliers, &[-3.0, 3.0, 0.0, 5.0], 1e-9);

    // x₂ = x₁ − 0.5 on the kink, whose slope is then −0.8 by x₂ and 0.8 by x₁.
    let tied = |x: &[Tracer]| squares(x) + (x[1] - x[2] - 0.5).abs() * 2.0;
    let tied = sgn::minimize(tied, [0.5; 4], options()).unwrap();
    assert_close(&tied.bound_multipliers, &[-2.0, 3.2, 0.0, 6.0], 1e-6);

    let cut_short = sgn::minimize(squares, [0.0; 4], options().max_iterations(0)).unwrap();
    assert_eq!(cut_short.bound_multipliers, [0.0; 4]);
}

/// A pendulum is brought to rest by a bounded torque. The variables are the angle, the speed and the torque at each step.
fn plan(from: [f64; 2], drag: fn(Tracer) -> Tracer, start: &[f64], options: Options) -> Solution {
    let dynamics = |x: &[Tracer]| {
        let (mut state, mut rows) = (from.map(Tracer::from), Vec::new());
        for step in x.chunks(3) {
            rows.push(Constraint::equal(step[0] - state[0] - state[1] * 0.1, 0.0));
            rows.push(Constraint::equal(
                step[1] - state[1] - (step[2] - drag(state[0])) * 0.1,
                0.0,
            ));
            state = [step[0], step[1]];
        }
        rows
    };
    let cost = |x: &[Tracer]| {
        x.chunks(3)
            .map(|step| step[0] * step[0] + step[1] * step[1] + step[2] * step[2] * 0.05)
            .sum()
    };
    let upper = [INFINITY, INFINITY, 0.5].repeat(start.len() / 3);
    let lower: Vec<f64> = upper.iter().map(|end| -end).collect();
    minimize_subject_to(cost, dynamics, start, options.bounds(&lower, &upper)).unwrap()
}

#[test]
fn a_controller_that_starts_warm_finds_the_same_plans_sooner() {
    let shift = |list: &mut Vec<f64>, each: usize| list.copy_within(each.., 0);
    for drag in [|angle: Tracer| angle.sin(), |angle| angle] {
        let (mut previous, mut iterations) = (
            plan([2.0, 0.0], drag, &[0.0; 120], Options::default()),
            [0, 0],
        );
        assert!(previous.bound_multipliers.iter().any(|&z| z != 0.0));
        for _ in 0..30 {
            let from = [previous.x[0], previous.x[1]];
            shift(&mut previous.x, 3);
            shift(&mut previous.bound_multipliers, 3);
            shift(&mut previous.multipliers, 2);
            let cold = plan(from, drag, &previous.x, Options::default());
            previous = plan(
                from,
                drag,
                &previous.x,
                Options::default().warm_start(&previous),
            );
            assert!(previous.converged() && cold.converged(), "{previous}");
            assert_close(&previous.x, &cold.x, 1e-6);
            iterations = [
                iterations[0] + previous.iterations,
                iterations[1] + cold.iterations,
            ];
        }
        assert!(3 * iterations[0] < 2 * iterations[1], "{iterations:?}");
    }
}

#[test]
fn a_misleading_warm_start_only_costs_time() {
    let mut previous = minimize_subject_to(cost, limits, START, boxed()).unwrap();
    for size in [-1e3, 0.0, 1e12] {
        previous.multipliers.fill(size);
        previous.bound_multipliers.fill(-size);
        for options in [boxed(), boxed().step(Step::Cubic(Constant::Adaptive))] {
            assert_published(
                &minimize_subject_to(cost, limits, START, options.warm_start(&previous)).unwrap(),
            );
        }
    }
}

#[test]
fn a_warm_start_of_another_shape_is_refused() {
    let mut previous = minimize_subject_to(cost, limits, START, boxed()).unwrap();
    let fewer = minimize_subject_to(
        cost,
        |x| limits(x)[..2].to_vec(),
        START,
        boxed().warm_start(&previous),
    );
    let none = sgn::minimize(cost, START, boxed().warm_start(&previous));
    previous.multipliers[1] = f64::NAN;
    let spoiled = minimize_subject_to(cost, limits, START, boxed().warm_start(&previous));
    insta::assert_snapshot!(
        [fewer, none, spoiled]
            .map(|result| result.unwrap_err().to_string())
            .join("\n")
    );
}

#[test]
fn a_quadrotor_in_a_loop_keeps_its_active_set_and_its_plans() {
    use common::quadrotor::{START, fly, plan};
    let (mut last, mut iterations) = (plan(START, None, Options::default()).unwrap(), 0);
    for time in 0..20 {
        let state = fly(&last, time);
        let cold = plan(state, None, Options::default()).unwrap();
        last = plan(state, Some(&last), Options::default()).unwrap();
        assert!(last.converged() && cold.converged(), "{last}");
        assert_close(&last.x, &cold.x, 1e-7);
        iterations += last.iterations;
    }
    assert!(iterations <= 40, "{iterations}");
}
