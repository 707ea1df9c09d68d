//! The value and the gradient of the non-convex problems of `speed`, against their hand-written ones.

use std::hint::black_box;
use std::path::Path;

use crate::engine::interface::{Objective, Sealed};
use crate::oracle::Move;
use crate::problems::digits::Digits;
use crate::problems::{cluster, completion, control, stress};
use crate::runtime::workers::Workers;
use crate::{Traced, race, report};

/// What the problems' source expects of `speed`, with this program's copy of the engine.
pub mod case {
    use std::rc::Rc;

    use sgn::Real;

    use crate::Tracer;

    pub trait Objective {
        fn value<D: Real>(&self, x: &[D]) -> D;
        fn value_and_gradient(&self, x: &[f64], g: &mut [f64]) -> f64;
    }

    type Generic = Box<dyn Fn(&[Tracer]) -> Tracer>;
    type ByHand = Box<dyn Fn(&[f64], &mut [f64]) -> f64>;

    pub struct Case {
        pub start: Vec<f64>,
        pub minimum: Option<f64>,
        pub generic: Generic,
        pub by_hand: ByHand,
    }

    impl Case {
        pub fn new(start: Vec<f64>, objective: impl Objective + 'static) -> Self {
            let objective = Rc::new(objective);
            let same = objective.clone();
            Self {
                start,
                minimum: None,
                generic: Box::new(move |x| objective.value(x)),
                by_hand: Box::new(move |x, g| same.value_and_gradient(x, g)),
            }
        }
    }
}

/// Each as a quasi-Newton iteration asks for it: a trial, which is accepted, and the gradient there.
pub fn against_hand() {
    let digits = match std::env::var_os("SGN_DATA") {
        Some(data) => Digits::read(&Path::new(&data).join("models/digits.csv")).unwrap(),
        None => Digits::random(500),
    };
    let cases = [
        ("stress", stress::embedding(&digits.images[..500], 0)),
        ("cluster", cluster::lennard_jones(150, 0)),
        ("completion", completion::low_rank(500, 25_000, 0)),
        ("control", control::pendulum(200, 0)),
    ];
    let mut logs = 0.0;
    for (name, case) in &cases {
        let (x, mut g) = (&case.start[..], vec![0.0; case.start.len()]);
        let mut oracle = Traced.oracle(Objective::Local(Box::new(&case.generic)), Workers::new(1));
        oracle.start(x).unwrap();
        oracle.expect_gradients(true);
        let mut compiled = || {
            oracle.trial(Move::Point { x, along: None }).unwrap();
            oracle.accept().unwrap();
            black_box(oracle.gradient().unwrap());
        };
        let times = race(
            2000,
            [&mut compiled, &mut || {
                _ = black_box((case.by_hand)(x, &mut g))
            }],
        );
        report(
            &format!("Value and gradient of {name}: compiled, by hand"),
            times,
        );
        logs += (times[0] / times[1]).ln();
    }
    let mean = (logs / cases.len() as f64).exp();
    println!("| The geometric mean of those four | | | {mean:.2} |");
}
