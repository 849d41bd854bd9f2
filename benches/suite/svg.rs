//! The few shapes that the charts are drawn with.

use std::fmt::Write;

pub struct Svg(String);

impl Svg {
    pub fn new([width, height]: [f64; 2]) -> Self {
        let mut svg = Self(format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {width} {height}\" \
             font-family=\"sans-serif\" font-size=\"12\" fill=\"#111\">\n"
        ));
        svg.rectangle([0.0; 2], [width, height], "#fff");
        svg
    }

    pub fn rectangle(&mut self, [x, y]: [f64; 2], [width, height]: [f64; 2], colour: &str) {
        _ = writeln!(
            self.0,
            r#"<rect x="{x:.1}" y="{y:.1}" width="{width:.1}" height="{height:.1}" fill="{colour}"/>"#
        );
    }

    /// A line through the points, with a dot on each.
    pub fn curve(&mut self, points: &[[f64; 2]], colour: &str) {
        let path: Vec<_> = points.iter().map(|[x, y]| format!("{x:.1},{y:.1}")).collect();
        let path = path.join(" ");
        _ = writeln!(
            self.0,
            r#"<polyline points="{path}" fill="none" stroke="{colour}" stroke-width="2"/>"#
        );
        for [x, y] in points {
            _ = writeln!(self.0, r#"<circle cx="{x:.1}" cy="{y:.1}" r="2.5" fill="{colour}"/>"#);
        }
    }

    /// Drops the backticks of Markdown.
    pub fn text(&mut self, [x, y]: [f64; 2], attributes: &str, text: &str) {
        let text = text.replace('`', "").replace('&', "&amp;").replace('<', "&lt;");
        _ = writeln!(self.0, r#"<text x="{x:.1}" y="{y:.1}" {attributes}>{text}</text>"#);
    }

    pub fn finish(self) -> String {
        self.0 + "</svg>\n"
    }
}
