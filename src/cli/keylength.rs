//! `qdistill keylength`: the key length for given counts, with its intermediate values.

use super::output::{grouped, percent, table};
use super::{Failure, Output};
use crate::bounds::{DEFAULT_EPS_SEC, QubitCounts};

#[derive(clap::Args)]
pub(super) struct Args {
    /// n, the bits that make the key
    #[arg(long, value_name = "N")]
    key_bits: u64,
    /// k, the bits that were tested
    #[arg(long, value_name = "K")]
    test_bits: u64,
    /// c, the errors among the tested bits
    #[arg(long, value_name = "C")]
    test_errors: u64,
    /// All that was disclosed, the verification hash and the verdicts included
    #[arg(long, value_name = "L")]
    leak_bits: u64,
    /// Secrecy: the key's distance from an ideal one [default: 1e-10]
    #[arg(long, value_name = "E", allow_hyphen_values = true)]
    eps_sec: Option<f64>,
}

pub(super) fn run(args: &Args, output: Output) -> Result<(), Failure> {
    let eps_sec = args.eps_sec.unwrap_or(DEFAULT_EPS_SEC);
    let counts = QubitCounts::new(args.key_bits, args.test_bits, args.test_errors);
    let length = counts.and_then(|counts| counts.length(eps_sec)).map_err(Failure::usage)?;
    let secret_bits = length.secret_bits(args.leak_bits);
    let document = serde_json::json!({
        "source": "qubit",
        "eps_sec": eps_sec,
        "phase_errors": length.phase_errors,
        "entropy_bits": length.entropy_bits,
        "leak_bits": args.leak_bits,
        "penalty_bits": length.penalty_bits,
        "secret_bits": secret_bits,
    });
    output.print(&document, || {
        let rate = percent(length.phase_errors, args.key_bits);
        table(&[
            ("phase errors", format!("at most {} ({rate})", grouped(length.phase_errors))),
            ("entropy bits", grouped(length.entropy_bits)),
            ("leaked bits", grouped(args.leak_bits)),
            ("penalty bits", format!("{} (eps_sec {eps_sec:e})", length.penalty_bits)),
            ("secret bits", grouped(secret_bits)),
        ])
    })
}
