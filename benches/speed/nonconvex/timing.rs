//! Finds each side's target from each start, and times the way there.

use std::path::Path;
use std::time::{Duration, Instant};

use sgn::Options;

use super::catalog::{Goal, Instance};
use super::full_run::FullRun;
use super::{COMMON_GAP, GAP, mean};
use crate::case::Case;
use crate::peers::{Peer, Setup};
use crate::pose_graph::Edges;
use crate::race::{self, Runner, Timing};
use crate::{Result, python};

/// The value of f that is a relative `gap` above `minimum`.
pub fn above(minimum: f64, gap: f64) -> f64 {
    minimum + gap * minimum.abs()
}

/// sgn's mean time to its own minima, with no peer to take turns with.
pub fn alone(instances: &[Instance], runs: &[FullRun], limit: Duration) -> Result<Timing> {
    let targets = own_targets(runs);
    Ok(race::take_turns(
        || time_sgn(instances, runs, targets.as_deref(), limit),
        Vec::new(),
        limit,
    )?
    .0)
}

/// The mean times of sgn and of L-BFGS. One set-up of L-BFGS serves for all the starts, or it would
/// have the luck of several local minima from each.
pub fn against_lbfgs(
    instances: &[Instance],
    runs: &[FullRun],
    goal: Goal,
    limit: Duration,
) -> Result<(Timing, Timing)> {
    let cases = instances.iter().map(|instance| match instance {
        Instance::WithGradient(case) => Ok(case),
        _ => Err("L-BFGS needs a hand-written gradient"),
    });
    let cases = &cases.collect::<std::result::Result<Vec<_>, _>>()?;
    let setups = Peer::Lbfgs.setups(cases[0]);
    let runner = |setup, minima: Vec<f64>, gap| -> Runner {
        Box::new(move |cutoff| time_lbfgs(setup, cases, &minima, gap, cutoff, limit))
    };

    let mut runners = Vec::new();
    let targets = if goal == Goal::CommonValue {
        let lowest = |case: &&Case| Ok(setups[0].run(case, f64::NEG_INFINITY, limit)?.lowest);
        let minima = cases.iter().map(lowest).collect::<Result<Vec<f64>>>()?;
        runners.extend(
            setups
                .iter()
                .map(|&setup| runner(setup, minima.clone(), COMMON_GAP)),
        );
        Some(
            minima
                .iter()
                .map(|&minimum| above(minimum, COMMON_GAP))
                .collect(),
        )
    } else {
        for setup in setups {
            let minima = cases
                .iter()
                .map(|case| setup.own_minimum(case, limit).transpose());
            if let Some(minima) = minima.collect::<Option<Result<_>>>() {
                runners.push(runner(setup, minima?, GAP));
            }
        }
        own_targets(runs)
    };
    let sgn = || time_sgn(instances, runs, targets.as_deref(), limit);
    let (sgn, mut peers) = race::take_turns(sgn, vec![runners], limit)?;
    Ok((sgn, peers.remove(0)))
}

/// The time of GTSAM's fastest set-up to its own minimum, on the file that `instance` came from.
pub fn gtsam(instance: &Instance, path: &Path, limit: Duration) -> Result<Timing> {
    let kind = match instance {
        Instance::PoseGraph(graph) if matches!(graph.edges, Edges::Planar(_)) => "planar",
        Instance::PoseGraph(_) => "spatial",
        Instance::Bundle(_) => "bundle",
        _ => return Err("GTSAM is set up for pose graphs and bundles only".into()),
    };
    let arguments = [
        kind.into(),
        path.into(),
        GAP.to_string().into(),
        limit.as_secs().to_string().into(),
    ];
    match python::first_row("gtsam_peer.py", &arguments, "'gtsam>=4.3'", "--gtsam")?.as_deref() {
        None => Ok(Timing::default()),
        Some([seconds, minimum, setup]) => Ok(Timing {
            seconds: Some(seconds.parse()?),
            detail: setup.clone(),
            minimum: Some(minimum.parse()?),
        }),
        Some(row) => Err(format!("gtsam_peer.py printed {row:?}").into()),
    }
}

fn own_targets(runs: &[FullRun]) -> Option<Vec<f64>> {
    runs.iter()
        .map(|run| Some(above(run.minimum()?, GAP)))
        .collect()
}

/// A run repeats its full run bit for bit, so it is made only if that reached the target in time.
fn time_sgn(
    instances: &[Instance],
    runs: &[FullRun],
    targets: Option<&[f64]>,
    limit: Duration,
) -> Result<Timing> {
    let are_reached = |targets: &&[f64]| {
        runs.iter()
            .zip(*targets)
            .all(|(run, &target)| run.arrival(target).is_some())
    };
    let Some(targets) = targets.filter(are_reached) else {
        return Ok(Timing::default());
    };
    let (mut times, mut iterations) = (Vec::new(), Vec::new());
    for (instance, &target) in instances.iter().zip(targets) {
        let begun = Instant::now();
        let solution = instance
            .solver(Options::default().target(target).time_limit(limit))?
            .run();
        times.push(begun.elapsed().as_secs_f64());
        iterations.push(solution.iterations as f64);

        // f in plain numbers is the judge, give or take a hundredth of the gap for rounding.
        let value = instance.value(&solution.x);
        if value.is_nan() || value > above(target, 0.01 * GAP) {
            let detail = format!("f is {value} for a target of {target}: {:?}", solution.stop);
            return Ok(Timing {
                detail,
                ..Timing::default()
            });
        }
    }
    Ok(Timing {
        seconds: Some(mean(times)),
        detail: format!("{:.0}", mean(iterations)),
        minimum: None,
    })
}

/// The mean time to within `gap` of each case's minimum. It stops once that mean must be over
/// `cutoff`, or when one run is over `limit`.
fn time_lbfgs(
    setup: Setup,
    cases: &[&Case],
    minima: &[f64],
    gap: f64,
    cutoff: Duration,
    limit: Duration,
) -> Result<Timing> {
    let mut budget = cutoff * cases.len() as u32;
    let (mut times, mut evaluations) = (Vec::new(), Vec::new());
    for (case, &minimum) in cases.iter().zip(minima) {
        let outcome = setup.run(case, above(minimum, gap), budget.min(limit))?;
        let Some(time) = outcome.arrival else {
            return Ok(Timing::default());
        };
        budget -= time;
        times.push(time.as_secs_f64());
        evaluations.push(outcome.evaluations as f64);
    }
    Ok(Timing {
        seconds: Some(mean(times)),
        detail: format!("{}, {:.0}", setup.name(), mean(evaluations)),
        minimum: Some(mean(minima.iter().copied())),
    })
}
