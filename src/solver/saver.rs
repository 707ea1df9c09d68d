//! When a run is saved, and how it resumes.
//!
//! Engines and sketches carry work from one iteration to the next, and at intervals
//! drop it. Only at such a pause is the state complete without them, so a checkpoint
//! holds a pause, and resuming repeats the iterations since.

use std::path::PathBuf;
use std::time::Duration;

use super::driver::Driver;
use crate::checkpoint::Store;
use crate::checkpoint::file::{self, Checkpoint};
use crate::error::Error;
use crate::newton::Run;
use crate::runtime::collective::Collective;
use crate::runtime::deadline::Instant;
use crate::sketch::Sketch;
use crate::step::{Constant, Step};

/// Between writes, the state is copied to memory this often, which bounds the work that
/// is repeated after an orderly stop.
const COPY_INTERVAL: Duration = Duration::from_millis(200);

/// Another machine or number of ranks rounds f differently, but not by this share of it, nor by
/// this share of its first value.
const SAME_VALUE: f64 = 1e-8;
const SAME_ZERO: f64 = 1e-12;

pub(super) struct Saver {
    path: PathBuf,
    interval: Duration,
    checkpoint: Checkpoint,
    copied: Instant,
    written: Instant,
}

/// The options that decide the iterates, in words that the file format fixes.
fn method(driver: &Driver<'_>) -> String {
    let run = &driver.run;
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
    let constraints = driver.constrained().map_or(String::new(), |constrained| {
        let ranges = constrained.functions.ranges();
        format!(
            ", {} constraints {}",
            ranges.lower.len(),
            digest(&[&ranges.lower, &ranges.upper])
        )
    });
    format!(
        "sketch {sketch}{rank}, step {step} {constant}, seed {}, bounds {bounds}{constraints}",
        settings.seed
    )
}

/// Runs `action` on the leader alone, and gives its outcome to all processes.
fn lead(
    processes: &dyn Collective,
    action: impl FnOnce() -> Result<Option<Vec<u8>>, String>,
) -> Result<Option<Vec<u8>>, String> {
    let (mut bytes, tag) = match processes.is_leader().then(action) {
        Some(Ok(Some(bytes))) => (bytes, 1),
        Some(Err(problem)) => (problem.into_bytes(), 2),
        _ => (Vec::new(), 0),
    };
    bytes.push(tag);
    let mut bytes = processes.share(bytes);
    match bytes.pop() {
        Some(1) => Ok(Some(bytes)),
        Some(2) => Err(String::from_utf8_lossy(&bytes).into_owned()),
        _ => Ok(None),
    }
}

impl Saver {
    /// Starts the run, from its checkpoint if there is one.
    pub(super) fn start(
        path: PathBuf,
        interval: Duration,
        driver: &mut Driver<'_>,
        processes: &dyn Collective,
    ) -> Result<Self, Error> {
        let (dimension, now) = (driver.run.point.x.len() as u64, Instant::now());
        let checkpoint = Checkpoint {
            dimension,
            method: method(driver),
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
            lead(processes, || file::read(&saver.path)).map_err(|problem| saver.error(problem))?;
        if let Some(bytes) = &found {
            saver
                .load(bytes, driver)
                .map_err(|problem| saver.error(problem))?;
        }
        let run = &mut driver.run;
        let saved = run.point.value;
        run.start()?;

        let rounding =
            SAME_VALUE * saved.abs() + SAME_ZERO * run.point.start_value().abs().min(1.0);
        let differs = |run: &Run<'_>| found.is_some() && (run.point.value - saved).abs() > rounding;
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
        if let Some(constrained) = driver.constrained().filter(|_| found.is_some())
            && let Some(index) = constrained.changed_constraint(&driver.run)?
        {
            return Err(saver.error(format!("the checkpoint is of other constraints: constraint {index} has another value at its point; restore the data and settings, or delete it to start afresh")));
        }
        saver.copy(driver);
        if found.is_none() {
            // A path that cannot be written fails now, not hours from now.
            saver.write(&driver.run, processes)?;
        }
        Ok(saver)
    }

    /// The iteration that the run has got to, at or after that of the saved state.
    pub(super) fn reached(&self) -> usize {
        self.checkpoint.reached as usize
    }

    fn load(&mut self, bytes: &[u8], driver: &mut Driver<'_>) -> Result<(), String> {
        let (saved, ours) = (file::decode(bytes)?, &self.checkpoint);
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
        Store::load(saved.state, |store| driver.persist(store))
            .map_err(|name| file::corrupt(&format!("its entry `{name}` is missing or malformed")))
    }

    fn error(&self, problem: String) -> Error {
        Error::File {
            path: self.path.clone(),
            problem,
        }
    }

    fn copy(&mut self, driver: &mut Driver<'_>) {
        self.checkpoint.state = Store::save(|store| driver.persist(store));
        self.copied = Instant::now();
    }

    pub(super) fn write(&mut self, run: &Run<'_>, processes: &dyn Collective) -> Result<(), Error> {
        self.checkpoint.reached = self.checkpoint.reached.max(run.iterations as u64);
        let written = lead(processes, || {
            file::write(&self.path, &self.checkpoint).map(|()| None)
        });
        self.written = Instant::now();
        written.map(drop).map_err(|problem| self.error(problem))
    }

    /// Copies or writes the state, if either is due.
    pub(super) fn update(
        &mut self,
        driver: &mut Driver<'_>,
        processes: &dyn Collective,
    ) -> Result<(), Error> {
        let due = u8::from(self.written.elapsed() >= self.interval);
        let due = processes.max(due) == 1;
        if due || self.copied.elapsed() >= COPY_INTERVAL {
            self.copy(driver);
        }
        if due {
            self.write(&driver.run, processes)
        } else {
            Ok(())
        }
    }
}
