//! The settings that both sides of a link must share.

use std::str::FromStr;

use super::Role;
use super::differences::declared;
use crate::events::{Basis, Side};
use crate::hash::Family;
use crate::length::whole::{Devices, Rule};
use crate::length::{self, BoundError, Intensities};
use crate::proto;
use crate::reconcile::Reconciler;
use crate::timing::{Channels, Detectors, Receiver};

pub const DEFAULT_EPS_COR: f64 = 1e-15;

/// The floor is what a 128-bit polynomial hash can promise for the largest block.
const EPS_COR_RANGE: std::ops::RangeInclusive<f64> = 1e-30..=0.5;

/// The B step holds four bytes for each bit, and sends about two.
const MAX_B_STEP_BITS: usize = 1 << 28;

#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    pub source: Source,
    pub estimate: Estimate,
    /// These two are for [`Estimate::Whole`].
    pub devices: Devices,
    pub b_step: bool,
    /// With events and a sample, the other basis is the test.
    pub key_basis: Basis,
    pub family: Family,
    /// ChaCha expands the hash's seed from 256 bits, which puts the key outside the proof.
    pub short_seed: bool,
    pub reconciler: Reconciler,
    pub eps_sec: f64,
    pub eps_cor: f64,
    /// This side is set to `whole`, and uses `sample` only because its peer named no estimate.
    pub has_fallen_back: bool,
    /// Both sides' input is in one place, so it may have been sifted there without Eve's hearing of it.
    pub is_at_one_site: bool,
    /// This side takes no key whose secrecy is not established. The two sides need not agree on it.
    pub strict: bool,
    /// The user has named the source. Otherwise it is assumed to be [`Source::Qubit`].
    pub names_source: bool,
    /// This side's own setting for time tags: the range of its detectors' latency, in picoseconds.
    pub timing_spread: Option<i64>,
    /// Alice's own choice for time tags: the window's half-width, in picoseconds.
    pub window: Option<i64>,
}

/// How the phase errors are bounded.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Estimate {
    /// From disclosed test bits.
    #[default]
    Sample,
    /// From the errors that reconciliation finds. It gives more key, and has rules for flawed devices.
    Whole,
}

/// The kind of light source, which decides the key-length formula.
#[derive(Debug, Clone, PartialEq)]
pub enum Source {
    /// Single photons or entangled pairs.
    Qubit,
    /// An attenuated laser.
    Decoy(Intensities),
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            source: Source::Qubit,
            estimate: Estimate::default(),
            devices: Devices::default(),
            b_step: false,
            key_basis: Basis::default(),
            family: Family::default(),
            short_seed: false,
            reconciler: Reconciler::Ldpc,
            eps_sec: length::DEFAULT_EPS_SEC,
            eps_cor: DEFAULT_EPS_COR,
            has_fallen_back: false,
            is_at_one_site: false,
            strict: false,
            names_source: false,
            timing_spread: None,
            window: None,
        }
    }
}

impl Settings {
    pub fn checked(self) -> Result<Self, Box<dyn std::error::Error>> {
        self.family.check_for_links()?;
        length::check_epsilon("eps_sec", self.eps_sec, length::EPS_SEC_RANGE)?;
        length::check_epsilon("eps_cor", self.eps_cor, EPS_COR_RANGE)?;
        if self.is_whole() {
            let always_has_events = self.source != Source::Qubit || self.devices.passive.is_some();
            self.check_block(always_has_events, 0)?;
        } else if self.devices != Devices::default() || self.b_step {
            let name = self.declared().first().map_or("b_step", |(name, _)| name);
            return Err(format!("{name} has a rule only under the estimate \"whole\", and the estimate is \"sample\"").into());
        }
        Ok(self)
    }

    /// Refuses a block of so many `bits` that has no rule under these settings.
    pub fn check_block(&self, has_events: bool, bits: usize) -> Result<(), String> {
        if !self.is_whole() {
            return Ok(());
        }
        let rule = self.rule().and_then(|rule| rule.check_kind(has_events, self.b_step));
        rule.map_err(|error| error.to_string())?;
        Err(if self.devices.passive.is_some() && !has_events {
            "a passive receiver needs events with its clicks in both arms, not sifted bits"
        } else if self.b_step && self.reconciler != Reconciler::Cascade {
            "the B step has a rule only with the reconciler cascade"
        } else if self.b_step && bits > MAX_B_STEP_BITS {
            "a block with a B step may have at most 2^28 bits"
        } else {
            return Ok(());
        }
        .into())
    }

