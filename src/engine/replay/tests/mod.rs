//! The batches against the sweeps, and against f itself. `conformance` holds both to num-dual, and
//! `programs` to the other engine. `shared` tests the Hessian with shared sums.

mod conformance;
mod programs;
mod shared;

use num_dual::DualNum;
use num_traits::Signed;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::batched::BatchPlan;
use super::interface::Replay;
use super::swept::Swept;
use crate::engine::interface::Objective;
use crate::engine::record::{Arithmetic, Recording, Storage, Tracer, record};
use crate::engine::tests::expression::Expression;
use crate::math::{log_sum_exp, softplus};
use crate::oracle::{Basis, Matrix, Move, Origin};
use crate::runtime::workers::Workers;

type TestFunction<'a> = &'a dyn Fn(&[Tracer]) -> Tracer;
type Build = fn(Recording, &[f64]) -> Option<Box<dyn Replay>>;

fn recording(f: TestFunction<'_>, x: &[f64]) -> Recording {
    record(
        &Objective::Local(Box::new(f)),
        x,
        Arithmetic::Folded,
        Storage::Rolled,
    )
    .unwrap()
}

fn batched_on(threads: usize, recording: Recording, x: &[f64]) -> Option<Box<dyn Replay>> {
    let mut loops = recording.loops?;
    let plan = BatchPlan::new(&mut loops, recording.output)?;
    Some(plan.replay(loops, x, Workers::new(threads), None))
}

fn batched(recording: Recording, x: &[f64]) -> Option<Box<dyn Replay>> {
    batched_on(1, recording, x)
}

fn swept(mut recording: Recording, x: &[f64]) -> Swept {
    recording.unroll().unwrap();
    Swept::new(recording.tape, recording.output, x, Workers::new(1), None)
}

/// A number in (−1, 1) for each k, with no pattern.
fn noise(k: usize) -> f64 {
    ChaCha8Rng::seed_from_u64(k as u64).random_range(-1.0..1.0)
}

fn point(size: usize, seed: usize) -> Vec<f64> {
    (0..size).map(|i| noise(seed * size + i)).collect()
}

fn index(k: usize, size: usize) -> usize {
    ((noise(k) + 1.0) / 2.0 * size as f64) as usize
}

#[track_caller]
fn assert_near(found: &[f64], expected: &[f64], what: &str) {
    let finite = expected.iter().filter(|entry| entry.is_finite());
    let allowed = 1e-10 * finite.fold(1.0, |most, entry| entry.abs().max(most));
    assert_eq!(found.len(), expected.len(), "{what}");
    for (k, (a, b)) in found.iter().zip(expected).enumerate() {
        let agree = (a - b).abs() <= allowed || !(a.is_finite() || b.is_finite());
        assert!(agree, "{what}, entry {k}: {a} for {b}");
    }
}

/// Sᵀg, and then SᵀHS as a square.
fn model(replay: &mut dyn Replay, basis: &Basis) -> Vec<f64> {
    let model = replay.model(basis, Matrix::Hessian).unwrap();
    let (rank, mut numbers) = (model.gradient.len(), model.gradient.to_vec());
    numbers.resize(rank + rank * rank, 0.0);
    (model.hessian).for_each(|i, j, entry| numbers[rank + i * rank + j] = entry);
    numbers
}

fn compare(ours: &mut dyn Replay, sweeps: &mut dyn Replay, size: usize) {
    assert_near(&[ours.refresh()], &[sweeps.refresh()], "f");
    assert_near(ours.gradient(), sweeps.gradient(), "g");
    let columns = |rank: usize| Basis::fresh((1..=rank).map(|k| point(size, k)).collect());
    for basis in [
        columns(1),
        columns(4),
        columns(11),
        Basis::Coordinates(vec![size - 1, 0]),
        Basis::Full,
    ] {
        assert_near(&model(ours, &basis), &model(sweeps, &basis), "a model");
    }
    assert_eq!(ours.dropped_curvature(), sweeps.dropped_curvature());
    let v = point(size, 12);
    assert_near(&ours.product(&v), &sweeps.product(&v), "H·v");
    let flags = |paths: Vec<f64>| paths.iter().map(|&count| count > 0.0).collect::<Vec<_>>();
    assert_eq!(flags(ours.underflows()), flags(sweeps.underflows()));
}

