//! Solves in a WebAssembly module that imports nothing. A failed assertion traps in the host.

use std::time::Duration;

use sgn::{Constraint, Direct, Error, Options, Real, Sketch, Tracer};

fn rosenbrock<D: Real>(x: &[D]) -> D {
    let term = |x: &[D]| (x[1] - x[0] * x[0]).powi(2) * 100.0 + (x[0] - 1.0).powi(2);
    x.windows(2).map(term).sum()
}

/// Its wide sum makes H dense. The minimum is at 1.
fn coupled<D: Real>(x: &[D]) -> D {
    let errors = || x.iter().map(|&x| x - 1.0);
    errors().map(|error| error.cosh()).sum::<D>() + errors().sum::<D>().powi(2)
}

/// It ties each variable to its mirror image, so the envelope of H has more than 2³² entries.
fn mirrored<D: Real>(x: &[D]) -> D {
    let term = |(&a, &b): (&D, &D)| (a + b * 2.0 - 3.0).powi(2);
    x.iter().zip(x.iter().rev()).map(term).sum()
}

#[unsafe(no_mangle)]
extern "C" fn check() {
    let options = Options::default;
    let on_disc = |x: &[Tracer]| vec![Constraint::at_most(x[0] * x[0] + x[1] * x[1], 2.0)];
    for solution in [
        sgn::minimize(rosenbrock, [-1.2, 1.0], options()),
        sgn::minimize(rosenbrock, [-1.2, 1.0], options().engine(Direct)),
        sgn::minimize(coupled, [0.0; 100], options().sketch(Sketch::Full)),
        sgn::minimize(coupled, vec![0.0; 100_000], options()),
        sgn::minimize(mirrored, vec![0.0; 140_000], options().sketch(Sketch::Full)),
        sgn::minimize_subject_to(|x| -x[0] - x[1], on_disc, [3.0, 0.0], options()),
    ] {
        let solution = solution.unwrap();
        assert!(solution.converged() && solution.x.iter().all(|x| (x - 1.0).abs() < 1e-5));
    }

    // There is no clock, and only 4 GiB of addresses.
    let timed = sgn::minimize(rosenbrock, [0.0; 2], options().time_limit(Duration::MAX));
    assert!(matches!(timed, Err(Error::InvalidOption { .. })));
    let dense = sgn::hessian(coupled, vec![0.0; 16_384], sgn::Traced);
    assert!(matches!(dense, Err(Error::MatrixTooLarge { .. })));
    let endless = |x: &[Tracer]| (0..10_000_000).fold(x[0], |y, _| y * x[1]);
    assert_eq!(
        sgn::gradient(endless, [1.0; 2], sgn::Traced),
        Err(Error::TraceTooLarge)
    );
}
