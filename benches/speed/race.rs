//! Finds the target value, and times each solver's way to it.

use std::time::{Duration, Instant};

use sgn::Options;

use crate::Result;
use crate::case::Case;
use crate::peers::{Peer, Setup};

const RELATIVE_GAP: f64 = 1e-9;
/// Past this limit, sgn has failed.
const SGN_LIMIT: Duration = Duration::from_secs(30);
/// The limit on each of the untimed runs that look for an unknown f*.
const REFERENCE_LIMIT: Duration = Duration::from_secs(20);
/// A solver repeats its run until it has had this many, or has used `MOST_SECONDS`.
const REPETITIONS: usize = 7;
const MOST_SECONDS: f64 = 2.0;
/// Very short runs are repeated further, until they add up to this.
const LEAST_SECONDS: f64 = 0.05;

/// How one solver did.
#[derive(Clone, Debug)]
pub struct Timing {
    /// The time to the target, if it was reached.
    pub seconds: Option<f64>,
    /// For sgn, its iterations or why it failed; for a peer, its evaluations or its method.
    pub detail: String,
}

/// The value of f at the wanted gap. An unknown f* is the lowest value that sgn or `peer` finds.
pub fn target(case: &Case, peer: Option<Peer>) -> Result<f64> {
    let minimum = match case.minimum {
        Some(minimum) => minimum,
        None => {
            let options = options(case).tolerance(0.0).time_limit(REFERENCE_LIMIT);
            let mut lowest = case.value(&case.objective.minimize(&case.start, options)?.x);
            if let Some(peer) = peer {
                let outcome =
                    peer.run(peer.setups()[0], case, f64::NEG_INFINITY, REFERENCE_LIMIT)?;
                lowest = lowest.min(outcome.lowest);
            }
            lowest
        }
    };
    Ok(minimum + RELATIVE_GAP * (case.value(&case.start) - minimum))
}

/// The best run of sgn and of each peer. They take turns, so that noise hits all alike.
/// A peer is stopped at `limit`.
pub fn run(
    case: &Case,
    target: f64,
    peers: &[Peer],
    limit: Duration,
) -> Result<(Timing, Vec<Timing>)> {
    let mut sgn = Tally::new(time_sgn(case, target)?);
    let first_runs = peers
        .iter()
        .map(|&peer| best_setup(peer, case, target, limit));
    let mut others = first_runs.collect::<Result<Vec<_>>>()?;
    while sgn.wants_more() || others.iter().any(|(_, tally)| tally.wants_more()) {
        if sgn.wants_more() {
            sgn.add(time_sgn(case, target)?);
        }
        for (&peer, (setup, tally)) in peers.iter().zip(&mut others) {
            if tally.wants_more() {
                tally.add(time_peer(peer, *setup, case, target, limit)?);
            }
        }
    }
    Ok((
        sgn.best,
        others.into_iter().map(|(_, tally)| tally.best).collect(),
    ))
}

/// Runs each of the peer's set-ups once, and keeps the fastest.
fn best_setup(peer: Peer, case: &Case, target: f64, mut limit: Duration) -> Result<(Setup, Tally)> {
    let mut tried = Vec::new();
    for &setup in peer.setups() {
        let timing = time_peer(peer, setup, case, target, limit)?;
        // One that takes longer than an earlier one has lost.
        limit = timing.seconds.map_or(limit, Duration::from_secs_f64);
        tried.push((setup, Tally::new(timing)));
    }
    tried.sort_by(|a, b| a.1.spent.total_cmp(&b.1.spent));
    Ok(tried.swap_remove(0))
}

fn options(case: &Case) -> Options {
    let options = Options::default().threads(1);
    match &case.bounds {
        Some((lower, upper)) => options.bounds(lower, upper),
        None => options,
    }
}

fn time_sgn(case: &Case, target: f64) -> Result<Timing> {
    let options = options(case).target(target).time_limit(SGN_LIMIT);
    let begun = Instant::now();
    let solution = case.objective.minimize(&case.start, options)?;
    let seconds = begun.elapsed().as_secs_f64();

    // The hand-written f is the judge, give or take a hundredth of the gap for rounding.
    let value = case.value(&solution.x);
    let has_arrived = value <= target + 0.01 * RELATIVE_GAP * (case.value(&case.start) - target);
    let mut detail = solution.iterations.to_string();
    if !has_arrived {
        detail += &format!(
            ", {:.1e} above the target: {:?}",
            value - target,
            solution.stop
        );
    }
    Ok(Timing {
        seconds: has_arrived.then_some(seconds),
        detail,
    })
}

fn time_peer(
    peer: Peer,
    setup: Setup,
    case: &Case,
    target: f64,
    limit: Duration,
) -> Result<Timing> {
    let outcome = peer.run(setup, case, target, limit)?;
    Ok(Timing {
        seconds: outcome.arrival.map(|time| time.as_secs_f64()),
        detail: outcome.evaluations.to_string(),
    })
}

/// One solver's runs so far.
struct Tally {
    best: Timing,
    runs: usize,
    spent: f64,
}

impl Tally {
    fn new(first: Timing) -> Self {
        Self {
            spent: first.seconds.unwrap_or(f64::INFINITY),
            best: first,
            runs: 1,
        }
    }

    fn add(&mut self, timing: Timing) {
        self.runs += 1;
        self.spent += timing.seconds.unwrap_or(f64::INFINITY);
        if timing.seconds.is_some() && timing.seconds < self.best.seconds {
            self.best = timing;
        }
    }

    fn wants_more(&self) -> bool {
        self.spent < LEAST_SECONDS || (self.runs < REPETITIONS && self.spent < MOST_SECONDS)
    }
}