/// Compares at `x`, after a trial that is dropped, and at a point nearby if the guards hold
/// there. Returns whether `build` took the recording.
fn check(build: Build, f: TestFunction<'_>, x: &[f64]) -> bool {
    let Some(mut ours) = build(recording(f, x), x) else {
        return false;
    };
    let sweeps = &mut swept(recording(f, x), x);
    assert_near(&[ours.refresh()], &[recording(f, x).value], "f as recorded");
    compare(&mut *ours, sweeps, x.len());
    for (distance, accept) in [(0.5, false), (1e-4, true)] {
        let near: Vec<f64> = (x.iter().zip(point(x.len(), 13)))
            .map(|(x, v)| x + distance * v)
            .collect();
        let to = Move::Point {
            x: &near,
            along: None,
        };
        let (found, expected) = (ours.trial(to), sweeps.trial(to));
        assert_near(found.as_slice(), expected.as_slice(), "a trial");
        if accept && found.is_some_and(f64::is_finite) {
            assert_near(
                &[ours.accept(), sweeps.accept()],
                &[recording(f, &near).value; 2],
                "f nearby",
            );
        }
        compare(&mut *ours, sweeps, x.len());
    }
    true
}

/// A row of 6 to 14 terms. They are in no order, some repeat, and one may be a constant.
fn ragged_row(x: &[Tracer], k: usize) -> Tracer {
    let term = |j: usize| x[index(16 * k + j, x.len())] * (0.3 * noise(16 * k + j + 1));
    (0..6 + k % 9).map(term).sum::<Tracer>() + if k.is_multiple_of(4) { 0.25 } else { 0.0 }
}

#[test]
fn batches_of_random_expressions() {
    type Argument = fn(&[Tracer], usize, usize) -> Tracer;
    // Along a chain, on shared parameters with data, on any variables, and on a row.
    let arguments: [(Argument, usize); 5] = [
        (|x, k, j| x[(k + j) % x.len()], 300),
        (|x, k, j| x[j] * noise(k) + noise(k + j), 5),
        (|x, k, j| x[index(3 * k + j, x.len())], 12),
        (|x, k, j| x[index(3 * k + j, x.len())], 400),
        (|x, k, j| if j == 0 { ragged_row(x, k) } else { x[j] }, 40),
    ];
    for (argument, size) in arguments {
        let taken = (0..12).filter(|&seed| {
            let expression = Expression::random(seed, 3, 10, seed % 3 == 0);
            let term = |x: &[Tracer], k| expression.value(&[0, 1, 2].map(|j| argument(x, k, j)));
            let f = |x: &[Tracer]| (0..700).map(|k| term(x, k) * (1.0 + (k % 3) as f64)).sum();
            check(batched, &f, &point(size, seed as usize))
        });
        assert!(taken.count() >= 8, "too few were batched to test anything");
    }
}

#[test]
fn batches_over_rows_in_sparse_storage_and_in_bundles() {
    let stencil = |x: &[Tracer]| {
        let row = |w: &[Tracer]| {
            w.iter()
                .zip(1..)
                .map(|(&x, k)| x / f64::from(k))
                .sum::<Tracer>()
        };
        x.windows(8)
            .map(|w| (row(&w[..7]) * row(&w[1..])).sin() + w[3].cosh())
            .sum()
    };
    assert!(check(batched, &stencil, &point(700, 0)));
    for (classes, adjacent) in [(3, true), (14, true), (6, false)] {
        let features = 2600 / classes + 1;
        let multinomial = |w: &[Tracer]| {
            let weight = |j: usize, k: usize| {
                w[if adjacent {
                    j * classes + k
                } else {
                    k * features + j
                }]
            };
            let loss = |i: usize| {
                let score = |k| {
                    (0..9)
                        .map(|j| weight(index(9 * i + j, features), k) * noise(i + j))
                        .sum()
                };
                let scores: Vec<Tracer> = (0..classes).map(score).collect();
                log_sum_exp(&scores) - scores[i % classes]
            };
            (0..200).map(loss).sum()
        };
        assert!(check(batched, &multinomial, &point(classes * features, 0)));
    }
}

