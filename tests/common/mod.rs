//! Problems and helpers that the tests share.
#![allow(dead_code)]

pub mod adaptive;
pub mod bounded;
pub mod bundle;
#[path = "../../examples/common/collocation.rs"]
pub mod collocation;
pub mod data;
pub mod expression;
pub mod graph;
#[path = "../../examples/common/grid.rs"]
pub mod grid;
pub mod ledger;
#[path = "../../examples/common/logistic.rs"]
pub mod logistic;
pub mod many_minima;
pub mod mesh;
pub mod mgh;
pub mod models;
pub mod nist;
pub mod nonconvex;
pub mod norms;
pub mod phases;
pub mod quadratic;
pub mod quadrotor;
pub mod scalable;
pub mod sums;

use nalgebra::{DMatrix, DVector};
use num_dual::HyperDual64;

/// f, its gradient and its Hessian by num-dual alone.
pub fn exact(
    f: impl Fn(&[HyperDual64]) -> HyperDual64,
    x: &[f64],
) -> (f64, DVector<f64>, DMatrix<f64>) {
    let along = |i: usize, j: usize| {
        let seed =
            |(k, &x): (usize, &f64)| HyperDual64::new(x, f64::from(k == i), f64::from(k == j), 0.0);
        f(&x.iter().enumerate().map(seed).collect::<Vec<_>>())
    };
    let d = x.len();
    (
        along(0, 0).re,
        DVector::from_fn(d, |i, _| along(i, i).eps1),
        DMatrix::from_fn(d, d, |i, j| along(i, j).eps1eps2),
    )
}

#[track_caller]
pub fn assert_close(found: &[f64], expected: &[f64], tolerance: f64) {
    assert_eq!(found.len(), expected.len());
    let close = |(a, b): (&f64, &f64)| a == b || (a - b).abs() <= tolerance * b.abs().max(1.0);
    assert!(
        found.iter().zip(expected).all(close),
        "found {found:?}, expected {expected:?}"
    );
}

/// How many problems a property test draws: `SGN_DRAWS`, or else the `usual` number.
pub fn draws(usual: u64) -> u64 {
    std::env::var("SGN_DRAWS").map_or(usual, |draws| draws.parse().unwrap())
}

/// A package's minimum, estimates and standard errors for the model `name`. The last may be empty.
pub fn reference(name: &str) -> (f64, Vec<f64>, Vec<f64>) {
    let text = std::fs::read_to_string(data::data_dir().join("models/reference.tsv")).unwrap();
    let line = text.lines().find(|line| line.starts_with(name)).unwrap();
    let fields: Vec<&str> = line.split('\t').collect();
    let list = |k: usize| {
        fields[k]
            .split_terminator(',')
            .map(|number| number.parse().unwrap())
            .collect()
    };
    (fields[1].parse().unwrap(), list(2), list(3))
}
