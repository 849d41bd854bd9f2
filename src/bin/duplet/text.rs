//! Text for people.
//!
//! Invariant: a key, path or message stays text. What would steer a terminal, start a new line or
//! reverse the reading order is spelled out as an escape.

use std::borrow::Cow;
use std::fmt::{Display, Write};

fn steers(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// `text` as one harmless line.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(steers) {
        return text.into();
    }
    let mut safe = String::new();
    for c in text.chars() {
        if steers(c) { safe.extend(c.escape_default()) } else { safe.push(c) }
    }
    safe.into()
}

/// Like [`printable`], but keeps line breaks.
pub fn printable_lines(text: &str) -> String {
    text.split('\n').map(printable).collect::<Vec<_>>().join("\n")
}

/// JSON on one line. JSON itself escapes only the first 32 controls.
pub fn json_text(json: &serde_json::Value) -> String {
    let mut safe = String::new();
    for c in json.to_string().chars() {
        let _ = if steers(c) { write!(safe, "\\u{:04x}", c as u32) } else { safe.write_char(c) };
    }
    safe
}

/// "1 node", "2 nodes".
pub fn count(number: impl Display, noun: &str) -> String {
    let number = number.to_string();
    format!("{number} {noun}{}", if number == "1" { "" } else { "s" })
}

/// A line `label: item` for each of the first `most` items, and one that counts the others.
pub fn listing(label: &str, items: &[impl Display], most: usize) -> String {
    let line = |item: &dyn Display| format!("{label}: {}\n", printable(&item.to_string()));
    let mut text: String = items.iter().take(most).map(|item| line(item)).collect();
    if items.len() > most {
        text += &line(&format_args!("and {} more; --json lists them all", items.len() - most));
    }
    text
}

/// The path `text` as one word of a shell command, which cannot be taken for a flag.
pub fn shell_word(text: &str) -> String {
    if text.starts_with('-') { shell_argument(&format!("./{text}")) } else { shell_argument(text) }
}

/// `text`, quoted if need be, so that a shell passes it on unchanged.
pub fn shell_argument(text: &str) -> String {
    let is_plain = |c: char| c.is_alphanumeric() || "/._-+:,@".contains(c);
    if !text.is_empty() && text.chars().all(is_plain) {
        text.to_owned()
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}

/// Lines up rows, the first of them the heading. `alignment` has an `l` or an `r` for each column.
pub fn table(alignment: &str, rows: &[Vec<String>]) -> String {
    let width = |column: usize| {
        let cells = rows.iter().filter_map(|row| row.get(column));
        cells.map(|cell| printable(cell).chars().count()).max().unwrap_or(0)
    };
    let columns: Vec<_> = alignment.chars().enumerate().map(|(i, side)| (side, width(i))).collect();
    let mut text = String::new();
    for row in rows {
        let cells = row.iter().zip(&columns).map(|(cell, &(side, width))| match side {
            'r' => format!("{:>width$}", printable(cell)),
            _ => format!("{:<width$}", printable(cell)),
        });
        text += cells.collect::<Vec<_>>().join("  ").trim_end();
        text.push('\n');
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn controls_are_spelled_out() {
        assert_eq!(printable("caf\u{e9} a\\b"), "caf\u{e9} a\\b");
        assert_eq!(printable("a\n\x1b[2J\u{9b}\u{202e}"), r"a\n\u{1b}[2J\u{9b}\u{202e}");
        assert_eq!(printable_lines("a\r\nb"), "a\\r\nb");
    }

    #[test]
    fn json_is_harmless_and_means_the_same() {
        let value = serde_json::json!(["\x1b\x7f\u{9b}\u{202e}"]);
        let text = json_text(&value);
        assert!(text.bytes().all(|byte| byte.is_ascii_graphic()), "{text}");
        assert_eq!(serde_json::from_str::<serde_json::Value>(&text).unwrap(), value);
    }

    #[test]
    fn a_path_stays_one_shell_word() {
        let words = ["/mnt/a", "my $HOME's", "-x", ""].map(shell_word);
        assert_eq!(words, ["/mnt/a", r"'my $HOME'\''s'", "./-x", "''"]);
    }

    #[test]
    fn tables_line_up() {
        let rows = [["node", "used"], ["a\n", "1"]].map(|row| row.map(String::from).to_vec());
        assert_eq!(table("lr", &rows), "node  used\na\\n      1\n");
    }
}
