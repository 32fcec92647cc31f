//! `qdistill simulate`: input files from a simulated link.

use std::path::PathBuf;

use super::output::{create_folder, grouped, percent, table};
use super::{Failure, Output};
use crate::bits::MAX_BLOCK_BITS;
use crate::entropy::{Entropy, System};
use crate::protocol::Role;
use crate::sim::SiftedChannel;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The folder for alice.bin and bob.bin
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// How many sifted bits. Packed files hold whole bytes, so zeros pad the end
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=MAX_BLOCK_BITS as u64))]
    bits: u64,
    /// The channel's error rate, from 0 to 1
    #[arg(long, value_name = "Q", value_parser = fraction, allow_hyphen_values = true)]
    qber: f64,
    /// The share of pulses that Eve intercepts and resends
    #[arg(long, value_name = "SHARE", default_value_t = 0.0, value_parser = fraction)]
    eve_share: f64,
    /// The same seed gives the same files [default: a random one]
    #[arg(long, value_name = "S")]
    seed: Option<u64>,
}

pub(super) fn run(args: &Args, output: Output) -> Result<(), Failure> {
    let seed = match args.seed {
        Some(seed) => seed,
        None => u64::from_le_bytes((&System as &dyn Entropy).array().map_err(Failure::failed)?),
    };
    let channel = SiftedChannel { error_rate: args.qber, intercepted: args.eve_share };
    let sides = channel.transmit(args.bits as usize, seed);
    create_folder(&args.out)?;
    let paths = Role::BOTH.map(|role| args.out.join(format!("{}.bin", role.name())));
    for (path, bits) in paths.iter().zip(&sides) {
        std::fs::write(path, bits.to_packed())
            .map_err(|error| Failure::cannot_write(path, error))?;
    }
    let errors = sides[0].distance(&sides[1]) as u64;
    let [alice, bob] = paths.map(|path| path.display().to_string());
    let document = serde_json::json!({
        "alice": alice, "bob": bob, "bits": args.bits, "errors": errors, "seed": seed,
    });
    output.print(&document, || {
        table(&[
            ("alice", alice.clone()),
            ("bob", bob.clone()),
            ("bits", grouped(args.bits)),
            ("errors", format!("{} ({})", grouped(errors), percent(errors, args.bits))),
            ("seed", seed.to_string()),
        ])
    })
}

fn fraction(text: &str) -> Result<f64, &'static str> {
    let value = text.parse().ok().filter(|value| (0.0..=1.0).contains(value));
    value.ok_or("it must be a fraction from 0 to 1, such as 0.03 for 3%")
}
