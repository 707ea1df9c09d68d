//! Fits logistic regression over MPI ranks, each holding only its share of the rows.
//!
//! `mpirun -n 4 target/release/examples/distributed FILE`

#[path = "common/flags.rs"]
mod flags;
#[allow(dead_code)]
#[path = "common/logistic.rs"]
mod logistic;
#[path = "common/memory.rs"]
mod memory;

use std::error::Error;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

use clap::Parser;
use sgn::distributed::mpi::topology::SimpleCommunicator;
use sgn::distributed::mpi::traits::{Communicator, CommunicatorCollectives};
use sgn::distributed::{minimize, mpi};
use sgn::{Direct, libsvm};

use flags::{EngineKind, Flags};
use logistic::Logistic;

/// Minimizes (1/n) Σ ln(1 + exp(−y a·w)) + (λ/2)‖w‖² over the ranks of `mpirun`.
///
/// The exit code is 0 if the fit converged, 3 if it ended otherwise, and 1 or 2 on an error.
#[derive(Parser)]
struct Arguments {
    /// A LIBSVM file with two classes, which every rank can read
    #[arg(required_unless_present = "generate")]
    file: Option<PathBuf>,
    /// Generate the data instead
    #[arg(long, num_args = 3, value_names = ["ROWS", "FEATURES", "PER_ROW"], conflicts_with = "file",
        value_parser = clap::value_parser!(u32).range(1..))]
    generate: Option<Vec<u32>>,
    #[command(flatten)]
    flags: Flags,
    /// The threads of each rank; 0 for all
    #[arg(long, default_value_t = 1)]
    threads: usize,
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    // Only this thread calls MPI, but the sweeps may use others.
    let Some((universe, _)) = mpi::initialize_with_threading(mpi::Threading::Funneled) else {
        return ExitCode::FAILURE;
    };
    let world = universe.world();
    run(&world, &arguments).unwrap_or_else(|error| {
        // Every rank has the same error.
        if world.rank() == 0 {
            eprintln!("error: {error}");
        }
        ExitCode::FAILURE
    })
}

fn gather<T: mpi::traits::Equivalence + Default + Clone>(
    world: &SimpleCommunicator,
    own: &[T],
) -> Vec<T> {
    let mut all = vec![T::default(); own.len() * world.size() as usize];
    world.all_gather_into(own, &mut all[..]);
    all
}

fn load(world: &SimpleCommunicator, arguments: &Arguments) -> Result<Logistic, Box<dyn Error>> {
    let (rank, ranks) = (world.rank() as usize, world.size() as usize);
    match (&arguments.file, arguments.generate.as_deref()) {
        (Some(path), _) => {
            let share = libsvm::Reader::default()
                .shard(rank, ranks, |own| gather(world, own))
                .read(path)?;
            Ok(Logistic::from_dataset(&share)?)
        }
        (None, Some(&[rows, features, per_row])) if per_row <= features => {
            let rows = rows as usize;
            let share = rows * rank / ranks..rows * (rank + 1) / ranks;
            Ok(Logistic::generate_part(
                share,
                rows,
                features as usize,
                per_row as usize,
                1,
            ))
        }
        _ => Err("give --generate once, with PER_ROW at most FEATURES".into()),
    }
}

fn run(world: &SimpleCommunicator, arguments: &Arguments) -> Result<ExitCode, Box<dyn Error>> {
    let mut part = load(world, arguments)?;
    part.lambda = arguments.flags.lambda.unwrap_or(part.lambda);
    let (start, options) = (
        vec![0.0; part.features],
        arguments.flags.options().threads(arguments.threads),
    );
    world.barrier();
    let clock = Instant::now();
    let solution = match arguments.flags.engine {
        EngineKind::Traced => minimize(world, |w| part.loss(w), start, options)?,
        EngineKind::Direct => minimize(world, |w| part.loss(w), start, options.engine(Direct))?,
    };
    let time = clock.elapsed();
    let peak = gather(world, &[memory::peak_bytes().unwrap_or(0)])
        .into_iter()
        .max()
        .unwrap_or(0);
    if world.rank() == 0 {
        println!(
            "data        {} rows, {} features, on {} ranks",
            part.total_rows,
            part.features,
            world.size()
        );
        println!(
            "f           {:.11e}\nstop        {}\niterations  {}",
            solution.value, solution.stop, solution.iterations
        );
        println!(
            "bytes       {} summed from each rank\ntime        {time:.3?}",
            solution.evaluations.bytes_summed
        );
        if peak > 0 {
            println!(
                "memory      {:.0} MB on the largest rank",
                peak as f64 / 1e6
            );
        }
    }
    Ok(ExitCode::from(if solution.converged() { 0 } else { 3 }))
}
