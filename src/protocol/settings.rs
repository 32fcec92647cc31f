//! The settings that both sides of a link must share.

use std::str::FromStr;

use crate::bounds;
use crate::hash::Family;
use crate::proto;
use crate::reconcile::Reconciler;

pub(crate) const DEFAULT_EPS_COR: f64 = 1e-15;

/// The floor is what a 128-bit polynomial hash can promise for the largest block.
const EPS_COR_RANGE: std::ops::RangeInclusive<f64> = 1e-30..=0.5;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Settings {
    pub(crate) source: Source,
    pub(crate) family: Family,
    pub(crate) reconciler: Reconciler,
    pub(crate) eps_sec: f64,
    pub(crate) eps_cor: f64,
}

/// The kind of light source, which decides the key-length formula.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Source {
    /// Single photons or entangled pairs.
    Qubit,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            source: Source::Qubit,
            family: Family::default(),
            reconciler: Reconciler::Ldpc,
            eps_sec: bounds::DEFAULT_EPS_SEC,
            eps_cor: DEFAULT_EPS_COR,
        }
    }
}

impl Settings {
    pub(crate) fn checked(self) -> Result<Self, Box<dyn std::error::Error>> {
        if !matches!(self.family, Family::Toeplitz | Family::ModifiedToeplitz) {
            return Err(format!("the {} family cannot make keys", self.family).into());
        }
        bounds::check_epsilon("eps_sec", self.eps_sec, bounds::EPS_SEC_RANGE)?;
        bounds::check_epsilon("eps_cor", self.eps_cor, EPS_COR_RANGE)?;
        Ok(self)
    }

    pub(crate) fn to_wire(&self) -> proto::BlockSettings {
        proto::BlockSettings {
            source: self.source.name().into(),
            family: self.family.name().into(),
            reconciler: self.reconciler.name().into(),
            eps_sec: self.eps_sec,
            eps_cor: self.eps_cor,
        }
    }

    /// Names every setting in which the peer differs, with both values.
    pub(crate) fn differences(&self, peer: Option<&proto::BlockSettings>) -> Vec<String> {
        // The peer's words are cut short and escaped, since they end up in logs.
        let quoted = |text: &str| format!("{:?}", text.chars().take(40).collect::<String>());
        let describe = |settings: &proto::BlockSettings| {
            [
                ("source", quoted(&settings.source)),
                ("family", quoted(&settings.family)),
                ("reconciler", quoted(&settings.reconciler)),
                ("eps_sec", format!("{:e}", settings.eps_sec)),
                ("eps_cor", format!("{:e}", settings.eps_cor)),
            ]
        };
        let theirs = describe(peer.unwrap_or(&proto::BlockSettings::default()));
        (describe(&self.to_wire()).into_iter().zip(theirs))
            .filter(|(ours, theirs)| ours != theirs)
            .map(|((name, ours), (_, theirs))| {
                format!("{name} is {ours} here and {theirs} on the peer")
            })
            .collect()
    }
}

impl Source {
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Qubit => "qubit",
        }
    }
}

impl FromStr for Source {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        match name {
            "qubit" => Ok(Self::Qubit),
            _ => Err(format!(
                "unknown source {name:?}: only \"qubit\" is supported, and it is unsafe for a laser"
            )),
        }
    }
}
