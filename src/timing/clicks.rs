//! One side's own work on its tags: taking off the delays, sorting, merging, and the dead time.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha20Rng;

use super::NANOSECOND;
use super::channels::{Channels, Mask, SYNC};
use super::step;
use super::stream::Stream;
use crate::bits::{WipedBytes, WipedVec};
use crate::input::tags::{Chunk, Tags};
use crate::input::{InputError, TagsError};

/// Tags this close are one event.
pub(super) const TOGETHER: i64 = 10 * NANOSECOND;

/// A tag may come this late. Real files have steps back of up to 100 µs.
const MAX_DISORDER: i64 = 1_000_000 * NANOSECOND;
const MAX_WAITING: usize = 1 << 22;
/// A tag that must pass more than so many others is left to a full sort.
const MAX_SHIFTS: usize = 16;

/// One side's detectors, as its operator describes them.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Detectors {
    /// How late each detector's tags come.
    delays: [i64; 4],
    dead_time: i64,
    /// The tagger's. Unless it is given, [`Clicks`] finds it if there are delays to take off.
    step: Option<i64>,
}

/// What became of a side's tags.
#[derive(Debug, Clone, Copy, Default, serde::Serialize)]
pub(crate) struct Seen {
    pub(crate) tags: u64,
    /// On channels that the map does not name.
    pub(crate) unmapped: u64,
    /// Places where the tagger lost tags.
    pub(crate) gaps: u64,
    /// Events that came within the dead time after a click.
    pub(crate) in_dead_time: u64,
    /// Events in the slots of a beacon, and its rate.
    pub(crate) in_beacon: u64,
    pub(crate) beacon_hz: Option<f64>,
}

/// A side's events, by rising time.
pub(super) struct Clicks<'a> {
    tags: Tags<'a>,
    chunk: Chunk,
    channels: Channels,
    detectors: Detectors,
    together: i64,
    dither: ChaCha20Rng,
    random: WipedBytes,
    /// Sorted tags, before which a late one may still come.
    waiting: WipedVec<(i64, Mask)>,
    /// All up to here have left `waiting`.
    released: i64,
    /// The event that further tags may join, and whether the dead time lets it stand.
    open: Option<(i64, Mask, bool)>,
    last_click: i64,
    seen: Seen,
    error: Option<InputError>,
}

impl Detectors {
    /// `delays_ns` are in the order of [`super::DETECTORS`], or empty.
    pub(crate) fn new(
        delays_ns: &[f64],
        dead_time_ns: Option<f64>,
        time_step_ps: Option<f64>,
    ) -> Result<Self, String> {
        let mut delays = [0; 4];
        if ![0, 4].contains(&delays_ns.len()) {
            return Err("delays_ns takes four numbers, for the detectors Z0, Z1, X0 and X1".into());
        }
        for (delay, &given) in delays.iter_mut().zip(delays_ns) {
            *delay = super::picoseconds("a delay in delays_ns", given, -1e5..=1e5)?;
        }
        let dead_time = super::picoseconds("dead_time_ns", dead_time_ns.unwrap_or(0.0), 0.0..=1e7)?;
        match time_step_ps {
            Some(step) if !(1.0..=step::MAX as f64).contains(&step) => {
                Err(format!("time_step_ps is {step}, but must be from 1 to {}", step::MAX))
            }
            step => Ok(Self { delays, dead_time, step: step.map(|step| step.ceil() as i64) }),
        }
    }

    /// The setting that would also take off what is `left` of each delay, in ns beside that of Z0.
    pub(super) fn delays_ns_with(&self, left: [f64; 4]) -> [f64; 4] {
        let total = |k: usize| left[k] - left[0] + (self.delays[k] - self.delays[0]) as f64;
        // Adding 0 turns -0 into 0.
        [0, 1, 2, 3].map(|k| total(k).round() / 1e3 + 0.0)
    }

    pub(super) fn has_dead_time(&self) -> bool {
        self.dead_time > 0
    }
}

impl<'a> Clicks<'a> {
    /// Tags within `together` of an event's first join it. `seed` must be fresh and secret.
    pub(super) fn new(
        tags: Tags<'a>,
        channels: Channels,
        detectors: Detectors,
        together: i64,
        seed: [u8; 32],
    ) -> Self {
        Self {
            tags,
            chunk: Chunk::default(),
            channels,
            detectors,
            together,
            dither: ChaCha20Rng::from_seed(seed),
            random: WipedBytes::default(),
            waiting: WipedVec::new(),
            released: i64::MIN,
            open: None,
            last_click: i64::MIN,
            seen: Seen::default(),
            error: None,
        }
    }