#[test]
fn batches_whose_terms_share_rows_and_transformed_parameters() {
    let f = |x: &[Tracer]| {
        let rows: Vec<Tracer> = (0..9).map(|k| ragged_row(x, k)).collect();
        let spread = (x[0].cosh() + x[1].tanh()).powf(1.5);
        let term = |k: usize| (rows[k % 9] * noise(k) + rows[index(k, 9)]).sin() / spread;
        (0..2000).map(term).sum()
    };
    assert!(check(batched, &f, &point(700, 0)));
    let f = |x: &[Tracer]| {
        let rows: Vec<Tracer> = (0..9).map(|k| ragged_row(x, k)).collect();
        (0..2000)
            .map(|k| (rows[k % 9] * rows[index(k, 9)] + noise(k)).sin())
            .sum()
    };
    assert!(check(batched, &f, &point(900, 0)));
}

#[test]
fn batches_keep_nested_sums_and_what_cancels() {
    let nested = |x: &[Tracer]| {
        let group = |(k, group): (usize, &[Tracer])| {
            group
                .windows(2)
                .map(|w| (w[0] * w[1]).exp())
                .sum::<Tracer>()
                * (0.3 + (k % 4) as f64)
        };
        (x.chunks(30).enumerate().map(group).sum::<Tracer>() + 7.0) / 3.0 - 1.0
    };
    assert!(check(batched, &nested, &point(600, 0)));

    // Summed template by template, the large terms would swallow the small ones.
    let cancelling = |x: &[Tracer]| {
        let add = |sum: Tracer, &x: &Tracer| sum + x.cosh() * 1e13 - (-x).cosh() * 1e13 + x * x;
        x.iter().fold(0.0.into(), add)
    };
    let x = point(900, 0);
    let value = batched(recording(&cancelling, &x), &x).unwrap().refresh();
    assert_near(&[value], &[x.iter().map(|x| x * x).sum()], "f");
}

#[test]
fn batches_agree_with_the_sweeps_where_numbers_overflow_or_derivatives_do_not_exist() {
    let terms: [fn(Tracer, Tracer) -> Tracer; 7] = [
        |a, b| a.abs().powf(1.5) + b * b,
        |a, b| (a * a + b * b).sqrt(),
        |a, b| (-(a * 1e200).powi(2)).exp() * b,
        |a, b| ((a * 1e160) * (b * 1e160)).atan(),
        |a, b| (a * 900.0).exp().recip() + softplus(b * 2000.0),
        |a, b| (a * 1e7).sin() + (b * b + 1e-320).ln() * 1e-300,
        |a, b| (a * 800.0).tanh() * b,
    ];
    for term in terms {
        let f = |x: &[Tracer]| x.windows(2).map(|w| term(w[0], w[1])).sum();
        let mut x = point(900, 0);
        (x[3], x[7], x[8]) = (0.0, 0.0, 0.0);
        assert!(check(batched, &f, &x));
        // The same terms as the steps of a recurrence.
        let f = |x: &[Tracer]| {
            let step = |(state, sum): (Tracer, Tracer), k: usize| {
                let next = state.tanh() * 0.5 + term(x[k % 12], x[(k + 1) % 12]);
                (next, sum + next.atan())
            };
            (0..300).fold((x[0], x[1]), step).1
        };
        assert!(check(batched, &f, &x[..12]));
    }
}

#[test]
fn batches_give_the_floor_and_the_diagonal_of_the_sweeps() {
    for bend in [0.0, 9.0] {
        let f = |w: &[Tracer]| {
            let misfit: Tracer = (0..500).map(|k| softplus(ragged_row(w, k))).sum();
            misfit + w.iter().map(|&w| w * w + w.cos() * bend).sum::<Tracer>() * 0.1
        };
        let x = point(60, 0);
        let (mut ours, mut sweeps) = (
            batched(recording(&f, &x), &x).unwrap(),
            swept(recording(&f, &x), &x),
        );
        assert_near(&ours.diagonal(), &sweeps.diagonal(), "the diagonal");
        let floors = [ours.curvature_floor(), sweeps.curvature_floor()];
        assert_eq!(floors.each_ref().map(Option::is_some), [bend == 0.0; 2]);
        let [found, expected] = floors.map(Option::unwrap_or_default);
        assert_near(&found, &expected, "the floor");
    }
}

