//! `sgn::prelude` is the only import that a first program needs, and it makes no call ambiguous.

use sgn::prelude::*;

#[track_caller]
fn assert_near(found: &[f64], expected: &[f64]) {
    assert_eq!(found.len(), expected.len());
    let is_near = |(a, b): (&f64, &f64)| (a - b).abs() <= 1e-7 * b.abs().max(1.0);
    assert!(
        found.iter().zip(expected).all(is_near),
        "{found:?} is not {expected:?}"
    );
}

#[track_caller]
fn assert_minimum(solution: Result<sgn::Solution, sgn::Error>, x: &[f64]) {
    let solution = solution.unwrap();
    assert!(solution.converged(), "{solution}");
    assert_near(&solution.x, x);
}

#[test]
fn a_closure_has_the_methods_of_a_number_on_every_engine() {
    macro_rules! solve_with {
        ($options:expr) => {
            let solution = minimize(
                |x| x[0].cos() + (x[1] - 1.0).powi(2) + x[1].abs(),
                [1.0, 0.0],
                $options,
            )
            .unwrap();
            assert!(solution.converged(), "{solution}");
            assert_near(&[solution.x[0].cos(), solution.x[1]], &[-1.0, 0.5]);
            assert_near(&[solution.value], &[-0.25]);

            // Through references, with an `f64` exponent, and with `math`.
            let solution = minimize(
                |x| {
                    let sum = x.iter().map(|x| x.abs().powf(1.5) - x.ln() * 1.5);
                    sum.fold(math::softplus(x[0] - 1.0) - x[0] * 0.5, |a, b| a + b)
                },
                [2.0, 3.0],
                $options,
            );
            assert_minimum(solution, &[1.0, 1.0]);
        };
    }
    solve_with!(Options::default());
    solve_with!(Options::default().engine(Direct));
    solve_with!(Options::default().engine(sgn::Tiled::<1>));
}

#[test]
fn abs_in_a_closure_is_a_kink_that_the_solver_finds() {
    let options = Options::default();
    let solution = minimize(|x| (x[0] - 0.25).powi(2) + x[0].abs(), [1.0], options).unwrap();
    assert!(solution.converged() && solution.x == [0.0], "{solution}");
}

/// The logarithm of a Poisson rate, from a count of 25: ln 25 ± 1/5, and so a rate of 25 ± 5.
#[test]
fn error_bars() -> Result<(), sgn::Error> {
    let loss = Loss::NegativeLogLikelihood;
    let fit = minimize(|p| p[0].exp() - p[0] * 25.0, [0.0], Options::default())?;
    let traced = fit.estimates(|p| p[0].exp() - p[0] * 25.0, loss, Traced)?;
    let direct = fit.estimates(|p| p[0].exp() - p[0] * 25.0, loss, Direct)?;
    assert_near(&fit.x, &[25f64.ln()]);
    let errors = [traced.standard_error(0), direct.standard_error(0)];
    assert_near(&errors.map(Option::unwrap), &[0.2, 0.2]);
    let (rate, error) = traced.derived(|p| p[0].exp())?;
    assert_near(&[rate, error], &[25.0, 5.0]);
    Ok(())
}

#[test]
fn a_constraint() {
    macro_rules! solve_with {
        ($options:expr) => {
            let solution = minimize_subject_to(
                |x| x[0] + x[1],
                |x| vec![Constraint::at_most(x[0].powi(2) + x[1].powi(2), 2.0)],
                [3.0, 0.0],
                $options,
            );
            assert_near(&solution.as_ref().unwrap().multipliers, &[0.5]);
            assert_minimum(solution, &[-1.0, -1.0]);
        };
    }
    solve_with!(Options::default());
    solve_with!(Options::default().engine(Direct));
}

/// A sum that is least at (1, 1), and 9 there. It calls methods on values and on references.
macro_rules! terms {
    ($x:ident) => {{
        let (a, b) = ($x[0], $x[1]);
        let by_value =
            (a - 1.0).cosh() + a.abs() - a.ln() * a.signum() + (a * b - 1.0).powi(2).exp();
        let by_reference = $x.iter().map(|x| x.sqrt() * 2.0 + x.abs().recip());
        let rest = b.mul_add(b, b * -2.0) + 1.0 + math::max(a - 1.0, b - 9.0).powi(2);
        by_reference.fold(by_value + rest, |sum, term| sum + term)
    }};
}

fn under_real<D: Real>(x: &[D]) -> D {
    terms!(x) + D::sin(&(x[0] - 1.0)).powi(2) + (x[1].powf(2.5) - 1.0).powi(2)
}

fn under_number<D: Number>(x: &[D]) -> D {
    let offset = sgn::nalgebra::Vector2::new(x[0] - 1.0, x[1] - 1.0);
    terms!(x) + D::sin(offset[0]).powi(2) + offset.norm_squared() + (x[1].powf(x[0]) - 1.0).powi(2)
}

fn on_f64(x: &[f64]) -> f64 {
    terms!(x) + f64::sin(x[0] - 1.0) + x[0].max(x[1]).powf(2.5).ln()
}

#[test]
fn generic_functions_keep_their_methods() {
    let (start, direct) = ([1.5, 0.7], || Options::default().engine(Direct));
    assert_minimum(minimize(under_real, start, Options::default()), &[1.0; 2]);
    assert_minimum(minimize(under_real, start, direct()), &[1.0; 2]);
    assert_minimum(minimize(under_number, start, Options::default()), &[1.0; 2]);
    assert_minimum(minimize(under_number, start, direct()), &[1.0; 2]);
}

#[test]
fn plain_numbers_keep_their_methods() {
    let x = [1.0; 2];
    assert_near(&[under_real(&x), under_number(&x), on_f64(&x)], &[9.0; 3]);
    // On a reference the traits' methods are found first, so they must agree with the inherent ones.
    for x in &[-2.5, -0.0, 0.0, 3.0, f64::INFINITY] {
        let traits = [x.abs(), x.signum(), x.powi(3), x.exp(), x.atan2(1.0)];
        let own = [
            f64::abs(*x),
            f64::signum(*x),
            f64::powi(*x, 3),
            f64::exp(*x),
            f64::atan2(*x, 1.0),
        ];
        assert_eq!(traits.map(f64::to_bits), own.map(f64::to_bits));
    }
    assert_eq!([-3, 4].iter().map(|n: &i32| n.abs()).sum::<i32>(), 7);
}

/// nalgebra's glob brings in traits that name the same methods.
mod beside_nalgebra {
    use sgn::nalgebra::*;
    use sgn::prelude::*;

    #[test]
    fn both_globs_can_be_imported() {
        let solution = minimize(
            |x| Vector2::new((x[0] - 2.0).sinh(), x[1] - 2.0).norm_squared() + x[1].abs(),
            [1.0, 1.0],
            Options::default(),
        );
        super::assert_minimum(solution, &[2.0, 1.5]);
    }
}
