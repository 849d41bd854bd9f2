//! A layout as an SVG picture: the array, with the recovery sets of one part in colour.
//!
//! Invariant: the layout's name is the only text that comes from the user, and it is escaped.

use duplet::Layout;

use super::cell_names;
use crate::text::{count, printable};

const MARGIN: usize = 16;
const ROW_HEIGHT: usize = 28;
const COLUMN_GAP: usize = 8;
/// The array wraps at this width.
const WIDTH: usize = 880;
/// Colours repeat, so each node is also labelled with its set.
const FILLS: [&str; 8] =
    ["#a8d8f5", "#fcd48a", "#a5e3c4", "#f2bcd9", "#f5ee96", "#c6c2f2", "#f8b696", "#cfe0a0"];

pub fn svg(layout: &Layout, part: usize, most_nodes: usize) -> String {
    let sets = layout.recovery_cells(part).unwrap_or_default();
    let block_height = (layout.cells() + 2) * ROW_HEIGHT;
    let (mut left, mut top, mut right) = (MARGIN, MARGIN + 2 * ROW_HEIGHT, 0);
    let mut body = String::new();
    for node in 0..layout.nodes().min(most_nodes) {
        let names = cell_names(layout, node);
        let width = (names.iter().map(String::len).max().unwrap_or(0) * 8 + 20).max(72);
        if left + width > WIDTH && left > MARGIN {
            (left, top) = (MARGIN, top + block_height);
        }
        let centred = |row: usize, class: &str, text: &str| {
            let (x, y) = (left + width / 2, top + row * ROW_HEIGHT + 19);
            format!("<text x=\"{x}\" y=\"{y}\" class=\"{class}\">{text}</text>\n")
        };
        let set = sets.iter().position(|cells| cells.iter().any(|cell| cell.0 == node));
        body += &centred(0, "label", &format!("node {node}"));
        for (row, name) in names.iter().enumerate() {
            let used = set.filter(|&set| sets[set].contains(&(node, row)));
            let fill = used.map_or("#f4f4f4", |set| FILLS[set % FILLS.len()]);
            let y = top + (row + 1) * ROW_HEIGHT;
            body += &format!(
                "<rect x=\"{left}\" y=\"{y}\" width=\"{width}\" height=\"{ROW_HEIGHT}\" \
                 fill=\"{fill}\" stroke=\"#555\"/>\n"
            );
            body += &centred(row + 1, "cell", &with_subscripts(name));
        }
        if let Some(set) = set {
            body += &centred(layout.cells() + 1, "label", &format!("set {set}"));
        }
        right = right.max(left + width);
        left += width + COLUMN_GAP;
    }

    let title = format!(
        "{layout}: {} on {}, {:.2}x disk, survives {}",
        count(layout.parts(), "part"),
        count(layout.nodes(), "node"),
        layout.overhead(),
        layout.survives()
    );
    let mut caption =
        format!("In colour: {} to read x{}.", count(sets.len(), "disjoint way"), part + 1);
    if layout.nodes() > most_nodes {
        caption += &format!(" Only the first {most_nodes} nodes are drawn.");
    }
    let width =
        right.max(MARGIN + 9 * title.chars().count()).max(MARGIN + 8 * caption.len()) + MARGIN;
    let height = top + block_height + MARGIN / 2;
    let title = printable(&title).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" font-family="Helvetica, Arial, sans-serif" font-size="15" fill="#111">
<title>{title}</title>
<style>.cell, .label {{ text-anchor: middle }} .label {{ font-size: 13px; fill: #555 }} tspan.low {{ font-size: 11px }}</style>
<rect width="{width}" height="{height}" fill="#fff"/>
<text x="{MARGIN}" y="32" font-weight="bold">{title}</text>
<text x="{MARGIN}" y="55" font-size="14">{caption}</text>
{body}</svg>
"##
    )
}

/// Shifts by `dy`, since Firefox has no `baseline-shift`.
fn with_subscripts(name: &str) -> String {
    let term = |(at, term): (usize, &str)| {
        let (letter, number) = term.split_at(1);
        let letter =
            if at == 0 { letter.into() } else { format!("<tspan dy=\"-4\">+{letter}</tspan>") };
        format!("{letter}<tspan dy=\"4\" class=\"low\">{number}</tspan>")
    };
    name.split('+').enumerate().map(term).collect()
}
