//! Problems and helpers that the tests share.
#![allow(dead_code)]

#[path = "../../examples/common/logistic.rs"]
pub mod logistic;
pub mod mgh;
pub mod nist;
pub mod scalable;

use std::path::PathBuf;

use nalgebra::{DMatrix, DVector};
use num_dual::Dual2DVec64;

/// The folder of public data sets, from `SGN_DATA`.
pub fn data_dir() -> Option<PathBuf> {
    let dir = std::env::var_os("SGN_DATA").map(PathBuf::from);
    if dir.is_none() {
        eprintln!("skipped: SGN_DATA is not set");
    }
    dir
}

/// f, its gradient and its Hessian by num-dual alone.
pub fn exact(f: impl Fn(&[Dual2DVec64]) -> Dual2DVec64, x: &[f64]) -> (f64, DVector<f64>, DMatrix<f64>) {
    num_dual::hessian(|x: DVector<Dual2DVec64>| f(x.as_slice()), &DVector::from_column_slice(x))
}

#[track_caller]
pub fn assert_close(found: &[f64], expected: &[f64], tolerance: f64) {
    assert_eq!(found.len(), expected.len());
    let close = |(a, b): (&f64, &f64)| a == b || (a - b).abs() <= tolerance * b.abs().max(1.0);
    assert!(found.iter().zip(expected).all(close), "found {found:?}, expected {expected:?}");
}
