//! Aligning an experiment: the clocks of two recordings of time tags, and their coincidences by detector.

mod plot;

use std::fmt;

use serde::Serialize;

use crate::request::Cause;
use qdistill_core::entropy::System;
use qdistill_core::proto::{Clocks, Finding};
use qdistill_core::protocol::{Declared, Role, Settings, Tables};
use qdistill_core::secrecy::Code;
use qdistill_core::timing::{self, AlignOptions, Alignment, TimeTagCounts, TimingError};
use qdistill_core::wording::SettingName;
use qdistill_local::distill::Input;

const NOT_FOR_KEY: &str =
    "These figures come from the bits of every pair, so make no key from this recording.";
const MISSED_PEAKS: &str = "Unequal delays keep the pairs of some detectors out of the window. The errors and \
    the table shown here are therefore wrong, and a link with many errors can look perfect. Run this again with the delays \
    that it gives.";

/// How coincidences are counted. Each side's `Input` describes its own detectors.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Request {
    /// The half-width of the coincidence window. The default is the width that is best for the key.
    pub window_ns: Option<f64>,
    /// A hint for [`Coincidences::offset_ns`], around which the search begins.
    pub offset_ns: Option<f64>,
    /// A hint for [`Coincidences::drift_ppm`].
    pub drift_ppm: Option<f64>,
}

/// Two recordings' clocks and coincidences. It serialises as the JSON of `qdistill coincide`.
#[derive(Debug, Serialize)]
#[serde(tag = "status", rename = "ok")]
#[non_exhaustive]
pub struct Coincidences {
    /// How far Bob's clock is ahead of Alice's.
    pub offset_ns: f64,
    /// How much faster Bob's clock runs.
    pub drift_ppm: f64,
    /// The half-width of the coincidence window.
    pub window_ns: f64,
    /// How many pairs lie within the window.
    pub coincidences: u64,
    /// About how many of those are accidental.
    pub accidentals: f64,
    /// How often the clocks were locked. The offset and the drift are those of the longest lock.
    pub locks: u32,
    /// The length of the longer recording.
    pub seconds: f64,
    /// For how long the clocks were locked. No pair outside that time is counted.
    pub locked_seconds: f64,
    /// The pairs of single clicks, by Alice's detector and then Bob's, in the order Z0, Z1, X0, X1.
    pub table: [[u64; 4]; 4],
    /// The pairs that both sides measured in basis Z.
    pub z: BasisCounts,
    /// The pairs that both sides measured in basis X.
    pub x: BasisCounts,
    /// What Alice's recording holds.
    pub alice: Side,
    /// What Bob's recording holds.
    pub bob: Side,
    /// The delays to declare when a key is made from these detectors.
    pub delays_ns: Delays,
    /// The reminder that this recording must make no key.
    pub warning: &'static str,
    /// What would void the secrecy of a key from such a recording, or is worth knowing about it.
    pub findings: Vec<Finding>,
    /// The messages of the findings.
    pub warnings: Vec<String>,
    #[serde(skip)]
    alignment: Histograms,
}

/// The coincidences in which both sides measured one basis.
#[derive(Debug, Clone, Copy, Serialize)]
#[non_exhaustive]
pub struct BasisCounts {
    /// How many of them gave different bits.
    pub errors: u64,
    /// How many there are.
    pub sifted: u64,
}

/// One side's recording.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Side {
    /// The format in which its time tags were read.
    pub format: &'static str,
    /// How much later than Z0 each detector reports, including the delays that were declared.
    pub delays_ns: [f64; 4],
    /// What became of its time tags.
    pub seen: TagCounts,
}

/// One side's time tags, and those of them that could not be paired.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct TagCounts {
    /// How many time tags were read.
    pub tags: u64,
    /// How many are on channels that the map gives to no detector.
    pub unmapped: u64,
    /// In how many places the tagger lost time tags.
    pub gaps: u64,
    /// How many events came within the dead time after a click.
    pub in_dead_time: u64,
    /// How many events fell in the slots of a beacon.
    pub in_beacon: u64,
    /// The rate of the beacon, if one was found.
    pub beacon_hz: Option<f64>,
}

/// Both sides' detector delays, in the order Z0, Z1, X0, X1.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Delays {
    /// The delays of Alice's detectors.
    pub alice: [f64; 4],
    /// The delays of Bob's detectors.
    pub bob: [f64; 4],
}

/// Why two recordings gave no coincidences.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A recording cannot be read, or a setting is wrong.
    #[error(transparent)]
    Input(Cause),
    /// A side has no channel map.
    #[error(
        "{} and {} are needed, as in 1=Z0,2=Z1,3=X0,4=X1",
        SettingName("alice_channels"),
        SettingName("bob_channels")
    )]
    NoChannels,
    /// The recordings were read, but no offset between their clocks shows a coincidence peak.
    #[error(transparent)]
    NoLock(Cause),
}

