//! The LIBSVM reader: files as people save them, faults, limits and shards.

#[path = "common/data.rs"]
mod data;

use std::io::{self, Read};
use std::path::Path;
use std::sync::{Barrier, Mutex};
use std::{fs, thread};

use data::data_dir;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use sgn::libsvm::{self, Dataset, Error, Reader};

type Row = (f64, Vec<(u32, f64)>);

fn parse(bytes: impl AsRef<[u8]>) -> Result<Dataset, Error> {
    Reader::default().read_from(bytes.as_ref())
}

fn rows(data: &Dataset) -> Vec<Row> {
    let entries = data
        .rows()
        .map(|(j, a)| j.iter().copied().zip(a.iter().copied()).collect());
    data.labels().iter().copied().zip(entries).collect()
}

fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    [0xFEFF]
        .into_iter()
        .chain(text.encode_utf16())
        .flat_map(to_bytes)
        .collect()
}

#[track_caller]
fn assert_fails<T: std::fmt::Debug>(result: Result<T, Error>, place: &str, cause: &str) {
    let message = result.unwrap_err().to_string();
    assert!(
        message.contains(place) && message.contains(cause),
        "{message}"
    );
}

/// Runs `read` on `count` threads, each with the reader of one shard.
fn in_shards<T: Send>(count: usize, read: impl Fn(usize, Reader) -> T + Sync) -> Vec<T> {
    let (messages, barrier) = (Mutex::new(Vec::new()), Barrier::new(count));
    let all_gather = |mine: &[u8]| {
        messages.lock().unwrap().extend_from_slice(mine);
        barrier.wait();
        messages.lock().unwrap().clone()
    };
    let shard = |index| read(index, Reader::default().shard(index, count, all_gather));
    thread::scope(|scope| {
        let threads: Vec<_> = (0..count)
            .map(|index| scope.spawn(move || shard(index)))
            .collect();
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .collect()
    })
}

/// Together the shards must give what one reader gives: the same rows, or the same error.
fn assert_shards_match_whole(path: &Path, count: usize, features: Option<usize>) {
    let read = |reader: Reader| match features {
        Some(features) => reader.features(features).read(path),
        None => reader.read(path),
    };
    let facts = |result: &Result<Dataset, Error>| match result {
        Ok(data) => Ok((
            data.features(),
            data.total_len(),
            data.signs().err().map(|e| e.to_string()),
        )),
        Err(error) => Err(error.to_string()),
    };
    let sorted_rows = |parts: &[Result<Dataset, Error>]| {
        let mut all = Vec::new();
        for data in parts.iter().flatten() {
            let signs = data.signs().unwrap_or(vec![0.0; data.len()]);
            all.extend(rows(data).into_iter().zip(signs));
        }
        all.sort_by(|a, b| a.partial_cmp(b).unwrap());
        all
    };
    let whole = read(Reader::default());
    let shards = in_shards(count, |_, reader| read(reader));
    for shard in &shards {
        assert_eq!(facts(shard), facts(&whole), "{count} shards");
    }
    assert_eq!(
        sorted_rows(&shards),
        sorted_rows(&[whole]),
        "{count} shards"
    );
}

#[test]
fn every_way_of_saving_reads_as_the_clean_file() {
    let clean = "1 1:0.5 4:-20\n-1\n-1 2:3\n";
    let expected = [
        (1.0, vec![(0, 0.5), (3, -20.0)]),
        (-1.0, vec![]),
        (-1.0, vec![(1, 3.0)]),
    ];
    let variants: [Vec<u8>; _] = [
        clean.into(),
        clean.trim_end().into(),
        clean.replace('\n', "\r\n").into(),
        clean.replace('\n', "\r").into(),
        clean.replace('\n', " \n\n \t\n  ").into(),
        clean.replace(' ', "\t").into(),
        format!("\u{FEFF}{clean}").into(),
        clean.replace('\n', "\n\u{FEFF}").into(),
        utf16(clean, u16::to_le_bytes),
        utf16(clean, u16::to_be_bytes),
        b"# caf\xE9\n1 1:0.5 4:-20#5:1\n-1 # 1:1\n-1 2:3".into(),
        "1 qid:12345678901234567 1:0.5 4:-20\n-1 qid:2\n-1 qid:2 2:3".into(),
        "+1 01:.5 4:-2E+01\n-1.000\n-1e0 2:+3.".into(),
        "1 4:-20 3:0 1:0.5\n-1 1:-0.0\n-1 2:3".into(),
        "1 0:0.5 3:-20\n-1\n-1 1:3".into(),
    ];
    for bytes in variants {
        let data = parse(&bytes).unwrap();
        assert_eq!(rows(&data), expected, "{}", bytes.escape_ascii());
        assert_eq!((data.len(), data.features(), data.nonzeros()), (3, 4, 3));
    }
}

