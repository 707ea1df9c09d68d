//! Every evaluator against num-dual's derivatives, on every instruction set that the machine has.
//! Vectors of two and of eight lanes are emulated, so their code runs everywhere.

use num_dual::{Dual2_64, DualNum, HyperDual64};

use super::{Basis, Matrix, Move, Recording, Tracer, swept};
use super::{Build, Expression, Replay, batched, batched_on, index, noise, point, recording};
use crate::linalg::vector::dot;
use crate::linalg::width::InstructionSet;
use crate::math;

trait Number: DualNum<Primitive = f64> + Copy + math::Argument {}
impl<D: DualNum<Primitive = f64> + Copy + math::Argument> Number for D {}

const EVALUATORS: [(&str, Build); 3] = [
    ("batches", batched),
    ("batches on threads", |tape, x| batched_on(3, tape, x)),
    ("sweeps", |tape: Recording, x| {
        Some(Box::new(swept(tape, x)))
    }),
];

/// How the three arguments of term k come from x. Each gives the indices of a batch another form.
#[derive(Clone, Copy, Debug)]
enum Layout {
    /// Parameters that all terms share, with data.
    Shared,
    /// Consecutive variables, along a chain.
    Chain,
    /// Disjoint triples.
    Strided,
    /// The coordinates of all pairs of points, by nested loops.
    Pairs,
    /// The coordinates of a point at random.
    Records,
    /// Any variables, which may coincide.
    Scattered,
    /// A dense row of data in few variables, and a row of the linear layer in many.
    Rows,
}

struct Program {
    expression: Expression,
    layout: Layout,
    terms: usize,
}

impl Program {
    fn argument<D: Number>(&self, x: &[D], k: usize, j: usize) -> D {
        match self.layout {
            Layout::Shared if j == 0 => x[0].exp() - x[3],
            Layout::Shared => x[j] * noise(k) + noise(k + j),
            Layout::Chain => x[(k + j) % x.len()],
            Layout::Strided => x[(3 * k + j) % x.len()],
            Layout::Pairs => {
                let i = (1 + 8 * k).isqrt().div_ceil(2);
                x[3 * i + j] - x[3 * (k - i * (i - 1) / 2) + j]
            }
            Layout::Records => x[3 * index(k, x.len() / 3) + j],
            Layout::Scattered => x[index(3 * k + j, x.len())],
            Layout::Rows if j == 0 => (0..x.len()).map(|i| x[i] * noise(k + i)).sum(),
            Layout::Rows => x[j],
        }
    }

    fn value<D: Number>(&self, x: &[D]) -> D {
        let term = |k: usize| {
            let arguments = [0, 1, 2].map(|j| self.argument(x, k, j));
            self.expression.value(&arguments) * (1.0 + noise(k).abs())
        };
        (0..self.terms).map(term).sum()
    }
}

/// f, gᵀu and uᵀHv, by each way that a replay has.
fn derivatives(replay: &mut dyn Replay, x: &[f64], [u, v]: [&[f64]; 2]) -> [Vec<f64>; 3] {
    let to = Move::Point { x, along: None };
    let mut values = vec![
        replay.trial(to).unwrap(),
        replay.trial_with_gradient(to).unwrap(),
    ];
    values.push(replay.accept());
    assert!(values.iter().all(|&value| value == values[0]), "{values:?}");
    let mut slopes = vec![dot(replay.gradient(), u)];
    let mut curvatures = vec![dot(&replay.product(v), u)];
    let thin = replay
        .model(&Basis::fresh(vec![u.to_vec(), v.to_vec()]), Matrix::Hessian)
        .unwrap();
    slopes.push(thin.gradient[0]);
    curvatures.push(thin.hessian.multiply(&[0.0, 1.0])[0]);
    let full = replay.model(&Basis::Full, Matrix::Hessian).unwrap();
    slopes.push(dot(&full.gradient, u));
    curvatures.push(dot(&full.hessian.multiply(v), u));
    [values, slopes, curvatures]
}

/// What `evaluate` gives, which must have the same bits on every instruction set.
fn on_every_instruction_set<const N: usize>(
    evaluate: impl Fn() -> Option<[Vec<f64>; N]>,
) -> Option<[Vec<f64>; N]> {
    // The bits of a NaN say nothing.
    let bits = |found: &Option<[Vec<f64>; N]>| -> Vec<Option<u64>> {
        let numbers = found.iter().flatten().flatten();
        numbers
            .map(|x| (!x.is_nan()).then(|| x.to_bits()))
            .collect()
    };
    let best = evaluate();
    for set in InstructionSet::all() {
        assert!(bits(&set.force(&evaluate)) == bits(&best), "{set:?}");
    }
    best
}

