//! The paper's theorems, on a function whose constants are known.
//!
//! f(x) = Σ φ((Ax)ᵢ) with φ(t) = t²/2 + c·softplus(t). Since 1 ≤ φ″ ≤ 1 + c/4 and
//! |φ‴| ≤ c/(6√3), f is semi-strongly self-concordant with L = c/(6√3), and relatively
//! smooth and convex with L̂ = 1/μ̂ = 1 + c/4, whatever A is.

mod common;

use common::{assert_close, exact};
use nalgebra::{DMatrix, DVector};
use sgn::math::{sigmoid, softplus};
use sgn::{Constant, Options, Real, Sketch, Solution, Step};

const D: usize = 6;
const RANK: usize = 2;
const SHARE: f64 = RANK as f64 / D as f64;

struct Problem {
    a: DMatrix<f64>,
    c: f64,
}

/// A fixed matrix with no structure.
fn scrambled(rows: usize, columns: usize, seed: usize) -> DMatrix<f64> {
    DMatrix::from_fn(rows, columns, |i, j| {
        ((1 + seed + 7 * i + 31 * j).pow(2) as f64).sin()
    })
}

impl Problem {
    /// AᵀA has the given condition number.
    fn new(c: f64, condition: f64) -> Self {
        let sizes = DVector::from_fn(D, |i, _| condition.powf(0.5 * i as f64 / (D - 1) as f64));
        Self {
            a: DMatrix::from_diagonal(&sizes) * scrambled(D, D, 0).qr().q(),
            c,
        }
    }

    fn value<N: Real>(&self, x: &[N]) -> N {
        let arguments = self
            .a
            .row_iter()
            .map(|row| x.iter().zip(&row).map(|(&x, &a)| x * a).sum::<N>());
        arguments.map(|t| t * t / 2.0 + softplus(t) * self.c).sum()
    }

    fn semi_strong(&self) -> f64 {
        self.c / (6.0 * 3f64.sqrt())
    }

    fn smoothness(&self) -> f64 {
        1.0 + self.c / 4.0
    }

    /// The point at which each argument is about `distance` from φ's minimiser.
    fn start(&self, distance: f64) -> Vec<f64> {
        let (mut low, mut high) = (-self.c, 0.0);
        for _ in 0..100 {
            let middle = (low + high) / 2.0;
            *(if middle + self.c * sigmoid(middle) < 0.0 {
                &mut low
            } else {
                &mut high
            }) = middle;
        }
        let arguments = DVector::from_fn(D, |i, _| low + distance * (1.0 + 0.1 * i as f64));
        self.a
            .clone()
            .lu()
            .solve(&arguments)
            .unwrap()
            .as_slice()
            .to_vec()
    }

    fn gap(&self, value: f64) -> f64 {
        value - self.value(&self.start(0.0))
    }

    fn run(&self, start: &[f64], sketch: Sketch, l: f64, iterations: usize, seed: u64) -> Solution {
        let options = Options::default()
            .sketch(sketch)
            .step(Step::Sgn(Constant::Fixed(l)))
            .tolerance(0.0);
        sgn::minimize(
            |x| self.value(x),
            start,
            options.max_iterations(iterations).seed(seed),
        )
        .unwrap()
    }

    /// E[f(xᵏ) − f*] for each k.
    fn mean_gaps(
        &self,
        distance: f64,
        sketch: Sketch,
        l: f64,
        iterations: usize,
        seeds: u64,
    ) -> Vec<f64> {
        let (start, least) = (self.start(distance), self.value(&self.start(0.0)));
        let mut means = vec![0.0; iterations + 1];
        for seed in 0..seeds {
            let solution = self.run(&start, sketch.clone(), l, iterations, seed);
            let records = solution.trace.records();
            for (k, mean) in means.iter_mut().enumerate() {
                *mean += (records[k.min(records.len() - 1)].value - least) / seeds as f64;
            }
        }
        means
    }
}

fn fixed(s: &DMatrix<f64>) -> Sketch {
    let s = s.clone();
    Sketch::custom(s.ncols(), move |_, _, target| target.copy_from(&s))
}

