//! Derivatives at the edges: zero, huge and tiny arguments, and the ends of domains.

use std::f64::consts::{FRAC_PI_2, LN_2, LN_10, PI};

use num_dual::{DualNum, second_derivative};
use num_traits::Signed;
use sgn::math::{log_sigmoid, log_sum_exp, sigmoid, softplus};
use sgn::{Direct, Error, Options, Real, Sketch, Solver, Traced, Tracer};

type Function = fn(Tracer) -> Tracer;

fn jet(f: Function, at: f64) -> Result<[f64; 3], Error> {
    let f = |x: &[Tracer]| f(x[0]);
    let value = Solver::new(f, [at], Options::default())?.value();
    Ok([
        value,
        sgn::gradient(f, [at], Traced)?[0],
        sgn::hessian(f, [at], Traced)?[0],
    ])
}

#[track_caller]
fn assert_jet(found: [f64; 3], expected: [f64; 3], row: usize) {
    let close = |(a, b): (&f64, &f64)| (a - b).abs() <= 1e-12 * b.abs() + 1e-305;
    assert!(
        found.iter().zip(&expected).all(close),
        "row {row}: {found:?} for {expected:?}"
    );
}

#[test]
fn every_operation_holds_at_its_edges() {
    let (tiny, sine, cosine) = ((-400f64).exp(), 1e200f64.sin(), 1e200f64.cos());
    let (near, gap): (f64, f64) = (1.0 - f64::EPSILON, 2.0 * f64::EPSILON);
    let table: &[(Function, f64, [f64; 3])] = &[
        (|y| y.atan2(0.0.into()), 1.0, [FRAC_PI_2, 0.0, 0.0]),
        (|x| Tracer::from(1.0).atan2(x), 0.0, [FRAC_PI_2, -1.0, 0.0]),
        (|y| y.atan2((-1e-200).into()), 0.0, [PI, -1e200, 0.0]),
        (|y| y.atan2(1e200.into()), 1e200, [PI / 4.0, 5e-201, 0.0]),
        (|x| x.powi(-1), 1e100, [1e-100, -1e-200, 2e-300]),
        (|x| x.powi(-2), 1e70, [1e-140, -2e-210, 6e-280]),
        (|x| x.powi(0), 0.0, [1.0, 0.0, 0.0]),
        (|x| x.powi(2), 0.0, [0.0, 0.0, 2.0]),
        (|x| x.powi(3), 0.0, [0.0; 3]),
        (
            |x| x.powi(i32::MIN),
            1.0,
            [1.0, -2_147_483_648.0, 2_147_483_648.0 * 2_147_483_649.0],
        ),
        (|x| x.powf(1.5), 1e-250, [0.0, 1.5e-125, 7.5e124]),
        (|x| x.powf(2.5), 0.0, [0.0; 3]),
        (|x| x.powf(3.0), -2.0, [-8.0, 12.0, -12.0]),
        (|x| x.powd(2.0.into()), 0.0, [0.0, 0.0, 2.0]),
        (|x| Tracer::from(0.0).powd(x), 3.0, [0.0; 3]),
        (|x| x.powd(x + 3.0), 0.0, [0.0; 3]),
        (|x| x.recip(), 1e-100, [1e100, -1e200, 2e300]),
        (|x| 1e-200 / x, 1e-200 * 1e100, [1e-100, -1.0, 2e100]),
        (|x| x / (x * 2.0 + 1.0), 1e200, [0.5, 0.0, 0.0]),
        (|x| x * 1e200 * 1e200 * 1e-300, 1e-250, [1e-150, 1e100, 0.0]),
        (|x| (x - 1e16) * 3.0, 1e16 + 2.0, [6.0, 3.0, 0.0]),
        (|x| x % 3.0, 7.5, [1.5, 1.0, 0.0]),
        (|x| x.sqrt(), 1e-200, [1e-100, 5e99, -2.5e299]),
        (|x| x.sqrt(), 1e200, [1e100, 5e-101, -2.5e-301]),
        (|x| x.cbrt(), -1e-150, [-1e-50, 1e100 / 3.0, 2e250 / 9.0]),
        (|x| x.exp(), -800.0, [0.0; 3]),
        (
            |x| x.exp2(),
            1000.0,
            [1.0, LN_2, LN_2 * LN_2].map(|c| c * 2f64.powi(1000)),
        ),
        (|x| x.exp_m1(), 1e-200, [1e-200, 1.0, 1.0]),
        (|x| x.exp_m1(), -400.0, [-1.0, tiny, tiny]),
        (|x| x.ln(), 1e-150, [-150.0 * LN_10, 1e150, -1e300]),
        (
            |x| x.log2(),
            1e150,
            [150.0 * LN_10 / LN_2, 1e-150 / LN_2, -1e-300 / LN_2],
        ),
        (
            |x| x.log10(),
            1e-150,
            [-150.0, 1e150 / LN_10, -1e300 / LN_10],
        ),
        (
            |x| x.log(10.0),
            1e150,
            [150.0, 1e-150 / LN_10, -1e-300 / LN_10],
        ),
        (|x| x.ln_1p(), 1e-200, [1e-200, 1.0, -1.0]),
        (|x| x.exp().ln_1p(), 400.0, [400.0, 1.0, tiny]),
        (|x| (x.exp() + 1.0).ln(), 800.0, [800.0, 1.0, 0.0]),
        (|x| (x.exp() + 1.0).recip(), 800.0, [0.0; 3]),
        (|x| (x.exp() + 2.0).recip(), 800.0, [0.0; 3]),
        (|x| x.sin(), 1e200, [sine, cosine, -sine]),
        (|x| x.cos(), 0.0, [1.0, 0.0, -1.0]),
        (|x| x.tan(), 1e-200, [1e-200, 1.0, 2e-200]),
        (
            |x| x.asin(),
            near,
            [near.asin(), gap.powf(-0.5), gap.powf(-1.5)],
        ),
        (
            |x| x.acos(),
            -near,
            [(-near).acos(), -gap.powf(-0.5), gap.powf(-1.5)],
        ),
        (|x| x.atan(), 1e100, [FRAC_PI_2, 1e-200, -2e-300]),
        (|x| x.atan(), 1e200, [FRAC_PI_2, 0.0, 0.0]),
        (|x| x.sinh(), 1e-200, [1e-200, 1.0, 1e-200]),
        (
            |x| x.cosh(),
            -700.0,
            [1.0, -1.0, 1.0].map(|c| c * 700f64.cosh()),
        ),
        (|x| x.tanh(), 200.0, [1.0, 4.0 * tiny, -8.0 * tiny]),
        (|x| x.tanh(), -1000.0, [-1.0, 0.0, 0.0]),
        (|x| x.asinh(), -1e308, [-308.0 * LN_10 - LN_2, 1e-308, 0.0]),
        (
            |x| x.acosh(),
            1e150,
            [150.0 * LN_10 + LN_2, 1e-150, -1e-300],
        ),
        (
            |x| x.atanh(),
            near,
            [near.atanh(), 1.0 / gap, 2.0 / (gap * gap)],
        ),
        (|x| x.sph_j0(), 0.0, [1.0, 0.0, -1.0 / 3.0]),
        (
            |x| x.sph_j0(),
            1e200,
            [sine / 1e200, cosine / 1e200, -sine / 1e200],
        ),
        (|x| x.sph_j1(), 1e-9, [1e-9 / 3.0, 1.0 / 3.0, -2e-10]),
        (
            |x| x.sph_j2(),
            -1e-9,
            [1e-18 / 15.0, -2e-9 / 15.0, 2.0 / 15.0],
        ),
        (|x| x.abs(), 0.0, [0.0, 1.0, 0.0]),
        (|x| x.abs(), -0.0, [0.0, -1.0, 0.0]),
    ];
    for (row, &(f, at, expected)) in table.iter().enumerate() {
        assert_jet(
            jet(f, at).unwrap_or_else(|error| panic!("row {row}: {error}")),
            expected,
            row,
        );
    }
}

