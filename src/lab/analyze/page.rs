//! An analysis as one page that needs no other file. The template escapes every value, so names stay text.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::Analysis;
use super::text::Grid;

/// The page runs no script and loads nothing, even if some text should escape its template.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:";

impl Analysis {
    /// Writes the analysis as one self-contained HTML page, whose plots can each be saved as SVG.
    pub fn html(&self) -> String {
        let page = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    meta http-equiv="Content-Security-Policy" content=(POLICY);
                    title { "Analysis of " (self.bob.name) }
                    link rel="icon" href="data:,";
                    style { (PreEscaped(include_str!("page.css"))) }
                }
                body {
                    header { h1 { "Analysis" } span { "qdistill " (env!("CARGO_PKG_VERSION")) } }
                    p.warning { (self.warning) }
                    section {
                        dl { @for (name, value) in self.summary() { dt { (name) } dd { (value) } } }
                    }
                    section.plots {
                        @for (name, chart) in self.charts() {
                            @let source = format!("data:image/svg+xml;base64,{}", STANDARD.encode(chart.to_svg()));
                            figure {
                                img src=(source) alt=(format!("{}. {}", chart.y_label, chart.caption[0]));
                                figcaption { a href=(source) download=(format!("{name}.svg")) { "Save " (name) ".svg" } }
                            }
                        }
                    }
                    section.tables { @for grid in self.grids() { div.wide[grid.rows.len() > 6] { h2 { (grid.title) } (table(&grid)) } } }
                    section { details { summary { "Slices" } (table(&self.against_time())) } }
                    section {
                        h2 { "Problems" }
                        @if self.problems.is_empty() { p { "None was found." } }
                        @for problem in &self.problems { p.warning { (problem) } }
                    }
                    section { h2 { "Lines for the setup file" } pre { (self.setup) } }
                }
            }
        };
        page.into_string()
    }
}

fn table(grid: &Grid) -> Markup {
    html! {
        div.scrolls {
            table {
                @for (number, row) in grid.rows.iter().enumerate() {
                    tr {
                        @for (column, cell) in row.iter().enumerate() {
                            @if number == 0 || column == 0 { th { (cell) } } @else { td { (cell) } }
                        }
                    }
                }
            }
        }
    }
}
