//! What shards tell each other, so that all reach the verdict of one reader of the whole file.

use super::dataset::Class;
use super::error::{Fault, Spot};
use super::lines::{Extent, Share};
use super::parse::{Seen, Stated};

/// Every message has this size, so that a plain all-gather can carry them.
const MESSAGE_BYTES: usize = 1024;
/// One reason of this size, five tokens and the numbers fit in a message.
const TEXT_BYTES: usize = 400;

/// The outcome of reading one share.
#[derive(Debug)]
pub(super) struct Summary {
    pub share: Share,
    pub stated: Stated,
    pub extent: Extent,
    pub seen: Seen,
    pub fault: Option<Fault>,
}

/// Sends this shard's summary, and returns those of all shards in the order of the file.
pub(super) fn exchange(
    mine: Summary,
    all_gather: impl FnOnce(&[u8]) -> Vec<u8>,
) -> Result<Vec<Summary>, Fault> {
    let messages = all_gather(&mine.encode());
    let Share { index, count } = mine.share;
    if index >= count {
        return Err(Fault::File(format!(
            "there is no shard {index} of {count}; the index must be below the count"
        )));
    }
    let decoded: Option<Vec<_>> = messages
        .chunks(MESSAGE_BYTES)
        .map(Summary::decode)
        .collect();
    let mut all = decoded.unwrap_or_default();
    all.sort_by_key(|summary| summary.share.index);
    let is_in_place = |(i, s): (u64, &Summary)| s.share.index == i && s.share.count == count;
    if all.len() as u64 != count || !(0..).zip(&all).all(is_in_place) {
        return Err(Fault::File(format!(
            "the exchange did not return one message from each of {count} shards; give each its \
             own index and the same count, and join all their messages"
        )));
    }
    // The original keeps the system's error as a value.
    all[index as usize] = mine;
    Ok(all)
}

/// What the shares say together, or the fault that comes first in the file.
pub(super) fn merge(mut all: Vec<Summary>) -> Result<Seen, Fault> {
    let mut lines_above = 0;
    for summary in all.iter_mut().filter(|summary| summary.extent.ranged) {
        summary.spots().for_each(|spot| spot.line += lines_above);
        lines_above += summary.extent.lines;
    }
    let faults = all.iter_mut().filter_map(|summary| summary.fault.take());
    let line = |fault: &Fault| {
        if let Fault::Token(spot, _) = fault {
            spot.line
        } else {
            0
        }
    };
    if let Some(first) = faults.min_by_key(line) {
        return Err(first);
    }
    let setting = |s: &Summary| (s.stated, s.extent.ranged, s.extent.bytes);
    if all
        .windows(2)
        .any(|pair| setting(&pair[0]) != setting(&pair[1]))
    {
        return Err(Fault::File(
            "the shards differ in their input or settings; give each the same whole file, index \
             base and feature count"
                .into(),
        ));
    }

    let first_line = |seen: &&Seen| {
        seen.classes
            .first()
            .map_or(u64::MAX, |class| class.first.line)
    };
    let first = all
        .iter()
        .map(|summary| &summary.seen)
        .min_by_key(first_line);
    let mut whole = Seen {
        starts_bare: first.is_some_and(|seen| seen.starts_bare),
        ..Seen::default()
    };
    let mut classes = Vec::new();
    for Summary { seen, .. } in all {
        whole.rows += seen.rows;
        whole.index_end = whole.index_end.max(seen.index_end);
        whole.has_index_zero |= seen.has_index_zero;
        let at_count = whole.at_count.into_iter().chain(seen.at_count);
        whole.at_count = at_count.min_by_key(|spot| spot.line);
        classes.extend(seen.classes);
    }
    classes.sort_by_key(|class| class.first.line);
    for class in classes {
        if whole.lacks(class.label) {
            whole.classes.push(class);
        }
    }
    Ok(whole)
}

impl Summary {
    fn spots(&mut self) -> impl Iterator<Item = &mut Spot> {
        let fault = match &mut self.fault {
            Some(Fault::Token(spot, _)) => Some(spot),
            _ => None,
        };
        let classes = self.seen.classes.iter_mut().map(|class| &mut class.first);
        classes.chain(&mut self.seen.at_count).chain(fault)
    }

