//! The picture of two recordings' alignment.

use crate::numbers::{grouped, round_up};
use qdistill_chart::Chart;
use qdistill_core::proto::Clocks;
use qdistill_core::timing::Alignment;

const PEAK_BINS: usize = 80;

/// Draws the coincidence peak above the wander of the clocks.
pub(super) fn peak_and_drift(alignment: &Alignment) -> String {
    let clocks = Clocks::from(&alignment.summary);
    let reach = round_up(2.0 * clocks.window_ns).min(alignment.summary.reach() as f64 / 1e3);
    let mut peak = alignment.peak((reach * 1e3) as i64, PEAK_BINS);
    let percent = 100.0 / alignment.summary.pairs.max(1) as f64;
    peak.iter_mut().for_each(|point| point.1 *= percent);
    let top = round_up(peak.iter().map(|point| point.1).fold(1.0, f64::max));
    let edge = clocks.window_ns;
    let chance = percent * clocks.accidentals / (2.0 * clocks.window_ns);
    let wander = alignment.summary.wander();
    let most = round_up(wander.iter().map(|point| point.1.abs()).fold(0.01, f64::max));
    let last = wander.last().map_or(0.0, |last| last.0);
    let charts = [
        Chart {
            caption: [
                format!("{} coincidences within ±{edge:.2} ns.", grouped(alignment.summary.pairs)),
                String::new(),
            ],
            x_label: "Bob's time less that which the clocks predict (ns)",
            x_is_logarithmic: false,
            y_label: "Share of the coincidences (% a ns)",
            y_range: Some(0.0..=top),
            lines: vec![
                ("Pairs".into(), peak),
                ("Window".into(), vec![(-edge, 0.0), (-edge, top), (edge, top), (edge, 0.0)]),
                ("Accidentals".into(), vec![(-reach, chance), (reach, chance)]),
            ],
            marked: None,
        },
        Chart {
            caption: [
                format!(
                    "The line has an offset of {:.1} ns and a drift of {:.4} ppm.",
                    clocks.offset_ns, clocks.drift_ppm
                ),
                String::new(),
            ],
            x_label: "Time since the lock began (s)",
            x_is_logarithmic: false,
            y_label: "Offset less its straight line (ns)",
            y_range: Some(-most..=most),
            lines: vec![
                ("Measured".into(), wander),
                ("Straight line".into(), vec![(0.0, 0.0), (last.max(1e-3), 0.0)]),
            ],
            marked: None,
        },
    ];
    Chart::stacked(&charts)
}