#[test]
fn an_infinite_derivative_is_an_error() {
    let table: [(Function, f64); 5] = [
        (|x| x.sqrt(), 0.0),
        (|x| x.cbrt(), 0.0),
        (|x| x.asin(), 1.0),
        (|x| x.acos(), -1.0),
        (|x| x.acosh(), 1.0),
    ];
    for (f, at) in table {
        assert!(matches!(jet(f, at), Err(Error::DerivativeNotFinite { .. })));
    }
    assert_eq!(jet(|x| x.powf(1.5), 0.0), Err(Error::CurvatureNotFinite));
}

/// Each of `sgn::math`, by its number, with the argument repeated so that the traced
/// engine's vector kernels run too.
fn stable<D: Real, const WHICH: usize, const COPIES: usize>(x: D) -> D {
    let one = || match WHICH {
        0 => softplus(x),
        1 => sigmoid(x),
        2 => log_sigmoid(x),
        3 => log_sum_exp(&[x, D::from(0.0)]),
        4 => log_sum_exp(&[x, x]),
        _ => log_sum_exp(&[D::from(f64::NEG_INFINITY), x, x + f64::NEG_INFINITY]),
    };
    (0..COPIES).map(|_| one()).sum::<D>() / COPIES as f64
}

fn check_stable<const WHICH: usize>(table: &[(f64, [f64; 3])]) {
    for &(at, expected) in table {
        assert_jet(jet(stable::<_, WHICH, 1>, at).unwrap(), expected, WHICH);
        assert_jet(jet(stable::<_, WHICH, 16>, at).unwrap(), expected, WHICH);
        assert_jet(
            second_derivative(stable::<_, WHICH, 1>, at).into(),
            expected,
            WHICH,
        );
        assert_jet([stable::<f64, WHICH, 1>(at); 3], [expected[0]; 3], WHICH);
    }
}

