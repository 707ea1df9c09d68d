//! When a run is saved, and how it resumes.
//!
//! Engines and sketches carry work from one iteration to the next, and at intervals
//! drop it. Only at such a rest is the state complete without them, so a checkpoint
//! holds a rest, and resuming repeats the iterations since.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::run::Run;
use crate::checkpoint::{self, Checkpoint, Store};
use crate::{Constant, Error, Sketch, Step};

/// Between writes, a rest is copied to memory this often, which bounds the work that
/// is repeated after an orderly stop.
const COPY_INTERVAL: Duration = Duration::from_millis(200);

pub(super) struct Saver {
    path: PathBuf,
    interval: Duration,
    checkpoint: Checkpoint,
    copied: Instant,
    written: Instant,
}

/// The options that decide the iterates, in words that the file format fixes.
fn method(run: &Run<'_>) -> String {
    let digest = |lists: &[&[f64]]| {
        let bytes: Vec<u8> = lists
            .concat()
            .iter()
            .flat_map(|number| number.to_le_bytes())
            .collect();
        format!("{:08x}", crc32fast::hash(&bytes))
    };
    let settings = &run.settings;
    let sketch = match &settings.sketch {
        Sketch::Auto => "auto".into(),
        Sketch::Full => "full".into(),
        Sketch::Coordinates(_) => "coordinates".into(),
        Sketch::Gaussian(_) => "gaussian".into(),
        Sketch::Importance(_) => "importance".into(),
        Sketch::Weighted(_, weights) => format!("weighted {}", digest(&[weights])),
        Sketch::SparseSign(_) => "sparse sign".into(),
        Sketch::Whitened(_) => "whitened".into(),
        Sketch::Custom(_) => "custom".into(),
    };
    let rank = settings
        .sketch
        .rank(run.point.x.len())
        .map_or(String::new(), |rank| format!(" of rank {rank}"));
    let (step, constant) = match settings.step {
        Step::Sgn(constant) => ("sgn", constant),
        Step::Rsn(constant) => ("rsn", constant),
        Step::Damped(constant) => ("damped", constant),
        Step::Cubic(constant) => ("cubic", constant),
        Step::Polyak(constant) => ("polyak", constant),
        Step::Mishchenko(constant) => ("mishchenko", constant),
    };
    let constant = if let Constant::Fixed(value) = constant {
        format!("{value:e}")
    } else {
        "adaptive".into()
    };
    let bounds = run.point.bounds.as_ref().map_or("none".into(), |bounds| {
        digest(&[&bounds.lower, &bounds.upper])
    });
    format!(
        "sketch {sketch}{rank}, step {step} {constant}, seed {}, bounds {bounds}",
        settings.seed
    )
}

/// Runs `action` on the leader alone, and gives its outcome to the whole team.
fn lead(
    run: &Run<'_>,
    action: impl FnOnce() -> Result<Option<Vec<u8>>, String>,
) -> Result<Option<Vec<u8>>, String> {
    let Some(team) = run.point.oracle.team() else {
        return action();
    };
    let (mut bytes, tag) = match team.is_leader().then(action) {
        Some(Ok(Some(bytes))) => (bytes, 1),
        Some(Err(problem)) => (problem.into_bytes(), 2),
        _ => (Vec::new(), 0),
    };
    bytes.push(tag);
    let mut bytes = team.share(bytes);
    match bytes.pop() {
        Some(1) => Ok(Some(bytes)),
        Some(2) => Err(String::from_utf8_lossy(&bytes).into_owned()),
        _ => Ok(None),
    }
}

impl Saver {
    /// Starts `run`, from its checkpoint if there is one. Returns the iteration that it
    /// had got to.
    pub(super) fn start(run: &mut Run<'_>) -> Result<(Option<Self>, usize), Error> {
        let Some((path, interval)) = run.settings.checkpoint.clone() else {
            return run.start().map(|()| (None, 0));
        };
        let (dimension, now) = (run.point.x.len() as u64, Instant::now());
        let checkpoint = Checkpoint {
            dimension,
            method: method(run),
            reached: 0,
            state: Default::default(),
        };
        let mut saver = Self {
            path,
            interval,
            checkpoint,
            copied: now,
            written: now,
        };
        let found =
            lead(run, || checkpoint::read(&saver.path)).map_err(|problem| saver.error(problem))?;
        if let Some(bytes) = &found {
            saver
                .load(bytes, run)
                .map_err(|problem| saver.error(problem))?;
        }
        let saved = run.point.value;
        run.start()?;
        // Another machine or number of ranks rounds f differently, but not by this much.
        let rounding = 1e-8 * saved.abs() + 1e-12 * run.point.start_value.abs().min(1.0);
        let differs = |run: &Run<'_>| (run.point.value - saved).abs() > rounding;
        if differs(run) {
            // Where large terms cancel, the order of the sum does. The file may be from the
            // sweeps, which every release has, and which keep the order of f.
            run.point.oracle.use_sweeps();
            run.start()?;
        }
        if differs(run) {
            return Err(saver.error(format!(
                "the checkpoint is of another objective: f at its point was {saved:e} and is now {:e}; restore the data and settings, or delete it to start afresh",
                run.point.value
            )));
        }
        saver.copy(run);
        if found.is_none() {
            // A path that cannot be written fails now, not hours from now.
            saver.write(run)?;
        }
        let reached = saver.checkpoint.reached as usize;
        Ok((Some(saver), reached))
    }

    fn load(&mut self, bytes: &[u8], run: &mut Run<'_>) -> Result<(), String> {
        let (saved, ours) = (checkpoint::decode(bytes)?, &self.checkpoint);
        let advice = "use another path, or delete it to start afresh";
        if saved.dimension != ours.dimension {
            return Err(format!(
                "the checkpoint has {} variables and this problem has {}; {advice}",
                saved.dimension, ours.dimension
            ));
        }
        if saved.method != ours.method {
            return Err(format!(
                "the checkpoint has the options `{}` and this run has `{}`; {advice}",
                saved.method, ours.method
            ));
        }
        self.checkpoint.reached = saved.reached;
        Store::load(saved.state, |store| run.persist(store))
    }

    fn error(&self, problem: String) -> Error {
        Error::File {
            path: self.path.clone(),
            problem,
        }
    }

    fn copy(&mut self, run: &mut Run<'_>) {
        self.checkpoint.state = Store::save(|store| run.persist(store));
        self.copied = Instant::now();
    }

    pub(super) fn write(&mut self, run: &Run<'_>) -> Result<(), Error> {
        self.checkpoint.reached = self.checkpoint.reached.max(run.iterations as u64);
        let written = lead(run, || {
            checkpoint::write(&self.path, &self.checkpoint).map(|()| None)
        });
        self.written = Instant::now();
        written.map(drop).map_err(|problem| self.error(problem))
    }

    /// Called at each rest.
    pub(super) fn rest(&mut self, run: &mut Run<'_>) -> Result<(), Error> {
        let due = u8::from(self.written.elapsed() >= self.interval);
        let due = run.point.oracle.team().map_or(due, |team| team.max(due)) == 1;
        if due || self.copied.elapsed() >= COPY_INTERVAL {
            self.copy(run);
        }
        if due { self.write(run) } else { Ok(()) }
    }
}
