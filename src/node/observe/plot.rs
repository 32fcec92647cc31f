//! The status page's plots, as inline SVG.

use maud::{Markup, html};

const WIDTH: f64 = 520.0;
const HEIGHT: f64 = 170.0;
const LEFT: f64 = 90.0;
const RIGHT: f64 = WIDTH - 10.0;
const TOP: f64 = 10.0;
const BOTTOM: f64 = HEIGHT - 24.0;

pub(super) struct Plot<'a> {
    pub(super) title: &'a str,
    /// Evenly spaced, oldest first. A flagged one is drawn as a fault, off the line, and sets
    /// the scale only if all are flagged.
    pub(super) points: Vec<(f64, bool)>,
    /// What the two ends of the horizontal axis stand for.
    pub(super) ends: [String; 2],
    pub(super) label: fn(f64) -> String,
}

impl Plot<'_> {
    pub(super) fn draw(&self) -> Markup {
        let all_flagged = self.points.iter().all(|point| point.1);
        let scaled = self.points.iter().filter(|point| all_flagged || !point.1);
        let most = scaled.fold(0.0, |most, point| point.0.max(most));
        // Blocks without a single error would otherwise get a scale of 100%.
        let least_flagged =
            self.points.iter().map(|point| point.0).filter(|&value| value > 0.0).reduce(f64::min);
        let top = round_up(if most > 0.0 { most } else { least_flagged.unwrap_or(0.0) });
        let x = |place: usize| {
            RIGHT
                - (RIGHT - LEFT) * (self.points.len() - 1 - place) as f64
                    / (self.points.len() - 1).max(1) as f64
        };
        let y = |value: f64| BOTTOM - (BOTTOM - TOP) * value.min(top) / top;
        let placed = self
            .points
            .iter()
            .enumerate()
            .map(|(place, &(value, flagged))| (x(place), value, flagged));
        let line: String = placed
            .clone()
            .filter(|point| !point.2)
            .map(|(x, value, _)| format!("{x:.1},{:.1} ", y(value)))
            .collect();
        html! {
            figure {
                figcaption { (self.title) }
                svg viewBox=(format!("0 0 {WIDTH} {HEIGHT}")) role="img" aria-label=(self.title) {
                    @if self.points.is_empty() {
                        text x=(WIDTH / 2.0) y=(HEIGHT / 2.0) text-anchor="middle" { "Nothing to show yet" }
                    } @else {
                        @for value in [0.0, top / 2.0, top] {
                            line x1=(LEFT) x2=(RIGHT) y1=(y(value)) y2=(y(value)) {}
                            text x=(LEFT - 8.0) y=(y(value) + 4.0) text-anchor="end" { ((self.label)(value)) }
                        }
                        text x=(LEFT) y=(HEIGHT - 6.0) { (self.ends[0]) }
                        text x=(RIGHT) y=(HEIGHT - 6.0) text-anchor="end" { (self.ends[1]) }
                        polyline points=(line) {}
                        @for (x, value, flagged) in placed {
                            @if value > top {
                                path.bad d=(format!("M{x:.1},{:.1} l6,11 h-12 z", TOP - 8.0)) {
                                    title { ((self.label)(value)) ", above the scale" }
                                }
                            } @else {
                                circle.bad[flagged] cx=(format!("{x:.1}")) cy=(format!("{:.1}", y(value))) r=(if flagged { 4 } else { 2 }) {}
                            }
                        }
                    }
                }
            }
        }
    }
}

/// The next round number up, whose half is round too.
fn round_up(value: f64) -> f64 {
    let value = if value > 0.0 { value } else { 1.0 };
    let decade = 10f64.powf(value.log10().floor());
    [1.0, 2.0, 3.0, 4.0, 6.0, 8.0]
        .into_iter()
        .map(|step| step * decade)
        .find(|&top| top >= value)
        .unwrap_or(10.0 * decade)
}
