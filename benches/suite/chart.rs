//! The rows that compare speeds, as an SVG bar chart.
//!
//! The axis is logarithmic and the bars start at 1x, so a loss is as visible as a win.

use std::fmt::Write;

use super::report::{MAIN_LAYOUTS, Results};
use super::row::{Target, rounded};

const WIDTH: f64 = 900.0;
const LABEL_WIDTH: f64 = 330.0;
const RIGHT_MARGIN: f64 = 50.0;
const TOP: f64 = 76.0;
const ROW_HEIGHT: f64 = 36.0;
const BAR_HEIGHT: f64 = 12.0;
const COLOURS: [&str; MAIN_LAYOUTS] = ["#0b63b6", "#e08a1e"];

pub fn draw(results: &Results) -> String {
    let rows = results
        .rows
        .iter()
        .filter(|(row, _)| !matches!(row.target, Target::AtMost(_) | Target::AsNamed));
    let rows: Vec<_> = rows.collect();
    let first = &results.layouts[0];
    let measured = rows.iter().flat_map(|(_, all)| all.iter().take(MAIN_LAYOUTS).flatten());
    let targets = rows.iter().filter_map(|(row, _)| row.target.ratio(first));
    let doublings = measured.map(|measured| measured.ratio()).chain(targets).map(f64::log2);
    let (low, high) = doublings.fold((-1.0, 1.0), |(low, high), at| (at.min(low), at.max(high)));
    let (low, high) = (low.floor(), high.ceil());
    let x = |ratio: f64| {
        LABEL_WIDTH + (ratio.log2() - low) / (high - low) * (WIDTH - LABEL_WIDTH - RIGHT_MARGIN)
    };
    let bottom = TOP + rows.len() as f64 * ROW_HEIGHT;

    let mut svg = Svg::new(bottom + 10.0);
    let title = "Speed as a multiple of the peer or floor";
    svg.text([12.0, 24.0], r#"font-size="15" font-weight="bold""#, title);
    for (index, (layout, colour)) in results.layouts.iter().zip(COLOURS).enumerate() {
        let left = 12.0 + 100.0 * index as f64;
        svg.rectangle([left, 37.0], [BAR_HEIGHT; 2], colour);
        svg.text([left + 18.0, 47.0], "", &layout.to_string());
    }
    svg.rectangle([216.0, 35.0], [2.0, 16.0], "#111");
    svg.text([226.0, 47.0], "", &format!("target for {first}"));
    for doubling in low as i32..=high as i32 {
        let ratio = 2f64.powi(doubling);
        svg.rectangle(
            [x(ratio), TOP],
            [1.0, bottom - TOP],
            if doubling == 0 { "#777" } else { "#e2e2e2" },
        );
        svg.text([x(ratio), TOP - 6.0], r#"text-anchor="middle""#, &format!("{ratio}x"));
    }

    for (index, (row, all)) in rows.into_iter().enumerate() {
        let top = TOP + index as f64 * ROW_HEIGHT + 5.0;
        svg.text([12.0, top + 10.0], "", &row.what);
        svg.text(
            [12.0, top + 23.0],
            r##"font-size="10" fill="#666""##,
            &format!("against {}", row.against),
        );
        let target = row.target.ratio(first).map(x);
        for (bar, (measured, colour)) in all.iter().zip(COLOURS).enumerate() {
            let Some(ratio) = measured.as_ref().map(|measured| measured.ratio()) else { continue };
            let (left, right) = (x(ratio.min(1.0)), x(ratio.max(1.0)));
            let top = top + bar as f64 * (BAR_HEIGHT + 1.0);
            svg.rectangle([left, top], [right - left + 1.0, BAR_HEIGHT], colour);
            // The figure steps over a target mark that would strike it through.
            let mark = target.filter(|&mark| bar == 0 && (right..right + 40.0).contains(&mark));
            let label = format!("{}x", rounded(ratio));
            svg.text([mark.unwrap_or(right) + 6.0, top + 10.0], r#"font-size="10""#, &label);
        }
        if let Some(target) = target {
            svg.rectangle([target - 0.5, top - 3.0], [2.0, BAR_HEIGHT + 4.0], "#111");
        }
    }
    svg.0 + "</svg>\n"
}

struct Svg(String);

impl Svg {
    fn new(height: f64) -> Self {
        let mut svg = Self(format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {WIDTH} {height}\" \
             font-family=\"sans-serif\" font-size=\"12\" fill=\"#111\">\n"
        ));
        svg.rectangle([0.0; 2], [WIDTH, height], "#fff");
        svg
    }

    fn rectangle(&mut self, [x, y]: [f64; 2], [width, height]: [f64; 2], colour: &str) {
        _ = writeln!(
            self.0,
            r#"<rect x="{x:.1}" y="{y:.1}" width="{width:.1}" height="{height:.1}" fill="{colour}"/>"#
        );
    }

    /// Drops the backticks of Markdown.
    fn text(&mut self, [x, y]: [f64; 2], attributes: &str, text: &str) {
        let text = text.replace('`', "").replace('&', "&amp;").replace('<', "&lt;");
        _ = writeln!(self.0, r#"<text x="{x:.1}" y="{y:.1}" {attributes}>{text}</text>"#);
    }
}
