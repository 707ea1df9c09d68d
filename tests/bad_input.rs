//! Bad input gets an error that names its cause.

mod common;

use std::cell::Cell;

use common::sums::dense_square_of_sum;
use num_dual::{DualNum, DualStruct};
use sgn::{Constant, Direct, Error, Options, Real, Sketch, Step, Tracer};

fn bowl<D: Real>(x: &[D]) -> D {
    assert!(
        x.iter().all(|x| *x < f64::INFINITY),
        "f was called with a non-finite x"
    );
    x.iter().map(|&x| (x - 1.0).powi(2)).sum()
}

#[test]
fn each_message_names_the_cause() {
    let default = Options::default;
    let fixed = |l| default().step(Step::Sgn(Constant::Fixed(l)));
    let table: Vec<(&[f64], Options, &str)> = vec![
        (&[], default(), "x0 is empty"),
        (&[0.0, f64::NAN], default(), "x0[1] is NaN"),
        (&[f64::INFINITY], default(), "x0[0] is inf"),
        (&[1e200], default(), "f(x0) is inf"),
        (
            &[0.0],
            default().sketch(Sketch::Coordinates(0)),
            "rank τ is 0",
        ),
        (&[0.0], default().sketch(Sketch::Gaussian(0)), "rank τ is 0"),
        (&[0.0], default().tolerance(-1.0), "tolerance is -1"),
        (&[0.0], default().tolerance(f64::NAN), "tolerance is NaN"),
        (&[0.0], default().target(f64::NAN), "target is NaN"),
        (&[0.0], fixed(-2.0), "constant L is -2"),
        (&[0.0], fixed(f64::NAN), "constant L is NaN"),
        (
            &[0.0],
            default().step(Step::Rsn(Constant::Fixed(0.0))),
            "above 0",
        ),
        (
            &[0.0],
            default().sketch(Sketch::Weighted(1, vec![1.0; 2])),
            "number of sketch weights is 2",
        ),
        (
            &[0.0],
            default().sketch(Sketch::Weighted(1, vec![0.0])),
            "weight 0 is 0",
        ),
        (
            &[0.0],
            default().sketch(Sketch::custom(1, |_, _, s| s.fill(f64::NAN))),
            "custom sketch",
        ),
        (
            &[0.0],
            default().sketch(Sketch::custom(1, |_, _, s| s.resize_mut(2, 2, 1.0))),
            "shape is 2 × 2",
        ),
        (
            &[0.0],
            default().bounds(&[0.0, 0.0], &[1.0]),
            "2 lower and 1 upper",
        ),
        (
            &[0.0],
            default().bounds(&[2.0], &[1.0]),
            "[2, 1] of variable 0",
        ),
        (&[0.0], default().bounds(&[f64::NAN], &[1.0]), "[NaN, 1]"),
        (
            &[0.0],
            default().bounds(&[f64::INFINITY], &[f64::INFINITY]),
            "no finite number",
        ),
    ];
    for (start, options, expected) in table {
        let traced = sgn::minimize(bowl, start, options.clone()).unwrap_err();
        assert!(traced.to_string().contains(expected), "{traced}");
        assert_eq!(
            sgn::minimize(bowl, start, options.engine(Direct))
                .unwrap_err()
                .to_string(),
            traced.to_string()
        );
    }
}

#[test]
fn an_objective_that_is_nowhere_finite_is_an_error() {
    for value in [f64::NAN, f64::INFINITY, f64::NEG_INFINITY] {
        let constant = sgn::minimize(|_| value.into(), [1.0], Options::default());
        let scaled = sgn::minimize(|x| x[0] * value, [1.0], Options::default().engine(Direct));
        assert!(
            [constant, scaled]
                .iter()
                .all(|result| matches!(result, Err(Error::ValueNotFinite { .. })))
        );
    }
}

#[test]
fn a_rank_above_the_dimension_means_the_dimension() {
    let run = |rank| {
        sgn::minimize(
            bowl,
            [0.0; 3],
            Options::default().sketch(Sketch::Gaussian(rank)),
        )
        .unwrap()
    };
    assert_eq!(run(usize::MAX).x, run(3).x);
}

