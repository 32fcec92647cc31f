//! `qdistill distill`: the daemons' protocol on two files, as one block.

use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::output::{create_folder, refuse_existing};
use super::{Failure, Output, progress};
use crate::bounds::DEFAULT_EPS_SEC;
use crate::entropy::{self, Entropy};
use crate::events::{Basis, Shape};
use crate::hash::Family;
use crate::input::{self, Columns, Format, Reading};
use crate::protocol::{
    self, DEFAULT_EPS_COR, DistilledKey, Plan, PublicRecord, Role, Settings, Source,
};
use crate::reconcile::Reconciler;
use crate::sys;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Alice's sifted bits or events
    alice_file: PathBuf,
    /// Bob's sifted bits or events
    bob_file: PathBuf,
    /// The folder for alice.key and bob.key
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Also write what was public, as JSON
    #[arg(long, value_name = "FILE")]
    transcript: Option<PathBuf>,
    /// The format of both files [default: detected for each]
    #[arg(long)]
    format: Option<Format>,
    /// Other headers for Alice's events, as index=id,bit=state,basis=base,intensity=level
    #[arg(long, value_name = "MAP")]
    alice_columns: Option<Columns>,
    /// The same for Bob's events
    #[arg(long, value_name = "MAP")]
    bob_columns: Option<Columns>,
    /// The basis of the events that makes the key; the other is the test
    #[arg(long, value_name = "B", default_value = "Z")]
    key_basis: Basis,
    /// Flip Bob's bits, as anticorrelated pairs need
    #[arg(long)]
    invert_bob: bool,
    /// How errors are corrected
    #[arg(long, default_value = "ldpc")]
    reconciler: Reconciler,
    /// The privacy-amplification hash: toeplitz, modified-toeplitz, modified-toeplitz-dual,
    /// finite-field or dual-polynomial
    #[arg(long, default_value_t, value_name = "NAME")]
    family: Family,
    /// Expand the hash's seed from 256 bits by ChaCha20. The key is then only computationally secret
    #[arg(long)]
    short_seed: bool,
    /// How many sifted bits to test [default: the best number for 3% errors]
    #[arg(long, value_name = "K")]
    test_bits: Option<usize>,
    /// Secrecy: the key's distance from an ideal one [default: 1e-10]
    #[arg(long, value_name = "E", allow_hyphen_values = true)]
    eps_sec: Option<f64>,
    /// Correctness: the chance that the two keys differ [default: 1e-15]
    #[arg(long, value_name = "E", allow_hyphen_values = true)]
    eps_cor: Option<f64>,
    /// The light source: qubit for single photons or entangled pairs, decoy for a laser
    #[arg(long, default_value = "qubit")]
    source: String,
    /// A decoy source's two or three mean photon numbers, from high to low
    #[arg(long, value_name = "U,..", value_delimiter = ',', allow_hyphen_values = true)]
    intensities: Vec<f64>,
    /// How often each intensity is sent
    #[arg(long, value_name = "P,..", value_delimiter = ',', allow_hyphen_values = true)]
    probabilities: Vec<f64>,
}

pub(super) fn run(args: &Args, output: Output) -> Result<(), Failure> {
    let settings = args.settings()?;
    let key_paths = Role::BOTH.map(|role| args.out.join(format!("{}.key", role.name())));
    check_destinations(&key_paths, args.transcript.as_deref())?;

    let files = [&args.alice_file, &args.bob_file];
    let readings = [(Role::Alice, &args.alice_columns), (Role::Bob, &args.bob_columns)].map(
        |(role, columns)| Reading {
            format: args.format,
            columns: columns.clone(),
            side: settings.side(role),
        },
    );
    let (alice, mut bob) = input::read_pair(files[0], files[1], readings, &mut progress::reading())
        .map_err(Failure::usage)?;
    for (file, input) in files.into_iter().zip([&alice, &bob]) {
        progress::announce(file, input);
    }
    if args.invert_bob {
        bob.raw.invert();
    }
    let plan = args.plan(settings, bob.raw.shape())?;
    create_folder(&args.out)?;

    let entropy: Arc<dyn Entropy> = Arc::new(entropy::System);
    let [mut first, mut second] = protocol::local::run(plan, [alice.raw, bob.raw], &entropy)
        .map_err(|abort| Failure::Failed(abort.message))?;
    // A side that was only left waiting knows less about the cause than the one that left.
    if first.report.reason.as_deref() == Some("peer") {
        std::mem::swap(&mut first, &mut second);
    }
    if let Some(path) = &args.transcript {
        write_transcript(path, &first.record)?;
    }
    if let (Some(alices), Some(bobs)) = (&first.key, &second.key) {
        write_keys(&key_paths, [alices, bobs])?;
    }
    first.report.warn(alice.warnings.into_iter().chain(bob.warnings));
    output.print_report(&first.report)
}

