//! `qdistill hash`: one privacy-amplification hash, on files or on strings.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use clap::ArgGroup;

use super::output::{grouped, table};
use super::{Failure, Output};
use qdistill_core::bits::{Bits, BitsError, SecretBits, WipedBytes};
use qdistill_core::hash::{Family, HashError};
use qdistill_local::amplify::{Hasher, PartsError, SHORT_SEED_WARNING, TrevisanParts};
use qdistill_os as os;

#[derive(clap::Args)]
#[command(group = ArgGroup::new("input_source").required(true), group = ArgGroup::new("seed_source"))]
pub(super) struct Args {
    /// The hash family: toeplitz, modified-toeplitz, modified-toeplitz-dual, finite-field,
    /// dual-polynomial, random-linear, trevisan or polynomial
    #[arg(long, default_value_t, value_name = "NAME")]
    family: Family,
    /// The input's length
    #[arg(long, value_name = "N")]
    input_bits: usize,
    /// The output's length
    #[arg(long, value_name = "M")]
    output_bits: usize,
    /// The input, packed
    #[arg(long, value_name = "FILE", group = "input_source", requires = "out")]
    input: Option<PathBuf>,
    /// The seed, packed
    #[arg(long, value_name = "FILE", group = "seed_source")]
    seed: Option<PathBuf>,
    /// Where to write the output, packed [default: print it as 0s and 1s]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// The input as 0s and 1s
    #[arg(long, value_name = "BITS", group = "input_source")]
    input_string: Option<String>,
    /// The seed as 0s and 1s
    #[arg(long, value_name = "BITS", group = "seed_source")]
    seed_string: Option<String>,
    /// The seed has 256 bits, which ChaCha20 expands. The output is only computationally secret
    #[arg(long)]
    short_seed: bool,
    /// Hash nothing, but print the seed's length and what is proven of the family
    #[arg(long, group = "input_source")]
    describe: bool,
    #[command(flatten)]
    trevisan: TrevisanArgs,
}

#[derive(clap::Args)]
#[command(next_help_heading = "For --family trevisan")]
pub(super) struct TrevisanArgs {
    /// The weak design [default: finite-field]
    #[arg(long, value_name = "NAME", value_parser = ["finite-field", "block"])]
    weak_design: Option<String>,
    /// The one-bit extractor [default: polynomial]
    #[arg(long, value_name = "NAME", value_parser = ["polynomial", "xor"])]
    one_bit_extractor: Option<String>,
    /// The length of the one-bit extractor's seed [default: 256]
    #[arg(long, value_name = "T")]
    one_bit_seed_bits: Option<usize>,
}

/// Why a file does not hold the packed bits that it should.
#[derive(Debug, thiserror::Error)]
enum PackedFileError {
    #[error(transparent)]
    Unreadable(#[from] io::Error),
    #[error("{bits} bits take {bytes} bytes, but there are more")]
    TooLong { bits: usize, bytes: u64 },
    #[error(transparent)]
    Malformed(#[from] BitsError),
}

impl TrevisanArgs {
    pub(super) fn parts(&self) -> Result<TrevisanParts, PartsError> {
        Ok(TrevisanParts {
            weak_design: self.weak_design.as_deref().map(str::parse).transpose()?,
            one_bit_extractor: self.one_bit_extractor.as_deref().map(str::parse).transpose()?,
            one_bit_seed_bits: self.one_bit_seed_bits,
        })
    }
}

impl From<PartsError> for Failure {
    fn from(error: PartsError) -> Self {
        Self::usage(error)
    }
}

impl From<HashError> for Failure {
    fn from(error: HashError) -> Self {
        Self::usage(error)
    }
}

pub(super) fn run(args: &Args, output: Output) -> Result<(), Failure> {
    let family = args.trevisan.parts()?.apply(args.family)?;
    let hasher = Hasher::new(family, args.input_bits, args.output_bits, args.short_seed)?;
    let seed_bits = hasher.seed_bits();
    if args.describe {
        return describe(args, family, seed_bits, output);
    }
    let input =
        operand("input", args.input.as_deref(), args.input_string.as_deref(), args.input_bits)?;
    let seed = operand("seed", args.seed.as_deref(), args.seed_string.as_deref(), seed_bits)?;
    let hash = hasher.hash(input.expose(), seed.expose())?;
    let mut document = serde_json::json!({ "output_bits": args.output_bits });
    if args.short_seed {
        tracing::warn!("{SHORT_SEED_WARNING}");
        document["security"] = "computational".into();
    }
    match &args.out {
        Some(path) => {
            let file = os::private_file().read(false).create(true).truncate(true).open(path);
            (file.and_then(|mut file| file.write_all(&hash.to_packed())))
                .map_err(|error| Failure::cannot_write(path, error))?;
            output.print(&document, String::new)
        }
        None => {
            let text = hash.expose().to_string();
            document["output"] = text.as_str().into();
            output.print(&document, || format!("{text}\n"))
        }
    }
}

fn describe(args: &Args, family: Family, seed_bits: usize, output: Output) -> Result<(), Failure> {
    let proven = family.universality(args.input_bits, args.output_bits)?;
    // Nothing is proven of a family whose seed is not uniform.
    let [epsilon, dual_epsilon] =
        [proven.epsilon, proven.dual_epsilon].map(|bound| bound.filter(|_| !args.short_seed));
    let document = serde_json::json!({
        "family": family.name(),
        "seed_bits": seed_bits,
        "epsilon": epsilon,
        "dual_epsilon": dual_epsilon,
    });
    let stated =
        |bound: Option<u64>| bound.map_or("no useful bound".into(), |b| format!("at most {b}"));
    output.print(&document, || {
        table(&[
            ("family", family.to_string()),
            ("seed bits", grouped(seed_bits as u64)),
            ("epsilon", stated(epsilon)),
            ("dual epsilon", stated(dual_epsilon)),
        ])
    })
}

/// Reads exactly `bits` bits, from a file or a string.
fn operand(
    name: &str,
    file: Option<&Path>,
    text: Option<&str>,
    bits: usize,
) -> Result<SecretBits, Failure> {
    if let Some(path) = file {
        return read_packed(path, bits)
            .map_err(|cause| Failure::Usage(format!("the {name} {}: {cause}", path.display())));
    }
    let parsed: Bits = (text.unwrap_or_default().parse())
        .map_err(|cause| Failure::Usage(format!("--{name}-string: {cause}")))?;
    if parsed.len() != bits {
        let given = parsed.len();
        return Err(Failure::Usage(format!("the {name} must have {bits} bits, but has {given}")));
    }
    Ok(parsed.into())
}

fn read_packed(path: &Path, bits: usize) -> Result<SecretBits, PackedFileError> {
    let file = File::open(path)?;
    let wanted = bits.div_ceil(8) as u64;
    let mut bytes = WipedBytes::with_capacity(file.metadata()?.len().min(wanted) as usize + 1);
    file.take(wanted + 1).read_to_end(bytes.with_room(0))?;
    if bytes.len() as u64 > wanted {
        return Err(PackedFileError::TooLong { bits, bytes: wanted });
    }
    Ok(Bits::from_packed(&bytes, bits)?.into())
}
