//! The non-convex problems: their sizes, their files and their peers.

use std::path::{Path, PathBuf};

use sgn::{Options, Solver};

use crate::Result;
use crate::bundle::Bundle;
use crate::case::Case;
use crate::catalog::data_dir;
use crate::mesh::Mesh;
use crate::pose_graph::{PoseGraph, g2o};
use crate::problems::digits::Digits;
use crate::problems::{cluster, completion, control, network, stress};

/// The tool of a problem's own field.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Specialist {
    /// GTSAM, on the problem's file.
    Gtsam,
    /// L-BFGS with a hand-written gradient.
    Lbfgs,
}

/// What the solvers are timed to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Goal {
    /// Each its own minimum, from one start.
    Minimum,
    /// Each its own minimum, from several starts, since the minimum depends on the start.
    LocalMinima,
    /// One value of f for both, from several starts. The last digits of the minimum take far
    /// longer than the rest, and nobody waits for them.
    CommonValue,
}

/// A row of the tables.
pub struct Problem {
    /// Selects the problem on the command line.
    pub name: &'static str,
    /// The file that it needs, under `SGN_DATA`.
    pub file: Option<&'static str>,
    /// Its peer.
    pub specialist: Option<Specialist>,
    /// What is timed.
    pub goal: Goal,
    /// Takes the file's path and the seed of the start.
    build: fn(&Path, u64) -> Result<Instance>,
}

const DIGITS: Option<&str> = Some("models/digits.csv");

/// All of them, in the order of the tables.
pub const PROBLEMS: [Problem; 10] = [
    pose_graph("intel", "geometry/intel.g2o"),
    pose_graph("manhattan", "geometry/manhattan.g2o"),
    pose_graph("sphere2500", "geometry/sphere2500.g2o"),
    Problem {
        name: "bundle",
        file: Some("geometry/problem-49-7776-pre.txt"),
        specialist: Some(Specialist::Gtsam),
        goal: Goal::Minimum,
        build: |path, _| Ok(Instance::Bundle(Bundle::read(path)?)),
    },
    Problem {
        name: "cluster",
        file: None,
        specialist: Some(Specialist::Lbfgs),
        goal: Goal::LocalMinima,
        build: |_, seed| Ok(Instance::WithGradient(cluster::lennard_jones(150, seed))),
    },
    Problem {
        name: "network",
        file: DIGITS,
        specialist: Some(Specialist::Lbfgs),
        goal: Goal::CommonValue,
        build: |path, seed| {
            Ok(Instance::WithGradient(network::classifier(
                Digits::read(path)?,
                32,
                seed,
            )))
        },
    },
    Problem {
        name: "stress",
        file: DIGITS,
        specialist: Some(Specialist::Lbfgs),
        goal: Goal::LocalMinima,
        build: |path, seed| {
            let mut images = Digits::read(path)?.images;
            images.truncate(500);
            Ok(Instance::WithGradient(stress::embedding(&images, seed)))
        },
    },
    Problem {
        name: "completion",
        file: None,
        specialist: Some(Specialist::Lbfgs),
        goal: Goal::Minimum,
        build: |_, seed| {
            Ok(Instance::WithGradient(completion::low_rank(
                500, 25_000, seed,
            )))
        },
    },
    Problem {
        name: "control",
        file: None,
        specialist: Some(Specialist::Lbfgs),
        goal: Goal::LocalMinima,
        build: |_, seed| Ok(Instance::WithGradient(control::pendulum(200, seed))),
    },
    Problem {
        name: "mesh",
        file: None,
        specialist: None,
        goal: Goal::Minimum,
        build: |_, _| Ok(Instance::Mesh(Mesh::finger(8_000))),
    },
];

const fn pose_graph(name: &'static str, file: &'static str) -> Problem {
    Problem {
        name,
        file: Some(file),
        specialist: Some(Specialist::Gtsam),
        goal: Goal::Minimum,
        build: |path, _| {
            // GTSAM's weights, so that both sides solve the same problem.
            Ok(Instance::PoseGraph(PoseGraph {
                quaternion_scale: 2.0,
                ..g2o::read(path)?
            }))
        },
    }
}

impl Problem {
    /// Where its file is. The path is empty if it needs none.
    pub fn path(&self) -> Result<PathBuf> {
        let Some(file) = self.file else {
            return Ok(PathBuf::new());
        };
        let dir = data_dir()
            .ok_or_else(|| format!("{} needs SGN_DATA, a folder that holds {file}", self.name))?;
        Ok(dir.join(file))
    }

    /// The problem from each of its starts, of which there are at most `starts`. The index of
    /// each is its seed.
    pub fn instances(&self, starts: u64) -> Result<Vec<Instance>> {
        let seeds = if self.goal == Goal::Minimum {
            0..1
        } else {
            0..starts
        };
        seeds.map(|seed| self.instance(seed)).collect()
    }

    /// Loads or generates the data, and the start with this seed.
    pub fn instance(&self, seed: u64) -> Result<Instance> {
        (self.build)(&self.path()?, seed)
    }
}

/// An objective and one start.
pub enum Instance {
    /// One that L-BFGS can run on.
    WithGradient(Case),
    /// From a g2o file.
    PoseGraph(PoseGraph),
    /// From a BAL file.
    Bundle(Bundle),
    /// Generated.
    Mesh(Mesh),
}

impl Instance {
    /// x0.
    pub fn start(&self) -> &[f64] {
        match self {
            Self::WithGradient(case) => &case.start,
            Self::PoseGraph(graph) => &graph.start,
            Self::Bundle(bundle) => &bundle.start,
            Self::Mesh(mesh) => &mesh.start,
        }
    }

    /// f(x), in plain numbers.
    pub fn value(&self, x: &[f64]) -> f64 {
        match self {
            Self::WithGradient(case) => case.value(x),
            Self::PoseGraph(graph) => graph.value(x),
            Self::Bundle(bundle) => bundle.value(x),
            Self::Mesh(mesh) => mesh.value(x),
        }
    }

    /// sgn at the start, on one thread.
    pub fn solver(&self, options: Options) -> Result<Solver<'_>> {
        let (start, options) = (self.start(), options.threads(1));
        Ok(match self {
            Self::WithGradient(case) => case.objective.solver(start, options)?,
            Self::PoseGraph(graph) => Solver::new(|x| graph.value(x), start, options)?,
            Self::Bundle(bundle) => Solver::new(|x| bundle.value(x), start, options)?,
            Self::Mesh(mesh) => Solver::new(|x| mesh.value(x), start, options)?,
        })
    }
}
