//! Non-convex problems of some size: steps on the semidefinite matrix, quasi-Newton steps, and
//! the time limit within an iteration.

mod common;

use std::cell::Cell;
use std::time::Duration;

use common::mesh::Mesh;
use common::nonconvex::{Chain, Springs};
use common::{assert_close, exact};
use sgn::{Direct, Options, Real, Sketch, Stop};

#[test]
fn a_chain_is_straightened_in_a_few_gauss_newton_steps() {
    let chain = Chain::generate(300);
    let solution = sgn::minimize(|x| chain.value(x), &chain.start, Options::default()).unwrap();
    assert!(
        solution.converged() && solution.iterations <= 20,
        "{solution}"
    );
    assert_close(&solution.x, &chain.truth, 1e-8);
}

#[test]
fn thin_sketches_and_bounds_end_at_a_minimum_too() {
    let chain = Chain::generate(5);
    let size = chain.start.len();
    for sketch in [
        Sketch::Auto,
        Sketch::Full,
        Sketch::Coordinates(6),
        Sketch::Gaussian(6),
    ] {
        for upper in [f64::INFINITY, 2.0] {
            let options = Options::default().sketch(sketch.clone());
            let options = options.bounds(&vec![-9.0; size], &vec![upper; size]);
            let solution = sgn::minimize(|x| chain.value(x), &chain.start, options).unwrap();
            let (_, gradient, _) = exact(|x| chain.value(x), &solution.x);
            let is_level =
                |(&x, &slope): (&f64, &f64)| slope.abs() < 1e-4 || (x == upper && slope < 0.0);
            assert!(
                solution.converged() && solution.x.iter().zip(&gradient).all(is_level),
                "{sketch:?}: {solution}"
            );
            assert_eq!(solution.x.contains(&upper), upper.is_finite());
        }
    }
}

#[test]
fn a_mesh_is_flattened_with_no_flip_in_few_iterations() {
    let mesh = Mesh::finger(1500);
    let solution = sgn::minimize(|x| mesh.value(x), &mesh.start, Options::default()).unwrap();
    assert!(
        solution.converged() && solution.iterations <= 50,
        "{solution}"
    );
    assert_close(&[mesh.value(&solution.x)], &[solution.value], 1e-9);
}

#[test]
fn springs_between_all_pairs_find_their_lengths_in_any_position() {
    let springs = Springs::generate(150);
    let solution = sgn::minimize(|x| springs.value(x), &springs.start, Options::default()).unwrap();
    assert!(
        solution.converged() && springs.value(&solution.x) < 1e-12,
        "{solution}"
    );
}

#[test]
fn the_time_limit_ends_an_iteration_that_is_under_way() {
    fn f<D: Real>(x: &[D], calls: &Cell<usize>) -> D {
        calls.set(calls.get() + 1);
        std::thread::sleep(Duration::from_millis(1));
        x.iter().map(|&x| (x - 1.0).cosh()).sum()
    }
    // One Hessian takes some 45,000 calls.
    let (start, calls) = (vec![0.0; 600], Cell::new(0));
    let options = Options::default()
        .sketch(Sketch::Full)
        .time_limit(Duration::from_millis(100));
    let solution = sgn::minimize(|x| f(x, &calls), &start, options.engine(Direct)).unwrap();
    assert!(
        matches!(solution.stop, Stop::TimeLimit { .. }),
        "{solution}"
    );
    assert!(calls.get() < 200, "{} calls", calls.get());
    assert_eq!((solution.iterations, &solution.x), (0, &start));
    assert_close(&[solution.value], &[f(&start, &calls)], 1e-12);
}