#[test]
fn a_step_along_carried_columns_is_the_same_step() {
    let f = |w: &[Tracer]| (0..500).map(|k| softplus(ragged_row(w, k))).sum();
    let (x, columns) = (point(60, 0), vec![point(60, 1), point(60, 2)]);
    let mut ours = batched(recording(&f, &x), &x).unwrap();
    ours.model(&Basis::fresh(columns.clone()), Matrix::Hessian)
        .unwrap();
    let step: Vec<f64> = (0..60)
        .map(|i| 0.3 * columns[0][i] - 0.2 * columns[1][i])
        .collect();
    let next: Vec<f64> = x.iter().zip(&step).map(|(x, step)| x + step).collect();
    ours.trial(Move::Point {
        x: &next,
        along: Some(&[0.3, -0.2]),
    });
    assert_near(&[ours.accept()], &[recording(&f, &next).value], "f");
    let basis = Basis::Columns {
        columns: vec![point(60, 3), columns[1].clone(), step],
        origins: vec![Origin::Fresh, Origin::Kept, Origin::LastStep],
    };
    let sweeps = &mut swept(recording(&f, &next), &next);
    assert_near(
        &model(&mut *ours, &basis),
        &model(sweeps, &basis),
        "the model",
    );
}

#[test]
fn threads_change_no_bit_of_a_batch() {
    let f = |x: &[Tracer]| {
        (0..40_000)
            .map(|k| (x[k % 50] * noise(k) + x[k % 7]).atan().cosh())
            .sum()
    };
    let x = point(50, 0);
    let [one, three] = [1, 3].map(|threads| {
        let replay = &mut *batched_on(threads, recording(&f, &x), &x).unwrap();
        let thin = Basis::fresh(vec![point(50, 1), point(50, 2)]);
        [
            vec![replay.refresh()],
            model(replay, &thin),
            model(replay, &Basis::Full),
        ]
    });
    assert_eq!(one, three);
}

#[test]
fn recurrences_of_random_expressions() {
    let taken = (0..30).filter(|&seed| {
        let size = [3, 6, 13][seed as usize % 3];
        let expression = Expression::random(seed, size, 12, seed % 2 == 0);
        let f = |x: &[Tracer]| {
            let mut state = x.to_vec();
            let turn = |k: usize| {
                let next = (expression.value(&state) * 0.1).tanh();
                state[k % size] = state[k % size] * 0.5 + next * x[0];
                next * next
            };
            (0..600).map(turn).sum()
        };
        check(batched, &f, &point(size, seed as usize))
    });
    assert!(taken.count() >= 24, "too few were batched to test anything");
}

#[test]
fn sequences_of_different_lengths_run_side_by_side() {
    // Each subject has a variable of its own, or all share three.
    for (size, subjects) in [(3, 3), (3, 70), (20, 17)] {
        let f = |x: &[Tracer]| {
            let rate = x[0].exp() * 0.2;
            let subject = |k: usize| {
                let (mut state, mut loss) =
                    ([x[2 + k % (size - 2)], x[1] * noise(k)], Tracer::from(0.0));
                for t in 0..40 + index(k, 90) {
                    let drive = x[(k + t) % size] * noise(k + t);
                    state = [
                        state[0] * 0.8 + (state[1] * rate).sin(),
                        (state[0] + drive).tanh(),
                    ];
                    loss += (state[0] - noise(k * t)).powi(2);
                }
                loss
            };
            (0..subjects).map(subject).sum()
        };
        assert!(check(batched, &f, &point(size, 0)), "{size}, {subjects}");
    }
}

#[test]
fn a_function_of_a_long_sum_is_a_recurrence_only_in_few_variables() {
    for size in [2, 40] {
        let square = |x: &[Tracer], k: usize| (x[k % size] * noise(k) + x[1]).powi(2);
        let profile = |x: &[Tracer]| (0..3000).map(|k| square(x, k)).sum::<Tracer>().ln() + x[0];
        assert_eq!(check(batched, &profile, &point(size, 0)), size == 2);
    }
}

