//! Where the public data sets are.

use std::path::PathBuf;

/// The folder that `SGN_DATA` names. A test that calls this is `#[ignore = "needs SGN_DATA"]`.
///
/// # Panics
/// If there is no such folder, so that a test cannot pass without its data.
#[track_caller]
pub fn data_dir() -> PathBuf {
    let Some(dir) = std::env::var_os("SGN_DATA").map(PathBuf::from) else {
        panic!("this test needs SGN_DATA: set it to the folder of public data sets");
    };
    assert!(dir.is_dir(), "SGN_DATA is {dir:?}, which is not a folder");
    dir
}
