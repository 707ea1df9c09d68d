//! What errors and endings say.

use super::*;

#[test]
fn messages_give_the_true_cause() {
    fn line<D: Real>(p: &[D]) -> D {
        (0..20)
            .map(|k| (p[0] + p[1] * (1.7e9 + f64::from(k)) - f64::from(k * k % 7)).powi(2))
            .sum()
    }
    fn redundant<D: Real>(p: &[D]) -> D {
        misfit(&[(1.0, 3.0), (2.0, 5.0), (3.0, 7.5)], |x| {
            p[0] * p[2] * x + p[1]
        })
    }
    fn variance<D: Real>(p: &[D]) -> D {
        let variance = p[1].exp() + 1.0;
        [0.1, 0.5, 0.9]
            .iter()
            .map(|&y| (p[0] - y).powi(2) / variance + variance.ln())
            .sum()
    }
    fn kink<D: Real>(x: &[D]) -> D {
        sgn::math::select(x[0] - x[1], x[0] - x[1], x[1] - x[0]) * 10.0
            + (x[0] + x[1] - 20.0).powi(2) / 100.0
    }
    let message = |options: Options| {
        sgn::minimize(redundant, [1.0; 3], options.max_iterations(1))
            .unwrap()
            .stop
            .to_string()
    };
    assert!(!message(Options::default()).contains("Auto"));
    assert!(message(Options::default().sketch(Sketch::Gaussian(1))).contains("Auto"));
    let refusal = sgn::covariance(line, [0.0; 2], Traced).unwrap_err();
    assert!(refusal.to_string().contains("centre"), "{refusal}");
    for solution in on_both!(redundant, [1.0; 3]) {
        assert!(
            solution.converged()
                && solution
                    .stop
                    .to_string()
                    .contains("singular, and f leaves x[0], x[2] open"),
            "{solution}"
        );
    }
    for solution in on_both!(variance, [1.0; 2]) {
        assert!(
            solution
                .stop
                .to_string()
                .contains("while x[1] falls without end"),
            "{solution}"
        );
        assert_close(&[solution.x[0], solution.value], &[0.5, 0.32], 1e-9);
    }
    for solution in on_both!(kink, [1.0, 0.0]) {
        assert!(
            matches!(solution.stop, Stop::Stalled { smooth: false, .. }),
            "{solution}"
        );
    }
}

#[test]
fn every_call_of_f_is_counted() {
    fn check<E: sgn::Engine>(engine: E) {
        let calls = std::cell::Cell::new(0);
        let f = |x: &[E::Number]| {
            calls.set(calls.get() + 1);
            (x[0] - 2.0).powi(2) - x[0].ln() + x[1].cosh() + sgn::math::max(x[1], -x[1])
        };
        let limits = |x: &[E::Number]| vec![sgn::Constraint::at_least(x[0] * x[1], 1.0)];
        let options = || Options::default().engine(engine);
        let free = sgn::minimize(f, [9.0, 1.0], options()).unwrap();
        assert_eq!(free.evaluations.calls, calls.take());
        let bound = sgn::minimize_subject_to(f, limits, [9.0, 1.0], options()).unwrap();
        assert_eq!(bound.evaluations.calls, calls.take());
    }
    check(Traced);
    check(Direct);
}
