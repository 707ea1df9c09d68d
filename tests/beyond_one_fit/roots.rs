//! Systems of equations.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use sgn::prelude::*;
use sgn::{Tracer, find_root};

use crate::assert_refused;
use crate::common::mgh::systems::{self, FACTORS, bratu};
use crate::common::{assert_close, draws};

type Residuals = fn(&[Tracer]) -> Vec<Tracer>;

fn solve(residuals: impl Fn(&[Tracer]) -> Vec<Tracer>, x0: &[f64]) -> Solution {
    find_root(residuals, x0, Options::default()).unwrap()
}

#[track_caller]
fn assert_root(root: Solution, expected: &[f64], tolerance: f64) {
    assert!(
        root.converged() && matches!(root.stop, Stop::Root { .. }),
        "{root}"
    );
    assert_close(&root.x, expected, tolerance);
}

#[track_caller]
fn missing(run: &Solution) -> &[usize] {
    match &run.stop {
        Stop::NoRoot { equations, .. } if !run.converged() => equations,
        _ => panic!("{run}"),
    }
}

#[test]
fn published_systems_have_as_many_roots_as_minpack_finds_and_no_false_one() {
    // What the group `roots` of the benchmark gets from MINPACK's hybrid method.
    const MINPACK: usize = 55;
    let mut found = 0;
    for system in systems::all() {
        for factor in FACTORS {
            let run = solve(|x| system.residuals(x), &system.start(factor));
            assert_eq!(
                run.converged(),
                system.is_root(&run.x),
                "{} from {factor}: {run}",
                system.name
            );
            found += usize::from(run.converged());
        }
    }
    assert!(found >= MINPACK, "{found}");
}

#[test]
fn bratu_takes_a_few_iterations_on_a_fine_grid_and_has_no_root_past_its_fold() {
    let root = solve(|u| bratu(u, 1.0), &vec![0.0; 100_000]);
    assert!(root.converged() && root.iterations <= 8, "{root}");
    assert!((root.x[50_000] - 0.1405392).abs() < 1e-7);
    // The fold is at λ = 3.5138.
    assert!(solve(|u| bratu(u, 3.5), &vec![0.0; 100_000]).converged());
    assert!(!missing(&solve(|u| bratu(u, 3.6), &[0.0; 50])).is_empty());
}

#[test]
fn a_dip_of_the_squares_is_no_root() {
    let cubic = solve(|x| vec![x[0].powi(3) - x[0] * 2.0 + 2.0], &[0.0]);
    assert_eq!(
        cubic.converged(),
        (cubic.x[0] + 1.769292354238631).abs() < 1e-12,
        "{cubic}"
    );

    let none = solve(
        |x| vec![x[0] - 2.0, x[1] * x[1] + 1.0, x[2].exp() - 3.0],
        &[1.0; 3],
    );
    assert_eq!(missing(&none), [1]);
    assert!(
        none.to_string().contains("equation 1 misses") && (none.violation - 1.0).abs() < 1e-9,
        "{none}"
    );
}

#[test]
fn small_residuals_asymptotes_jumps_and_poles_are_no_roots() {
    let cases: [(Residuals, &[f64]); 8] = [
        (|x| vec![x[0] * x[0] + 1e-30], &[1.0]),
        (|x| vec![(x[0].sin() + 2.0) * 1e-40], &[1.0]),
        (|x| vec![(-x[0]).exp()], &[0.0]),
        (|x| vec![x[0].tanh() - 1.0, x[1] - 3.0], &[15.0, 0.0]),
        (|x| vec![x[0].recip()], &[1.0]),
        (|x| vec![(x[0] - 1.0).recip() + (x[0] - 1.0)], &[1.5]),
        (
            |x| vec![x[0] - 1.0 + if x[0] > 1.0 { 0.5 } else { -0.5 }],
            &[3.0],
        ),
        (|x| vec![x[0] - 1.0, x[0] - 1.0 - 1e-11], &[0.0]),
    ];
    for (k, (residuals, x0)) in cases.into_iter().enumerate() {
        let run = solve(residuals, x0);
        assert!(!run.converged(), "{k}: {run}");
    }
}

