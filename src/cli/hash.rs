//! `qdistill hash`: one privacy-amplification hash, on files or on strings.

use std::fs::File;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use clap::ArgGroup;
use zeroize::Zeroizing;

use super::{Failure, Output};
use crate::bits::{Bits, SecretBits};
use crate::hash::Family;
use crate::sys;

#[derive(clap::Args)]
#[command(group = ArgGroup::new("input_source").required(true), group = ArgGroup::new("seed_source"))]
pub(super) struct Args {
    /// The hash family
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
}

pub(super) fn run(args: &Args, output: Output) -> Result<(), Failure> {
    let seed_bits =
        args.family.seed_bits(args.input_bits, args.output_bits).map_err(Failure::usage)?;
    let input =
        operand("input", args.input.as_deref(), args.input_string.as_deref(), args.input_bits)?;
    let seed = operand("seed", args.seed.as_deref(), args.seed_string.as_deref(), seed_bits)?;
    let hash = args
        .family
        .hash(input.expose(), seed.expose(), args.output_bits)
        .map_err(Failure::usage)?;
    match &args.out {
        Some(path) => {
            let file = sys::private_file().read(false).create(true).truncate(true).open(path);
            (file.and_then(|mut file| file.write_all(&hash.to_packed())))
                .map_err(|error| Failure::cannot_write(path, error))?;
            output.print(&serde_json::json!({ "output_bits": hash.len() }), String::new)
        }
        None => {
            let text = hash.expose().to_string();
            let document = serde_json::json!({ "output_bits": hash.len(), "output": text });
            output.print(&document, || format!("{text}\n"))
        }
    }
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
    let mut bytes =
        Zeroizing::new(Vec::with_capacity(file.metadata()?.len().min(wanted) as usize + 1));
    file.take(wanted + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > wanted {
        return Err(format!("{bits} bits take {wanted} bytes, but there are more").into());
    }
    Ok(Bits::from_packed(&bytes, bits)?.into())
}
