//! The results as Markdown or JSON, and their place in the performance page.

use std::fmt::Write;
use std::path::Path;
use std::{fs, io, thread};

use duplet::Layout;
use serde_json::{Value, json};

use super::chart;
use super::row::{Measured, Row, rounded};

const PAGE_MARKS: [&str; 2] =
    ["<!-- results: written by benches/run -->\n", "<!-- end of results -->"];

/// The layouts that every row is measured on. The targets are for the first.
pub const MAIN_LAYOUTS: usize = 2;

pub struct Results {
    pub layouts: Vec<Layout>,
    /// With each row, its result on each layout.
    pub rows: Vec<(Row, Vec<Option<Measured>>)>,
    pub shrink: u64,
}

impl Results {
    pub fn markdown(&self) -> String {
        let mut text = format!("{}.\n", self.machine());
        let main = 0..self.layouts.len().min(MAIN_LAYOUTS);
        for columns in [main.clone(), main.end..self.layouts.len()] {
            let rows = self.rows.iter();
            let mut rows =
                rows.filter(|(_, all)| all[columns.clone()].iter().any(Option::is_some)).peekable();
            if rows.peek().is_none() {
                continue;
            }
            let has_target = columns.start == 0;
            text += if has_target {
                "\n| row | what | against | target |"
            } else {
                "\n| row | what | against |"
            };
            columns.clone().for_each(|column| _ = write!(text, " `{}` |", self.layouts[column]));
            _ = writeln!(text, "\n|{}", "---|".repeat(3 + usize::from(has_target) + columns.len()));
            for (row, all) in rows {
                _ = write!(text, "| `{}` | {} | {} |", row.name, row.what, row.against);
                if has_target {
                    _ = write!(text, " {} |", row.target);
                }
                for column in columns.clone() {
                    let cell =
                        all[column].as_ref().map(|measured| self.cell(row, column, measured));
                    _ = write!(text, " {} |", cell.unwrap_or_default());
                }
                text.push('\n');
            }
        }
        text
    }

    fn cell(&self, row: &Row, column: usize, measured: &Measured) -> String {
        let missed = column == 0 && row.target.is_met(&self.layouts[0], measured) == Some(false);
        let verdict = if missed { ", **missed**" } else { "" };
        format!("**{}x** ({}){verdict}", rounded(measured.ratio()), measured.details())
    }

    pub fn json(&self) -> Value {
        let mut results = Vec::new();
        for (row, all) in &self.rows {
            for (layout, measured) in self.layouts.iter().zip(all) {
                let Some(measured) = measured else { continue };
                results.push(json!({
                    "row": row.name,
                    "what": row.what,
                    "against": row.against,
                    "layout": layout.to_string(),
                    "measured": measured,
                    "ratio": measured.ratio(),
                    "target": row.target.ratio(layout),
                    "met": row.target.is_met(layout, measured),
                }));
            }
        }
        json!({ "machine": self.machine(), "results": results })
    }

    /// Replaces the marked part of `page`, and draws the chart beside it.
    pub fn write_page(&self, page: &Path) -> io::Result<()> {
        let [before, after] = around_results(page)?;
        let [start, end] = PAGE_MARKS;
        fs::write(page.with_extension("svg"), chart::draw(self))?;
        fs::write(page, format!("{before}{start}\n{}\n{end}{after}", self.markdown()))
    }

    fn machine(&self) -> String {
        let facts = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
        let fact = |name| {
            let mut pairs = facts.lines().filter_map(|line| line.split_once(':'));
            pairs.find(|(key, _)| key.trim() == name).map(|(_, value)| value.trim())
        };
        let processor = fact("model name").unwrap_or(std::env::consts::ARCH);
        let family =
            fact("cpu family").map(|family| format!(" (family {family})")).unwrap_or_default();
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let [xor, multiply] = duplet::_internals::kernel_names();
        let mut text = format!(
            "Measured on {cores} cores of {processor}{family}, with the {xor} and {multiply} kernels"
        );
        if self.shrink > 1 {
            _ = write!(text, ", at 1/{} of the sizes named", self.shrink);
        }
        text
    }
}

/// The text of `page` before and after its marked part.
pub fn around_results(page: &Path) -> io::Result<[String; 2]> {
    let [start, end] = PAGE_MARKS;
    let text = fs::read_to_string(page)
        .map_err(|cause| io::Error::other(format!("cannot read {page:?}: {cause}")))?;
    let parts =
        text.split_once(start).and_then(|(before, rest)| Some([before, rest.split_once(end)?.1]));
    let missing =
        || io::Error::other(format!("{page:?} lacks the lines {start:?} and {end:?}; add them"));
    Ok(parts.ok_or_else(missing)?.map(String::from))
}
