//! Linear and quadratic programs with a planted answer, in any units.

use common::quadratic::{Program, Row};

use super::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Answer {
    Minimum(f64),
    Infeasible,
    Unbounded,
}

fn product(row: &Row, x: &[f64]) -> f64 {
    row.iter().map(|&(j, entry)| entry * x[j]).sum()
}

/// A range around `value`, and a multiplier that fits it. Some are degenerate: active, with no force.
fn range_with_multiplier(rng: &mut ChaCha8Rng, value: f64, open_towards: f64) -> ([f64; 2], f64) {
    let (room, force) = (
        f64::from(rng.random_range(1..9)),
        f64::from(rng.random_range(0..5)),
    );
    let kinds = [
        ([value, INFINITY], -force),
        ([value - room, INFINITY], 0.0),
        ([-INFINITY, value], force),
        ([-INFINITY, value + room], 0.0),
        ([value, value], force - 2.0),
        ([value, value + room], -force),
        ([-INFINITY, INFINITY], 0.0),
    ];
    match open_towards {
        0.0 => kinds[rng.random_range(0..7)],
        _ => kinds[rng.random_range(0..2) + 2 * usize::from(open_towards < 0.0)],
    }
}

/// All numbers are small integers, so the answer is exact.
fn planted(rng: &mut ChaCha8Rng, kind: u64) -> (Program, Answer) {
    let (size, count) = (rng.random_range(2..12), rng.random_range(1..14));
    let integers = |rng: &mut ChaCha8Rng| -> Vec<f64> {
        (0..size)
            .map(|_| f64::from(rng.random_range(-4..5)))
            .collect()
    };
    let sparse = |rng: &mut ChaCha8Rng| -> Row {
        let entries = integers(rng).into_iter().enumerate();
        entries
            .filter(|entry| entry.1 != 0.0 && rng.random_bool(0.7))
            .collect()
    };
    let (x, mut ray, mut program) = (integers(rng), vec![0.0; size], Program::default());
    if kind == 2 {
        ray = integers(rng);
        ray[0] = 1.0;
    }
    for j in 0..size {
        let ([lower, upper], z) = range_with_multiplier(rng, x[j], ray[j]);
        program.lower.push(lower);
        program.upper.push(upper);
        program.linear.push(-z);
    }
    for _ in 0..count {
        let row = match program.rows.first() {
            Some(first) if rng.random_bool(0.1) => first.clone(),
            _ => sparse(rng),
        };
        let (range, y) = range_with_multiplier(rng, product(&row, &x), product(&row, &ray));
        row.iter()
            .for_each(|&(j, entry)| program.linear[j] -= y * entry);
        program.rows.push(row);
        program.ranges.push(range);
    }
    // P is a sum of a few squares, none of which sees the ray.
    let mut lower_triangle = DMatrix::<f64>::zeros(size, size);
    for _ in 0..rng.random_range(0..2) * rng.random_range(1..size) {
        let mut root = DVector::from_vec(integers(rng));
        root[0] -= root.dot(&DVector::from_column_slice(&ray));
        lower_triangle += &root * root.transpose();
    }
    let pull = &lower_triangle * DVector::from_column_slice(&x);
    for i in 0..size {
        program.linear[i] -= pull[i];
        let entries = (0..=i).map(|j| (j, lower_triangle[(i, j)]));
        program
            .quadratic
            .push(entries.filter(|entry| entry.1 != 0.0).collect());
    }
    let answer = match kind {
        1 => {
            // Two rows are bounded above, and their sum is bounded below by more.
            let rows = [sparse(rng), sparse(rng)];
            let [first, second] = rows.each_ref().map(|row| product(row, &x));
            program.rows.push(rows.concat());
            program.rows.extend(rows);
            program.ranges.extend([
                [first + second + 1.0, INFINITY],
                [-INFINITY, first],
                [-INFINITY, second],
            ]);
            program.linear = integers(rng);
            Answer::Infeasible
        }
        2 => {
            let rise: f64 = program
                .linear
                .iter()
                .zip(&ray)
                .map(|(q, along)| q * along)
                .sum();
            program.linear[0] -= rise + 1.0;
            Answer::Unbounded
        }
        _ => Answer::Minimum(program.value(&x)),
    };
    (program, answer)
}

/// Gives each variable and each row a unit of its own, within so many `decades` of 1.
fn in_other_units(mut program: Program, rng: &mut ChaCha8Rng, decades: f64) -> Program {
    // Powers of two keep the dependent rows exactly so.
    let mut unit = || {
        (decades * 10f64.log2() * rng.random_range(-1.0..1.0))
            .round()
            .exp2()
    };
    let units: Vec<f64> = program.linear.iter().map(|_| unit()).collect();
    for (j, &own) in units.iter().enumerate() {
        program.lower[j] /= own;
        program.upper[j] /= own;
        program.linear[j] *= own;
        program.quadratic[j]
            .iter_mut()
            .for_each(|(k, entry)| *entry *= own * units[*k]);
    }
    for (row, range) in program.rows.iter_mut().zip(&mut program.ranges) {
        let own = unit();
        row.iter_mut()
            .for_each(|(j, entry)| *entry *= own * units[*j]);
        *range = range.map(|end| end * own);
    }
    program
}

