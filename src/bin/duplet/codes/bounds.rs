//! `duplet bounds`: how high the rate k/m can be.

use duplet::{Bounds, Fraction};
use serde_json::{Value, json};

use crate::console::Console;
use crate::failure::{Exit, Outcome};
use crate::text::table;

#[derive(clap::Args)]
#[command(after_help = "Theorems are numbered as in Blackburn and Etzion, \"PIR Array Codes with \
Optimal Virtual Server Rate\".

Example:
  duplet bounds --parts 6 --cells 2
  duplet bounds --table")]
pub struct ShowBounds {
    /// p, the parts of a stripe
    #[arg(long, value_name = "P", required_unless_present = "table")]
    parts: Option<usize>,
    /// t, the cells on each node
    #[arg(long, value_name = "T", required_unless_present = "table")]
    cells: Option<usize>,
    /// Compute the paper's Table 1: the best known rates for s = p/t from 2 to 6, and t up to 13
    #[arg(long, conflicts_with_all = ["parts", "cells"])]
    table: bool,
}

impl ShowBounds {
    pub fn run(self, console: &Console) -> Outcome {
        let (json, text) = match self.parts.zip(self.cells) {
            Some((parts, cells)) => one_size(parts, cells)?,
            None => table_1()?,
        };
        console.report(&json, text)?;
        Ok(Exit::Done)
    }
}

fn one_size(parts: usize, cells: usize) -> Outcome<(Value, String)> {
    let bounds = Bounds::new(parts, cells)?;
    let construction = bounds.construction();
    let (nodes, availability) = (bounds.construction_nodes(), bounds.construction_availability());
    let mut json = json!({
        "p": parts, "t": cells, "construction": construction, "m": nodes, "k": availability,
    });
    let mut rows = Vec::new();
    for (field, value, meaning) in [
        ("lower", Some(bounds.lower()), "lower bound"),
        ("upper", Some(bounds.upper()), "upper bound"),
        ("exact", bounds.exact(), "exact value"),
        (
            "construction_rate",
            Some(bounds.construction_rate()),
            &format!("reached by {construction}"),
        ),
        ("fvy_lower", bounds.fvy_lower(), "at least s/(2s-1), Theorem 2"),
        ("finite_upper", bounds.finite_upper(), "at most, by Theorem 4"),
        ("limit", Some(bounds.limit()), "limit (s+1)/2s, Theorems 3 and 13"),
    ] {
        json[field] = value.as_ref().map(Fraction::to_string).into();
        rows.extend(
            value.map(|x| vec![meaning.to_owned(), format!("{:.6}", x.to_f64()), x.to_string()]),
        );
    }
    let text = format!(
        "The best rate k/m for p = {parts} and t = {cells}:\n\n{}\n\
         {construction} has m = {nodes} and k = {availability}.",
        table("lll", &rows)
    );
    Ok((json, text))
}

fn table_1() -> Outcome<(Value, String)> {
    let mut entries = Vec::new();
    let mut rows =
        vec![["t".into()].into_iter().chain((2..=6).map(|s| format!("s = {s}"))).collect()];
    for t in 1..=13 {
        let mut row = vec![t.to_string()];
        for s in 2..=6 {
            let bounds = Bounds::new(s * t, t)?;
            let (lower, upper) = (bounds.lower(), bounds.upper());
            row.push(if lower == upper {
                lower.to_string()
            } else {
                format!("{:.5}", lower.to_f64())
            });
            entries.push(json!({
                "s": s, "t": t, "rate": lower.to_f64(),
                "lower": lower.to_string(), "upper": upper.to_string(),
                "m": bounds.construction_nodes(), "k": bounds.construction_availability(),
            }));
        }
        rows.push(row);
    }
    let heading = "Lower bounds on the best rate k/m. Those given as fractions are exact.";
    Ok((json!({ "table": entries }), format!("{heading}\n\n{}", table("rlllll", &rows))))
}
