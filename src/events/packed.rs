//! The packed form of events, which is the same at ingest, on disk and in memory.
//!
//! It is a series of runs of consecutive pulses. A run is a varint that counts the pulses skipped
//! before it, a varint that counts its events, and the events, two to a byte from the top.

use std::fmt;

use prost::encoding::encode_varint;
use zeroize::Zeroizing;

use super::doubts::Doubts;
use super::runs::{MAX_INDEX, Run, Runs};
use super::{Basis, Event, EventsError, Planes, PlanesBuilder, Shape, Span};
use crate::bits::{Bits, MAX_BLOCK_BITS, WipedBytes};

const MAX_PACKED_BYTES: usize = u32::MAX as usize;
/// The longest run that a [`Packer`] writes.
const RUN_EVENTS: usize = 1 << 13;
/// So many events are unpacked at a time.
const PIECE: usize = 1 << 12;

/// Events by rising index.
pub(crate) struct Events {
    /// Whole, well-formed runs.
    packed: WipedBytes,
    len: usize,
    span: Span,
    has_intensities: bool,
    /// Cross clicks aside.
    top_level: u8,
    has_cross_clicks: bool,
}

/// Looks up pulses by rising index.
pub(crate) struct Finder<'a> {
    runs: Runs<'a>,
    run: Run<'a>,
}

/// Packs events that come by rising index.
pub(crate) struct Packer {
    packed: WipedBytes,
    len: usize,
    /// The open run: the pulses skipped before it, and its events.
    gap: u64,
    count: usize,
    nibbles: WipedBytes,
    end: u64,
}

/// Whether any event has had each level.
#[derive(Default)]
struct Levels {
    ones: u64,
    twos: u64,
    threes: u64,
}

impl Levels {
    #[inline(always)]
    fn note(&mut self, codes: u64) {
        let [low, high] = [codes, codes >> 1].map(|bits| bits & 0x1111_1111_1111_1111);
        self.ones |= low & !high;
        self.twos |= high & !low;
        self.threes |= low & high;
    }
}

impl Events {
    /// `rows` is for events that have no indices of their own, and counts Bob's empty rows too.
    pub(crate) fn from_packed(
        packed: WipedBytes,
        has_intensities: bool,
        rows: Option<u64>,
    ) -> Result<Self, EventsError> {
        let mut runs = Runs { rest: &packed, end: 0 };
        let (mut len, mut first, mut levels, mut padding) = (0usize, None, Levels::default(), 0);
        while !runs.rest.is_empty() {
            let run = runs.try_next().map_err(EventsError::Malformed)?;
            first.get_or_insert(run.first);
            len = len.saturating_add(run.count);
            padding |= run.nibbles[run.nibbles.len() - 1] & (0xf * (run.count % 2) as u8);
            let (words, rest) = run.nibbles.as_chunks();
            words.iter().for_each(|&word| levels.note(u64::from_le_bytes(word)));
            rest.iter().for_each(|&byte| levels.note(byte.into()));
            runs.take_short(usize::MAX, |[_, count, codes]| {
                (len, padding) =
                    (len.saturating_add(count.into()), padding | codes & (0xf * (count % 2)));
                levels.note(codes.into());
            });
        }
        if padding != 0 {
            return Err(EventsError::Malformed("a run is not padded with zeros"));
        }
        if len > MAX_BLOCK_BITS || packed.len() > MAX_PACKED_BYTES {
            return Err(EventsError::TooLarge);
        }
        let span = match rows {
            None => Span { first: first.unwrap_or(0), end: runs.end, ..Span::default() },
            Some(end) if (runs.end..=MAX_INDEX).contains(&end) => {
                Span { first: 0, end, by_position: true, ..Span::default() }
            }
            Some(_) => return Err(EventsError::Malformed("the number of rows does not fit them")),
        };
        let Levels { ones, twos, threes } = levels;
        let top_level = if twos != 0 { 2 } else { u8::from(ones != 0) };
        Ok(Self { packed, len, span, has_intensities, top_level, has_cross_clicks: threes != 0 })
    }

    /// The same events, as time tags gave them.
    pub(crate) fn of_tags(mut self, is_timed: bool, doubts: Doubts) -> Self {
        self.span = Span { is_timed, doubts, ..self.span };
        self
    }

    pub(crate) fn doubts(&self) -> Doubts {
        self.span.doubts
    }

