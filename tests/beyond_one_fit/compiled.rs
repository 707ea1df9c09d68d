//! One recording, used at many points. `limits/memory.rs` counts its allocations.

use std::cell::Cell;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use sgn::nalgebra::DVector;
use sgn::prelude::*;
use sgn::{Compiled, Tracer};

use crate::assert_refused;
use crate::common::expression::Expression;
use crate::common::{assert_close, draws, exact};

const SIZE: usize = 4;

/// A loop, a loop with branches or a recurrence, of so many `steps`.
fn model<D: Real>(p: &[D], kind: usize, steps: u32) -> D {
    let times = (0..steps).map(|k| f64::from(k).sin());
    let residual = |t: f64| p[0] * (p[1] * t).exp() + (p[2] + t).cos() / (p[3] * p[3] + 1.0) - t;
    match kind {
        0 => times.map(|t| math::softplus(residual(t))).sum(),
        1 => (times.map(residual))
            .map(|r| {
                if r > 0.5 {
                    r.ln() * r
                } else {
                    r * r + (r - 1.0).abs()
                }
            })
            .sum(),
        _ => times
            .fold(p[3], |state, t| {
                (state * p[0] * 0.5 + p[1] * t).tanh() + p[2] * 0.1
            })
            .powi(2),
    }
}

#[test]
fn every_result_matches_num_dual_at_any_point_and_in_any_order() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    for (kind, steps) in (0..3).flat_map(|kind| [1, 5, 20, 700].map(|steps| (kind, steps))) {
        let mut compiled = Compiled::new(|p| model(p, kind, steps), [0.3; SIZE]).unwrap();
        let (mut x, mut found) = ([0.3; SIZE], [0.0; SIZE]);
        for _ in 0..80 {
            if rng.random_bool(0.7) {
                x = x.map(|_| rng.random_range(-1.0..1.0));
            }
            let (value, gradient, hessian) = exact(|p| model(p, kind, steps), &x);
            match rng.random_range(0..5) {
                0 => assert_close(&[compiled.value(&x).unwrap()], &[value], 1e-12),
                1 => assert_close(
                    compiled.hessian(&x).unwrap().as_slice(),
                    hessian.as_slice(),
                    1e-10,
                ),
                2 => {
                    let v = DVector::from_fn(SIZE, |_, _| rng.random_range(-1.0..1.0));
                    compiled
                        .hessian_product(&x, v.as_slice(), &mut found)
                        .unwrap();
                    assert_close(&found, (hessian * v).as_slice(), 1e-10);
                }
                _ => {
                    assert_close(
                        &[compiled.value_and_gradient(&x, &mut found).unwrap()],
                        &[value],
                        1e-12,
                    );
                    assert_close(&found, gradient.as_slice(), 1e-11);
                }
            }
        }
    }
}

#[test]
fn gradients_of_random_programs_with_branches_match_num_dual() {
    for seed in 0..draws(400) {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let size = rng.random_range(1..7);
        let expression = Expression::random(seed, size, rng.random_range(1..40), seed % 2 == 0);
        let mut compiled = Compiled::new(|x| expression.value(x), vec![0.4; size]).unwrap();
        for _ in 0..50 {
            let mut found = vec![0.0; size];
            let x = Vec::from_iter((0..size).map(|_| rng.random_range(-1.0..1.0)));
            let (value, gradient, _) = exact(|x| expression.value(x), &x);
            assert_close(
                &[compiled.value_and_gradient(&x, &mut found).unwrap()],
                &[value],
                1e-9,
            );
            assert_close(&found, gradient.as_slice(), 1e-8);
        }
    }
}

#[test]
fn f_is_called_again_only_where_a_branch_changes_or_a_value_is_read() {
    let (calls, mut g) = (Cell::new(0), [0.0]);
    let f = |x: &[Tracer]| {
        calls.set(calls.get() + 1);
        if x[0] > 0.0 {
            x[0].powi(3)
        } else {
            x[0] * x[0]
        }
    };
    let mut compiled = Compiled::new(f, [1.0]).unwrap();
    let before = calls.get();
    for x in [2.0, 3.0, 0.5] {
        assert_eq!(
            (compiled.value_and_gradient(&[x], &mut g).unwrap(), g[0]),
            (x * x * x, 3.0 * x * x)
        );
    }
    assert_eq!(calls.get(), before);
    assert_eq!(
        (compiled.value_and_gradient(&[-3.0], &mut g).unwrap(), g[0]),
        (9.0, -6.0)
    );

    let mut stairs = Compiled::new(|x| x[0] * math::value(x[0]).floor(), [1.5]).unwrap();
    assert_eq!(
        (stairs.value_and_gradient(&[4.5], &mut g).unwrap(), g[0]),
        (18.0, 4.0)
    );
}

#[test]
fn a_point_outside_the_domain_is_no_error_and_leaves_no_trace() {
    let (mut compiled, mut g) = (
        Compiled::new(|x| x[0].ln() + x[1].sqrt(), [1.0, 1.0]).unwrap(),
        [0.0; 2],
    );
    assert!(
        compiled
            .value_and_gradient(&[-1.0, 1.0], &mut g)
            .unwrap()
            .is_nan()
    );
    assert!(g.iter().all(|slope| slope.is_nan()));
    assert!(compiled.value_and_gradient(&[1.0, 0.0], &mut g).is_err());
    assert_refused(compiled.hessian(&[-1.0, 1.0]), "value of f at x");
    assert_eq!(
        (compiled.value_and_gradient(&[1.0, 4.0], &mut g).unwrap(), g),
        (2.0, [1.0, 0.25])
    );
}

#[test]
fn wrong_vectors_are_refused() {
    let (mut compiled, mut g) = (
        Compiled::new(|x| x[0] * x[1], [1.0, 1.0]).unwrap(),
        [0.0; 2],
    );
    assert_refused(compiled.value(&[1.0]), "length of `x`");
    assert_refused(
        compiled.value_and_gradient(&[1.0, f64::NAN], &mut g),
        "x[1]",
    );
    assert_refused(
        compiled.value_and_gradient(&[1.0; 2], &mut [0.0; 3]),
        "length of `gradient`",
    );
    assert_refused(
        compiled.hessian_product(&[1.0; 2], &[1.0], &mut g),
        "length of `v`",
    );
    assert!(Compiled::new(|x| x[0].ln(), [-1.0]).is_err() && Compiled::new(|x| x[0], []).is_err());
}

#[test]
fn each_thread_has_its_own() {
    let chain = || {
        let (mut compiled, mut x, mut g) = (
            Compiled::new(|p| model(p, 1, 300), [0.3; SIZE]).unwrap(),
            [0.3; SIZE],
            [0.0; SIZE],
        );
        for _ in 0..200 {
            compiled.value_and_gradient(&x, &mut g).unwrap();
            x.iter_mut().zip(g).for_each(|(x, g)| *x -= 1e-4 * g);
        }
        x
    };
    let ends = std::thread::scope(|scope| {
        [scope.spawn(chain), scope.spawn(chain)].map(|own| own.join().unwrap())
    });
    assert!(ends == [chain(); 2] && ends[0] != [0.3; SIZE]);
}
