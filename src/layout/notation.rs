//! Codes as people write them: one node a line, as in `x1, x2, x4+x5+x6`.
//!
//! Invariant: spelling is forgiven and meaning is never guessed. Whatever could be read in two
//! ways is refused with its line.

use std::path::Path;

use super::array::{Array, MAX_NODES, MAX_PARTS};
use super::{Layout, custom};
use crate::text::read_text;
use crate::{Error, Result};

const MAX_FILE_BYTES: u64 = 16 << 20;

/// The layout `file:PATH`.
pub(super) fn read_file(path: &str) -> Result<Layout> {
    if path.is_empty() {
        return Err(Error::invalid("the layout \"file:\" needs a path, as in file:code.txt"));
    }
    let text = read_text(Path::new(path), MAX_FILE_BYTES, "layout file")
        .map_err(|error| Error::invalid(error.to_string()))?;
    Layout::from_file_text(path, &text)
}

impl Layout {
    pub(crate) fn from_file_text(path: &str, text: &str) -> Result<Self> {
        parse(text.lines())
            .and_then(|array| custom::layout(&format!("file:{path}"), array))
            .map_err(|error| error.within(format_args!("layout file {path:?}")))
    }
}

/// Reads the lines twice, first for p and the mistakes, so that only the array is ever held.
pub(super) fn parse<'a>(lines: impl Iterator<Item = &'a str> + Clone) -> Result<Array> {
    let (mut parts, mut nodes, mut first) = (0, 0, None);
    for (line, number) in lines.clone().zip(1..) {
        let mistake = |what: String| Error::invalid(format!("line {number}: {what}"));
        let cells = column(line).map_err(mistake)?;
        if cells.is_empty() {
            continue;
        }
        let (first_number, rows) = *first.get_or_insert((number, cells.len()));
        if cells.len() != rows {
            return Err(mistake(format!(
                "every node holds equally many cells, but this one has {} and line {first_number} \
                 has {rows}",
                cells.len()
            )));
        }
        nodes += 1;
        if nodes > MAX_NODES {
            return Err(mistake(format!("a layout has at most {MAX_NODES} nodes")));
        }
        parts = cells.iter().flatten().fold(parts, |parts, &part| parts.max(part + 1));
    }
    if nodes == 0 {
        return Err(Error::invalid("it has no nodes; write one a line, as in `x1, x2+x3`"));
    }
    Array::xor(parts.into(), lines.flat_map(column).filter(|cells| !cells.is_empty()))
}

/// The cells of one line; none if it is blank.
fn column(line: &str) -> Result<Vec<Vec<u16>>, String> {
    let line = line.split('#').next().unwrap_or_default();
    // A Markdown fence, or a spreadsheet's note of its separator.
    if line.starts_with("```") || line.starts_with("sep=") {
        return Ok(Vec::new());
    }
    if line.contains('&') {
        return Err("a row of the paper's array is not a node; write each of its columns as one \
                    line, with commas between the cells"
            .into());
    }
    let mut rest = line.trim_end_matches(|c| is_filler(c) || matches!(c, ',' | ';' | '.'));
    let (mut cells, mut cell) = (Vec::new(), Vec::new());
    while !rest.is_empty() {
        let (part, after) = part(rest)?;
        match cell.binary_search(&part) {
            Ok(_) => return Err(format!("x{} is in one cell twice, and cancels out", part + 1)),
            Err(at) => cell.insert(at, part),
        }
        rest = after.trim_start_matches(is_filler);
        let gap = &after[..after.len() - rest.len()];
        let plus = ["+", "⊕", "＋", "\\oplus"].iter().find_map(|plus| rest.strip_prefix(plus));
        if let Some(next) = plus {
            if next.is_empty() {
                return Err("a part is missing after the last +".into());
            }
            rest = next;
            continue;
        }
        // Spreadsheets separate cells by semicolons or tabs.
        rest = match rest.strip_prefix([',', ';', '，']) {
            Some(next) => next,
            None if rest.is_empty() || gap.contains('\t') => rest,
            None => return Err(format!("expected a comma or + before {}", excerpt(rest))),
        };
        if cells.len() == MAX_PARTS {
            return Err(format!("a node holds at most {MAX_PARTS} cells"));
        }
        cells.push(std::mem::take(&mut cell));
    }
    Ok(cells)
}

/// Reads `x7`, `X_7`, `x_{7}` or `x₇`, and returns the part from 0 and the text after it.
fn part(text: &str) -> Result<(u16, &str), String> {
    let text = text.trim_start_matches(is_filler);
    let wrong = || format!("expected a part such as x1, but found {}", excerpt(text));
    let name = text.strip_prefix(['x', 'X']).ok_or_else(wrong)?;
    let subscript = name.trim_start_matches(|c| c == '_' || is_space(c));
    let braced = subscript.strip_prefix('{').map(|inner| inner.trim_start_matches(is_space));
    let digits = braced.unwrap_or(subscript);
    let digit = |c: char| c.to_digit(10).or((c as u32).checked_sub('₀' as u32).filter(|&x| x < 10));
    let mut rest = digits.trim_start_matches(|c| digit(c).is_some());
    let digits = &digits[..digits.len() - rest.len()];
    if braced.is_some() {
        rest = rest.trim_start_matches(is_space).strip_prefix('}').ok_or_else(wrong)?;
    }
    let append = |number: usize, digit| number.saturating_mul(10).saturating_add(digit as usize);
    match digits.chars().filter_map(digit).fold(0, append) {
        _ if digits.is_empty() => Err(wrong()),
        0 => Err("parts are numbered from x1, so there is no x0".into()),
        number @ ..=MAX_PARTS => Ok((number as u16 - 1, rest)),
        _ => Err(format!("{} is past the limit of {MAX_PARTS} parts", excerpt(text))),
    }
}

/// Includes the invisible characters that come with text copied from a page.
fn is_space(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{200B}'..='\u{200F}' | '\u{2060}' | '\u{FEFF}')
}

/// What may surround a part and means nothing: spaces, LaTeX's dollars, a spreadsheet's quotes.
fn is_filler(c: char) -> bool {
    is_space(c) || matches!(c, '$' | '"')
}

fn excerpt(text: &str) -> String {
    format!("{:?}", text.chars().take(16).collect::<String>())
}
