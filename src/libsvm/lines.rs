//! From bytes to the lines of one share: encodings, line ends and byte ranges.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::path::Path;

use encoding_rs_io::DecodeReaderBytesBuilder;

use super::error::{Fault, Spot};

const MAX_LINE_BYTES: usize = 64 << 20;
const BUFFER_BYTES: usize = 64 << 10;
const UTF8_MARK: &[u8] = b"\xEF\xBB\xBF";
const UTF16_MARKS: [&[u8]; 2] = [b"\xFF\xFE", b"\xFE\xFF"];
const UTF32_MARKS: [&[u8]; 2] = [b"\xFF\xFE\0\0", b"\0\0\xFE\xFF"];

/// The first bytes of each compressed format, its name, and a command that unpacks it.
const COMPRESSED: [(&[u8], &str, &str); 7] = [
    (b"\x1F\x8B", "gzip", "gunzip"),
    (b"BZh", "bzip2", "bunzip2"),
    (b"\xFD7zXZ\0", "xz", "unxz"),
    (b"\x28\xB5\x2F\xFD", "zstd", "unzstd"),
    (b"\x04\x22\x4D\x18", "lz4", "unlz4"),
    (b"PK\x03\x04", "zip", "unzip"),
    (b"7z\xBC\xAF\x27\x1C", "7-Zip", "7z x"),
];

/// Share `index` of `count`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Share {
    pub index: u64,
    pub count: u64,
}

/// How much input a scan covered.
#[derive(Debug, Default)]
pub(super) struct Extent {
    /// Whether the share is a byte range, with its lines numbered from the start of the range.
    /// Otherwise it is every `count`-th line, numbered from the start of the input.
    pub ranged: bool,
    /// The size of the whole input.
    pub bytes: u64,
    /// The lines passed so far.
    pub lines: u64,
}

/// Receives each line of the share, without its line end, and its number.
pub(super) type Visit<'a> = &'a mut dyn FnMut(u64, &[u8]) -> Result<(), Fault>;

/// Visits the lines that start in this share's byte range, where the file allows seeking to it.
pub(super) fn scan_file(
    path: &Path,
    share: Share,
    extent: &mut Extent,
    visit: Visit,
) -> Result<(), Fault> {
    let mut file = File::open(path)?;
    let metadata = file.metadata()?;
    let head = read_head(&mut file)?;
    if share.count == 1 || !metadata.is_file() || starts_with_any(&head, &UTF16_MARKS) {
        return scan_stream(&mut head.chain(file), share, extent, visit);
    }
    extent.ranged = true;
    extent.bytes = metadata.len();
    let [start, end] = [share.index, share.index + 1]
        .map(|i| (u128::from(metadata.len()) * u128::from(i) / u128::from(share.count)) as u64);

    // The line that holds the byte before the range belongs to an earlier share.
    let mut position = file.seek(SeekFrom::Start(start.saturating_sub(1)))?;
    let mut lines = Lines::new(&mut file);
    if start > 0 {
        position += lines.advance(1)?;
    }
    while position < end {
        let taken = lines.advance(extent.lines + 1)?;
        if taken == 0 {
            return Err(Fault::File(
                "the file shrank while it was read; try again".into(),
            ));
        }
        position += taken;
        extent.lines += 1;
        visit(extent.lines, lines.current())?;
    }
    Ok(())
}

/// Passes over the whole input and visits every `share.count`-th line.
pub(super) fn scan_stream(
    input: &mut dyn Read,
    share: Share,
    extent: &mut Extent,
    visit: Visit,
) -> Result<(), Fault> {
    let head = read_head(input)?;
    let mut decoded = DecodeReaderBytesBuilder::new()
        .utf8_passthru(true)
        .build(head.chain(input));
    let mut lines = Lines::new(&mut decoded);
    loop {
        let taken = lines.advance(extent.lines + 1)?;
        if taken == 0 {
            return Ok(());
        }
        let is_mine = extent.lines % share.count == share.index;
        extent.bytes += taken;
        extent.lines += 1;
        if is_mine {
            visit(extent.lines, lines.current())?;
        }
    }
}

/// Takes the first bytes, and refuses the formats that they give away.
fn read_head(input: &mut dyn Read) -> Result<Vec<u8>, Fault> {
    let mut head = Vec::new();
    input.take(8).read_to_end(&mut head)?;
    if let Some((_, format, command)) = COMPRESSED.iter().find(|entry| head.starts_with(entry.0)) {
        return Err(Fault::File(format!(
            "the file is compressed ({format}); unpack it first, with `{command}`"
        )));
    }
    if starts_with_any(&head, &UTF32_MARKS) {
        return Err(Fault::File(
            "the file is in UTF-32; save it as UTF-8".into(),
        ));
    }
    Ok(head)
}

fn starts_with_any(bytes: &[u8], prefixes: &[&[u8]]) -> bool {
    prefixes.iter().any(|prefix| bytes.starts_with(prefix))
}

/// Splits at LF, CRLF or a lone CR, and holds one line at a time.
struct Lines<'a> {
    input: BufReader<&'a mut dyn Read>,
    line: Vec<u8>,
}

impl<'a> Lines<'a> {
    fn new(input: &'a mut dyn Read) -> Self {
        Self {
            input: BufReader::with_capacity(BUFFER_BYTES, input),
            line: Vec::new(),
        }
    }

    /// Files joined by `cat` have byte-order marks past the first line too.
    fn current(&self) -> &[u8] {
        self.line.strip_prefix(UTF8_MARK).unwrap_or(&self.line)
    }

    /// Moves to line `number`. Returns the bytes taken, line end included: 0 past the last line.
    fn advance(&mut self, number: u64) -> Result<u64, Fault> {
        self.line.clear();
        while self.peek()?.is_some() {
            let buffer = self.input.buffer();
            let found = buffer.iter().position(|b| matches!(b, b'\n' | b'\r'));
            let length = found.unwrap_or(buffer.len());
            if self.line.len() + length > MAX_LINE_BYTES {
                return Err(Spot::new(number, &self.line).fault(format!(
                    "the line is longer than the limit of {} MiB; check that this is a text file \
                     with one row a line",
                    MAX_LINE_BYTES >> 20
                )));
            }
            self.line.extend_from_slice(&buffer[..length]);
            self.input.consume(length);
            if found.is_some() {
                return Ok(self.line.len() as u64 + self.skip(b'\r')? + self.skip(b'\n')?);
            }
        }
        Ok(self.line.len() as u64)
    }

    /// Takes the next byte if it is `byte`, and returns the number of bytes taken.
    fn skip(&mut self, byte: u8) -> io::Result<u64> {
        let is_next = self.peek()? == Some(byte);
        self.input.consume(is_next.into());
        Ok(is_next.into())
    }

    fn peek(&mut self) -> io::Result<Option<u8>> {
        loop {
            match self.input.fill_buf() {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                result => return result.map(|buffer| buffer.first().copied()),
            }
        }
    }
}
