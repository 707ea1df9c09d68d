//! Error bars keep to the threads, the time limit and the stop flag of their run.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use sgn::{Options, Traced, Tracer};

use crate::{LIKELIHOOD, assert_refused, squares};

#[test]
fn the_stop_flag_ends_each_kind_of_call() {
    let (flag, calls_left) = (Arc::new(AtomicBool::new(false)), Cell::new(usize::MAX));
    let f = |p: &[Tracer]| {
        calls_left.set(calls_left.get().saturating_sub(1));
        flag.store(calls_left.get() == 0, Ordering::Relaxed);
        squares(p[0], p[1])
    };
    let fit = sgn::minimize(f, [0.0; 2], Options::default().stop_flag(flag.clone())).unwrap();
    let estimates = fit.estimates(f, LIKELIHOOD, Traced).unwrap();
    calls_left.set(10);
    assert_refused(estimates.profile(0), "stop flag");
    assert_refused(fit.estimates(f, LIKELIHOOD, Traced), "stop flag");
    assert_refused(estimates.robust(|p| vec![f(p) * 0.5; 2]), "stop flag");
    calls_left.set(usize::MAX);
    flag.store(false, Ordering::Relaxed);
    assert!(estimates.profile(0).is_ok());
}

#[test]
fn the_time_limit_counts_afresh_over_all_the_fits_of_a_call() {
    const LIMIT: Duration = Duration::from_secs(2);
    let pause = Cell::new(Duration::ZERO);
    let f = |p: &[Tracer]| {
        std::thread::sleep(pause.get());
        squares(p[0], p[1])
    };
    let fit = sgn::minimize(f, [0.0; 2], Options::default().time_limit(LIMIT)).unwrap();
    let estimates = fit.estimates(f, LIKELIHOOD, Traced).unwrap();
    // No one fit takes the limit, but a dozen do.
    pause.set(LIMIT / 12);
    assert_refused(estimates.profile(0), "time limit of 2s");
    pause.set(Duration::ZERO);
    assert!(estimates.profile(0).is_ok());
}

/// rayon's global pool can be built only once, so the check has a process to itself.
#[test]
fn one_thread_starts_no_pool() {
    const ALONE: &str = "SGN_TEST_IS_ALONE";
    if std::env::var_os(ALONE).is_none() {
        let mut test = std::process::Command::new(std::env::current_exe().unwrap());
        let output = test
            .arg("one_thread_starts_no_pool")
            .env(ALONE, "1")
            .output()
            .unwrap();
        return assert!(output.status.success(), "{output:?}");
    }
    let terms = |p: &[Tracer]| {
        let term = |i: f64| sgn::math::softplus((p[0] + p[1] * i.sin()) * (i * i).cos());
        (0..60_000).map(f64::from).map(term).collect::<Vec<_>>()
    };
    let f = |p: &[Tracer]| terms(p).into_iter().sum();
    let fit = sgn::minimize(f, [0.0; 2], Options::default().threads(1)).unwrap();
    let estimates = fit.estimates(f, LIKELIHOOD, Traced).unwrap();
    estimates.derived(f).unwrap();
    estimates.robust(terms).unwrap().profile(0).unwrap();
    assert!(rayon::ThreadPoolBuilder::new().build_global().is_ok());
}
