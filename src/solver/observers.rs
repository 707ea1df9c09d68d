//! The optional parts that ride along with a run: the checkpoint file and the progress line.
//! The rest of the solver does not know whether their features are on.
#![allow(unused_variables, reason = "each feature uses some of the arguments")]

use super::driver::Driver;
#[cfg(feature = "checkpoint")]
use super::saver::Saver;
use crate::error::Error;
use crate::newton::Run;
#[cfg(feature = "progress")]
use crate::report::progress::Progress;
use crate::runtime::collective::Collective;

#[derive(Default)]
pub(super) struct Observers {
    #[cfg(feature = "checkpoint")]
    saver: Option<Saver>,
    #[cfg(feature = "progress")]
    progress: Option<Progress>,
}

impl Observers {
    /// Starts the run, from its checkpoint if it has one. Returns the iteration that it had got to.
    pub(super) fn start(
        &mut self,
        driver: &mut Driver<'_>,
        processes: &dyn Collective,
    ) -> Result<usize, Error> {
        #[cfg(feature = "progress")]
        if driver.run.settings.progress && processes.is_leader() {
            self.progress = Progress::start("iteration", processes.allows_threads());
        }
        #[cfg(feature = "checkpoint")]
        if let Some((path, interval)) = driver.run.settings.checkpoint.clone() {
            let saver = Saver::start(path, interval, driver, processes)?;
            return Ok(self.saver.insert(saver).reached());
        }
        driver.run.start().map(|()| 0)
    }

    /// Whether the run has a checkpoint.
    pub(super) fn saves(&self) -> bool {
        #[cfg(feature = "checkpoint")]
        if self.saver.is_some() {
            return true;
        }
        false
    }

    /// Called wherever the run could be resumed.
    pub(super) fn at_resumable(
        &mut self,
        driver: &mut Driver<'_>,
        processes: &dyn Collective,
    ) -> Result<(), Error> {
        #[cfg(feature = "checkpoint")]
        if let Some(saver) = &mut self.saver {
            saver.update(driver, processes)?;
        }
        Ok(())
    }

    pub(super) fn after_iteration(&mut self, driver: &Driver<'_>) {
        #[cfg(feature = "progress")]
        if let Some(progress) = &mut self.progress {
            progress.show(&driver.run.trace, || {
                driver
                    .constrained()
                    .map(|constrained| constrained.violation())
            });
        }
    }

    pub(super) fn end(&mut self, run: &Run<'_>, processes: &dyn Collective) -> Result<(), Error> {
        #[cfg(feature = "checkpoint")]
        if let Some(saver) = &mut self.saver {
            saver.write(run, processes)?;
        }
        Ok(())
    }
}
