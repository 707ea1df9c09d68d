//! The ledger: one committed line for each problem of a suite, in `tests/ledger/`.
//!
//! A problem that now ends worse than its line says fails the test by name. With `SGN_LEDGER=write`
//! the test rewrites the file instead. It then solves each problem again with f scaled in its last
//! digits, which rounds as another processor would, and marks those that end otherwise as `flips`.

use std::path::Path;

use sgn::{Solution, Stop};

const HEADER: &str = "problem\tending\tf\tnote";

/// The factors on f that stand in for other processors.
const OTHER_ROUNDINGS: [f64; 3] = [1.0 + 1e-13, 1.0 - 3e-13, 1.0 + 7e-13];

/// How one run ended.
#[derive(Clone, Debug, PartialEq)]
pub struct Outcome {
    ending: String,
    is_best: bool,
}

impl Outcome {
    /// `is_best` says whether f is as low as the suite's reference.
    pub fn of(solution: &Solution, is_best: bool) -> Self {
        let ending = match &solution.stop {
            stop if stop.converged() => "converged",
            Stop::Plateau { .. } => "plateau",
            Stop::Unbounded { .. } => "unbounded",
            Stop::Infeasible { .. } => "infeasible",
            Stop::Stalled { .. } => "stalled",
            Stop::IterationLimit { .. } => "iteration limit",
            Stop::Inconsistent { .. } => "inconsistent",
            Stop::DerivativeNotFinite { .. } => "derivative not finite",
            Stop::Diverged { .. } => "diverged",
            other => panic!("no problem of a suite may end so: {other}"),
        };
        Self {
            ending: ending.into(),
            is_best,
        }
    }

    /// For a problem on which no run can start.
    pub fn refused() -> Self {
        Self {
            ending: "refused".into(),
            is_best: false,
        }
    }

    /// For a problem that has no feasible point, and whose run has said so.
    pub fn rightly_infeasible() -> Self {
        Self {
            ending: "rightly infeasible".into(),
            is_best: true,
        }
    }

    /// 2 for the right answer or the best minimum, 1 for another, and 0 for none.
    fn rank(&self) -> usize {
        usize::from(["converged", "rightly infeasible"].contains(&&*self.ending))
            * (1 + usize::from(self.is_best))
    }
}

struct Entry {
    name: String,
    outcome: Outcome,
    flips: bool,
}

impl Entry {
    fn read(line: &str) -> Self {
        let fields: Vec<&str> = line.split('\t').collect();
        Self {
            name: fields[0].into(),
            outcome: Outcome {
                ending: fields[1].into(),
                is_best: fields[2] == "best",
            },
            flips: fields.get(3) == Some(&"flips"),
        }
    }

    fn line(&self) -> String {
        let Outcome { ending, is_best } = &self.outcome;
        let value = if *is_best { "best" } else { "higher" };
        let note = if self.flips { "\tflips" } else { "" };
        format!("{}\t{ending}\t{value}{note}", self.name)
    }
}

/// Holds a `suite` to its ledger. `solve(k, factor)` solves the problem `names[k]` with f times `factor`.
pub fn check(suite: &str, names: &[String], solve: impl Fn(usize, f64) -> Outcome) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/ledger/{suite}.tsv"));
    let writes = std::env::var_os("SGN_LEDGER").is_some_and(|mode| mode == "write");
    let entry = |(k, name): (usize, &String)| {
        let outcome = solve(k, 1.0);
        let differs = |&factor: &f64| solve(k, factor).rank() != outcome.rank();
        Entry {
            name: name.clone(),
            flips: writes && OTHER_ROUNDINGS.iter().any(differs),
            outcome,
        }
    };
    let entries: Vec<Entry> = names.iter().enumerate().map(entry).collect();
    let count = |rank| entries.iter().filter(|e| e.outcome.rank() == rank).count();
    println!(
        "{suite}: of {}, {} converge at the best f, {} at another minimum, and {} do not",
        entries.len(),
        count(2),
        count(1),
        count(0)
    );
    if writes {
        let lines: Vec<String> = entries.iter().map(Entry::line).collect();
        return std::fs::write(path, format!("{HEADER}\n{}\n", lines.join("\n"))).unwrap();
    }

    let text = std::fs::read_to_string(path).unwrap();
    let kept: Vec<Entry> = text.lines().skip(1).map(Entry::read).collect();
    assert!(
        kept.iter().map(|entry| &entry.name).eq(names),
        "the ledger of {suite} lists other problems; rewrite it with SGN_LEDGER=write"
    );
    let flipping = kept.iter().filter(|entry| entry.flips).count();
    assert!(
        flipping <= 1 + kept.len() / 40,
        "{flipping} problems of {suite} are left to chance"
    );
    let mut lost = Vec::new();
    for (then, now) in kept.iter().zip(&entries) {
        let change = format!("{}  is now  {}", then.line(), now.line());
        if now.outcome.rank() < then.outcome.rank() && !then.flips {
            lost.push(change);
        } else if now.outcome != then.outcome {
            println!("{change}");
        }
    }
    assert!(lost.is_empty(), "{suite} has lost:\n{}", lost.join("\n"));
}
