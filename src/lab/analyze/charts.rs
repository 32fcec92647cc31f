//! The plots of an analysis. All their texts are the program's own.

use super::{Analysis, Detector, Side, Slice};
use crate::coincide::BasisCounts;
use crate::numbers::round_up;
use qdistill_chart::Chart;

type Line = (String, Vec<(f64, f64)>);

impl Analysis {
    /// Lists the charts that these data can fill, each with a name for its file.
    pub(super) fn charts(&self) -> Vec<(String, Chart)> {
        let mut charts = vec![("errors".to_owned(), self.errors()), ("gains".into(), self.gains())];
        for (who, side) in [("Alice", &self.alice), ("Bob", &self.bob)] {
            let rates: fn(&Slice) -> &Vec<f64> = if who == "Alice" {
                |slice| &slice.alice_rates_hz
            } else {
                |slice| &slice.bob_rates_hz
            };
            let own = [
                ("rates", self.rates(who, side, rates)),
                ("timing", self.timing(who, side)),
                ("recovery", recovery(who, side)),
            ];
            charts
                .extend(own.map(|(name, chart)| (format!("{}-{name}", who.to_lowercase()), chart)));
        }
        for (_, chart) in &mut charts {
            chart.lines.retain(|(_, points)| points.len() > 1);
        }
        charts.retain(|(_, chart)| !chart.lines.is_empty());
        charts
    }

    fn errors(&self) -> Chart {
        let line = |name: &str, of: fn(&Slice) -> BasisCounts| {
            self.line(name, |slice| {
                let BasisCounts { errors, sifted } = of(slice);
                (sifted > 0).then(|| 100.0 * errors as f64 / sifted as f64)
            })
        };
        let first = if self.kind == "sifted" { "Sifted bits" } else { "Basis Z" };
        let lines = vec![line(first, |slice| slice.z), line("Basis X", |slice| slice.x)];
        let caption = "Errors among the sifted bits of each slice.";
        Chart {
            y_range: Some(0.0..=top_of(&lines)),
            ..self.against(lines, "Error rate (%)", caption)
        }
    }

    fn gains(&self) -> Chart {
        if self.pulses.is_none() {
            let rate = |slice: &Slice| {
                slice
                    .seconds
                    .filter(|&time| time > 0.0)
                    .map(|time| slice.coincidences as f64 / time)
            };
            let lines = vec![self.line("Coincidences", rate)];
            return self.against(
                lines,
                "Rate (Hz)",
                "Coincidences within the window, accidentals included.",
            );
        }
        let line = |number: usize| {
            self.line(&format!("Intensity {number}"), |slice| slice.gains.get(number).copied())
        };
        let lines = (0..self.intensities.len()).map(line).collect();
        self.against(lines, "Gain", "Detections for each pulse, while the clocks were locked.")
    }

    fn rates(&self, who: &str, side: &Side, rates: fn(&Slice) -> &Vec<f64>) -> Chart {
        let line = |(number, detector): (usize, &Detector)| {
            self.line(detector.name, |slice| rates(slice).get(number).map(|rate| rate / 1e3))
        };
        let lines: Vec<Line> = side.detectors.iter().enumerate().map(line).collect();
        let caption = format!("All clicks of {who}'s detectors.");
        Chart {
            y_range: Some(0.0..=top_of(&lines)),
            ..self.against(lines, "Click rate (kHz)", &caption)
        }
    }

    fn timing(&self, who: &str, side: &Side) -> Chart {
        let line = |detector: &Detector| {
            Some((detector.name.to_owned(), detector.histogram.as_ref()?.points()))
        };
        let lines = side.detectors.iter().filter_map(line).collect();
        let (x_label, window) = match self.kind {
            "pulsed" => ("Time since the pulse (ns)", "gate"),
            _ => ("Bob's time less Alice's (ns)", "window"),
        };
        let caption = format!(
            "{who}'s detectors, with their delays taken off. The {window} is ±{:.3} ns.",
            self.window_ns.unwrap_or(0.0)
        );
        Chart { x_label, ..self.against(lines, "Counts in a bin", &caption) }
    }

    /// Makes a chart against time, with a logarithmic scale.
    fn against(&self, lines: Vec<Line>, y_label: &'static str, caption: &str) -> Chart {
        let x_label = if self.seconds.is_some() { "Time (s)" } else { "Position in the run (%)" };
        let caption = [caption.into(), String::new()];
        Chart {
            caption,
            x_label,
            x_is_logarithmic: false,
            y_label,
            y_range: None,
            lines,
            marked: None,
        }
    }

    /// Makes a line of steps, with one for each slice that has a value.
    fn line(&self, name: &str, value: impl Fn(&Slice) -> Option<f64>) -> Line {
        let share = 100.0 / self.slices.len() as f64;
        let step = |(number, slice): (usize, &Slice)| {
            let (start, length) =
                slice.start_s.zip(slice.seconds).unwrap_or((number as f64 * share, share));
            // The run's last slice may be too short for a steady value.
            let is_whole = 4.0 * length >= self.slices[0].seconds.unwrap_or(share);
            value(slice).filter(|_| is_whole).map(|value| [(start, value), (start + length, value)])
        };
        (name.into(), self.slices.iter().enumerate().filter_map(step).flatten().collect())
    }
}

fn recovery(who: &str, side: &Side) -> Chart {
    let lines: Vec<Line> = side
        .detectors
        .iter()
        .map(|detector| (detector.name.into(), detector.recovery.clone()))
        .collect();
    Chart {
        caption: [
            format!("{who}'s detectors. Dead time shows below 1, and afterpulses above it."),
            String::new(),
        ],
        x_label: "Time since the detector's own click (ns)",
        x_is_logarithmic: true,
        y_label: "Clicks, relative to a recovered detector",
        y_range: Some(0.0..=top_of(&lines).max(2.0)),
        lines,
        marked: None,
    }
}

fn top_of(lines: &[Line]) -> f64 {
    round_up(
        1.05 * lines
            .iter()
            .flat_map(|(_, points)| points)
            .map(|point| point.1)
            .fold(1e-3, f64::max),
    )
}
