//! The sweep as four panels of speed against size. Both axes are logarithmic, so a constant ratio
//! between two curves is a constant gap.

use super::super::svg::Svg;
use super::{Cost, KIB, Point, Sweep, THREADS, size_name};

const PANEL: [f64; 2] = [370.0, 230.0];
const FIRST_PANEL: [f64; 2] = [70.0, 84.0];
const PANEL_STEP: [f64; 2] = [440.0, 290.0];
const DUPLET: &str = "#0b63b6";
const FLOOR: &str = "#555";
const FILE: &str = "#e08a1e";

type Curve = (&'static str, fn(&Point) -> Cost);

const PUTS: [Curve; 3] =
    [(FLOOR, |it| it.put[1]), (FILE, |it| it.put[2]), (DUPLET, |it| it.put[0])];
const GETS: [Curve; 2] = [(FILE, |it| it.get[1]), (DUPLET, |it| it.get[0])];

pub fn draw(sweep: &Sweep) -> String {
    let mut svg = Svg::new([900.0, 640.0]);
    let title = format!("Speed by object size, on {}", sweep.layout);
    svg.text([12.0, 24.0], r#"font-size="15" font-weight="bold""#, &title);
    let legend = [
        (12.0, DUPLET, "duplet"),
        (90.0, FLOOR, "the floor: one append and sync a node"),
        (370.0, FILE, "one plain file an object, with no redundancy"),
    ];
    for (left, colour, name) in legend {
        svg.rectangle([left, 37.0], [12.0; 2], colour);
        svg.text([left + 18.0, 47.0], "", name);
    }
    for (row, (name, curves)) in
        [("Durable put", &PUTS[..]), ("Cached get", &GETS)].iter().enumerate()
    {
        for (column, threads) in THREADS.into_iter().enumerate() {
            let left = FIRST_PANEL[0] + column as f64 * PANEL_STEP[0];
            let top = FIRST_PANEL[1] + row as f64 * PANEL_STEP[1];
            let title = format!("{name}, {threads} thread{}", if threads == 1 { "" } else { "s" });
            svg.text([left, top - 10.0], r#"font-weight="bold""#, &title);
            draw_panel(&mut svg, [left, top], &sweep.points, threads, curves);
        }
    }
    svg.finish()
}

/// The axes span all `points`, so that panels side by side share them.
fn draw_panel(
    svg: &mut Svg,
    [left, top]: [f64; 2],
    points: &[Point],
    threads: usize,
    curves: &[Curve],
) {
    let decades = |point: &Point, curve: &Curve| {
        (point.bytes as f64 / curve.1(point).wall.as_secs_f64()).log10()
    };
    let all = || points.iter().flat_map(|point| curves.iter().map(move |it| decades(point, it)));
    let (low, high) = (all().fold(f64::MAX, f64::min).floor(), all().fold(0.0, f64::max).ceil());
    let largest = points.iter().map(|point| point.bytes).max().unwrap_or(KIB);
    let x = |bytes: usize| left + PANEL[0] * ((bytes / KIB) as f64).log((largest / KIB) as f64);
    let y = |decades: f64| top + PANEL[1] * (high - decades) / (high - low);

    for decade in low as i32..=high as i32 {
        let label = match decade {
            9.. => format!("{} GB/s", 10f64.powi(decade - 9)),
            _ => format!("{} MB/s", 10f64.powi(decade - 6)),
        };
        svg.rectangle([left, y(decade.into())], [PANEL[0], 1.0], "#e2e2e2");
        svg.text(
            [left - 6.0, y(decade.into()) + 4.0],
            r#"font-size="10" text-anchor="end""#,
            &label,
        );
    }
    for bytes in (0..).map(|step| KIB << (2 * step)).take_while(|&bytes| bytes <= largest) {
        svg.rectangle([x(bytes), top], [1.0, PANEL[1]], "#e2e2e2");
        let below = [x(bytes), top + PANEL[1] + 15.0];
        svg.text(below, r#"font-size="10" text-anchor="middle""#, &size_name(bytes));
    }
    for curve in curves {
        let ours = points.iter().filter(|point| point.threads == threads);
        svg.curve(
            &ours.map(|it| [x(it.bytes), y(decades(it, curve))]).collect::<Vec<_>>(),
            curve.0,
        );
    }
}
