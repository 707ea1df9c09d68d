//! The settings, and the steps from input to a data set.

use std::fmt;
use std::io::Read;
use std::path::Path;

use super::dataset::{Class, Dataset};
use super::error::{Error, Fault};
use super::lines::{self, Extent, Share, Visit};
use super::parse::{self, Parser, Stated};
use super::summary::{self, Summary};

type AllGather<'a> = Box<dyn FnOnce(&[u8]) -> Vec<u8> + 'a>;

/// Reads a LIBSVM file with a stated index base or feature count, from a stream, or in shards.
///
/// A test set should be read with the settings of its training set, since it may lack the first
/// or the last feature:
///
/// ```
/// let reader = sgn::libsvm::Reader::default().zero_based(true).features(10);
/// let data = reader.read_from("1 3:0.5".as_bytes())?;
/// assert_eq!((data.features(), data.row(0).0), (10, &[3][..]));
/// # Ok::<(), sgn::libsvm::Error>(())
/// ```
#[must_use]
pub struct Reader<'a> {
    stated: Stated,
    share: Share,
    all_gather: AllGather<'a>,
}

impl Default for Reader<'_> {
    fn default() -> Self {
        Self {
            stated: Stated::default(),
            share: Share { index: 0, count: 1 },
            all_gather: Box::new(<[u8]>::to_vec),
        }
    }
}

impl fmt::Debug for Reader<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reader")
            .field("stated", &self.stated)
            .field("share", &self.share)
            .finish_non_exhaustive()
    }
}

impl<'a> Reader<'a> {
    /// States whether the first feature has index 0 or 1. By default a file is zero-based if
    /// index 0 appears anywhere in it.
    pub fn zero_based(mut self, zero_based: bool) -> Self {
        self.stated.zero_based = Some(zero_based);
        self
    }

    /// States the number of features, up to 2³² − 1; an index past them is an error. By default
    /// the largest index sets it, up to 2²⁶.
    pub fn features(mut self, count: usize) -> Self {
        self.stated.features = Some(count as u64);
        self
    }

    /// Reads only share `index` of `count`, while other processes or threads read the rest.
    /// Every row lands in exactly one share, and a share may be empty.
    ///
    /// The shards agree on the index base, the feature count and the classes through
    /// `all_gather`. It is given this shard's message, whose length is the same for all, and must
    /// return the messages of all shards joined end to end. It is called exactly once, even if
    /// reading fails, so no shard is left waiting: a fault in one share is an error in all.
    pub fn shard(
        mut self,
        index: usize,
        count: usize,
        all_gather: impl FnOnce(&[u8]) -> Vec<u8> + 'a,
    ) -> Self {
        self.share = Share {
            index: index as u64,
            count: count as u64,
        };
        self.all_gather = Box::new(all_gather);
        self
    }

    /// Reads the file at `path`.
    ///
    /// # Errors
    ///
    /// If the file is missing, compressed, malformed, past a limit or without rows.
    pub fn read(self, path: impl AsRef<Path>) -> Result<Dataset, Error> {
        let path = path.as_ref();
        let file = path.display().to_string();
        self.run(&file, &mut |share, extent, visit| {
            lines::scan_file(path, share, extent, visit)
        })
        .map_err(|fault| fault.in_file(&file))
    }

    /// Reads a stream, such as standard input or a decompressor. It need not be buffered.
    ///
    /// # Errors
    ///
    /// As for [`read`](Self::read).
    pub fn read_from(self, mut input: impl Read) -> Result<Dataset, Error> {
        let file = "<input>";
        self.run(file, &mut |share, extent, visit| {
            lines::scan_stream(&mut input, share, extent, visit)
        })
        .map_err(|fault| fault.in_file(file))
    }

    fn run(
        self,
        file: &str,
        scan: &mut dyn FnMut(Share, &mut Extent, Visit) -> Result<(), Fault>,
    ) -> Result<Dataset, Fault> {
        let Self {
            stated,
            share,
            all_gather,
        } = self;
        let mut parser = Parser::new(stated);
        let mut extent = Extent::default();
        let fault = match stated.features {
            // The exchange reports this, once the other shards have been answered.
            _ if share.index >= share.count => None,
            Some(count) if count > u32::MAX.into() => Some(Fault::File(format!(
                "{count} features were stated, past the limit of {}; state fewer",
                u32::MAX
            ))),
            _ => scan(share, &mut extent, &mut |number, line| {
                parser.push_line(number, line)
            })
            .err(),
        };
        let Parser { mut rows, seen, .. } = parser;
        let mine = Summary {
            share,
            stated,
            extent,
            seen,
            fault,
        };
        let whole = summary::merge(summary::exchange(mine, all_gather)?)?;
        if whole.rows == 0 {
            return Err(Fault::File(
                "no rows found; expected lines like `1 3:0.5 7:2`".into(),
            ));
        }

        let counts_rows = |first: &&Class| {
            whole.starts_bare
                && whole.index_end > 0
                && whole.rows > 2
                && first.label == (whole.rows - 1) as f64
        };
        if let Some(Class { first, .. }) = whole.classes.first().filter(counts_rows) {
            return Err(first.clone().fault(
                "the line holds only the count of the rows below; delete it, or put `#` before it. If it is a row with no entries, write its label with a point",
            ));
        }

        let zero_based = stated.zero_based.unwrap_or(whole.has_index_zero);
        if !zero_based {
            rows.indices.iter_mut().for_each(|index| *index -= 1);
        } else if let (Some(spot), Some(count)) = (whole.at_count, stated.features) {
            return Err(parse::past_count(spot, count));
        }
        rows.indices.shrink_to_fit();
        rows.values.shrink_to_fit();
        let features_seen = whole.index_end.saturating_sub((!zero_based).into());
        Ok(Dataset {
            file: file.to_owned(),
            rows,
            features: stated.features.unwrap_or(features_seen) as usize,
            total_len: whole.rows as usize,
            classes: whole.classes,
        })
    }
}
