//! `qdistill bench`: each stage's speed on this machine, and the sifted rate that it sustains.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::SeedableRng;
use serde::Serialize;

use super::{Failure, Output};
use crate::bits::{Bits, MAX_BLOCK_BITS};
use crate::entropy::{Entropy, System};
use crate::events::Raw;
use crate::hash::Family;
use crate::protocol::{self, Plan, Report, Settings};
use crate::reconcile::{DecoderPath, Reconciler, Setup, local};
use crate::sim::SiftedChannel;
use crate::{gf2, stages, sys};

/// Each measurement repeats until this has passed.
const TIME_EACH: Duration = Duration::from_millis(400);
const ERROR_RATE: f64 = 0.02;
/// The kernels get no more than this, or their portable paths would take minutes.
const KERNEL_BITS: usize = 1_000_000;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The length of the blocks
    #[arg(long, value_name = "N", default_value_t = 4_000_000)]
    #[arg(value_parser = clap::value_parser!(u64).range(100_000..=MAX_BLOCK_BITS as u64))]
    bits: u64,
}

#[derive(Serialize)]
struct Results {
    block_bits: u64,
    error_rate: f64,
    cores: usize,
    /// That of the faster reconciler, on all cores.
    sifted_mbit_per_second: f64,
    reconcilers: Vec<Run>,
    kernels: Vec<Speed>,
}

#[derive(Serialize)]
struct Run {
    name: &'static str,
    efficiency: Option<f64>,
    round_trips: u64,
    stages: Vec<Speed>,
    sifted_mbit_per_second: f64,
}

/// Input bits a second, on one core.
#[derive(Serialize)]
struct Speed {
    name: String,
    mbit_per_second: f64,
}

pub(super) fn run(args: &Args, output: Output) -> Result<(), Failure> {
    let sifted =
        SiftedChannel { error_rate: ERROR_RATE, intercepted: 0.0 }.transmit(args.bits as usize, 1);
    let runs = Reconciler::ALL.into_iter().map(|reconciler| measure(reconciler, &sifted));
    let reconcilers = runs.collect::<Result<Vec<Run>, Failure>>()?;
    let results = Results {
        block_bits: args.bits,
        error_rate: ERROR_RATE,
        cores: sys::cores(),
        sifted_mbit_per_second: reconcilers
            .iter()
            .map(|run| run.sifted_mbit_per_second)
            .fold(0.0, f64::max),
        reconcilers,
        kernels: kernels(&sifted)?,
    };
    output.print(&results, || describe(&results))
}

fn measure(reconciler: Reconciler, sifted: &[Bits; 2]) -> Result<Run, Failure> {
    let (bits, settings) = (sifted[0].len(), Settings { reconciler, ..Settings::default() });
    let test_bits = protocol::plan_test_bits(bits, Some(ERROR_RATE), settings.eps_sec);
    let plan = Plan::alone(settings, bits, test_bits);
    let entropy: Arc<dyn Entropy> = Arc::new(System);
    let block = || -> Option<Report> {
        let input = sifted.clone().map(|bits| Raw::Sifted(bits.into()));
        let [alice, _] = protocol::local::run(plan.clone(), input, &entropy).ok()?;
        Some(alice.report).filter(Report::is_ok)
    };
    // The first block also builds the codes, which a daemon does once.
    let report = block().ok_or_else(|| Failure::failed("a simulated block gave no key"))?;

    let (before, mut blocks) = (stages::totals(), 0);
    let whole = speed(bits, || block().map(|_| blocks += 1))?;
    let stage = |(name, time): (&str, Duration)| {
        let seconds = (time - before.get(name).copied().unwrap_or_default()).as_secs_f64();
        Speed {
            name: name.into(),
            mbit_per_second: (blocks * bits) as f64 / 1e6 / seconds.max(1e-9),
        }
    };
    let mut stages: Vec<Speed> = stages::totals().into_iter().map(stage).collect();
    stages.push(Speed { name: "whole block".into(), mbit_per_second: whole });

    let sifted_mbit_per_second = std::thread::scope(|scope| {
        let threads: Vec<_> =
            (0..sys::cores()).map(|_| scope.spawn(|| speed(bits, block))).collect();
        let joined = threads
            .into_iter()
            .map(|thread| thread.join().map_err(|_| Failure::failed("a thread failed"))?);
        joined.sum::<Result<f64, Failure>>()
    })?;
    let Report { efficiency, round_trips, .. } = report;
    Ok(Run { name: reconciler.name(), efficiency, round_trips, stages, sifted_mbit_per_second })
}

fn kernels(sifted: &[Bits; 2]) -> Result<Vec<Speed>, Failure> {
    let bits = sifted[0].len().min(KERNEL_BITS);
    let pair = sifted.each_ref().map(|side| side.slice(0..bits));
    let seed = Bits::random(bits - 1, &mut rand_chacha::ChaCha8Rng::seed_from_u64(1));
    let mut speeds = Vec::new();
    for (name, path) in gf2::Path::detect() {
        let Some(path) = path else { continue };
        let hash = || Family::ModifiedToeplitz.hash_by(path, &pair[0], &seed, bits / 2).ok();
        speeds
            .push(Speed { name: format!("Toeplitz, {name}"), mbit_per_second: speed(bits, hash)? });
    }
    let setup = Setup { key_bits: bits, test_bits: 50_000, test_errors: 1000, ..Setup::default() };
    for path in DecoderPath::available() {
        let decode = || local::run(Reconciler::Ldpc, Some(path), &setup, &pair);
        speeds.push(Speed {
            name: format!("LDPC, {}", path.name()),
            mbit_per_second: speed(bits, decode)?,
        });
    }
    Ok(speeds)
}

/// Mbit a second of `work`, which handles `bits` each time.
fn speed<T>(bits: usize, mut work: impl FnMut() -> Option<T>) -> Result<f64, Failure> {
    let (start, mut done) = (Instant::now(), 0);
    while start.elapsed() < TIME_EACH {
        std::hint::black_box(work()).ok_or_else(|| Failure::failed("a measured step failed"))?;
        done += bits;
    }
    Ok(done as f64 / 1e6 / start.elapsed().as_secs_f64())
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
        let (name, efficiency, trips) =
            (run.name, run.efficiency.unwrap_or_default(), run.round_trips);
        text += &format!(
            "\n{name}: efficiency {efficiency:.3}, {trips} round trips\n{}",
            lines(&run.stages)
        );
    }
    text + &format!(
        "\nKernels, on up to {KERNEL_BITS} bits:\n{}\nAll {cores} cores sustain {sustained:.0} Mbit/s of sifted input, \
         doing both sides' work, without TLS or the store.\n",
        lines(&results.kernels)
    )
}
