//! Text from elsewhere, made fit for a log or a terminal.

/// Gives `text` as one line, with whatever could move the cursor, hide text or reorder it escaped.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            // These mean nothing to a terminal, and what is already escaped stays as it is.
            '\\' | '\'' | '"' => shown.push(character),
            _ => shown.extend(character.escape_debug()),
        }
    }
    shown
}
