//! What holds at the limits: of time, memory and threads, and of the functions in `math`.

#[path = "../common/mod.rs"]
mod common;
mod functions;
mod memory;
mod time;

use std::process::Command;

const CHILD: &str = "SGN_TEST_IN_OWN_PROCESS";

/// Runs `body` in a copy of this program that runs the calling test alone, with these variables set.
fn in_own_process(test: &str, variables: &[(&str, &str)], body: impl FnOnce()) {
    if std::env::var_os(CHILD).is_some() {
        return body();
    }
    let output = Command::new(std::env::current_exe().unwrap())
        .args([test, "--exact", "--test-threads=1", "--nocapture"])
        .env(CHILD, "1")
        .envs(variables.iter().copied())
        .output()
        .unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    print!("{text}");
    assert!(output.status.success() && text.contains("1 passed"));
}

#[test]
fn default_options_run_where_no_thread_can_start() {
    // No system has room for a stack of this size.
    let vast_stacks = [("RUST_MIN_STACK", &(usize::MAX / 2).to_string()[..])];
    in_own_process(
        "default_options_run_where_no_thread_can_start",
        &vast_stacks,
        || {
            assert!(std::thread::Builder::new().spawn(|| ()).is_err());
            let data = common::logistic::Logistic::generate(40_000, 50, 20, 1);
            let solve = |options| sgn::minimize(|w| data.loss(w), [0.0; 50], options).unwrap();
            let alone = solve(sgn::Options::default().threads(1));
            assert!(alone.converged(), "{alone}");
            assert_eq!(solve(sgn::Options::default()).x, alone.x);
            time::a_distant_limit_changes_no_bit_of(&time::Wages::new(20_000, 2_000));
        },
    );
}
