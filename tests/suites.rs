//! Two suites of problems that are stored as graphs, with the default options.
//! `--include-ignored --nocapture` prints the counts that the docs report.

mod common;

use common::data::data_dir;
use common::graph::Graph;
use nalgebra::{DMatrix, DVector};
use num_dual::{Dual2_64, Dual64};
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

/// Fails unless the conditions for a minimum hold, by num-dual's derivatives. The second order is
/// checked on small problems.
fn assert_optimal(name: &str, graph: &Graph, solution: &Solution) {
    let (x, y, size) = (&solution.x, &solution.multipliers, solution.x.len());
    let (mut slopes, mut jacobian) = (DVector::zeros(size), DMatrix::zeros(y.len(), size));
    for j in 0..size {
        let seeded: Vec<Dual64> = (0..size)
            .map(|i| Dual64::new(x[i], f64::from(i == j)))
            .collect();
        slopes[j] = graph.value(&seeded).eps;
        jacobian.set_column(
            j,
            &DVector::from_iterator(y.len(), graph.rows(&seeded).iter().map(|row| row.eps)),
        );
    }
    let weights = DVector::from_column_slice(y);
    let (forces, terms) = (
        &slopes + jacobian.tr_mul(&weights),
        slopes.abs() + jacobian.abs().tr_mul(&weights.abs()),
    );
    let (unit, mut normals) = (
        terms
            .iter()
            .copied()
            .filter(|term| term.is_finite())
            .fold(1.0, f64::max),
        Vec::new(),
    );
    for j in 0..size {
        let [on_lower, on_upper] = [x[j] - graph.lower[j], graph.upper[j] - x[j]]
            .map(|room| room <= 1e-8 * x[j].abs().max(1.0));
        // A force also counts as nothing if its variable is so stiff that the Lagrangian could not gain from it.
        let is_futile = || {
            let seeded: Vec<Dual2_64> = (0..size)
                .map(|i| Dual2_64::new(x[i], f64::from(i == j), 0.0))
                .collect();
            let rows = graph.rows(&seeded).into_iter().zip(y);
            let bend = rows.fold(graph.value(&seeded).v2, |sum, (row, y)| sum + row.v2 * y);
            forces[j].powi(2) <= 1e-14 * solution.value.abs() * bend
        };
        let is_balanced = ((on_lower || forces[j] <= 1e-6 * unit)
            && (on_upper || forces[j] >= -1e-6 * unit))
            || is_futile();
        assert!(
            is_balanced && (graph.lower[j]..=graph.upper[j]).contains(&x[j]),
            "{name}: a force of {:e} in {unit:e} on variable {j} of\n{solution}",
            forces[j]
        );
        normals.extend(
            (on_lower || on_upper).then(|| DVector::from_fn(size, |i, _| f64::from(i == j))),
        );
    }
    for (i, (value, &(_, lower, upper))) in graph.rows(x).into_iter().zip(&graph.limits).enumerate()
    {
        let room = if y[i] > 0.0 {
            upper - value
        } else {
            value - lower
        };
        let is_complementary =
            y[i] == 0.0 || (solution.active[i] && room.abs() <= 1e-6 * value.abs().max(1.0));
        assert!(
            is_complementary && value >= lower - 1e-6 && value <= upper + 1e-6,
            "{name}: constraint {i} is {value:e} with the multiplier {:e} in\n{solution}",
            y[i]
        );
        normals.extend(
            solution.active[i]
                .then(|| jacobian.row(i).transpose().try_normalize(0.0))
                .flatten(),
        );
    }
    if size > 40 {
        return;
    }
    let lagrangian = |x: &[_]| {
        graph
            .rows(x)
            .into_iter()
            .zip(y)
            .fold(graph.value(x), |sum, (row, &y)| sum + row * y)
    };
    let hessian = common::exact(lagrangian, x)
        .2
        .map(|entry| if entry.is_finite() { entry } else { 0.0 });
    let across = normals
        .iter()
        .fold(DMatrix::zeros(size, size), |sum, normal| {
            sum + normal * normal.transpose()
        })
        .symmetric_eigen();
    let along = across.eigenvectors.select_columns(
        &(0..size)
            .filter(|&k| across.eigenvalues[k] < 1e-14)
            .collect::<Vec<_>>(),
    );
    let least = if along.ncols() == 0 {
        0.0
    } else {
        (along.transpose() * &hessian * along)
            .symmetric_eigenvalues()
            .min()
    };
    assert!(
        least >= -1e-5 * hessian.amax().max(1.0),
        "{name}: a curvature of {least:e} at\n{solution}"
    );
}

#[test]
#[ignore = "needs SGN_DATA"]
fn cutest_problems_with_constraints_reach_the_value_of_ipopt() {
    let (mut rows, mut solved, mut large) = (table("cutest/reference.tsv"), 0, 0);
    rows.retain(|row| row[2] != "0");
    for row in &rows {
        let graph = Graph::read(&data_dir().join(format!("cutest/{}.txt", row[0])));
        let solution = sgn::minimize_subject_to(
            |x| graph.value(x),
            |x| graph.constraints(x),
            &graph.start,
            graph.options(),
        )
        .unwrap();
        if solution.converged() {
            assert_optimal(&row[0], &graph, &solution);
        }
        let Some(theirs) = row[5].parse::<f64>().ok().filter(|_| row[4] == "1") else {
            continue;
        };
        if solution.converged() && solution.value <= theirs + 1e-6 * theirs.abs().max(1.0) {
            (solved, large) = (solved + 1, large + usize::from(solution.x.len() >= 800));
        } else {
            println!(
                "{}: {:e} for {theirs:e}; {:.24}",
                row[0],
                solution.value,
                solution.stop.to_string()
            );
        }
    }
    println!("{solved} converge at IPOPT's value or lower, and {large} of those are large");
    // A few find one minimum or another as the processor rounds.
    assert!(solved >= 280 && large >= 9);
}
