//! Random expressions over every operation of `DualNum`.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use sgn::math::{log_sigmoid, log_sum_exp, sigmoid, softplus};
use sgn::num_dual::DualNum;

/// The operations below this number are smooth; the rest branch.
const SMOOTH: usize = 50;
const ALL: usize = 57;

/// Each step applies an operation to earlier values. f sums the last few.
pub struct Expression {
    steps: Vec<(usize, [usize; 3], f64)>,
}

impl Expression {
    pub fn random(seed: u64, variables: usize, steps: usize, branches: bool) -> Self {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let step = |known: usize| {
            // Sums are a third of all, and the newest value is a likely operand, as in real code.
            let operation = if rng.random_bool(0.3) {
                rng.random_range(0..5)
            } else {
                rng.random_range(0..if branches { ALL } else { SMOOTH })
            };
            let operands = [0.6, 0.2, 0.0].map(|newest| {
                if rng.random_bool(newest) {
                    known - 1
                } else {
                    rng.random_range(0..known)
                }
            });
            (operation, operands, rng.random_range(0.3..1.5))
        };
        Self {
            steps: (variables..variables + steps).map(step).collect(),
        }
    }

    pub fn value<D: DualNum<Primitive = f64>>(&self, x: &[D]) -> D {
        let mut values = x.to_vec();
        for &(operation, operands, c) in &self.steps {
            values.push(apply(operation, operands.map(|k| values[k].clone()), c, x));
        }
        values.iter().rev().step_by(3).take(8).cloned().sum()
    }
}

// As calls, these two are compiled once for each number type, and not in every arm of `apply`.
#[inline(never)]
fn to_unit<D: DualNum<Primitive = f64>>(a: &D) -> D {
    a.sin() * 0.9
}

#[inline(never)]
fn to_positive<D: DualNum<Primitive = f64>>(a: &D) -> D {
    a.cos() + 1.5
}

/// Each argument is brought into the operation's domain, and away from overflow.
fn apply<D: DualNum<Primitive = f64>>(
    operation: usize,
    [a, b, third]: [D; 3],
    c: f64,
    x: &[D],
) -> D {
    let unit = || to_unit(&a);
    let positive = || to_positive(&a);
    match operation {
        0 => a + b,
        1 => a - b * c,
        2 => a + c,
        3 => -a * c,
        4 => {
            x.iter()
                .zip(1..)
                .map(|(x, k)| x.clone() * (c * f64::from(k)).sin())
                .sum::<D>()
                / 3.0
        }
        5 => unit() * b,
        6 => b / positive(),
        7 => a / (c + 1.0),
        8 => (a.clone() * &a).atan(),
        9 => (a.clone() * c * &a).sin(),
        10 => positive().recip(),
        11 => D::from(c) / positive(),
        12 => unit().powi(2),
        13 => unit().powi(5),
        14 => positive().powi(-3),
        15 => positive().powf(c),
        16 => positive().powd(b.sin()),
        17 => positive().sqrt(),
        18 => (-positive()).cbrt(),
        19 => unit().exp(),
        20 => unit().exp2(),
        21 => unit().exp_m1(),
        22 => positive().ln(),
        23 => positive().log(c + 1.0),
        24 => positive().log2(),
        25 => positive().log10(),
        26 => unit().ln_1p(),
        27 => a.sin_cos().0 + a.sin_cos().1,
        28 => unit().tan(),
        29 => unit().asin(),
        30 => unit().acos(),
        31 => b.atan2(positive()),
        32 => unit().sinh(),
        33 => unit().cosh(),
        34 => a.tanh(),
        35 => a.asinh(),
        36 => (positive() + 1.0).acosh(),
        37 => unit().atanh(),
        38 => (positive() * 2.0).sph_j0(),
        39 => (positive() * 2.0).sph_j1(),
        40 => (positive() * 2.0).sph_j2(),
        41 => unit().mul_add(b, third),
        42 => a.exp().ln_1p(),
        43 => (a.exp() + 1.0).ln(),
        44 => b / ((-a).exp() + 1.0),
        45 => softplus(a),
        46 => sigmoid(a) + log_sigmoid(b),
        47 => log_sum_exp(&[a, b, third]),
        48 => [unit(), b.cos(), D::from(c)].into_iter().product(),
        49 => positive().inv(),
        50 => (a + 0.01).abs(),
        51 if a > b.clone() + 0.01 => a * c,
        51 => b.sin(),
        52 if a <= c => b.cos(),
        52 => third,
        53 if a.re() > c - 1.0 => b.atan(),
        53 => a + third,
        54 => b * (a + 0.01).signum(),
        55 => a.abs_sub(&(b + 0.01)),
        _ => b * a.re().cos(),
    }
}
