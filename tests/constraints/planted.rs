//! Problems that are built from a chosen solution and chosen multipliers.

use super::*;

/// A strictly convex problem whose solution and multipliers were chosen first.
struct Planted {
    x: DVector<f64>,
    hessian: DMatrix<f64>,
    slope: DVector<f64>,
    /// Each constraint's gradient at the solution, its curvature, its limits about its value there, and its multiplier.
    rows: Vec<(DVector<f64>, f64, [f64; 2], f64)>,
    /// Whether the gradients of the active constraints are independent, so that the multipliers are unique.
    is_regular: bool,
}

impl Planted {
    fn new(seed: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let (size, count) = (rng.random_range(1..12), rng.random_range(1..14));
        let vector =
            |rng: &mut ChaCha8Rng| DVector::from_fn(size, |_, _| rng.random_range(-1.0..1.0));
        let root = DMatrix::from_columns(&(0..size).map(|_| vector(&mut rng)).collect::<Vec<_>>());
        let mut rows: Vec<(DVector<f64>, f64, [f64; 2], f64)> = Vec::new();
        for _ in 0..count {
            let scale = 10f64.powi(rng.random_range(-4..5));
            let (strength, bend) = (
                rng.random_range(0.1..2.0) / scale,
                scale * f64::from(rng.random_range(0..2)),
            );
            let normal = vector(&mut rng) * scale;
            rows.push(match rng.random_range(0..7) {
                0 => (normal, 0.0, [0.0, 0.0], -strength),
                1 => (normal, bend, [-INFINITY, 0.0], strength),
                2 => (normal, -bend, [0.0, INFINITY], -strength),
                // Active, with no force.
                3 => (normal, bend, [-INFINITY, 0.0], 0.0),
                4 if !rows.is_empty() => rows[0].clone(),
                _ => (normal, 0.0, [-0.3 * scale, scale], 0.0),
            });
        }
        let active: Vec<_> = rows
            .iter()
            .filter(|row| row.2.contains(&0.0))
            .map(|row| row.0.normalize())
            .collect();
        Self {
            x: vector(&mut rng) * 3.0,
            hessian: &root * root.transpose() + DMatrix::identity(size, size) * 0.1,
            slope: rows
                .iter()
                .fold(DVector::zeros(size), |slope, row| slope - &row.0 * row.3),
            is_regular: active.is_empty()
                || DMatrix::from_columns(&active).rank(1e-2) == active.len(),
            rows,
        }
    }

    /// aᵀ(x − x*).
    fn along<D: Real>(&self, a: impl Iterator<Item = f64>, x: &[D]) -> D {
        a.zip(x)
            .zip(&self.x)
            .map(|((a, &x), &centre)| (x - centre) * a)
            .sum()
    }

    fn value<D: Real>(&self, x: &[D]) -> D {
        let half = |i: usize| {
            self.along(self.hessian.row(i).iter().copied(), x) * (x[i] - self.x[i]) * 0.5
        };
        (0..x.len()).map(half).sum::<D>() + self.along(self.slope.iter().copied(), x) + 1.0
    }

    fn limits<D: Real>(&self, x: &[D]) -> Vec<Constraint<D>> {
        let distance: D = x
            .iter()
            .zip(&self.x)
            .map(|(&x, &centre)| (x - centre).powi(2))
            .sum();
        self.rows
            .iter()
            .map(|(normal, bend, [lower, upper], _)| {
                Constraint::between(
                    self.along(normal.iter().copied(), x) + distance * *bend,
                    *lower,
                    *upper,
                )
            })
            .collect()
    }
}

#[test]
fn planted_solutions_and_multipliers_are_found_again() {
    let mut failures = Vec::new();
    for seed in 0..common::draws(600) {
        let problem = Planted::new(seed);
        let (start, options) = (vec![0.0; problem.x.len()], Options::default());
        let solution = match seed % 6 {
            0 => minimize_subject_to(
                |x| problem.value(x),
                |x| problem.limits(x),
                start,
                options.engine(Direct),
            ),
            1 => minimize_subject_to(
                |x| problem.value(x),
                |x| problem.limits(x),
                start,
                options.step(Step::Cubic(Constant::Adaptive)),
            ),
            _ => minimize_subject_to(|x| problem.value(x), |x| problem.limits(x), start, options),
        };
        let solution = solution.unwrap();
        let pairs = || problem.rows.iter().zip(&solution.multipliers);
        let miss = (DVector::from_column_slice(&solution.x) - &problem.x).amax();
        let force = pairs()
            .fold(problem.slope.clone(), |force, (row, y)| force + &row.0 * *y)
            .amax();
        let most = pairs().fold(1.0, |most, (row, y)| (row.0.norm() * y.abs()).max(most));
        let is_planted =
            !problem.is_regular || pairs().all(|(row, y)| (y - row.3).abs() * row.0.norm() < 1e-4);
        let is_signed =
            pairs().all(|(row, &y)| (y <= 0.0 || row.2[1] == 0.0) && (y >= 0.0 || row.2[0] == 0.0));
        if !(solution.converged() && miss < 1e-6 && force < 1e-5 * most && is_planted && is_signed)
        {
            failures.push(format!(
                "seed {seed}: x misses by {miss:e}, the forces by {force:e}; {}",
                solution.stop
            ));
        }
    }
    assert!(failures.is_empty(), "{failures:#?}");
}
