//! The link that is to be planned.

use super::Error;
use super::scenario::{Free, MAX_LOSS_DB, Scenario, Size};
use crate::request::{OutOfRange, check_range};
use qdistill_core::length::whole::Share;
use qdistill_core::protocol::{Declared, Settings, Source};
use qdistill_local::distill::Options;
use qdistill_sim::{Bursts, Drift, Flaws, Optics};

/// The range of each number of a request.
pub mod limits {
    use std::ops::RangeInclusive;

    use qdistill_core::bits::MAX_BLOCK_BITS;

    /// The range of the fibre's length.
    pub const DISTANCE: RangeInclusive<f64> = 0.0..=1e4;
    /// The range of the fibre's attenuation.
    pub const ATTENUATION: RangeInclusive<f64> = 0.0..=100.0;
    /// The range of the other loss.
    pub const LOSS: RangeInclusive<f64> = 0.0..=super::MAX_LOSS_DB;
    /// The range of the detectors' efficiency.
    pub const DETECTOR_EFFICIENCY: RangeInclusive<f64> = 0.001..=1.0;
    /// The range of the chance of a dark count, and of the misalignment.
    pub const NOISE: RangeInclusive<f64> = 0.0..=0.5;
    /// The range of the pulses in a second, and in a block.
    pub const PULSES: RangeInclusive<f64> = 1.0..=1e15;
    /// The range of a block's size.
    pub const BLOCK_BITS: RangeInclusive<f64> = 1.0..=MAX_BLOCK_BITS as f64;
    /// The range of the key basis's share.
    pub const KEY_BASIS_SHARE: RangeInclusive<f64> = 0.001..=0.999;
}

/// The optics of a link, and the size of its blocks.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Request {
    /// The fibre's length in km. The default is 10.
    pub distance: f64,
    /// The fibre's loss in dB/km. The default is 0.2.
    pub attenuation: f64,
    /// The loss in dB besides the fibre's, as in connectors and Bob's optics. The default is 0.
    pub loss: f64,
    /// The chance that a detector sees a photon. The default is 0.5.
    pub detector_efficiency: f64,
    /// The chance of a dark count, for each detector and pulse. The default is 1e-6.
    pub dark_count: f64,
    /// The chance that a photon reaches the wrong detector. The default is 0.01.
    pub misalignment: f64,
    /// The pulses a second. With it, the plan has a rate in bits a second.
    pub pulse_rate: Option<f64>,
    /// Bob's detections in a block or, if the devices sift, its sifted bits. The default is 1e6.
    pub block_bits: f64,
    /// If this is given, a block has so many pulses, whatever `block_bits` is.
    pub pulses: Option<f64>,
    /// Whether the devices sift by themselves, with unbiased bases. By default they give events.
    pub sifted: bool,
    /// How often each side picks the key basis. By default it is chosen for the most key.
    pub key_basis_share: Option<f64>,
    /// How many intensities, 2 or 3, are to be chosen for a laser. The default is 3, with vacuum.
    pub intensity_count: Option<u8>,
}

impl Default for Request {
    fn default() -> Self {
        Self {
            distance: 10.0,
            attenuation: 0.2,
            loss: 0.0,
            detector_efficiency: 0.5,
            dark_count: 1e-6,
            misalignment: 0.01,
            pulse_rate: None,
            block_bits: 1e6,
            pulses: None,
            sifted: false,
            key_basis_share: None,
            intensity_count: None,
        }
    }
}

