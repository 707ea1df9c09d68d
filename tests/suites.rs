//! Two suites of problems that are stored as graphs, with the default options.
//! `--include-ignored --nocapture` prints the counts that the docs report.

mod common;

use common::data::data_dir;
use common::graph::Graph;
use sgn::{Options, Solution};

/// The rows of a table, without its header.
fn table(path: &str) -> Vec<Vec<String>> {
    let text = std::fs::read_to_string(data_dir().join(path)).unwrap();
    let fields = |line: &str| line.split('\t').map(String::from).collect();
    text.lines().skip(1).map(fields).collect()
}

/// Fails if a claimed minimum has a lower point beside it, along a variable or after a new start.
fn assert_no_descent(name: &str, graph: &Graph, solution: &Solution) {
    let floor = solution.value - 1e-8 * solution.value.abs().max(1e-6);
    let (x, size) = (&solution.x, solution.x.len());
    for i in (0..size).step_by(size.div_ceil(20)) {
        for share in [1e-6, -1e-6, 1e-4, -1e-4] {
            let mut beside = x.clone();
            beside[i] = (x[i] + share * x[i].abs().max(1e-3)).clamp(graph.lower[i], graph.upper[i]);
            let value = graph.value(&beside);
            assert!(
                value >= floor || value.is_nan(),
                "{name}: {value} along variable {i} of\n{solution}"
            );
        }
    }
    let again = sgn::minimize(
        |x| graph.value(x),
        x,
        graph.options().seed(1).max_iterations(20),
    )
    .unwrap();
    assert!(
        again.value >= floor,
        "{name}: {} after a new start from\n{solution}",
        again.value
    );
}

#[test]
#[ignore = "needs SGN_DATA"]
fn everyday_curve_fits_reach_the_best_fit() {
    let (rows, mut best, mut converged) = (table("fits/starts.tsv"), 0, 0);
    for row in &rows {
        let graph = Graph::read(&data_dir().join(format!("fits/{}.txt", row[0])));
        let start: Vec<f64> = row[4].split(' ').map(|x| x.parse().unwrap()).collect();
        let solution = sgn::minimize(|x| graph.value(x), start, Options::default()).unwrap();
        best += usize::from(
            solution.converged() && solution.value <= row[2].parse::<f64>().unwrap() * (1.0 + 1e-6),
        );
        if solution.converged() {
            converged += 1;
            assert_no_descent(&row[0], &graph, &solution);
        }
    }
    println!(
        "of {} starts, {best} reach the best fit, and {} another minimum",
        rows.len(),
        converged - best
    );
    assert!(best >= 475);
}

#[test]
#[ignore = "needs SGN_DATA"]
fn cutest_problems_without_constraints_reach_the_best_value() {
    let (mut rows, mut solved) = (table("cutest/reference.tsv"), Vec::new());
    rows.retain(|row| row[2] == "0");
    for row in &rows {
        let (name, best) = (&row[0][..], row[3].parse::<f64>().unwrap());
        let graph = Graph::read(&data_dir().join(format!("cutest/{name}.txt")));
        common::assert_close(&[graph.value(&graph.start)], &[graph.start_value], 1e-9);
        let solution = sgn::minimize(|x| graph.value(x), &graph.start, graph.options()).unwrap();
        if solution.converged() {
            assert_no_descent(name, &graph, &solution);
        }
        if solution.converged() && solution.value <= best + 1e-6 * best.abs().max(1.0) {
            solved.push(name);
        } else {
            println!(
                "{name}: {:e} for {best:e}; {:.24}",
                solution.value,
                solution.stop.to_string()
            );
        }
    }
    println!(
        "of {} problems, {} converge at the best value",
        rows.len(),
        solved.len()
    );
    assert!(solved.len() >= 265);
    // A saddle beside a bound, an asymptote, a shelf, and five long valleys.
    for name in [
        "LINVERSE_999",
        "LSC2LS",
        "PALMER5E",
        "YATP1LS",
        "YATP2LS",
        "DECONVB",
        "NONSCOMP",
        "MGH10SLS",
    ] {
        assert!(solved.contains(&name), "{name}");
    }
}
