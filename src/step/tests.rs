//! The search, on functions of one or two variables whose models are written by hand.

use super::{AcceptedStep, Constant, NewtonSystem, Overreach, Search, Step, TrialSpace};
use crate::error::Abort;
use crate::linalg::Symmetric;
use crate::oracle::{Matrix, Model};
use crate::point::Trial;
use crate::runtime::memory;

/// f as a function of the step.
struct Function<F> {
    f: F,
    radius: f64,
    trials: Vec<Vec<f64>>,
}

impl<F: Fn(&[f64]) -> f64> TrialSpace for Function<F> {
    fn try_step(&mut self, h: &[f64]) -> Result<Trial, Abort> {
        self.trials.push(h.to_vec());
        Ok(Trial::Moved {
            value: (self.f)(h),
            clipped: None,
        })
    }

    fn overreach(&self, h: &[f64]) -> Option<Overreach> {
        let overreach = |column: usize| Overreach {
            column,
            factor: h[column].abs() / self.radius,
        };
        (0..h.len()).map(overreach).find(|own| own.factor > 1.0)
    }

    fn metric(&self, system: &NewtonSystem) -> Vec<f64> {
        system.hessian().own_metric()
    }

    fn invites_trials(&self) -> bool {
        false
    }
}

/// The step from 0, where f has this gradient and a diagonal Hessian.
fn search(
    (step, radius): (Step, f64),
    f: impl Fn(&[f64]) -> f64,
    gradient: &[f64],
    diagonal: &[f64],
) -> (AcceptedStep, usize) {
    let model = Model {
        gradient: memory::copied(gradient),
        hessian: Symmetric::from_fn(diagonal.len(), |i, j| diagonal[i] * f64::from(i == j)),
    };
    let system = NewtonSystem::new(model, Matrix::Hessian, step.is_adaptive());
    let value = f(&vec![0.0; gradient.len()]);
    let mut line = Function {
        f,
        radius,
        trials: Vec::new(),
    };
    let step = Search::new(step)
        .advance(&system, &mut line, value, 1e-15)
        .unwrap()
        .unwrap();
    assert_eq!(
        line.trials.last().unwrap()[..],
        step.h[..],
        "the step is the last trial"
    );
    (step, line.trials.len())
}

const DEFAULT: (Step, f64) = (Step::Sgn(Constant::Adaptive), f64::INFINITY);

#[test]
fn a_quadratic_takes_the_newton_step_at_the_first_trial() {
    let f = |h: &[f64]| (h[0] - 3.0).powi(2) + 4.0 * (h[1] + 1.0).powi(2);
    let (step, trials) = search(DEFAULT, f, &[-6.0, 8.0], &[2.0, 8.0]);
    assert_eq!(
        (&step.h[..], step.stepsize, trials),
        (&[3.0, -1.0][..], 1.0, 1)
    );
}

#[test]
fn a_fixed_constant_gives_the_step_size_of_the_paper_even_uphill() {
    // δ = 2 and L = 2, so α = (−1 + √(1 + 2Lδ))/(Lδ) = ½.
    let fixed = (Step::Sgn(Constant::Fixed(2.0)), f64::INFINITY);
    let (step, trials) = search(fixed, |h| h[0].abs(), &[2.0], &[1.0]);
    assert_eq!(
        (step.h[0], step.stepsize, step.value, trials),
        (-1.0, 0.5, 1.0, 1)
    );
}

#[test]
fn a_step_that_overshoots_or_leaves_the_domain_is_shortened() {
    // From x = 3, the Newton step on √(1 + x²) is −30, and that on x − ln x is −6.
    let hyperbola = |h: &[f64]| (3.0 + h[0]).hypot(1.0);
    let (step, _) = search(
        DEFAULT,
        hyperbola,
        &[3.0 / 10f64.sqrt()],
        &[10f64.powf(-1.5)],
    );
    assert!(step.value < 10f64.sqrt() && step.constant > 0.0);
    let barrier = |h: &[f64]| 3.0 + h[0] - (3.0 + h[0]).ln();
    let (step, _) = search(DEFAULT, barrier, &[2.0 / 3.0], &[1.0 / 9.0]);
    assert!((-3.0..0.0).contains(&step.h[0]) && step.value < barrier(&[0.0]));
}

#[test]
fn the_safeguard_leaves_a_saddle_within_the_trust_radius() {
    let saddle = |h: &[f64]| 1.0 + h[0] * h[0] - h[1] * h[1];
    let (step, _) = search((DEFAULT.0, 1e-5), saddle, &[0.0, 0.0], &[2.0, -2.0]);
    assert!(step.h[0] == 0.0 && (1e-7..=1e-5).contains(&step.h[1].abs()) && step.value < 1.0);
}

#[test]
fn only_the_default_rule_lengthens_its_step_down_a_high_power() {
    // The Newton step goes a ninth of the way to the root of (1 + h)¹⁰.
    let along = |step: Step| {
        search(
            (step, f64::INFINITY),
            |h| (1.0 + h[0]).powi(10),
            &[10.0],
            &[90.0],
        )
        .0
        .h[0]
    };
    assert!((-1.0..-0.99).contains(&along(DEFAULT.0)));
    assert!(along(Step::Rsn(Constant::Adaptive)) >= -1.0 / 9.0 - 1e-15);
}
