//! A symmetry of f makes a curve of equal minima. That is a singular minimum, and no plateau.

use super::*;

fn squares<D: Real>(x: &[D]) -> D {
    x.iter().map(|&x| x * x).sum()
}

#[track_caller]
fn assert_singular_minimum(solution: &Solution, least: f64, tolerance: f64) {
    assert_minimum(solution, least, tolerance);
    assert!(solution.stop.to_string().contains("singular"), "{solution}");
}

#[test]
fn a_function_that_ignores_the_scale_of_x_converges() {
    fn f<D: Real>(row: usize, x: &[D]) -> D {
        let (a, b, c) = (x[0], x[1], x[x.len() - 1]);
        match row {
            0 => -(a * 0.04 + b * 0.07 + c * 0.12) / squares(&[a * 0.1, b * 0.2, c * 0.4]).sqrt(),
            1 => -(a + b * 2.0 + c * 2.0) / squares(x).sqrt(),
            2 => (a * a * 2.0 - a * b * 2.0 + b * b * 3.0) / squares(x),
            3 => {
                let share = |part: D| (part / (a + b + c)).ln();
                -share(a) * 3.0 - share(b) * 5.0 - share(c) * 2.0
            }
            _ => misfit(&[(1.0, 2.1), (2.0, 3.9), (3.0, 6.2)], |t| a / b * t),
        }
    }
    let rows = [
        (3, -0.610_327_78),
        (3, -3.0),
        (2, 1.381_966_01),
        (3, 10.296_530_14),
        (2, 0.042_142_86),
    ];
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    for (row, (size, least)) in rows.into_iter().enumerate() {
        for _ in 0..40 {
            let start = uniform(&mut rng, size, 0.1..1.1);
            for solution in on_both!(|x| f(row, x), &start) {
                assert_singular_minimum(&solution, least, 1e-8);
            }
        }
    }
}

/// Each draws a problem in so many variables, and returns its run and its least value.
type Family = fn(&mut ChaCha8Rng, usize) -> (Solution, f64);

fn solve(f: impl Fn(&[Tracer]) -> Tracer, start: &[f64]) -> Solution {
    sgn::minimize(f, start, Options::default()).unwrap()
}

/// Scale: the least eigenvalue of a symmetric matrix.
fn rayleigh(rng: &mut ChaCha8Rng, size: usize) -> (Solution, f64) {
    let (own, beside) = (uniform(rng, size, 1.0..5.0), uniform(rng, size, -1.0..1.0));
    let matrix = DMatrix::from_fn(size, size, |i, j| match i.abs_diff(j) {
        0 => own[i],
        1 => beside[i.min(j)],
        _ => 0.0,
    });
    let f = |x: &[Tracer]| {
        let term = |i: usize| {
            (x[i] * own[i]
                + x.get(i + 1)
                    .map_or(0.0.into(), |&next| next * (2.0 * beside[i])))
                * x[i]
        };
        (0..size).map(term).sum::<Tracer>() / squares(x)
    };
    (
        solve(f, &uniform(rng, size, 0.1..1.1)),
        matrix.symmetric_eigenvalues().min(),
    )
}

/// Scale: the shares of a multinomial, whose best values are those of the counts.
fn shares(rng: &mut ChaCha8Rng, size: usize) -> (Solution, f64) {
    let counts = uniform(rng, size, 1.0..20.0);
    fn f<D: Real>(x: &[D], counts: &[f64]) -> D {
        let total: D = x.iter().copied().sum();
        x.iter()
            .zip(counts)
            .map(|(&x, &count)| -(x / total).ln() * count)
            .sum()
    }
    (
        solve(|x| f(x, &counts), &uniform(rng, size, 0.1..1.1)),
        f(&counts, &counts),
    )
}

/// Shift: Bradley and Terry's strengths, from games that went exactly as the truth expects.
fn strengths(rng: &mut ChaCha8Rng, size: usize) -> (Solution, f64) {
    fn f<D: Real>(x: &[D], truth: &[f64]) -> D {
        let games = (0..x.len()).flat_map(|i| [1, 2].map(|ahead| (i, (i + ahead) % x.len())));
        let loss = |(i, j): (usize, usize)| {
            softplus(x[i] - x[j]) - (x[i] - x[j]) * sgn::math::sigmoid(truth[i] - truth[j])
        };
        games.map(loss).sum()
    }
    let truth = uniform(rng, size, -1.0..1.0);
    (
        solve(|x| f(x, &truth), &uniform(rng, size, -2.0..2.0)),
        f(&truth, &truth),
    )
}

