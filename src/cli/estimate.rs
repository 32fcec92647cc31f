//! The options that `distill`, `keylength` and `plan` share: the estimate, and the devices' flaws.

use super::Failure;
use qdistill_core::length::whole::{Devices, Passive, Share};
use qdistill_core::protocol::{Estimate, Settings};

pub(super) const HEADING: &str =
    "The estimate, and what you vouch for about the devices under `whole`";

#[derive(clap::Args)]
#[group(id = "estimating")]
pub(super) struct Args {
    /// sample gives up test bits; whole makes key of every sifted bit
    #[arg(long, default_value = "sample", value_name = "sample|whole")]
    pub(super) estimate: Estimate,
    /// The chance that a sifted bit is of basis X, or its range [default: 0.5 for sifted bits]
    #[arg(long, value_name = "R|LO,HI", value_delimiter = ',', allow_hyphen_values = true)]
    x_share: Vec<f64>,
    /// The share of itself by which a pulse's intensity may be off
    #[arg(long, value_name = "T", allow_hyphen_values = true)]
    intensity_tolerance: Option<f64>,
    /// The mean photon number by which the third intensity may be brighter still
    #[arg(long, value_name = "U", allow_hyphen_values = true)]
    vacuum_tolerance: Option<f64>,
    /// How far the chance of a prepared 0 may be from 1/2
    #[arg(long, value_name = "BETA", allow_hyphen_values = true)]
    bit_bias: Option<f64>,
    /// The share by which a detector's efficiency or dark counts may fall short of the best one's
    #[arg(long, value_name = "M", allow_hyphen_values = true)]
    detector_mismatch: Option<f64>,
    /// A beam splitter picks the basis, and gives each arm at least this share
    #[arg(long, value_name = "A", allow_hyphen_values = true)]
    passive_splitter: Option<f64>,
    /// Whether Alice has a receiver too [default: true for a qubit source]
    #[arg(long, value_name = "true|false", hide_possible_values = true)]
    entangled: Option<bool>,
    /// Drop the pairs of bits whose parities differ first, which gains from about 9.5% errors
    #[arg(long)]
    pub(super) b_step: bool,
}

impl Args {
    pub(super) fn is_passive(&self) -> bool {
        self.passive_splitter.is_some()
    }

    /// Adds these options to `others`, unchecked. `dark_count` goes with `--passive-splitter`.
    pub(super) fn apply(
        &self,
        others: Settings,
        dark_count: Option<f64>,
    ) -> Result<Settings, Failure> {
        let share = (!self.x_share.is_empty()).then(|| Share::new(&self.x_share));
        let devices = Devices {
            share: share.transpose().map_err(Failure::usage)?,
            intensity_tolerance: self.intensity_tolerance.unwrap_or(0.0),
            vacuum_tolerance: self.vacuum_tolerance.unwrap_or(0.0),
            bit_bias: self.bit_bias.unwrap_or(0.0),
            detector_mismatch: self.detector_mismatch.unwrap_or(0.0),
            passive: Passive::new(self.passive_splitter, dark_count).map_err(Failure::usage)?,
            entangled: self.entangled,
            ..Devices::default()
        };
        Ok(Settings { estimate: self.estimate, devices, b_step: self.b_step, ..others })
    }
}

/// The flags that declare these settings' estimate and devices, each after a space.
pub(super) fn flags(settings: &Settings) -> String {
    let flag = |(name, value): (&str, String)| {
        format!(" --{} {}", name.replace('_', "-"), value.replace(['[', ']', ' '], ""))
    };
    let declared: String = settings.declared().into_iter().map(flag).collect();
    let b_step = if settings.b_step { " --b-step" } else { "" };
    format!(" --estimate {}{declared}{b_step}", settings.estimate.name())
}
