//! `qdistill keylength`: the key length for given counts, with its intermediate values.

mod comparison;
mod whole;

use serde_json::json;

use super::output::{grouped, percent, table};
use super::{Failure, Output};
use crate::cli::settings::{Selection, SettingFlags};
use comparison::{Bound, Comparison};
use qdistill_core::length::{
    BasisCounts, BoundError, DEFAULT_EPS_SEC, Intensities, QubitCounts, delta_cost,
};
use qdistill_core::protocol::Declared;
use qdistill_core::protocol::Estimate;
use qdistill_core::protocol::settings::{Setting, Topic};

#[derive(clap::Args)]
pub(super) struct Args {
    /// n, the bits that make the key
    #[arg(long, value_name = "N")]
    key_bits: Option<u64>,
    /// k, the bits that were tested
    #[arg(long, value_name = "K")]
    test_bits: Option<u64>,
    /// c, the errors among the tested bits; for a decoy source, those at each intensity
    #[arg(long, value_name = "C", value_delimiter = ',')]
    test_errors: Vec<u64>,
    /// All that was disclosed, the verification hash and the verdicts included
    #[arg(long, value_name = "L")]
    leak_bits: Option<u64>,
    /// The hash family's dual epsilon [default: 1]
    #[arg(long, value_name = "D", value_parser = clap::value_parser!(u64).range(1..=1 << 44))]
    delta: Option<u64>,
    #[command(flatten, next_help_heading = "For a decoy source, each a list by intensity")]
    decoy: Decoy,
    #[command(flatten)]
    settings: SettingFlags<Args>,
    #[command(flatten, next_help_heading = "The other counts of `whole`, as its report has them")]
    whole: whole::Args,
    #[command(flatten, next_help_heading = "For comparison")]
    comparison: Comparison,
}

#[derive(clap::Args)]
struct Decoy {
    /// Two or three mean photon numbers, from high to low
    #[arg(long, value_name = "U,..", value_delimiter = ',', allow_hyphen_values = true)]
    intensities: Vec<f64>,
    /// How often each is sent
    #[arg(long, value_name = "P,..", value_delimiter = ',', allow_hyphen_values = true)]
    probabilities: Vec<f64>,
    /// The sifted bits of the key basis, or under `whole` of both
    #[arg(long, value_name = "N,..", value_delimiter = ',')]
    key_detections: Vec<u64>,
    /// The errors among them. Under `whole` also c, those among a qubit source's --key-bits
    #[arg(
        long,
        value_name = "M,..",
        value_delimiter = ',',
        visible_alias = "errors",
        alias = "corrected-errors"
    )]
    key_errors: Vec<u64>,
    /// The sifted bits of the test basis
    #[arg(long, value_name = "N,..", value_delimiter = ',')]
    test_detections: Vec<u64>,
}

impl From<BoundError> for Failure {
    fn from(error: BoundError) -> Self {
        Self::usage(error)
    }
}

pub(super) fn run(args: &Args, output: Output) -> Result<(), Failure> {
    let is_decoy = args.check_flags()?;
    if let Some(bound) = args.comparison.bound {
        return output.print_findings(&comparison::evaluate(bound, args)?);
    }
    let eps_sec = args.settings.declared.eps_sec.unwrap_or(DEFAULT_EPS_SEC);
    let terms = match args.estimate() {
        Estimate::Whole => whole::terms(args, eps_sec)?,
        Estimate::Sample if is_decoy => decoy(args, eps_sec)?,
        Estimate::Sample => qubit(args, eps_sec)?,
        _ => todo!("LAB"),
    };
    terms.print(args, eps_sec, output)
}

const QUBIT_FLAGS: &str = "key-bits test-bits test-errors leak-bits";
const DECOY_FLAGS: &str =
    "intensities probabilities key-detections key-errors test-detections test-errors leak-bits";

impl Selection for Args {
    fn takes(setting: &Setting) -> bool {
        setting.topic == Topic::Estimation || setting.name == "eps_sec"
    }
}

