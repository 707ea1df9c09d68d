//! Numbers and names in the table and in plots.

use sgn::{Options, Plot, Traced, Tracer};

use crate::{LIKELIHOOD, squares};

#[test]
fn an_error_shows_beside_an_estimate_of_any_size() {
    let table = |mean: f64, error: f64| {
        let f = |x: &[Tracer]| (x[0] - mean) * (x[0] - mean) * (0.5 / error / error);
        let fit = sgn::minimize(f, [mean], Options::default()).unwrap();
        let table = fit.estimates(f, LIKELIHOOD, Traced).unwrap().to_string();
        let cells = table.lines().nth(1).unwrap().split_whitespace();
        cells.skip(1).take(2).collect::<Vec<_>>().join(" ± ")
    };
    assert_eq!(table(4.29e14, 0.5), "429000000000000.00 ± 0.500");
    assert_eq!(table(1.0, 1e-20), "1.0000000000000000e0 ± 1.00e-20");
    assert_eq!(table(6.626e-34, 2e-37), "6.62600e-34 ± 2.00e-37");
}

#[test]
fn names_stay_harmless_text() {
    let f = |p: &[Tracer]| squares(p[0], p[1]);
    let fit = sgn::minimize(f, [0.0; 2], Options::default()).unwrap();
    let lines = |name: &str| {
        let estimates = fit.estimates(f, LIKELIHOOD, Traced).unwrap();
        let table = estimates.named([name, "slope"]).unwrap().to_string();
        table.lines().map(String::from).collect::<Vec<_>>()
    };
    assert_eq!(lines("a\nb\u{1b}[2J\u{202e}c"), lines("a b [2J c"));
    // Each of these characters takes two columns.
    assert_eq!(
        lines("截距项")[1].replace("截距项", "abcdef"),
        lines("abcdef")[1]
    );
    assert_eq!(lines("截距项")[2], lines("abcdef")[2]);
    for letter in ["n", "截", "\u{301}"] {
        let lines = lines(&letter.repeat(70_000));
        assert!(lines[1].contains('…') && lines.iter().all(|line| line.chars().count() < 120));
    }
}

/// The numbers that label the axes of a plot.
fn labels(plot: &Plot) -> Vec<f64> {
    let folder = tempfile::tempdir().unwrap();
    plot.save(folder.path().join("plot.svg")).unwrap();
    let svg = std::fs::read_to_string(folder.path().join("plot.svg")).unwrap();
    svg.lines().filter_map(|line| line.parse().ok()).collect()
}

#[test]
fn labels_differ_in_any_units_and_far_from_zero() {
    for (centre, error) in [
        (2_460_000.5, 0.3),
        (-4.29e14, 50.0),
        (3e-30, 1e-31),
        (7e40, 1e39),
    ] {
        let f = |x: &[Tracer]| (x[0] - centre) * (x[0] - centre) * (0.5 / error / error);
        let fit = sgn::minimize(f, [centre], Options::default()).unwrap();
        let profile = fit
            .estimates(f, LIKELIHOOD, Traced)
            .unwrap()
            .profile(0)
            .unwrap();
        let upright = [(10.0, centre - 2.0 * error), (11.0, centre + 2.0 * error)];
        for plot in [profile.plot(), Plot::linear("", "", "").curve("", upright)] {
            let mut near = labels(&plot);
            near.retain(|label| (label - centre).abs() < 4.0 * error);
            assert!(
                near.len() >= 3 && near.is_sorted_by(|a, b| a < b),
                "{near:?}"
            );
        }
    }
}
