//! Kinks together with constraints.

use super::*;

#[test]
fn kinks_under_constraints() {
    fn turnover<D: Real>(w: &[D]) -> D {
        w.iter()
            .zip([0.9, 0.5, 0.1, -0.2])
            .map(|(&w, a)| (w - a).powi(2) * 0.5 + w.abs() * 0.3)
            .sum()
    }
    let fit = sgn::minimize_subject_to(
        turnover,
        |w| vec![Constraint::equal(w.iter().sum(), 1.0)],
        [0.25; 4],
        Options::default(),
    )
    .unwrap();
    assert!(fit.converged() && fit.x[2..] == [0.0; 2], "{fit}");
    assert_close(
        &[fit.x[0], fit.x[1], fit.multipliers[0]],
        &[0.7, 0.3, -0.1],
        1e-9,
    );
}

/// The nearest point to `a` within a ball of each of three norms has a closed form.
#[test]
fn kinks_within_constraints() {
    let a = [0.9, -0.5, 0.1, -0.2];
    let nearest = |limits: fn(&[Tracer]) -> Vec<Constraint<Tracer>>| {
        let distance = |w: &[Tracer]| w.iter().zip(a).map(|(&w, a)| (w - a) * (w - a) * 0.5).sum();
        sgn::minimize_subject_to(distance, limits, [0.3, 1.0, -0.4, 0.0], Options::default())
            .unwrap()
    };
    fn magnitudes<D: Real>(w: &[D]) -> D {
        w.iter().map(|w| w.abs()).sum()
    }
    fn length<D: Real>(w: &[D]) -> D {
        w.iter().map(|&w| w * w).sum::<D>().sqrt()
    }

    let fit = nearest(|w| vec![Constraint::at_most(magnitudes(w), 0.8)]);
    assert!(
        fit.converged() && fit.active[0] && fit.x[2..] == [0.0; 2],
        "{fit}"
    );
    assert_close(
        &[fit.x[0], fit.x[1], fit.multipliers[0]],
        &[0.6, -0.2, 0.3],
        1e-9,
    );

    let fit = nearest(|w| {
        vec![Constraint::at_least(
            -w.iter().fold(w[0], |most, &w| max(most, max(w, -w))),
            -0.4,
        )]
    });
    assert!(fit.converged(), "{fit}");
    assert_close(&fit.x, &[0.4, -0.4, 0.1, -0.2], 1e-9);
    assert_close(&fit.multipliers, &[-0.6], 1e-9);

    // The cone ‖(w₂, w₃)‖ ≤ w₁ is nearest at its tip.
    let fit = nearest(|w| vec![Constraint::at_most(length(&w[2..]) - w[1], 0.0)]);
    assert!(fit.converged(), "{fit}");
    assert_close(&fit.x, &[0.9, 0.0, 0.0, 0.0], 1e-9);

    let fit = nearest(|w| vec![Constraint::at_most(magnitudes(w), 2.0)]);
    assert!(fit.converged() && !fit.active[0], "{fit}");
    assert_close(&fit.x, &a, 1e-9);

    let fit = nearest(|w| {
        vec![
            Constraint::at_most(magnitudes(w), 0.5),
            Constraint::equal(w[0] - w[1] * 0.5, 1.0),
        ]
    });
    assert!(
        matches!(&fit.stop, Stop::Infeasible { constraints, .. } if *constraints == [0, 1]),
        "{fit}"
    );
}

/// The lasso's minimum is also that of its squares, among the points of no larger ‖w‖₁.
#[test]
fn a_budget_on_magnitudes_agrees_with_the_lasso() {
    fn magnitudes<D: Real>(w: &[D]) -> D {
        w.iter().map(|w| w.abs()).sum()
    }
    for seed in 0..common::draws(20) {
        let (size, weight) = (3 + seed as usize % 30, 0.02 * (1 + seed % 7) as f64);
        let (data, start) = (regression(2 * size, size, seed), vec![0.0; size]);
        let lasso = solve(
            |w| squares(w, &data) + magnitudes(w) * weight,
            &start,
            Options::default(),
        );
        let budget = magnitudes(&lasso.x);
        let limits = |w: &[Tracer]| vec![Constraint::at_most(magnitudes(w), budget)];
        let fit =
            sgn::minimize_subject_to(|w| squares(w, &data), limits, &start, Options::default())
                .unwrap();
        assert!(fit.converged(), "seed {seed}: {fit}");
        assert_close(&fit.x, &lasso.x, 1e-6);
        assert_close(&fit.multipliers, &[weight], 1e-6);
    }
}

/// Each |r| can be written as a variable t with −t ≤ r ≤ t, which another method then solves.
#[test]
fn sums_of_magnitudes_agree_with_their_constrained_forms() {
    let mut failures = Vec::new();
    for seed in 0..common::draws(200) {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let (size, count) = (rng.random_range(1..8), rng.random_range(1..20));
        let (ridge, unit) = (
            [0.0, 0.5][rng.random_range(0..2)],
            10f64.powi(rng.random_range(-4..5)),
        );
        // Small integers make ties, repeated rows and minima that are not unique.
        let is_coarse: bool = rng.random();
        let mut number = || {
            if is_coarse {
                f64::from(rng.random_range(-2..3))
            } else {
                rng.random_range(-2.0..2.0)
            }
        };
        let mut rows: Vec<(Vec<f64>, f64)> = (0..count)
            .map(|_| ((0..size).map(|_| number() / unit).collect(), number()))
            .collect();
        rows.extend(
            (0..size * (seed as usize % 2))
                .map(|i| ((0..size).map(|j| f64::from(i == j) / unit).collect(), 0.0)),
        );
        let smooth = |x: &[Tracer]| {
            x[..size]
                .iter()
                .map(|&x| score_squared(&[x / unit - 1.0]))
                .sum::<Tracer>()
                * ridge
        };
        let residuals = |x: &[Tracer]| {
            rows.iter()
                .map(|(row, y)| score(&x[..size], row) - *y)
                .collect::<Vec<_>>()
        };
        let kinked = |x: &[Tracer]| {
            smooth(x)
                + residuals(x)
                    .into_iter()
                    .map(nalgebra::ComplexField::abs)
                    .sum::<Tracer>()
        };
        let limits = |x: &[Tracer]| {
            let pairs = residuals(x).into_iter().zip(&x[size..]);
            pairs
                .flat_map(|(r, &t)| [t - r, t + r].map(|room| Constraint::at_least(room, 0.0)))
                .collect()
        };
        let direct = sgn::minimize(kinked, vec![0.0; size], Options::default()).unwrap();
        let lifted = sgn::minimize_subject_to(
            |x| smooth(x) + x[size..].iter().sum::<Tracer>(),
            limits,
            vec![0.0; size + rows.len()],
            Options::default(),
        )
        .unwrap();
        if !(direct.converged()
            && lifted.converged()
            && (direct.value - lifted.value).abs() <= 1e-9 * (1.0 + lifted.value))
        {
            failures.push(format!(
                "seed {seed}: {:e}, {:.40}; {:e}, {:.40}",
                direct.value,
                direct.stop.to_string(),
                lifted.value,
                lifted.stop.to_string()
            ));
        }
    }
    assert!(failures.is_empty(), "{}: {failures:#?}", failures.len());
}