#[test]
fn an_equation_that_rounding_swallows_far_out_has_no_root_there() {
    fn gap<D: Real>(x: &[D]) -> Vec<D> {
        vec![(x[0] + 1.0).ln() - x[0].ln()]
    }
    let cases: [Residuals; 5] = [
        gap,
        |x| vec![(x[0] + 1.0).sqrt() - x[0].sqrt()],
        |x| vec![x[0].ln() - math::digamma(x[0])],
        |x| vec![(x[0].recip() + 1.0).powd(x[0]) - 3.0],
        |x| vec![(x[0] + 1.0).powi(2) - x[0] * x[0] - x[0] * 2.0],
    ];
    for x0 in (0..20).map(|k| 0.5 * 1.4_f64.powi(k)) {
        for (k, residuals) in cases.into_iter().enumerate() {
            let run = solve(residuals, &[x0]);
            assert!(!run.converged(), "{k} from {x0}: {run}");
        }
        let direct = find_root(gap, [x0], Options::default().engine(Direct)).unwrap();
        assert!(!direct.converged(), "{x0}: {direct}");
    }
    for residuals in [gap, |x: &[Tracer]| vec![x[0].recip()]] {
        assert!(solve(residuals, &[1.0]).to_string().contains("x[0] rises"));
    }

    // A far root stands, and so does one beside an equation that always holds.
    assert_root(solve(|x| vec![gap(x)[0] - 1e-5], &[1.0]), &[99_999.5], 1e-4);
    let beside = |x: &[Tracer]| {
        vec![
            x[0].ln() - 20.0,
            x[0].sin().powi(2) + x[0].cos().powi(2) - 1.0,
        ]
    };
    assert!(solve(beside, &[1.0]).converged());
}

#[test]
fn a_loose_tolerance_makes_no_root_past_a_fold() {
    for tolerance in [1e-2, 1e-3, 1e-4, 1e-5, 1e-6] {
        let options = Options::default().tolerance(tolerance);
        let at =
            |strength| find_root(|u| bratu(u, strength), [0.0; 1000], options.clone()).unwrap();
        assert!(at(1.0).converged() && !at(4.0).converged(), "{tolerance}");
    }
}

#[test]
fn multiple_roots_and_roots_at_zero_are_found() {
    assert_root(solve(|x| vec![(x[0] - 1.0).powi(2)], &[3.0]), &[1.0], 1e-7);
    assert_root(solve(|x| vec![x[0].powi(3)], &[3.0]), &[0.0], 0.0);
    assert_root(
        solve(|x| vec![x[0].atan(), x[1].sinh() + x[0]], &[10.0, 0.5]),
        &[0.0; 2],
        1e-14,
    );
    assert_root(solve(|x| vec![x[0] - 3.0], &[3.0]), &[3.0], 0.0);
}

#[test]
fn units_do_not_change_the_root() {
    for seed in 0..draws(100) {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let [unit, factor] =
            [(); 2].map(|()| [(); 3].map(|()| 10_f64.powi(rng.random_range(-30..30))));
        let residuals = |x: &[Tracer], lift: f64| {
            let [a, b, c] = [0, 1, 2].map(|j| x[j] / unit[j]);
            let plain = [a * a + b * b - 25.0 + lift, a - b - 1.0, c.exp() - a];
            Vec::from_iter((0..3).map(|i| plain[i] * factor[i]))
        };
        let x0 = unit.map(|unit| 5.0 * unit);
        let root = solve(|x| residuals(x, 0.0), &x0);
        assert!(root.converged(), "{seed}: {root}");
        assert_close(
            &[0, 1, 2].map(|j| root.x[j] / unit[j]),
            &[4.0, 3.0, 4_f64.ln()],
            1e-12,
        );
        assert!(!solve(|x| residuals(x, 26.0), &x0).converged(), "{seed}");
    }
}

