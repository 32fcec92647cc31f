//! `--estimate whole`: the length from the errors of all the sifted bits.

use serde_json::json;

use super::{Failure, Terms};
use crate::cli::output::{grouped, percent};
use qdistill_core::events::BatchKind;
use qdistill_core::length::whole::{ByIntensity, Counts};
use qdistill_core::protocol::Declared;
use qdistill_core::protocol::{Settings, Source};
use qdistill_core::reconcile::Reconciler;

pub(super) const QUBIT_FLAGS: &str = "key-bits key-errors leak-bits";
pub(super) const DECOY_FLAGS: &str =
    "intensities probabilities key-detections key-errors x-bits x-errors leak-bits";
pub(super) const OPTIONAL_FLAGS: &str =
    "eps-sec delta reconciler x-bits x-errors cross-clicks dropped-pairs";

#[derive(clap::Args)]
#[group(id = "whole")]
pub(super) struct Args {
    /// cascade locates the errors, which earns a refund; ldpc does not [default: ldpc, or cascade with --b-step]
    #[arg(long)]
    reconciler: Option<Reconciler>,
    /// For events: how many of the key bits are of basis X, by intensity
    #[arg(long, value_name = "N,..", value_delimiter = ',')]
    x_bits: Vec<u64>,
    /// The errors among those
    #[arg(long, value_name = "M,..", value_delimiter = ',')]
    x_errors: Vec<u64>,
    /// With --passive-splitter: Bob's clicks in both arms, or Alice's and Bob's
    #[arg(long, value_name = "N,..", value_delimiter = ',')]
    cross_clicks: Vec<u64>,
    /// With --b-step: D. --key-errors is then D and twice the errors among the kept bits
    #[arg(long, value_name = "D")]
    dropped_pairs: Option<u64>,
}

impl Args {
    pub(super) fn given(&self) -> [(&'static str, bool); 5] {
        [
            ("reconciler", self.reconciler.is_some()),
            ("x-bits", !self.x_bits.is_empty()),
            ("x-errors", !self.x_errors.is_empty()),
            ("cross-clicks", !self.cross_clicks.is_empty()),
            ("dropped-pairs", self.dropped_pairs.is_some()),
        ]
    }
}

pub(super) fn terms(args: &super::Args, eps_sec: f64) -> Result<Terms, Failure> {
    let laser = &args.decoy;
    let leak_bits = args.leak_bits.unwrap_or(0);
    let name = if laser.intensities.is_empty() { "qubit" } else { "decoy" };
    let source =
        Source::new(name, &laser.intensities, &laser.probabilities).map_err(Failure::usage)?;
    let declared = Declared { reconciler: args.whole.reconciler, ..args.settings.declared.clone() };
    let others = declared.resolve().map_err(Failure::usage)?;
    let settings = Settings { source, eps_sec, ..others }.checked().map_err(Failure::usage)?;
    let counts = counts(args, &settings)?;
    let kind = if counts.has_bases { BatchKind::Events } else { BatchKind::SiftedBits };
    settings.check_block(kind, 0).map_err(Failure::usage)?;
    let rule = settings.rule()?;
    let length = rule.length(&counts)?;
    if length.refund_bits > leak_bits {
        return Err(Failure::usage(
            "--leak-bits is less than the errors that Cascade located, which cannot be",
        ));
    }

    let costs = rule.costs(&counts, leak_bits);
    let rule = rule.name(counts.has_bases, settings.b_step);
    let trusted = length.trusted_bits;
    let phase_errors = length.phase_errors;
    let mut document = json!({
        "source": name, "rule": rule, "trusted_bits": trusted, "phase_errors": phase_errors,
        "imperfections": costs.iter().map(|(flaw, bits)| json!({ "name": flaw.name(), "cost_bits": bits })).collect::<Vec<_>>(),
    });
    let mut rows = vec![("rule", rule.into())];
    if settings.source != Source::Qubit {
        document["singles_key"] = length.singles.into();
        document["single_errors"] = length.single_errors[0].into();
        rows.push(("single photons", format!("at least {}", grouped(length.singles))));
        rows.push((
            "errors on single photons",
            format!("at most {}", grouped(length.single_errors[0])),
        ));
    }
    rows.push(("trusted bits", format!("at least {}", grouped(trusted))));
    rows.push((
        "phase errors",
        format!("at most {} ({})", grouped(phase_errors), percent(phase_errors, trusted)),
    ));
    rows.extend(costs.iter().map(|(flaw, bits)| {
        ("imperfection", format!("{} cost {} bits", flaw.name(), grouped(*bits)))
    }));
    let entropy_bits = length.entropy_bits;
    let penalty_bits = length.penalty_bits();
    Ok(Terms {
        document,
        rows,
        entropy_bits,
        penalty_bits,
        refund_bits: Some(length.refund_bits),
        distance: length.distance,
    })
}

fn counts(args: &super::Args, settings: &Settings) -> Result<Counts, Failure> {
    let own = &args.whole;
    let intensities = settings.source.intensities();
    let count = intensities.unwrap_or(1);
    let list = |flag: &str, values: &[u64]| -> Result<ByIntensity, Failure> {
        let fault = || {
            Failure::Usage(format!(
                "--{flag} must have one number for each intensity, which is {count} here"
            ))
        };
        (values.len() == count)
            .then(|| [0, 1, 2].map(|k| values.get(k).copied().unwrap_or(0)))
            .ok_or_else(fault)
    };
    let has_bases = !own.x_bits.is_empty() || !own.x_errors.is_empty();
    let by_basis = |all: ByIntensity, flag: &str, in_x: &[u64]| {
        let x = if has_bases { list(flag, in_x)? } else { [0; 3] };
        match (0..3).all(|k| x[k] <= all[k]) {
            true => Ok([[0, 1, 2].map(|k| all[k] - x[k]), x]),
            false => Err(Failure::Usage(format!("--{flag} is more than both bases have together"))),
        }
    };
    let bits = args.key_bits.map_or_else(
        || list("key-detections", &args.decoy.key_detections),
        |bits| Ok([bits, 0, 0]),
    )?;
    let receivers =
        settings.devices.passive.map_or(0, |_| settings.devices.receivers(intensities.is_some()));
    let cross_clicks = match (receivers, &own.cross_clicks[..]) {
        (0, []) => [0; 2],
        (1, &[bobs]) => [0, bobs],
        (1 | 2, &[alices, bobs]) => [alices, bobs],
        _ => {
            return Err(Failure::Usage(format!(
                "--cross-clicks must have one number for each passive receiver, which is {receivers} here"
            )));
        }
    };
    if own.dropped_pairs.is_some() != settings.b_step || (settings.b_step && has_bases) {
        return Err(Failure::usage(
            "--b-step and --dropped-pairs go together, and take no counts by basis",
        ));
    }
    Ok(Counts {
        bits: by_basis(bits, "x-bits", &own.x_bits)?,
        errors: by_basis(list("key-errors", &args.decoy.key_errors)?, "x-errors", &own.x_errors)?,
        has_bases,
        cross_clicks,
        dropped_pairs: own.dropped_pairs,
        located: settings.reconciler == Reconciler::Cascade,
        ..Counts::default()
    })
}
