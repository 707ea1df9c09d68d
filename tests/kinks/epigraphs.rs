//! Kinks and norms that the interior method takes as epigraphs and cones.

use super::*;

fn options() -> Options {
    Options::default().max_iterations(2000)
}

#[track_caller]
fn assert_least(fit: &Solution, least: f64, most_iterations: usize) {
    assert!(
        fit.converged()
            && (fit.value - least).abs() <= 1e-9 * least.abs().max(1.0)
            && fit.iterations <= most_iterations,
        "{fit}"
    );
}

fn magnitudes(w: &[Tracer]) -> Tracer {
    w.iter().map(|w| w.abs()).sum()
}

#[test]
fn slopes_far_from_one_do_not_decide_the_outcome() {
    let deviations = |x: &[Tracer]| {
        let each = (1..).zip([1.0, 3.0, 2.0]);
        each.map(|(k, y)| (x[0] + x[1] * (1e12 * f64::from(k)) - y).abs())
            .sum()
    };
    assert_least(
        &sgn::minimize(deviations, [0.0; 2], options()).unwrap(),
        1.5,
        40,
    );

    let distance = |x: &[Tracer]| (x[0] * 1e11 - 2.0).powi(2) + (x[1] - 1.0).powi(2);
    let budget = |x: &[Tracer]| vec![Constraint::at_most(magnitudes(&[x[0] * 1e11, x[1]]), 2.0)];
    assert_least(
        &sgn::minimize_subject_to(distance, budget, [0.0; 2], options()).unwrap(),
        0.5,
        20,
    );
}

#[test]
fn a_kink_in_a_constraint_may_be_far_from_the_start() {
    let f = |x: &[Tracer]| (x[0] + x[1]) * 3.0 + (x[0] + x[1] * 3.0 - 347.0).powi(2) * 0.5;
    let diamond = |x: &[Tracer]| {
        vec![Constraint::at_most(
            magnitudes(&[x[0] - 505.0, x[1] + 52.0]),
            2.0,
        )]
    };
    let fit = sgn::minimize_subject_to(f, diamond, [0.0; 2], options()).unwrap();
    assert_least(&fit, 1353.0, 30);
    assert_close(&fit.x, &[503.0, -52.0], 1e-9);
}

#[test]
fn long_and_short_weights_have_a_gross_of_one() {
    let nearest = |a: [f64; 4], least: f64| {
        let distance = |w: &[Tracer]| w.iter().zip(a).map(|(&w, a)| (w - a).powi(2)).sum();
        let gross = |w: &[Tracer]| vec![Constraint::between(magnitudes(w), least, 1.0)];
        let fit = sgn::minimize_subject_to(distance, gross, [0.25, -0.25, 0.25, -0.25], options())
            .unwrap();
        assert!(fit.converged(), "{fit}");
        fit.x
    };
    for least in [1.0, 0.8] {
        let shrunk = nearest([1.0, -0.6, 0.1, -0.2], least);
        assert_close(&shrunk, &[0.7, -0.3, 0.0, 0.0], 1e-9);
        assert_eq!(shrunk[2..], [0.0; 2]);
        // Here the lower limit holds, so the kinks are concave, and the minimum is off them.
        let spread = (least - 0.4) / 4.0;
        let stretched = nearest([0.1, -0.1, 0.05, -0.15], least);
        assert_close(
            &stretched,
            &[0.1 + spread, -0.1 - spread, 0.05 + spread, -0.15 - spread],
            1e-9,
        );
    }
}

#[test]
fn a_limit_on_turnover_takes_few_iterations() {
    let targets: Vec<f64> = (0..3000).map(|i| f64::from(i * i).sin()).collect();
    let distance = |x: &[Tracer]| x.iter().zip(&targets).map(|(&x, &a)| (x - a).powi(2)).sum();
    let turnover = |x: &[Tracer]| vec![Constraint::at_most(magnitudes(x), 300.0)];
    let fit = sgn::minimize_subject_to(distance, turnover, vec![0.0; 3000], options()).unwrap();
    // The nearest point is a soft threshold at half the multiplier.
    let soft = |a: &f64| a.signum() * (a.abs() - 0.5 * fit.multipliers[0]).max(0.0);
    let nearest: Vec<f64> = targets.iter().map(soft).collect();
    assert!(fit.converged() && fit.iterations <= 20, "{fit}");
    assert_close(&[nearest.iter().map(|x| x.abs()).sum()], &[300.0], 1e-9);
    assert_close(&fit.x, &nearest, 1e-9);
    assert!(
        fit.x
            .iter()
            .zip(&nearest)
            .all(|(x, own)| (*x == 0.0) == (*own == 0.0))
    );
}

