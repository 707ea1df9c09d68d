//! Logistic regression with the penalty ‖w‖₁/n, against liblinear, to a relative gap of 1e-6.

use std::time::Duration;

use sgn::{Options, Stop};

use crate::logistic::Logistic;
use crate::race::{Timing, best_time};
use crate::report::Table;
use crate::{Arguments, Result, catalog, sklearn};

pub const GROUP: &str = "lasso";
pub const NAMES: [&str; 3] = ["a9a-l1", "duke-l1", "news20-halves-l1"];

const GAP: f64 = 1e-6;

/// Prints the table of the sets that are asked for.
pub fn run(arguments: &Arguments, limit: Duration) -> Result<()> {
    let names: Vec<&str> = NAMES
        .into_iter()
        .filter(|name| arguments.wants(GROUP, name))
        .collect();
    let Some(data) = catalog::data_for(GROUP, &names, arguments)? else {
        return Ok(());
    };
    let mut table = Table::begin(
        "Logistic regression with an L1 penalty, λ = 1/n",
        &["liblinear"][..usize::from(arguments.sklearn)],
    );
    for name in names {
        let problem = Logistic::from_dataset(&sgn::libsvm::read(
            data.join("libsvm").join(name.trim_end_matches("-l1")),
        )?)?;
        let start = vec![0.0; problem.features];
        let solve =
            |options: Options| sgn::minimize(|w| problem.lasso_loss(w), &start, options.threads(1));
        let least = solve(Options::default())?;
        let target = least.value + GAP * (problem.lasso_loss(&start) - least.value);
        let (seconds, fit) = best_time(|| solve(Options::default().target(target)))?;
        if !(least.converged() && matches!(fit.stop, Stop::TargetReached { .. })) {
            return Err(format!("{name}: {}; {}", least.stop, fit.stop).into());
        }
        let peer = arguments
            .sklearn
            .then(|| sklearn::fastest(&problem, true, target, limit))
            .transpose()?;
        let timing = Timing {
            seconds: Some(seconds),
            detail: fit.iterations.to_string(),
            minimum: None,
        };
        table.add_row(name, problem.features, &timing, peer.as_slice());
    }
    table.finish();
    Ok(())
}
