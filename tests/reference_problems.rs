//! Published problems with known answers, all with the default options.
//! `--include-ignored --nocapture` prints the digits and counts that the docs report.

mod common;

use common::data::data_dir;
use common::ledger::{self, Outcome};
use common::logistic::Logistic;
use common::{exact, mgh, nist, scalable};
use sgn::Options;

#[test]
#[ignore = "needs SGN_DATA"]
fn libsvm_sets_reach_their_optima() {
    let dir = data_dir().join("libsvm");
    let table = std::fs::read_to_string(dir.join("optima.tsv")).unwrap();
    for line in table.lines().skip(1) {
        let fields: Vec<&str> = line.split('\t').collect();
        let mut problem =
            Logistic::from_dataset(&sgn::libsvm::read(dir.join(fields[0])).unwrap()).unwrap();
        problem.lambda = fields[4].parse().unwrap();
        let least: f64 = fields[5].parse().unwrap();
        let solution = sgn::minimize(
            |w| problem.loss(w),
            vec![0.0; problem.features],
            Options::default(),
        )
        .unwrap();
        let gap = (problem.loss(&solution.x) - least) / (2f64.ln() - least);
        println!(
            "{} λ = {:.1e}: gap {gap:.0e} in {} iterations",
            fields[0], problem.lambda, solution.iterations
        );
        assert!(
            solution.converged() && gap.abs() <= 1e-9,
            "{}: {solution}",
            fields[0]
        );
    }
}

#[test]
#[ignore = "needs SGN_DATA"]
fn nist_cases_reach_four_certified_digits() {
    let dir = data_dir();
    let cases = nist::cases(&dir);
    assert_eq!(cases.len(), 54);
    for case in cases {
        let solution = sgn::minimize(|b| case.value(b), &case.start, Options::default()).unwrap();
        let digits = solution
            .x
            .iter()
            .zip(&case.certified)
            .map(|(b, certified)| -(b / certified - 1.0).abs().log10());
        let digits = digits.fold(11.0, f64::min);
        println!(
            "{}: {digits:.1} digits in {} iterations",
            case.name, solution.iterations
        );
        assert!(
            solution.converged() && digits >= 4.0,
            "{}: {solution}",
            case.name
        );
    }
}

fn is_known(problem: &mgh::Problem, value: f64) -> bool {
    problem
        .minima
        .iter()
        .any(|least| (value - least).abs() <= 1e-5 * least + 1e-18)
}

#[test]
#[ignore = "needs SGN_DATA"]
fn mgh_problems_reach_a_known_minimum() {
    let dir = data_dir();
    let problems = mgh::problems(&dir);
    assert_eq!(problems.len(), 41);
    for problem in problems {
        assert!(
            (problem.value(&problem.start) / problem.start_value - 1.0).abs() < 1e-10,
            "{}",
            problem.name
        );
        let solution =
            sgn::minimize(|x| problem.value(x), &problem.start, Options::default()).unwrap();
        assert!(
            solution.converged() && is_known(&problem, solution.value),
            "{}: {solution}",
            problem.name
        );
    }
}

#[test]
#[ignore = "needs SGN_DATA"]
fn mgh_problems_from_far_starts_keep_to_the_ledger() {
    let problems = mgh::problems(&data_dir());
    let cases: Vec<(&mgh::Problem, f64)> = [10.0, 100.0]
        .into_iter()
        .flat_map(|far| problems.iter().map(move |problem| (problem, far)))
        .collect();
    let name = |(problem, far): &(&mgh::Problem, f64)| format!("{} {far}x", problem.name);
    let names: Vec<String> = cases.iter().map(name).collect();
    ledger::check("far_starts", &names, |k, factor| {
        let (problem, far) = cases[k];
        // The authors replace a start of zeros by the factor itself.
        let zeros = problem.start.iter().all(|&x| x == 0.0);
        let start: Vec<f64> = problem
            .start
            .iter()
            .map(|x| if zeros { far } else { far * x })
            .collect();
        let Ok(solution) = sgn::minimize(|x| problem.value(x) * factor, &start, Options::default())
        else {
            return Outcome::refused();
        };
        let is_best = is_known(problem, solution.value);
        if solution.converged() && !is_best {
            let (value, gradient, hessian) = exact(|x| problem.value(x), &solution.x);
            let step = hessian
                .cholesky()
                .unwrap_or_else(|| panic!("{}: H is not positive definite", names[k]))
                .solve(&gradient);
            assert!(
                gradient.dot(&step) <= 1e-10 * value && step.amax() <= 1e-6,
                "{}: {solution}",
                names[k]
            );
        }
        Outcome::of(&solution, is_best)
    });
}

#[test]
fn scalable_problems_are_solved() {
    for problem in [100, 10_000].into_iter().flat_map(scalable::problems) {
        let solution =
            sgn::minimize(|x| problem.value(x), &problem.start, Options::default()).unwrap();
        let mut gradient = vec![0.0; problem.start.len()];
        let value = problem.value_and_gradient(&solution.x, &mut gradient);
        let at_minimum = problem
            .minimum
            .is_none_or(|least| (value - least).abs() <= 1e-10 * least.abs().max(1.0));
        let level = gradient.iter().all(|slope| slope.abs() < 1e-6);
        assert!(
            solution.converged() && at_minimum && level,
            "{}: {solution}",
            problem.name
        );
    }
}
