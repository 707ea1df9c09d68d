//! The checkpoint file. `docs/checkpoints.md` gives the format.
//!
//! The state is a map from names to lists of numbers, so it is independent of the
//! structures that hold it in memory. A change of a name or a meaning needs a new
//! version, and a step in [`decode`] that brings older files up to it.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

const MAGIC: &[u8; 8] = b"SGNCKPT\n";
const VERSION: u32 = 1;
/// The magic, the version, the body's length and its CRC-32.
const HEADER: usize = 24;

/// A saved run.
#[derive(Serialize, Deserialize)]
pub(crate) struct Checkpoint {
    pub(crate) dimension: u64,
    /// The options that decide the iterates.
    pub(crate) method: String,
    /// The iteration that the run had got to, at or after that of the state.
    pub(crate) reached: u64,
    pub(crate) state: BTreeMap<String, Vec<f64>>,
}

pub(crate) fn corrupt(evidence: &str) -> String {
    format!("the checkpoint is corrupt: {evidence}; restore a copy, or delete it to start afresh")
}

/// The file's bytes, or `None` if there is no file.
pub(crate) fn read(path: &Path) -> Result<Option<Vec<u8>>, String> {
    use std::io::Read;
    let unreadable = |error: std::io::Error| {
        format!("cannot read the checkpoint: {error}; check the path and its permissions")
    };
    let mut file = match File::open(path) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
        file => file.map_err(unreadable)?,
    };
    // A large file of another kind is refused without being read.
    let mut bytes = Vec::new();
    (&mut file)
        .take(MAGIC.len() as u64)
        .read_to_end(&mut bytes)
        .map_err(unreadable)?;
    if bytes == MAGIC {
        file.read_to_end(&mut bytes).map_err(unreadable)?;
    }
    Ok(Some(bytes))
}

pub(crate) fn decode(bytes: &[u8]) -> Result<Checkpoint, String> {
    if !MAGIC.starts_with(&bytes[..bytes.len().min(MAGIC.len())]) {
        return Err("this is not an sgn checkpoint; choose another path, so that the file is not overwritten".into());
    }
    let cut_off = || corrupt(&format!("it is cut off after {} bytes", bytes.len()));
    let (header, body) = bytes.split_at_checked(HEADER).ok_or_else(cut_off)?;
    let field = |range: std::ops::Range<usize>| {
        header[range]
            .iter()
            .rev()
            .fold(0, |sum, &byte| sum << 8 | u64::from(byte))
    };
    let (version, length, checksum) = (field(8..12), field(12..20), field(20..24));
    if version > u64::from(VERSION) {
        return Err(format!(
            "the checkpoint has format version {version}, newer than the {VERSION} that this release reads; upgrade sgn"
        ));
    }
    if (body.len() as u64) < length {
        return Err(cut_off());
    }
    if version == 0 || body.len() as u64 != length || u64::from(crc32fast::hash(body)) != checksum {
        return Err(corrupt("its checksum does not match"));
    }
    postcard::from_bytes(body).map_err(|error| corrupt(&error.to_string()))
}

/// The file that `path` leads to through any symbolic links, whether that exists yet or not.
fn link_target(path: &Path) -> PathBuf {
    /// As many as Linux follows.
    const MOST_LINKS: usize = 40;
    let follow = |path: &PathBuf| Some(path.parent()?.join(std::fs::read_link(path).ok()?));
    let chain = std::iter::successors(Some(path.to_owned()), follow).take(MOST_LINKS);
    chain.last().unwrap_or_default()
}

/// Writes beside the file and renames, so that it is always whole. It keeps its permissions.
pub(crate) fn write(path: &Path, checkpoint: &Checkpoint) -> Result<(), String> {
    let write = || -> std::io::Result<()> {
        let body = postcard::to_stdvec(checkpoint).map_err(std::io::Error::other)?;
        let path = link_target(path);
        let folder = path
            .parent()
            .filter(|folder| !folder.as_os_str().is_empty())
            .unwrap_or(Path::new("."));
        let mut file = tempfile::Builder::new()
            .prefix(".sgn-checkpoint")
            .make_in(folder, |name| File::create_new(name))?;
        if let Ok(existing) = std::fs::metadata(&path) {
            file.as_file().set_permissions(existing.permissions())?;
        }
        let (length, checksum) = (body.len() as u64, crc32fast::hash(&body));
        file.write_all(
            &[
                &MAGIC[..],
                &VERSION.to_le_bytes(),
                &length.to_le_bytes(),
                &checksum.to_le_bytes(),
            ]
            .concat(),
        )?;
        file.write_all(&body)?;
        file.as_file().sync_all()?;
        file.persist(&path)?;
        // The new name is safe from a loss of power only once its folder is. Not every system can
        // sync one, and the file is whole either way.
        let _ = File::open(folder).and_then(|folder| folder.sync_all());
        Ok(())
    };
    write().map_err(|error| format!("cannot write the checkpoint: {error}; check that its folder exists, is writable and has room"))
}
