//! Sums of norms against Clarabel, and a controller's warm solves against warm IPOPT.

use std::ffi::OsString;
use std::time::Instant;

use sgn::{Options, Solution};

use crate::race::best_time;
use crate::report::{self, NO_ARRIVAL, NOTHING, Ratios};
use crate::{Arguments, Result, norms, python, quadrotor};

pub const GROUP: &str = "applications";
pub const NAMES: [&str; 3] = ["rendezvous", "image", "quadrotor"];

/// The controller's solves after its first.
const SOLVES: usize = 100;

/// The two sides must agree on f to this share.
const AGREEMENT: f64 = 1e-6;

/// What sgn has done on a problem. For the controller, the time, f and the iterations are sums over its warm solves.
struct Outcome {
    seconds: f64,
    size: usize,
    value: f64,
    iterations: usize,
}

impl Outcome {
    fn of((seconds, solution): (f64, Solution)) -> Result<Self> {
        if !solution.converged() {
            return Err(solution.stop.to_string().into());
        }
        Ok(Self {
            seconds,
            size: solution.x.len(),
            value: solution.value,
            iterations: solution.iterations,
        })
    }
}

fn options() -> Options {
    Options::default().threads(1)
}

fn fly() -> Result<Outcome> {
    let mut plan = quadrotor::plan(quadrotor::START, None, options())?;
    let (mut value, mut iterations, clock) = (0.0, 0, Instant::now());
    for time in 0..SOLVES {
        plan = quadrotor::plan(quadrotor::fly(&plan, time), Some(&plan), options())?;
        (value, iterations) = (value + plan.value, iterations + plan.iterations);
        if !plan.converged() {
            break;
        }
    }
    let last = Outcome::of((clock.elapsed().as_secs_f64(), plan))?;
    Ok(Outcome {
        value,
        iterations,
        ..last
    })
}

fn solve(name: &str) -> Result<Outcome> {
    let picture = norms::picture(128);
    match name {
        "rendezvous" => Outcome::of(best_time(|| norms::rendezvous(100, options()))?),
        "image" => Outcome::of(best_time(|| norms::denoise(&picture, options()))?),
        // The peer too has the best of three flights.
        _ => (0..2).try_fold(fly()?, |best, _| {
            Ok(std::cmp::min_by(best, fly()?, |a, b| {
                a.seconds.total_cmp(&b.seconds)
            }))
        }),
    }
}

/// Prints the table of the problems that are asked for.
pub fn run(arguments: &Arguments) -> Result<()> {
    let names: Vec<&str> = (NAMES
        .into_iter()
        .filter(|name| arguments.wants(GROUP, name)))
    .collect();
    if !names.is_empty() {
        let headings = [
            "Problem",
            "d",
            "sgn",
            "Iterations",
            "Peer",
            "Its time",
            "Ratio",
        ];
        report::print_headings("Norms, and control in a loop", &headings);
    }
    for name in names {
        let own = solve(name)?;
        let ([peer, script, package, flag], argument, is_wanted) = match name {
            "quadrotor" => (
                ["IPOPT", "ipopt_quadrotor.py", "casadi", "--ipopt"],
                SOLVES.to_string(),
                arguments.ipopt,
            ),
            _ => (
                ["Clarabel", "clarabel_peer.py", "clarabel", "--clarabel"],
                name.into(),
                arguments.clarabel,
            ),
        };
        let (mut theirs, mut cell) = (
            None,
            if is_wanted { NO_ARRIVAL } else { NOTHING }.to_owned(),
        );
        if is_wanted
            && let Some([seconds, value]) =
                python::first_row(script, &[OsString::from(argument)], package, flag)?.as_deref()
        {
            if (value.parse::<f64>()? - own.value).abs() > AGREEMENT * own.value {
                return Err(
                    format!("on {name}, sgn has f = {} and {peer} {value}", own.value).into(),
                );
            }
            cell = report::duration(*theirs.insert(seconds.parse()?));
        }
        report::print_row(&[
            name.into(),
            own.size.to_string(),
            report::duration(own.seconds),
            own.iterations.to_string(),
            peer.into(),
            cell,
            Ratios::default().add(name, Some(own.seconds), theirs),
        ]);
    }
    Ok(())
}
