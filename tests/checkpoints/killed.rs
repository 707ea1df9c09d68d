//! A process that is killed leaves a checkpoint that resumes.

use std::process::{Command, Stdio};
use std::time::Instant;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;

const CHILD_PATH: &str = "SGN_TEST_CHECKPOINT";

fn long_run(options: Options) -> Solution {
    let problem = Logistic::generate(2000, 40, 8, 2);
    let options = options
        .sketch(Sketch::Coordinates(1))
        .max_iterations(3000)
        .tolerance(0.0);
    let solver = Solver::new(|w| objective(&problem, w), [0.0; 40], options).unwrap();
    let is_child = std::env::var_os(CHILD_PATH).is_some();
    solver.run_with(|_| {
        // A child is slowed, so that it is still at work when it is killed.
        std::thread::sleep(Duration::from_micros(if is_child { 300 } else { 0 }));
        ControlFlow::Continue(())
    })
}

#[test]
fn a_run_killed_at_twenty_random_moments_resumes_to_the_same_bits() {
    if let Some(path) = std::env::var_os(CHILD_PATH) {
        long_run(Options::default().checkpoint(path, Duration::ZERO));
        return;
    }
    let (folder, unbroken) = (tempfile::tempdir().unwrap(), long_run(Options::default()));
    let (path, copy) = (folder.path().join("run"), folder.path().join("copy"));
    let rng = &mut ChaCha8Rng::seed_from_u64(0);
    for _ in 0..20 {
        let before = std::fs::read(&path).ok();
        let mut child = Command::new(std::env::current_exe().unwrap());
        let mut child = child
            .arg("a_run_killed")
            .env(CHILD_PATH, &path)
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        let clock = Instant::now();
        while std::fs::read(&path).ok() == before && clock.elapsed() < Duration::from_secs(20) {
            std::thread::sleep(Duration::from_millis(1));
        }
        std::thread::sleep(Duration::from_micros(rng.random_range(0..25_000)));
        child.kill().unwrap();
        child.wait().unwrap();
        std::fs::copy(&path, &copy).unwrap();
        assert!(same_run(
            &long_run(Options::default().checkpoint(&copy, Duration::MAX)),
            &unbroken
        ));
    }
}
