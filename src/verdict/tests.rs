//! One check at a point whose nature is known, with no run before it.

use num_dual::DualNum;
use num_traits::Signed;

use super::{Check, Minimum, Monitor, Verdict};
use crate::engine::interface::{Objective, Sealed};
use crate::engine::{Traced, Tracer};
use crate::options::Options;
use crate::point::Iterate;
use crate::report::{StepKind, Stop};
use crate::runtime::workers::Workers;

type TestFunction = fn(&[Tracer]) -> Tracer;

/// At `x`, after one step from `start`.
fn point(f: TestFunction, start: &[f64], x: &[f64]) -> Iterate<'static> {
    let oracle = Traced.oracle(Objective::Local(Box::new(f)), Workers::new(1));
    let mut point = Iterate::new(oracle, start, None);
    point.start().unwrap();
    point.try_point(x).unwrap();
    point.accept(0.0).unwrap();
    point
}

/// The verdict, and the last trial point.
fn check(f: TestFunction, start: &[f64], x: &[f64]) -> (Verdict, Vec<f64>) {
    let (mut point, settings) = (point(f, start, x), Options::default().settings);
    let mut monitor = Monitor::new(settings.tolerance, x.len(), None);
    let verdict = Check::new(&mut point, &mut monitor, &settings, 1).run(None, 1.0);
    (
        verdict.unwrap().expect("a verdict"),
        point.tried_point().to_vec(),
    )
}

fn ending(f: TestFunction, start: &[f64], x: &[f64]) -> Stop {
    match check(f, start, x).0 {
        Verdict::Stop(stop) | Verdict::MoveAndStop(stop) => stop,
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_regular_minimum_converges_with_its_true_gap() {
    let stop = ending(|x| x[0].cosh() + x[1].powi(2), &[1.0, 1.0], &[1e-7, 0.0]);
    let Stop::Converged {
        gap, undetermined, ..
    } = stop
    else {
        panic!("{stop}")
    };
    assert!((gap / 0.5e-14 - 1.0).abs() < 1e-6 && undetermined.is_empty());
}

#[test]
fn a_point_short_of_the_minimum_takes_the_newton_step() {
    let (verdict, next) = check(|x| (x[0] - 2.0).powi(2) + 1.0, &[0.0], &[1.5]);
    assert!(matches!(verdict, Verdict::MoveAndCheck) && (next[0] - 2.0).abs() < 1e-12);
}

#[test]
fn a_saddle_and_an_inflection_are_left_for_a_lower_point() {
    let (verdict, next) = check(|x| x[0].powi(2) + x[1].cos(), &[1.0, 0.0], &[0.0, 0.0]);
    assert!(matches!(verdict, Verdict::Move) && next[0].powi(2) + next[1].cos() < 1.0);
    let (verdict, next) = check(|x| x[0].powi(3) + x[0].powi(4) + 1.0, &[1.0], &[0.0]);
    assert!(matches!(verdict, Verdict::Move) && (-1.0..0.0).contains(&next[0]));
}

#[test]
fn a_line_of_minima_names_its_variables() {
    let f: TestFunction = |x| (x[0] + x[2] - 3.0).cosh() + x[1].powi(2);
    let stop = ending(f, &[2.0, 1.0, 3.0], &[1.0, 0.0, 2.0]);
    assert!(stop.converged() && stop.undetermined() == [0, 2], "{stop}");
}

#[test]
fn an_asymptote_is_told_from_a_hinge_that_is_as_flat() {
    let stop = ending(|x| (-x[0]).exp() + 1.0, &[0.0], &[50.0]);
    assert!(matches!(stop, Stop::Plateau { index: 0, .. }), "{stop}");
    let hinge: TestFunction = |x| ((x[0] - 5.0).abs() - x[0] + 5.0).powi(3) + 1.0;
    assert!(ending(hinge, &[0.0], &[50.0]).converged());
}

#[test]
fn a_derivative_that_leaves_through_a_value_is_no_minimum() {
    let f: TestFunction = |x| (x[0] - 1.0).powi(2) + 3.0 * crate::math::value(x[0]) + 10.0;
    let stop = ending(f, &[5.0], &[1.0]);
    assert!(
        matches!(stop, Stop::Inconsistent { index: 0, .. }),
        "{stop}"
    );
}

#[test]
fn random_steps_call_for_a_check_only_after_a_whole_pass_of_small_ones() {
    let point = point(|x| x[0].cosh(), &[1.0], &[0.0]);
    let mut monitor = Monitor::new(1e-12, 10, Some(2));
    for iteration in 1..=10 {
        assert!(!monitor.is_check_due());
        let expected = if iteration == 5 { 1e-3 } else { 1e-20 };
        monitor.observe(&point, iteration, StepKind::Sketch, expected, expected);
    }
    assert!(monitor.is_check_due());
}

#[test]
fn a_further_gap_past_the_tolerance_is_no_longer_within_it() {
    let minimum = |gap: f64| Minimum {
        gap,
        relative_error: gap,
        noise: 1e-10,
        undetermined: Vec::new(),
    };
    let inner = || minimum(1e-14).ending(1e-12);
    assert!(matches!(
        minimum(1e-13).added_to(inner()),
        Stop::Converged {
            measured: 1e-13,
            ..
        }
    ));
    assert!(matches!(
        minimum(1e-9).added_to(inner()),
        Stop::RoundingLimit { gap: 1e-9.., .. }
    ));
    assert_eq!(minimum(0.0).added_to(Stop::Cancelled), Stop::Cancelled);
}
