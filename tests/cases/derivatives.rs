//! Points and functions at which derivatives or a recording could mislead.

use super::*;

#[test]
fn a_point_with_spoiled_derivatives_is_left() {
    fn pole<D: Real>(x: &[D]) -> D {
        ((x[0].recip() + 1.0).recip() - 0.5).powi(2) + x[0] / 10.0
    }
    fn ramp<D: Real>(x: &[D]) -> D {
        (if x[0] > 0.0 { x[0] } else { D::zero() } - 1.0).powi(2) + x[0] * x[0] / 10.0
    }
    fn rotation<D: RealField + Copy>(v: &[D]) -> D {
        let (v, target) = (
            Vector3::from_column_slice(v),
            Vector3::new(0.1, 0.2, 0.3).map(nalgebra::convert),
        );
        (Rotation3::new(v).matrix() - Rotation3::new(target).matrix()).norm_squared()
            + v.norm_squared() / nalgebra::convert(100.0)
    }
    fn squared_norm<D: Real>(x: &[D]) -> D {
        (x[0] * x[0] + x[1] * x[1]).sqrt().powi(2) + 1.0
    }
    for solution in on_both!(pole, [5.0], Options::default().bounds(&[0.0], &[10.0])) {
        assert_minimum(&solution, 0.075_618_6, 1e-7);
        assert_close(&solution.x, &[0.594_562], 1e-6);
    }
    on_both!(ramp, [0.0])
        .iter()
        .for_each(|solution| assert_minimum(solution, 1.0 / 11.0, 1e-14));
    on_both!(squared_norm, [0.0; 2])
        .iter()
        .for_each(|solution| assert_minimum(solution, 1.0, 0.0));
    assert_minimum(
        &sgn::minimize(rotation, [0.0; 3], Options::default()).unwrap(),
        0.001_39,
        5e-6,
    );
}

#[test]
fn special_cases_at_the_start_do_not_change_the_minimum() {
    fn box_cox<D: Real>(p: &[D]) -> D {
        let data = [0.3, 0.8, 1.1, 1.9, 2.4, 3.3, 4.0, 6.5, 9.1f64];
        let transform = |y: f64| {
            if p[0] == 0.0 {
                D::from(y.ln())
            } else {
                ((p[0] * y.ln()).exp() - 1.0) / p[0]
            }
        };
        let term = |&y: &f64| {
            ((transform(y) - p[1]) * (-p[2]).exp()).powi(2) * 0.5 + p[2] - (p[0] - 1.0) * y.ln()
        };
        data.iter().map(term).sum()
    }
    fn nuclear(a: &[Tracer]) -> Tracer {
        let b = Matrix3::new(3.0, 1.0, 0.5, -1.0, 2.0, 0.3, 0.2, -0.4, 4.0).map(Tracer::from);
        let a = Matrix3::from_column_slice(a);
        (a - b).norm_squared() + a.singular_values().sum()
    }
    let least = sgn::minimize(box_cox, [1.0; 3], Options::default())
        .unwrap()
        .value;
    on_both!(box_cox, [0.0; 3])
        .iter()
        .for_each(|solution| assert_minimum(solution, least, 1e-10));
    // Each singular value s of B shrinks by ½, at a cost of s − ¼.
    let least = Matrix3::new(3.0, 1.0, 0.5, -1.0, 2.0, 0.3, 0.2, -0.4, 4.0)
        .singular_values()
        .sum()
        - 0.75;
    let solution =
        sgn::minimize(nuclear, Matrix3::identity().as_slice(), Options::default()).unwrap();
    assert_minimum(&solution, least, 1e-10);
}

#[test]
fn a_number_that_leaves_through_re_is_reported() {
    fn leaks<D: Real>(x: &[D]) -> D {
        (x[0] - 2.0).powi(2) + (x[1] - 1.0).powi(2) + (x[1].re() - 3.0).powi(2)
    }
    for solution in on_both!(leaks, [0.0; 2]) {
        assert!(
            matches!(solution.stop, Stop::Inconsistent { index: 1, .. }),
            "{solution}"
        );
        let message = solution.stop.to_string();
        assert!(message.contains("disagree") && message.contains("re()"));
    }
}

#[test]
fn an_f_that_changes_between_calls_does_not_converge() {
    let calls = std::cell::Cell::new(0.0);
    let drifts = |x: &[Tracer]| (x[0] - calls.replace(calls.get() + 1.0)).powi(2) + 1.0;
    let solution = sgn::minimize(drifts, [3.0], Options::default()).unwrap();
    assert!(
        matches!(solution.stop, Stop::Failed(Error::ObjectiveChanged { .. })),
        "{solution}"
    );
}