#[test]
fn dense_matrices_past_the_limit_are_refused() {
    fn coupled<D: Real>(x: &[D]) -> D {
        let shifted = [&[x[0] - 1.0], &x[1..]].concat();
        x.iter().map(|&x| x * x).sum::<D>() + dense_square_of_sum(&shifted)
    }
    let start = vec![0.0; 1_000_000];
    for sketch in [
        Sketch::Full,
        Sketch::Gaussian(1000),
        Sketch::Coordinates(500_000),
    ] {
        let options = Options::default().sketch(sketch);
        for result in [
            sgn::minimize(coupled, &start, options.clone()),
            sgn::minimize(coupled, &start, options.engine(Direct)),
        ] {
            assert!(
                matches!(result, Err(Error::MatrixTooLarge { .. })),
                "{result:?}"
            );
        }
    }
    assert!(
        sgn::minimize(
            coupled,
            &start,
            Options::default().sketch(Sketch::Whitened(1))
        )
        .is_err()
    );
    assert!(matches!(
        sgn::hessian(coupled, &start, sgn::Traced),
        Err(Error::MatrixTooLarge { .. })
    ));

    let solution = sgn::minimize(coupled, &start, Options::default()).unwrap();
    assert!(
        solution.converged() && (solution.value * 1_000_001.0 - 1.0).abs() < 1e-9,
        "{solution}"
    );
}

#[test]
fn a_trace_past_the_limit_names_direct() {
    let endless = |x: &[Tracer]| (0..100_000_000).fold(x[0], |y, _| y * x[1]);
    let error = sgn::minimize(endless, [1.0, 1.0], Options::default()).unwrap_err();
    assert!(error == Error::TraceTooLarge && error.to_string().contains("Direct"));
}

#[test]
fn a_number_on_another_thread_names_direct() {
    fn computes<D: Real + Send + Sync>(x: &[D]) -> D {
        std::thread::scope(|scope| scope.spawn(|| bowl(x)).join().unwrap())
    }
    fn reads<D: Real + Send + Sync>(x: &[D]) -> D {
        x[0] * std::thread::scope(|scope| scope.spawn(|| x[0].re()).join().unwrap())
    }
    for error in [
        sgn::minimize(computes, [0.0], Options::default()),
        sgn::minimize(reads, [1.0], Options::default()),
    ] {
        assert!(error.is_err_and(
            |error| error == Error::ForeignNumber && error.to_string().contains("Direct")
        ));
    }
    assert!(
        sgn::minimize(computes, [0.0], Options::default().engine(Direct))
            .unwrap()
            .converged()
    );
}

#[test]
fn a_number_from_another_run_is_an_error() {
    let kept = Cell::new(Tracer::from(0.0));
    sgn::minimize(
        |x| kept.replace(x[0]) * 0.0 + x[0].cosh(),
        [1.0],
        Options::default().max_iterations(1),
    )
    .unwrap();
    assert_eq!(
        sgn::minimize(|x| x[0] + kept.get(), [1.0], Options::default()).unwrap_err(),
        Error::ForeignNumber
    );
    assert_eq!(
        sgn::minimize(|_| kept.get(), [1.0], Options::default()).unwrap_err(),
        Error::ForeignNumber
    );
}

#[test]
fn a_panic_in_f_leaves_no_state_behind() {
    let broken = |x: &[Tracer]| (x[0] + x[1] + x[0]).exp() + x[7];
    assert!(
        std::panic::catch_unwind(|| sgn::minimize(broken, [0.0; 2], Options::default()).is_ok())
            .is_err()
    );
    assert_eq!(
        sgn::minimize(bowl, [0.0; 2], Options::default()).unwrap().x,
        [1.0; 2]
    );
}

#[test]
fn an_objective_may_itself_minimize() {
    // The inner minimizer is a, and by the envelope theorem its derivative is not needed.
    let outer = |x: &[Tracer]| {
        let partial = x[0] + x[1] * 2.0;
        let inner =
            sgn::minimize(|y| (y[0] - x[0].re()).cosh(), [0.0], Options::default()).unwrap();
        (x[0] - inner.x[0]).powi(2) * 1e-3 + (partial + x[0] - 4.0).powi(2) + (x[1] - 1.0).powi(2)
    };
    let solution = sgn::minimize(outer, [0.0; 2], Options::default()).unwrap();
    assert!(
        solution.converged() && solution.x.iter().all(|x| (x - 1.0).abs() < 1e-9),
        "{solution}"
    );
}