/// Rotation and shift: points in the plane from their distances, each measured as 0.1 too long and too short.
fn distances(rng: &mut ChaCha8Rng, size: usize) -> (Solution, f64) {
    fn f<D: Real>(x: &[D], truth: &[f64]) -> D {
        fn distance<D: Real>(x: &[D], i: usize, j: usize) -> D {
            squares(&[x[2 * i] - x[2 * j], x[2 * i + 1] - x[2 * j + 1]]).sqrt()
        }
        let pairs = (0..x.len() / 2).flat_map(|i| (0..i).map(move |j| (i, j)));
        let errors = pairs.map(|(i, j)| distance(x, i, j) - distance(truth, i, j));
        errors
            .map(|error| squares(&[error - 0.1, error + 0.1]))
            .sum()
    }
    // The points lie around a circle, so that none can pass another.
    let points = size.div_ceil(2);
    let place = |k: usize| {
        let angle = std::f64::consts::TAU * (k / 2) as f64 / points as f64;
        points as f64 * [angle.cos(), angle.sin()][k % 2]
    };
    let truth: Vec<f64> = (0..2 * points).map(place).collect();
    let start: Vec<f64> = truth
        .iter()
        .map(|x| x + rng.random_range(-0.3..0.3))
        .collect();
    (solve(|x| f(x, &truth), &start), f(&truth, &truth))
}

#[test]
fn objectives_with_a_symmetry_converge_at_any_size() {
    let families: [Family; 4] = [rayleigh, shares, strengths, distances];
    for seed in 0..common::draws(400) / 10 {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let size = [3, 4, 6, 10, 20, 40, 64, 65, 120, 300][seed as usize % 10];
        for (k, family) in families.iter().enumerate() {
            let (solution, least) = family(rng, size);
            let is_least = (solution.value - least).abs() <= 1e-9 * least.abs().max(1.0);
            assert!(
                solution.converged() && is_least,
                "seed {seed}, family {k}, {least}: {solution}"
            );
        }
    }
}

#[test]
fn a_run_that_drifts_far_along_a_scale_symmetry_converges() {
    for (size, seed) in [120, 300]
        .into_iter()
        .flat_map(|size| (0..50).map(move |seed| (size, seed)))
    {
        let (solution, least) = rayleigh(&mut ChaCha8Rng::seed_from_u64(seed), size);
        assert_minimum(&solution, least, 1e-9);
    }
}

#[test]
fn a_sum_of_squares_at_zero_needs_no_search() {
    fn arm<D: Real>(joints: &[D]) -> D {
        let (mut angle, mut tip) = (D::zero(), [D::from(-1.5), D::from(-1.0)]);
        for &joint in joints {
            angle += joint;
            tip = [tip[0] + angle.cos(), tip[1] + angle.sin()];
        }
        squares(&tip)
    }
    let solution = solve(arm, &[-0.3, 0.9, 0.9]);
    assert_singular_minimum(&solution, 0.0, 1e-28);
    let work = solution.evaluations;
    assert!(work.values <= 10 && work.models <= 10, "{work:?}");

    // A residual that only tends to 0 adds nothing to the rank of H.
    let tail = |x: &[Tracer]| {
        squares(&[
            x[0] - x[1],
            x[0] - x[1] + DualNum::exp(&-(x[0] + x[1] + x[2])),
        ])
    };
    let solution = solve(tail, &[0.3, 0.1, 0.2]);
    assert!(runaways(&solution).is_some(), "{solution}");
}

#[test]
fn a_curve_of_minima_is_confirmed_by_a_few_of_its_points() {
    let direction = |x: &[Tracer]| -(x[0] + x[1] * 2.0 + x[2] * 2.0) / DualNum::sqrt(&squares(x));
    let solution = solve(direction, &[0.3, 0.9, 0.5]);
    assert_singular_minimum(&solution, -3.0, 1e-12);
    assert!(
        solution.evaluations.values < 80,
        "{:?}",
        solution.evaluations
    );
}

/// Where one variable is far stiffer than the others, the quick test stands back, and the wall that
/// a ray meets beside 0 must be seen through.
#[test]
fn the_pole_at_the_end_of_a_ray_of_minima_is_no_wall() {
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    for _ in 0..20 {
        let f = |x: &[Tracer]| {
            -(x[0] + x[1] * 2.0 + x[2] * 2.0) / DualNum::sqrt(&squares(&x[..3]))
                + (x[3] - 1.0).powi(2) * 1e10
        };
        assert_singular_minimum(&solve(f, &uniform(&mut rng, 4, 0.1..1.1)), -3.0, 1e-9);
    }
}

#[test]
fn a_power_law_is_followed_over_thirty_decades_of_its_amplitude() {
    fn f<D: Real>(p: &[D]) -> D {
        misfit(&[(1.0, 2.0), (1e4, 200.0), (1e8, 2e4)], |x| {
            p[0] * D::from(x).powd(p[1])
        })
    }
    for solution in on_both!(f, [1.0, 5.0]) {
        assert_minimum(&solution, 0.0, 1e-15);
    }
}
