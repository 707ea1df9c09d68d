//! Single passes of the engines, against the same work done by hand.

use std::hint::black_box;

use nalgebra::{Const, SMatrix};
use num_dual::{Derivative, Dual2_64, Dual2SVec64, Dual2Vec, HyperDual64};
use sgn::{Options, Real};

use crate::engine::interface::Objective;
use crate::logistic::Logistic;
use crate::oracle::{Basis, Move, Oracle};
use crate::runtime::workers::Workers;
use crate::{Direct, Engine, Tiled, Traced, race, report};

/// [`Logistic::loss`] with this program's copy of `softplus`, which knows its `Tracer`.
fn loss<D: Real>(problem: &Logistic, w: &[D]) -> D {
    let misfit: D = problem
        .rows()
        .map(|(a, y)| crate::math::softplus(a.dot(w) * -y))
        .sum();
    misfit / problem.total_rows as f64
        + w.iter().map(|&w| w * w).sum::<D>() * (problem.lambda / 2.0)
}

fn started<'a, E: Engine>(
    engine: E,
    problem: &'a Logistic,
    w: &[f64],
    threads: usize,
) -> Box<dyn Oracle + 'a> {
    let mut oracle = engine.oracle(
        Objective::Shared(Box::new(|w| loss(problem, w))),
        Workers::new(threads),
    );
    oracle.start(w).unwrap();
    oracle
}

fn value_and_gradient(oracle: &mut dyn Oracle, x: &[f64]) {
    oracle.trial(Move::Point { x, along: None }).unwrap();
    oracle.accept().unwrap();
    black_box(oracle.gradient().unwrap());
}

fn wave(length: usize, seed: usize) -> Vec<f64> {
    (0..length)
        .map(|i| 0.1 * ((i + seed * length) as f64).sin())
        .collect()
}

/// A LIBSVM set if `SGN_DATA` is set, or else generated data of its shape.
fn data(name: &str, [rows, features, per_row]: [usize; 3]) -> (String, Logistic) {
    let Some(dir) = std::env::var_os("SGN_DATA") else {
        return (
            format!("a stand-in for {name}"),
            Logistic::generate(rows, features, per_row, 1),
        );
    };
    let data = sgn::libsvm::read(std::path::Path::new(&dir).join("libsvm").join(name)).unwrap();
    (name.to_owned(), Logistic::from_dataset(&data).unwrap())
}

const A9A: [usize; 3] = [32_561, 123, 14];

pub fn traced_against_hand() {
    for (name, problem) in [
        data("a9a", A9A),
        data("news20-halves", [15_935, 62_061, 80]),
    ] {
        let (w, mut g) = (wave(problem.features, 0), vec![0.0; problem.features]);
        let mut oracle = started(Traced, &problem, &w, 1);
        let [sweep, by_hand, start_up, value] = race(
            40,
            [
                &mut || value_and_gradient(&mut *oracle, &w),
                &mut || _ = black_box(problem.value_and_gradient(&w, &mut g)),
                &mut || drop(started(Traced, &problem, &w, 1)),
                &mut || _ = black_box(problem.loss(&w)),
            ],
        );
        report(
            &format!("Value and gradient on {name}: compiled, by hand"),
            [sweep, by_hand],
        );
        report(
            &format!("On {name}: recording and compiling, f in `f64`"),
            [start_up, value],
        );
    }
}

fn by_hand<const W: usize>(problem: &Logistic, w: &[f64], columns: &[Vec<f64>]) {
    let seed = |(i, &w): (usize, &f64)| {
        Dual2Vec::<f64, Const<W>>::new(
            w,
            Derivative::some(SMatrix::from_fn(|_, k| columns[k][i])),
            Derivative::none(),
        )
    };
    black_box(loss(
        problem,
        &w.iter()
            .enumerate()
            .map(seed)
            .collect::<Vec<Dual2SVec64<W>>>(),
    ));
}

fn by_pairs(problem: &Logistic, w: &[f64], columns: &[Vec<f64>]) {
    for (j, left) in columns.iter().enumerate() {
        for right in &columns[..=j] {
            let seed = |i: usize| HyperDual64::new(w[i], left[i], right[i], 0.0);
            black_box(loss(problem, &(0..w.len()).map(seed).collect::<Vec<_>>()));
        }
    }
}

pub fn direct_against_hand() {
    let (_, problem) = data("a9a", A9A);
    let w = wave(problem.features, 0);
    let columns: Vec<Vec<f64>> = (1..=16).map(|k| wave(w.len(), k)).collect();
    let [one, four, sixteen] = [1, 4, 16].map(|rank| Basis::fresh(columns[..rank].to_vec()));
    let along = || w.iter().zip(&columns[0]);

    let mut oracle = started(Tiled::<1>, &problem, &w, 1);
    let [ours, scalar, hyper, vector] = race(
        30,
        [
            &mut || drop(oracle.model(&one)),
            &mut || {
                _ = black_box(loss(
                    &problem,
                    &along()
                        .map(|(&w, &s)| Dual2_64::new(w, s, 0.0))
                        .collect::<Vec<_>>(),
                ))
            },
            &mut || {
                _ = black_box(loss(
                    &problem,
                    &along()
                        .map(|(&w, &s)| HyperDual64::new(w, s, s, 0.0))
                        .collect::<Vec<_>>(),
                ))
            },
            &mut || by_hand::<1>(&problem, &w, &columns),
        ],
    );
    report(
        "τ = 1: `Tiled::<1>`, num-dual by hand",
        [ours, scalar.min(hyper).min(vector)],
    );

    // By hand, one wide number may lose to a pass for each pair of columns.
    let mut oracle = started(Direct, &problem, &w, 1);
    let [ours, wide, pairs] = race(
        30,
        [
            &mut || drop(oracle.model(&four)),
            &mut || by_hand::<4>(&problem, &w, &columns),
            &mut || by_pairs(&problem, &w, &columns[..4]),
        ],
    );
    report("τ = 4: `Direct`, num-dual by hand", [ours, wide.min(pairs)]);
    let mut oracle = started(Tiled::<16>, &problem, &w, 1);
    let [ours, widest] = race(
        8,
        [&mut || drop(oracle.model(&sixteen)), &mut || {
            by_hand::<16>(&problem, &w, &columns)
        }],
    );
    report(
        "τ = 16: `Tiled::<16>`, num-dual by hand",
        [ours, widest.min(136.0 * scalar.min(hyper)).min(28.0 * wide)],
    );
}

pub fn threads() {
    let problem = Logistic::generate(200_000, 5000, 50, 1);
    let w = wave(problem.features, 0);
    let [mut one, mut two] = [1, 2].map(|threads| started(Traced, &problem, &w, threads));
    let sweeps = race(
        30,
        [&mut || value_and_gradient(&mut *one, &w), &mut || {
            value_and_gradient(&mut *two, &w)
        }],
    );
    report("Sweeps at 1e7 non-zeros: one thread, two", sweeps);
    let run = |threads| {
        drop(sgn::minimize(
            |w| problem.loss(w),
            vec![0.0; w.len()],
            Options::default().threads(threads),
        ))
    };
    report(
        "The whole run there: one thread, two",
        race(3, [&mut || run(1), &mut || run(2)]),
    );
}
