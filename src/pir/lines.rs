//! Cuts the text of a table file into keys and values.
//!
//! Invariant: the form of a file is never guessed. One that seems to be in another form than it was
//! read in raises a warning, since every lookup in its table would miss.

use crate::{Error, Result};

/// The number of a line, its key and its value.
pub(super) type Row<T> = (u64, T, T);

/// The separators that files are saved with, and how `--separator` spells each.
const USUAL_SEPARATORS: [(char, &str); 4] = [('\t', "tab"), (';', "';'"), (',', ","), ('|', "'|'")];

pub(super) fn split_at_tabs(text: &str) -> impl Iterator<Item = Row<&str>> {
    // A key may be a space, but a file with nothing else has no keys.
    let text = if text.trim().is_empty() { "" } else { text };
    // A spreadsheet saves an empty row as tabs.
    let lines = (1..).zip(text.lines()).filter(|(_, line)| line.contains(|c| c != '\t'));
    lines.map(|(number, line)| {
        let (key, value) = line.split_once('\t').unwrap_or((line, ""));
        (number, key, value)
    })
}

pub(super) fn check_separator(separator: char) -> Result<u8> {
    if matches!(separator, '\t' | ' ') || (separator.is_ascii_punctuation() && separator != '"') {
        return Ok(separator as u8);
    }
    Err(Error::invalid(format!(
        "{separator:?} cannot be a separator; use a tab, a space, or ASCII punctuation other than \
         the double quote"
    )))
}

pub(super) fn split_as_csv(text: &str, separator: u8) -> Result<Vec<Row<String>>> {
    // The reader takes the end of its input for a closing quote. A last line of our own shows that
    // up, by failing to come back as a row.
    const LAST_LINE: &str = "\0";
    let input = [text, "\n", LAST_LINE].concat();
    let mut reader = csv::ReaderBuilder::new()
        .delimiter(separator)
        .has_headers(false)
        .flexible(true)
        .trim(csv::Trim::All)
        .from_reader(input.as_bytes());
    let (mut rows, joint) = (Vec::new(), char::from(separator).to_string());
    for record in reader.records() {
        let record = record.map_err(|cause| Error::invalid(cause.to_string()))?;
        // A record's position is where the last one ended, before any empty lines.
        let line = record.position().map_or(0, |start| {
            let rest = input.bytes().skip(start.byte() as usize);
            start.line() + rest.take_while(|&byte| byte == b'\n').count() as u64
        });
        let mut fields: Vec<_> = record.iter().collect();
        while fields.pop_if(|field| field.is_empty()).is_some() {}
        let is_excel_hint = line == 1 && text.lines().next() == Some(&format!("sep={joint}"));
        if let Some((key, values)) = fields.split_first().filter(|_| !is_excel_hint) {
            rows.push((line, (*key).to_owned(), values.join(&joint)));
        }
    }
    let last = rows.pop_if(|(_, key, value)| key == LAST_LINE && value.is_empty());
    let unclosed = match rows.iter().find(|(_, key, _)| key.contains('\n')) {
        None if last.is_none() => rows.last(),
        found => found,
    };
    match unclosed {
        Some((line, ..)) => Err(Error::invalid(format!(
            "line {line} opens a double quote that it does not close; only a value may span lines, \
             and within quotes a quote is written \"\""
        ))),
        None => Ok(rows),
    }
}

/// `separator` is the one that the rows were read with, if they were read as CSV.
pub(super) fn warn_of_misreading<'a>(
    rows: impl Iterator<Item = Row<&'a str>>,
    separator: Option<u8>,
) {
    if let Some(warning) = misreading(rows, separator) {
        tracing::warn!(target: "duplet", "{warning}");
    }
}

/// The rows that show one sign of a misreading.
#[derive(Clone, Copy, Default)]
struct Sign {
    rows: u64,
    first_line: u64,
}

impl Sign {
    fn count(&mut self, line: u64, is_shown: bool) {
        if is_shown && self.rows == 0 {
            self.first_line = line;
        }
        self.rows += u64::from(is_shown);
    }
}

/// Also true of the first line of a quoted field that has several.
fn is_quoted(field: &str) -> bool {
    field.len() > 1 && field.starts_with('"') && (field.ends_with('"') || !field[1..].contains('"'))
}

fn misreading<'a>(
    rows: impl Iterator<Item = Row<&'a str>>,
    separator: Option<u8>,
) -> Option<String> {
    let (mut total, mut quoted, mut padded) = (0, Sign::default(), Sign::default());
    let mut unsplit = [Sign::default(); USUAL_SEPARATORS.len()];
    let mut decomposed = Sign::default();
    for (line, key, value) in rows {
        total += 1;
        for ((other, _), sign) in USUAL_SEPARATORS.iter().zip(&mut unsplit) {
            let is_other = separator != Some(*other as u8);
            sign.count(line, is_other && value.is_empty() && key.contains(*other));
        }
        quoted.count(line, is_quoted(key) || is_quoted(value));
        decomposed.count(line, key.contains(|c| matches!(c, '\u{300}'..='\u{36f}')));
        padded.count(line, key.trim() != key);
    }
    let tally =
        |sign: Sign| format!("{} of {total} lines, from line {} on", sign.rows, sign.first_line);
    // `--separator tab` is how a list of keys that do have commas says so.
    let candidates = USUAL_SEPARATORS.iter().zip(unsplit).filter(|_| separator != Some(b'\t'));
    // Of equals, the last is taken: semicolons are found with decimal commas, but not the reverse.
    if let Some(((other, spelling), sign)) = candidates.rev().max_by_key(|(_, sign)| sign.rows)
        && sign.rows > 0
        && 2 * sign.rows >= total
    {
        return Some(format!(
            "{other:?} is taken as part of the key in {}, so a lookup of what precedes it will \
             miss; if it separates keys from values, use --separator {spelling}",
            tally(sign)
        ));
    }
    let (what, sign) = match separator {
        None if quoted.rows > 0 => ("double quotes are kept around the key or value", quoted),
        None if padded.rows > 0 => ("spaces are kept around the key", padded),
        _ if decomposed.rows > 0 => {
            return Some(format!(
                "the key has an accent as a character of its own (Unicode's form NFD) in {}; keys \
                 match byte for byte, and most keyboards give the form NFC",
                tally(decomposed)
            ));
        }
        _ => return None,
    };
    Some(format!("{what} in {}; --separator tab takes them off", tally(sign)))
}
