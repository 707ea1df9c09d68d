//! What it costs to record and analyse one operation of f.

use std::hint::black_box;

use crate::engine::interface::{Objective, Sealed};
use crate::oracle::Move;
use crate::problems::digits::Digits;
use crate::problems::stress;
use crate::runtime::workers::Workers;
use crate::simulated::Simulation;
use crate::{Traced, Tracer, race};

/// A start is the recording, the analysis and one replay for f, whose time is taken off.
fn report(
    name: &str,
    operations: usize,
    f: &dyn Fn(&[Tracer]) -> Tracer,
    x: &[f64],
    plain: &mut dyn FnMut(),
) {
    let started = || {
        let mut oracle = Traced.oracle(Objective::Local(Box::new(f)), Workers::new(1));
        oracle.start(x).unwrap();
        oracle
    };
    let mut oracle = started();
    let mut replay = || _ = black_box(oracle.trial(Move::Point { x, along: None }));
    let [start, replay, plain] = race(40, [&mut || drop(started()), &mut replay, plain]);
    let [ours, plain] = [start - replay, plain].map(|seconds| 1e9 * seconds / operations as f64);
    let what = format!("An operation of {name}: recording and analysis, by hand");
    println!(
        "| {what} | {ours:.2}ns | {plain:.2}ns | {:.2} |",
        ours / plain
    );
}

pub fn for_each_operation() {
    let (points, events) = (500, 1e6);
    let case = stress::embedding(&Digits::random(points).images, 0);
    let (x, mut g) = (&case.start, case.start.clone());
    let by_hand = &mut || _ = black_box((case.by_hand)(x, &mut g));
    // A pair of points takes 9 operations, and an event 13.
    report(
        "stress",
        9 * points * (points - 1) / 2,
        &case.generic,
        x,
        by_hand,
    );
    let model = Simulation::new(&format!("events-{events}")).unwrap();
    let plain = &mut || _ = black_box(model.loss(&model.start));
    report(
        "events",
        13 * events as usize,
        &|x| model.loss(x),
        &model.start,
        plain,
    );
}