#[test]
fn a_fault_gives_its_line_token_and_cause() {
    for (line, token, cause) in [
        ("1 2:1 2:3.0", "2:3.0", "repeated"),
        ("1 2:0 5:1 02:3", "02:3", "repeated"),
        ("1 2:0,5", "2:0,5", "decimal comma"),
        ("0,5 2:1", "0,5", "decimal comma"),
        ("1 2:NaN", "2:NaN", "not finite"),
        ("1 2:1e999", "2:1e999", "not finite"),
        ("1 2:1.#INF 3:1", "2:1.#INF", "not finite"),
        ("inf 2:1", "inf", "not finite"),
        ("#N/A 2:1", "#N/A", "missing"),
        ("1 2: 3", "2:", "no value"),
        ("1 2:3:4", "2:3:4", "two colons"),
        ("1 0:3:1", "0:3:1", "libffm"),
        ("1,4 2:1", "1,4", "several labels"),
        ("1 2:1.2.3", "2:1.2.3", "not a number"),
        ("1 qid:x", "qid:x", "not a number"),
        ("1 0.5", "0.5", "index:value"),
        ("1 -2:1", "-2:1", "whole number"),
        ("1 :1", ":1", "whole number"),
        ("2:1 3:1", "2:1", "no label"),
        ("label features", "label", "header"),
        ("1;2:1", "1;2:1", "semicolons"),
        ("1 2:\u{2212}1", "2:\u{2212}1", "not ASCII"),
        ("1\u{A0}2:1", "1\\u{a0}2:1", "not ASCII"),
        ("1\0 \0", "1\\0", "UTF-16"),
        ("1 67108865:1", "67108865:1", "limit of 67108864"),
        (
            "1 18446744073709551617:1",
            "18446744073709551617:1",
            "limit",
        ),
    ] {
        let text = format!("# title\r\n\r\n1 1:1\r\n{line}\r\n");
        assert_fails(parse(text), &format!("<input>:4: `{token}`"), cause);
    }
}

#[test]
fn unusable_files_are_named() {
    assert_fails(
        libsvm::read("no/such/file"),
        "no/such/file",
        "cannot be read",
    );
    for (bytes, cause) in [
        (&b""[..], "no rows"),
        (b"# nothing\n\n", "no rows"),
        (b"\x1F\x8B\x08\0", "gunzip"),
        (b"BZh91AY&SY", "bunzip2"),
        (b"\xFD7zXZ\0\0", "unxz"),
        (b"PK\x03\x04", "unzip"),
        (b"\xFF\xFE\0\x001\0\0\0", "UTF-32"),
    ] {
        assert_fails(parse(bytes), "<input>: ", cause);
    }
}

#[test]
fn an_endless_line_is_refused() {
    assert_fails(
        Reader::default().read_from(io::repeat(b'7')),
        ":1: `777",
        "64 MiB",
    );
}