    /// Those from this index on.
    pub(crate) fn starting_at(&self, first: u64) -> Result<Self, EventsError> {
        let mut later = Packer::new();
        self.iter()
            .filter(|&(index, _)| index >= first)
            .try_for_each(|(index, event)| later.push(index, event))?;
        later.finish(self.has_intensities, None)
    }

    /// The most bytes that this many events can take.
    pub(crate) fn most_bytes(len: usize) -> usize {
        len.saturating_mul(11).min(MAX_PACKED_BYTES)
    }

    pub(crate) fn expose_packed(&self) -> &[u8] {
        &self.packed
    }

    pub(crate) fn shape(&self) -> Shape {
        Shape { len: self.len, span: Some(self.span) }
    }

    pub(crate) fn has_intensities(&self) -> bool {
        self.has_intensities
    }

    /// Whether every pulse from the first to the last is listed.
    pub(crate) fn is_gapless(&self) -> bool {
        self.span.end - self.span.first == self.len as u64
    }

    /// The index at which the batch starts.
    pub(crate) fn first(&self) -> u64 {
        self.span.first
    }

    /// The index after its last pulse.
    pub(crate) fn end(&self) -> u64 {
        self.span.end
    }

    /// Each event with the index of its pulse.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (u64, Event)> + '_ {
        self.runs().flat_map(|run| (0..run.count).map(move |i| (run.first + i as u64, run.get(i))))
    }

    /// Appends the events to `planes`, and to `gaps` a varint for each: the pulses skipped before it.
    pub(crate) fn list(&self, planes: &mut PlanesBuilder, gaps: &mut Vec<u8>) {
        let (mut runs, mut codes, mut skipped) =
            (self.runs(), Zeroizing::new([0; PIECE]), [0; PIECE]);
        let (mut count, mut listed) = (0, 0);
        loop {
            // Both events are written, and the second is written over if the run has only one.
            runs.take_short((PIECE - count) / 2, |[gap, events, two]| {
                [codes[count], codes[count + 1]] = [two >> 4, two & 0xf];
                [skipped[count], skipped[count + 1]] = [gap, 0];
                count += usize::from(events);
            });
            gaps.extend_from_slice(&skipped[listed..count]);
            let end = runs.end;
            let Some(run) = runs.next() else { return planes.push(&codes[..count]) };
            encode_varint(run.first - end, gaps);
            gaps.resize(gaps.len() + run.count - 1, 0);
            for place in 0..run.count {
                if count >= PIECE {
                    planes.push(&codes[..std::mem::take(&mut count)]);
                }
                (codes[count], count) = (run.get(place).0, count + 1);
            }
            listed = count;
        }
    }

    pub(crate) fn finder(&self) -> Finder<'_> {
        Finder { runs: self.runs(), run: Run::default() }
    }

    /// The other events, and the indices of the clicks in both arms.
    pub(crate) fn without_cross_clicks(self) -> Result<(Self, Vec<u64>), EventsError> {
        if !self.has_cross_clicks {
            return Ok((self, Vec::new()));
        }
        let (mut others, mut crossed) = (Packer::new(), Vec::new());
        for (index, event) in self.iter() {
            match event.level() {
                Event::CROSS_CLICK => crossed.push(index),
                _ => others.push(index, event)?,
            }
        }
        Ok((others.finish(self.has_intensities, None)?, crossed))
    }

    pub(super) fn has_cross_clicks(&self) -> bool {
        self.has_cross_clicks
    }

    pub(super) fn top_level(&self) -> u8 {
        self.top_level
    }

    /// Flips the bits of these bases.
    pub(super) fn invert(&mut self, bases: [bool; 2]) {
        let [in_z, in_x] = bases.map(|is_flipped| 0x88 * u8::from(is_flipped));
        let flips = |byte: u8| byte << 1 & in_x | !byte << 1 & in_z;
        let mut done = 0;
        loop {
            let mut runs = Runs { rest: &self.packed[done..], end: 0 };
            let Some(Run { count, .. }) = runs.next() else { return };
            done = self.packed.len() - runs.rest.len();
            let nibbles = &mut self.packed[done - count.div_ceil(2)..done];
            let (pairs, odd) = nibbles.split_at_mut(count / 2);
            pairs.iter_mut().for_each(|byte| *byte ^= flips(*byte));
            odd.iter_mut().for_each(|byte| *byte ^= flips(*byte) & 0x80);
        }
    }

    fn runs(&self) -> Runs<'_> {
        Runs { rest: &self.packed, end: 0 }
    }
}