#[test]
fn the_three_forms_of_the_update_agree() {
    let (problem, s, l) = (Problem::new(10.0, 1e2), scrambled(D, RANK, 1), 3.0);
    let start = problem.start(2.0);
    let step = DVector::from_vec(problem.run(&start, fixed(&s), l, 1, 0).x)
        - DVector::from_column_slice(&start);
    let (_, g, h) = exact(|x| problem.value(x), &start);
    let (gs, hs) = (s.tr_mul(&g), s.tr_mul(&h) * &s);
    let inverse = hs.clone().pseudo_inverse(0.0).unwrap();
    let delta = gs.dot(&(&inverse * &gs)).sqrt();
    let alpha = (-1.0 + (1.0 + 2.0 * l * delta).sqrt()) / (l * delta);

    let damped = -alpha * &s * &inverse * &gs;
    let projection = &s * &inverse * s.tr_mul(&h);
    let projected = -alpha * projection * h.lu().solve(&g).unwrap();
    assert_close(step.as_slice(), damped.as_slice(), 1e-11);
    assert_close(step.as_slice(), projected.as_slice(), 1e-11);
    // The regularised model is convex, so the step minimises it if its gradient vanishes.
    let within = s.svd(true, true).solve(&step, 0.0).unwrap();
    let length = within.dot(&(&hs * &within)).sqrt();
    assert!((&gs + (1.0 + l / 2.0 * length) * hs * within).norm() <= 1e-10 * gs.norm());
}

#[test]
fn iterates_are_affine_invariant() {
    // With x = By, the sketch B⁻¹S on f(By) must retrace the sketch S on f.
    let problem = Problem::new(10.0, 1e2);
    let b = scrambled(D, D, 5)
        * DMatrix::from_diagonal(&DVector::from_fn(D, |i, _| 3f64.powi(i as i32)));
    let inverse = b.clone().try_inverse().unwrap();
    let changed = Problem {
        a: &problem.a * &b,
        c: problem.c,
    };
    let sketch = |map: DMatrix<f64>| {
        Sketch::custom(RANK, move |seed, _, s| {
            s.copy_from(&(&map * scrambled(D, RANK, seed as usize % 1000)))
        })
    };
    let distance = |step: Step| {
        let options = Options::default().step(step).max_iterations(8);
        let x = sgn::minimize(
            |x| problem.value(x),
            problem.start(3.0),
            options.clone().sketch(sketch(DMatrix::identity(D, D))),
        );
        let y = sgn::minimize(
            |y| changed.value(y),
            changed.start(3.0),
            options.sketch(sketch(inverse.clone())),
        );
        (DVector::from_vec(x.unwrap().x) - &b * DVector::from_vec(y.unwrap().x)).norm()
    };
    assert!(
        distance(Step::Sgn(Constant::Fixed(1.0))) < 1e-9
            && distance(Step::Sgn(Constant::Adaptive)) < 1e-9
    );
    assert!(distance(Step::Cubic(Constant::Fixed(1.0))) > 1e-3);
}

#[test]
fn only_the_whitened_sketch_projects_without_bias() {
    // On a quadratic with its minimum at 0, an undamped step takes x to (I − P)·x.
    let problem = Problem::new(0.0, 1e2);
    let bias = |sketch: Sketch| {
        const SEEDS: u64 = 1500;
        let unit_starts = problem.a.clone().try_inverse().unwrap();
        let mut mean = DMatrix::zeros(D, D);
        for (seed, k) in (0..SEEDS).flat_map(|seed| (0..D).map(move |k| (seed, k))) {
            let next = problem
                .run(
                    unit_starts.column(k).as_slice(),
                    sketch.clone(),
                    0.0,
                    1,
                    seed,
                )
                .x;
            let projected = &problem.a * (unit_starts.column(k) - DVector::from_vec(next));
            mean.column_mut(k).axpy(1.0 / SEEDS as f64, &projected, 1.0);
        }
        (mean - SHARE * DMatrix::identity(D, D)).amax()
    };
    assert!(bias(Sketch::Whitened(RANK)) < 0.025);
    assert!(bias(Sketch::Coordinates(RANK)) > 0.2);
}

