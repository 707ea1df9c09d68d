//! Makes a user's text harmless in a table or a plot.

use unicode_width::UnicodeWidthChar;

/// The most columns of a name. Marks that take none count as one, so that they are limited too.
const LONGEST_LABEL: usize = 60;

/// `text` with a space for each character that would steer a terminal, break or reverse a line, or
/// make an XML document invalid.
pub(super) fn printable(text: &str) -> String {
    let steers = |c: char| {
        c.is_control()
            || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}')
    };
    text.replace(steers, " ")
}

/// `text` made printable, and cut short with an ellipsis if it is too long for a table.
pub(crate) fn short_label(text: &str) -> String {
    let (text, mut columns) = (printable(text), 0);
    let excess = text.char_indices().find(|(_, c)| {
        columns += c.width().unwrap_or(1).max(1);
        columns > LONGEST_LABEL
    });
    match excess {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text,
    }
}
