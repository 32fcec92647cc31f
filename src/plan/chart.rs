//! A line chart as an SVG, whose lines differ by their dashes too so that it survives a grey print.

use std::ops::RangeInclusive;

const WIDTH: f64 = 720.0;
const HEIGHT: f64 = 540.0;

/// The frame's edges.
const LEFT: f64 = 82.0;
const RIGHT: f64 = WIDTH - 24.0;
const TOP: f64 = 52.0;
const BOTTOM: f64 = HEIGHT - 112.0;

/// The most decades that the vertical axis shows.
const MAX_DECADES: f64 = 8.0;

/// Colour, width and dashes for each line in turn. The colours are Okabe and Ito's.
const STROKES: [(&str, f64, &str); 3] =
    [("#0072b2", 2.6, "none"), ("#d55e00", 2.0, "8 4"), ("#000000", 1.5, "2 3.5")];

/// Every text is the program's own, and holds nothing that XML would escape.
pub(super) struct Chart {
    /// Two lines under the axis that give the parameters.
    pub(super) caption: [String; 2],
    pub(super) x_label: &'static str,
    pub(super) x_is_logarithmic: bool,
    /// This axis is always logarithmic.
    pub(super) y_label: &'static str,
    /// Names and points, by rising x. A line falls off the chart where y is 0.
    pub(super) lines: [(String, Vec<(f64, f64)>); 3],
    pub(super) marked: (f64, f64),
}

/// Its range is in decades if it is logarithmic.
struct Axis {
    range: RangeInclusive<f64>,
    logarithmic: bool,
    /// Where the range's start and end are drawn.
    ends: (f64, f64),
}

