//! The checkpoint file. `docs/checkpoints.md` gives the format.
//!
//! The state is a map from names to lists of numbers, so it is independent of the
//! structures that hold it in memory. A change of a name or a meaning needs a new
//! version, and a step in [`decode`] that brings older files up to it.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::Path;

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

/// Copies named values into a state or out of one, so that each part of a run lists
/// its fields once for both directions.
pub(crate) struct Store {
    state: BTreeMap<String, Vec<f64>>,
    loading: bool,
    /// The first name that was missing or had the wrong length.
    fault: Option<String>,
}

impl Store {
    pub(crate) fn save(visit: impl FnOnce(&mut Self)) -> BTreeMap<String, Vec<f64>> {
        let mut store = Self {
            state: BTreeMap::new(),
            loading: false,
            fault: None,
        };
        visit(&mut store);
        store.state
    }

    pub(crate) fn load(
        state: BTreeMap<String, Vec<f64>>,
        visit: impl FnOnce(&mut Self),
    ) -> Result<(), String> {
        let mut store = Self {
            state,
            loading: true,
            fault: None,
        };
        visit(&mut store);
        store.fault.map_or(Ok(()), |name| {
            Err(corrupt(&format!(
                "its entry `{name}` is missing or malformed"
            )))
        })
    }

    pub(crate) fn is_loading(&self) -> bool {
        self.loading
    }

    fn exchange(&mut self, name: &str, values: &mut Vec<f64>, fits: impl Fn(usize) -> bool) {
        if !self.loading {
            self.state.insert(name.to_owned(), values.clone());
        } else if let Some(stored) = self.state.remove(name).filter(|stored| fits(stored.len())) {
            *values = stored;
        } else {
            self.fault.get_or_insert_with(|| name.to_owned());
        }
    }

    /// A list of any length.
    pub(crate) fn numbers(&mut self, name: &str, values: &mut Vec<f64>) {
        self.exchange(name, values, |_| true);
    }

    /// A list that keeps its length.
    pub(crate) fn vector(&mut self, name: &str, values: &mut Vec<f64>) {
        let length = values.len();
        self.exchange(name, values, |stored| stored == length);
    }

    pub(crate) fn number(&mut self, name: &str, value: &mut f64) {
        let mut values = vec![*value];
        self.vector(name, &mut values);
        *value = values[0];
    }

    pub(crate) fn count(&mut self, name: &str, count: &mut usize) {
        let mut value = *count as f64;
        self.number(name, &mut value);
        *count = value as usize;
    }

    pub(crate) fn flag(&mut self, name: &str, flag: &mut bool) {
        let mut count = usize::from(*flag);
        self.count(name, &mut count);
        *flag = count != 0;
    }

    pub(crate) fn columns(&mut self, name: &str, columns: &mut Vec<Vec<f64>>) {
        let mut count = columns.len();
        self.count(name, &mut count);
        columns.resize(count.min(64), Vec::new());
        for (k, column) in columns.iter_mut().enumerate() {
            self.numbers(&format!("{name}.{k}"), column);
        }
    }
}

fn corrupt(evidence: &str) -> String {
    format!("the checkpoint is corrupt: {evidence}; restore a copy, or delete it to start afresh")
}

/// The file's bytes, or `None` if there is no file.
pub(crate) fn read(path: &Path) -> Result<Option<Vec<u8>>, String> {
    use std::io::Read;
    let unreadable = |error: std::io::Error| {
        format!("cannot read the checkpoint: {error}; check the path and its permissions")
    };
    let mut file = match std::fs::File::open(path) {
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

/// Writes beside `path` and renames, so that the file is always whole.
pub(crate) fn write(path: &Path, checkpoint: &Checkpoint) -> Result<(), String> {
    let write = || -> std::io::Result<()> {
        let body = postcard::to_stdvec(checkpoint).map_err(std::io::Error::other)?;
        let folder = path
            .parent()
            .filter(|folder| !folder.as_os_str().is_empty())
            .unwrap_or(Path::new("."));
        let mut file = tempfile::Builder::new()
            .prefix(".sgn-checkpoint")
            .tempfile_in(folder)?;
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
        file.persist(path)?;
        Ok(())
    };
    write().map_err(|error| format!("cannot write the checkpoint: {error}; check that its folder exists, is writable and has room"))
}
