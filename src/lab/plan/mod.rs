//! Sizing a link before it exists: the key that mean counts give, and the settings that give most.

mod configuration;
mod curves;
mod error;
mod request;
mod scenario;
mod search;
mod whole;

use std::fmt;

use serde::{Serialize, Serializer};

pub use curves::{Against, UnknownAxis};
pub use error::Error;
pub use request::{Request, limits};

use qdistill_core::bits::MAX_BLOCK_BITS;
use qdistill_core::events::MAX_BLOCK_PULSES;
use qdistill_core::length::whole::Share;
use qdistill_core::protocol::Source;
use qdistill_core::wording::SettingName;
use qdistill_local::distill::Options;
use scenario::{ExpectedBlock, Formula, Scenario};

/// The least attenuation, in dB/km, at which a plot against distance has an end.
const LEAST_PLOTTED_ATTENUATION: f64 = 0.001;

/// The key to expect of one block, with every count at its mean, and the settings that give most.
/// It serialises as the JSON of `qdistill plan`.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Plan {
    /// The kind of source: `qubit` or `decoy`.
    pub source: &'static str,
    /// The loss of the fibre and all other parts together.
    pub loss_db: f64,
    /// How often each side picks the key basis.
    pub key_basis_share: f64,
    /// A laser's mean photon numbers. A qubit source has none.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub intensities: Vec<f64>,
    /// How often each intensity is sent.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub probabilities: Vec<f64>,
    /// The kind of parameter estimation: `sample` or `whole`.
    pub estimate: &'static str,
    /// Under the estimate `whole`, the least and the most chance that a sifted bit is of basis X.
    #[serde(skip_serializing_if = "Option::is_none", serialize_with = "one_number_if_equal")]
    pub x_share: Option<[f64; 2]>,
    /// How many pulses the block takes.
    pub pulses: u64,
    /// The block's size: Bob's detections or, if the devices sift, the sifted bits.
    pub block_bits: u64,
    /// How many sifted bits make key.
    pub key_bits: u64,
    /// How many sifted bits are disclosed for parameter estimation.
    pub test_bits: u64,
    /// The share of the sifted bits that is so disclosed.
    pub test_share: f64,
    /// The QBER.
    pub error_rate: f64,
    /// How many bits error correction and verification disclose.
    pub leak_bits: u64,
    /// How many of those are not charged, because Cascade locates the errors.
    pub refund_bits: u64,
    /// The finite-key length, in whole bytes as a link gives it.
    pub secret_bits: u64,
    /// The secret key rate for each pulse.
    pub bits_per_pulse: f64,
    /// The secret key rate, if the request has a pulse rate.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bits_per_second: Option<f64>,
    /// How long one block takes to collect, if the request has a pulse rate.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub seconds_per_block: Option<f64>,
    /// The name of the published bound for this source.
    pub published_bound: &'static str,
    /// The best rate that the published bound allows on this link.
    pub published_bits_per_pulse: f64,
    /// The rate with an endless block and error correction at the Shannon limit.
    pub asymptotic_bits_per_pulse: f64,
    /// Why the block cannot be used as it is planned.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<Warning>,
    /// The settings as lines of TOML for a `[[link]]`, unless the block gives no key.
    pub settings: Option<String>,
    #[serde(skip)]
    scenario: Scenario,
    #[serde(skip)]
    block: ExpectedBlock,
}

/// Why a planned block cannot be used. It is displayed and serialised as a sentence with advice.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Warning {
    /// The link has too many errors for a block of any size to give a key.
    TooManyErrors,
    /// This block gives no key, but a longer one may.
    TooShort,
    /// The block has more pulses than Alice can list.
    TooManyPulses,
}

/// Predicts the secret key rate of a link, and chooses the settings that give the most key.
///
/// `options` give the source, the estimate, the reconciler, the security parameters and the devices'
/// flaws. The key basis is always Z. For a laser, a list that is empty in `Options::decoy` is chosen
/// for the most key.
pub fn plan(request: &Request, options: &Options) -> Result<Plan, Error> {
    let scenario = request.scenario(options)?;
    let block = scenario.best(scenario.formula());
    if block.bits > MAX_BLOCK_BITS as u64 {
        let most_pulses = block.pulses * MAX_BLOCK_BITS as f64 / block.bits as f64;
        return Err(Error::BlockTooLarge { most_pulses });
    }
    Ok(Plan::new(scenario, block, request.pulse_rate))
}

impl Plan {
    /// Draws the key rate under both estimates, beside the published bound and the asymptote, as SVG.
    /// The settings are chosen anew at each point.
    pub fn plot(&self, against: Against) -> Result<String, Error> {
        if against == Against::Distance && self.scenario.db_per_km < LEAST_PLOTTED_ATTENUATION {
            return Err(Error::PlotNeedsAttenuation);
        }
        Ok(self.scenario.plot(against, &self.block))
    }

    fn new(scenario: Scenario, block: ExpectedBlock, pulse_rate: Option<f64>) -> Self {
        let optics = &block.optics;
        let (intensities, probabilities) = match &optics.source {
            Source::Qubit => Default::default(),
            Source::Decoy(laser) => (laser.means().into(), laser.probabilities().into()),
        };
        let x_share = || scenario.whole_settings(optics).devices.share.unwrap_or(Share::EVEN);
        let sifted_bits = block.key_bits + block.test_bits;
        let asymptote = scenario.asymptote();
        let has_key = block.secret_bits() > 0;
        let warning = if has_key {
            let can_be_listed = scenario.is_sifted || block.pulses <= MAX_BLOCK_PULSES as f64;
            (!can_be_listed).then_some(Warning::TooManyPulses)
        } else if asymptote == 0.0 {
            Some(Warning::TooManyErrors)
        } else {
            Some(Warning::TooShort)
        };
        Self {
            source: optics.source.name(),
            loss_db: scenario.loss_db(),
            key_basis_share: optics.key_basis_share,
            intensities,
            probabilities,
            estimate: scenario.settings.estimate.name(),
            x_share: scenario.settings.is_whole().then(|| x_share().ends()),
            pulses: block.pulses.round() as u64,
            block_bits: block.bits,
            key_bits: block.key_bits,
            test_bits: block.test_bits,
            test_share: block.test_bits as f64 / sifted_bits.max(1) as f64,
            error_rate: block.error_rate,
            leak_bits: block.leak_bits,
            refund_bits: block.refund_bits,
            secret_bits: block.secret_bits(),
            bits_per_pulse: block.rate(),
            bits_per_second: pulse_rate.map(|hertz| block.rate() * hertz),
            seconds_per_block: pulse_rate.map(|hertz| block.pulses / hertz),
            published_bound: scenario.published_name(),
            published_bits_per_pulse: scenario.best(Formula::Published).rate(),
            asymptotic_bits_per_pulse: asymptote,
            warning,
            settings: has_key.then(|| configuration::as_toml(&scenario, &block)),
            scenario,
            block,
        }
    }
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooManyErrors => f.write_str(
                "No block gives a key: there are too many errors. Lower the loss, the dark counts or the \
                 misalignment.",
            ),
            Self::TooShort => write!(
                f,
                "This block gives no key. A longer one may: see {} with {} block-size.",
                SettingName("plot"),
                SettingName("against")
            ),
            Self::TooManyPulses => f.write_str("A block holds at most 2^46 pulses, and this one has more. Use a smaller block."),
        }
    }
}

impl Serialize for Warning {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

fn one_number_if_equal<S: Serializer>(
    range: &Option<[f64; 2]>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    match range {
        Some([low, high]) if low == high => low.serialize(serializer),
        _ => range.serialize(serializer),
    }
}