/// The time differences from which the plot is drawn.
struct Histograms(Alignment);

/// Finds the clocks of two recordings of time tags, and counts their coincidences by detector.
///
/// It compares the bits of every pair, so make no key from the same recording.
pub fn coincide(alice: Input, bob: Input, request: &Request) -> Result<Coincidences, Error> {
    let mut inputs = [alice, bob];
    inputs.iter().try_for_each(Input::check).map_err(Error::input)?;
    Input::share_tagger(&mut inputs);
    let receiver = |role: Role| {
        inputs[role.index()].receiver(role, &Settings::default()).map_err(Error::input)
    };
    let [Some(alices), Some(bobs)] = [receiver(Role::Alice)?, receiver(Role::Bob)?] else {
        return Err(Error::NoChannels);
    };
    let files = Input::open_both(&inputs).map_err(Error::input)?;
    let formats = files.each_ref().map(|file| file.format.name());
    let window = timing::window_of(request.window_ns).map_err(Error::input)?;
    let recordings = files.map(|file| file.into_recording());
    let Request { offset_ns, drift_ppm, .. } = *request;
    let declared = Declared { offset_ns, drift_ppm, ..Declared::default() };
    let hints = declared.resolve().map_err(Error::input)?.hints();
    let options = AlignOptions { window, hints, subtracts_delays: false };
    match timing::align(recordings, [&alices, &bobs], options, &System, &mut drop) {
        Ok(alignment) => Ok(Coincidences::new(alignment, formats)),
        Err(error @ TimingError::NoLock(_)) => Err(Error::NoLock(error.into())),
        Err(error) => Err(Error::input(error)),
    }
}

impl Coincidences {
    /// Draws the coincidence peak and the drift of the clocks, as SVG.
    pub fn plot(&self) -> String {
        plot::peak_and_drift(&self.alignment.0)
    }

    fn new(alignment: Alignment, formats: [&'static str; 2]) -> Self {
        let clocks = Clocks::from(&alignment.summary);
        let side = |role: Role| Side {
            format: formats[role.index()],
            delays_ns: alignment.delays_ns[role.index()],
            seen: TagCounts::of(&alignment.seen[role.index()]),
        };
        let findings = findings(&alignment);
        Self {
            offset_ns: clocks.offset_ns,
            drift_ppm: clocks.drift_ppm,
            window_ns: clocks.window_ns,
            coincidences: alignment.summary.pairs,
            accidentals: clocks.accidentals,
            locks: alignment.summary.locks,
            seconds: clocks.seconds,
            locked_seconds: clocks.locked_seconds,
            table: alignment.table,
            z: BasisCounts::of(&alignment.table, 0),
            x: BasisCounts::of(&alignment.table, 2),
            alice: side(Role::Alice),
            bob: side(Role::Bob),
            delays_ns: Delays { alice: alignment.delays_ns[0], bob: alignment.delays_ns[1] },
            warning: NOT_FOR_KEY,
            warnings: findings.iter().map(|finding| finding.message.clone()).collect(),
            findings,
            alignment: Histograms(alignment),
        }
    }
}

impl BasisCounts {
    /// `zero` is the number of the basis's detector for bit 0, which that for bit 1 follows.
    pub(crate) fn of(table: &[[u64; 4]; 4], zero: usize) -> Self {
        let one = zero + 1;
        let errors = table[zero][one] + table[one][zero];
        Self { errors, sifted: errors + table[zero][zero] + table[one][one] }
    }
}

impl TagCounts {
    pub(crate) fn of(seen: &TimeTagCounts) -> Self {
        Self {
            tags: seen.tags,
            unmapped: seen.unmapped,
            gaps: seen.gaps,
            in_dead_time: seen.in_dead_time,
            in_beacon: seen.in_beacon,
            beacon_hz: seen.beacon_hz,
        }
    }
}

impl Error {
    /// Returns the report of recordings that gave no lock, in the form of an aborted block's.
    #[doc(hidden)]
    pub fn no_lock_report(cause: &Cause) -> serde_json::Value {
        serde_json::json!({ "status": "aborted", "reason": "no-lock", "message": cause.to_string() })
    }

    fn input(cause: impl Into<Cause>) -> Self {
        Self::Input(cause.into())
    }
}

impl fmt::Debug for Histograms {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Histograms").finish_non_exhaustive()
    }
}

fn findings(alignment: &Alignment) -> Vec<Finding> {
    let of_side = |role: Role| alignment.seen[role.index()].findings(role.title());
    let mut findings = Role::BOTH.map(of_side).concat();
    findings.extend(alignment.summary.findings());
    findings.extend(alignment.missing_peaks());
    findings.extend(alignment.misses_a_peak.then(|| Code::UnequalDelays.because(MISSED_PEAKS)));
    findings.extend(Tables::findings_of_alignment(&alignment.table, &Default::default(), true));
    findings.into_iter().map(Into::into).collect()
}
