//! `duplet layout`: one code, drawn and measured.

use std::path::{Path, PathBuf};

use duplet::{Bounds, Fraction, Layout, RebuildCost};
use serde_json::{Value, json};

use super::{cell_names, layout_json, picture, reads_per_cell, rebuild_costs};
use crate::console::Console;
use crate::failure::{Exit, Failure, Outcome};
use crate::text::{count, table};

/// Text and pictures are for people; `--json` has everything.
const MOST_NODES_SHOWN: usize = 64;
const LINE_WIDTH: usize = 100;

#[derive(clap::Args)]
#[command(after_help = "Layouts:
  best:M,K     the cheapest known code on at most M nodes with K recovery sets a part
  direct:M,K   the same, among codes that also store every part as it is
  layered:M,F  the cheapest known code on at most M nodes that survives F losses, and rebuilds
               any cell from two others; layered:M,F,3 allows three
  simplex:P    every sum of P parts, on 2^P - 1 nodes
  fvy          four nodes, surviving two
  small:T  optimal:T,D  general:P,T    the constructions of Blackburn and Etzion
  copies:K  rs:D+P                     replication, and Reed-Solomon
  file:PATH    your own code, one node a line: x1, x2, x4+x5+x6

Example:
  duplet layout fvy --part x5
  duplet layout simplex:3 --svg simplex.svg")]
pub struct ShowLayout {
    /// The layout's name
    spec: String,
    /// The part whose recovery sets are shown
    #[arg(long, default_value = "x1")]
    part: String,
    /// Draw a picture, into FILE or onto standard output
    #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = "-")]
    svg: Option<PathBuf>,
}

impl ShowLayout {
    pub fn run(self, console: &Console) -> Outcome {
        let layout: Layout = self.spec.parse()?;
        let number = self.part.trim_start_matches(['x', 'X', '_']).parse::<usize>().ok();
        let part =
            number.filter(|number| (1..=layout.parts()).contains(number)).ok_or_else(|| {
                let (part, parts) = (&self.part, layout.parts());
                Failure::usage(format!(
                    "{layout} has no part {part:?}; its parts are x1 to x{parts}"
                ))
            })? - 1;
        let svg =
            self.svg.as_ref().map(|path| (path, picture::svg(&layout, part, MOST_NODES_SHOWN)));
        let svg = match svg {
            Some((path, svg)) if path != Path::new("-") => {
                std::fs::write(path, svg)
                    .map_err(|cause| Failure::io(format_args!("write {path:?}"), cause))?;
                None
            }
            to_print => to_print.map(|(_, svg)| svg),
        };
        if console.is_json() {
            let mut json = to_json(&layout);
            if let Some(svg) = svg {
                json["svg"] = svg.into();
            }
            console.report(&json, "")?;
        } else {
            console.report(&Value::Null, svg.unwrap_or_else(|| describe(&layout, part)))?;
        }
        Ok(Exit::Done)
    }
}

fn rate_bound(layout: &Layout) -> Option<Fraction> {
    let bounds = Bounds::new(layout.parts(), layout.cells()).ok().filter(|_| layout.is_xor())?;
    Some(bounds.upper())
}

fn to_json(layout: &Layout) -> Value {
    let costs = rebuild_costs(layout);
    let cost = |(node, cost): &(usize, RebuildCost)| json!({ "node": node, "cells": cost.cells, "nodes": cost.nodes });
    let more = json!({
        "rate": layout.availability() as f64 / layout.nodes() as f64,
        "rate_bound": rate_bound(layout).map(|bound| bound.to_string()),
        "rebuild": costs.iter().map(cost).collect::<Value>(),
        "columns": (0..layout.nodes()).filter_map(|node| layout.column(node)).collect::<Value>(),
        "recovery_sets": (0..layout.parts()).filter_map(|part| layout.recovery_sets(part)).collect::<Value>(),
    });
    layout_json(layout, more)
}

