//! The pulses of Alice's against which Bob's detections are numbered.

use std::collections::VecDeque;
use std::ops::Range;

use crate::bits::WipedVec;
use crate::events::{Event, Events, Packer};

/// The code of a place at which Alice lists no pulse, and of a click that has no single detector.
pub(crate) const NO_STATE: u8 = 4;

/// The most places that are held of a list that arrives in pieces. They take 256 MiB.
const MAX_HELD: usize = 1 << 29;
/// A list with gaps can be read only from its start, so it is held in pieces of this many pulses.
const PIECE_WITH_GAPS: usize = 4096;

/// Alice's pulses at the *places*, which are the multiples of some number. Place k is the pulse with the
/// index k times that number.
pub struct SentPulses<'a> {
    every: i64,
    /// The pulses that are held, by place.
    pieces: VecDeque<Events>,
    held: usize,
    /// The rest of her list. It is `None` once that has ended.
    rest: Option<Box<dyn Iterator<Item = Events> + 'a>>,
    /// The indices that her list has spanned so far.
    listed: Range<i64>,
    /// Whether the list is taken to begin again at its end.
    is_cyclic: bool,
    /// The number of her pulses so far at each intensity index.
    pub(in crate::timing) by_intensity: [u64; 3],
}

impl<'a> SentPulses<'a> {
    /// Takes `every` so-manieth pulse of a whole list.
    pub fn of(pulses: &Events, every: u64) -> Self {
        let mut sent = Self { rest: None, ..Self::streamed(std::iter::empty(), every) };
        sent.note(pulses);
        sent.thin(pulses);
        sent
    }

    /// Takes `every` so-manieth pulse of a list that is read only as far as it is needed.
    pub fn streamed(pieces: impl Iterator<Item = Events> + 'a, every: u64) -> Self {
        Self {
            every: every.clamp(1, u32::MAX.into()) as i64,
            pieces: VecDeque::new(),
            held: 0,
            rest: Some(Box::new(pieces)),
            listed: 0..0,
            is_cyclic: false,
            by_intensity: [0; 3],
        }
    }

    /// Takes the pulses that Alice has disclosed, as [`Self::disclose`] gave them.
    pub(crate) fn disclosed(places: Events, every: u64) -> Self {
        let mut sent = Self::streamed([places].into_iter(), 1);
        sent.load(i64::MAX);
        sent.every = every as i64;
        let [first, end] =
            [sent.listed.start, sent.listed.end].map(|at| at.saturating_mul(sent.every));
        sent.listed = first..end;
        sent
    }

    /// Lists the bit and the basis of `every` so-manieth pulse, by place.
    pub(crate) fn disclose(pulses: &Events, every: u64) -> Events {
        let public = places_of(pulses, every)
            .map(|(place, pulse)| (place, Event::new(pulse.bit(), pulse.basis(), 0)));
        packed(public)
    }

    pub(crate) fn every(&self) -> i64 {
        self.every
    }

    /// Returns the indices that her list spans, as far as it has been read.
    pub(crate) fn listed(&mut self) -> Range<i64> {
        self.load(i64::MIN);
        self.listed.clone()
    }

    /// Returns whether her list has ended before this index.
    pub(super) fn ends_before(&mut self, index: i64) -> bool {
        self.load(index / self.every);
        !self.is_cyclic && index >= self.listed.end
    }

    /// Takes a short list with no gaps to begin again at its end, as a looping pattern does. Returns its
    /// length, if it is such a list.
    pub(in crate::timing) fn try_looping(&mut self) -> Option<i64> {
        let end = self.listed().end;
        self.load(end);
        let is_whole = self.rest.is_none() && self.pieces.len() == 1;
        self.is_cyclic = is_whole && self.every == 1 && self.pieces[0].is_gapless();
        self.loop_length()
    }

    pub(super) fn loop_length(&self) -> Option<i64> {
        self.is_cyclic.then(|| self.listed.end - self.listed.start)
    }

    /// Lets go of the pulses before `index`, if the list arrives in pieces.
    pub(in crate::timing) fn forget_before(&mut self, index: i64) {
        let place = index / self.every;
        while self.rest.is_some() && self.pieces.front().is_some_and(|first| end_of(first) <= place)
        {
            self.drop_first();
        }
    }

    /// Reads the rest of the list, so that all of it is counted.
    pub fn finish(&mut self) {
        while let Some(piece) = self.rest.as_mut().and_then(Iterator::next) {
            self.note(&piece);
        }
    }

    /// Gives `found` the pulse at each of some places, which must not fall.
    pub(in crate::timing) fn look_up(
        &mut self,
        places: impl Iterator<Item = i64>,
        mut found: impl FnMut(Option<Event>),
    ) {
        let mut places = places.peekable();
        if let Some(length) = self.loop_length() {
            let planes = self.pieces[0].planes();
            let mut start = self.listed.start;
            return places.for_each(|place| {
                if !(start..start + length).contains(&place) {
                    start += (place - start).div_euclid(length) * length;
                }
                found(Some(planes.get((place - start) as usize)))
            });
        }
        while let Some(&next) = places.peek() {
            let Some(piece) = self.piece_from(next) else {
                return places.for_each(|_| found(None));
            };
            let mut pulses = piece.finder();
            while let Some(place) = places.next_if(|&place| place < end_of(piece)) {
                found(u64::try_from(place).ok().and_then(|place| pulses.find(place)));
            }
        }
    }