#[test]
fn a_chaotic_inner_iteration_is_no_rounding_limit() {
    fn velocity<D: Real>(p: &[D], t: f64) -> D {
        let (mean, e) = (p[2] + t, p[1]);
        let anomaly = (0..30).fold(mean, |a, _| {
            a - (a - e * a.sin() - mean) / (-e * a.cos() + 1.0)
        });
        p[0] * anomaly.cos() / (-e * anomaly.cos() + 1.0)
    }
    let truth = [5.0, 0.6, 0.4];
    let data: Vec<_> = (0..24)
        .map(|k| 0.37 * f64::from(k))
        .map(|t| (t, velocity(&truth, t)))
        .collect();
    let mut stalls = 0;
    for (e, phase) in (0..48).map(|k| (0.19 * f64::from(k % 8), f64::from(k / 8))) {
        let f = |p: &[Tracer]| misfit(&data, |t| velocity(p, t));
        let solution =
            sgn::minimize(f, [1.0, e, phase], Options::default().max_iterations(200)).unwrap();
        let beside = |k: usize| {
            let mut p = solution.x.clone();
            p[k % 3] *= 1.0 + [1e-14, -1e-14][k / 3];
            misfit(&data, |t| velocity(&p, t))
        };
        let is_calm =
            (0..6).all(|k| (beside(k) - solution.value).abs() < 1e-6 * (1.0 + solution.value));
        // Newton's iteration is chaotic only for an eccentricity near 1 or above.
        if let Stop::Stalled { .. } = solution.stop {
            assert!(
                solution.x[1].abs() > 0.9 && !is_calm,
                "{e}, {phase}: {solution}"
            );
            stalls += 1;
        } else {
            assert_minimum(&solution, 0.0, 1e-20);
        }
    }
    // Twelve starts are there already, and rounding decides how many others stray there.
    assert!(stalls <= 18, "{stalls}");
}

#[test]
fn a_zero_in_the_data_has_no_slope() {
    let data = [(0.0, 0.0), (1.0, 2.0), (4.0, 4.1)];
    let solve = |f: &dyn Fn(&[Tracer]) -> Tracer, start: &[f64]| {
        sgn::minimize(f, start, Options::default()).unwrap()
    };
    assert_minimum(
        &solve(&|p| misfit(&data, |x| DualNum::sqrt(&(p[0] * x))), &[1.0]),
        0.002,
        1e-14,
    );
    assert_minimum(
        &solve(&|p| misfit(&data, |x| (x / p[0]).powd(p[1])), &[1.0, 0.5]),
        0.0,
        1e-20,
    );
    let growth =
        |p: &[Tracer], x: f64| DualNum::powf(&(1.0 - DualNum::exp(&(-p[1] * x))), 0.7) * p[0];
    assert_minimum(
        &solve(&|p| misfit(&data, |x| growth(p, x)), &[1.0; 2]),
        0.0,
        1e-20,
    );
    // The distances of three points, each to itself too.
    let stress = |p: &[Tracer]| {
        let distance = |i: usize, j: usize| {
            DualNum::sqrt(
                &(0..2)
                    .map(|k| DualNum::powi(&(p[2 * i + k] - p[2 * j + k]), 2))
                    .sum::<Tracer>(),
            )
        };
        (0..9)
            .map(|k| DualNum::powi(&(distance(k / 3, k % 3) - f64::from(k / 3 != k % 3)), 2))
            .sum()
    };
    assert!(sgn::gradient(stress, [0.0, 0.1, 2.0, 0.0, 0.5, 3.0], Traced).is_ok());
    assert_minimum(&solve(&stress, &[0.0, 0.1, 2.0, 0.0, 0.5, 3.0]), 0.0, 1e-20);
    let hessian = sgn::hessian(|x| Tracer::from(0.0).powd(x[0]), [1.5], Traced).unwrap();
    assert_eq!(hessian[(0, 0)], 0.0);
}

#[test]
fn a_replay_keeps_to_the_domain_of_the_users_arithmetic() {
    fn root<D: Real>(x: &[D], c: f64, sign: f64) -> D {
        ((x[0] / c - 1.0) * sign).sqrt()
    }
    for c in (3..120).map(f64::from) {
        for (sign, lower, upper) in [(1.0, c, 200.0), (-1.0, 0.0, c)] {
            for start in [c, 0.5 * (lower + upper)] {
                let options = Options::default().bounds(&[lower], &[upper]);
                let solution = sgn::minimize(|x| root(x, c, sign), [start], options).unwrap();
                assert!(solution.converged() && solution.x == [c], "{c}: {solution}");
            }
        }
        let solution = sgn::minimize(|x| root(x, c, 1.0), [200.0], Options::default()).unwrap();
        assert!(root(&solution.x, c, 1.0).is_finite(), "{c}: {solution}");
    }
}

#[test]
fn the_recording_number_agrees_with_f64_at_the_edges() {
    fn edges<D: RealField + Copy>(x: &[D]) -> [D; 7] {
        let (zero, constant) = (x[0], nalgebra::convert::<f64, D>);
        let nan = zero / zero;
        [
            x[1].hypot(x[1]),
            (x[2] * constant(3.0)).hypot(x[2] * constant(4.0)),
            x[1].hypot(constant(1.0)),
            (x[1] * x[1]).round().recip(),
            nan.max(zero),
            zero.min(nan),
            (-zero + constant(0.0)).atan2(constant(-1.0)),
        ]
    }
    let x = [0.0, 1e200, 1e-200];
    for (k, expected) in edges(&x).into_iter().enumerate() {
        let solver = sgn::Solver::new(|x| edges(x)[k], x, Options::default()).unwrap();
        assert_eq!(solver.value(), expected, "{k}");
    }
    assert_eq!(
        <Tracer as num_traits::FloatConst>::SQRT_2(),
        std::f64::consts::SQRT_2
    );
}
