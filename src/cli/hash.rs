//! `qdistill hash`: one privacy-amplification hash, on files or on strings.

use std::fs::File;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use clap::ArgGroup;

use super::output::{grouped, table};
use super::{Failure, Output};
use qdistill_core::bits::{Bits, SecretBits, WipedBytes};
use qdistill_core::hash::{
    Family, HashError, OneBitExtractor, SHORT_SEED_BITS, WeakDesign, expand_seed,
};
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

impl TrevisanArgs {
    /// The family with these parts.
    pub(super) fn apply(&self, family: Family) -> Result<Family, Failure> {
        let Family::Trevisan(mut parts) = family else {
            return self.refuse_any().map(|()| family);
        };
        if self.weak_design.as_deref() == Some("block") {
            parts.design = WeakDesign::Block;
        }
        if self.one_bit_extractor.as_deref() == Some("xor") {
            parts.one_bit = OneBitExtractor::Xor;
        }
        parts.one_bit_seed_bits = self.one_bit_seed_bits.unwrap_or(parts.one_bit_seed_bits);
        Ok(Family::Trevisan(parts))
    }

    pub(super) fn refuse_any(&self) -> Result<(), Failure> {
        match self {
            Self { weak_design: None, one_bit_extractor: None, one_bit_seed_bits: None } => Ok(()),
            _ => {
                Err(Failure::usage("--weak-design and the --one-bit flags need --family trevisan"))
            }
        }
    }
}

impl From<HashError> for Failure {
    fn from(error: HashError) -> Self {
        Self::usage(error)
    }
}

pub(super) fn run(args: &Args, output: Output) -> Result<(), Failure> {
    if args.describe {
        let (family, seed_bits) = args.family()?;
        return describe(args, family, seed_bits, output);
    }
    let hash = args.hash(|seed_bits| {
        Ok([
            operand("input", args.input.as_deref(), args.input_string.as_deref(), args.input_bits)?,
            operand("seed", args.seed.as_deref(), args.seed_string.as_deref(), seed_bits)?,
        ])
    })?;
    let mut document = serde_json::json!({ "output_bits": args.output_bits });
    if args.short_seed {
        tracing::warn!("the seed is expanded by ChaCha20: the output's secrecy is computational");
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

impl Args {
    /// `operands` is told the seed's length, and gives the input and the seed.
    pub(super) fn hash(
        &self,
        operands: impl FnOnce(usize) -> Result<[SecretBits; 2], Failure>,
    ) -> Result<SecretBits, Failure> {
        let (family, seed_bits) = self.family()?;
        let [input, mut seed] = operands(seed_bits)?;
        if self.short_seed {
            seed = expand_seed(seed.expose(), family.seed_bits(self.input_bits, self.output_bits)?)
                .into();
        }
        Ok(family.hash(input.expose(), seed.expose(), self.output_bits)?)
    }

    /// Also gives the length of the seed that is to be given.
    fn family(&self) -> Result<(Family, usize), Failure> {
        let family = self.trevisan.apply(self.family)?;
        let full_bits = family.seed_bits(self.input_bits, self.output_bits)?;
        Ok((family, if self.short_seed { SHORT_SEED_BITS } else { full_bits }))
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

/// Exactly `bits` bits, from a file or a string.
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

fn read_packed(path: &Path, bits: usize) -> Result<SecretBits, Box<dyn std::error::Error>> {
    let file = File::open(path)?;
    let wanted = bits.div_ceil(8) as u64;
    let mut bytes = WipedBytes::with_capacity(file.metadata()?.len().min(wanted) as usize + 1);
    file.take(wanted + 1).read_to_end(bytes.with_room(0))?;
    if bytes.len() as u64 > wanted {
        return Err(format!("{bits} bits take {wanted} bytes, but there are more").into());
    }
    Ok(Bits::from_packed(&bytes, bits)?.into())
}
