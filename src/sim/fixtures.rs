//! Ready-made links that the tests of several crates share.

use qdistill_core::events::Basis;
use qdistill_core::length::whole::{Devices, Passive, Share};
use qdistill_core::protocol::Source;
use qdistill_core::timing::TimeTag;

use super::tags::{Entangled, Tagger};
use super::{Bursts, Drift, Flaws, Optics};

/// A lossless link with perfect detectors and a qubit source.
pub fn ideal() -> Optics {
    Optics {
        source: Source::Qubit,
        key_basis: Basis::Z,
        key_basis_share: 0.5,
        bobs_x_chance: None,
        loss_db: 0.0,
        detector_efficiency: 1.0,
        dark_count: 0.0,
        misalignment: 0.0,
        drift: Drift::default(),
        bursts: Bursts::default(),
        flaws: Flaws::default(),
    }
}

/// A laser with two or three intensities.
pub fn laser(intensities: usize) -> Source {
    match intensities {
        2 => Source::new("decoy", &[0.5, 0.15], &[0.6, 0.4]),
        _ => Source::new("decoy", &[0.5, 0.1, 0.0], &[0.6, 0.25, 0.15]),
    }
    .unwrap()
}

pub const SOURCE: Entangled = Entangled { pairs: 1e4, singles: 3e4, error_rate: 0.02 };

pub fn taggers() -> [Tagger; 2] {
    let alices = Tagger { jitter: 0.3e-9, dead_time: 50e-9, ..Tagger::default() };
    [alices, Tagger { offset: 0.012_345_678, drift: -123e-6, ..alices }]
}

/// Returns both sides' time tags, and how many pairs both recorded.
pub fn record(
    source: Entangled,
    taggers: [Tagger; 2],
    seconds: f64,
    seed: u64,
) -> ([Vec<TimeTag>; 2], u64) {
    let mut all = [Vec::new(), Vec::new()];
    let pairs = source.run(taggers, seconds, seed, |sides| {
        all.iter_mut().zip(sides).for_each(|(all, more)| all.extend(more));
        Ok::<_, ()>(())
    });
    (all, pairs.unwrap())
}

pub fn passive() -> Devices {
    let passive = Some(Passive { splitter: 0.5, dark_count: 0.0 });
    Devices { share: Some(Share::EVEN), passive, ..Devices::default() }
}
