//! Single tokens: their values, or the reason why they have none.

/// What is wrong with a token, and what to try.
pub(super) type Reason = &'static str;

const NOT_FINITE: Reason =
    "the number is missing or not finite; replace it, or remove the entry or its row";

/// Reads the first token of a row.
pub(super) fn label(token: &[u8]) -> Result<f64, Reason> {
    finite(token).ok_or_else(|| {
        explain_characters(token).unwrap_or(if token.contains(&b':') {
            "the row has no label; start it with a number and a space"
        } else if token.split(|&b| b == b',').all(is_count) {
            "the label has a comma, as in a file with several labels to a row; give a row one label only, or write a decimal comma as a point"
        } else if token.contains(&b',') {
            "the label has a comma; write a decimal comma as a point, give a row one label only, \
             and separate entries by spaces"
        } else if number(token).is_some() {
            NOT_FINITE
        } else {
            "the label is not a number; number the classes, and put `#` before a title or header"
        })
    })
}

/// Reads `index:value`. A query id, `qid:number`, gives `None`.
#[inline]
pub(super) fn entry(token: &[u8]) -> Result<Option<(u64, f64)>, Reason> {
    let explain = |otherwise| explain_characters(token).unwrap_or(otherwise);
    let Some(colon) = token.iter().position(|&b| b == b':') else {
        return Err(explain("expected `index:value`, with no space inside"));
    };
    let (key, text) = (&token[..colon], &token[colon + 1..]);
    match (whole(key), finite(text)) {
        (Some(index), Some(value)) => Ok(Some((index, value))),
        (None, Some(_)) if key == b"qid" => Ok(None),
        (None, _) if key != b"qid" => Err(explain(
            "the index is not a whole number of 0 or more; write it in plain digits",
        )),
        _ if is_field_entry(text) => Err(
            "the entry has two colons, like the `field:index:value` of libffm; drop the field, or separate entries by spaces",
        ),
        _ => Err(explain(explain_value(text))),
    }
}

/// Whether the token is a whole number in plain digits.
pub(super) fn is_count(token: &[u8]) -> bool {
    whole(token).is_some()
}

/// Whether what follows an entry's first colon is itself an entry.
fn is_field_entry(text: &[u8]) -> bool {
    let mut parts = text.splitn(2, |&b| b == b':');
    parts.next().is_some_and(is_count) && parts.next().and_then(finite).is_some()
}

/// Refuses a `#` that spells a missing number, where taking it for a comment would lose data.
/// `before` and `comment` are the line, split at its first `#`.
pub(super) fn check_comment(before: &[u8], comment: &[u8]) -> Result<(), Reason> {
    let is_any = |words: &[&str]| {
        words
            .iter()
            .any(|word| comment.starts_with(word.as_bytes()))
    };
    let from_c_runtime = before.ends_with(b"1.") && is_any(&["#INF", "#IND", "#QNAN", "#SNAN"]);
    let from_spreadsheet = before.trim_ascii().is_empty()
        && is_any(&["#N/A", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?"]);
    if from_c_runtime || from_spreadsheet {
        Err(NOT_FINITE)
    } else {
        Ok(())
    }
}

fn explain_value(text: &[u8]) -> Reason {
    if text.is_empty() {
        "no value follows the colon; remove any space after it, and check that the file is whole"
    } else if text.contains(&b',') {
        "the value has a comma; write a decimal comma as a point, leave out thousands separators, \
         and separate entries by spaces"
    } else if text.contains(&b':') {
        "the entry has two colons; separate entries by spaces"
    } else if number(text).is_some() {
        NOT_FINITE
    } else {
        "the value is not a number; write it like 3, -0.25 or 1.5e-3"
    }
}

/// Causes that hold wherever the token stands.
fn explain_characters(token: &[u8]) -> Option<Reason> {
    if token.iter().any(u8::is_ascii_control) {
        Some("the file is binary, or UTF-16 with no byte-order mark; save it as UTF-8 text")
    } else if !token.is_ascii() {
        Some("a character is not ASCII; use plain digits, spaces and `-`, and `#` before any text")
    } else if token.iter().any(|b| matches!(b, b';' | b'"' | b'\'')) {
        Some("quotes and semicolons are not part of the format; separate bare entries by spaces")
    } else {
        None
    }
}

/// Digits only. A number too large for `u64` saturates, and so fails the limit on indices.
#[inline]
fn whole(text: &[u8]) -> Option<u64> {
    let mut total: u64 = 0;
    for byte in text {
        let digit = byte.is_ascii_digit().then(|| byte - b'0')?;
        total = total.saturating_mul(10).saturating_add(digit.into());
    }
    (!text.is_empty()).then_some(total)
}

#[inline]
fn finite(text: &[u8]) -> Option<f64> {
    short_decimal(text).or_else(|| number(text).filter(|value| value.is_finite()))
}

fn number(text: &[u8]) -> Option<f64> {
    str::from_utf8(text).ok()?.parse().ok()
}

/// The common case, without validating UTF-8. Up to 15 digits and their power of ten are both
/// exact in `f64`, so their quotient is correctly rounded.
#[inline]
fn short_decimal(text: &[u8]) -> Option<f64> {
    let (sign, digits) = match text {
        [b'-', rest @ ..] => (-1.0, rest),
        _ => (1.0, text),
    };
    if digits.len() > 15 || !digits.first()?.is_ascii_digit() {
        return None;
    }
    let (mut numerator, mut denominator, mut past_point) = (0_i64, 1_i64, false);
    for &byte in digits {
        match byte {
            b'0'..=b'9' => {
                numerator = numerator * 10 + i64::from(byte - b'0');
                denominator *= if past_point { 10 } else { 1 };
            }
            b'.' if !past_point => past_point = true,
            _ => return None,
        }
    }
    Some(sign * numerator as f64 / denominator as f64)
}