/// The terms wait to be written while the rows that they name could still grow.
#[test]
fn an_iterator_sums_partial_sums_constants_and_offsets() {
    for count in [3, 6, 255, 256, 257, 700] {
        let f = |x: &[Tracer]| {
            let mut total = x[0] + x[1];
            let term = |k: usize| {
                total += x[k % 3] * noise(k);
                [total, total.sin(), 0.5.into(), total, x[2] - 1.0][k % 5]
            };
            (0..count).map(term).sum::<Tracer>().powi(2)
        };
        let (x, elsewhere) = (point(3, 0), point(3, 1));
        let found = swept(recording(&f, &x), &elsewhere).refresh();
        assert_near(&[found], &[recording(&f, &elsewhere).value], "f");
    }
}

/// Losses of a residual that are written with an `if`.
const BRANCHED: [fn(Tracer) -> Tracer; 4] = [
    |r| {
        if r.abs() <= 0.4 {
            r * r * 0.5
        } else {
            (r.abs() - 0.2) * 0.4
        }
    },
    |r| if r > 0.0 { r * 0.3 } else { r * -0.7 },
    |r| {
        if r < 0.1 {
            (r - 0.1).powi(2)
        } else {
            0.0.into()
        }
    },
    |r| if r * r >= r + 0.1 { r.cosh() } else { -r.sin() },
];

#[test]
fn a_recording_holds_when_rows_change_sides_at_a_branch() {
    type Residual = fn(&[Tracer], usize) -> Tracer;
    let residuals: [Residual; 3] = [
        |x, k| ragged_row(x, 4 * k + 1) - noise(k),
        |x, k| x[0] * (x[1] * noise(k)).exp() - noise(k + 1),
        |x, k| x[k % 30] - x[index(k, 30)] * 0.5,
    ];
    for (number, loss) in BRANCHED.into_iter().enumerate() {
        for (kind, residual) in residuals.into_iter().enumerate() {
            let f = |x: &[Tracer]| (0..900).map(|k| loss(residual(x, k))).sum();
            let (start, x) = (point(30, 0), point(30, 1));
            let Recording { loops, output, .. } = recording(&f, &start);
            let mut loops = loops.unwrap();
            let mut plan = BatchPlan::new(&mut loops, output).unwrap();
            plan.join_branches(&loops);
            let mut ours = plan.replay(loops, &start, Workers::new(1), None);
            let value = ours.trial(Move::Point { x: &x, along: None });
            assert!(value.is_some(), "loss {number}, residual {kind}");
            ours.accept();
            compare(&mut *ours, &mut swept(recording(&f, &x), &x), 30);
        }
    }
}

#[test]
fn dense_rows_that_share_their_weights_give_the_closed_form() {
    // Neither the 23 samples nor the 21 features fill their last block.
    let (samples, features, units) = (23, 21, 5);
    let x = point(units * (features + 1), 1);
    let datum = |sample: usize, j: usize| noise(1000 + sample * features + j);
    let f = |x: &[Tracer]| {
        let activation = |k: usize| {
            let (sample, unit) = (k / units, k % units);
            let products = (0..features).map(|j| x[unit * features + j] * datum(sample, j));
            (products.sum::<Tracer>() + x[units * features + unit]).sin()
        };
        (0..samples * units).map(activation).sum()
    };
    let mut gradient = vec![0.0; x.len()];
    for (sample, unit) in (0..samples * units).map(|k| (k / units, k % units)) {
        let products = (0..features).map(|j| x[unit * features + j] * datum(sample, j));
        let slope = (products.sum::<f64>() + x[units * features + unit]).cos();
        (0..features).for_each(|j| gradient[unit * features + j] += slope * datum(sample, j));
        gradient[units * features + unit] += slope;
    }
    assert_near(
        batched(recording(&f, &x), &x).unwrap().gradient(),
        &gradient,
        "g",
    );
    assert!(check(batched, &f, &x));
}