    /// Appends the state at each of these places, as the number of its detector or as [`NO_STATE`].
    pub(super) fn states(&mut self, places: Range<i64>, out: &mut WipedVec<u8>) {
        let mut next = places.start;
        let first = self.listed.start;
        let length = self.loop_length();
        while next < places.end {
            let place = length.map_or(next, |length| first + (next - first).rem_euclid(length));
            let wanted = places.end - next;
            let piece = self.piece_from(place);
            let start = piece.map_or(i64::MAX, |piece| piece.first() as i64);
            next += match piece.filter(|_| start <= place) {
                Some(piece) => {
                    let count = wanted.min(end_of(piece) - place);
                    append_states(piece, place as u64, count as usize, out);
                    count
                }
                None => {
                    let count = wanted.min(start.saturating_sub(place));
                    out.extend(std::iter::repeat_n(NO_STATE, count as usize));
                    count
                }
            };
        }
    }

    /// Returns the first piece that ends after this place.
    fn piece_from(&mut self, place: i64) -> Option<&Events> {
        self.load(place);
        self.pieces.get(self.pieces.partition_point(|piece| end_of(piece) <= place))
    }

    /// Reads on until a piece ends after this place, or the list ends.
    fn load(&mut self, place: i64) {
        while self.pieces.back().is_none_or(|last| end_of(last) <= place) {
            let Some(piece) = self.rest.as_mut().and_then(Iterator::next) else {
                self.rest = None;
                return;
            };
            self.note(&piece);
            while self.held > MAX_HELD {
                self.drop_first();
            }
            match self.every == 1 && piece.is_gapless() {
                true => self.hold(piece),
                false => self.thin(&piece),
            }
        }
    }

    fn note(&mut self, pulses: &Events) {
        let first = if self.listed.is_empty() { pulses.first() as i64 } else { self.listed.start };
        self.listed = first..self.listed.end.max(end_of(pulses));
        self.by_intensity
            .iter_mut()
            .zip(pulses.by_intensity())
            .for_each(|(sum, count)| *sum += count);
    }

    fn thin(&mut self, pulses: &Events) {
        let most = if pulses.is_gapless() { usize::MAX } else { PIECE_WITH_GAPS };
        let mut places = places_of(pulses, self.every as u64).peekable();
        while places.peek().is_some() {
            self.hold(packed(places.by_ref().take(most)));
        }
    }

    fn hold(&mut self, piece: Events) {
        if piece.shape().len > 0 {
            self.held += piece.shape().len;
            self.pieces.push_back(piece);
        }
    }

    fn drop_first(&mut self) {
        self.held -= self.pieces.pop_front().map_or(self.held, |first| first.shape().len);
    }
}

/// Lists the pulses whose index is a multiple of `every`, each with its place.
fn places_of(pulses: &Events, every: u64) -> impl Iterator<Item = (u64, Event)> + '_ {
    let mut finder = pulses.finder();
    let mut from = 0;
    std::iter::from_fn(move || {
        loop {
            let place = finder.next_index(from)?.div_ceil(every);
            let index = place.checked_mul(every)?;
            from = index.checked_add(every)?;
            if let Some(pulse) = finder.find(index) {
                return Some((place, pulse));
            }
        }
    })
}

fn packed(places: impl Iterator<Item = (u64, Event)>) -> Events {
    let mut packer = Packer::new();
    let pushed = places.into_iter().try_for_each(|(place, pulse)| packer.push(place, pulse));
    pushed.and(packer.finish(false, None)).expect("a part of a batch is no larger than a batch")
}

fn end_of(piece: &Events) -> i64 {
    piece.end() as i64
}

/// Appends the states of so many places of a piece, from `first` on.
fn append_states(piece: &Events, first: u64, count: usize, out: &mut WipedVec<u8>) {
    if !piece.is_gapless() {
        let mut pulses = piece.finder();
        let state = |place| pulses.find(place).map_or(NO_STATE, |pulse| pulse.detector() as u8);
        return out.extend((first..first + count as u64).map(state));
    }
    // Each of 8 bits goes to the low bit of a byte of its own.
    let spread = |bits: u64| {
        let marked = (bits & 0xff).wrapping_mul(0x0101_0101_0101_0101) & 0x8040_2010_0804_0201;
        (marked + 0x7f7f_7f7f_7f7f_7f7f) >> 7 & 0x0101_0101_0101_0101
    };
    let planes = piece.planes();
    let start = (first - piece.first()) as usize;
    let before = out.len();
    out.extend(std::iter::repeat_n(0, count));
    for (position, states) in (start..).step_by(64).zip(out[before..].chunks_mut(64)) {
        let [bits, bases] =
            [&planes.bits, &planes.bases].map(|plane| plane.expose().word_at(position));
        let bytes: [[u8; 8]; 8] = std::array::from_fn(|byte| {
            (spread(bits >> (8 * byte)) | spread(bases >> (8 * byte)) << 1).to_le_bytes()
        });
        states.copy_from_slice(&bytes.as_flattened()[..states.len()]);
    }
}
