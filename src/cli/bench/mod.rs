//! `qdistill bench`: each stage's speed on this machine, and the rates that one process and two daemons sustain.

mod daemons;

use serde::Serialize;

use daemons::Daemons;

use super::{Failure, Output};
use crate::speed::{self, KERNEL_BITS, Laser, RECORD_RATE, Results, Speed};
use qdistill_core::bits::MAX_BLOCK_BITS;
use qdistill_core::protocol::Estimate;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The length of the blocks
    #[arg(long, value_name = "N", default_value_t = 4_000_000)]
    #[arg(value_parser = clap::value_parser!(u64).range(100_000..=MAX_BLOCK_BITS as u64))]
    bits: u64,
    /// sample gives up test bits; whole makes key of every sifted bit
    #[arg(long, default_value = "sample", value_name = "sample|whole")]
    estimate: Estimate,
}

#[derive(Serialize)]
struct Document {
    #[serde(flatten)]
    one_process: Results,
    daemons: Daemons,
}

pub(super) fn run(args: &Args, output: Output) -> Result<(), Failure> {
    let laser = speed::simulate_laser(args.bits).map_err(Failure::failed)?;
    let one_process = speed::measure(args.bits, args.estimate, &laser).map_err(Failure::failed)?;
    let document = Document { one_process, daemons: daemons::measure(&laser)? };
    output
        .print(&document, || describe(&document.one_process) + &describe_daemons(&document.daemons))
}

fn describe(results: &Results) -> String {
    let lines = |speeds: &[Speed]| -> String {
        speeds
            .iter()
            .map(|speed| format!("  {:22}{:>9.0}\n", speed.name, speed.mbit_per_second))
            .collect()
    };
    let Results { block_bits, cores, sifted_mbit_per_second: sustained, .. } = results;
    let mut text = format!(
        "Mbit of input a second on one core, for both sides of blocks of {block_bits} bits at 2% errors.\n"
    );
    for run in &results.reconcilers {
        let name = run.name;
        let efficiency = run.efficiency.unwrap_or_default();
        let trips = run.round_trips;
        text += &format!(
            "\n{name}: efficiency {efficiency:.3}, {trips} round trips\n{}",
            lines(&run.stages)
        );
    }
    text + &format!(
        "\nKernels, on up to {KERNEL_BITS} bits:\n{}\nAll {cores} cores sustain {sustained:.0} Mbit/s of sifted input, \
         doing both sides' work, without TLS or the store.\n{}",
        lines(&results.kernels),
        describe_laser(&results.laser)
    )
}

fn describe_laser(laser: &Laser) -> String {
    format!(
        "From a laser with one pulse in seven detected, they sustain {:.0} million pulses and {:.1} million \
         detections a second, which give {:.1} Mbit/s of key.\nThe record link, with {RECORD_RATE} Mbit/s, would need \
         {:.1} such cores for both sides together.\n",
        laser.pulses_per_second / 1e6,
        laser.detections_per_second / 1e6,
        laser.key_mbit_per_second,
        laser.cores_for_record_link
    )
}

fn describe_daemons(daemons: &Daemons) -> String {
    format!(
        "\nTwo daemons and their devices, with TLS and the durable store, make {:.1} Mbit/s of key from that \
         laser on these cores, one block at a time.\nThat is {:.1} Mbit for each CPU-second of them all, so \
         the record link would need {:.1} such cores.\n",
        daemons.key_mbit_per_second, daemons.key_mbit_per_cpu_second, daemons.cores_for_record_link
    )
}
