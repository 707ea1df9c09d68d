//! From lines to rows.

use std::collections::TryReserveError;

use super::dataset::{Class, Rows};
use super::error::{Fault, Spot};
use super::token;

/// Callers allocate vectors of this length, so a stray index must not set it at will.
const MAX_INDEX: u64 = 1 << 26;

/// What the caller has stated about the file.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Stated {
    pub zero_based: Option<bool>,
    pub features: Option<u64>,
}

/// What the rows of one share say about the file.
#[derive(Debug, Default)]
pub(super) struct Seen {
    pub rows: u64,
    /// One more than the largest index as written, or 0 if there is none.
    pub index_end: u64,
    pub has_index_zero: bool,
    /// The first index equal to the stated feature count, which only a one-based file may hold.
    pub at_count: Option<Spot>,
    /// Whether the first row is one whole number and nothing else.
    pub starts_bare: bool,
    /// The first three distinct labels.
    pub classes: Vec<Class>,
}

impl Seen {
    /// Whether `label` belongs in `classes` and is not yet there.
    pub fn lacks(&self, label: f64) -> bool {
        self.classes.len() < 3 && self.classes.iter().all(|class| class.label != label)
    }
}

/// Collects rows with their indices as written, since the base is known only at the end.
#[derive(Debug, Default)]
pub(super) struct Parser {
    pub rows: Rows,
    pub seen: Seen,
    stated: Stated,
    entries: Vec<(u32, f64)>,
}

impl Parser {
    pub fn new(stated: Stated) -> Self {
        Self {
            stated,
            ..Self::default()
        }
    }

    pub fn push_line(&mut self, number: u64, line: &[u8]) -> Result<(), Fault> {
        let spot = |text| Spot::new(number, text);
        let mut tokens = tokens(without_comment(number, line)?);
        let Some(first) = tokens.next() else {
            return Ok(());
        };
        let label = token::label(first).map_err(|reason| spot(first).fault(reason))?;
        if self.seen.lacks(label) {
            self.seen.classes.push(Class {
                label,
                first: spot(first),
            });
        }

        if self.seen.rows == 0 {
            self.seen.starts_bare = token::is_count(first) && tokens.clone().next().is_none();
            if token::is_count(first)
                && tokens.clone().next().is_some()
                && tokens.clone().all(token::is_count)
            {
                return Err(spot(first).fault(
                    "the line holds only counts, like a header of rows, features and labels; delete it, or put `#` before it. If it is a row of a table, write each entry as `index:value`",
                ));
            }
        }

        self.entries.clear();
        let limit = self.stated.features.unwrap_or(MAX_INDEX);
        for text in tokens.clone() {
            if let Some((index, value)) = token::entry(text).map_err(|why| spot(text).fault(why))? {
                if index == 0 || index >= limit {
                    self.check_extreme(index, number, text)?;
                }
                self.entries.push((index as u32, value));
            }
        }

        if let Some(repeated) = sort(&mut self.entries) {
            let has_it = |text: &&[u8]| matches!(token::entry(text), Ok(Some((index, _))) if index == u64::from(repeated));
            let text = tokens.filter(has_it).nth(1).unwrap_or(first);
            return Err(spot(text).fault(format!(
                "index {repeated} is repeated in this row; keep one entry, or add the two up"
            )));
        }
        self.store(label).map_err(|_| {
            spot(first).fault("the rows do not fit in memory; read the file in shards")
        })
    }

    /// Checks an index at either end of the allowed range, and notes what it says of the base.
    fn check_extreme(&mut self, index: u64, line: u64, text: &[u8]) -> Result<(), Fault> {
        let spot = || Spot::new(line, text);
        if index == 0 {
            if self.stated.zero_based == Some(false) {
                return Err(spot().fault(
                    "index 0 in a file stated to be one-based; read it with `zero_based(true)`",
                ));
            }
            self.seen.has_index_zero = true;
        }
        match self.stated.features {
            None if index > MAX_INDEX => Err(spot().fault(format!(
                "the index is past the limit of {MAX_INDEX}; renumber the features, or state \
                 their count with `Reader::features`"
            ))),
            Some(count) if index > count => Err(past_count(spot(), count)),
            Some(count) if index == count => {
                self.seen.at_count.get_or_insert_with(spot);
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn store(&mut self, label: f64) -> Result<(), TryReserveError> {
        let rows = &mut self.rows;
        rows.labels.try_reserve(1)?;
        rows.ends.try_reserve(1)?;
        rows.indices.try_reserve(self.entries.len())?;
        rows.values.try_reserve(self.entries.len())?;
        for &(index, value) in self.entries.iter().filter(|entry| entry.1 != 0.0) {
            rows.indices.push(index);
            rows.values.push(value);
        }
        rows.labels.push(label);
        rows.ends.push(rows.values.len());
        self.seen.rows += 1;
        if let Some(&(largest, _)) = self.entries.last() {
            self.seen.index_end = self.seen.index_end.max(u64::from(largest) + 1);
        }
        Ok(())
    }
}

/// The fault of an index that the stated feature count leaves no room for.
pub(super) fn past_count(spot: Spot, count: u64) -> Fault {
    spot.fault(format!(
        "the index is past the {count} features stated (a zero-based file ends at one less); \
         state more, or leave the count out"
    ))
}

fn without_comment(number: u64, line: &[u8]) -> Result<&[u8], Fault> {
    // `contains` searches a word at a time, and most lines have no comment.
    if !line.contains(&b'#') {
        return Ok(line);
    }
    let (before, comment) = line.split_at(line.iter().take_while(|&&b| b != b'#').count());
    token::check_comment(before, comment).map_err(|reason| {
        let start = before
            .iter()
            .rposition(u8::is_ascii_whitespace)
            .map_or(0, |space| space + 1);
        Spot::new(number, tokens(&line[start..]).next().unwrap_or(comment)).fault(reason)
    })?;
    Ok(before)
}

fn tokens(line: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    line.split(u8::is_ascii_whitespace)
        .filter(|token| !token.is_empty())
}

/// Sorts by index, and returns an index that is repeated if there is one.
fn sort(entries: &mut [(u32, f64)]) -> Option<u32> {
    if entries.is_sorted_by(|a, b| a.0 < b.0) {
        return None;
    }
    entries.sort_unstable_by_key(|entry| entry.0);
    entries
        .windows(2)
        .find(|pair| pair[0].0 == pair[1].0)
        .map(|pair| pair[0].0)
}