impl Request {
    /// Checks the request, and works out what is left for the search to choose.
    pub(super) fn scenario(&self, options: &Options) -> Result<Scenario, Error> {
        self.check_ranges()?;
        if self.sifted && self.key_basis_share.is_some() {
            return Err(Error::Conflict("sifted", "key_basis_share"));
        }
        let declared = options.declared().map_err(Error::settings)?;
        let means = declared.intensities.as_deref().unwrap_or_default();
        let chances = declared.probabilities.as_deref().unwrap_or_default();
        let source = self.source(declared.source.as_deref().unwrap_or("qubit"), means, chances)?;
        let others = Declared {
            source: None,
            intensities: None,
            probabilities: None,
            key_basis: None,
            dark_count: declared.dark_count.or(declared.passive_splitter.map(|_| self.dark_count)),
            ..declared.clone()
        };
        let settings = Settings { source, ..others.resolve().map_err(Error::settings)? };
        let key_basis_share = self.key_basis_share.or(self.implied_key_basis_share(&settings));
        let scenario = Scenario {
            optics: Optics {
                source: settings.source.clone(),
                key_basis: settings.key_basis,
                key_basis_share: key_basis_share.unwrap_or(0.5),
                loss_db: self.loss,
                detector_efficiency: self.detector_efficiency,
                dark_count: self.dark_count,
                misalignment: self.misalignment,
                drift: Drift::default(),
                bursts: Bursts::default(),
                flaws: Flaws { x_arm: settings.devices.passive.map(|_| 0.5), ..Flaws::default() },
            },
            distance_km: self.distance,
            db_per_km: self.attenuation,
            size: self.pulses.map_or(Size::Bits(self.block_bits.round()), Size::Pulses),
            is_sifted: self.sifted,
            free: Free {
                key_basis_share: key_basis_share.is_none(),
                intensities: means.is_empty(),
                probabilities: chances.is_empty(),
            },
            settings,
        };
        scenario.check()?;
        if scenario.loss_db() > MAX_LOSS_DB {
            return Err(Error::LossTooHigh(scenario.loss_db()));
        }
        Ok(scenario)
    }

    fn check_ranges(&self) -> Result<(), OutOfRange> {
        check_range("distance", self.distance, limits::DISTANCE)?;
        check_range("attenuation", self.attenuation, limits::ATTENUATION)?;
        check_range("loss", self.loss, limits::LOSS)?;
        check_range("detector_efficiency", self.detector_efficiency, limits::DETECTOR_EFFICIENCY)?;
        check_range("dark_count", self.dark_count, limits::NOISE)?;
        check_range("misalignment", self.misalignment, limits::NOISE)?;
        check_range("pulse_rate", self.pulse_rate, limits::PULSES)?;
        check_range("block_bits", self.block_bits, limits::BLOCK_BITS)?;
        check_range("pulses", self.pulses, limits::PULSES)?;
        check_range("key_basis_share", self.key_basis_share, limits::KEY_BASIS_SHARE)?;
        check_range("intensity_count", self.intensity_count.map(f64::from), 2.0..=3.0)
    }

    /// Returns the source, with stand-ins for the lists that the search is to choose.
    fn source(&self, name: &str, mut means: &[f64], mut chances: &[f64]) -> Result<Source, Error> {
        if self.intensity_count.is_some() {
            if !means.is_empty() {
                return Err(Error::Conflict("intensity_count", "intensities"));
            } else if !chances.is_empty() {
                return Err(Error::Conflict("intensity_count", "probabilities"));
            } else if name != "decoy" {
                return Err(Error::IntensityCountNeedsLaser);
            }
        }
        if name == "decoy" {
            if self.sifted {
                return Err(Error::SiftedLaser);
            }
            let has_two = self.intensity_count == Some(2) || means.len().max(chances.len()) == 2;
            if means.is_empty() {
                means = if has_two { &[0.5, 0.1] } else { &[0.5, 0.1, 0.0] };
            }
            if chances.is_empty() {
                chances = if has_two { &[0.5, 0.5] } else { &[0.5, 0.25, 0.25] };
            }
        }
        Source::new(name, means, chances).map_err(Error::settings)
    }

    /// Returns the key basis's share if the devices leave no choice of it. That is so if a beam
    /// splitter picks the basis on both sides, or if the share of basis X is declared.
    fn implied_key_basis_share(&self, settings: &Settings) -> Option<f64> {
        let devices = settings.devices;
        let is_passive = devices.passive.is_some();
        if is_passive && devices.receivers(settings.source.is_laser()) == 2 {
            return Some(0.5);
        }
        let alices_chance_of_x = |share: Share| match is_passive {
            true => share.ends().iter().sum::<f64>() / 2.0,
            false => share.chance_of_each(),
        };
        devices.share.filter(|_| !self.sifted).map(|share| 1.0 - alices_chance_of_x(share))
    }
}
