//! Where values are drawn, and which of them get a tick.

use std::ops::RangeInclusive;

/// One axis of a chart. If it is logarithmic, its range is in decades.
pub(super) struct Axis {
    pub(super) range: RangeInclusive<f64>,
    pub(super) logarithmic: bool,
    /// Where the range's start and end are drawn.
    pub(super) ends: (f64, f64),
}

impl Axis {
    /// Makes a linear axis from 0 to `most`.
    pub(super) fn up_to(most: f64, ends: (f64, f64)) -> Self {
        Self { range: 0.0..=most, logarithmic: false, ends }
    }

    /// Returns the coordinate at which `value` is drawn.
    pub(super) fn place(&self, value: f64) -> f64 {
        let value = if self.logarithmic { value.log10() } else { value };
        let share = (value - self.range.start()) / (self.range.end() - self.range.start());
        self.ends.0 + share * (self.ends.1 - self.ends.0)
    }

    /// Returns each tick's coordinate, with a label if it is a major one.
    pub(super) fn ticks(&self) -> Vec<(f64, Option<String>)> {
        let start = *self.range.start();
        let end = *self.range.end();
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
            let first = (start / step).floor();
            for index in 0..=20 {
                let value = (first + f64::from(index) / 2.0) * step;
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