/// Chebyshev: the best quartic misses t⁵ by 1/16.
#[test]
fn the_largest_of_thousands_of_errors_takes_tens_of_iterations() {
    let worst = |c: &[Tracer]| {
        let points = (0..=10_000).map(|i| (std::f64::consts::PI * f64::from(i) / 1e4).cos());
        let error = |t: f64| (score(c, &[0, 1, 2, 3, 4].map(|k| t.powi(k))) - t.powi(5)).abs();
        points.map(error).fold(f64::NEG_INFINITY.into(), max)
    };
    assert_least(
        &sgn::minimize(worst, [0.0; 5], options()).unwrap(),
        0.0625,
        25,
    );
}

#[test]
fn a_broken_line_may_bend_at_one_of_its_data() {
    let misfit = |p: &[Tracer]| {
        let line = |x: f64| p[0] + p[1] * x + p[2] * max(-p[3] + x, 0.0.into());
        let data = (0..).zip([0.0, 0.0, 0.0, -0.5, 1.0, 2.0, 3.0]);
        data.map(|(x, y)| (line(f64::from(x)) - y).powi(2)).sum()
    };
    let fit = sgn::minimize(misfit, [0.0, 0.0, 1.0, 2.5], options()).unwrap();
    assert_least(&fit, 3.0 / 26.0, 200);
    assert_eq!(fit.x[3], 3.0);
}

#[test]
fn a_long_norm_agrees_with_its_square() {
    let data = regression(60, 40, 7);
    let weight = 4.0;
    let ridge = solve(
        |w| squares(w, &data) + score_squared(w) * weight,
        &[0.0; 40],
        options(),
    );
    let radius = score_squared(&ridge.x).sqrt();
    let ball = |w: &[Tracer]| vec![Constraint::at_most(score_squared(w).sqrt(), radius)];
    let fit = sgn::minimize_subject_to(|w| squares(w, &data), ball, [0.0; 40], options()).unwrap();
    assert!(fit.converged() && fit.iterations <= 20, "{fit}");
    assert_close(&fit.x, &ridge.x, 1e-9);
    assert_close(&fit.multipliers, &[2.0 * weight * radius], 1e-8);
    assert!(
        fit.estimates(|w| squares(w, &data), Loss::NegativeLogLikelihood, Traced)
            .is_ok()
    );
}

/// This minimum and the next are Clarabel's too.
#[test]
fn a_rendezvous_coasts_between_a_few_burns() {
    let plan = common::norms::rendezvous(100, options()).unwrap();
    assert_least(&plan, 5.073_347_395, 40);
    let burns = plan
        .x
        .chunks(9)
        .filter(|step| step[..3] != [0.0; 3])
        .count();
    assert!((2..10).contains(&burns), "{burns}");
}

#[test]
fn a_picture_is_denoised_in_tens_of_iterations() {
    let fit = common::norms::denoise(&common::norms::picture(32), options()).unwrap();
    assert_least(&fit, 13.312_157_636, 40);
}

/// A fit whose least f is known: data on a model, and errors whose signs balance.
fn planted_fit(rng: &mut ChaCha8Rng, is_minimax: bool) -> (Vec<(Vec<f64>, f64)>, f64) {
    let size = rng.random_range(1..7);
    let integers = |rng: &mut ChaCha8Rng| -> Vec<f64> {
        (0..size)
            .map(|_| f64::from(rng.random_range(-4..5)))
            .collect()
    };
    let (truth, mut rows, mut least) = (integers(rng), Vec::new(), 0.0);
    let worst = f64::from(rng.random_range(1..5));
    // Three rows with a + b + c = 0 have errors of one sign, so no change of the model lowers them all, or their sum.
    for _ in 0..rng.random_range(1..5) {
        let (a, b, sign) = (
            integers(rng),
            integers(rng),
            [-1.0, 1.0][rng.random_range(0..2)],
        );
        let c = a.iter().zip(&b).map(|(a, b)| -a - b).collect();
        for row in [a, b, c] {
            let error = if is_minimax {
                worst
            } else {
                f64::from(rng.random_range(0..5))
            };
            least = if is_minimax { worst } else { least + error };
            rows.push((score(&truth, &row) + sign * error, row));
        }
    }
    for _ in 0..rng.random_range(0..8) {
        let (row, error) = (
            integers(rng),
            f64::from(is_minimax) * worst * rng.random_range(-1.0..1.0),
        );
        rows.push((score(&truth, &row) + error, row));
    }
    (rows.into_iter().map(|(y, row)| (row, y)).collect(), least)
}

