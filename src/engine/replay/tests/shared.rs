//! The Hessian with shared sums against the dense one of num-dual, on random programs.

use nalgebra::{DMatrix, DVector};
use num_dual::HyperDual64;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{point, recording};
use crate::Real;
use crate::engine::replay::SharedHessian;
use crate::linalg::{Inertia, Saddle, Symmetric, Triplets};
use crate::math::log_sum_exp;
use crate::oracle::Matrix;
use crate::runtime::workers::Workers;

/// The first kinds of part are squares of linear functions, with too few of them to make H regular.
const SINGULAR_KINDS: usize = 3;
const KINDS: usize = 13;

/// A pendulum, whose states can magnify a change a thousandfold.
const UNSTABLE: usize = 9;

/// A running sum of centred variables. The pivots of its sparse part can pass through 0, which costs digits.
const CENTRED: usize = 10;

/// The share of its entry that a Newton step asks of a pivot.
const LEAST_PIVOT: f64 = 1e-11;

fn total<D: Real>(x: &[D], mut term: impl FnMut(D) -> D) -> D {
    x.iter().map(|&x| term(x)).sum()
}

/// One part of a program, with its data from `rng`.
fn part<D: Real>(kind: usize, x: &[D], rng: &mut ChaCha8Rng) -> D {
    let (size, mut draw) = (x.len(), || rng.random_range(-1.0..1.0));
    let (mut state, mut speed) = (D::from(0.0), D::from(0.0));
    let mean = |x: &[D]| total(x, |x| x) / x.len() as f64;
    match kind {
        0 => total(x, |x| x * draw()).powi(2),
        1 => x
            .chunks(size / 2)
            .map(|group| total(group, |x| x * draw()).powi(2))
            .sum(),
        2 => (x.chunks(5).map(|some| {
            state += total(some, |x| x * draw());
            state.powi(2)
        }))
        .sum(),
        // These two are singular and indefinite by themselves, and a sum can mend them.
        3 => x.windows(2).map(|pair| (pair[1] - pair[0]).powi(2)).sum(),
        4 => x[0] * x[1] + total(&x[2..], |x| x * x) + ((x[0] - x[1]) * 2.0 + mean(x)).powi(2),
        5 => log_sum_exp(x) * 20.0,
        6 => total(x, |x| x * x).sqrt() * total(x, |x| x.sin() * draw()) * 0.1,
        7 => {
            let centre = mean(x);
            total(x, |x| (x - centre + draw()).cosh())
        }
        8 => (x.chunks(size / 3).map(|group| (group, mean(group))))
            .map(|(group, centre)| total(group, |x| (x - centre).powi(4)) + centre.powi(2))
            .sum(),
        UNSTABLE => total(&x[1..], |force| {
            speed = speed * 0.9 + (force - state.sin() * x[0]) * 0.3;
            state += speed * 0.3;
            (state - draw()).powi(2) + force.powi(2) * 0.2
        }),
        CENTRED => {
            let centre = mean(x);
            total(x, |x| {
                state += (x - centre) * 0.2;
                state.cosh()
            })
        }
        11 => (0..size)
            .map(|i| (x[i] - x[(i * i + 7) % size] * draw()).powi(2))
            .sum(),
        _ => total(x, |x| x * x * (1.0 + draw())),
    }
}

/// The kind and the weight of each part of a program.
fn parts(seed: u64) -> Vec<(usize, f64)> {
    let mut rng = ChaCha8Rng::seed_from_u64(!seed);
    let kinds = if seed.is_multiple_of(5) {
        SINGULAR_KINDS
    } else {
        KINDS
    };
    let part = |_| {
        (
            rng.random_range(0..kinds),
            if rng.random_bool(0.1) { -0.3 } else { 1.0 },
        )
    };
    (0..=seed / 5 % 4).map(part).collect()
}

fn program<D: Real>(seed: u64, x: &[D]) -> D {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let weighted = |(kind, weight)| part(kind, x, &mut rng) * weight;
    parts(seed).into_iter().map(weighted).sum()
}

fn dense_hessian(seed: u64, x: &[f64]) -> DMatrix<f64> {
    let entry = |i: usize, j: usize| {
        let seeded =
            |(k, &x): (usize, &f64)| HyperDual64::new(x, f64::from(k == i), f64::from(k == j), 0.0);
        program(seed, &x.iter().enumerate().map(seeded).collect::<Vec<_>>()).eps1eps2
    };
    let mut hessian = DMatrix::from_fn(
        x.len(),
        x.len(),
        |i, j| if j <= i { entry(i, j) } else { 0.0 },
    );
    hessian.fill_upper_triangle_with_lower_triangle();
    hessian
}

fn shared_hessian(seed: u64, x: &[f64]) -> Symmetric {
    let (mut recording, workers) = (recording(&|x| program(seed, x), x), Workers::new(1));
    recording.unroll().unwrap();
    let mut shared = SharedHessian::new(recording.tape, recording.output, f64::INFINITY).unwrap();
    shared.move_to(x, &workers);
    shared.model(Matrix::Hessian, &workers).hessian
}

