//! Runs with constraints or kinks resume to the same bits.

use super::*;

#[test]
fn quadratic_programs_resume_to_the_same_bits() {
    let bowl = |x: &[Tracer]| (x[0] - x[1] * 3.0) * (x[0] - x[1] * 3.0) - x[2] * 40.0 + x[1];
    // These have a minimum, no feasible point, and a ray of descent.
    for (slope, least) in [(20.0, -4.0), (20.0, 9.0), (0.0, -4.0)] {
        let limits = |x: &[Tracer]| {
            vec![
                Constraint::at_most(x[0] + x[1] + x[2] * slope, 2.0),
                Constraint::at_least(x[0] + x[1], least),
                Constraint::between(x[0] - x[1], 0.5, 7.0),
            ]
        };
        let options = Options::default().bounds(&[-9.0, -9.0, 0.0], &[f64::INFINITY; 3]);
        check_stops_under(&bowl, &limits, &[0.0; 3], options, Duration::MAX);
    }
}

#[test]
fn cones_and_recoveries_resume_to_the_same_bits() {
    fn length<D: Real>(x: &[D]) -> D {
        x.iter().map(|&x| x * x).sum::<D>().sqrt()
    }
    let groups =
        |x: &[Tracer]| length(&x[..2]) * 3.0 + length(&x[2..]) + (x[0] + x[2] * 2.0 - 3.0).powi(2);
    let budget = |x: &[Tracer]| vec![Constraint::at_most(length(&x[1..]), 0.5)];
    check_stops_of(&groups, &[0.0; 4], Options::default(), Duration::MAX);
    check_stops_under(
        &groups,
        &budget,
        &[0.0; 4],
        Options::default(),
        Duration::MAX,
    );

    // These start on a maximum, need a new scaling, and end in the restoration.
    type Limits = fn(&[Tracer]) -> Vec<Constraint<Tracer>>;
    let limits: [Limits; 3] = [
        |x| vec![Constraint::equal(x[0] * x[0] + x[1] * x[1], 2.0)],
        |x| {
            x.iter()
                .map(|x| Constraint::at_least(x.exp(), 1e-12))
                .collect()
        },
        |x| {
            vec![
                Constraint::at_most(x[0] * x[0] + x[1] * x[1], 1.0),
                Constraint::at_least(x[0] * x[1], 3.0),
            ]
        },
    ];
    for limits in limits {
        check_stops_under(
            &|x| x[0] + x[1],
            &limits,
            &[1.0; 2],
            Options::default(),
            Duration::MAX,
        );
    }
}

#[test]
fn runs_with_constraints_or_kinks_resume_to_the_same_bits() {
    let (problem, start) = (Logistic::generate(200, 10, 4, 1), [0.0; 10]);
    let ball = |w: &[Tracer], most: f64| {
        vec![
            Constraint::at_most(w.iter().map(|&w| w * w).sum(), 1.0),
            Constraint::at_least(w[0] + w[1], most),
        ]
    };
    let fused = |w: &[Tracer]| {
        problem.loss(w)
            + w.windows(2)
                .map(|w| sgn::math::max(w[0] - w[1], w[1] - w[0]))
                .sum::<Tracer>()
                * 0.02
    };
    for interval in [Duration::ZERO, Duration::MAX] {
        for sketch in [Sketch::Auto, Sketch::Coordinates(5)] {
            let options = || {
                Options::default()
                    .sketch(sketch.clone())
                    .max_iterations(400)
            };
            check_stops_of(&|w| problem.lasso_loss(w), &start, options(), interval);
            check_stops_of(&fused, &start, options(), interval);
            check_stops_under(&fused, &|w| ball(w, 0.5), &start, options(), interval);
            // The second cannot be met.
            for most in [0.5, 5.0] {
                check_stops_under(
                    &|w| objective(&problem, w),
                    &|w| ball(w, most),
                    &start,
                    options(),
                    interval,
                );
            }
        }
        for most in [0.5, 5.0] {
            let budget = |w: &[Tracer]| {
                let magnitudes = w.iter().map(|&w| sgn::math::max(w, -w)).sum();
                vec![
                    Constraint::at_most(magnitudes, 1.0),
                    Constraint::at_least(w[0] + w[1], most),
                ]
            };
            check_stops_under(
                &|w| objective(&problem, w),
                &budget,
                &start,
                Options::default(),
                interval,
            );
        }
        check_stops_under(
            &collocation::cost,
            &collocation::dynamics,
            &[0.0; 150],
            collocation::options(50),
            interval,
        );
    }

    let folder = tempfile::tempdir().unwrap();
    let saving = || Options::default().checkpoint(folder.path().join("run"), Duration::ZERO);
    let resume = |limits: Limits<'_, Tracer>| {
        sgn::minimize_subject_to(|w| problem.loss(w), limits, start, saving())
    };
    resume(&|w| ball(w, 0.5)).unwrap();
    assert!(
        resume(&|w| ball(w, 0.6))
            .unwrap_err()
            .to_string()
            .contains("2 constraints")
    );
    assert!(
        resume(&|w| ball(&w[1..], 0.5))
            .unwrap_err()
            .to_string()
            .contains("other constraints")
    );
    assert!(resume(&|_| Vec::new()).is_err());
}
