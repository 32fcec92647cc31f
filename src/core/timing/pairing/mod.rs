//! Finding the coincidences between two sides' events from their times. The code is generic in the
//! labels that go with the times, so it cannot read which detector clicked.
//!
//! A search first finds the offset and the drift between the two clocks, which is called a *lock*.
//! A Kalman filter then tracks them through one *slice* of time after another.
//!
//! Under the rule for detector memory, no choice may use hindsight for free. A search may read all
//! times, but its result is an *entry* that the key pays for. From there the filter runs only
//! forwards. Before it reads a slice it fixes the slice's *corridor*, the range of time differences
//! in which coincidences may be found.

mod clock;
mod coarse;
mod entry;
mod failure;
mod fine;
mod hints;
mod hough;
mod lookahead;
mod pairer;
mod retrace;
mod search;
mod summary;
mod track;

pub use failure::NoLock;
pub(crate) use fine::SharpPeak;
pub use hints::Hints;
pub(crate) use pairer::{Pairer, Rules};
pub use summary::Summary;
pub(crate) use summary::check_share;
pub(crate) use track::Lock;

use super::NANOSECOND;
use super::channels::{CROSS, Mask};
use super::stream::Stream;

/// For a key, the peaks of detectors with unequal delays may lie this far apart.
const OWN_PEAKS: i64 = 64 * NANOSECOND;

/// All that the pairing may know about an event apart from its time.
pub(crate) trait Label: Copy {
    /// Returns whether the event is a cross click, which is never paired.
    fn is_cross_click(self) -> bool;
}

impl Label for Mask {
    fn is_cross_click(self) -> bool {
        self & CROSS != 0
    }
}

/// One of Alice's events and one of Bob's that are near each other in time, by their labels.
#[derive(Clone, Copy)]
pub(crate) struct NearbyEvents<A, B> {
    /// The time of Alice's event.
    pub(crate) time: i64,
    pub(crate) alices: A,
    pub(crate) bobs: B,
    /// How much later Bob's event came than the clocks predict.
    pub(crate) time_difference: i64,
    /// Whether they are a coincidence: they are within the window, and neither has an earlier
    /// partner. Coincidences come in the order of both sides' times.
    pub(crate) is_pair: bool,
    /// Whether one is a cross click, and the other an isolated click in its corridor.
    pub(crate) is_crossing: bool,
}

/// Pairs two sides' events. It calls `meet` for every coincidence, and also for events that are
/// only near each other.
///
/// `earlier` is a lock of the same clocks. `window` is the half-width of the coincidence window, or
/// `None` to choose it from the data. If `guards` gives each side's guard time, the rule for
/// detector memory holds, and `meet` also gets every cross click that has an isolated click in its
/// corridor.
pub(crate) fn pair<A: Stream<Label: Label>, B: Stream<Label: Label>>(
    alice: A,
    bob: B,
    hints: Hints,
    earlier: Option<Lock>,
    window: Option<i64>,
    guards: Option<[i64; 2]>,
    mut meet: impl FnMut(NearbyEvents<A::Label, B::Label>),
) -> Result<Summary, NoLock> {
    let mut pairer = Pairer::new(alice, bob, Rules { hints, window, guards, own_peaks: OWN_PEAKS });
    let has_ended = earlier.is_some_and(|lock| pairer.resume(lock, &mut meet));
    let found = if has_ended { None } else { pairer.find() };
    pairer.finish(found, meet)
}
