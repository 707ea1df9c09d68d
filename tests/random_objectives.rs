//! Random smooth objectives: no panic, no hang, no rise in f, no false convergence.

mod common;

use common::exact;
use common::expression::Expression;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use sgn::num_dual::DualNum;
use sgn::{Direct, Options, Sketch};

/// A quartic wall makes a minimum exist. Without it f may be unbounded or level off.
fn objective<D: DualNum<Primitive = f64>>(expression: &Expression, wall: f64, x: &[D]) -> D {
    expression.value(x) + x.iter().map(|x| x.powi(4)).sum::<D>() * wall
}

#[test]
fn convergence_is_confirmed_by_independent_derivatives() {
    let (mut walled, mut converged) = (0, 0);
    for seed in 0..1200 {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let dimension = rng.random_range(1..7);
        let expression = Expression::random(seed, dimension, rng.random_range(3..25), false);
        let wall = if seed % 3 == 0 { 0.0 } else { 0.05 };
        let start: Vec<f64> = (0..dimension)
            .map(|_| rng.random_range(-2.0..2.0))
            .collect();
        let sketch = [
            Sketch::Auto,
            Sketch::Auto,
            Sketch::Coordinates(2),
            Sketch::Gaussian(2),
        ][seed as usize % 4]
            .clone();
        let options = Options::default().sketch(sketch).max_iterations(3000);
        let solution = if seed % 5 == 0 {
            sgn::minimize(
                |x| objective(&expression, wall, x),
                &start,
                options.engine(Direct),
            )
            .unwrap()
        } else {
            sgn::minimize(|x| objective(&expression, wall, x), &start, options).unwrap()
        };

        let records = solution.trace.records();
        assert!(
            solution.value <= records[0].value,
            "seed {seed}: {solution}"
        );
        for pair in records.windows(2) {
            assert!(
                pair[1].value <= pair[0].value + 1e-13 * pair[0].value.abs().max(1.0),
                "seed {seed}: {pair:?}"
            );
        }
        walled += usize::from(wall > 0.0);
        converged += usize::from(wall > 0.0 && solution.converged());
        if !solution.converged() {
            continue;
        }
        let (value, gradient, hessian) = exact(|x| objective(&expression, wall, x), &solution.x);
        // Far out, num-dual's own rules overflow.
        if !hessian
            .iter()
            .chain(&gradient)
            .all(|entry| entry.is_finite())
        {
            continue;
        }
        let size = (1.0 + value.abs()) * (1.0 + hessian.amax());
        assert!(
            gradient.amax() <= 1e-5 * size.sqrt(),
            "seed {seed}: g = {gradient} at {solution}"
        );
        let least = hessian.symmetric_eigenvalues().min();
        assert!(
            least >= -1e-6 * size,
            "seed {seed}: an eigenvalue of {least:e} at {solution}"
        );
    }
    assert!(
        100 * converged >= 99 * walled,
        "{converged} of {walled} with a minimum converged"
    );
}