fn describe(layout: &Layout, part: usize) -> String {
    let (p, t, m, k) = (layout.parts(), layout.cells(), layout.nodes(), layout.availability());
    let mut text = format!(
        "{layout}: p = {}, t = {} a node, m = {}, k = {k}\n\n",
        count(p, "part"),
        count(t, "cell"),
        count(m, "node")
    );
    text += &array(layout);
    if !layout.is_xor() {
        text += "Each r is a weighted sum of all the parts, in GF(256).\n";
    }
    text += &format!("\nRecovery sets of x{}:\n{}\n", part + 1, recovery_sets(layout, part));

    let rate = k as f64 / m as f64;
    let bound = rate_bound(layout).map_or(String::new(), |bound| match bound.to_f64() {
        most if most == rate => ", the most that any code with this p and t has".into(),
        most => format!("; the bound for this p and t is {}{most:.4}", short(&bound)),
    });
    let copies = layout.survives() + 1;
    let facts = [
        ("rate k/m", format!("{k}/{m} = {rate:.4}{bound}")),
        (
            "disk used",
            format!("{:.3}x the data; copies:{copies} uses {copies}x", layout.overhead()),
        ),
        ("survives", format!("any {}", count(layout.survives(), "lost node"))),
        (
            "small read",
            match layout.is_direct() {
                true => "1 cell, since every part is stored as it is".into(),
                false => "2 cells or more, for the parts that no node stores as they are".into(),
            },
        ),
        ("rebuild", rebuild(layout)),
    ];
    text + &table("ll", &facts.map(|(name, value)| vec![name.to_owned(), value]))
}

/// "79/129 = ", or nothing if the fraction is too long to tell anyone much.
fn short(fraction: &Fraction) -> String {
    Some(format!("{fraction} = ")).filter(|text| text.len() <= 20).unwrap_or_default()
}

/// A column for each node, as in the paper, in as many blocks as the width needs.
fn array(layout: &Layout) -> String {
    let mut blocks: Vec<Vec<(usize, Vec<String>)>> = Vec::new();
    let mut used = LINE_WIDTH;
    for node in 0..layout.nodes().min(MOST_NODES_SHOWN) {
        let column = [vec![format!("node {node}")], cell_names(layout, node)].concat();
        let width = column.iter().map(String::len).max().unwrap_or(0);
        used += width + 3;
        match blocks.last_mut() {
            Some(block) if used < LINE_WIDTH => block.push((width, column)),
            _ => {
                used = width + 3;
                blocks.push(vec![(width, column)]);
            }
        }
    }
    let mut text = String::new();
    for block in blocks {
        let line = |row: usize, edge: char| {
            let cell =
                |(width, column): &(usize, Vec<String>)| format!(" {:width$} {edge}", column[row]);
            format!("{edge}{}", block.iter().map(cell).collect::<String>()).trim_end().to_owned()
                + "\n"
        };
        let rule: String = block.iter().map(|(width, _)| "-".repeat(width + 2) + "+").collect();
        let rows: String = (1..=layout.cells()).map(|row| line(row, '|')).collect();
        text += &format!("{}+{rule}\n{rows}+{rule}\n", line(0, ' '));
    }
    text + &omitted(layout.nodes(), "node")
}

fn recovery_sets(layout: &Layout, part: usize) -> String {
    let sets = layout.recovery_cells(part).unwrap_or_default();
    let row = |(set, cells): (usize, &Vec<(usize, usize)>)| {
        let (mut nodes, mut terms) = (Vec::new(), Vec::new());
        for cells in cells.chunk_by(|a, b| a.0 == b.0) {
            let names = cell_names(layout, cells[0].0);
            nodes.push(cells[0].0.to_string());
            terms.extend(cells.iter().map(|&(_, row)| match &names[row] {
                sum if sum.contains('+') => format!("({sum})"),
                plain => plain.clone(),
            }));
        }
        let noun = if nodes.len() == 1 { "node" } else { "nodes" };
        let joint = if layout.is_xor() { " + " } else { ", " };
        vec![format!("  set {set}"), format!("{noun} {}", nodes.join(", ")), terms.join(joint)]
    };
    let rows: Vec<_> = sets.iter().enumerate().take(MOST_NODES_SHOWN).map(row).collect();
    table("lll", &rows) + &omitted(sets.len(), "set")
}

fn omitted(all: usize, noun: &str) -> String {
    match all.saturating_sub(MOST_NODES_SHOWN) {
        0 => String::new(),
        more => format!("and {}, which --json lists\n", count(more, &format!("more {noun}"))),
    }
}

fn rebuild(layout: &Layout) -> String {
    let costs = rebuild_costs(layout);
    let Some(mean) = reads_per_cell(layout, &costs) else { return "not always possible".into() };
    let range = |of: fn(&RebuildCost) -> usize, noun: &str| {
        let values = || costs.iter().map(|(_, cost)| of(cost));
        match (values().min().unwrap_or(0), values().max().unwrap_or(0)) {
            (least, most) if least == most => count(most, noun),
            (least, most) => format!("{least} to {}", count(most, noun)),
        }
    };
    let sample = match costs.len() {
        all if all == layout.nodes() => String::new(),
        some => format!(" (over a sample of {some} nodes)"),
    };
    let (cells, nodes) = (range(|cost| cost.cells, "cell"), range(|cost| cost.nodes, "node"));
    format!("reads {cells} from {nodes}, {mean:.2} for each cell rebuilt{sample}")
}