    fn encode(&self) -> Vec<u8> {
        let Self {
            share,
            stated,
            extent,
            seen,
            fault,
        } = self;
        let mut out = Encoder(Vec::with_capacity(MESSAGE_BYTES));
        out.numbers([share.index, share.count]);
        out.optional(stated.zero_based, |out, zero_based| {
            out.numbers([zero_based.into()])
        });
        out.optional(stated.features, |out, count| out.numbers([count]));
        out.numbers([extent.ranged.into(), extent.bytes, extent.lines]);
        out.numbers([
            seen.rows,
            seen.index_end,
            seen.has_index_zero.into(),
            seen.starts_bare.into(),
        ]);
        out.optional(seen.at_count.as_ref(), Encoder::spot);
        out.numbers([seen.classes.len() as u64]);
        for class in &seen.classes {
            out.numbers([class.label.to_bits()]);
            out.spot(&class.first);
        }
        out.optional(fault.as_ref(), |out, fault| {
            let (spot, reason) = match fault {
                Fault::Io(cause) => (
                    None,
                    format!("shard {} cannot read it: {cause}", share.index),
                ),
                Fault::Token(spot, reason) => (Some(spot), reason.clone()),
                Fault::File(reason) => (None, reason.clone()),
            };
            out.optional(spot, Encoder::spot);
            out.text(&reason);
        });
        out.0.resize(MESSAGE_BYTES, 0);
        out.0
    }

    fn decode(message: &[u8]) -> Option<Self> {
        let input = &mut Decoder(message);
        let class = |input: &mut Decoder| {
            Some(Class {
                label: f64::from_bits(input.number()?),
                first: input.spot()?,
            })
        };
        let fault = |input: &mut Decoder| match input.optional(Decoder::spot)? {
            Some(spot) => Some(spot.fault(input.text()?)),
            None => Some(Fault::File(input.text()?)),
        };
        Some(Self {
            share: Share {
                index: input.number()?,
                count: input.number()?,
            },
            stated: Stated {
                zero_based: input.optional(Decoder::flag)?,
                features: input.optional(Decoder::number)?,
            },
            extent: Extent {
                ranged: input.flag()?,
                bytes: input.number()?,
                lines: input.number()?,
            },
            seen: Seen {
                rows: input.number()?,
                index_end: input.number()?,
                has_index_zero: input.flag()?,
                starts_bare: input.flag()?,
                at_count: input.optional(Decoder::spot)?,
                classes: (0..input.number()?)
                    .map(|_| class(input))
                    .collect::<Option<_>>()?,
            },
            fault: input.optional(fault)?,
        })
    }
}

struct Encoder(Vec<u8>);

impl Encoder {
    fn numbers<const N: usize>(&mut self, numbers: [u64; N]) {
        self.0
            .extend(numbers.into_iter().flat_map(u64::to_le_bytes));
    }

    fn text(&mut self, text: &str) {
        let bytes = &text.as_bytes()[..text.len().min(TEXT_BYTES)];
        self.numbers([bytes.len() as u64]);
        self.0.extend(bytes);
    }

    fn spot(&mut self, spot: &Spot) {
        self.numbers([spot.line]);
        self.text(&spot.token);
    }

    fn optional<T>(&mut self, item: Option<T>, write: impl FnOnce(&mut Self, T)) {
        self.numbers([item.is_some().into()]);
        if let Some(item) = item {
            write(self, item);
        }
    }
}

/// Each method returns `None` if the message ends too soon.
struct Decoder<'a>(&'a [u8]);

impl Decoder<'_> {
    fn number(&mut self) -> Option<u64> {
        Some(u64::from_le_bytes(self.0.split_off(..8)?.try_into().ok()?))
    }

    fn flag(&mut self) -> Option<bool> {
        Some(self.number()? != 0)
    }

    fn text(&mut self) -> Option<String> {
        let length = usize::try_from(self.number()?).ok()?;
        Some(String::from_utf8_lossy(self.0.split_off(..length)?).into_owned())
    }

    fn spot(&mut self) -> Option<Spot> {
        Some(Spot {
            line: self.number()?,
            token: self.text()?,
        })
    }

    fn optional<T>(&mut self, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<Option<T>> {
        if self.flag()? {
            read(self).map(Some)
        } else {
            Some(None)
        }
    }
}
