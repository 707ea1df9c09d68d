//! `multistart` against SciPy's global methods.
//!
//! A time is that to within a relative 1e-6 of the least f on one thread, as the mean over 20 seeds. A search that ends above
//! that begins again with another seed. sgn's time includes its recording and the check of that minimum.

use std::time::{Duration, Instant};

use sgn::Options;

use crate::many_minima::{self, ManyMinima};
use crate::report::{self, NOTHING, Ratios};
use crate::{Arguments, Result, python};

pub const GROUP: &str = "searches";

const SEEDS: u64 = 20;

fn options(seed: u64) -> Options {
    Options::default().threads(1).seed(seed)
}

fn time_to_target(problem: &ManyMinima, limit: Duration) -> Result<f64> {
    let clock = Instant::now();
    for first in 0..SEEDS {
        let (begun, mut seed) = (Instant::now(), first);
        while problem
            .search(options(seed).target(problem.target))?
            .best
            .value
            > problem.target
        {
            seed += SEEDS;
            if begun.elapsed() > limit {
                return Err(format!("sgn did not reach the target on {}", problem.name).into());
            }
        }
    }
    Ok(clock.elapsed().as_secs_f64() / SEEDS as f64)
}

/// Prints the table of the problems that are asked for.
pub fn run(arguments: &Arguments, limit: Duration) -> Result<()> {
    let names = Vec::from_iter(
        (many_minima::NAMES.into_iter()).filter(|name| arguments.wants(GROUP, name)),
    );
    if names.is_empty() {
        return Ok(());
    }
    let headings = [
        "Problem",
        "d",
        "Seeds that find it",
        "A whole search",
        "To the least f",
        "SciPy",
        "Ratio",
    ];
    report::print_headings("Many minima", &headings);
    let mut ratios = Ratios::default();
    for name in names {
        let (problem, clock, mut found) = (ManyMinima::new(name), Instant::now(), 0);
        for seed in 0..SEEDS {
            found += u64::from(problem.search(options(seed))?.best.value <= problem.target);
        }
        let whole = clock.elapsed().as_secs_f64() / SEEDS as f64;
        let seconds = time_to_target(&problem, limit)?;
        let mut cells = vec![
            name.into(),
            problem.lower.len().to_string(),
            format!("{found} of {SEEDS}"),
            report::duration(whole),
            report::duration(seconds),
        ];
        if arguments.scipy {
            let point = Vec::from_iter(
                (problem.lower.iter().zip(&problem.upper).zip(1..))
                    .map(|((a, b), k)| a + (b - a) * (0.5 + 0.4 * f64::from(k * k).sin())),
            );
            let numbers = [
                problem.target,
                SEEDS as f64,
                limit.as_secs_f64(),
                problem.value(&point),
            ];
            let mut words = vec![name.into()];
            words.extend(
                [
                    &problem.data[..],
                    &problem.lower,
                    &problem.upper,
                    &point,
                    &numbers,
                ]
                .map(|list| python::list(list).into()),
            );
            let peer = python::timing("scipy_global.py", &words, "scipy", "--scipy")?;
            cells.extend([
                report::peer_cell(&peer),
                ratios.add(name, Some(seconds), peer.seconds),
            ]);
        }
        cells.resize(headings.len(), NOTHING.into());
        report::print_row(&cells);
    }
    if arguments.scipy {
        report::print_summary(&[ratios], 5);
    }
    Ok(())
}
