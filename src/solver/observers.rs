//! The optional parts that ride along with a run: the checkpoint file and the progress line.
//! The rest of the solver does not know whether their features are on.
#![allow(unused_variables, reason = "each feature uses some of the arguments")]

#[cfg(feature = "checkpoint")]
use super::checkpoint::Saver;
use super::run::Run;
use crate::collective::Collective;
use crate::error::Error;
#[cfg(feature = "progress")]
use crate::report::progress::Progress;

#[derive(Default)]
pub(super) struct Observers {
    #[cfg(feature = "checkpoint")]
    saver: Option<Saver>,
    #[cfg(feature = "progress")]
    progress: Option<Progress>,
}

impl Observers {
    /// Starts `run`, from its checkpoint if it has one. Returns the iteration that it had got to.
    pub(super) fn start(
        &mut self,
        run: &mut Run<'_>,
        processes: &dyn Collective,
    ) -> Result<usize, Error> {
        #[cfg(feature = "progress")]
        if run.settings.progress && processes.is_leader() {
            self.progress = Progress::start();
        }
        #[cfg(feature = "checkpoint")]
        if let Some((path, interval)) = run.settings.checkpoint.clone() {
            let saver = Saver::start(path, interval, run, processes)?;
            return Ok(self.saver.insert(saver).reached());
        }
        run.start().map(|()| 0)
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
        run: &mut Run<'_>,
        processes: &dyn Collective,
    ) -> Result<(), Error> {
        #[cfg(feature = "checkpoint")]
        if let Some(saver) = &mut self.saver {
            saver.update(run, processes)?;
        }
        Ok(())
    }

    pub(super) fn after_iteration(&mut self, run: &Run<'_>) {
        #[cfg(feature = "progress")]
        if let Some(progress) = &mut self.progress {
            progress.show(&run.trace);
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