#[test]
fn planted_median_and_minimax_fits_get_no_false_verdict_in_any_units() {
    let (draws, mut false_verdicts, mut unsolved) = (common::draws(600), Vec::new(), Vec::new());
    for seed in 0..draws {
        let (rng, is_minimax) = (&mut ChaCha8Rng::seed_from_u64(seed), seed % 2 == 1);
        let (mut rows, least) = planted_fit(rng, is_minimax);
        // Powers of two keep the planted sums exact.
        let digits = [0.0, 10.0, 30.0][seed as usize % 3];
        let units: Vec<f64> = (0..=rows[0].0.len())
            .map(|_| (digits * rng.random_range(-1.0..1.0_f64)).round().exp2())
            .collect();
        let (&unit, units) = units.split_first().unwrap();
        for (row, y) in &mut rows {
            row.iter_mut()
                .zip(units)
                .for_each(|(entry, own)| *entry *= own);
            *y *= unit;
        }
        let f = |w: &[Tracer]| {
            let errors = rows.iter().map(|(row, y)| (score(w, row) - *y).abs());
            if is_minimax {
                errors.fold(0.0.into(), max)
            } else {
                errors.sum()
            }
        };
        // No fit can do better than the least, and no sum of errors can outweigh this slope.
        let (start, kind) = (vec![0.0; units.len()], seed / 6 % 4);
        let slope = units[0] + rows.iter().map(|row| row.0[0].abs()).sum::<f64>();
        let too_good = |w: &[Tracer]| vec![Constraint::at_most(f(w), (least - 0.5) * unit)];
        let fit = match kind {
            0 => sgn::minimize_subject_to(|w| w[0], too_good, start, options()),
            1 => sgn::minimize(|w| f(w) - w[0] * slope, start, options()),
            _ => sgn::minimize(f, start, options()),
        }
        .unwrap();
        let report = format!(
            "seed {seed}: kind {kind} with {least}, but f = {} and {}",
            fit.value / unit,
            fit.stop
        );
        let is_least = (fit.value / unit - least).abs() <= 1e-7 * least.max(1.0);
        match fit.stop {
            Stop::Infeasible { .. } if kind == 0 => (),
            Stop::Unbounded { .. } if kind == 1 => (),
            _ if kind > 1 && fit.converged() && is_least => (),
            Stop::Stalled { .. } | Stop::IterationLimit { .. } => unsolved.push(report),
            _ => false_verdicts.push(report),
        }
    }
    assert!(
        false_verdicts.is_empty() && 200 * unsolved.len() < draws as usize,
        "{false_verdicts:#?}\n{unsolved:#?}"
    );
}

/// The same fit in centred and scaled times is the reference.
#[test]
fn polynomials_in_large_numbers_never_converge_falsely() {
    let mut failures = Vec::new();
    for seed in 0..180 {
        let (rng, degree) = (&mut ChaCha8Rng::seed_from_u64(seed), 1 + seed as usize % 5);
        let (is_minimax, [first, span]) = (
            seed % 2 == 1,
            [[0.0, 500.0], [0.0, 5e4], [1.6e9, 1e8]][seed as usize % 3],
        );
        let data: Vec<[f64; 2]> = (0..30)
            .map(|_| rng.random_range(0.0..1.0_f64))
            .map(|t| [t, (3.0 * t).sin() + 0.2 * (1e3 * t).sin()])
            .collect();
        let fit = |first: f64, span: f64| {
            let f = |c: &[Tracer]| {
                let model = |x: f64| {
                    c.iter()
                        .rev()
                        .fold(Tracer::from(0.0), |sum, &c| sum * x + c)
                };
                let errors = data
                    .iter()
                    .map(|&[t, y]| (model(first + span * t) - y).abs());
                if is_minimax {
                    errors.fold(0.0.into(), max)
                } else {
                    errors.sum()
                }
            };
            sgn::minimize(f, vec![0.0; degree + 1], options()).unwrap()
        };
        let (reference, fit) = (fit(-1.0, 2.0), fit(first, span));
        let report = format!(
            "seed {seed}: {}, but f = {} and {}",
            reference.value, fit.value, fit.stop
        );
        assert!(reference.converged(), "{reference}");
        // Beyond a cubic, the powers of such timestamps are dependent to eight digits or more.
        let may_stall = first > 0.0 && degree > 3;
        let is_right = match fit.converged() {
            true => fit.value <= reference.value * (1.0 + 1e-6),
            false => may_stall && fit.stop.to_string().contains("centre the data"),
        };
        failures.extend((!is_right).then_some(report));
    }
    assert!(failures.is_empty(), "{failures:#?}");
}

