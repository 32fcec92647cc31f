//! The key rate against distance or block size, with the settings chosen anew at each point.

use std::str::FromStr;

use super::scenario::{ExpectedBlock, Formula, Scenario, Size};
use qdistill_chart::Chart;
use qdistill_core::bits::MAX_BLOCK_BITS;
use qdistill_core::events::MAX_BLOCK_PULSES;

const POINTS: u32 = 120;

/// The shortest block that is drawn.
const LEAST_BITS: f64 = 1e3;

/// The distance axis ends where the asymptote has fallen by this factor.
const FALL: f64 = 1e-7;

/// What a plot of the key rate varies. It parses from `distance` and `block-size`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Against {
    /// The length of the fibre.
    #[default]
    Distance,
    /// The size of a block.
    BlockSize,
}

/// The name is not that of an [`Against`].
#[derive(Debug, Clone, thiserror::Error)]
#[error("a plot is against distance or block-size")]
#[non_exhaustive]
pub struct UnknownAxis;

impl FromStr for Against {
    type Err = UnknownAxis;

    fn from_str(name: &str) -> Result<Self, UnknownAxis> {
        match name {
            "distance" => Ok(Self::Distance),
            "block-size" => Ok(Self::BlockSize),
            _ => Err(UnknownAxis),
        }
    }
}

impl Scenario {
    /// Returns an SVG on which `planned` is marked. Against distance, the fibre must have some loss.
    pub(super) fn plot(&self, against: Against, planned: &ExpectedBlock) -> String {
        let reach = if against == Against::Distance { self.reach_km() } else { 0.0 };
        let least_bits = LEAST_BITS.min(planned.bits.max(1) as f64);
        let vary = |step: u32| {
            let share = f64::from(step) / f64::from(POINTS);
            match against {
                Against::Distance => (reach * share, self.at_distance(reach * share)),
                Against::BlockSize => {
                    let bits = least_bits * (MAX_BLOCK_BITS as f64 / least_bits).powf(share);
                    (bits, Self { size: Size::Bits(bits), ..self.clone() })
                }
            }
        };
        let line = |name: &str, rate: &dyn Fn(&Self) -> Option<f64>| {
            let point = |(x, scenario): (f64, Self)| Some((x, rate(&scenario)?));
            (name.into(), (0..=POINTS).map(vary).filter_map(point).collect())
        };
        let published = match self.optics.source.intensities() {
            None => "Tomamichel et al. 2012",
            Some(2) => "Rusca et al. 2018",
            Some(_) => "Lim et al. 2014",
        };
        let (x_label, x) = match (against, self.is_sifted) {
            (Against::Distance, _) => ("Fibre length (km)", self.distance_km),
            (Against::BlockSize, true) => ("Block size (sifted bits)", planned.bits as f64),
            (Against::BlockSize, false) => ("Block size (detections)", planned.bits as f64),
        };
        let of = |name, formula| line(name, &|scenario| scenario.possible_rate(formula));
        // Only `whole` has rules for flaws, so the other lines are those of ideal devices.
        let sample = if self.settings.devices.is_flawed() {
            "qdistill, sample, ideal devices"
        } else {
            "qdistill, sample"
        };
        let mut lines = vec![
            of("qdistill, whole", Formula::Whole),
            of(sample, Formula::Sample),
            of(published, Formula::Published),
            line("Asymptote", &|scenario| Some(scenario.asymptote())),
        ];
        if self.formula() == Formula::Sample {
            lines.swap(0, 1);
        }
        let chart = Chart {
            caption: self.caption(against),
            x_label,
            x_is_logarithmic: against == Against::BlockSize,
            y_label: "Secret key rate (bits per pulse)",
            y_range: None,
            lines,
            marked: Some((x, planned.rate())),
        };
        chart.to_svg()
    }

    /// Returns the best rate, or `None` where a block would have more pulses than Alice can list.
    fn possible_rate(&self, formula: Formula) -> Option<f64> {
        let block = self.best(formula);
        (self.is_sifted || block.pulses <= MAX_BLOCK_PULSES as f64).then(|| block.rate())
    }

    fn at_distance(&self, distance_km: f64) -> Self {
        Self { distance_km, ..self.clone() }
    }

    /// Returns the end of the distance axis, a little past both the link and the asymptote's end.
    fn reach_km(&self) -> f64 {
        let floor = FALL * self.at_distance(0.0).asymptote();
        let mut distances = (1..=100).map(|db| f64::from(db) / self.db_per_km);
        let end = distances.find(|&km| self.at_distance(km).asymptote() <= floor);
        1.04 * end.unwrap_or(100.0 / self.db_per_km).max(self.distance_km)
    }

    fn caption(&self, against: Against) -> [String; 2] {
        let optics = &self.optics;
        let settings = &self.settings;
        let source = match optics.source.intensities() {
            None => "Single photons".into(),
            Some(count) => format!("Decoy states, {count} intensities"),
        };
        let fixed = match (against, self.size, self.is_sifted) {
            (Against::BlockSize, ..) => format!("{} km of fibre", self.distance_km),
            (_, Size::Pulses(pulses), _) => format!("blocks of {} pulses", power(pulses)),
            (_, Size::Bits(bits), true) => format!("blocks of {} sifted bits", power(bits)),
            (_, Size::Bits(bits), false) => format!("blocks of {} detections", power(bits)),
        };
        let [eps_sec, eps_cor, dark] =
            [settings.eps_sec, settings.eps_cor, optics.dark_count].map(power);
        let [efficiency, misalignment] =
            [optics.detector_efficiency, optics.misalignment].map(|p| (100.0 * p) as f32);
        let more =
            if optics.loss_db > 0.0 { format!(" + {} dB", optics.loss_db) } else { String::new() };
        [
            format!("{source}; {fixed}; secrecy {eps_sec}, correctness {eps_cor}."),
            format!(
                "Loss {} dB/km{more}; detector efficiency {efficiency}%; dark counts {dark}; misalignment {misalignment}%.",
                self.db_per_km
            ),
        ]
    }
}

/// Writes a number as a paper would print it, with its exponent raised.
fn power(value: f64) -> String {
    let text = format!("{value:.2e}");
    let Some((digits, exponent)) = text.split_once('e').filter(|_| value > 0.0) else {
        return "0".into();
    };
    let factor = match digits.trim_end_matches('0').trim_end_matches('.') {
        "1" => String::new(),
        digits => format!("{digits} × "),
    };
    let exponent = exponent.replace('-', "\u{2212}");
    // The space that cannot be seen brings the baseline back down.
    format!(
        r#"{factor}10<tspan dy="-5" font-size="9.5">{exponent}</tspan><tspan dy="5">&#8202;</tspan>"#
    )
}
