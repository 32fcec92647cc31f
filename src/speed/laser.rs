//! What this machine sustains of a laser link like the one that holds the record, arXiv 2307.02364.

use std::sync::Arc;

use serde::Serialize;

use super::{SpeedError, speed};
use qdistill_core::cores;
use qdistill_core::entropy::{Entropy, System};
use qdistill_core::events::BatchKind;
use qdistill_core::events::{Basis, Events, Form, Raw, Unpacker};
use qdistill_core::length::whole::Devices;
use qdistill_core::protocol::{self, Estimate, Plan, Report, Settings, Source};
use qdistill_core::reconcile::Reconciler;
use qdistill_sim::{Optics, Simulation};

/// The record link's secret key rate, in Mbit/s.
pub(crate) const RECORD_RATE: f64 = 115.8;

/// The fewest and the most pulses of a block. Fewer would give no key, and more would take long to simulate.
const PULSES: [u64; 2] = [1 << 24, 1 << 26];

/// The rates that all cores sustain together, while they do both sides' work.
#[derive(Serialize)]
pub(crate) struct Laser {
    pub(crate) block_pulses: u64,
    pub(crate) pulses_per_second: f64,
    pub(crate) detections_per_second: f64,
    pub(crate) key_mbit_per_second: f64,
    pub(crate) cores_for_record_link: f64,
}

/// One simulated block of the link, and the settings that describe it.
pub(crate) struct LaserBlock {
    pub(crate) settings: Settings,
    /// Alice's pulses and Bob's detections.
    pub(crate) sides: [Events; 2],
    optics: Optics,
}

impl LaserBlock {
    /// Simulates another block of the same link. A daemon would refuse the same one as a replay.
    pub(crate) fn another(&self, seed: u64) -> Result<[Events; 2], SpeedError> {
        let mut link = Simulation::new(self.optics.clone(), None, seed);
        link.batch(self.sides[0].shape().len as u64).map_err(|_| SpeedError::LaserGaveNoKey)
    }
}

/// Simulates a block of about `block_bits` detections, for the estimate `whole`.
pub(crate) fn simulate(block_bits: u64) -> Result<LaserBlock, SpeedError> {
    let failed = || SpeedError::LaserGaveNoKey;
    let source = Source::new("decoy", &[0.54, 0.13], &[0.88, 0.12]).map_err(|_| failed())?;
    let optics = Optics {
        source: source.clone(),
        key_basis: Basis::Z,
        key_basis_share: 0.9,
        bobs_x_chance: None,
        loss_db: 0.0,
        detector_efficiency: 0.3,
        dark_count: 0.0,
        misalignment: 0.0061,
        drift: Default::default(),
        bursts: Default::default(),
        flaws: Default::default(),
    };
    let block_pulses = (8 * block_bits).clamp(PULSES[0], PULSES[1]);
    let devices = Devices { share: optics.x_share(), ..Devices::default() };
    let sides =
        Simulation::new(optics.clone(), None, 1).batch(block_pulses).map_err(|_| failed())?;
    let settings = Settings {
        source,
        reconciler: Reconciler::Cascade,
        estimate: Estimate::Whole,
        devices,
        ..Settings::default()
    };
    Ok(LaserBlock { settings, sides, optics })
}

/// Times the block in one process. The time includes reading the events from the form in which a device
/// submits them.
pub(super) fn measure(
    LaserBlock { settings, sides, .. }: &LaserBlock,
) -> Result<Laser, SpeedError> {
    let failed = || SpeedError::LaserGaveNoKey;
    let block_pulses = sides[0].shape().len as u64;
    let sides = sides.each_ref().map(|events| {
        let mut packed = Vec::new();
        events.pack(&mut |bytes| packed.extend_from_slice(bytes));
        (packed, events.shape().len)
    });
    let plan = Plan { kind: BatchKind::Events, ..Plan::alone(settings.clone(), sides[1].1, 0) };
    let entropy: Arc<dyn Entropy> = Arc::new(System);
    let take = |side: usize| {
        let mut unpacker = Unpacker::new(Form::Planes, Some(sides[side].1));
        unpacker
            .push(&sides[side].0)
            .and_then(|()| unpacker.finish(side == 0, None))
            .ok()
            .map(Raw::Events)
    };
    let block = || {
        let [alice, _] = protocol::local::run(plan.clone(), [take(0)?, take(1)?], &entropy).ok()?;
        Some(alice.report).filter(Report::is_ok)
    };
    let key_bits = block().ok_or_else(failed)?.secret_bits as f64;
    let blocks = 1e6 * super::on_all_cores(|| speed(1, block))?;
    let key_mbit_per_second = blocks * key_bits / 1e6;
    Ok(Laser {
        block_pulses,
        pulses_per_second: blocks * block_pulses as f64,
        detections_per_second: blocks * sides[1].1 as f64,
        key_mbit_per_second,
        cores_for_record_link: cores::count() as f64 * RECORD_RATE / key_mbit_per_second,
    })
}
