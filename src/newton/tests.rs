//! The changes of strategy in a run.

use num_dual::DualNum;

use super::indefinite::{MatrixChoice, Site};
use super::metric::Curvatures;
use super::restarts::{Decision, Restarts, Strategy};
use super::run::Run;
use crate::engine::interface::{Objective, Sealed};
use crate::engine::{Traced, Tracer};
use crate::options::Options;
use crate::oracle::{Basis, Matrix};
use crate::report::{StepKind, Stop};
use crate::runtime::workers::Workers;
use crate::step::{Constant, NewtonSystem, Step};
use crate::verdict::plateau_or_unbounded;

fn started(f: fn(&[Tracer]) -> Tracer, x: &[f64], options: Options) -> Run<'static> {
    let oracle = Traced.oracle(Objective::Local(Box::new(f)), Workers::new(1));
    let mut run = Run::new(oracle, x, options.settings).unwrap();
    run.start().unwrap();
    run
}

fn finish(run: &mut Run<'_>) -> Stop {
    (0..1000)
        .find_map(|_| run.iterate().unwrap())
        .expect("an ending")
}

fn restarts_of(run: &Run<'_>) -> usize {
    (run.trace.records().iter())
        .filter(|record| record.kind == StepKind::Restart)
        .count()
}

#[test]
fn only_the_default_rule_restarts_and_only_where_f_is_not_convex() {
    let sigmoid: fn(&[Tracer]) -> Tracer = |x| (x[0].tanh() - 2.0).powi(2);
    let cubic = Options::default().step(Step::Cubic(Constant::Adaptive));
    for (f, options, count) in [
        (sigmoid, Options::default(), Strategy::ALL.len()),
        (sigmoid, cubic, 0),
        (|x| (-x[0]).exp() + 1.0, Options::default(), 0),
    ] {
        let mut run = started(f, &[0.5], options);
        assert!(matches!(finish(&mut run), Stop::Plateau { index: 0, .. }));
        assert_eq!(restarts_of(&run), count);
        let values: Vec<f64> = run
            .trace
            .records()
            .iter()
            .map(|record| record.value)
            .collect();
        assert!(values.is_sorted_by(|a, b| b - a <= 1e-14), "{values:?}");
    }
}

#[test]
fn a_restart_stands_only_if_it_ends_lower_and_is_given_up_when_overdue() {
    let at = |x: f64| started(|x| x[0].sin(), &[x], Options::default()).point;
    let (mut restarts, far) = (Restarts::default(), at(100.0));
    let stop = plateau_or_unbounded(&far, &[1.0]);
    assert_eq!(
        restarts.decide(&far, Some(&stop), 20, true),
        Decision::Restart
    );
    let starts: Vec<_> =
        std::iter::from_fn(|| restarts.next(&Strategy::ALL[..2], &far, 20)).collect();
    assert_eq!(
        starts,
        [
            (Strategy::LevenbergMarquardt, vec![100.0]),
            (Strategy::Mirror, vec![-100.0])
        ]
    );

    let (higher, lower, ended) = (at(1.0), at(-1.5), Some(&Stop::Cancelled));
    assert_eq!(restarts.decide(&higher, None, 319, true), Decision::Keep);
    assert_eq!(restarts.decide(&higher, None, 320, true), Decision::Restart);
    assert_eq!(restarts.decide(&lower, None, 320, true), Decision::Keep);
    assert_eq!(restarts.decide(&higher, ended, 30, true), Decision::Restart);
    assert_eq!(restarts.decide(&lower, ended, 30, true), Decision::Keep);
    assert_eq!(restarts.give_up(), Some((vec![100.0], stop)));
}

#[test]
fn gauss_newton_races_an_indefinite_hessian_where_that_is_cheap_and_else_leads() {
    // (x² − 1)² curves downwards for x² < 1/3.
    let matrices = |x: f64, is_cheap: bool| {
        let mut point = started(|x| (x[0] * x[0] - 1.0).powi(2), &[x], Options::default()).point;
        let system = NewtonSystem::new(point.model(&Basis::Full).unwrap(), Matrix::Hessian, true);
        let curvatures = Curvatures::new(1);
        let site = Site::new(&mut point, &Basis::Full, &curvatures);
        let (first, rival) = MatrixChoice::new(is_cheap).choose(system, site).unwrap();
        (first.matrix, rival.map(|rival| rival.matrix))
    };
    assert_eq!(matrices(0.9, true), (Matrix::Hessian, None));
    assert_eq!(
        matrices(0.3, true),
        (Matrix::Hessian, Some(Matrix::Semidefinite))
    );
    assert_eq!(matrices(0.3, false), (Matrix::Semidefinite, None));
}

#[test]
fn a_fixed_constant_that_steps_uphill_returns_the_point_before() {
    // Newton's method takes x to −x³ here.
    let newton = Options::default().step(Step::Sgn(Constant::Fixed(0.0)));
    let mut run = started(|x| (x[0] * x[0] + 1.0).sqrt(), &[2.0], newton);
    assert_eq!(run.iterate(), Ok(None));
    assert!((run.shown().0[0] + 8.0).abs() < 1e-12);
    assert_eq!(run.result(&Stop::Cancelled), (vec![2.0], 5f64.sqrt()));
}
