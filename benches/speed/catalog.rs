//! Which problems are timed, at what size, and against whom.

use std::path::{Path, PathBuf};
use std::{env, fs};

use crate::case::Case;
use crate::logistic::Logistic;
use crate::peers::Peer;
use crate::problems::digits::Digits;
use crate::problems::{
    cluster, completion, control, network, ode, regression, rosenbrock, stress, surface,
};
use crate::{Arguments, Result, bounded, scalable};

/// Each LIBSVM set, with the rows, features and non-zeros a row of its generated stand-in.
const LIBSVM_SETS: [(&str, [usize; 3]); 8] = [
    ("a9a", [32_561, 123, 14]),
    ("w8a", [49_749, 300, 12]),
    ("mushrooms", [8_124, 112, 21]),
    ("german.numer", [1_000, 24, 18]),
    ("madelon", [2_000, 500, 500]),
    ("duke", [44, 7_129, 7_129]),
    ("leu", [38, 7_129, 7_129]),
    ("news20-halves", [15_935, 62_061, 80]),
];

/// The problems of one table.
pub struct Group {
    /// Selects the group on the command line.
    pub name: &'static str,
    /// The table's heading.
    pub title: &'static str,
    /// The first of these also helps to find an unknown f*.
    pub peers: &'static [Peer],
    /// Whether scikit-learn can solve these.
    pub is_logistic: bool,
    /// The rows.
    pub entries: Vec<Entry>,
}

/// A problem whose data is loaded only when its turn comes.
pub struct Entry {
    /// Selects the problem on the command line.
    pub name: String,
    /// Loads or generates the data.
    pub build: Box<dyn Fn() -> Result<Case>>,
}

fn entry<C: Into<Case>>(name: &str, build: impl Fn() -> C + 'static) -> Entry {
    Entry {
        name: name.into(),
        build: Box::new(move || Ok(build().into())),
    }
}

/// The folder of public data sets, if `SGN_DATA` names one.
pub fn data_dir() -> Option<PathBuf> {
    env::var_os("SGN_DATA").map(PathBuf::from)
}

/// That folder, if a `group` that needs it has `wanted` problems. A run of everything goes on without it.
pub fn data_for(group: &str, wanted: &[&str], arguments: &Arguments) -> Result<Option<PathBuf>> {
    match data_dir() {
        _ if wanted.is_empty() => Ok(None),
        None if arguments.names.is_empty() => {
            println!("\nThe group `{group}` is left out: it needs SGN_DATA.");
            Ok(None)
        }
        None => Err(format!("the group `{group}` needs SGN_DATA").into()),
        data => Ok(data),
    }
}

/// The groups in which all solvers are timed to one target.
pub fn groups() -> Vec<Group> {
    let mut other = vec![
        entry("multinomial", || {
            regression::multinomial(10_000, 200, 20, 10)
        }),
        entry("poisson", || regression::poisson(50_000, 300, 15)),
        entry("huber", || regression::huber(10_000, 50, false)),
        entry("huber-if", || regression::huber(10_000, 50, true)),
        entry("surface", || surface::minimal_surface(300)),
        entry("ode", || ode::predator_and_prey(100, 100)),
    ];
    for problem in scalable::problems(100_000) {
        other.push(entry(&problem.name.clone(), move || problem.clone()));
    }
    vec![
        libsvm_group(),
        Group {
            name: "other",
            title: "Other kinds of problem",
            peers: &[Peer::Lbfgs],
            is_logistic: false,
            entries: other,
        },
        Group {
            name: "overhead",
            title: "The overhead of one call",
            peers: &[Peer::Lbfgs],
            is_logistic: false,
            entries: vec![entry("rosenbrock", rosenbrock::case)],
        },
        Group {
            name: "bounded",
            title: "Problems with bounds",
            peers: &[Peer::Lbfgsb],
            is_logistic: false,
            entries: vec![
                entry("nnls", || {
                    bounded::nonnegative_least_squares(10_000, 4_000, 20)
                }),
                entry("obstacle", || bounded::obstacle(100)),
            ],
        },
    ]
}

fn libsvm_group() -> Group {
    let dir = data_dir().map(|dir| dir.join("libsvm"));
    let set = |(name, [rows, features, nonzeros]): (&'static str, [usize; 3])| match dir.clone() {
        Some(dir) => Entry {
            name: name.into(),
            build: Box::new(move || libsvm_case(&dir, name)),
        },
        None => entry(name, move || {
            Logistic::generate(rows, features, nonzeros, 1)
        }),
    };
    Group {
        name: "libsvm",
        title: match dir {
            Some(_) => "Logistic regression on LIBSVM sets, λ = 1/n",
            None => "Logistic regression on generated stand-ins for LIBSVM sets, λ = 1/n",
        },
        peers: &[Peer::Lbfgs, Peer::Echidna],
        is_logistic: true,
        entries: LIBSVM_SETS.map(set).into(),
    }
}

/// f* comes from `optima.tsv`, if that is there and has a row for this set and λ.
fn libsvm_case(dir: &Path, name: &str) -> Result<Case> {
    let problem = Logistic::from_dataset(&sgn::libsvm::read(dir.join(name))?)?;
    let optima = fs::read_to_string(dir.join("optima.tsv")).unwrap_or_default();
    let minimum = optima
        .lines()
        .find_map(|row| match row.split('\t').collect::<Vec<_>>()[..] {
            [set, _, _, _, lambda, value, ..]
                if set == name && lambda.parse() == Ok(problem.lambda) =>
            {
                value.parse().ok()
            }
            _ => None,
        });
    Ok(Case {
        minimum,
        ..problem.into()
    })
}

/// Checks every hand-written gradient against num-dual, at a small size.
pub fn check_gradients() -> Result<()> {
    for problem in scalable::problems(12) {
        let name = problem.name.clone();
        Case::from(problem).check_gradient(&name)?;
    }
    let cases: [(&str, Case); _] = [
        ("logistic", Logistic::generate(30, 12, 4, 1).into()),
        (
            "part of a logistic",
            Logistic::generate_part(10..20, 30, 12, 4, 1).into(),
        ),
        ("multinomial", regression::multinomial(30, 8, 4, 3)),
        ("poisson", regression::poisson(30, 8, 4)),
        ("huber", regression::huber(30, 5, false)),
        ("huber-if", regression::huber(30, 5, true)),
        ("surface", surface::minimal_surface(4)),
        ("ode", ode::predator_and_prey(20, 10)),
        ("rosenbrock", rosenbrock::case()),
        ("nnls", bounded::nonnegative_least_squares(20, 8, 3).into()),
        ("obstacle", bounded::obstacle(4).into()),
        ("cluster", cluster::lennard_jones(12, 1)),
        ("network", network::classifier(Digits::random(7), 3, 1)),
        ("stress", stress::embedding(&Digits::random(12).images, 1)),
        ("completion", completion::low_rank(6, 20, 1)),
        ("control", control::pendulum(30, 1)),
    ];
    cases
        .iter()
        .try_for_each(|(name, case)| case.check_gradient(name))
}
