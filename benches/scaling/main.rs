//! Measures single passes, and how time and memory grow. Each line is a ratio within one run.
//!
//! A sweep alone is not reachable through the public interface, so the engines' source is
//! compiled into this program too.
#![allow(dead_code, unused_imports)]

#[path = "../../src/checkpoint/mod.rs"]
mod checkpoint;
#[path = "../../src/engine/mod.rs"]
mod engine;
#[path = "../../src/error/mod.rs"]
mod error;
#[path = "../../src/linalg/mod.rs"]
mod linalg;
#[path = "../../src/math/mod.rs"]
mod math;
#[path = "../../src/oracle/mod.rs"]
mod oracle;
#[path = "../../src/runtime/mod.rs"]
mod runtime;

#[path = "../../examples/common/logistic.rs"]
mod logistic;
#[path = "../../examples/common/memory.rs"]
mod resident;

#[path = "../speed/problems/mod.rs"]
mod problems;
#[path = "../speed/simulated.rs"]
mod simulated;

mod gradients;
mod growth;
mod passes;
mod recording;

use std::time::Instant;

use engine::{Direct, Engine, Tiled, Traced, Tracer};
use gradients::case;
use sgn::Real;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// The least time of each task, in seconds. They take turns, so that noise hits all alike.
fn race<const N: usize>(rounds: usize, mut tasks: [&mut dyn FnMut(); N]) -> [f64; N] {
    let mut least = [f64::INFINITY; N];
    for _ in 0..rounds {
        for (task, least) in tasks.iter_mut().zip(&mut least) {
            let clock = Instant::now();
            task();
            *least = least.min(clock.elapsed().as_secs_f64());
        }
    }
    least
}

fn report(what: &str, [ours, reference]: [f64; 2]) {
    let time = |seconds: f64| format!("{:.2?}", std::time::Duration::from_secs_f64(seconds));
    println!(
        "| {what} | {} | {} | {:.2} |",
        time(ours),
        time(reference),
        ours / reference
    );
}

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    if let [flag, rows] = &arguments[..]
        && flag == growth::MEMORY_FLAG
    {
        return growth::print_memory(rows.parse().expect("a number of rows"));
    }
    // Under `cargo test` there is nothing to check.
    if !arguments.iter().any(|argument| argument == "--bench") {
        return;
    }
    println!("| A against B | A | B | A/B |\n| --- | ---: | ---: | ---: |");
    let wants = |part: &str| arguments.iter().any(|argument| argument == part);
    if wants("gradients") {
        return gradients::against_hand();
    } else if wants("recording") {
        return recording::for_each_operation();
    }
    gradients::against_hand();
    recording::for_each_operation();
    passes::traced_against_hand();
    passes::direct_against_hand();
    passes::threads();
    growth::coordinate_iteration();
    growth::data();
}