    /// A fault of the file ends the stream, and shows only here.
    pub(super) fn finish(self) -> Result<Seen, InputError> {
        match self.error {
            Some(error) => Err(error),
            None if self.seen.tags == self.seen.unmapped => {
                Err(self.tags.fault(TagsError::Unmapped))
            }
            None => Ok(Seen { gaps: self.chunk.gaps, ..self.seen }),
        }
    }

    fn advance(&mut self, out: &mut WipedVec<(i64, Mask)>) -> Result<bool, InputError> {
        let mut goes_on = self.tags.read(&mut self.chunk)?;
        if self.detectors.step.is_none() && self.detectors.delays != [0; 4] {
            goes_on = self.find_step(goes_on)?;
        }
        self.sort_in();
        if self.waiting.first().is_some_and(|first| first.0 < self.released) {
            return Err(self.tags.fault(TagsError::Unsorted));
        } else if self.waiting.len() > MAX_WAITING {
            return Err(self.tags.fault(TagsError::Crowded));
        }
        let latest = self.waiting.last().map_or(self.released, |last| last.0 - MAX_DISORDER);
        self.released = if goes_on { latest } else { i64::MAX };
        let ready = self.waiting.partition_point(|tag| tag.0 < self.released);
        for place in 0..ready {
            self.merge(self.waiting[place], out);
        }
        self.waiting.remove_first(ready);
        if !goes_on {
            self.close(out);
        }
        Ok(goes_on)
    }

    fn sort_in(&mut self) {
        let (channels, delays, start) =
            (self.channels.clone(), self.detectors.delays, self.waiting.len());
        self.waiting
            .extend(self.chunk.tags.iter().map(|tag| (tag.time, channels.mask(tag.channel))));
        self.seen.tags += self.chunk.tags.len() as u64;
        if self.waiting[start..].iter().any(|tag| tag.1 == 0) {
            self.seen.unmapped += self.waiting.extract_if(start, |tag| tag.1 == 0).count() as u64;
        }
        if let Some(step) = self.detectors.step {
            let bytes = 8 * (self.waiting.len() - start);
            self.random.truncate(0);
            self.random.with_room(bytes).resize(bytes, 0);
            self.dither.fill_bytes(&mut self.random);
            for ((time, mask), &random) in
                self.waiting[start..].iter_mut().zip(self.random.as_chunks().0)
            {
                if let Some(delay) = delays.get(mask.trailing_zeros() as usize) {
                    *time = step::dithered(*time - delay, step, u64::from_le_bytes(random));
                }
            }
        }
        let waiting = &mut self.waiting[..];
        for next in start.max(1)..waiting.len() {
            let mut place = next;
            while place > 0 && waiting[place - 1].0 > waiting[place].0 {
                if next - place == MAX_SHIFTS {
                    return waiting.sort_unstable_by_key(|tag| tag.0);
                }
                waiting.swap(place - 1, place);
                place -= 1;
            }
        }
    }

    /// Reads on until the tags show their step. Says whether the file goes on.
    fn find_step(&mut self, mut goes_on: bool) -> Result<bool, InputError> {
        let (mut times, mut seen) = (Vec::new(), 0);
        loop {
            let clicks = self.chunk.tags[seen..]
                .iter()
                .filter(|tag| self.channels.mask(tag.channel) & !SYNC != 0);
            times.extend(clicks.map(|tag| tag.time));
            seen = self.chunk.tags.len();
            if !goes_on || times.len() >= step::SHOWING_TAGS || seen >= MAX_WAITING / 2 {
                break;
            }
            goes_on = self.tags.read_more(&mut self.chunk)?;
        }
        self.detectors.step = Some(step::of(&times));
        Ok(goes_on)
    }

    /// An event stands only if no detector clicked in the dead time before it, in whatever event.
    #[inline]
    fn merge(&mut self, (time, mask): (i64, Mask), out: &mut WipedVec<(i64, Mask)>) {
        match &mut self.open {
            // It may overtake an open event, which the clock does not mind.
            _ if mask == SYNC => return out.push((time, mask)),
            Some((first, all, _)) if time - *first <= self.together => *all |= mask,
            _ => {
                self.close(out);
                self.open = Some((time, mask, time - self.detectors.dead_time >= self.last_click));
            }
        }
        self.last_click = time;
    }

    #[inline]
    fn close(&mut self, out: &mut WipedVec<(i64, Mask)>) {
        match self.open.take() {
            Some((time, mask, true)) => out.push((time, mask)),
            Some(_) => self.seen.in_dead_time += 1,
            None => {}
        }
    }
}

impl Stream for Clicks<'_> {
    type Label = Mask;

    fn fill(&mut self, out: &mut WipedVec<(i64, Mask)>) -> bool {
        self.error.is_none()
            && self.released < i64::MAX
            && self.advance(out).map_err(|error| self.error = Some(error)).unwrap_or(false)
    }
}
