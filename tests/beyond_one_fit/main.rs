//! `multistart`, `find_root` and `Compiled`.

#[path = "../common/mod.rs"]
mod common;
mod compiled;
mod roots;
mod searches;

/// The error's message must hold these words.
#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T, sgn::Error>, words: &str) {
    let message = result.unwrap_err().to_string();
    assert!(message.contains(words), "{message}");
}