#[test]
fn the_base_and_the_feature_count_can_be_stated() {
    let read = |reader: Reader, text: &str| reader.read_from(text.as_bytes());
    let new = Reader::default;
    let data = read(new().zero_based(true), "1 2:5").unwrap();
    assert_eq!((data.features(), data.row(0).0), (3, &[2][..]));
    let data = read(new().features(4_000_000_000), "1 4000000000:5").unwrap();
    assert_eq!(
        (data.features(), data.row(0).0),
        (4_000_000_000, &[3_999_999_999][..])
    );
    assert_fails(
        read(new().zero_based(false), "1 0:5"),
        ":1: `0:5`",
        "one-based",
    );
    assert_fails(read(new().features(3), "1 4:5"), ":1: `4:5`", "3 features");
    assert_fails(
        read(new().features(3), "1 3:5\n1 0:1"),
        ":1: `3:5`",
        "3 features",
    );
    assert_fails(
        read(new().features(usize::MAX), "1 3:5"),
        "<input>: ",
        "limit",
    );
}

#[test]
fn a_header_of_counts_is_not_read_as_a_row() {
    const ROWS: &str = "1 1:2\n-1 2:1\n1 1:1\n";
    assert_fails(parse(format!("917 103 14\n{ROWS}")), ":1: `917`", "header");
    let counted = format!("# rows\n3\n{ROWS}");
    assert_fails(parse(&counted), ":2: `3`", "count of the rows");
    for result in in_shards(3, |_, reader| reader.read_from(counted.as_bytes())) {
        assert_fails(result, ":2: `3`", "count of the rows");
    }
    for label in ["3.0", "2", "1"] {
        assert_eq!(parse(format!("{label}\n{ROWS}")).unwrap().len(), 4);
    }
}

#[test]
fn signs_need_exactly_two_classes() {
    assert_eq!(
        parse("2\n1\n2.0").unwrap().signs().unwrap(),
        [1.0, -1.0, 1.0]
    );
    assert_eq!(
        parse("0\n-0\n1").unwrap().signs().unwrap(),
        [-1.0, -1.0, 1.0]
    );
    assert_fails(
        parse("1\n2\n\n1\n+3\n4").unwrap().signs(),
        ":5: `+3`",
        "third class",
    );
    assert_fails(parse("1\n1").unwrap().signs(), "<input>: ", "same label");
}

#[test]
fn shards_agree_wherever_the_file_is_cut() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for text in [
        "1 1:1\r\n\r\n1 7:2\r2 0:3\n",
        "\u{FEFF}1 1:1\n2\n#\n1\n3\n4",
        "1 1:1\r\n\n1 2:x\n1 3:y\n",
        "\n\n",
    ] {
        for bytes in [text.into(), utf16(text, u16::to_le_bytes)] {
            fs::write(&file, bytes).unwrap();
            for count in 1..=text.len() + 2 {
                assert_shards_match_whole(file.path(), count, None);
                assert_shards_match_whole(file.path(), count, Some(7));
            }
        }
    }
}

#[test]
fn shards_that_do_not_fit_together_all_fail() {
    let text = &b"1 1:1\n2 2:1\n"[..];
    let all_fail = |results: Vec<Result<Dataset, Error>>, cause| {
        results
            .into_iter()
            .for_each(|result| assert_fails(result, "", cause));
    };
    all_fail(
        in_shards(2, |i, reader| reader.read_from(&text[6 * i..])),
        "differ",
    );
    all_fail(
        in_shards(2, |i, reader| reader.features(5 + i).read_from(text)),
        "differ",
    );
    let one_is_missing = |i, reader: Reader| match i {
        0 => reader.read_from(text),
        _ => reader.read("no/such/file"),
    };
    all_fail(in_shards(2, one_is_missing), "cannot");
    let alone = |index, count| {
        Reader::default()
            .shard(index, count, <[u8]>::to_vec)
            .read_from(text)
    };
    assert_fails(alone(0, 2), "", "each of 2 shards");
    assert_fails(alone(0, 0), "", "no shard 0 of 0");
}

/// Gives one byte a call, and is interrupted before each.
struct Trickle<'a>(&'a [u8], bool);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1 = !self.1;
        if self.1 {
            return Err(io::ErrorKind::Interrupted.into());
        }
        (&mut self.0).take(1).read(buffer)
    }
}

