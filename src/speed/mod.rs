//! Measures each stage's speed on this machine, and the sifted rate that it sustains.

mod laser;

use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::SeedableRng;
use serde::Serialize;

pub(crate) use laser::{Laser, LaserBlock, RECORD_RATE, simulate as simulate_laser};
use qdistill_core::bits::Bits;
use qdistill_core::entropy::{Entropy, System};
use qdistill_core::events::BatchKind;
use qdistill_core::events::Raw;
use qdistill_core::hash::Family;
use qdistill_core::protocol::DisclosedBits;
use qdistill_core::protocol::{self, Estimate, Plan, Report, Settings};
use qdistill_core::reconcile::{DecoderPath, Reconciler, Setup, local};
use qdistill_core::{cores, gf2};
use qdistill_daemon::stages;
use qdistill_sim::SiftedChannel;

/// Each measurement repeats until this has passed.
const TIME_EACH: Duration = Duration::from_millis(400);
const ERROR_RATE: f64 = 0.02;
/// The most bits that a kernel is timed on. With more, their portable paths would take minutes.
pub(crate) const KERNEL_BITS: usize = 1_000_000;

#[derive(Serialize)]
pub(crate) struct Results {
    pub(crate) block_bits: u64,
    pub(crate) error_rate: f64,
    pub(crate) cores: usize,
    /// The sifted rate that the faster reconciler sustains on all cores.
    pub(crate) sifted_mbit_per_second: f64,
    pub(crate) reconcilers: Vec<Run>,
    pub(crate) kernels: Vec<Speed>,
    pub(crate) laser: Laser,
}

#[derive(Serialize)]
pub(crate) struct Run {
    pub(crate) name: &'static str,
    pub(crate) efficiency: Option<f64>,
    pub(crate) round_trips: u64,
    /// How many of a block's bits are reconciled.
    pub(crate) key_bits: u64,
    pub(crate) stages: Vec<Speed>,
    pub(crate) sifted_mbit_per_second: f64,
}

/// The speed of one stage or kernel on one core, counted in its input bits.
#[derive(Serialize)]
pub(crate) struct Speed {
    pub(crate) name: String,
    pub(crate) mbit_per_second: f64,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum SpeedError {
    #[error("a simulated block gave no key")]
    BlockGaveNoKey,
    #[error("the simulated laser gave no key")]
    LaserGaveNoKey,
    #[error("a thread failed")]
    ThreadFailed,
    #[error("a measured step failed")]
    StepFailed,
}

/// The stages are timed only under a subscriber with [`stages::layer`].
pub(crate) fn measure(
    block_bits: u64,
    estimate: Estimate,
    laser: &LaserBlock,
) -> Result<Results, SpeedError> {
    let sifted =
        SiftedChannel { error_rate: ERROR_RATE, intercepted: 0.0 }.transmit(block_bits as usize, 1);
    let runs =
        Reconciler::ALL.into_iter().map(|reconciler| run_blocks(reconciler, estimate, &sifted));
    let reconcilers = runs.collect::<Result<Vec<Run>, SpeedError>>()?;
    Ok(Results {
        block_bits,
        error_rate: ERROR_RATE,
        cores: cores::count(),
        sifted_mbit_per_second: reconcilers
            .iter()
            .map(|run| run.sifted_mbit_per_second)
            .fold(0.0, f64::max),
        reconcilers,
        kernels: kernels(&sifted)?,
        laser: laser::measure(laser)?,
    })
}

fn run_blocks(
    reconciler: Reconciler,
    estimate: Estimate,
    sifted: &[Bits; 2],
) -> Result<Run, SpeedError> {
    let bits = sifted[0].len();
    let settings = Settings { reconciler, estimate, ..Settings::default() };
    let test_bits = match settings.disclosed_bits(BatchKind::SiftedBits) {
        DisclosedBits::DrawnSample => {
            protocol::plan_test_bits(bits, Some(ERROR_RATE), settings.eps_sec)
        }
        DisclosedBits::TestBasis => 0,
        DisclosedBits::Fingerprints => protocol::plan_fingerprint_bits(bits, bits),
    };
    let plan = Plan::alone(settings, bits, test_bits);
    let entropy: Arc<dyn Entropy> = Arc::new(System);
    let block = || -> Option<Report> {
        let input = sifted.clone().map(|bits| Raw::Sifted(bits.into()));
        let [alice, _] = protocol::local::run(plan.clone(), input, &entropy).ok()?;
        Some(alice.report).filter(Report::is_ok)
    };
    // The first block also builds the codes, which a daemon does once.
    let report = block().ok_or(SpeedError::BlockGaveNoKey)?;

    let before = stages::totals();
    let mut blocks = 0;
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

    let sifted_mbit_per_second = on_all_cores(|| speed(bits, block))?;
    let Report { efficiency, round_trips, key_bits, .. } = report;
    Ok(Run {
        name: reconciler.name(),
        efficiency,
        round_trips,
        key_bits,
        stages,
        sifted_mbit_per_second,
    })
}

fn kernels(sifted: &[Bits; 2]) -> Result<Vec<Speed>, SpeedError> {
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

/// Measures a speed on a thread for each core at once, and returns their sum.
fn on_all_cores(measure: impl Fn() -> Result<f64, SpeedError> + Sync) -> Result<f64, SpeedError> {
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..cores::count()).map(|_| scope.spawn(&measure)).collect();
        threads.into_iter().map(|thread| thread.join().map_err(|_| SpeedError::ThreadFailed)?).sum()
    })
}

/// Returns the speed in Mbit/s of `work`, which handles `bits` each time.
fn speed<T>(bits: usize, mut work: impl FnMut() -> Option<T>) -> Result<f64, SpeedError> {
    let start = Instant::now();
    let mut done = 0;
    while start.elapsed() < TIME_EACH {
        std::hint::black_box(work()).ok_or(SpeedError::StepFailed)?;
        done += bits;
    }
    Ok(done as f64 / 1e6 / start.elapsed().as_secs_f64())
}
