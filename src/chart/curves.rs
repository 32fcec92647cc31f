//! A line chart as an SVG, whose lines differ by their dashes too so that it survives a grey print.

use std::ops::RangeInclusive;

use super::axis::Axis;
use super::svg::{Point, Svg};

const WIDTH: f64 = 720.0;
const HEIGHT: f64 = 540.0;

/// The frame's edges.
const LEFT: f64 = 82.0;
const RIGHT: f64 = WIDTH - 24.0;
const TOP: f64 = 52.0;
const BOTTOM: f64 = HEIGHT - 112.0;

/// The most decades that the vertical axis shows.
const MAX_DECADES: f64 = 8.0;

/// The colour, width and dashes of each line in turn. The colours are Okabe and Ito's.
const STROKES: [(&str, f64, &str); 4] = [
    ("#0072b2", 2.6, "none"),
    ("#d55e00", 2.0, "8 4"),
    ("#000000", 1.5, "2 3.5"),
    ("#009e73", 2.0, "10 3 2 3"),
];

/// A chart of up to four curves. Every text must be the program's own, and hold nothing that XML would escape.
pub struct Chart {
    /// Two lines under the axis that give the parameters.
    pub caption: [String; 2],
    pub x_label: &'static str,
    pub x_is_logarithmic: bool,
    pub y_label: &'static str,
    /// The range of a linear vertical axis. Without one, the axis is logarithmic and fits the lines,
    /// which fall off the chart where y is 0.
    pub y_range: Option<RangeInclusive<f64>>,
    /// The lines, each a name and its points by rising x.
    pub lines: Vec<(String, Vec<(f64, f64)>)>,
    /// A point of the first line that is to be marked.
    pub marked: Option<Point>,
}

