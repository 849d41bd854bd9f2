//! The rows that compare speeds, as an SVG bar chart.
//!
//! The axis is logarithmic and the bars start at 1x, so a loss is as visible as a win.

use super::report::{MAIN_LAYOUTS, Results};
use super::row::{Target, rounded};
use super::svg::Svg;

const WIDTH: f64 = 900.0;
const LABEL_WIDTH: f64 = 400.0;
const RIGHT_MARGIN: f64 = 50.0;
const TOP: f64 = 76.0;
const ROW_HEIGHT: f64 = 36.0;
const BAR_HEIGHT: f64 = 12.0;
const COLOURS: [&str; MAIN_LAYOUTS] = ["#0b63b6", "#e08a1e"];

pub fn draw(results: &Results) -> String {
    let rows = (0..results.rows.len()).map(|index| {
        let ratios =
            (0..results.layouts.len().min(MAIN_LAYOUTS)).map(|at| results.ratio(index, at));
        (&results.rows[index].0, ratios.collect::<Vec<_>>())
    });
    let rows = rows.filter(|(row, ratios)| {
        !matches!(row.target, Target::AtMost(_) | Target::AsNamed)
            && ratios.iter().any(Option::is_some)
    });
    let rows: Vec<_> = rows.collect();
    let first = &results.layouts[0];
    let measured = rows.iter().flat_map(|(_, ratios)| ratios.iter().flatten().copied());
    let targets = rows.iter().filter_map(|(row, _)| row.target.ratio(first));
    let doublings = measured.chain(targets).map(f64::log2);
    let (low, high) = doublings.fold((-1.0, 1.0), |(low, high), at| (at.min(low), at.max(high)));
    let (low, high) = (low.floor(), high.ceil());
    let x = |ratio: f64| {
        LABEL_WIDTH + (ratio.log2() - low) / (high - low) * (WIDTH - LABEL_WIDTH - RIGHT_MARGIN)
    };
    let bottom = TOP + rows.len() as f64 * ROW_HEIGHT;

    let mut svg = Svg::new([WIDTH, bottom + 10.0]);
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

    for (index, (row, ratios)) in rows.into_iter().enumerate() {
        let top = TOP + index as f64 * ROW_HEIGHT + 5.0;
        svg.text([12.0, top + 10.0], "", &row.what);
        svg.text(
            [12.0, top + 23.0],
            r##"font-size="10" fill="#666""##,
            &format!("against {}", row.against),
        );
        let target = row.target.ratio(first).map(x);
        for (bar, (ratio, colour)) in ratios.into_iter().zip(COLOURS).enumerate() {
            let Some(ratio) = ratio else { continue };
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
    svg.finish()
}
