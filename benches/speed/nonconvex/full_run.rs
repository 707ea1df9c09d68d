//! sgn's run with no target, which finds its own minimum and shows how it ends.
//!
//! The run has a process to itself, so that its peak memory is its own, and so that it can be
//! ended inside an iteration that outlasts the limit. That process prints a line of seconds and f
//! for each iteration, and then one line of totals.

use std::ops::ControlFlow;
use std::process::{self, Command, Stdio};
use std::sync::Mutex;
use std::time::{Duration, Instant};
use std::{env, thread};

use sgn::{Options, Stop};

use super::GAP;
use super::catalog::Instance;
use crate::report::NOTHING;
use crate::{Result, memory};

/// The time after the limit in which the solver may still end by itself, and report its work.
const GRACE: Duration = Duration::from_secs(1);
const CONVERGED: &str = "converged";

/// What a run came to.
pub struct FullRun {
    /// The seconds and f at the start and after each iteration.
    history: Vec<(f64, f64)>,
    limit: Duration,
    /// Why it ended, in a word or two.
    pub ending: String,
    /// The time of the whole run, unless its process died.
    pub seconds: Option<f64>,
    /// Its models, values and calls, unless it was ended inside an iteration.
    pub work: String,
    /// The most memory that was resident, data included, where the system tells it.
    pub peak_bytes: Option<u64>,
}

impl FullRun {
    /// Makes the run in a copy of this program.
    pub fn spawn(problem: &str, seed: usize, limit: Duration) -> Result<Self> {
        let output = Command::new(env::current_exe()?)
            .args([problem, "--full-run", &seed.to_string()])
            .args(["--limit", &limit.as_secs().to_string()])
            .stderr(Stdio::inherit())
            .output()?;
        let mut run = Self {
            history: Vec::new(),
            limit,
            ending: format!("died, {}", output.status),
            seconds: None,
            work: NOTHING.into(),
            peak_bytes: None,
        };
        for line in String::from_utf8(output.stdout)?.lines() {
            match line.split('\t').collect::<Vec<_>>()[..] {
                [seconds, value] => run.history.push((seconds.parse()?, value.parse()?)),
                [seconds, ending, work, peak] => {
                    (run.seconds, run.peak_bytes) = (Some(seconds.parse()?), peak.parse().ok());
                    (run.ending, run.work) = (ending.into(), work.into());
                }
                _ => return Err(format!("the run of {problem} printed `{line}`").into()),
            }
        }
        Ok(run)
    }

    /// Whether sgn confirmed a minimum.
    pub fn converged(&self) -> bool {
        self.ending == CONVERGED
    }

    /// The iterations that it completed.
    pub fn iterations(&self) -> usize {
        self.history.len().saturating_sub(1)
    }

    /// The lowest f that it reached.
    pub fn lowest(&self) -> f64 {
        self.history
            .iter()
            .fold(f64::NAN, |lowest, &(_, value)| value.min(lowest))
    }

    /// The lowest f, if that is a minimum: the run converged, or it went on for as many iterations
    /// again and gained less than a hundredth of the gap.
    pub fn minimum(&self) -> Option<f64> {
        let (lowest, halfway) = (self.lowest(), self.iterations() / 2);
        let has_levelled =
            halfway > 0 && self.history[halfway].1 - lowest <= 0.01 * GAP * lowest.abs();
        (self.converged() || has_levelled).then_some(lowest)
    }

    /// The iteration and the seconds at which f first was at most `target`, if that was in time.
    pub fn arrival(&self, target: f64) -> Option<(usize, f64)> {
        let iteration = self
            .history
            .iter()
            .position(|&(_, value)| value <= target)?;
        let seconds = self.history[iteration].0;
        (seconds <= self.limit.as_secs_f64()).then_some((iteration, seconds))
    }
}

/// The other side of [`FullRun::spawn`]. It does not return unless the run cannot start.
pub fn serve(instance: &Instance, limit: Duration) -> Result<()> {
    // Kept until the end, since printing would slow a short iteration.
    static HISTORY: Mutex<Vec<(f64, f64)>> = Mutex::new(Vec::new());
    let begun = Instant::now();
    let note = |value: f64| {
        let mut history = HISTORY.lock().expect("no holder panics");
        history.push((begun.elapsed().as_secs_f64(), value));
    };
    // The first caller keeps the lock until the process is gone, so only one reports.
    let exit = move |ending: &str, work: &str| -> ! {
        let (history, seconds) = (
            HISTORY.lock().expect("no holder panics"),
            begun.elapsed().as_secs_f64(),
        );
        let peak = memory::peak_bytes().map_or(String::new(), |bytes| bytes.to_string());
        for (seconds, value) in history.iter() {
            println!("{seconds}\t{value:e}");
        }
        println!("{seconds}\t{ending}\t{work}\t{peak}");
        process::exit(0)
    };
    thread::spawn(move || {
        thread::sleep(limit + GRACE);
        exit("time limit overrun", NOTHING)
    });

    let solver = instance.solver(Options::default().time_limit(limit))?;
    note(solver.value());
    let mut noted = 0;
    let solution = solver.run_with(|solver| {
        note(solver.value());
        noted += 1;
        ControlFlow::Continue(())
    });
    if noted < solution.iterations {
        note(solution.value);
    }
    let work = solution.evaluations;
    exit(
        &ending(&solution.stop),
        &format!("{} / {} / {}", work.models, work.values, work.calls),
    )
}

fn ending(stop: &Stop) -> String {
    match stop {
        _ if stop.converged() => CONVERGED.into(),
        Stop::TimeLimit { .. } => "time limit".into(),
        Stop::IterationLimit { .. } => "iteration limit".into(),
        Stop::Failed(_) => stop.to_string().replace(['\t', '\n', '|'], " "),
        // The other messages lead with their reason.
        _ => stop
            .to_string()
            .split([':', ';'])
            .next()
            .unwrap_or_default()
            .into(),
    }
}
