//! The flags that a pulsed source and a source of pairs share: the path to Bob, and the receivers.

use std::path::PathBuf;

use super::Failure;
use crate::cli::ranges::{Expected, fraction, up_to, within};
use qdistill_lab::loss_table::LossTable;
use qdistill_lab::simulate::{EntangledPairs, Link, PairOptics, limits};

#[derive(clap::Args)]
#[group(id = "path", multiple = true, requires = "emitting")]
pub(super) struct PathArgs {
    /// The fibre's length
    #[arg(long, value_name = "KM", default_value_t = Link::default().distance, value_parser = within(limits::FIBRE))]
    distance: f64,
    /// The fibre's loss
    #[arg(long, value_name = "DB_PER_KM", default_value_t = Link::default().attenuation, value_parser = within(limits::FIBRE))]
    attenuation: f64,
    /// The chance that a detector sees a photon
    #[arg(long, value_name = "P", default_value_t = Link::default().detector_efficiency, value_parser = fraction)]
    detector_efficiency: f64,
    /// The chance that a photon reaches the wrong detector
    #[arg(long, value_name = "P", default_value_t = Link::default().misalignment, value_parser = fraction, conflicts_with = "qber")]
    pub(super) misalignment: f64,
    /// Loss besides the fibre's, as in connectors and Bob's optics
    #[arg(long, value_name = "DB", default_value_t = Link::default().loss, value_parser = within(limits::FIBRE))]
    loss: f64,
    /// In place of the fibre: a table of time_s and loss_db. The recording lasts as long as it
    #[arg(long, value_name = "FILE", conflicts_with_all = ["distance", "attenuation", "pulses", "seconds", "feed"])]
    loss_table: Option<PathBuf>,
}

#[derive(clap::Args)]
#[group(id = "receivers", multiple = true, requires = "detecting")]
pub(super) struct ReceiverArgs {
    /// Bob's receiver is passive, and its splitter sends this share of the photons to basis X. With pairs, Alice's too
    #[arg(long, value_name = "A", value_parser = fraction)]
    passive_splitter: Option<f64>,
    /// Alice's chance of basis X. A range stands for its middle
    #[arg(long, value_name = "P", value_parser = middle)]
    alice_x_probability: Option<f64>,
    /// Bob's chance of basis X. For a passive receiver it is the X arm's share
    #[arg(long, value_name = "P", value_parser = middle)]
    bob_x_probability: Option<f64>,
    /// Each detector's dark counts a second [default: 100 with --brightness]
    #[arg(long, value_name = "HZ", value_parser = within(limits::DARK_COUNT_RATE))]
    dark_count_rate: Option<f64>,
    /// With --events: the source's pulses a second. Only --tags has a default [default: 100000000]
    #[arg(long, value_name = "HZ", value_parser = up_to(limits::PULSE_RATE))]
    pub(super) pulse_rate: Option<f64>,
}

impl PathArgs {
    pub(super) fn describe_link(&self, link: &mut Link) -> Result<(), Failure> {
        link.distance = self.distance;
        link.attenuation = self.attenuation;
        link.loss = self.loss;
        link.loss_table = self.table()?;
        link.detector_efficiency = self.detector_efficiency;
        Ok(())
    }

    pub(super) fn describe_pairs(&self, optics: &mut PairOptics) -> Result<(), Failure> {
        optics.distance = self.distance;
        optics.attenuation = self.attenuation;
        optics.loss = self.loss;
        optics.loss_table = self.table()?;
        optics.detector_efficiency = self.detector_efficiency;
        Ok(())
    }

    fn table(&self) -> Result<Option<LossTable>, Failure> {
        self.loss_table.as_ref().map(LossTable::read).transpose().map_err(Failure::usage)
    }
}

impl ReceiverArgs {
    pub(super) fn describe_link(&self, link: &mut Link) {
        link.passive_splitter = self.passive_splitter;
        link.alice_x_probability = self.alice_x_probability;
        link.bob_x_probability = self.bob_x_probability;
        link.dark_count_rate = self.dark_count_rate;
        link.pulse_rate = self.pulse_rate;
    }

    pub(super) fn describe_pairs(&self, pairs: &mut EntangledPairs) {
        pairs.passive_splitter = self.passive_splitter;
        pairs.alice_x_probability = self.alice_x_probability;
        pairs.bob_x_probability = self.bob_x_probability;
        pairs.dark_count_rate = self.dark_count_rate;
    }
}

/// Parses a chance, or a range of chances as `distill` takes it.
fn middle(text: &str) -> Result<f64, Expected> {
    let (low, high) = text.split_once(',').unwrap_or((text, text));
    Ok((fraction(low.trim())? + fraction(high.trim())?) / 2.0)
}
