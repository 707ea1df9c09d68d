//! Poles, and other edges of the domain of f.

use super::*;

/// The variables that an unbounded f falls along, each with whether it rises.
#[track_caller]
fn falls_along(solution: &Solution) -> Vec<(usize, bool)> {
    let Stop::Unbounded { runaways, .. } = &solution.stop else {
        panic!("{solution}");
    };
    runaways.iter().map(|way| (way.index, way.rises)).collect()
}

#[test]
fn a_point_beside_a_pole_is_no_minimum() {
    fn weibull<D: Real>(p: &[D]) -> D {
        let term = |life: f64| {
            let z = (-p[2] + life) / p[1];
            (p[1] / p[0]).ln() - (p[0] - 1.0) * z.ln() + z.powd(p[0])
        };
        [1.0, 2.0, 4.0].map(term).into_iter().sum()
    }
    let logarithm = on_both!(|x| DualNum::ln(&(-x[0] + 1.0)), [0.0]);
    let root = on_both!(|x| -DualNum::powf(&(-x[0] + 1.0), -0.5), [0.0]);
    for solution in logarithm.iter().chain(&root) {
        assert_eq!(falls_along(solution), [(0, true)]);
    }
    for solution in on_both!(|x| DualNum::ln(&x[0]), [1.0]) {
        assert_eq!(falls_along(&solution), [(0, false)]);
    }
    for start in [[1.0, 1.0, 0.0], [0.5, 2.0, 0.9], [2.0, 3.0, -1.0]] {
        for solution in on_both!(weibull, start) {
            assert_eq!(falls_along(&solution), [(2, true)]);
        }
    }
}

#[test]
fn poles_at_the_edge_of_a_domain_are_unbounded_and_roots_are_not() {
    for seed in 0..common::draws(200) {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let size = rng.random_range(1..6);
        let (unit, edge) = (
            10f64.powf(rng.random_range(-6.0..6.0)),
            rng.random_range(0.5..20.0),
        );
        let (side, centres) = (
            [1.0, -1.0][rng.random_range(0..2)],
            uniform(rng, size, -1.0..1.0),
        );
        // A logarithm for 0, a pole for a negative power, and a root for a positive one.
        let power = [0.0, 0.0, -0.25, -0.5, -1.5, 0.5][seed as usize % 6];
        let f = |x: &[Tracer]| {
            let room = (edge - x[0] / unit) * side;
            let rest = (1..size).map(|i| (x[i] - centres[i] - room * 0.1).powi(2));
            let near = match power {
                0.0 => DualNum::ln(&room),
                _ => DualNum::powf(&room, power) / power,
            };
            near + rest.sum::<Tracer>()
        };
        let mut start = uniform(rng, size, -1.0..1.0);
        start[0] = (edge - side * rng.random_range(0.01..0.4)) * unit;
        let solution = sgn::minimize(f, start, Options::default()).unwrap();
        let called = f(&solution.x.iter().map(|&x| x.into()).collect::<Vec<_>>());
        assert!(
            sgn::math::value(called).is_finite(),
            "seed {seed}: {solution}"
        );
        let is_right = match &solution.stop {
            Stop::Unbounded { runaways, .. } => power <= 0.0 && runaways[0].rises == (side > 0.0),
            Stop::Stalled { .. } | Stop::DerivativeNotFinite { .. } => power > 0.0,
            stop => stop.converged() && power > 0.0 && solution.value.abs() < 1e-6,
        };
        assert!(is_right, "seed {seed}, power {power}: {solution}");
    }
}

#[test]
fn a_mixture_that_collapses_on_one_point_is_unbounded() {
    fn f<D: Real>(p: &[D]) -> D {
        let term = |y: f64| {
            let own = -p[1] - ((-p[0] + y) / p[1].exp()).powi(2) * 0.5;
            -sgn::math::log_sum_exp(&[D::from(-0.5 * y * y), own])
        };
        [-1.3, -0.6, -0.2, 0.1, 0.5, 1.1, 4.0]
            .map(term)
            .into_iter()
            .sum()
    }
    for start in [[4.0, 0.0], [3.7, -1.0]] {
        for solution in on_both!(f, start) {
            assert_eq!(falls_along(&solution), [(1, false)]);
            assert!(solution.stop.to_string().contains("x[1] falls"));
            assert!(solution.iterations < 300, "{solution}");
        }
    }
}

#[test]
fn a_logarithm_far_above_zero_is_still_unbounded() {
    for solution in on_both!(|x| -DualNum::ln(&x[0]) + 1000.0, [2.0]) {
        assert_eq!(falls_along(&solution), [(0, true)]);
    }
}

#[test]
fn f_is_finite_at_every_x_returned() {
    fn f<D: Real>(x: &[D], edge: f64) -> D {
        (-x[0] / edge + 1.0).powf(1.5) - x[0]
    }
    for edge in (90..110).map(f64::from) {
        for budget in [10, 20, 30, 1000] {
            let options = || Options::default().tolerance(0.0).max_iterations(budget);
            for solution in on_both!(|x| f(x, edge), [0.0], options()) {
                assert_close(&[f(&solution.x, edge)], &[solution.value], 1e-12);
            }
        }
    }
}

#[test]
fn a_logarithm_of_zero_is_named() {
    fn f<D: Real>(p: &[D]) -> D {
        let term = |(x, y): (f64, f64)| {
            let q = ((-p[0] - p[1] * x).exp() + 1.0).recip();
            -q.ln() * y - (-q + 1.0).ln() * (1.0 - y)
        };
        let rows = [1.0, 2.0, 3.0, 4.0, 5.0, 60.0]
            .into_iter()
            .zip([0.0, 0.0, 1.0, 0.0, 1.0, 1.0]);
        rows.map(term).sum()
    }
    for solution in on_both!(f, [0.0; 2]) {
        let message = solution.stop.to_string();
        assert!(
            matches!(solution.stop, Stop::Stalled { at_edge: true, .. }),
            "{solution}"
        );
        assert!(message.contains("logarithm of 0") && message.contains("softplus"));
    }
}

#[test]
fn the_square_of_an_angle_converges_where_its_cosine_is_one() {
    fn turn<D: RealField + Copy>(p: &[D]) -> D {
        let [roll, pitch, yaw] = [0.3, -0.2, 0.5].map(nalgebra::convert);
        let goal = Rotation3::from_euler_angles(roll, pitch, yaw);
        Rotation3::from_euler_angles(p[0], p[1], p[2])
            .angle_to(&goal)
            .powi(2)
    }
    fn arc<D: Real>(p: &[D]) -> D {
        ((p[0] - 0.3).cos() * (p[1] + 0.2).cos()).acos().powi(2)
    }
    for solution in on_both!(turn, [0.1; 3]) {
        assert_minimum(&solution, 0.0, 1e-14);
        assert_close(&solution.x, &[0.3, -0.2, 0.5], 1e-7);
    }
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    for _ in 0..20 {
        let start = uniform(&mut rng, 2, -0.5..0.5);
        on_both!(arc, &start)
            .iter()
            .for_each(|solution| assert_minimum(solution, 0.0, 1e-14));
    }
}