/// It is 1 + ‖(x, y)‖, but the recording holds only its Taylor polynomial.
#[test]
fn a_repeated_eigenvalue_is_blamed_as_a_kink() {
    let largest = |x: &[Tracer]| {
        let matrix = DMatrix::from_row_slice(2, 2, &[x[0] + 1.0, x[1], x[1], -x[0] + 1.0]);
        math::symmetric_eigenvalues(&matrix)[1]
    };
    let fit = sgn::minimize(largest, [1.0, 0.5], options()).unwrap();
    assert!((fit.value - 1.0).abs() < 1e-8, "{fit}");
    assert!(
        fit.converged() || fit.stop.to_string().contains("kink"),
        "{fit}"
    );
}

#[test]
fn programs_with_norms_are_told_infeasible_or_unbounded() {
    let length = |x: &[Tracer]| score_squared(x).sqrt();
    let apart = |x: &[Tracer]| {
        vec![
            Constraint::at_most(length(x), 1.0),
            Constraint::at_least(x[1], -5.0),
            Constraint::at_least(x[0] + x[2], 3.0),
        ]
    };
    let fit = sgn::minimize_subject_to(|x| x[1], apart, [0.0; 3], options()).unwrap();
    assert!(
        matches!(&fit.stop, Stop::Infeasible { constraints, violation, .. } if *constraints == [0, 2] && *violation == fit.violation)
            && fit.iterations < 80,
        "{fit}"
    );
    let cone = |x: &[Tracer]| vec![Constraint::at_most(length(&x[1..]) - x[0], 0.0)];
    let fit = sgn::minimize_subject_to(|x| x[0] - x[1] * 2.0, cone, [0.0; 3], options()).unwrap();
    assert!(matches!(fit.stop, Stop::Unbounded { .. }), "{fit}");
}

/// Each group's minimum is its centre shrunk towards 0 by the weight.
#[test]
fn groups_of_any_size_are_shrunk_as_their_closed_form_says() {
    let mut failures = Vec::new();
    for seed in 0..common::draws(300) {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let (each, groups) = (rng.random_range(2..20), rng.random_range(1..6));
        let unit = 10f64.powi(rng.random_range(-6..7));
        let centre: Vec<f64> = (0..each * groups)
            .map(|_| rng.random_range(-1.0..1.0))
            .collect();
        let weight = rng.random_range(0.2..0.9) * (each as f64).sqrt();
        let f = |x: &[Tracer]| {
            let x: Vec<Tracer> = x.iter().map(|&x| x / unit).collect();
            let misfit: Tracer = x.iter().zip(&centre).map(|(&x, &a)| (x - a).powi(2)).sum();
            misfit * 0.5
                + x.chunks(each)
                    .map(|own| score_squared(own).sqrt())
                    .sum::<Tracer>()
                    * weight
        };
        let fit = sgn::minimize(f, vec![0.0; centre.len()], options()).unwrap();
        let is_right = |(x, centre): (&[f64], &[f64])| {
            let kept = (1.0 - weight / score_squared(centre).sqrt()).max(0.0);
            (x.iter().zip(centre))
                .all(|(x, a)| (x / unit - kept * a).abs() <= 1e-7 * f64::from(kept > 0.0))
        };
        if !(fit.converged() && fit.x.chunks(each).zip(centre.chunks(each)).all(is_right)) {
            failures.push(format!("seed {seed}: {} in {}", fit.stop, fit.iterations));
        }
    }
    assert!(failures.is_empty(), "{}: {failures:#?}", failures.len());
}
