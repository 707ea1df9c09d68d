//! Labelled images of handwritten digits, 8 × 8 pixels each.

use std::fs;
use std::path::Path;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::Result;

/// The pixels of one image.
pub const PIXELS: usize = 64;
/// The number of labels.
pub const CLASSES: usize = 10;
/// The darkest pixel in the file.
const FULL_INK: usize = 16;

/// Images, and the digit that each shows.
pub struct Digits {
    /// Pixels from 0 to 1.
    pub images: Vec<[f64; PIXELS]>,
    /// From 0 to 9.
    pub labels: Vec<usize>,
}

impl Digits {
    /// Reads a table with no header, in which a row is an image's pixels and then its label.
    pub fn read(path: &Path) -> Result<Self> {
        let name = path.display();
        let text = fs::read_to_string(path).map_err(|error| format!("{name}: {error}"))?;
        let row = |(line, text): (usize, &str)| {
            parse_row(text).ok_or_else(|| {
                format!("{name}:{line}: expected {PIXELS} pixels from 0 to {FULL_INK}, and a digit")
            })
        };
        let rows = (1..).zip(text.lines()).map(row);
        let (images, labels): (Vec<_>, Vec<_>) = rows.collect::<std::result::Result<_, _>>()?;
        if images.is_empty() {
            return Err(format!("{name}: the file is empty").into());
        }
        Ok(Self { images, labels })
    }

    /// Noise with random labels, on which gradients can be checked without the file.
    pub fn random(count: usize) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(5);
        let (images, labels) = (0..count)
            .map(|_| {
                (
                    [(); PIXELS].map(|()| rng.random::<f64>()),
                    rng.random_range(0..CLASSES),
                )
            })
            .unzip();
        Self { images, labels }
    }
}

fn parse_row(text: &str) -> Option<([f64; PIXELS], usize)> {
    let cells: Vec<usize> = text
        .split(',')
        .map(|cell| cell.trim().parse().ok())
        .collect::<Option<_>>()?;
    let (&label, pixels) = cells.split_last()?;
    let pixels: [usize; PIXELS] = pixels.try_into().ok()?;
    let is_valid = label < CLASSES && pixels.iter().all(|&ink| ink <= FULL_INK);
    is_valid.then(|| (pixels.map(|ink| ink as f64 / FULL_INK as f64), label))
}