impl Chart {
    pub(super) fn to_svg(&self) -> String {
        let (x, y) = self.axes();
        let mut parts = vec![
            format!(
                r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{HEIGHT}" viewBox="0 0 {WIDTH} {HEIGHT}" font-family="Helvetica, Arial, sans-serif" font-size="15">"#
            ),
            format!("<title>{} against {}</title>", self.y_label, self.x_label.to_lowercase()),
            format!(r#"<rect width="{WIDTH}" height="{HEIGHT}" fill="white"/>"#),
        ];
        for (place, label) in x.ticks() {
            parts.push(tick((place, BOTTOM), (0.0, TOP - BOTTOM), label.is_some()));
            parts.extend(label.map(|label| text((place, BOTTOM + 22.0), "middle", "", &label)));
        }
        for (place, label) in y.ticks() {
            parts.push(tick((LEFT, place), (RIGHT - LEFT, 0.0), label.is_some()));
            parts.extend(label.map(|label| text((LEFT - 8.0, place + 5.0), "end", "", &label)));
        }
        let frame =
            format!(r#"x="{LEFT}" y="{TOP}" width="{}" height="{}""#, RIGHT - LEFT, BOTTOM - TOP);
        parts.push(format!(r#"<clipPath id="frame"><rect {frame}/></clipPath>"#));
        for (index, (_, points)) in self.lines.iter().enumerate().rev() {
            let places =
                points.iter().map(|point| (x.place(point.0), y.place(point.1).min(2.0 * HEIGHT)));
            parts.push(line(index, places, r#" clip-path="url(#frame)""#));
        }
        parts.push(format!(r#"<rect {frame} fill="none" stroke="black"/>"#));
        parts.extend(self.legend((x.place(self.marked.0), y.place(self.marked.1))));

        let (centre, middle) = ((LEFT + RIGHT) / 2.0, (TOP + BOTTOM) / 2.0);
        parts.push(text((centre, BOTTOM + 48.0), "middle", r#" font-size="16""#, self.x_label));
        parts.push(text(
            (-middle, 24.0),
            "middle",
            r#" font-size="16" transform="rotate(-90)""#,
            self.y_label,
        ));
        for (caption, down) in self.caption.iter().zip([78.0, 96.0]) {
            parts.push(text(
                (centre, BOTTOM + down),
                "middle",
                r##" font-size="12.5" fill="#444""##,
                caption,
            ));
        }
        parts.join("\n") + "\n</svg>\n"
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
            Axis { range: bottom..=top, logarithmic: true, ends: (BOTTOM, TOP) },
        )
    }

    /// One row above the frame, where it can cover no line, and the marked point itself.
    fn legend(&self, marked: (f64, f64)) -> Vec<String> {
        let (mut parts, mut left, row) = (Vec::new(), LEFT, TOP - 22.0);
        for (index, (name, _)) in self.lines.iter().enumerate() {
            parts.push(line(index, [(left, row), (left + 32.0, row)].into_iter(), ""));
            parts.push(text((left + 39.0, row + 5.0), "start", "", name));
            left += 66.0 + 7.6 * name.chars().count() as f64;
        }
        if (TOP..=BOTTOM).contains(&marked.1) {
            parts.extend([marked, (left + 5.0, row)].map(|(x, y)| {
                format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="4.5" fill="white" stroke="{}" stroke-width="2.2"/>"#, STROKES[0].0)
            }));
            parts.push(text((left + 17.0, row + 5.0), "start", "", "This link"));
        }
        parts
    }
}

impl Axis {
    fn place(&self, value: f64) -> f64 {
        let value = if self.logarithmic { value.log10() } else { value };
        let share = (value - self.range.start()) / (self.range.end() - self.range.start());
        self.ends.0 + share * (self.ends.1 - self.ends.0)
    }

    /// Each tick's place, with a label if it is a major one.
    fn ticks(&self) -> Vec<(f64, Option<String>)> {
        let (start, end) = (*self.range.start(), *self.range.end());
        let mut ticks = Vec::new();
        if self.logarithmic {
            for power in start.floor() as i32..=end.ceil() as i32 {
                let exponent = power.to_string().replace('-', "\u{2212}");
                let label = format!(r#"10<tspan dy="-6" font-size="11">{exponent}</tspan>"#);
                let digits = (1..10).map(|digit| (digit, f64::from(digit) * 10f64.powi(power)));
                ticks.extend(digits.map(|(digit, value)| {
                    (self.place(value), (digit == 1).then(|| label.clone()))
                }));
            }
        } else {
            let unit = 10f64.powf(((end - start) / 9.0).log10().floor());
            let fits = |step: &f64| (end - start) / step <= 9.0;
            let step = [1.0, 2.0, 5.0]
                .map(|digit| digit * unit)
                .into_iter()
                .find(fits)
                .unwrap_or(10.0 * unit);
            for index in 0..=18 {
                let value = start + f64::from(index) * step / 2.0;
                ticks.push((
                    self.place(value),
                    (index % 2 == 0).then(|| (value as f32).to_string()),
                ));
            }
        }
        let within = self.ends.0.min(self.ends.1) - 0.01..=self.ends.0.max(self.ends.1) + 0.01;
        ticks.retain(|(place, _)| within.contains(place));
        ticks
    }
}

/// A mark from `(x, y)` inwards, with a grid line right `across` if it is a major one.
fn tick((x, y): (f64, f64), across: (f64, f64), major: bool) -> String {
    let stroke = |share: f64, colour| {
        let (right, down) = (across.0 * share, across.1 * share);
        format!(r#"<path d="M{x:.1} {y:.1}l{right:.1} {down:.1}" stroke="{colour}"/>"#)
    };
    let pixel = 1.0 / across.0.hypot(across.1);
    if major {
        stroke(1.0, "#e2e2e2") + &stroke(7.0 * pixel, "black")
    } else {
        stroke(3.5 * pixel, "black")
    }
}

fn line(index: usize, places: impl Iterator<Item = (f64, f64)>, attributes: &str) -> String {
    let (colour, width, dashes) = STROKES[index];
    let points = places.map(|(x, y)| format!("{x:.1},{y:.1}")).collect::<Vec<_>>().join(" ");
    format!(
        r#"<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="{width}" stroke-dasharray="{dashes}" stroke-linejoin="round"{attributes}/>"#
    )
}

fn text((x, y): (f64, f64), anchor: &str, attributes: &str, content: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}"{attributes}>{content}</text>"#)
}
