//! `qdistill simulate`: input from a simulated link, as files or for two running daemons.

mod feed;
mod files;
mod physics;
mod tags;

use std::path::PathBuf;

use super::{Failure, Output};
use qdistill_core::bits::{Bits, MAX_BLOCK_BITS};
use qdistill_core::entropy::{Entropy, System};
use qdistill_sim::{Attack, Gamble, SiftedChannel};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The folder for alice.bin and bob.bin or, with --events, alice.csv and bob.csv
    #[arg(long, value_name = "DIR", required_unless_present = "feed", conflicts_with = "feed")]
    out: Option<PathBuf>,
    /// How many sifted bits; with --events, about how many. Packed files hold whole bytes, so zeros pad the end
    #[arg(long, value_name = "N", value_parser = count, required_unless_present_any = ["events", "tags"], conflicts_with = "pulses")]
    bits: Option<u64>,
    /// The error rate of the sifted bits, from 0 to 1. With --events, the same as --misalignment
    #[arg(long, value_name = "Q", value_parser = fraction, allow_hyphen_values = true, required_unless_present_any = ["events", "tags"])]
    qber: Option<f64>,
    /// Simulate every pulse, and give the events from before sifting
    #[arg(long)]
    events: bool,
    /// Write the events as alice.events and bob.events, which are far smaller than tables
    #[arg(long, requires = "events", conflicts_with_all = ["feed", "tags"])]
    packed: bool,
    /// Write time tags: both sides' of entangled pairs or, with --events, Bob's of a pulsed source
    #[arg(long, conflicts_with = "feed")]
    tags: bool,
    /// Eve's attack: intercept-resend, lucky-stop or, with --feed, jam. With --events: intercept-resend,
    /// breidbart, key-basis, pns, time-shift or intensities
    #[arg(long, value_name = "ATTACK")]
    eve: Option<Attack>,
    /// The share of pulses that Eve attacks [default: 1 with --eve, else 0]
    #[arg(long, value_name = "SHARE", value_parser = fraction)]
    eve_share: Option<f64>,
    /// The same seed gives the same output [default: a random one]
    #[arg(long, value_name = "S")]
    seed: Option<u64>,
    #[command(flatten, next_help_heading = "With --events")]
    physics: physics::Args,
    #[command(flatten, next_help_heading = "With --tags")]
    tagging: tags::Args,
    #[command(flatten, next_help_heading = "Feeding two daemons")]
    feeding: feed::Args,
}

pub(super) fn run(args: &Args, output: Output) -> Result<(), Failure> {
    let seed = match args.seed {
        Some(seed) => seed,
        None => u64::from_le_bytes((&System as &dyn Entropy).array().map_err(Failure::failed)?),
    };
    match &args.out {
        None => feed::run(args, seed, output),
        Some(folder) if args.tags => tags::write(args, folder, seed, output),
        Some(folder) if args.events => files::write_events(args, folder, seed, output),
        Some(folder) => files::write_sifted(args, folder, seed, output),
    }
}

impl Args {
    /// Alice's and Bob's bits without `--events`, unless Eve jams them.
    fn sifted(&self, seed: u64) -> Result<Option<[Bits; 2]>, Failure> {
        let channel =
            SiftedChannel { error_rate: self.qber.unwrap_or(0.0), intercepted: self.eve_share() };
        let bits = self.bits.unwrap_or(0) as usize;
        let gamble = || Gamble::new(channel, 0.5, bits, seed);
        match self.eve.unwrap_or(Attack::InterceptResend) {
            Attack::InterceptResend => Ok(Some(channel.transmit(bits, seed))),
            Attack::LuckyStop => Ok(Some(gamble().stop_when_luckiest().bits)),
            Attack::Jam if self.out.is_some() => Ok(None),
            Attack::Jam => {
                Ok(Some(gamble()).filter(|gamble| !gamble.is_unlucky()).map(|gamble| gamble.bits))
            }
            _ => Err(Failure::usage("this attack needs --events")),
        }
    }

    fn eve_share(&self) -> f64 {
        self.eve_share.unwrap_or(if self.eve.is_some() { 1.0 } else { 0.0 })
    }
}

fn count(text: &str) -> Result<u64, String> {
    let value = text.parse().ok().filter(|value| (1..=MAX_BLOCK_BITS as u64).contains(value));
    value.ok_or_else(|| format!("it must be a whole number from 1 to {MAX_BLOCK_BITS}"))
}

fn fraction(text: &str) -> Result<f64, &'static str> {
    let value = text.parse().ok().filter(|value| (0.0..=1.0).contains(value));
    value.ok_or("it must be a fraction from 0 to 1, such as 0.03 for 3%")
}
