//! Charts as SVG: a [`Chart`] of curves to print, and a [`Plot`] of recent values for a web page.

mod axis;
mod curves;
mod plot;
mod svg;

pub use curves::Chart;
pub use plot::Plot;