#[test]
fn the_math_functions_are_finite_for_every_number_type() {
    let at_zero = [LN_2, 0.5, 0.25];
    check_stable::<0>(&[
        (0.0, at_zero),
        (-0.0, at_zero),
        (1000.0, [1000.0, 1.0, 0.0]),
        (-1000.0, [0.0; 3]),
        (-400.0, [(-400f64).exp(); 3]),
    ]);
    check_stable::<1>(&[
        (0.0, [0.5, 0.25, 0.0]),
        (1000.0, [1.0, 0.0, 0.0]),
        (-1000.0, [0.0; 3]),
    ]);
    check_stable::<2>(&[(0.0, [-LN_2, 0.5, -0.25]), (-1000.0, [-1000.0, 1.0, 0.0])]);
    check_stable::<3>(&[
        (0.0, at_zero),
        (2000.0, [2000.0, 1.0, 0.0]),
        (-2000.0, [0.0; 3]),
    ]);
    check_stable::<4>(&[(1e3, [1e3 + LN_2, 1.0, 0.0])]);
    check_stable::<5>(&[(-5e3, [-5e3, 1.0, 0.0])]);
    assert_eq!(
        [log_sum_exp::<f64>(&[]), log_sum_exp(&[f64::NEG_INFINITY])],
        [f64::NEG_INFINITY; 2]
    );
}

#[test]
fn a_log_sum_exp_of_one_argument_is_that_argument() {
    assert_jet(jet(|x| log_sum_exp(&[x]), 2.0).unwrap(), [2.0, 1.0, 0.0], 0);
}

/// Checks H and the minimum against `Direct`, under sketches that take each replay.
macro_rules! assert_like_direct {
    ($f:ident, $dimension:expr) => {
        let x: Vec<f64> = (0..$dimension).map(|i| f64::from(i).sin() / 4.0).collect();
        let expected = sgn::hessian($f, &x, Direct).unwrap();
        let error = (sgn::hessian($f, &x, Traced).unwrap() - &expected).amax();
        assert!(error <= 1e-12 * expected.amax(), "H is off by {error}");
        let minimum = sgn::minimize($f, &x, Options::default().engine(Direct))
            .unwrap()
            .value;
        for sketch in [Sketch::Auto, Sketch::Gaussian(6)] {
            let solution = sgn::minimize($f, &x, Options::default().sketch(sketch)).unwrap();
            assert!(
                solution.converged() && (solution.value / minimum - 1.0).abs() < 1e-10,
                "{solution}"
            );
        }
    };
}

fn score<D: Real>(x: &[D], row: usize, start: f64) -> D {
    let add = |sum: D, (j, &x): (usize, &D)| sum + x * ((row * (j + 1)) as f64).cos();
    x.iter().enumerate().fold(D::from(start), add)
}

#[test]
fn a_score_that_is_masked_by_an_infinite_constant_adds_nothing() {
    fn masked<D: Real>(x: &[D]) -> D {
        let start = |row: usize| if row % 7 == 3 { f64::NEG_INFINITY } else { 0.1 };
        let scores = |row: usize| log_sum_exp(&[score(x, row, start(row)), x[row % 2]]);
        let late = (0..9)
            .map(|k| {
                if k == 7 {
                    start(3).into()
                } else {
                    x[k % 2].sin()
                }
            })
            .sum();
        let misfit: D = (0..20 * x.len()).map(scores).sum();
        misfit + log_sum_exp(&[late, x[0]]) + x.iter().map(|&x| x * x).sum::<D>() * 50.0
    }
    assert_like_direct!(masked, 2);
    assert_like_direct!(masked, 20);
}

#[test]
fn a_row_may_end_in_several_constants() {
    fn residuals<D: Real>(x: &[D]) -> D {
        let residual = |row: usize| (score(x, row, 0.0) + 0.3 - row as f64) / 0.5;
        let misfit: D = (1..10).map(|row| residual(row).powi(2)).sum();
        misfit + x.iter().map(|&x| x * x).sum::<D>()
    }
    assert_like_direct!(residuals, 20);
}