impl fmt::Debug for Events {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Events({} hidden)", self.len)
    }
}

impl Finder<'_> {
    #[inline]
    pub(crate) fn find(&mut self, index: u64) -> Option<Event> {
        (self.next_index(index)? == index).then(|| self.run.get((index - self.run.first) as usize))
    }

    /// Writes the codes at some rising indices, up to the first that has no pulse. Says how many.
    #[inline]
    pub(crate) fn gather(&mut self, indices: &[u64], codes: &mut [u8]) -> usize {
        let mut run = self.run;
        for (done, (&index, code)) in indices.iter().zip(codes).enumerate() {
            if index.wrapping_sub(run.first) >= run.count as u64 {
                if self.next_index(index) != Some(index) {
                    return done;
                }
                run = self.run;
            }
            *code = run.get((index - run.first) as usize).0;
        }
        indices.len()
    }

    /// The first index from this one on that has a pulse.
    #[inline]
    pub(crate) fn next_index(&mut self, index: u64) -> Option<u64> {
        while index >= self.run.first + self.run.count as u64 {
            self.run = self.runs.next()?;
        }
        Some(index.max(self.run.first))
    }

    /// Marks which of the `len` indices from `first` on have a pulse, and gives the planes, which
    /// are 0 at the others. All go on with zeros to `room` bits, a multiple of 64.
    pub(crate) fn planes(&mut self, first: u64, len: usize, room: usize) -> (Bits, Planes) {
        // Events lie sixteen to a word here too, and are moved a word at a time.
        let (mut listed, mut codes) = (vec![0; room / 64], Zeroizing::new(vec![0; room / 16]));
        let (mut index, end) = (first, first + len as u64);
        while let Some(from) = self.next_index(index).filter(|&from| from < end) {
            let (at, place) = ((from - first) as usize, (from - self.run.first) as usize);
            let count = (16 - at % 16).min(len - at).min(self.run.count - place);
            codes[at / 16] |= self.run.word(place, count) << (4 * (at % 16));
            listed[at / 64] |= ((1 << count) - 1) << (at % 64);
            index = from + count as u64;
        }
        (Bits::from_words(listed, room), Planes::from_codes(&codes))
    }
}

impl Packer {
    pub(crate) fn new() -> Self {
        let nibbles = WipedBytes::zeros(RUN_EVENTS / 2);
        Self { packed: WipedBytes::default(), len: 0, gap: 0, count: 0, nibbles, end: 0 }
    }

    /// The lowest index that may come next.
    pub(crate) fn end(&self) -> u64 {
        self.end
    }

    #[inline]
    pub(crate) fn push(&mut self, index: u64, event: Event) -> Result<(), EventsError> {
        assert!((self.end..=MAX_INDEX).contains(&index), "the indices do not rise");
        if self.len == MAX_BLOCK_BITS || self.packed.len() > MAX_PACKED_BYTES {
            return Err(EventsError::TooLarge);
        }
        if index > self.end || self.count == RUN_EVENTS {
            self.close_run();
            self.gap = index - self.end;
        }
        let byte = &mut self.nibbles[self.count / 2];
        *byte = if self.count % 2 == 1 { *byte | event.0 } else { event.0 << 4 };
        (self.count, self.len, self.end) = (self.count + 1, self.len + 1, index + 1);
        Ok(())
    }

    /// Appends so many clicks in both arms, where sifting will count them.
    pub(crate) fn push_cross_clicks(&mut self, count: u64) -> Result<(), EventsError> {
        (0..count)
            .try_for_each(|_| self.push(self.end, Event::new(false, Basis::Z, Event::CROSS_CLICK)))
    }

    /// The arguments are those of [`Events::from_packed`].
    pub(crate) fn finish(
        mut self,
        has_intensities: bool,
        rows: Option<u64>,
    ) -> Result<Events, EventsError> {
        self.close_run();
        Events::from_packed(self.packed, has_intensities, rows)
    }

    fn close_run(&mut self) {
        let count = std::mem::take(&mut self.count);
        if count > 0 {
            let packed = self.packed.with_room(20 + count.div_ceil(2));
            encode_varint(self.gap, packed);
            encode_varint(count as u64, packed);
            packed.extend_from_slice(&self.nibbles[..count.div_ceil(2)]);
        }
    }
}
