//! Building a list of events, in the order of their rising pulse indices.

use super::indices::{MAX_INDEX, PulseIndicesBuilder};
use super::list::{EventsBuilder, MAX_PACKED_BYTES};
use super::sieve::Sieving;
use super::{Basis, Event, Events, EventsError, PlanesBuilder, Sieve};
use crate::bits::MAX_BLOCK_BITS;

/// A builder of [`Events`].
pub struct Packer {
    pub(super) indices: PulseIndicesBuilder,
    pub(super) planes: PlanesBuilder,
    /// The number of events at which these go to the sieve or, with no sieve, the list is full.
    room: usize,
    /// The index after the last event that has gone to the sieve.
    sieved_end: u64,
    sieving: Option<Box<Sieving>>,
}

impl Packer {
    /// Starts an empty list.
    pub fn new() -> Self {
        Self::expecting(0)
    }

    pub(super) fn expecting(events: usize) -> Self {
        Self {
            indices: PulseIndicesBuilder::expecting(events),
            planes: PlanesBuilder::expecting(events),
            room: MAX_BLOCK_BITS,
            sieved_end: 0,
            sieving: None,
        }
    }

    /// Starts an empty list that goes through `sieve`, if there is one. `events` is the number that
    /// has been announced, or 0.
    pub fn through(sieve: Option<Sieve>, events: usize) -> Self {
        let Some(sieve) = sieve else { return Self::expecting(events) };
        let room = sieve.first_piece;
        Self {
            room,
            sieving: Some(Box::new(Sieving::new(sieve))),
            ..Self::expecting(events.min(room))
        }
    }

    /// Returns the lowest pulse index that may come next.
    #[inline]
    pub fn end(&self) -> u64 {
        self.indices.end().max(self.sieved_end)
    }

    /// Returns whether its sieve has begun to erase events.
    pub fn has_erased(&self) -> bool {
        self.sieved_end > 0
    }

    /// Appends an event, and refuses one that would make the batch too large.
    ///
    /// # Panics
    ///
    /// If `index` is below [`Self::end`] or above [`MAX_INDEX`].
    #[inline]
    pub fn push(&mut self, index: u64, event: Event) -> Result<(), EventsError> {
        assert!((self.end()..=MAX_INDEX).contains(&index), "the indices do not rise");
        if self.indices.len() == self.room || self.indices.gap_bytes() > MAX_PACKED_BYTES {
            self.sieve_if_due();
            if self.indices.len() > 0 || self.has_ended() {
                return Err(EventsError::TooLarge);
            }
        }
        self.indices.push(index);
        self.planes.push(event);
        Ok(())
    }

    /// Appends `count` cross clicks, so that sifting will count them.
    pub(crate) fn push_cross_clicks(&mut self, count: u64) -> Result<(), EventsError> {
        (0..count).try_for_each(|_| {
            self.push(self.end(), Event::new(false, Basis::Z, Event::CROSS_CLICK))
        })
    }

    /// Completes the list. If the events had no pulse indices of their own and were numbered by
    /// their rows in a file, `rows` is the number of those rows, including Bob's empty ones.
    pub fn finish(
        mut self,
        has_intensities: bool,
        rows: Option<u64>,
    ) -> Result<Events, EventsError> {
        let (kept, erased) = match self.sieving.take().filter(|_| self.has_erased()) {
            Some(mut sieving) => {
                sieving.pass(self.finish(false, None));
                sieving.finish()?
            }
            None => (EventsBuilder { indices: self.indices, planes: self.planes }, None),
        };
        Events::new(kept, erased, has_intensities, rows)
    }

    /// Returns the number of events so far, erased or not.
    pub(super) fn len(&self) -> usize {
        self.indices.len() + self.sieving.as_ref().map_or(0, |sieving| sieving.len())
    }

    /// Returns whether it holds more than it may. With a sieve, a whole frame may follow a full piece.
    pub(super) fn is_too_large(&self, bytes_read: usize) -> bool {
        let (most, bytes) = match self.sieving {
            Some(_) => (MAX_BLOCK_BITS + self.room, 0),
            None => (MAX_BLOCK_BITS, bytes_read),
        };
        self.indices.len() > most
            || bytes.max(self.indices.gap_bytes()) > MAX_PACKED_BYTES
            || self.has_ended()
    }

    fn has_ended(&self) -> bool {
        self.sieving.as_ref().is_some_and(|sieving| sieving.has_ended())
    }

    /// Gives the events so far to the sieve, if there is one and they are enough. Their planes must be
    /// complete.
    #[cold]
    pub(super) fn sieve_if_due(&mut self) {
        let is_due = self.indices.len() >= self.room;
        let Some(mut sieving) = self.sieving.take_if(|_| is_due) else { return };
        let room = sieving.sieve.piece;
        let next = Self { room, sieved_end: self.end(), ..Self::expecting(room) };
        sieving.pass(std::mem::replace(self, next).finish(false, None));
        self.sieving = Some(sieving);
    }
}
