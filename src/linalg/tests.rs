//! Every sparse storage, and the indefinite factor, against nalgebra's dense algebra.

use std::sync::Arc;

use nalgebra::{DMatrix, DVector};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::Pattern;
use super::indefinite::IndefiniteFactor;
use super::sparse::CompressedRows;
use super::symmetric::Layout;

/// Checks a random matrix with these entries off its diagonal, and returns its storage.
fn check(size: usize, entries: &[(usize, usize)], rng: &mut ChaCha8Rng) -> Layout {
    let all = entries.iter().copied().chain((0..size).map(|i| (i, i)));
    let (rows, columns): (Vec<u32>, Vec<u32>) = all.map(|(i, j)| (i as u32, j as u32)).unzip();
    let pattern = Pattern::new(size, &|visit| visit(&rows, &columns), None).unwrap();
    let (mut matrix, mut dense) = (pattern.zeros(), DMatrix::<f64>::zeros(size, size));
    let positions = pattern.positions(&rows, &columns);
    for ((&i, &j), &position) in rows.iter().zip(&columns).zip(&positions) {
        let (i, j) = (i as usize, j as usize);
        // The diagonal comes last, and outweighs its row.
        let value = if i == j {
            0.1 + dense.row(i).abs().sum()
        } else {
            rng.random_range(-1.0..1.0)
        };
        matrix.values[position as usize] += value;
        dense[(i, j)] += value;
        dense[(j, i)] = dense[(i, j)];
    }
    let mut visited = DMatrix::zeros(size, size);
    matrix.for_each(|i, j, value| visited[(i, j)] += value);
    assert_eq!(visited, dense.lower_triangle());

    let x = DVector::from_fn(size, |_, _| rng.random_range(-1.0..1.0));
    let assert_near = |found: Vec<f64>, expected: &DVector<f64>| {
        let error = (DVector::from_vec(found) - expected).amax();
        assert!(error < 1e-10, "size {size}: off by {error}");
    };
    assert_near(matrix.multiply(x.as_slice()), &(&dense * &x));
    let shifted = |by: &dyn Fn(usize) -> f64| {
        let shift = |first: usize, entries: &mut [f64]| {
            (first..)
                .zip(entries)
                .for_each(|(i, entry)| *entry += by(i));
        };
        matrix.factor(&shift, 1e-11)
    };
    let shifts = DVector::from_fn(size, |i, _| (i % 3) as f64);
    let b = &dense * &x + shifts.component_mul(&x);
    assert_near(shifted(&|i| shifts[i]).unwrap().solve(b.as_slice()), &x);
    for row in [0, size / 2, size - 1, rng.random_range(0..size)] {
        assert!(shifted(&|i| if i == row { -dense[(i, i)] } else { 0.0 }).is_none());
    }
    pattern.layout().clone()
}

#[test]
fn bands_of_every_width_with_hubs_anywhere() {
    let rng = &mut ChaCha8Rng::seed_from_u64(0);
    for size in [1usize, 2, 7, 13, 14, 40, 41, 523, 530, 1101] {
        for width in 0..=6 {
            let (ends, middle) = (
                vec![0, size - 1],
                vec![size / 2, size / 3, (size / 2 + 1) % size],
            );
            for hubs in [vec![], ends, middle, vec![rng.random_range(0..size)]] {
                let band =
                    (0..size).flat_map(|i| (i.saturating_sub(width)..i).map(move |j| (i, j)));
                let spokes = hubs
                    .iter()
                    .flat_map(|&hub| (0..size).map(move |j| (hub, j)));
                let entries: Vec<_> = band.chain(spokes).filter(|(i, j)| i != j).collect();
                assert!(matches!(check(size, &entries, rng), Layout::Band(_)));
            }
        }
    }
}

#[test]
fn a_ring_is_a_band_a_strip_an_envelope_and_a_grid_sparse() {
    let rng = &mut ChaCha8Rng::seed_from_u64(1);
    let ring: Vec<_> = (0..200).map(|i| (i, (i + 1) % 200)).collect();
    assert!(matches!(check(200, &ring, rng), Layout::Band(_)));
    let neighbours = |size: usize, steps: &[usize]| -> Vec<_> {
        let pairs = steps
            .iter()
            .flat_map(|&step| (step..size).map(move |i| (i, i - step)));
        pairs.collect()
    };
    assert!(matches!(
        check(600, &neighbours(600, &[1, 12]), rng),
        Layout::Envelope(_)
    ));
    // faer factors the first column by column, and the second by supernodes.
    for (size, steps) in [(900, &[1, 30][..]), (1728, &[1, 12, 144])] {
        assert!(matches!(
            check(size, &neighbours(size, steps), rng),
            Layout::Sparse(_)
        ));
    }
}

/// Factors the `matrices` in turn with one workspace, and checks each inertia and solution.
fn check_indefinite(size: usize, matrices: impl Iterator<Item = DMatrix<f64>>) {
    let places = (0..size as u32).flat_map(|i| (0..=i).map(move |j| (i, j)));
    let (rows, columns): (Vec<u32>, Vec<u32>) = places.unzip();
    let pattern = Arc::new(CompressedRows::gather(size, &|visit| {
        visit(&rows, &columns)
    }));
    let mut factor = IndefiniteFactor::new(&pattern).unwrap();
    for matrix in matrices {
        let mut entries = Vec::new();
        pattern.for_each(|i, j, _| entries.push(matrix[(i, j)]));
        let negative = matrix.iter().all(|entry| entry.is_finite()).then(|| {
            let eigenvalues = matrix.symmetric_eigenvalues();
            eigenvalues.iter().filter(|&&value| value < 0.0).count()
        });
        assert_eq!(factor.compute(&pattern, &entries), negative, "{matrix}");
        if negative.is_some() {
            let mut x = DVector::repeat(size, 1.0);
            factor.solve(x.as_mut_slice());
            let residual = (&matrix * &x).add_scalar(-1.0).amax();
            assert!(
                residual < 1e-11 * x.amax().max(1.0),
                "{residual} for {matrix}"
            );
        }
    }
}

#[test]
fn a_regular_matrix_with_a_singular_leading_block_is_factored() {
    let matrix = DMatrix::from_row_slice(3, 3, &[0.5, 1.0, 0.0, 1.0, 2.0, 4.0, 0.0, 4.0, 0.0]);
    check_indefinite(3, [&matrix * f64::NAN, matrix].into_iter());
}

#[test]
fn a_held_variable_inherits_no_pivot_from_the_last_factor() {
    let rng = &mut ChaCha8Rng::seed_from_u64(2);
    // faer factors the last size in blocks.
    for size in [2, 6, 20, 80] {
        let draw = |_| {
            let half = DMatrix::from_fn(size, size, |_, _| rng.random_range(-1.0..1.0));
            let (mut matrix, held) = (&half + half.transpose(), rng.random_range(0..size));
            if rng.random() {
                matrix.row_mut(held).fill(0.0);
                matrix.column_mut(held).fill(0.0);
                matrix[(held, held)] = 1.0;
            }
            matrix
        };
        check_indefinite(size, (0..60).map(draw));
    }
}
