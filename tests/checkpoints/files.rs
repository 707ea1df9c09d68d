//! The file itself: which are refused, and what a write keeps.

use super::*;

#[test]
fn a_file_that_does_not_fit_is_refused_and_left_alone() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("run");
    let refusal = |bytes: &[u8], dimension, options| {
        std::fs::write(&path, bytes).unwrap();
        let message = resume(&path, dimension, options).unwrap_err().to_string();
        assert_eq!(std::fs::read(&path).unwrap(), bytes);
        message
    };
    for length in 0..VERSION_1.len() {
        assert!(refusal(&VERSION_1[..length], 4, Options::default()).contains("cut off"));
        let mut flipped = VERSION_1.to_vec();
        flipped[length] ^= 0x10;
        let expected = if length < 8 {
            "not an sgn checkpoint"
        } else if length < 12 {
            "newer"
        } else {
            "corrupt"
        };
        assert!(refusal(&flipped, 4, Options::default()).contains(expected));
    }
    assert!(
        refusal(VERSION_1, 5, Options::default()).contains("4 variables and this problem has 5")
    );
    assert!(refusal(VERSION_1, 4, Options::default().seed(1)).contains("seed 1"));

    let other = sgn::minimize(
        |x| chain(x) * 1.001,
        [0.0; 4],
        Options::default().checkpoint(&path, Duration::ZERO),
    );
    assert!(other.unwrap_err().to_string().contains("another objective"));
    let nowhere = resume(&folder.path().join("no/run"), 4, Options::default());
    assert!(nowhere.unwrap_err().to_string().contains("cannot write"));
}

#[test]
#[cfg(unix)]
fn a_write_keeps_permissions_and_links() {
    use std::os::unix::fs::{PermissionsExt, symlink};
    let folder = tempfile::tempdir().unwrap();
    let [link, target, plain] = ["link", "target", "plain"].map(|name| folder.path().join(name));
    let mode = |path: &Path| std::fs::metadata(path).unwrap().permissions().mode() & 0o777;
    symlink("target", &link).unwrap();
    std::fs::write(&plain, "").unwrap();
    resume(&link, 4, Options::default().max_iterations(2))
        .unwrap()
        .run();
    assert_eq!(mode(&target), mode(&plain));
    std::fs::set_permissions(&target, PermissionsExt::from_mode(0o640)).unwrap();
    resume(&link, 4, Options::default().max_iterations(5))
        .unwrap()
        .run();
    assert!(link.is_symlink() && mode(&target) == 0o640);
    assert_eq!(
        resume(&target, 4, Options::default()).unwrap().iterations(),
        5
    );
}
