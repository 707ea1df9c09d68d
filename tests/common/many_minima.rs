//! Three problems with many minima, each in a box.

use std::f64::consts::PI;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;
use sgn::{Error, Minima, Options, Real};

pub const NAMES: [&str; 3] = ["sinusoid", "mixture", "cluster13"];

/// The amplitude, frequency, phase and offset behind the sinusoid's data.
const WAVE: [f64; 4] = [2.0, 3.7, 0.5, 1.0];

/// The size, mean and standard deviation of each group in the mixture's data.
const GROUPS: [(usize, f64, f64); 4] = [
    (90, -4.0, 1.0),
    (60, -0.5, 0.5),
    (105, 2.0, 0.8),
    (45, 6.0, 1.2),
];

/// The least energy of 13 Lennard-Jones atoms, as published.
const ICOSAHEDRON: f64 = -44.326801;

pub struct ManyMinima {
    pub name: &'static str,
    /// The sinusoid has pairs of a time and a value.
    pub data: Vec<f64>,
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
    /// Below this, f is at its least.
    pub target: f64,
}

fn sinusoid<D: Real>(p: &[D], data: &[f64]) -> D {
    data.chunks(2)
        .map(|row| (p[0] * (p[1] * row[0] + p[2]).sin() + p[3] - row[1]).powi(2))
        .sum()
}

/// Four means, the logarithms of four deviations, and those of three weights against the last.
fn mixture<D: Real>(p: &[D], data: &[f64]) -> D {
    let weights = [p[8].exp(), p[9].exp(), p[10].exp(), D::from(1.0)];
    let precisions = [4, 5, 6, 7].map(|k| (-p[k]).exp());
    let heights = [0, 1, 2, 3].map(|k| weights[k] * precisions[k]);
    let density = |y: f64| {
        (0..4)
            .map(|k| heights[k] * (((p[k] - y) * precisions[k]).powi(2) * -0.5).exp())
            .sum::<D>()
    };
    weights.into_iter().sum::<D>().ln() * data.len() as f64
        - data.iter().map(|&y| density(y).ln()).sum::<D>()
}

fn cluster<D: Real>(x: &[D]) -> D {
    let (atoms, mut energy) = (x.as_chunks::<3>().0, D::from(0.0));
    for (i, a) in atoms.iter().enumerate() {
        for b in &atoms[..i] {
            let sixth =
                ((a[0] - b[0]).powi(2) + (a[1] - b[1]).powi(2) + (a[2] - b[2]).powi(2)).powi(-3);
            energy += (sixth * sixth - sixth) * 4.0;
        }
    }
    energy
}

impl ManyMinima {
    /// A fit's least f is that of a local run from the truth.
    pub fn new(name: &'static str) -> Self {
        let (mut rng, mut data) = (ChaCha8Rng::seed_from_u64(1), Vec::new());
        let (ranges, truth): (Vec<[f64; 2]>, Vec<f64>) = match name {
            "sinusoid" => {
                for _ in 0..100 {
                    let (time, error): (f64, f64) =
                        (rng.random_range(0.0..100.0), rng.sample(StandardNormal));
                    data.extend([
                        time,
                        WAVE[0] * (WAVE[1] * time + WAVE[2]).sin() + WAVE[3] + 0.5 * error,
                    ]);
                }
                (
                    vec![[0.0, 5.0], [0.1, 10.0], [-PI, PI], [-5.0, 5.0]],
                    WAVE.to_vec(),
                )
            }
            "mixture" => {
                for (size, mean, deviation) in GROUPS {
                    data.extend(
                        (0..size).map(|_| mean + deviation * rng.sample::<f64, _>(StandardNormal)),
                    );
                }
                let truth = [
                    GROUPS.map(|own| own.1),
                    GROUPS.map(|own| own.2.ln()),
                    [0.0; 4],
                ]
                .concat();
                (
                    [&[[-8.0, 10.0]; 4][..], &[[-1.5, 1.5]; 4], &[[-3.0, 3.0]; 3]].concat(),
                    truth[..11].to_vec(),
                )
            }
            _ => (vec![[-1.5, 1.5]; 39], Vec::new()),
        };
        let (lower, upper) = ranges.iter().map(|range| (range[0], range[1])).unzip();
        let mut problem = Self {
            name,
            data,
            lower,
            upper,
            target: ICOSAHEDRON,
        };
        if !truth.is_empty() {
            problem.target = sgn::minimize(|x| problem.value(x), truth, Options::default())
                .unwrap()
                .value;
        }
        problem.target += 1e-6 * problem.target.abs();
        problem
    }

    pub fn value<D: Real>(&self, x: &[D]) -> D {
        match self.name {
            "sinusoid" => sinusoid(x, &self.data),
            "mixture" => mixture(x, &self.data),
            _ => cluster(x),
        }
    }

    pub fn search(&self, options: Options) -> Result<Minima, Error> {
        sgn::multistart(|x| self.value(x), &self.lower, &self.upper, options)
    }
}
