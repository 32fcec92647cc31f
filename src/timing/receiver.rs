//! A receiver's tags as the events that the protocol takes.

use super::beacon::Beaconless;
use super::channels::{Channels, Mask};
use super::clicks::{Clicks, Detectors, Seen, TOGETHER};
use super::outcome::{Outcomes, is_in_both_arms};
use super::pairing::{self, Meeting, NoLock, Summary};
use super::pulsed::{Gated, NoPulses, Pulsed};
use super::skew::{Skew, Unequal};
use super::stream::Stream;
use crate::bits::WipedVec;
use crate::entropy::{Entropy, EntropyError};
use crate::events::{Doubts, Events, EventsError, Packer};
use crate::input::InputError;
use crate::input::tags::Tags;
use crate::secrecy::{Code, Finding};

/// Added to a time, it gives an index, which cannot be negative.
pub(crate) const ORIGIN: i64 = 1 << 50;

#[derive(Debug, Clone)]
pub(crate) struct Receiver {
    pub(crate) channels: Channels,
    pub(crate) detectors: Detectors,
    /// It is declared as passive, so its clicks in both arms are counted and dropped.
    pub(crate) is_passive: bool,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum TimingError {
    #[error(transparent)]
    Input(#[from] InputError),
    #[error("{0}.")]
    NoLock(#[from] NoLock),
    #[error("{0}.")]
    NoPulses(#[from] NoPulses),
    #[error(transparent)]
    Entropy(#[from] EntropyError),
    #[error(transparent)]
    Events(#[from] EventsError),
    #[error("a tag's time is more than 18 minutes before 0")]
    Early,
}

/// One side's events of entangled pairs. A passive receiver's clicks in both arms are only counted.
struct Arms<'a> {
    events: Beaconless<Clicks<'a>>,
    is_passive: bool,
    crossed: u64,
}

impl Receiver {
    /// For entangled pairs between daemons: every event, with its time for an index. Also gives details for its warnings.
    pub(crate) fn timed_events(
        &self,
        tags: Tags,
        entropy: &dyn Entropy,
    ) -> Result<(Events, Vec<String>), TimingError> {
        let (mut events, mut outcomes) =
            (self.events(tags, entropy)?, Outcomes::new(entropy, self.is_passive));
        let (mut packer, mut piece, mut goes_on) = (Packer::new(), WipedVec::new(), true);
        while goes_on {
            piece.clear();
            goes_on = events.fill(&mut piece);
            for &(time, mask) in piece.iter() {
                let index = u64::try_from(time + ORIGIN).or(Err(TimingError::Early))?;
                packer.push(index, outcomes.event(mask)?)?;
            }
        }
        let doubts = self.doubts(&events.finish()?, &outcomes);
        Ok((packer.finish(false, None)?.of_tags(true, doubts), Vec::from_iter(outcomes.detail())))
    }

    /// Bob's detections of a pulsed source's first so many `pulses`. Also gives details for its warnings.
    pub(crate) fn detections(
        &self,
        tags: Tags,
        source: &Pulsed,
        pulses: u64,
        entropy: &dyn Entropy,
    ) -> Result<(Events, Vec<String>), TimingError> {
        let mut clicks = Clicks::new(
            tags,
            self.channels.clone(),
            self.detectors,
            TOGETHER.min(source.period() as i64 / 2),
            entropy.array()?,
        );
        let mut all = WipedVec::new();
        while clicks.fill(&mut all) {}
        let seen = clicks.finish()?;
        let Gated { events: gated, is_whole, delays } =
            source.gate(all, self.channels.has_sync())?;
        let (mut packer, mut outcomes) = (Packer::new(), Outcomes::new(entropy, self.is_passive));
        for &(index, mask) in gated.iter().take_while(|&&(index, _)| index < pulses) {
            packer.push(index, outcomes.event(mask)?)?;
        }
        let doubts = self.doubts(&seen, &outcomes)
            | Doubts::LOST_CLOCK.when(!is_whole)
            | Doubts::UNEQUAL_DELAYS.when(delays.is_some());
        let measured = delays.map(|found| {
            let total = self.detectors.delays_ns_with(found);
            format!("The public pulses show that Bob's delays_ns are {total:?}.")
        });
        let details = outcomes.detail().into_iter().chain(measured).collect();
        Ok((packer.finish(false, None)?.of_tags(false, doubts), details))
    }

    pub(super) fn events<'a>(
        &self,
        tags: Tags<'a>,
        entropy: &dyn Entropy,
    ) -> Result<Beaconless<Clicks<'a>>, EntropyError> {
        Ok(Beaconless::new(Clicks::new(
            tags,
            self.channels.clone(),
            self.detectors,
            TOGETHER,
            entropy.array()?,
        )))
    }

    fn doubts(&self, seen: &Seen, outcomes: &Outcomes) -> Doubts {
        Doubts::FROM_TAGS
            | Doubts::NO_DEAD_TIME.when(!self.detectors.has_dead_time())
            | Doubts::BOTH_ARMS.when(outcomes.detail().is_some())
            | Doubts::LOST_TAGS.when(seen.gaps > 0)
            | Doubts::BEACON.when(seen.beacon_hz.is_some())
    }
}

impl Beaconless<Clicks<'_>> {
    pub(super) fn finish(self) -> Result<Seen, InputError> {
        let (in_beacon, beacon_hz) = (self.dropped, self.hertz());
        Ok(Seen { in_beacon, beacon_hz, ..self.inner.finish()? })
    }
}

impl Stream for Arms<'_> {
    type Label = Mask;

    fn fill(&mut self, out: &mut WipedVec<(i64, Mask)>) -> bool {
        let start = out.len();
        let goes_on = self.events.fill(out);
        if self.is_passive {
            self.crossed += out.extract_if(start, |event| is_in_both_arms(event.1)).count() as u64;
        }
        goes_on
    }
}

/// Both sides' events of entangled pairs, on one machine, where pair k has the index k. Only the
/// pairs stay in memory. Also gives details for its warnings.
pub(crate) fn distil_pairs(
    tags: [Tags; 2],
    receivers: [&Receiver; 2],
    window: Option<i64>,
    entropy: &dyn Entropy,
) -> Result<([Events; 2], Summary, Vec<Finding>), TimingError> {
    let arms = |tags, receiver: &Receiver| {
        receiver.events(tags, entropy).map(|events| Arms {
            events,
            is_passive: receiver.is_passive,
            crossed: 0,
        })
    };
    let [alices, bobs] = tags;
    let (mut alices, mut bobs) = (arms(alices, receivers[0])?, arms(bobs, receivers[1])?);
    let mut sides =
        receivers.map(|receiver| (Packer::new(), Outcomes::new(entropy, receiver.is_passive)));
    let (mut skew, mut packed) = (Skew::default(), Ok(()));
    let mut add = |meeting: Meeting<Mask, Mask>| -> Result<(), TimingError> {
        let mut detectors = [0; 2];
        for (side, mask) in [meeting.alices, meeting.bobs].into_iter().enumerate() {
            let (packer, outcomes) = &mut sides[side];
            let event = outcomes.event(mask)?;
            detectors[side] = event.detector();
            packer.push(packer.end(), event)?;
        }
        skew.add(detectors[0], detectors[1], meeting.late);
        Ok(())
    };
    let summary = pairing::pair(&mut alices, &mut bobs, None, window, |meeting| {
        if meeting.is_pair && packed.is_ok() {
            packed = add(meeting);
        }
    });
    let seen = [alices.events.finish()?, bobs.events.finish()?];
    let (summary, mut warnings) = (
        packed.and(summary.map_err(Into::into))?,
        Vec::from_iter(skew.worst().map(Unequal::finding)),
    );
    let mut finish = |side: usize, crossed: u64, (mut packer, outcomes): (Packer, Outcomes)| {
        let who = ["Alice", "Bob"][side];
        warnings.extend(
            outcomes.detail().map(|detail| Code::NoRule.because(format!("{who}: {detail}"))),
        );
        packer.push_cross_clicks(crossed)?;
        packer
            .finish(false, None)
            .map(|events| events.of_tags(false, receivers[side].doubts(&seen[side], &outcomes)))
    };
    let [first, second] = sides;
    let events = [finish(0, alices.crossed, first)?, finish(1, bobs.crossed, second)?];
    Ok((events, summary, warnings))
}
