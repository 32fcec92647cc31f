//! Why there is no lock, and what the searches have ruled out.

use std::fmt;

use crate::timing::SECOND;

/// The reason why the two sides' clocks could not be synchronised.
#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub enum NoLock {
    #[error("There are too few tags to find the clocks")]
    TooFew,
    #[error(
        "No peak of coincidences stands out. {0} Check that both recordings are of the same run, and the unit \
         of their times. If you know the clocks roughly, give offset_ns and drift_ppm"
    )]
    NoPeak(Tried),
    #[error(
        "Several peaks of coincidences rival each other, as periodic light makes them, so the offset is in \
         doubt. Dim the periodic light, or leave its slots out"
    )]
    Rival,
    #[error("Millions of clicks lie within the timing peak of one slice, which no link gives")]
    Crowded,
}

/// What the searches have covered.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Tried {
    /// The number of parts of the recordings that were searched.
    pub(super) parts: u32,
    /// The time from Alice's first event to the end of the last of those parts.
    pub(super) seconds: f32,
    /// The most sensitive scan of each [`Around`].
    scans: [Option<Scan>; 4],
}

/// Where a scan looked.
#[derive(Clone, Copy)]
pub(super) enum Around {
    /// Near the hints.
    Hints,
    /// Near an offset of 0, or that of the first tags, at any drift.
    LikelyOffsets,
    /// Far from those, with no drift.
    EqualRates,
    /// At every offset and drift.
    Everywhere,
}

/// The extent of one scan.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Scan {
    /// How far the offset was varied in each direction, in seconds.
    pub(super) offset: f32,
    /// How far the drift was varied in each direction.
    pub(super) drift_ppm: f32,
    /// The length of the stretch that was correlated, in seconds.
    pub(super) stretch: f32,
    /// The pairs a second that it would have found about half of the time.
    pub(super) pair_rate: f32,
}

impl Tried {
    pub(super) fn note(&mut self, around: Around, scan: Scan) {
        let best = &mut self.scans[around as usize];
        if best.is_none_or(|best| (scan.pair_rate, best.offset) < (best.pair_rate, scan.offset)) {
            *best = Some(scan);
        }
    }
}

impl fmt::Display for Tried {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let places = ["the hints", "0 and of the first tags", "the first tags", "the first tags"];
        let described = self.scans.iter().zip(places).filter_map(|(scan, place)| {
            let Scan { offset, drift_ppm, stretch, pair_rate } = (*scan)?;
            let drifts = match drift_ppm {
                0.0 => "no other drift".into(),
                ppm => format!("drifts within {} ppm", rounded(ppm)),
            };
            Some(format!(
                "offsets within {} of {place} with {drifts}, on stretches of {}, down to about {} pairs a second",
                duration(offset),
                duration(stretch),
                rounded(pair_rate)
            ))
        });
        let parts = if self.parts == 1 { "1 part".into() } else { format!("{} parts", self.parts) };
        write!(f, "The search read {parts} of the first {}", duration(self.seconds))?;
        for (position, scan) in described.enumerate() {
            write!(f, "{} {scan}", if position == 0 { ". It tried" } else { ";" })?;
        }
        f.write_str(".")
    }
}

/// Converts picoseconds to seconds, for a message.
pub(super) fn seconds(time: i64) -> f32 {
    time as f32 / SECOND as f32
}

fn duration(seconds: f32) -> String {
    match seconds {
        0.1.. => format!("{} s", rounded(seconds)),
        1e-3.. => format!("{} ms", rounded(seconds * 1e3)),
        _ => format!("{} µs", rounded(seconds * 1e6)),
    }
}

/// Writes a number with two significant digits, or with all those before its point.
fn rounded(value: f32) -> String {
    let decimals = (1.0 - libm::log10f(value).floor()).clamp(0.0, 6.0) as usize;
    format!("{value:.decimals$}")
}
