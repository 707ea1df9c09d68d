//! Reads data in the LIBSVM (svmlight) text format: one row a line, as `label index:value ...`.
//!
//! ```
//! let text = "+1 1:0.5 3:2\n-1 2:1 # a comment\n";
//! let data = sgn::libsvm::Reader::default().read_from(text.as_bytes())?;
//! assert_eq!((data.len(), data.features()), (2, 3));
//! assert_eq!(data.row(0), (&[0, 2][..], &[0.5, 2.0][..]));
//! assert_eq!(data.signs()?, [1.0, -1.0]);
//! # Ok::<(), sgn::libsvm::Error>(())
//! ```
//!
//! Input is streamed. A line may hold up to 64 MiB, and an index may be up to 2²⁶ unless
//! [`Reader::features`] states more.

mod dataset;
mod error;
mod lines;
mod parse;
mod reader;
mod summary;
mod token;

use std::path::Path;

pub use dataset::Dataset;
pub use error::Error;
pub use reader::Reader;

/// Reads a whole file, taking the index base and the number of features from its contents.
///
/// # Errors
///
/// As for [`Reader::read`].
pub fn read(path: impl AsRef<Path>) -> Result<Dataset, Error> {
    Reader::default().read(path)
}