impl Args {
    fn estimate(&self) -> Estimate {
        self.settings.declared.estimate.unwrap_or_default()
    }

    /// Refuses a flag that is missing or would be ignored. True if they are a decoy source's.
    fn check_flags(&self) -> Result<bool, Failure> {
        let decoy = &self.decoy;
        let other = &self.comparison;
        let decoy_flags = [
            ("intensities", !decoy.intensities.is_empty()),
            ("probabilities", !decoy.probabilities.is_empty()),
            ("key-detections", !decoy.key_detections.is_empty()),
            ("key-errors", !decoy.key_errors.is_empty()),
            ("test-detections", !decoy.test_detections.is_empty()),
        ];
        let is_whole = self.estimate() == Estimate::Whole;
        let is_decoy = decoy_flags
            .iter()
            .any(|&(flag, is_given)| is_given && !(is_whole && flag == "key-errors"));
        if !is_whole {
            Declared { eps_sec: None, ..self.settings.declared.clone() }
                .resolve()
                .map_err(Failure::usage)?
                .checked()
                .map_err(Failure::usage)?;
        }
        let (needed, optional) = match other.bound {
            Some(_) if is_whole => {
                return Err(Failure::usage(
                    "--bound is another formula than --estimate whole: give one of them",
                ));
            }
            None if is_whole => (
                if is_decoy { whole::DECOY_FLAGS } else { whole::QUBIT_FLAGS },
                whole::OPTIONAL_FLAGS,
            ),
            None => (if is_decoy { DECOY_FLAGS } else { QUBIT_FLAGS }, "eps-sec delta"),
            Some(Bound::Tomamichel2012) => (QUBIT_FLAGS, "eps-sec eps-cor"),
            Some(Bound::Lim2014 | Bound::Rusca2018) => (DECOY_FLAGS, "eps-sec eps-cor"),
            Some(Bound::LeftoverHash) => ("min-entropy", "leak-bits eps-sec"),
            Some(Bound::Bbr1988) => ("key-bits leak-bits safety-bits", ""),
            Some(Bound::NoisyStorage) => ("key-bits storage-r", "leak-bits eps-sec"),
            Some(Bound::Pauli) => ("key-bits sacrificed-bits phase-error-rate", "leak-bits delta"),
        };
        let flags = [
            ("key-bits", self.key_bits.is_some()),
            ("test-bits", self.test_bits.is_some()),
            ("test-errors", !self.test_errors.is_empty()),
            ("leak-bits", self.leak_bits.is_some()),
            ("delta", self.delta.is_some()),
            ("eps-sec", self.settings.declared.eps_sec.is_some()),
            ("eps-cor", other.eps_cor.is_some()),
            ("min-entropy", other.min_entropy.is_some()),
            ("safety-bits", other.safety_bits.is_some()),
            ("storage-r", other.storage_r.is_some()),
            ("sacrificed-bits", other.sacrificed_bits.is_some()),
            ("phase-error-rate", other.phase_error_rate.is_some()),
        ];
        let source = if is_decoy { "decoy" } else { "qubit" };
        let under = if is_whole { " under --estimate whole" } else { "" };
        let own = format!("the key length of a {source} source{under}");
        let subject = other.bound.map_or(own, |bound| format!("--bound {}", bound.name()));
        for (flag, is_given) in flags.into_iter().chain(decoy_flags).chain(self.whole.given()) {
            let [is_needed, is_optional] =
                [needed, optional].map(|list| list.split(' ').any(|name| name == flag));
            if is_given != is_needed && !is_optional {
                let fault = if is_given { "is not used" } else { "is missing" };
                let needed = needed.replace(' ', ", --");
                return Err(Failure::Usage(format!(
                    "--{flag} {fault}: {subject} needs --{needed}"
                )));
            }
        }
        Ok(is_decoy)
    }

    fn qubit_counts(&self) -> Result<QubitCounts, Failure> {
        let (Some(key_bits), Some(test_bits), &[errors]) =
            (self.key_bits, self.test_bits, &self.test_errors[..])
        else {
            return Err(Failure::usage(
                "--test-errors takes a list only together with --intensities",
            ));
        };
        Ok(QubitCounts::new(key_bits, test_bits, errors)?)
    }