impl Args {
    fn settings(&self) -> Result<Settings, Failure> {
        let settings = Settings {
            source: Source::new(&self.source, &self.intensities, &self.probabilities)
                .map_err(Failure::Usage)?,
            key_basis: self.key_basis,
            family: self.family,
            short_seed: self.short_seed,
            reconciler: self.reconciler,
            eps_sec: self.eps_sec.unwrap_or(DEFAULT_EPS_SEC),
            eps_cor: self.eps_cor.unwrap_or(DEFAULT_EPS_COR),
        };
        settings.checked().map_err(Failure::usage)
    }

    fn plan(&self, settings: Settings, bobs: Shape) -> Result<Plan, Failure> {
        let (bits, has_events) = (bobs.len, bobs.span.is_some());
        let test_bits = match self.test_bits {
            None if has_events => 0,
            Some(_) if has_events => {
                return Err(Failure::usage(
                    "--test-bits is for sifted bits: with events, the test is all of the other basis",
                ));
            }
            None => protocol::plan_test_bits(bits, None, settings.eps_sec),
            Some(chosen) if (1..bits).contains(&chosen) => chosen,
            Some(chosen) => {
                return Err(Failure::Usage(format!(
                    "--test-bits is {chosen}, but must be at least 1 and less than the {bits} sifted bits"
                )));
            }
        };
        Ok(Plan { has_events, ..Plan::alone(settings, bits, test_bits) })
    }
}

/// Refuses, before any work, to write over a key or over anything but an earlier transcript.
fn check_destinations(keys: &[PathBuf; 2], transcript: Option<&Path>) -> Result<(), Failure> {
    refuse_existing(keys)?;
    let Some(path) = transcript else { return Ok(()) };
    let mut start = Vec::new();
    if path.is_file() {
        (fs::File::open(path)
            .and_then(|file| file.take(TRANSCRIPT_START.len() as u64).read_to_end(&mut start)))
        .map_err(|error| Failure::cannot_write(path, error))?;
    }
    if keys.iter().any(|key| key == path) || !TRANSCRIPT_START.starts_with(&start) {
        return Err(Failure::Usage(format!(
            "--transcript would overwrite {}, which is not a transcript",
            path.display()
        )));
    }
    Ok(())
}

const TRANSCRIPT_START: &[u8] = b"{\"test_mask\":";

fn write_transcript(path: &Path, record: &PublicRecord) -> Result<(), Failure> {
    #[derive(serde::Serialize)]
    struct Transcript<'a> {
        test_mask: String,
        hash_seed: String,
        hash_bits: usize,
        messages: &'a [protocol::Disclosure],
    }
    let transcript = Transcript {
        test_mask: hex::encode(record.test_mask.to_packed()),
        hash_seed: hex::encode(record.hash_seed.to_packed()),
        hash_bits: record.hash_bits,
        messages: &record.messages,
    };
    let text = serde_json::to_string(&transcript).map_err(Failure::failed)? + "\n";
    fs::write(path, text).map_err(|error| Failure::cannot_write(path, error))
}

/// Writes both keys or neither.
fn write_keys(paths: &[PathBuf; 2], keys: [&DistilledKey; 2]) -> Result<(), Failure> {
    let write = |side: usize| {
        sys::write_new(&paths[side], keys[side].expose_key())
            .map_err(|error| Failure::cannot_write(&paths[side], error))
    };
    write(0)?;
    write(1).inspect_err(|_| {
        // The write's error is the one to report.
        let _ = sys::shred(&paths[0]);
    })
}
