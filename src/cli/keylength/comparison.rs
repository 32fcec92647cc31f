//! `--bound`: the published and textbook bounds, which no link uses.

use super::{Args, Failure};
use crate::bounds::{
    BennettBrassardRobert, DEFAULT_EPS_SEC, PauliBounds, PublishedLength, leftover_hash_bits,
    noisy_storage_entropy,
};
use crate::cli::output::Findings;
use qdistill_core::protocol::DEFAULT_EPS_COR;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Bound {
    /// For a qubit source, from the usual counts
    Tomamichel2012,
    /// For three intensities
    Lim2014,
    /// For two intensities
    Rusca2018,
    /// The leftover hash lemma, from --min-entropy
    LeftoverHash,
    /// Bennett, Brassard and Robert's, from --key-bits, --leak-bits and --safety-bits
    Bbr1988,
    /// From --key-bits and --storage-r
    NoisyStorage,
    /// What Eve can know, from --key-bits, --sacrificed-bits and --phase-error-rate
    Pauli,
}

#[derive(clap::Args)]
pub(super) struct Comparison {
    /// Another bound than the one that links use
    #[arg(long, value_name = "NAME")]
    pub(super) bound: Option<Bound>,
    /// Correctness, which the published bounds charge in place of the verification hash [default: 1e-15]
    #[arg(long, value_name = "E", allow_hyphen_values = true)]
    pub(super) eps_cor: Option<f64>,
    /// The bits of min-entropy that the input has for Eve
    #[arg(long, value_name = "H", allow_hyphen_values = true)]
    pub(super) min_entropy: Option<f64>,
    /// S, the bits given up beyond those that Eve knows
    #[arg(long, value_name = "S")]
    pub(super) safety_bits: Option<u64>,
    /// The chance that the depolarising memory keeps a qubit
    #[arg(long, value_name = "R", allow_hyphen_values = true)]
    pub(super) storage_r: Option<f64>,
    /// The bits that privacy amplification removes
    #[arg(long, value_name = "BITS")]
    pub(super) sacrificed_bits: Option<u64>,
    /// The channel's chance of a phase error
    #[arg(long, value_name = "P", allow_hyphen_values = true)]
    pub(super) phase_error_rate: Option<f64>,
}

/// `check_flags` has passed, so no default stands in for a flag that the bound needs.
pub(super) fn evaluate(bound: Bound, args: &Args) -> Result<Findings, Failure> {
    let given = &args.comparison;
    let leak_bits = args.leak_bits.unwrap_or(0);
    let key_bits = args.key_bits.unwrap_or(0);
    let eps_sec = args.settings.declared.eps_sec.unwrap_or(DEFAULT_EPS_SEC);
    let eps_cor = given.eps_cor.unwrap_or(DEFAULT_EPS_COR);
    let published = |length: PublishedLength| -> Findings {
        vec![
            ("eps_sec", eps_sec.into()),
            ("eps_cor", eps_cor.into()),
            ("vacuum_key", length.vacuum_key.into()),
            ("singles_key", length.singles_key.into()),
            ("phase_error_rate", length.phase_error_rate.into()),
            ("entropy_bits", length.entropy_bits().into()),
            ("leak_bits", leak_bits.into()),
            ("penalty_bits", length.penalty_bits.into()),
            ("secret_bits", length.secret_bits(leak_bits).into()),
        ]
    };
    let extracted = |min_entropy: f64| -> Result<Findings, Failure> {
        let secret_bits = leftover_hash_bits(min_entropy, eps_sec)?.saturating_sub(leak_bits);
        Ok(vec![
            ("eps_sec", eps_sec.into()),
            ("min_entropy", min_entropy.into()),
            ("leak_bits", leak_bits.into()),
            ("secret_bits", secret_bits.into()),
        ])
    };
    let mut findings = match bound {
        Bound::Tomamichel2012 => {
            published(PublishedLength::tomamichel2012(&args.qubit_counts()?, eps_sec, eps_cor)?)
        }
        Bound::Lim2014 | Bound::Rusca2018 => {
            let (source, key, test) = args.decoy_counts()?;
            let formula = if bound == Bound::Lim2014 {
                PublishedLength::lim2014
            } else {
                PublishedLength::rusca2018
            };
            published(formula(&source, key, test, eps_sec, eps_cor)?)
        }
        Bound::LeftoverHash => extracted(given.min_entropy.unwrap_or(0.0))?,
        Bound::NoisyStorage => {
            extracted(noisy_storage_entropy(key_bits, given.storage_r.unwrap_or(1.0))?)?
        }
        Bound::Bbr1988 => {
            let bound =
                BennettBrassardRobert::new(key_bits, leak_bits, given.safety_bits.unwrap_or(0))?;
            vec![
                ("information_bits", bound.information.into()),
                ("secret_bits", bound.secret_bits.into()),
            ]
        }
        Bound::Pauli => {
            let sacrificed = given.sacrificed_bits.unwrap_or(0);
            let secret_bits = key_bits.saturating_sub(sacrificed).saturating_sub(leak_bits);
            let rate = given.phase_error_rate.unwrap_or(0.5);
            let delta = args.delta.unwrap_or(1);
            let bounds = PauliBounds::new(key_bits, sacrificed, secret_bits, rate, delta as f64)?;
            vec![
                ("exponent", bounds.exponent.into()),
                ("phase_error_distance", bounds.phase_error_distance.into()),
                ("phase_error_holevo", bounds.phase_error_holevo.into()),
                ("delta_biased_distance", bounds.delta_biased_distance.into()),
                ("delta_biased_holevo", bounds.delta_biased_holevo.into()),
                ("delta_biased_holevo_renyi", bounds.delta_biased_holevo_renyi.into()),
                ("secret_bits", secret_bits.into()),
            ]
        }
    };
    findings.insert(0, ("bound", bound.name().into()));
    Ok(findings)
}

impl Bound {
    pub(super) fn name(self) -> String {
        let value = clap::ValueEnum::to_possible_value(&self);
        value.map_or(String::new(), |value| value.get_name().into())
    }
}
