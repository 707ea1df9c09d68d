//! Sᵀg and SᵀHS of every engine against num-dual's full gradient and Hessian.

#[path = "../../tests/common/expression.rs"]
pub(super) mod expression;

use nalgebra::{DMatrix, DVector};
use num_dual::Dual2DVec64;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::interface::Objective;
use crate::engine::{Direct, Engine, Tiled, Traced};
use crate::oracle::{Basis, Move, Oracle};
use crate::runtime::workers::Workers;
use expression::Expression;

/// Copies of one expression, each on `width` variables `stride` apart, along a chain.
struct Chain {
    expression: Expression,
    width: usize,
    stride: usize,
}

impl Chain {
    fn value<D: num_dual::DualNum<Primitive = f64>>(&self, x: &[D]) -> D {
        let span = (self.width - 1) * self.stride + 1;
        let link = |window: &[D]| {
            self.expression.value(
                &window
                    .iter()
                    .step_by(self.stride)
                    .cloned()
                    .collect::<Vec<D>>(),
            )
        };
        x.windows(span).map(link).sum()
    }

    fn oracle<E: Engine>(&self, engine: E) -> Box<dyn Oracle + '_> {
        engine.oracle(
            Objective::Shared(Box::new(|x| self.value(x))),
            Workers::new(2),
        )
    }
}

fn bases(dimension: usize, rng: &mut ChaCha8Rng) -> Vec<Basis> {
    let mut bases = vec![Basis::Full];
    for rank in [1, 3, 6, 11] {
        bases.push(Basis::fresh(
            (0..rank).map(|_| random_point(dimension, rng)).collect(),
        ));
        bases.push(Basis::Coordinates(
            rand::seq::index::sample(rng, dimension, rank.min(dimension)).into_vec(),
        ));
    }
    bases
}

fn random_point(dimension: usize, rng: &mut ChaCha8Rng) -> Vec<f64> {
    (0..dimension)
        .map(|_| rng.random_range(-1.0..1.0))
        .collect()
}

fn check(
    chain: &Chain,
    oracles: &mut [Box<dyn Oracle + '_>],
    x: &[f64],
    rng: &mut ChaCha8Rng,
    seed: u64,
) {
    let f = |x: DVector<Dual2DVec64>| chain.value(x.as_slice());
    let (value, gradient, hessian) = num_dual::hessian(f, &DVector::from_column_slice(x));
    let allowed = 1e-10 * (1.0 + value.abs() + gradient.amax() + hessian.amax());
    let assert_near = |found: f64, expected: f64| {
        assert!(
            (found - expected).abs() <= allowed,
            "seed {seed}: {found} for {expected}"
        )
    };
    for basis in bases(x.len(), rng) {
        let mut s = DMatrix::zeros(x.len(), basis.rank(x.len()));
        (0..s.ncols()).for_each(|k| basis.for_each_entry(k, |i, entry| s[(i, k)] = entry));
        let (slopes, mut curvatures) = (s.tr_mul(&gradient), s.tr_mul(&hessian) * &s);
        let expected = curvatures.clone();
        for oracle in oracles.iter_mut() {
            let model = oracle.model(&basis).unwrap();
            curvatures.fill(0.0);
            model
                .hessian
                .for_each(|i, j, entry| (curvatures[(i, j)], curvatures[(j, i)]) = (entry, entry));
            model
                .gradient
                .iter()
                .zip(&slopes)
                .chain(curvatures.iter().zip(&expected))
                .for_each(|(a, b)| assert_near(*a, *b));
        }
    }
    let v = random_point(x.len(), rng);
    let product = &hessian * DVector::from_column_slice(&v);
    for oracle in oracles {
        assert_near(oracle.refresh().unwrap(), value);
        oracle
            .gradient()
            .unwrap()
            .iter()
            .zip(&gradient)
            .for_each(|(a, b)| assert_near(*a, *b));
        oracle
            .product(&v)
            .unwrap()
            .iter()
            .zip(&product)
            .for_each(|(a, b)| assert_near(*a, *b));
    }
}

/// Checks at a point, at a second one, and after a step in two coordinates. Returns
/// whether the trace had to be recorded again.
fn check_along_a_path(chain: &Chain, dimension: usize, all_engines: bool, seed: u64) -> bool {
    let rng = &mut ChaCha8Rng::seed_from_u64(seed);
    let mut oracles = vec![chain.oracle(Traced), chain.oracle(Traced)];
    oracles[1].use_sweeps();
    if all_engines {
        oracles.extend([
            chain.oracle(Direct),
            chain.oracle(Tiled::<1>),
            chain.oracle(Tiled::<2>),
            chain.oracle(Tiled::<8>),
        ]);
    }
    let x = random_point(dimension, rng);
    for oracle in &mut oracles {
        oracle.start(&x).unwrap();
    }
    check(chain, &mut oracles, &x, rng, seed);

    let mut x = random_point(dimension, rng);
    for oracle in &mut oracles {
        oracle.trial(Move::Point { x: &x, along: None }).unwrap();
        oracle.accept().unwrap();
    }
    check(chain, &mut oracles, &x, rng, seed);

    let (indices, values) = ([dimension - 1, 0], [0.7, -0.4]);
    (x[dimension - 1], x[0]) = values.into();
    for oracle in &mut oracles {
        oracle.model(&Basis::Coordinates(indices.to_vec())).unwrap();
        oracle
            .trial(Move::Entries {
                indices: &indices,
                values: &[2.0, 3.0],
            })
            .unwrap();
        let value = oracle
            .trial(Move::Entries {
                indices: &indices,
                values: &values,
            })
            .unwrap();
        assert!(
            (value - chain.value(&x)).abs() <= 1e-11 * (1.0 + value.abs()),
            "seed {seed}"
        );
        oracle.accept().unwrap();
    }
    check(chain, &mut oracles, &x, rng, seed);
    oracles[0].calls() > 1
}

#[test]
fn random_expressions_with_branches() {
    let changed = (0..400).filter(|&seed| {
        let width = [2, 5, 9, 14][seed as usize % 4];
        let chain = Chain {
            expression: Expression::random(seed, width, 40, true),
            width,
            stride: 1,
        };
        check_along_a_path(&chain, width, true, seed)
    });
    assert!(
        changed.count() > 200,
        "too few branches changed to test anything"
    );
}

/// These reach the vector kernels, the envelope and the sparse storage.
#[test]
fn random_expressions_along_a_chain() {
    for seed in 0..24 {
        let (width, stride, dimension) = [(3, 1, 70), (2, 60, 130), (9, 1, 24)][seed as usize % 3];
        let chain = Chain {
            expression: Expression::random(seed, width, 14, seed % 2 == 0),
            width,
            stride,
        };
        check_along_a_path(&chain, dimension, false, seed);
    }
}