#[test]
fn planted_programs_get_no_false_verdict_in_any_units() {
    let (draws, mut false_verdicts, mut unsolved) = (common::draws(1200), Vec::new(), Vec::new());
    for seed in 0..draws {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let (program, answer) = planted(rng, seed % 4);
        let program = in_other_units(program, rng, [0.0, 3.0, 9.0][seed as usize % 3]);
        let solution = program
            .solve(Options::default().max_iterations(2000), 1.0)
            .unwrap();
        let report = format!(
            "seed {seed}: {answer:?}, but f = {} and {}",
            solution.value, solution.stop
        );
        let is_right = match (&solution.stop, answer) {
            (Stop::Infeasible { .. }, _) => answer == Answer::Infeasible,
            (Stop::Unbounded { .. }, _) => answer == Answer::Unbounded,
            (stop, Answer::Minimum(value)) if stop.converged() => {
                (solution.value - value).abs() <= 1e-7 * value.abs().max(1.0)
            }
            (stop, _) if stop.converged() => false,
            _ => {
                unsolved.push(report);
                continue;
            }
        };
        false_verdicts.extend((!is_right).then_some(report));
    }
    assert!(
        false_verdicts.is_empty() && 200 * unsolved.len() < draws as usize,
        "{false_verdicts:#?}\n{unsolved:#?}"
    );
}

fn program(linear: &[f64], rows: &[(&[f64], [f64; 2])], least: f64) -> Solution {
    let program = Program {
        linear: linear.to_vec(),
        lower: vec![least; linear.len()],
        upper: vec![INFINITY; linear.len()],
        rows: rows
            .iter()
            .map(|row| row.0.iter().copied().enumerate().collect())
            .collect(),
        ranges: rows.iter().map(|row| row.1).collect(),
        ..Program::default()
    };
    program.solve(Options::default(), 1.0).unwrap()
}

#[test]
fn infeasible_and_unbounded_programs_are_told_apart_quickly() {
    let rows: [(&[f64], _); 3] = [
        (&[1.0, -1.0], [-INFINITY, 9.0]),
        (&[1.0, 1.0], [-INFINITY, 1.0]),
        (&[1.0, 1.0], [2.0, INFINITY]),
    ];
    let infeasible = program(&[1.0, 0.0], &rows, -INFINITY);
    assert!(
        matches!(&infeasible.stop, Stop::Infeasible { constraints, .. } if constraints == &[1, 2]),
        "{infeasible}"
    );
    let unbounded = program(&[-1.0, -1.0], &[(&[0.0, 1.0], [1.0, 1.0])], 0.0);
    assert!(
        matches!(unbounded.stop, Stop::Unbounded { .. }) && unbounded.violation < 1e-9,
        "{unbounded}"
    );
    assert!(infeasible.iterations.max(unbounded.iterations) < 40);
}

#[test]
fn slopes_far_from_one_do_not_decide_the_outcome() {
    let tiny = program(&[1e10], &[(&[1.0], [1e-10, INFINITY])], 0.0);
    assert!(
        tiny.converged() && (tiny.value - 1.0).abs() < 1e-9,
        "{tiny}"
    );

    // The minimax line through five points whose abscissae are 1e9 apart.
    let errors = |x: &[Tracer]| {
        let each = (1..)
            .zip([1.0, 3.0, 2.0, 5.0, 4.0])
            .map(|(k, y)| x[0] + x[1] * (1e9 * f64::from(k)) - y);
        each.flat_map(|error| [error - x[2], -error - x[2]])
            .map(|excess| Constraint::at_most(excess, 0.0))
            .collect()
    };
    let line = minimize_subject_to(|x| x[2], errors, [0.0; 3], Options::default()).unwrap();
    assert!(
        line.converged() && (line.value - 1.0).abs() < 1e-9,
        "{line}"
    );
}

/// Chebyshev: the best quartic misses t⁵ by 1/16.
#[test]
fn a_minimax_fit_of_thousands_of_points_takes_tens_of_iterations() {
    let errors = |x: &[Tracer]| {
        let each = (0..=2000).map(|i| (std::f64::consts::PI * f64::from(i) / 2000.0).cos());
        let each =
            each.map(|t| (0..5).map(|k| x[k] * t.powi(k as i32)).sum::<Tracer>() - t.powi(5));
        each.flat_map(|error| [error - x[5], -error - x[5]])
            .map(|excess| Constraint::at_most(excess, 0.0))
            .collect()
    };
    let fit = minimize_subject_to(|x| x[5], errors, [0.0; 6], Options::default()).unwrap();
    assert!(
        fit.converged() && (fit.value - 0.0625).abs() < 1e-10 && fit.iterations < 40,
        "{fit}"
    );
}

#[test]
fn a_problem_that_is_linear_only_near_its_start_is_not_called_unbounded() {
    let wall = |x: Tracer| {
        if x > Tracer::from(1e5) {
            (x - 1e5).powi(2)
        } else {
            Tracer::from(0.0)
        }
    };
    let diagonal = |x: &[Tracer]| vec![Constraint::equal(x[0] - x[1], 1.0)];
    let options = Options::default().bounds(&[0.0; 2], &[INFINITY; 2]);
    let solution = minimize_subject_to(|x| wall(x[0]) - x[0], diagonal, [0.0; 2], options).unwrap();
    assert!(
        solution.converged() && (solution.x[0] - 100_000.5).abs() < 1e-6,
        "{solution}"
    );
}
