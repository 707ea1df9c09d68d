//! Suites of problems that are stored as graphs, with the default options, each held to its ledger.
//! `--include-ignored --nocapture` prints the counts that the docs report.

mod common;

use common::data::data_dir;
use common::graph::Graph;
use common::grid::Grid;
use common::ledger::{self, Outcome};
use common::quadratic::Program;
use nalgebra::{DMatrix, DVector};
use num_dual::{Dual2_64, Dual64};
use sgn::{Options, Solution, Stop};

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
fn everyday_curve_fits_keep_to_the_ledger() {
    let rows = table("fits/starts.tsv");
    let name = |k: usize| {
        let earlier = rows[..k].iter().filter(|row| row[0] == rows[k][0]);
        format!("{} {} {}", rows[k][0], earlier.count(), rows[k][1])
    };
    let names: Vec<String> = (0..rows.len()).map(name).collect();
    ledger::check("fits", &names, |k, factor| {
        let graph = Graph::read(&data_dir().join(format!("fits/{}.txt", rows[k][0])));
        let start: Vec<f64> = rows[k][4].split(' ').map(|x| x.parse().unwrap()).collect();
        let solution =
            sgn::minimize(|x| graph.value(x) * factor, start, Options::default()).unwrap();
        if solution.converged() {
            assert_no_descent(&names[k], &graph, &solution);
        }
        let best: f64 = rows[k][2].parse().unwrap();
        Outcome::of(&solution, solution.value <= best * (1.0 + 1e-6))
    });
}

/// The rows of CUTEst's table, with or without constraints, and their names.
fn cutest(has_constraints: bool) -> (Vec<Vec<String>>, Vec<String>) {
    let mut rows = table("cutest/reference.tsv");
    rows.retain(|row| (row[2] != "0") == has_constraints);
    let names = rows.iter().map(|row| row[0].clone()).collect();
    (rows, names)
}

fn reaches(solution: &Solution, best: &str) -> bool {
    best.parse()
        .is_ok_and(|best: f64| solution.value <= best + 1e-6 * best.abs().max(1.0))
}

#[test]
#[ignore = "needs SGN_DATA"]
fn cutest_problems_without_constraints_keep_to_the_ledger() {
    let (rows, names) = cutest(false);
    ledger::check("unconstrained", &names, |k, factor| {
        let graph = Graph::read(&data_dir().join(format!("cutest/{}.txt", names[k])));
        common::assert_close(&[graph.value(&graph.start)], &[graph.start_value], 1e-9);
        let solution =
            sgn::minimize(|x| graph.value(x) * factor, &graph.start, graph.options()).unwrap();
        if solution.converged() {
            assert_no_descent(&names[k], &graph, &solution);
        }
        Outcome::of(&solution, reaches(&solution, &rows[k][3]))
    });
}

/// The slopes at one point do not show every unit, and other steps may lead to another local minimum.
#[test]
#[ignore = "needs SGN_DATA"]
fn most_small_constrained_problems_are_solved_in_any_units() {
    let (rows, mut counts) = (cutest(true).0, [0, 0]);
    for row in rows
        .iter()
        .filter(|row| row[1].parse::<usize>().unwrap() <= 100 && row[4] == "1")
    {
        let graph = Graph::read(&data_dir().join(format!("cutest/{}.txt", row[0])));
        let size = graph.start.len();
        let solves = |decades: f64| {
            let unit = |i: usize| 10f64.powf(decades * ((i * i + 3 * i + size) as f64).sin());
            let into = |x: &[f64]| (0..size).map(|i| x[i] / unit(i)).collect::<Vec<_>>();
            let back = |x: &[sgn::Tracer]| (0..size).map(|i| x[i] * unit(i)).collect::<Vec<_>>();
            let options = Options::default()
                .bounds(&into(&graph.lower), &into(&graph.upper))
                .max_iterations(1000);
            let run = sgn::minimize_subject_to(
                |x| graph.value(&back(x)),
                |x| graph.constraints(&back(x)),
                into(&graph.start),
                options,
            );
            run.is_ok_and(|solution| solution.converged() && reaches(&solution, &row[5]))
        };
        if solves(0.0) {
            counts = [counts[0] + 1, counts[1] + usize::from(!solves(6.0))];
        }
    }
    let [solved, lost] = counts;
    println!("units from 1e-6 to 1e6 lose {lost} of {solved} problems");
    assert!(solved > 250 && 12 * lost < solved, "{lost} of {solved}");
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
fn cutest_problems_with_constraints_keep_to_the_ledger() {
    let (rows, names) = cutest(true);
    ledger::check("constrained", &names, |k, factor| {
        let graph = Graph::read(&data_dir().join(format!("cutest/{}.txt", names[k])));
        let solution = sgn::minimize_subject_to(
            |x| graph.value(x) * factor,
            |x| graph.constraints(x),
            &graph.start,
            graph.options(),
        )
        .unwrap();
        if solution.converged() && factor == 1.0 {
            assert_optimal(&names[k], &graph, &solution);
        }
        // IPOPT's value where it has one, and else the best that is known.
        let best = &rows[k][if rows[k][4] == "1" { 5 } else { 3 }];
        Outcome::of(&solution, reaches(&solution, best))
    });
}

#[test]
#[ignore = "needs SGN_DATA"]
fn power_grids_of_up_to_a_thousand_buses_keep_to_the_ledger() {
    let mut rows = table("opf/reference.tsv");
    rows.retain(|row| row[1].parse::<usize>().unwrap() < 2000);
    let names: Vec<String> = rows.iter().map(|row| row[0].clone()).collect();
    ledger::check("grids", &names, |k, factor| {
        let text = std::fs::read_to_string(data_dir().join(format!("opf/{}.txt", names[k])));
        let grid = Grid::parse(&text.unwrap()).unwrap();
        let solution = sgn::minimize_subject_to(
            |x| grid.cost(x) * factor,
            |x| grid.constraints(x),
            grid.flat_start(),
            grid.options(),
        )
        .unwrap();
        assert!(
            !solution.converged() || solution.violation < 1e-6,
            "{}: {solution}",
            names[k]
        );
        Outcome::of(&solution, reaches(&solution, &rows[k][3]))
    });
}

/// They are convex, so a minimum above the best that is known is a false one.
#[test]
#[ignore = "needs SGN_DATA"]
fn quadratic_and_linear_programs_keep_to_the_ledger() {
    let mut rows = table("qp/reference.tsv");
    rows.retain(|row| row[1].parse::<usize>().unwrap() < 2000);
    let names: Vec<String> = rows.iter().map(|row| row[0].clone()).collect();
    ledger::check("programs", &names, |k, factor| {
        let program = Program::read(&data_dir().join(format!("qp/{}.txt", names[k])));
        let solution = program
            .solve(Options::default().max_iterations(1000), factor)
            .unwrap();
        let has_solution = rows[k][3].parse::<f64>().unwrap().is_finite();
        let is_reached = has_solution && reaches(&solution, &rows[k][3]);
        let is_false = match solution.stop {
            Stop::Infeasible { .. } if !has_solution => return Outcome::rightly_infeasible(),
            Stop::Infeasible { .. } | Stop::Unbounded { .. } => true,
            _ => solution.converged() && !is_reached,
        };
        assert!(!is_false, "{}: {solution}", names[k]);
        Outcome::of(&solution, is_reached)
    });
}
