//! What can go wrong, and where.

use std::io;

/// Why a file could not be read. `file` is its path, or `<input>` for a stream.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The system could not open or read the file.
    #[error("{file}: cannot be read: {cause}")]
    #[non_exhaustive]
    Io {
        /// The file's name.
        file: String,
        /// The system's error.
        cause: io::Error,
    },
    /// One token is at fault.
    #[error("{file}:{line}: `{token}`: {reason}")]
    #[non_exhaustive]
    Token {
        /// The file's name.
        file: String,
        /// The line, counted from 1 at the top of the whole file.
        line: u64,
        /// The token, shortened if long, with unprintable characters escaped.
        token: String,
        /// What is wrong and what to try.
        reason: String,
    },
    /// The file as a whole, or the reader's settings, cannot be used.
    #[error("{file}: {reason}")]
    #[non_exhaustive]
    File {
        /// The file's name.
        file: String,
        /// What is wrong and what to try.
        reason: String,
    },
}

/// A token and its line.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Spot {
    pub line: u64,
    pub token: String,
}

impl Spot {
    /// Tokens are cut to about this many bytes.
    const SHOWN: usize = 48;

    pub fn new(line: u64, bytes: &[u8]) -> Self {
        let mut token = String::new();
        for c in String::from_utf8_lossy(&bytes[..bytes.len().min(2 * Self::SHOWN)]).chars() {
            if token.len() >= Self::SHOWN {
                token.push_str("...");
                break;
            }
            match c {
                '"' | '\'' | '\\' => token.push(c),
                _ => token.extend(c.escape_debug()),
            }
        }
        Self { line, token }
    }

    pub fn fault(self, reason: impl Into<String>) -> Fault {
        Fault::Token(self, reason.into())
    }
}

/// An [`Error`] that does not yet know its file's name.
#[derive(Debug)]
pub(super) enum Fault {
    Io(io::Error),
    Token(Spot, String),
    File(String),
}

impl Fault {
    pub fn in_file(self, file: &str) -> Error {
        let file = file.to_owned();
        match self {
            Self::Io(cause) => Error::Io { file, cause },
            Self::Token(Spot { line, token }, reason) => Error::Token {
                file,
                line,
                token,
                reason,
            },
            Self::File(reason) => Error::File { file, reason },
        }
    }
}

impl From<io::Error> for Fault {
    fn from(cause: io::Error) -> Self {
        Self::Io(cause)
    }
}