#[test]
fn systems_need_not_be_square() {
    let sphere = solve(
        |x| vec![x.iter().map(|x| x * x).sum::<Tracer>() - 4.0],
        &[3.0, -1.0, 2.0],
    );
    assert!(
        sphere.converged() && (sphere.x.iter().map(|x| x * x).sum::<f64>() - 4.0).abs() < 1e-13
    );

    let decay = |p: &[Tracer], error: f64| {
        let residual = |t: f64| p[0] * (-p[1] * t).exp() - 2.0 * (-0.3 * t).exp() - error * t.sin();
        Vec::from_iter((0..12).map(f64::from).map(residual))
    };
    assert_root(solve(|p| decay(p, 0.0), &[1.0, 1.0]), &[2.0, 0.3], 1e-12);
    assert!(missing(&solve(|p| decay(p, 1e-6), &[1.0, 1.0])).len() > 2);
}

#[test]
fn a_sum_in_every_equation_stays_cheap() {
    let residuals = |x: &[Tracer]| {
        let mean = x.iter().copied().sum::<Tracer>() / x.len() as f64;
        Vec::from_iter(
            (0..)
                .zip(x)
                .map(|(i, x)| x.powi(3) + x + mean - f64::from(i % 2) * 4.0 + 2.0),
        )
    };
    let root = solve(residuals, &vec![0.5; 20_000]);
    assert!(root.iterations < 15);
    assert_root(root, &[-1.0, 1.0].repeat(10_000), 1e-10);
}

#[test]
fn bounds_choose_a_root_or_exclude_all() {
    let within = |lower: f64, upper: f64, x0: f64| {
        let options = Options::default().bounds(&[lower, 0.0], &[upper, 9.0]);
        find_root(
            |x| vec![x[0] * x[0] - 4.0, x[1] - x[0].abs()],
            [x0, 0.0],
            options,
        )
        .unwrap()
    };
    assert_root(within(-5.0, -1.0, 1.0), &[-2.0, 2.0], 1e-14);
    assert_root(within(0.5, 2.0, 1.0), &[2.0, 2.0], 1e-14);
    let outside = within(3.0, 5.0, 4.0);
    assert!(
        missing(&outside).contains(&0) && outside.x[0] == 3.0,
        "{outside}"
    );
}

#[test]
fn the_other_engine_and_the_budgets_work() {
    let direct = find_root(
        |u| bratu(u, 1.0),
        [0.0; 9],
        Options::default().engine(Direct),
    )
    .unwrap();
    assert_root(direct, &solve(|u| bratu(u, 1.0), &[0.0; 9]).x, 1e-13);
    let with = |options| {
        find_root(|u| bratu(u, 1.0), [0.0; 9], options)
            .unwrap()
            .stop
    };
    assert!(matches!(
        with(Options::default().max_iterations(1)),
        Stop::IterationLimit { .. }
    ));
    assert!(matches!(
        with(Options::default().stop_flag(Arc::new(AtomicBool::new(true)))),
        Stop::Cancelled
    ));
}

#[test]
fn a_noisy_equation_needs_a_looser_tolerance() {
    let noisy =
        |x: &[Tracer]| vec![x[0].exp() - 2.0 + 1e-9 * (1e13 * math::value(x[0])).sin().signum()];
    let root = find_root(noisy, [3.0], Options::default().tolerance(1e-7)).unwrap();
    assert_root(root, &[2_f64.ln()], 1e-6);
}

#[test]
fn bad_systems_are_refused() {
    let start = |residuals: Residuals, x0: &[f64]| find_root(residuals, x0, Options::default());
    assert_refused(start(|_| Vec::new(), &[1.0]), "number of equations");
    assert_refused(
        start(|x| vec![x[0], x[0].ln()], &[-1.0]),
        "equation 1 at x0",
    );
    assert_refused(
        start(|x| vec![x[0] - 5.0; 1 + usize::from(x[0] > 2.0)], &[1.0]),
        "number of residuals",
    );
    assert!(start(|x| x.to_vec(), &[]).is_err() && start(|x| x.to_vec(), &[f64::NAN]).is_err());
}
