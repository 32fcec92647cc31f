//! The light source.

use super::SettingsError;
use crate::length::Intensities;
use crate::proto;

/// The kind of light source, which decides the key-length formula.
#[derive(Debug, Clone, PartialEq)]
pub enum Source {
    /// Single photons or entangled pairs.
    Qubit,
    /// An attenuated laser.
    Decoy(Intensities),
}

impl Source {
    /// A decoy source has no default intensities, because wrong ones make an unsafe key without a sign.
    pub fn new(name: &str, means: &[f64], probabilities: &[f64]) -> Result<Self, SettingsError> {
        let has_both = !means.is_empty() && !probabilities.is_empty();
        let has_neither = means.is_empty() && probabilities.is_empty();
        match name {
            "qubit" if has_neither => Ok(Self::Qubit),
            "qubit" => Err(SettingsError::QubitWithIntensities),
            "decoy" if has_both => Ok(Self::Decoy(Intensities::new(means, probabilities)?)),
            "decoy" => Err(SettingsError::DecoyWithoutIntensities),
            _ => Err(SettingsError::UnknownSource(name.into())),
        }
    }

    /// Whether a pulse may hold several photons, so that only decoy states bound the single ones.
    pub fn is_laser(&self) -> bool {
        match self {
            Self::Qubit => false,
            Self::Decoy(_) => true,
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

    /// The source's part of [`Settings::stamp`](super::Settings::stamp).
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
