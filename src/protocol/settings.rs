//! The settings that both sides of a link must share.

use super::Role;
use crate::events::{Basis, Side};
use crate::hash::Family;
use crate::length::{self, Intensities};
use crate::proto;
use crate::reconcile::Reconciler;

pub(crate) const DEFAULT_EPS_COR: f64 = 1e-15;

/// The floor is what a 128-bit polynomial hash can promise for the largest block.
const EPS_COR_RANGE: std::ops::RangeInclusive<f64> = 1e-30..=0.5;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Settings {
    pub(crate) source: Source,
    /// With events, the other basis is the test.
    pub(crate) key_basis: Basis,
    pub(crate) family: Family,
    /// ChaCha expands the hash's seed from 256 bits, which puts the key outside the proof.
    pub(crate) short_seed: bool,
    pub(crate) reconciler: Reconciler,
    pub(crate) eps_sec: f64,
    pub(crate) eps_cor: f64,
}

/// The kind of light source, which decides the key-length formula.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Source {
    /// Single photons or entangled pairs.
    Qubit,
    /// An attenuated laser.
    Decoy(Intensities),
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            source: Source::Qubit,
            key_basis: Basis::default(),
            family: Family::default(),
            short_seed: false,
            reconciler: Reconciler::Ldpc,
            eps_sec: length::DEFAULT_EPS_SEC,
            eps_cor: DEFAULT_EPS_COR,
        }
    }
}

impl Settings {
    pub(crate) fn checked(self) -> Result<Self, Box<dyn std::error::Error>> {
        self.family.check_for_links()?;
        length::check_epsilon("eps_sec", self.eps_sec, length::EPS_SEC_RANGE)?;
        length::check_epsilon("eps_cor", self.eps_cor, EPS_COR_RANGE)?;
        Ok(self)
    }

    /// The label for keys that the proof does not cover.
    pub(crate) fn security(&self) -> Option<String> {
        self.short_seed.then(|| "computational".into())
    }

    /// What one side's batches may hold.
    pub(crate) fn side(&self, role: Role) -> Side {
        let intensities = self.source.intensities().map(|count| count as u8);
        Side { sends: role == Role::Alice, intensities }
    }

    pub(crate) fn to_wire(&self) -> proto::BlockSettings {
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
        }
    }
}

/// Names every setting in which the peer differs, with both values.
pub(crate) fn differences(
    own: &proto::BlockSettings,
    peer: Option<&proto::BlockSettings>,
) -> Vec<String> {
    // The peer's words are cut short and escaped, since they end up in logs.
    let quoted = |text: &str| format!("{:?}", text.chars().take(40).collect::<String>());
    let listed = |list: &[f64]| format!("{:?}", &list[..list.len().min(4)]);
    let describe = |settings: &proto::BlockSettings| {
        [
            ("source", quoted(&settings.source)),
            ("intensities", listed(&settings.intensities)),
            ("probabilities", listed(&settings.probabilities)),
            ("key_basis", quoted(&settings.key_basis)),
            ("family", quoted(&settings.family)),
            ("short_seed", settings.short_seed.to_string()),
            ("reconciler", quoted(&settings.reconciler)),
            ("eps_sec", format!("{:e}", settings.eps_sec)),
            ("eps_cor", format!("{:e}", settings.eps_cor)),
        ]
    };
    let theirs = describe(peer.unwrap_or(&proto::BlockSettings::default()));
    (describe(own).into_iter().zip(theirs))
        .filter(|(ours, theirs)| ours != theirs)
        .map(|((name, ours), (_, theirs))| {
            format!("{name} is {ours} here and {theirs} on the peer")
        })
        .collect()
}

impl Source {
    /// A decoy source has no default intensities, because wrong ones make an unsafe key without a sign.
    pub(crate) fn new(name: &str, means: &[f64], probabilities: &[f64]) -> Result<Self, String> {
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

    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Qubit => "qubit",
            Self::Decoy(_) => "decoy",
        }
    }

    pub(crate) fn to_wire(&self) -> proto::SourceSettings {
        let (intensities, probabilities) = match self {
            Self::Qubit => Default::default(),
            Self::Decoy(source) => (source.means().into(), source.probabilities().into()),
        };
        proto::SourceSettings { source: self.name().into(), intensities, probabilities }
    }

    /// All that a batch rests on, in words that are stored with it and so must never change.
    pub(crate) fn stamp(&self) -> String {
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

    /// How many intensities a decoy source has.
    pub(crate) fn intensities(&self) -> Option<usize> {
        match self {
            Self::Qubit => None,
            Self::Decoy(source) => Some(source.means().len()),
        }
    }
}