impl Chart {
    pub fn to_svg(&self) -> String {
        let (x, y) = self.axes();
        let mut svg = Svg::new(&format!(
            r#" xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{HEIGHT}" viewBox="0 0 {WIDTH} {HEIGHT}" font-family="Helvetica, Arial, sans-serif" font-size="15""#
        ));
        svg.add(&format!(
            "<title>{} against {}</title>",
            self.y_label,
            self.x_label.to_lowercase()
        ));
        svg.add(&format!(r#"<rect width="{WIDTH}" height="{HEIGHT}" fill="white"/>"#));
        for (place, label) in x.ticks() {
            svg.add(&tick((place, BOTTOM), (0.0, TOP - BOTTOM), label.is_some()));
            if let Some(label) = label {
                svg.text((place, BOTTOM + 22.0), "middle", "", &label);
            }
        }
        for (place, label) in y.ticks() {
            svg.add(&tick((LEFT, place), (RIGHT - LEFT, 0.0), label.is_some()));
            if let Some(label) = label {
                svg.text((LEFT - 8.0, place + 5.0), "end", "", &label);
            }
        }
        let frame =
            format!(r#"x="{LEFT}" y="{TOP}" width="{}" height="{}""#, RIGHT - LEFT, BOTTOM - TOP);
        svg.add(&format!(r#"<clipPath id="frame"><rect {frame}/></clipPath>"#));
        for (index, (_, points)) in self.lines.iter().enumerate().rev() {
            let places =
                points.iter().map(|point| (x.place(point.0), y.place(point.1).min(2.0 * HEIGHT)));
            line(&mut svg, index, places, r#" clip-path="url(#frame)""#);
        }
        svg.add(&format!(r#"<rect {frame} fill="none" stroke="black"/>"#));
        self.legend(&mut svg, self.marked.map(|point| (x.place(point.0), y.place(point.1))));

        let centre = (LEFT + RIGHT) / 2.0;
        let middle = (TOP + BOTTOM) / 2.0;
        svg.text((centre, BOTTOM + 48.0), "middle", r#" font-size="16""#, self.x_label);
        let upright = r#" font-size="16" transform="rotate(-90)""#;
        svg.text((-middle, 24.0), "middle", upright, self.y_label);
        for (caption, down) in self.caption.iter().zip([78.0, 96.0]) {
            let faint = r##" font-size="12.5" fill="#444""##;
            svg.text((centre, BOTTOM + down), "middle", faint, caption);
        }
        svg.finish()
    }

    /// Draws several charts in one SVG, one below another.
    pub fn stacked(charts: &[Self]) -> String {
        let height = HEIGHT * charts.len() as f64;
        let mut svg = Svg::new(&format!(
            r#" xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}""#
        ));
        for (place, chart) in charts.iter().enumerate() {
            let own = chart.to_svg().replace("frame", &format!("frame{place}"));
            svg.add(&format!(r#"<g transform="translate(0 {})">{own}</g>"#, HEIGHT * place as f64));
        }
        svg.finish()
    }

    fn axes(&self) -> (Axis, Axis) {
        let points = || self.lines.iter().flat_map(|(_, points)| points);
        let extremes = |values: &mut dyn Iterator<Item = f64>| {
            values.fold((f64::MAX, f64::MIN), |(least, most), value| {
                (least.min(value), most.max(value))
            })
        };
        let scale = |x: f64| if self.x_is_logarithmic { x.log10() } else { x };
        let (first, last) = extremes(&mut points().map(|point| scale(point.0)));
        let (least, most) =
            extremes(&mut points().filter(|point| point.1 > 0.0).map(|point| point.1.log10()));
        let top = if least <= most { most.ceil() } else { 0.0 };
        let bottom = least.floor().clamp(top - MAX_DECADES, top - 1.0);
        (
            Axis { range: first..=last, logarithmic: self.x_is_logarithmic, ends: (LEFT, RIGHT) },
            Axis {
                range: self.y_range.clone().unwrap_or(bottom..=top),
                logarithmic: self.y_range.is_none(),
                ends: (BOTTOM, TOP),
            },
        )
    }

    /// Draws the legend above the frame, where it can cover no line, and the marked point.
    fn legend(&self, svg: &mut Svg, marked: Option<Point>) {
        let width = |name: &String| 66.0 + 7.6 * name.chars().count() as f64;
        let is_long = self.lines.iter().map(|(name, _)| width(name)).sum::<f64>() > RIGHT - LEFT;
        let mut left = LEFT;
        let mut row = TOP - if is_long { 36.0 } else { 22.0 };
        for (index, (name, _)) in self.lines.iter().enumerate() {
            if is_long && index == 2 {
                left = LEFT;
                row = TOP - 15.0;
            }
            line(svg, index, [(left, row), (left + 32.0, row)], "");
            svg.text((left + 39.0, row + 5.0), "start", "", name);
            left += width(name);
        }
        if let Some(marked) = marked.filter(|marked| (TOP..=BOTTOM).contains(&marked.1)) {
            let ring = format!(r#" fill="white" stroke="{}" stroke-width="2.2""#, STROKES[0].0);
            svg.circle(marked, 4.5, &ring);
            svg.circle((left + 5.0, row), 4.5, &ring);
            svg.text((left + 17.0, row + 5.0), "start", "", "This link");
        }
    }
}

/// Draws a tick from `(x, y)` inwards, with a grid line right `across` if it is a major one.
fn tick((x, y): Point, across: (f64, f64), major: bool) -> String {
    let stroke = |share: f64, colour| {
        let right = across.0 * share;
        let down = across.1 * share;
        format!(r#"<path d="M{x:.1} {y:.1}l{right:.1} {down:.1}" stroke="{colour}"/>"#)
    };
    let pixel = 1.0 / across.0.hypot(across.1);
    if major {
        stroke(1.0, "#e2e2e2") + &stroke(7.0 * pixel, "black")
    } else {
        stroke(3.5 * pixel, "black")
    }
}

fn line(svg: &mut Svg, index: usize, places: impl IntoIterator<Item = Point>, attributes: &str) {
    let (colour, width, dashes) = STROKES[index];
    let stroke = format!(r#"stroke="{colour}" stroke-width="{width}" stroke-dasharray="{dashes}""#);
    svg.polyline(places, &format!(r#" fill="none" {stroke} stroke-linejoin="round"{attributes}"#));
}