    fn decoy_counts(&self) -> Result<(Intensities, BasisCounts<'_>, BasisCounts<'_>), Failure> {
        let Decoy { intensities, probabilities, key_detections, key_errors, test_detections } =
            &self.decoy;
        let key = BasisCounts { detections: key_detections, errors: key_errors };
        let test = BasisCounts { detections: test_detections, errors: &self.test_errors };
        Ok((Intensities::new(intensities, probabilities)?, key, test))
    }
}

fn qubit(args: &Args, eps_sec: f64) -> Result<Terms, Failure> {
    let length = args.qubit_counts()?.length(eps_sec)?;
    let rate = percent(length.phase_errors, args.key_bits.unwrap_or(0));
    Ok(Terms {
        document: json!({ "source": "qubit", "phase_errors": length.phase_errors }),
        rows: vec![("phase errors", format!("at most {} ({rate})", grouped(length.phase_errors)))],
        entropy_bits: length.entropy_bits,
        penalty_bits: length.penalty_bits,
        refund_bits: None,
        distance: eps_sec,
    })
}

fn decoy(args: &Args, eps_sec: f64) -> Result<Terms, Failure> {
    let (source, key, test) = args.decoy_counts()?;
    let length = source.length(key, test, eps_sec)?;
    let at_least = |singles: f64| format!("at least {}", grouped(singles as u64));
    Ok(Terms {
        document: json!({
            "source": "decoy",
            "singles_key": length.singles_key,
            "singles_test": length.singles_test,
            "single_errors_test": length.single_errors_test,
            "phase_error_rate": length.phase_error_rate,
        }),
        rows: vec![
            ("single photons, key", at_least(length.singles_key)),
            ("single photons, test", at_least(length.singles_test)),
            (
                "errors among those",
                format!("at most {}", grouped(length.single_errors_test as u64)),
            ),
            ("phase errors", format!("at most {:.2}%", 100.0 * length.phase_error_rate)),
        ],
        entropy_bits: length.entropy_bits,
        penalty_bits: length.penalty_bits,
        refund_bits: None,
        distance: eps_sec,
    })
}

/// One formula's own values, and the terms that both end in. The penalty is that for delta = 1.
struct Terms {
    document: serde_json::Value,
    rows: Vec<(&'static str, String)>,
    entropy_bits: u64,
    penalty_bits: u64,
    refund_bits: Option<u64>,
    /// The part of `eps_sec` against which a larger delta is charged.
    distance: f64,
}

impl Terms {
    fn print(mut self, args: &Args, eps_sec: f64, output: Output) -> Result<(), Failure> {
        let entropy = self.entropy_bits;
        let leak = args.leak_bits.unwrap_or(0);
        let penalty = self.penalty_bits + delta_cost(self.distance, args.delta.unwrap_or(1));
        let net_leak = leak - self.refund_bits.unwrap_or(0);
        let bits =
            [entropy, leak, penalty, entropy.saturating_sub(net_leak).saturating_sub(penalty)];
        self.document["estimate"] = args.estimate().name().into();
        self.document["eps_sec"] = eps_sec.into();
        let names = ["entropy_bits", "leak_bits", "penalty_bits", "secret_bits"];
        names.into_iter().zip(bits).for_each(|(name, bits)| self.document[name] = bits.into());
        let [entropy, leak, penalty, secret] = bits.map(grouped);
        self.rows.extend([("entropy bits", entropy), ("leaked bits", leak)]);
        if let Some(refund) = self.refund_bits {
            self.document["refund_bits"] = refund.into();
            self.rows.push(("of them refunded", grouped(refund)));
        }
        self.rows.extend([
            ("penalty bits", format!("{penalty} (eps_sec {eps_sec:e})")),
            ("secret bits", secret),
        ]);
        output.print(&self.document, || table(&self.rows))
    }
}
