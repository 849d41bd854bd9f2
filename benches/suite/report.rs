//! The results as Markdown or JSON, and their place in the performance page.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::Path;
use std::{fs, io, thread};

use duplet::Layout;
use serde_json::{Value, json};

use super::chart;
use super::page::Section;
use super::row::{Measured, Row, rounded};

pub const SECTION: &str = "results";

/// The layouts that every row is measured on. The targets are for the first.
pub const MAIN_LAYOUTS: usize = 2;

pub struct Results {
    pub layouts: Vec<Layout>,
    /// With each row, its result on each layout.
    pub rows: Vec<(Row, Vec<Option<Measured>>)>,
    pub shrink: u64,
    /// The cells that an earlier run left in the page, by row and layout.
    pub kept: BTreeMap<[String; 2], String>,
}

impl Results {
    pub fn markdown(&self) -> String {
        let mut text = format!("{}.\n", self.machine());
        let main = 0..self.layouts.len().min(MAIN_LAYOUTS);
        for columns in [main.clone(), main.end..self.layouts.len()] {
            let has_cells =
                |&index: &usize| columns.clone().any(|at| self.cell(index, at).is_some());
            let mut rows = (0..self.rows.len()).filter(has_cells).peekable();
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
            for index in rows {
                let row = &self.rows[index].0;
                _ = write!(text, "| `{}` | {} | {} |", row.name, row.what, row.against);
                if has_target {
                    _ = write!(text, " {} |", row.target);
                }
                for column in columns.clone() {
                    _ = write!(text, " {} |", self.cell(index, column).unwrap_or_default());
                }
                text.push('\n');
            }
        }
        text
    }

    /// The ratio that the table shows for a row, counted from 0, and a layout.
    pub fn ratio(&self, index: usize, column: usize) -> Option<f64> {
        self.cell(index, column)?.strip_prefix("**")?.split_once('x')?.0.parse().ok()
    }

    fn cell(&self, index: usize, column: usize) -> Option<String> {
        let (row, all) = &self.rows[index];
        let Some(measured) = &all[column] else {
            return self.kept.get(&[row.name.clone(), self.layouts[column].to_string()]).cloned();
        };
        let missed = column == 0 && row.target.is_met(&self.layouts[0], measured) == Some(false);
        let verdict = if missed { ", **missed**" } else { "" };
        Some(format!("**{}x** ({}){verdict}", rounded(measured.ratio()), measured.details()))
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

    /// Writes the rows that were `run` into `page`, and draws the chart beside it. The page's other rows
    /// stay, if they are of the same kind of machine and of these layouts.
    pub fn write_page(mut self, page: &Path, run: &[String]) -> io::Result<()> {
        let section = Section::read(page, SECTION)?;
        if section.text.contains(&format!("{}.\n", self.machine())) {
            self.kept = cells_of(&section.text);
            self.kept.retain(|[row, _], _| !run.contains(row));
        }
        fs::write(page.with_extension("svg"), chart::draw(&self))?;
        section.replace(page, &self.markdown())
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
        let kernel = duplet::_internals::kernel_names().first().copied().unwrap_or("portable code");
        let mut text =
            format!("Measured on {cores} cores of {processor}{family}, encoding with {kernel}");
        if self.shrink > 1 {
            _ = write!(text, ", at 1/{} of the sizes named", self.shrink);
        }
        text
    }
}

/// The results in tables that [`Results::markdown`] wrote, by row and layout.
fn cells_of(markdown: &str) -> BTreeMap<[String; 2], String> {
    let (mut cells, mut heading) = (BTreeMap::new(), Vec::new());
    for line in markdown.lines().filter_map(|line| line.strip_prefix('|')) {
        let fields: Vec<&str> = line.split('|').map(str::trim).collect();
        if fields[0] == "row" {
            heading = fields;
            continue;
        }
        for (layout, cell) in heading.iter().zip(&fields).filter(|(_, it)| it.starts_with("**")) {
            cells.insert([fields[0], layout].map(|name| name.replace('`', "")), cell.to_string());
        }
    }
    cells
}
