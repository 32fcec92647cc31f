//! `qdistill keylength`: the key length for given counts, with its intermediate values.

use serde_json::json;

use super::output::{grouped, percent, table};
use super::{Failure, Output};
use crate::bounds::{BasisCounts, DEFAULT_EPS_SEC, Intensities, QubitCounts};

#[derive(clap::Args)]
pub(super) struct Args {
    /// n, the bits that make the key
    #[arg(long, value_name = "N", required_unless_present = "decoy", conflicts_with = "decoy")]
    key_bits: Option<u64>,
    /// k, the bits that were tested
    #[arg(long, value_name = "K", required_unless_present = "decoy", conflicts_with = "decoy")]
    test_bits: Option<u64>,
    /// c, the errors among the tested bits; for a decoy source, those at each intensity
    #[arg(long, value_name = "C", value_delimiter = ',', required = true)]
    test_errors: Vec<u64>,
    /// All that was disclosed, the verification hash and the verdicts included
    #[arg(long, value_name = "L")]
    leak_bits: u64,
    /// Secrecy: the key's distance from an ideal one [default: 1e-10]
    #[arg(long, value_name = "E", allow_hyphen_values = true)]
    eps_sec: Option<f64>,
    #[command(flatten, next_help_heading = "For a decoy source, each a list by intensity")]
    decoy: Decoy,
}

#[derive(clap::Args)]
#[group(id = "decoy", multiple = true, requires_all = ["intensities", "probabilities", "key_detections", "key_errors", "test_detections"])]
struct Decoy {
    /// Two or three mean photon numbers, from high to low
    #[arg(long, value_name = "U,..", value_delimiter = ',', allow_hyphen_values = true)]
    intensities: Vec<f64>,
    /// How often each is sent
    #[arg(long, value_name = "P,..", value_delimiter = ',', allow_hyphen_values = true)]
    probabilities: Vec<f64>,
    /// The sifted bits of the key basis
    #[arg(long, value_name = "N,..", value_delimiter = ',')]
    key_detections: Vec<u64>,
    /// The errors among them
    #[arg(long, value_name = "M,..", value_delimiter = ',')]
    key_errors: Vec<u64>,
    /// The sifted bits of the test basis
    #[arg(long, value_name = "N,..", value_delimiter = ',')]
    test_detections: Vec<u64>,
}

pub(super) fn run(args: &Args, output: Output) -> Result<(), Failure> {
    let eps_sec = args.eps_sec.unwrap_or(DEFAULT_EPS_SEC);
    match (args.key_bits, args.test_bits, &args.test_errors[..]) {
        (Some(key_bits), Some(test_bits), &[errors]) => {
            qubit([key_bits, test_bits, errors], args, eps_sec, output)
        }
        (None, None, _) => decoy(args, eps_sec, output),
        _ => Err(Failure::usage("--test-errors takes a list only together with --intensities")),
    }
}

fn qubit(counts: [u64; 3], args: &Args, eps_sec: f64, output: Output) -> Result<(), Failure> {
    let [key_bits, test_bits, test_errors] = counts;
    let counts = QubitCounts::new(key_bits, test_bits, test_errors);
    let length = counts.and_then(|counts| counts.length(eps_sec)).map_err(Failure::usage)?;
    let rate = percent(length.phase_errors, key_bits);
    let terms = Terms {
        document: json!({ "source": "qubit", "phase_errors": length.phase_errors }),
        rows: vec![("phase errors", format!("at most {} ({rate})", grouped(length.phase_errors)))],
        bits: [length.entropy_bits, length.penalty_bits, length.secret_bits(args.leak_bits)],
    };
    terms.print(args.leak_bits, eps_sec, output)
}

fn decoy(args: &Args, eps_sec: f64, output: Output) -> Result<(), Failure> {
    let Decoy { intensities, probabilities, key_detections, key_errors, test_detections } =
        &args.decoy;
    let key = BasisCounts { detections: key_detections, errors: key_errors };
    let test = BasisCounts { detections: test_detections, errors: &args.test_errors };
    let source = Intensities::new(intensities, probabilities);
    let length =
        source.and_then(|source| source.length(key, test, eps_sec)).map_err(Failure::usage)?;
    let at_least = |singles: f64| format!("at least {}", grouped(singles as u64));
    let terms = Terms {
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
        bits: [length.entropy_bits, length.penalty_bits, length.secret_bits(args.leak_bits)],
    };
    terms.print(args.leak_bits, eps_sec, output)
}

/// One formula's own values, and the entropy, penalty and secret bits that both end in.
struct Terms {
    document: serde_json::Value,
    rows: Vec<(&'static str, String)>,
    bits: [u64; 3],
}

impl Terms {
    fn print(mut self, leak: u64, eps_sec: f64, output: Output) -> Result<(), Failure> {
        let bits = [self.bits[0], leak, self.bits[1], self.bits[2]];
        self.document["eps_sec"] = eps_sec.into();
        let names = ["entropy_bits", "leak_bits", "penalty_bits", "secret_bits"];
        names.into_iter().zip(bits).for_each(|(name, bits)| self.document[name] = bits.into());
        let [entropy, leak, penalty, secret] = bits.map(grouped);
        self.rows.extend([
            ("entropy bits", entropy),
            ("leaked bits", leak),
            ("penalty bits", format!("{penalty} (eps_sec {eps_sec:e})")),
            ("secret bits", secret),
        ]);
        output.print(&self.document, || table(&self.rows))
    }
}
