//! Draws the chart of the codes page: disk used against reads to rebuild, for three losses.
//!
//! ```text
//! cargo run --example codes_chart > docs/codes.svg
//! ```

use std::fmt::{self, Write};

use duplet::Layout;

const LEFT: f64 = 70.0;
const RIGHT: f64 = 880.0;
const TOP: f64 = 70.0;
const BOTTOM: f64 = 530.0;

struct Family {
    name: &'static str,
    color: &'static str,
    /// About the origin, so that the families differ without color too.
    marker: &'static str,
    /// Each list is joined by a line. A name that starts with `<` is written left of its point.
    series: &'static [&'static [&'static str]],
}

const FAMILIES: [Family; 4] = [
    Family { name: "copies", color: "#555555", marker: "M-5 -5H5V5H-5Z", series: &[&["copies:4"]] },
    Family {
        name: "the paper's codes (--prefer reads)",
        color: "#0072b2",
        marker: "M0 -7L6 5H-6Z",
        series: &[&["direct:5,4", "direct:6,4", "<simplex:3", "best:10,4"]],
    },
    Family {
        name: "layered codes (--prefer balanced)",
        color: "#00845f",
        marker: "M-5 0A5 5 0 0 0 5 0A5 5 0 0 0 -5 0Z",
        series: &[
            &[
                "<layered:6,3",
                "<layered:7,3",
                "<layered:8,3",
                "<layered:9,3",
                "<layered:12,3",
                "<layered:24,3",
            ],
            &["layered:8,3,3", "<layered:12,3,3", "<layered:16,3,3"],
        ],
    },
    Family {
        name: "Reed-Solomon (--prefer space)",
        color: "#c25400",
        marker: "M0 -7L7 0L0 7L-7 0Z",
        series: &[&["rs:3+3", "rs:4+3", "rs:5+3", "rs:7+3", "rs:9+3", "<rs:13+3"]],
    },
];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    print!("{}", draw()?);
    Ok(())
}

/// Both scales are logarithmic.
fn x_of(reads: f64) -> f64 {
    LEFT + (RIGHT - LEFT) * (reads / 0.9).ln() / (14.5f64 / 0.9).ln()
}

fn y_of(disk: f64) -> f64 {
    BOTTOM - (BOTTOM - TOP) * (disk / 1.15).ln() / (4.3f64 / 1.15).ln()
}

fn reads_per_cell(layout: &Layout) -> f64 {
    let costs = (0..layout.nodes()).filter_map(|node| layout.rebuild_cost(node));
    costs.map(|cost| cost.cells).sum::<usize>() as f64 / (layout.nodes() * layout.cells()) as f64
}

pub(crate) fn draw() -> Result<String, Box<dyn std::error::Error>> {
    let mut svg = String::new();
    writeln!(
        svg,
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 900 590" font-family="sans-serif" font-size="13" fill="#222222">
<rect width="900" height="590" fill="white"/>
<text x="{LEFT}" y="28" font-size="17" font-weight="bold">What it costs to survive any three lost disks</text>
<text x="{LEFT}" y="50">Lower and further left is better. In brackets is the number of disks that a layout needs.</text>"##
    )?;
    axes(&mut svg)?;
    writeln!(
        svg,
        r##"<rect x="592" y="72" width="272" height="102" fill="white" stroke="#999999"/>"##
    )?;
    for (family, row) in FAMILIES.iter().zip(0..) {
        let Family { name, color, marker, series } = family;
        writeln!(svg, r#"<g fill="{color}">"#)?;
        let mark = |x: f64, y: f64, is_left: bool, text: &str| {
            let (shift, anchor) = if is_left { (-11, "end") } else { (11, "start") };
            format!(
                r#"<g transform="translate({x:.1} {y:.1})"><path d="{marker}"/><text x="{shift}" y="{}" text-anchor="{anchor}">{text}</text></g>"#,
                if is_left { 6 } else { 0 }
            )
        };
        writeln!(svg, "{}", mark(610.0, TOP + 22.0 + 22.0 * f64::from(row), false, name))?;
        for labels in *series {
            let mut line = Vec::new();
            for label in *labels {
                let layout: Layout = label.trim_start_matches('<').parse()?;
                let (x, y) = (x_of(reads_per_cell(&layout)), y_of(layout.overhead()));
                let text = format!("{layout} ({})", layout.nodes());
                writeln!(svg, "{}", mark(x, y, label.starts_with('<'), &text))?;
                line.push(format!("{x:.1},{y:.1}"));
            }
            let points = line.join(" ");
            writeln!(
                svg,
                r#"<polyline points="{points}" fill="none" stroke="{color}" opacity="0.35"/>"#
            )?;
        }
        writeln!(svg, "</g>")?;
    }
    Ok(svg + "</svg>\n")
}

fn axes(svg: &mut String) -> fmt::Result {
    for reads in [1.0, 2.0, 3.0, 4.0, 5.0, 7.0, 9.0, 13.0] {
        let x = x_of(reads);
        writeln!(svg, r##"<path d="M{x:.1} {TOP}V{BOTTOM}" stroke="#e8e8e8"/>"##)?;
        writeln!(svg, r#"<text x="{x:.1}" y="548" text-anchor="middle">{reads}</text>"#)?;
    }
    for disk in [1.25, 1.5, 1.75, 2.0, 2.5, 3.0, 4.0] {
        let y = y_of(disk);
        writeln!(svg, r##"<path d="M{LEFT} {y:.1}H{RIGHT}" stroke="#e8e8e8"/>"##)?;
        writeln!(svg, r#"<text x="64" y="{y:.1}" dy="4" text-anchor="end">{disk}</text>"#)?;
    }
    writeln!(
        svg,
        r#"<text x="475" y="575" text-anchor="middle">GB read to rebuild 1 GB of a lost disk</text>
<text transform="translate(20 300) rotate(-90)" text-anchor="middle">GB of disk for 1 GB of data</text>"#
    )
}