#[test]
fn each_step_decreases_f_as_the_lemma_says() {
    let problem = Problem::new(100.0, 1e4);
    let l = problem.semi_strong();
    for sketch in [Sketch::Coordinates(1), Sketch::Gaussian(RANK), Sketch::Full] {
        let solution = problem.run(&problem.start(30.0), sketch, l, 60, 1);
        let steps = solution
            .trace
            .records()
            .windows(2)
            .filter(|pair| pair[1].decrement > 1e-4);
        let checked = steps.inspect(|pair| {
            let (decrease, delta) = (pair[0].value - pair[1].value, pair[1].decrement);
            assert!(decrease >= 0.5 * (l * delta).powf(-0.5).min(0.5) * delta * delta);
            // The sharper form: f is below the least value of the cubic model.
            let r = ((1.0 + 2.0 * l * delta).sqrt() - 1.0) / l;
            assert!(decrease >= delta * r - r * r / 2.0 - l * r.powi(3) / 6.0 - 1e-11);
        });
        assert!(checked.count() >= 10);
    }
}

#[test]
fn the_mean_gap_meets_the_global_bound() {
    let (problem, iterations) = (Problem::new(2.0, 1e8), 3000);
    let l = problem.semi_strong();
    let meets = |sketch: Sketch| {
        let gaps = problem.mean_gaps(3.0, sketch, l, iterations, 10);
        // f is 1-strongly convex in Ax, which bounds the diameter of the level set.
        let diameter = 2.0 * (2.0 * gaps[0] * problem.smoothness()).sqrt();
        (1..=iterations).all(|k| {
            let epochs = SHARE * k as f64;
            gaps[k]
                <= 4.0 * gaps[0] / epochs.powi(3)
                    + 9.0 * 2.0 * l * diameter.powi(3) / (2.0 * epochs * epochs)
        })
    };
    assert!(meets(Sketch::Whitened(RANK)));
    // Without Assumption 1 the bound fails.
    assert!(!meets(Sketch::Gaussian(RANK)));
}

#[test]
fn the_local_rate_is_linear_at_any_condition_number() {
    const STEPS: usize = 8;
    let rates = [1e2, 1e8].map(|condition| {
        let problem = Problem::new(10.0, condition);
        let gaps = problem.mean_gaps(
            0.01,
            Sketch::Whitened(RANK),
            problem.semi_strong(),
            STEPS,
            1500,
        );
        assert!(
            (0..)
                .zip(&gaps)
                .all(|(k, &gap)| gap <= (1.0 - SHARE / 2.0).powi(k) * gaps[0])
        );
        (gaps[STEPS] / gaps[0]).powf(1.0 / STEPS as f64)
    });
    // Near the minimum α is 1, and a step removes the share τ/d of the gap.
    assert_close(&rates, &[1.0 - SHARE; 2], 0.015);
}

#[test]
fn far_away_the_rate_is_linear_too() {
    let (problem, distance, iterations) = (Problem::new(2.0, 1e6), 300.0, 60);
    let (concordance, smoothness) = (problem.semi_strong(), problem.smoothness());
    let l = 4.5 * concordance * smoothness * smoothness;
    let gaps = problem.mean_gaps(distance, Sketch::Whitened(RANK), l, iterations, 40);
    // δ² ≤ 2L̂(f − f*) bounds α from below, and ρ is at least that times τ/d.
    let delta = (2.0 * smoothness * problem.gap(problem.value(&problem.start(distance)))).sqrt();
    let rho = SHARE * (-1.0 + (1.0 + 2.0 * l * delta).sqrt()) / (l * delta);
    assert!(
        gaps[iterations] > 100.0 / concordance.powi(2),
        "the run must stay far away"
    );
    assert!(
        (0..)
            .zip(&gaps)
            .all(|(k, &gap)| gap <= (1.0 - 4.0 / 3.0 * rho / smoothness).powi(k) * gaps[0])
    );
}

#[test]
fn aicn_finishes_quadratically() {
    let problem = Problem::new(10.0, 1e4);
    let l = problem.semi_strong();
    let solution = problem.run(&problem.start(5.0), Sketch::Full, l, 100, 0);
    let decrements: Vec<f64> = solution
        .trace
        .records()
        .iter()
        .map(|record| record.decrement)
        .filter(|delta| l * delta < 0.5)
        .collect();
    assert!(
        solution.converged() && (3..=6).contains(&decrements.len()),
        "{decrements:?}"
    );
    assert!(
        decrements
            .windows(2)
            .all(|pair| pair[1] <= l * pair[0] * pair[0]),
        "{decrements:?}"
    );
}