    /// Refuses time tags on both sides, which only entangled pairs give, if the settings say otherwise.
    pub fn check_entangled(&self) -> Result<(), &'static str> {
        let is_prepared = self.source != Source::Qubit
            || self.devices.entangled == Some(false)
            || self.devices.bit_bias > 0.0;
        match is_prepared {
            true => Err(
                "time tags with no pulse_rate are of entangled pairs, but source, entangled or bit_bias says that the states are prepared",
            ),
            false => Ok(()),
        }
    }

    pub fn is_whole(&self) -> bool {
        self.estimate == Estimate::Whole
    }

    /// That of [`Estimate::Whole`].
    pub fn rule(&self) -> Result<Rule<'_>, BoundError> {
        let laser = match &self.source {
            Source::Qubit => None,
            Source::Decoy(intensities) => Some(intensities),
        };
        Rule::new(laser, self.devices, self.eps_sec)
    }

    /// The same link under [`Estimate::Sample`], which knows nothing of the devices.
    pub fn sampled(self) -> Self {
        Self {
            estimate: Estimate::Sample,
            devices: Devices::default(),
            b_step: false,
            has_fallen_back: true,
            ..self
        }
    }

    /// All that a batch rests on, in words that are stored with it and so must never change.
    pub fn stamp(&self) -> String {
        let add = |stamp, (name, value)| format!("{stamp}; {name} {value}");
        self.declared().into_iter().fold(self.source.stamp(), add)
    }

    /// The settings of the devices that were given, each with its value as TOML has it.
    pub fn declared(&self) -> Vec<(&'static str, String)> {
        declared(&devices_to_wire(self.devices))
    }

    /// How far the declared flaws can move the share of ones among Alice's detected bits from 1/2, without Eve.
    pub(crate) fn most_bias(&self) -> f64 {
        self.devices.most_bias(self.devices.receivers(self.source != Source::Qubit))
    }

    /// One side's receiver, for its time tags.
    pub fn receiver(&self, role: Role, channels: Channels, detectors: Detectors) -> Receiver {
        Receiver::new(role.title(), channels, detectors, self.devices, self.timing_spread)
    }

    /// What one side's batches may hold.
    pub fn side(&self, role: Role) -> Side {
        let intensities = self.source.intensities().map(|count| count as u8);
        let receives = role == Role::Bob || self.devices.receivers(intensities.is_some()) == 2;
        let is_passive = receives && self.devices.passive.is_some();
        Side { sends: role == Role::Alice, intensities, is_passive, forbids_gaps: self.is_whole() }
    }

    pub fn to_wire(&self) -> proto::BlockSettings {
        let proto::SourceSettings { source, intensities, probabilities } = self.source.to_wire();
        proto::BlockSettings {
            intensities,
            probabilities,
            key_basis: self.key_basis.name().into(),
            source,
            family: self.family.name().into(),
            short_seed: self.short_seed,
            reconciler: self.reconciler.name().into(),
            eps_sec: self.eps_sec,
            eps_cor: self.eps_cor,
            estimate: if self.is_whole() { self.estimate.name().into() } else { String::new() },
            devices: (self.devices != Devices::default()).then(|| devices_to_wire(self.devices)),
            b_step: self.b_step.then_some(true),
        }
    }
}

impl Estimate {
    #[doc(hidden)]
    pub fn name(self) -> &'static str {
        match self {
            Self::Sample => "sample",
            Self::Whole => "whole",
        }
    }
}

impl FromStr for Estimate {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let known = [Self::Sample, Self::Whole].into_iter().find(|known| known.name() == name);
        known.ok_or("the estimate must be \"sample\" or \"whole\"")
    }
}

fn devices_to_wire(devices: Devices) -> proto::DeviceSettings {
    let Devices {
        share,
        intensity_tolerance,
        vacuum_tolerance,
        bit_bias,
        detector_mismatch,
        passive,
        entangled,
        afterpulse,
        late_afterpulse,
    } = devices;
    proto::DeviceSettings {
        x_share: share.map_or(Vec::new(), |share| share.ends().into()),
        intensity_tolerance,
        vacuum_tolerance,
        bit_bias,
        detector_mismatch,
        passive_splitter: passive.map_or(0.0, |passive| passive.splitter),
        dark_count: passive.map_or(0.0, |passive| passive.dark_count),
        entangled,
        afterpulse,
        late_afterpulse,
    }
}

impl Source {
    /// A decoy source has no default intensities, because wrong ones make an unsafe key without a sign.
    pub fn new(name: &str, means: &[f64], probabilities: &[f64]) -> Result<Self, String> {
        match (name, means.is_empty(), probabilities.is_empty()) {
            ("qubit", true, true) => Ok(Self::Qubit),
            ("qubit", ..) => {
                Err("intensities and probabilities are for a laser, whose source is \"decoy\""
                    .into())
            }
            ("decoy", false, false) => {
                Intensities::new(means, probabilities).map(Self::Decoy).map_err(|e| e.to_string())
            }
            ("decoy", ..) => {
                Err("a decoy source needs its intensities and probabilities, such as \
                                  0.5,0.1,0 and 0.7,0.2,0.1"
                    .into())
            }
            _ => Err(format!(
                "unknown source {name:?}: it is \"qubit\" for single photons or entangled pairs, \
                 and \"decoy\" for a laser"
            )),
        }
    }

    pub fn name(&self) -> &'static str {
        match self {
            Self::Qubit => "qubit",
            Self::Decoy(_) => "decoy",
        }
    }

    pub fn to_wire(&self) -> proto::SourceSettings {
        let (intensities, probabilities) = match self {
            Self::Qubit => Default::default(),
            Self::Decoy(source) => (source.means().into(), source.probabilities().into()),
        };
        proto::SourceSettings { source: self.name().into(), intensities, probabilities }
    }

    /// Its part of [`Settings::stamp`].
    pub fn stamp(&self) -> String {
        match self {
            Self::Qubit => self.name().into(),
            Self::Decoy(source) => {
                let list = |values: &[f64]| {
                    values.iter().map(f64::to_string).collect::<Vec<_>>().join(",")
                };
                format!("decoy {} with {}", list(source.means()), list(source.probabilities()))
            }
        }
    }

    /// About the share of detections that come from one photon, over a lossy line.
    pub fn single_photon_share(&self) -> f64 {
        match self {
            Self::Qubit => 1.0,
            Self::Decoy(source) => libm::exp(-source.means()[0]),
        }
    }

    /// How many intensities a decoy source has.
    pub fn intensities(&self) -> Option<usize> {
        match self {
            Self::Qubit => None,
            Self::Decoy(source) => Some(source.means().len()),
        }
    }
}