/// Checks the entries, and the factor at shifts on both sides of the least eigenvalue. Returns that, as a share of the largest.
fn check_factor(seed: u64, shared: &Symmetric, dense: &DMatrix<f64>) -> f64 {
    let (size, values) = (dense.nrows(), dense.symmetric_eigenvalues());
    let (least, largest) = (values.min(), values.amax());
    let agrees = |entry: f64, i: usize, j: usize| (entry - dense[(i, j)]).abs() <= 1e-12 * largest;
    shared.for_each(|i, j, entry| assert!(agrees(entry, i, j), "seed {seed}: entry {i}, {j}"));
    assert!(
        (0..size).all(|i| agrees(shared.diagonal_entry(i), i, i)),
        "seed {seed}: diagonal"
    );

    let has_growth = parts(seed).iter().any(|part| part.0 == CENTRED);
    let backward_error = if has_growth { 1e-10 } else { 1e-13 };
    let right = DVector::from(point(size, 7));
    let margins = [-1e-2, -1e-10, 1e-10, 1e-5, 1e-1].map(|share| share * largest);
    for shift in margins
        .map(|margin| margin - least)
        .into_iter()
        .chain([0.0])
    {
        let (margin, factor) = (
            (least + shift) / largest,
            shared.factor(&|_, own| own.iter_mut().for_each(|own| *own += shift), 0.0),
        );
        assert!(
            factor.is_some() == (margin > 0.0) || margin.abs() < 1e-11,
            "seed {seed}: definite at {margin:e}, with {:?}",
            parts(seed)
        );
        if let (Some(factor), 1e-11..) = (factor, margin) {
            let expected = (dense + DMatrix::identity(size, size) * shift)
                .cholesky()
                .unwrap()
                .solve(&right);
            let error = (DVector::from(factor.solve(right.as_slice())) - &expected).amax()
                / expected.amax();
            assert!(
                error <= backward_error / margin.min(1.0),
                "seed {seed}: step off by {error:e} at {margin:e}"
            );
        }
    }
    least / largest
}

/// The system with the sums as unknowns has the inertia of H, and one more eigenvalue of either sign for each.
fn check_inertia(seed: u64, shared: &Symmetric, dense: &DMatrix<f64>) {
    let (size, mut entries, values) = (
        dense.nrows(),
        Triplets::default(),
        dense.symmetric_eigenvalues(),
    );
    entries.add(shared, 1.0);
    let Some((whole, sums)) = entries.with_unknowns(size) else {
        return;
    };
    // Shifts between the eigenvalues show them all, the zeros too.
    let mut sorted: Vec<f64> = values.iter().copied().collect();
    sorted.sort_by(f64::total_cmp);
    let gaps = sorted
        .windows(2)
        .enumerate()
        .filter(|(_, pair)| pair[1] - pair[0] > 1e-5 * values.amax());
    for (below, pair) in gaps.step_by(size / 3) {
        let mut matrix = DMatrix::<f64>::zeros(size + 2 * sums, size + 2 * sums);
        whole
            .direct()
            .for_each(|(i, j, entry)| matrix[(i, j)] += entry);
        (0..size).for_each(|i| matrix[(i, i)] -= 0.5 * (pair[0] + pair[1]));
        matrix.fill_upper_triangle_with_lower_triangle();
        let negative = matrix
            .symmetric_eigenvalues()
            .iter()
            .filter(|&&value| value < 0.0)
            .count();
        assert_eq!(negative, below + 1 + sums, "seed {seed}");
    }

    // The sparse factor for constraints does not pivot, and its regularisation is magnified as any change is.
    if parts(seed).iter().any(|part| part.0 == UNSTABLE) {
        return;
    }
    let (mut saddle, margin) = (Saddle::new(size, size), 1e-3 * values.amax());
    assert!(saddle.set(&entries));
    assert!(
        !saddle.factor(&vec![-margin - sorted[0]; size], Inertia::Quick),
        "seed {seed}"
    );
    assert!(
        saddle.factor(&vec![margin - sorted[0]; size], Inertia::Careful),
        "seed {seed}"
    );
    let right = DVector::from(point(size, 7));
    let solved = DVector::from(saddle.solve(right.as_slice().to_vec(), 1e-12).0);
    assert!(
        (dense * &solved + &solved * (margin - sorted[0]) - right).amax() < 1e-7,
        "seed {seed}"
    );
}

#[test]
fn shared_sums_give_the_step_and_the_inertia_of_the_dense_hessian() {
    // The indefinite, the singular and the definite.
    let mut counts = [0; 3];
    for seed in 0..std::env::var("SGN_DRAWS").map_or(80, |draws| draws.parse().unwrap()) {
        let size = if seed % 40 == 39 {
            330
        } else {
            70 + seed as usize % 50
        };
        let x = point(size, seed as usize);
        let (mut shared, mut dense) = (shared_hessian(seed, &x), dense_hessian(seed, &x));
        let least = check_factor(seed, &shared, &dense);
        counts[usize::from(least > -1e-13) + usize::from(least > 1e-13)] += 1;
        check_inertia(seed, &shared, &dense);
        let is_singular = least.abs() < 1e-15 && parts(seed).iter().all(|part| part.0 != UNSTABLE);
        assert!(
            !is_singular || shared.factor(&|_, _| (), LEAST_PIVOT).is_none(),
            "seed {seed}: a pivot of rounding"
        );

        // As bounds do it.
        let held: Vec<Option<f64>> = (0..size).map(|i| (x[i] > 0.5).then_some(2.0)).collect();
        shared.uncouple(&held);
        for i in (0..size).filter(|&i| held[i].is_some()) {
            dense.fill_row(i, 0.0);
            dense.fill_column(i, 0.0);
            dense[(i, i)] = 2.0;
        }
        check_factor(seed, &shared, &dense);
    }
    assert!(counts.iter().all(|&count| count >= 8), "{counts:?}");
}