/// A file in a random style, and the rows that it stands for.
fn random_file(rng: &mut ChaCha8Rng) -> (Vec<u8>, Vec<Row>) {
    let base = rng.random_range(0..2);
    let (mut text, mut expected) = (format!("1 {base}:1\n"), vec![(1.0, vec![(0, 1.0)])]);
    for _ in 0..rng.random_range(0..12) {
        let label = rng.random_range(-1..2);
        let mut indices: Vec<u32> = (0..30).filter(|_| rng.random_bool(0.2)).collect();
        indices.shuffle(rng);
        text += &format!("{label:+}");
        let mut entries = Vec::new();
        for index in indices {
            let value = rng.random_range(-1.0..1.0) * 10_f64.powi(rng.random_range(-6..12));
            let digits = rng.random_range(0..18);
            let spellings = [format!("{value:.digits$}"), format!("{value:+.digits$E}")];
            let spelt = spellings.choose(rng).unwrap();
            text += &format!(
                "{}{}:{spelt}",
                [" ", "\t", "  "].choose(rng).unwrap(),
                index + base
            );
            entries.push((index, spelt.parse().unwrap()));
        }
        text += ["\n", "\r\n", "\r", " \n\n", " # é 1:2\n"]
            .choose(rng)
            .unwrap();
        entries.retain(|entry| entry.1 != 0.0);
        entries.sort_by_key(|entry| entry.0);
        expected.push((label.into(), entries));
    }
    let bytes = match rng.random_range(0..5) {
        0 => utf16(&text, u16::to_le_bytes),
        1 => utf16(&text, u16::to_be_bytes),
        2 => format!("\u{FEFF}{text}").into(),
        _ => text.into(),
    };
    (bytes, expected)
}

#[test]
fn random_files_read_exactly_and_damaged_ones_never_panic() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for seed in 0..500 {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let (mut bytes, expected) = random_file(rng);
        let data = Reader::default().read_from(Trickle(&bytes, false)).unwrap();
        assert_eq!(rows(&data), expected, "seed {seed}");

        for _ in 0..4 {
            fs::write(&file, &bytes).unwrap();
            assert_shards_match_whole(file.path(), rng.random_range(2..6), None);
            if let Ok(data) = parse(&bytes) {
                for (indices, values) in data.rows() {
                    assert!(indices.is_sorted_by(|a, b| a < b), "seed {seed}");
                    assert!(indices.iter().all(|&j| (j as usize) < data.features()));
                    assert!(values.iter().all(|value| value.is_finite()), "seed {seed}");
                }
            }
            let position = rng.random_range(0..bytes.len());
            bytes[position] = *b"09:.,-e# \n\r\0\xFF".choose(rng).unwrap();
        }
    }
}

#[test]
#[ignore = "needs SGN_DATA"]
fn the_libsvm_sets_have_their_known_shapes() {
    let dir = data_dir().join("libsvm");
    for row in fs::read_to_string(dir.join("optima.tsv"))
        .unwrap()
        .lines()
        .skip(1)
    {
        let cells: Vec<&str> = row.split('\t').collect();
        let data = libsvm::read(dir.join(cells[0])).unwrap();
        let shape = [data.len(), data.features(), data.nonzeros()].map(|n| n.to_string());
        assert_eq!(shape, cells[1..4], "{}", cells[0]);
        assert_eq!(data.signs().unwrap().len(), data.len());
    }
    assert_shards_match_whole(&dir.join("w8a"), 4, None);
}

#[test]
#[ignore = "needs SGN_DATA"]
fn the_format_samples_of_scikit_learn() {
    let dir = data_dir();
    let read = |name: &str| libsvm::read(dir.join(format!("svmlight/svmlight_{name}.txt")));
    let data = read("classification").unwrap();
    assert_eq!((data.len(), data.features(), data.nonzeros()), (6, 21, 7));
    assert_eq!(data.row(0).0, [2, 10, 15]);
    assert_fails(data.signs(), "classification.txt:6: `3.0`", "third class");
    assert_eq!(read("invalid_order").unwrap().row(0).0, [1, 4, 14]);
    assert_fails(read("invalid"), "invalid.txt:1: `python`", "not a number");
    assert_fails(
        read("multilabel"),
        "multilabel.txt:2: `1,0`",
        "one label only",
    );
}
