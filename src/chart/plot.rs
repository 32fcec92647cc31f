//! A series of recent values, as SVG to stand in a page whose style sheet gives the colours.

use super::axis::Axis;
use super::svg::{Svg, escaped};

const WIDTH: f64 = 520.0;
const HEIGHT: f64 = 170.0;
const LEFT: f64 = 90.0;
const RIGHT: f64 = WIDTH - 10.0;
const TOP: f64 = 10.0;
const BOTTOM: f64 = HEIGHT - 24.0;

/// A small plot of recent values.
pub struct Plot<'a> {
    pub title: &'a str,
    /// The values, oldest first, each with whether it is flagged. They are evenly spaced. A flagged one is
    /// drawn as a fault, off the line, and sets the scale only if all are flagged.
    pub points: Vec<(f64, bool)>,
    /// What the two ends of the horizontal axis stand for.
    pub ends: [String; 2],
    /// Writes a value for the vertical axis.
    pub label: fn(f64) -> String,
}

impl Plot<'_> {
    /// Draws the plot. Faults have the class `bad`.
    pub fn to_svg(&self) -> String {
        let title = escaped(self.title);
        let mut svg = Svg::new(&format!(
            r#" viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{title}""#
        ));
        let Some(latest) = self.points.len().checked_sub(1) else {
            svg.text((WIDTH / 2.0, HEIGHT / 2.0), "middle", "", "Nothing to show yet");
            return svg.finish();
        };
        let top = self.top();
        let label = |value| escaped(&(self.label)(value));
        // Ages run leftwards, so that a lone point stands at the right.
        let x = Axis::up_to(latest.max(1) as f64, (RIGHT, LEFT));
        let y = Axis::up_to(top, (BOTTOM, TOP));
        for value in [0.0, top / 2.0, top] {
            let y = y.place(value);
            svg.add(&format!(r#"<line x1="{LEFT}" x2="{RIGHT}" y1="{y}" y2="{y}"/>"#));
            svg.text((LEFT - 8.0, y + 4.0), "end", "", &label(value));
        }
        svg.text((LEFT, HEIGHT - 6.0), "start", "", &escaped(&self.ends[0]));
        svg.text((RIGHT, HEIGHT - 6.0), "end", "", &escaped(&self.ends[1]));

        let placed = self.points.iter().enumerate().map(|(index, &(value, flagged))| {
            ((x.place((latest - index) as f64), y.place(value.min(top))), value, flagged)
        });
        svg.polyline(placed.clone().filter(|point| !point.2).map(|point| point.0), "");
        for (place, value, flagged) in placed {
            if value > top {
                let arrow = format!("M{:.1},{:.1} l6,11 h-12 z", place.0, TOP - 8.0);
                let hint = format!("<title>{}, above the scale</title>", label(value));
                svg.add(&format!(r#"<path class="bad" d="{arrow}">{hint}</path>"#));
            } else if flagged {
                svg.circle(place, 4.0, r#" class="bad""#);
            } else {
                svg.circle(place, 2.0, "");
            }
        }
        svg.finish()
    }

    /// Returns the top of the scale.
    fn top(&self) -> f64 {
        let all_flagged = self.points.iter().all(|point| point.1);
        let scaled = self.points.iter().filter(|point| all_flagged || !point.1);
        let most = scaled.fold(0.0, |most, point| point.0.max(most));
        // Blocks without a single error would otherwise get a scale of 100%.
        let least_flagged =
            self.points.iter().map(|point| point.0).filter(|&value| value > 0.0).reduce(f64::min);
        round_up(if most > 0.0 { most } else { least_flagged.unwrap_or(0.0) })
    }
}

/// Rounds up to a round number whose half is round too.
fn round_up(value: f64) -> f64 {
    let value = if value > 0.0 { value } else { 1.0 };
    let decade = 10f64.powf(value.log10().floor());
    [1.0, 2.0, 3.0, 4.0, 6.0, 8.0]
        .into_iter()
        .map(|step| step * decade)
        .find(|&top| top >= value)
        .unwrap_or(10.0 * decade)
}
