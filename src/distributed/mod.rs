//! Objectives that are summed over MPI ranks. `docs/distributed.md` shows how to run one.
//!
//! Every rank calls with its own part of f, and the same start and options. All run the
//! same solver on the summed values, so all get the same solution.

mod collective;
mod sum;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::rc::Rc;

pub use mpi;
use mpi::traits::Communicator;

use crate::engine::interface::{CallCount, Engine, Objective};
use crate::error::Error;
use crate::options::{Options, Settings};
use crate::report::{Solution, Stop};
use crate::runtime::collective::Collective;
use crate::runtime::workers::Workers;
use crate::solver::Solver;
use collective::MpiCollective;
use sum::Summed;

/// Minimizes the sum of every rank's `f`. All ranks of `world` must call it.
///
/// A term that is not a sum over the data, such as a penalty, must be counted once: on
/// one rank, or in shares.
///
/// # Errors
/// As for [`minimize`](crate::minimize), and [`Error::Rank`] on every rank if one of them
/// fails, panics in f, or has another start or other options.
pub fn minimize<E: Engine>(
    world: &impl Communicator,
    f: impl Fn(&[E::Number]) -> E::Number,
    x0: impl AsRef<[f64]>,
    options: Options<E>,
) -> Result<Solution, Error> {
    let solution = solver(world, f, x0, options)?.run();
    match solution.stop {
        Stop::Failed(error @ Error::Rank { .. }) => Err(error),
        _ => solution.started(),
    }
}

/// The [`Solver`] behind [`minimize`], to watch or step. If one rank breaks or finishes,
/// all stop at that iteration. A failure during the run ends all as [`Stop::Failed`].
/// So does using the `Solver` after MPI has ended; dropping it then is harmless.
///
/// # Errors
/// As for [`minimize`].
pub fn solver<'a, E: Engine>(
    world: &impl Communicator,
    f: impl Fn(&[E::Number]) -> E::Number + 'a,
    x0: impl AsRef<[f64]>,
    options: Options<E>,
) -> Result<Solver<'a>, Error> {
    let ranks = Rc::new(MpiCollective::new(world.duplicate()));
    check_agreement(&ranks, x0.as_ref(), &options.settings)?;
    let threads = if ranks.allows_threads() {
        options.settings.threads
    } else {
        1
    };
    let calls = CallCount::default();
    let f = Objective::Local(Box::new(f)).counted(&calls);
    let workers = Workers::of_run(threads, options.settings.checkpoint.is_some());
    let part = options.engine.oracle(f, workers);
    let summed = Box::new(Summed::new(ranks.clone(), part));
    Solver::start(summed, None, calls, ranks, x0.as_ref(), options.settings)
}

/// Compares all that decisions depend on. Threads, the time limit, the engine and the
/// display of progress may differ.
fn check_agreement(ranks: &MpiCollective, x0: &[f64], settings: &Settings) -> Result<(), Error> {
    fn digest(value: impl Hash) -> u64 {
        let mut hasher = DefaultHasher::new();
        value.hash(&mut hasher);
        hasher.finish()
    }
    let text = |value: &dyn std::fmt::Debug| digest(format!("{value:?}"));
    let numbers = |list: &[f64]| digest(list.iter().map(|x| x.to_bits()).collect::<Vec<u64>>());
    let items = [
        ("x0", numbers(x0)),
        ("sketch", text(&settings.sketch)),
        ("step", text(&settings.step)),
        ("seed", settings.seed),
        ("tolerance", settings.tolerance.to_bits()),
        ("target", settings.target.to_bits()),
        ("max_iterations", digest(settings.max_iterations)),
        (
            "bounds",
            digest(
                settings
                    .bounds
                    .as_ref()
                    .map(|bounds| (numbers(&bounds.lower), numbers(&bounds.upper))),
            ),
        ),
        (
            "use of a checkpoint",
            u64::from(settings.checkpoint.is_some()),
        ),
        ("processor's arithmetic", numbers(&arithmetic_sample())),
    ];
    let all = ranks.gather(&items.map(|item| item.1));
    for (rank, digests) in all.chunks(items.len()).enumerate() {
        if let Some(k) = (0..items.len()).find(|&k| digests[k] != all[k]) {
            let problem = format!(
                "its {} differs from that of rank 0; give every rank the same",
                items[k].0
            );
            return Err(Error::Rank { rank, problem });
        }
    }
    Ok(())
}

/// Each rank factors the summed Hessian for itself, with kernels that depend on its
/// processor, and takes decisions by its own math library. Ranks that round this sample differently would drift apart.
fn arithmetic_sample() -> Vec<f64> {
    const SIZE: usize = 150;
    let matrix = crate::linalg::Symmetric::from_fn(SIZE, |i, j| 1.0 / (1 + i - j) as f64);
    let factor = matrix.factor(&|_, diagonal| diagonal.fill(2.0), 0.0);
    let mut sample = factor.map_or_else(Vec::new, |factor| factor.solve(&[1.0; SIZE]));
    let arguments = (1..8 * SIZE).map(|k| std::hint::black_box(k as f64 / 97.0));
    sample.extend(arguments.flat_map(|a| [a.ln(), a.ln_1p(), a.exp(), a.powf(0.1), a.hypot(1.0)]));
    sample
}
