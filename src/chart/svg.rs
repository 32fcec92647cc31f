//! Writing an SVG, element by element.

/// A point, in pixels across and down from the top left corner.
pub(super) type Point = (f64, f64);

/// An SVG that is being written. Wherever a call takes `attributes`, each comes with a space before it.
pub(super) struct Svg(String);

impl Svg {
    pub(super) fn new(attributes: &str) -> Self {
        Self(format!("<svg{attributes}>\n"))
    }

    pub(super) fn add(&mut self, markup: &str) {
        self.0.extend([markup, "\n"]);
    }

    /// Adds a text. `content` is markup, so words that are not the program's own must be [`escaped`].
    pub(super) fn text(&mut self, (x, y): Point, anchor: &str, attributes: &str, content: &str) {
        self.add(&format!(
            r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}"{attributes}>{content}</text>"#
        ));
    }

    pub(super) fn polyline(&mut self, points: impl IntoIterator<Item = Point>, attributes: &str) {
        let points: Vec<_> = points.into_iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
        self.add(&format!(r#"<polyline points="{}"{attributes}/>"#, points.join(" ")));
    }

    pub(super) fn circle(&mut self, (x, y): Point, radius: f64, attributes: &str) {
        self.add(&format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="{radius}"{attributes}/>"#));
    }

    pub(super) fn finish(self) -> String {
        self.0 + "</svg>\n"
    }
}

pub(super) fn escaped(words: &str) -> String {
    words.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