#[test]
fn random_sums_in_every_layout() {
    let layouts = [
        (Layout::Shared, 4, 70),
        (Layout::Shared, 4, 21),
        (Layout::Scattered, 12, 21),
        (Layout::Chain, 330, 327),
        (Layout::Strided, 600, 200),
        (Layout::Pairs, 3 * 90, 45 * 89),
        (Layout::Records, 150, 333),
        (Layout::Scattered, 12, 500),
        (Layout::Rows, 9, 150),
        (Layout::Rows, 20, 150),
    ];
    let mut taken = [0; EVALUATORS.len()];
    for (seed, (layout, size, terms)) in (0..8 * layouts.len()).zip(layouts.into_iter().cycle()) {
        let expression = Expression::random(seed as u64, 3, 7, false);
        let program = Program {
            expression,
            layout,
            terms,
        };
        let [start, x, u, v] = [0, 1, 2, 3].map(|k| point(size, 4 * seed + k));
        let seeded = |i: usize| HyperDual64::new(x[i], u[i], v[i], 0.0);
        let exact = program.value(&(0..size).map(seeded).collect::<Vec<_>>());
        let mut results = Vec::new();
        for ((name, build), taken) in EVALUATORS.into_iter().zip(&mut taken) {
            let found = on_every_instruction_set(|| {
                let mut replay = build(recording(&|x| program.value(x), &start), &start)?;
                // The random expressions call another copy of `math`, which branches on these numbers.
                if replay.trial(Move::Point { x: &x, along: None }).is_none() {
                    replay = build(recording(&|x| program.value(x), &x), &x)?;
                }
                Some(derivatives(&mut *replay, &x, [&u, &v]))
            });
            for (found, exact) in found
                .iter()
                .flatten()
                .zip([exact.re, exact.eps1, exact.eps1eps2])
            {
                let is_close =
                    |found: &f64| (found - exact).abs() <= 1e-12 * (terms as f64 + exact.abs());
                assert!(
                    found.iter().all(is_close),
                    "{name}, {layout:?}, seed {seed}: {found:?} for {exact}"
                );
            }
            *taken += usize::from(found.is_some());
            results.push(found);
        }
        assert!(results[0] == results[1], "threads changed seed {seed}");
    }
    assert!(taken[0] >= 64, "too few were taken: {taken:?}");
}

const OPERATIONS: usize = 37;

fn operation<D: Number>(k: usize, a: D) -> D {
    match k {
        0 => a * a,
        1 => a.powi(5),
        2 => a.powi(-3),
        3 => a.recip(),
        4 => D::from(3.0) / a,
        5 => (a + 2.0) / (a - 3.0),
        6 => a.sqrt(),
        7 => a.cbrt(),
        8 => a.powf(1.5),
        9 => a.powf(-0.3),
        10 => a.powd(a * 0.5),
        11 => a.exp(),
        12 => a.exp2(),
        13 => a.exp_m1(),
        14 => a.ln(),
        15 => a.log10(),
        16 => a.ln_1p(),
        17 => a.sin(),
        18 => a.cos(),
        19 => a.tan(),
        20 => a.asin(),
        21 => a.acos(),
        22 => a.atan(),
        23 => a.sinh(),
        24 => a.cosh(),
        25 => a.tanh(),
        26 => a.atanh(),
        27 => math::softplus(a),
        28 => math::sigmoid(a),
        29 => math::ln_gamma(a),
        30 => math::digamma(a),
        31 => math::erf(a),
        32 => math::erfc(a),
        33 => math::normal_cdf(a),
        34 => math::normal_log_cdf(a),
        35 => math::exp_rel(a),
        _ => math::huber(a, 1.0),
    }
}

/// Zeros, the ends of domains and of the vector forms, and numbers whose results overflow or underflow.
const EDGES: [f64; 24] = [
    0.0,
    5e-324,
    1e-300,
    1e-100,
    1e-17,
    1e-8,
    0.3,
    0.75,
    1.0 - 1e-9,
    1.0,
    1.0 + 1e-9,
    1.46163,
    2.0,
    5.0,
    21.0,
    22.0,
    29.0,
    38.0,
    699.0,
    709.0,
    750.0,
    2e6,
    1e30,
    1e300,
];

#[test]
fn every_operation_at_edge_values() {
    let all: Vec<f64> = EDGES.into_iter().flat_map(|a| [a, -a]).collect();
    let mut compared = [0; EVALUATORS.len()];
    for k in 0..OPERATIONS {
        // Each variable has terms of its own, so one that is not finite spoils no other's derivatives.
        let f = |x: &[Tracer]| (0..40).flat_map(|_| x).map(|&a| operation(k, a)).sum();
        for x in all.chunks(8) {
            for ((name, build), compared) in EVALUATORS.into_iter().zip(&mut compared) {
                let found = on_every_instruction_set(|| {
                    let start = vec![0.5; x.len()];
                    let mut replay = build(recording(&f, &start), &start)?;
                    let value = replay.trial(Move::Point { x, along: None })?;
                    replay.accept();
                    let hessian = replay.model(&Basis::Full, Matrix::Hessian).unwrap().hessian;
                    Some([
                        vec![value],
                        replay.gradient().to_vec(),
                        hessian.diagonal().into_owned(),
                    ])
                });
                let Some([value, slopes, curvatures]) = found else {
                    continue;
                };
                let exact: Vec<Dual2_64> = x
                    .iter()
                    .map(|&a| operation(k, Dual2_64::new(a, 1.0, 0.0)) * 40.0)
                    .collect();
                let mut pairs = vec![(f64::NAN, value[0], exact.iter().map(|y| y.re).sum::<f64>())];
                for (i, y) in exact.iter().enumerate().filter(|(_, y)| y.re.is_finite()) {
                    pairs.extend([(x[i], slopes[i], y.v1), (x[i], curvatures[i], y.v2)]);
                }
                // num-dual has no rule for 0·∞, and some of its forms cancel where they are below 1.
                let size = exact.iter().map(|y| y.re.abs()).sum::<f64>();
                for (at, found, exact) in pairs.into_iter().filter(|pair| pair.2.is_finite()) {
                    let allowed =
                        1e-11 + 1e-7 * exact.abs() + if at.is_nan() { 1e-13 * size } else { 0.0 };
                    assert!(
                        (found - exact).abs() <= allowed,
                        "{name}: operation {k} at {at:e}: {found:e} for {exact:e}"
                    );
                    *compared += 1;
                }
            }
        }
    }
    assert!(compared.iter().all(|&count| count > 1500), "{compared:?}");
}
