//! The status page's plots, as figures with inline SVG.

use maud::{Markup, PreEscaped, html};

pub(super) use crate::chart::Plot;

impl Plot<'_> {
    pub(super) fn draw(&self) -> Markup {
        html! { figure { figcaption { (self.title) } (PreEscaped(self.to_svg())) } }
    }
}
