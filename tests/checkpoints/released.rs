//! Files that earlier releases wrote open whole, and resume to the same minimum.

use super::*;

#[test]
fn a_version_1_file_opens_whole() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("run");
    std::fs::write(&path, VERSION_1).unwrap();
    let solver = resume(&path, 4, Options::default()).unwrap();
    assert_eq!(
        (solver.iterations(), solver.trace().records().len()),
        (10, 11)
    );
    assert_eq!(solver.trace().records()[0].value, 3.0);
    common::assert_close(
        &[solver.value(), solver.trace().records()[10].value],
        &[0.07561620546568418; 2],
        1e-14,
    );
    let solution = solver.run();
    assert!(solution.converged());
    common::assert_close(&solution.x, &[1.0; 4], 1e-10);
}

/// Its large terms cancel, so its value depends on the order in which they are summed.
fn cancelling<D: Real>(x: &[D]) -> D {
    let add = |sum: D, w: &[D]| sum + (w[0].cosh() + 1e7) * 3.0 - (w[1].sinh() * 1e-3 + 1e7) * 3.0;
    x.windows(2).fold(D::from(0.0), add) - 3.0 * (x.len() - 1) as f64 + x[x.len() - 1].powi(2)
}

/// The file holds three iterations by the sweeps, with the default options.
#[test]
fn a_version_1_file_opens_though_its_terms_were_summed_in_another_order() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("run");
    std::fs::write(
        &path,
        include_bytes!("../fixtures/checkpoint-v1-cancelling"),
    )
    .unwrap();
    let options = Options::default().checkpoint(&path, Duration::ZERO);
    let solver = Solver::new(cancelling, [0.0; 160], options).unwrap();
    assert_eq!(solver.iterations(), 3);
    common::assert_close(&[solver.x()[5]], &[1.000_028_433_380_671_7e-3], 1e-6);
}

#[test]
fn a_file_from_each_phase_of_release_3da8f3f_resumes_to_the_same_minimum() {
    // The iteration of the saved state, f there, and the minimum that the release went on to.
    let table = [
        (Phase::Thin, 32, 0.1075225749556, 0.10752240561357),
        (Phase::Lbfgs, 24, 33.2284148522, 33.2284049972315),
        (Phase::Full, 4, 3.727307768513, 3.70142861043002),
        (Phase::Restart, 100, 2.300001064316, 0.0),
        (Phase::Interior, 3, 20.71010467898, 20.6799965884121),
        (Phase::Multipliers, 28, 20.74518211131, 20.6799965884121),
        (Phase::L1, 2, 19.30043322128, 19.2987791681429),
        (Phase::SmoothedKinks, 20, 18.80032176685, 18.7911632816732),
    ];
    let folder = tempfile::tempdir().unwrap();
    for (phase, iterations, value, least) in table {
        let name = format!("checkpoint-3da8f3f-{}", phase.name());
        let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures");
        let path = folder.path().join(&name);
        std::fs::copy(fixtures.join(name), &path).unwrap();
        let options = Options::default().checkpoint(path, Duration::MAX);

        // With no budget, it repeats none of the iterations that followed the saved state.
        let opened = phase.solver(options.clone().max_iterations(0)).unwrap();
        let records = opened.trace().records().to_vec();
        assert_eq!(opened.iterations(), iterations, "{phase:?}");
        assert!(records.iter().map(|r| r.iteration).eq(0..=iterations));
        assert_eq!(records[0].kind, sgn::StepKind::Start);
        assert!(
            records[1..]
                .iter()
                .all(|r| r.kind == sgn::StepKind::Unknown)
        );
        common::assert_close(
            &[opened.value(), records[iterations].value],
            &[value; 2],
            1e-11,
        );

        let solution = phase.solver(options).unwrap().run();
        assert!(solution.converged(), "{phase:?}: {solution}");
        common::assert_close(&[solution.value], &[least], 1e-10);
        let kept = solution.trace.records().iter().zip(&records);
        assert_eq!(
            kept.filter(|(a, b)| a.value == b.value).count(),
            records.len()
        );
    }
}

/// Wächter and Biegler's problem, on which an interior method is blocked. With x[0] ≤ 0 it has no feasible point.
#[test]
fn a_file_from_either_restoration_of_release_3da8f3f_resumes_to_the_same_end() {
    const INFINITY: f64 = f64::INFINITY;
    let limits = |x: &[Tracer]| {
        vec![
            Constraint::equal(x[0] * x[0] - x[1], 1.0),
            Constraint::equal(x[0] - x[2], 0.5),
        ]
    };
    let folder = tempfile::tempdir().unwrap();
    let resume = |bytes: &[u8], sketch: Sketch, upper: f64| {
        let path = folder.path().join(upper.to_string());
        std::fs::write(&path, bytes).unwrap();
        let options = Options::default()
            .sketch(sketch)
            .bounds(&[-9.0, 0.0, 0.0], &[upper, INFINITY, INFINITY]);
        let solver = Solver::subject_to(
            |x| x[0],
            limits,
            [-2.0, 1.0, 1.0],
            options.checkpoint(path, Duration::MAX),
        )
        .unwrap();
        assert!(solver.iterations() > 0);
        solver.run()
    };
    let solved = resume(
        include_bytes!("../fixtures/checkpoint-3da8f3f-blocked"),
        Sketch::Auto,
        INFINITY,
    );
    assert!(solved.converged(), "{solved}");
    common::assert_close(&solved.x, &[1.0, 0.0, 0.5], 1e-9);
    let refused = resume(
        include_bytes!("../fixtures/checkpoint-3da8f3f-infeasible"),
        Sketch::Coordinates(3),
        0.0,
    );
    assert!(
        matches!(refused.stop, sgn::Stop::Infeasible { .. }),
        "{refused}"
    );
}
