//! Reading events from their packed forms, in pieces that are cut anywhere.
//! `proto/qdistill/v1/ingest.proto` gives both forms.

use super::frames::Frames;
use super::list::MAX_PACKED_BYTES;
use super::places::MAX_INDEX;
use super::runs::Runs;
use super::{Events, EventsError, Packer};
use crate::bits::MAX_BLOCK_BITS;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Form {
    /// Four bits for each event.
    Runs,
    /// Frames with a string of bits for each field. The store keeps this form.
    Planes,
}

/// Its memory grows with the bytes that come, not with what they claim.
pub(crate) struct Unpacker {
    reader: Reader,
    packer: Packer,
    expected: Option<usize>,
    bytes: usize,
}

enum Reader {
    Runs(Runs),
    Planes(Frames),
}

/// Reads `N` varints.
pub(super) struct Numbers<const N: usize> {
    values: [u64; N],
    whole: usize,
    shift: u32,
}

impl Unpacker {
    /// `expected` is the number of events that a header has announced.
    pub(crate) fn new(form: Form, expected: Option<usize>) -> Self {
        let reader = match form {
            Form::Runs => Reader::Runs(Runs::new()),
            Form::Planes => Reader::Planes(Frames::new()),
        };
        Self { reader, packer: Packer::expecting(expected.unwrap_or(0)), expected, bytes: 0 }
    }

    pub(crate) fn push(&mut self, bytes: &[u8]) -> Result<(), EventsError> {
        self.bytes += bytes.len();
        // The limits are checked before one piece can make many events.
        for piece in bytes.chunks(1 << 20) {
            match &mut self.reader {
                Reader::Runs(runs) => runs.read(piece, &mut self.packer),
                Reader::Planes(frames) => frames.read(piece, &mut self.packer),
            }
            .map_err(EventsError::Malformed)?;
            let len = self.packer.places.len();
            if let Some(announced) = self.expected.filter(|&expected| len > expected) {
                return Err(EventsError::MoreThan { announced });
            }
            if len > MAX_BLOCK_BITS
                || self.bytes.max(self.packer.places.gap_bytes()) > MAX_PACKED_BYTES
            {
                return Err(EventsError::TooLarge);
            }
        }
        Ok(())
    }

    /// The arguments are those of [`Packer::finish`].
    pub(crate) fn finish(
        self,
        has_intensities: bool,
        rows: Option<u64>,
    ) -> Result<Events, EventsError> {
        match &self.reader {
            Reader::Runs(runs) => runs.check_end(),
            Reader::Planes(frames) => frames.check_end(),
        }
        .map_err(EventsError::Malformed)?;
        match (self.expected, self.packer.places.len()) {
            (Some(announced), found) if found != announced => {
                Err(EventsError::Count { announced, found })
            }
            _ => self.packer.finish(has_intensities, rows),
        }
    }
}

impl<const N: usize> Numbers<N> {
    pub(super) fn new() -> Self {
        Self { values: [0; N], whole: 0, shift: 0 }
    }

    /// Whether it has read nothing since it last gave its numbers.
    pub(super) fn is_idle(&self) -> bool {
        self.whole == 0 && self.shift == 0
    }

    /// `None` if the bytes end first.
    #[inline]
    pub(super) fn read(&mut self, bytes: &mut &[u8]) -> Result<Option<[u64; N]>, &'static str> {
        while let Some(&byte) = bytes.split_off_first() {
            if self.shift == 63 && byte > 1 {
                return Err("a varint is too long");
            }
            self.values[self.whole] |= u64::from(byte & 0x7f) << self.shift;
            (self.whole, self.shift) =
                if byte < 0x80 { (self.whole + 1, 0) } else { (self.whole, self.shift + 7) };
            if self.whole == N {
                return Ok(Some(std::mem::replace(self, Self::new()).values));
            }
        }
        Ok(None)
    }
}

/// The index that lies `gap` after `next`, if `count` pulses from there on are possible.
pub(super) fn index_after(next: u64, gap: u64, count: u64) -> Result<u64, &'static str> {
    let first = next.saturating_add(gap);
    if first.saturating_add(count) <= MAX_INDEX + 1 {
        Ok(first)
    } else {
        Err("an index must be below 2^63 - 1")
    }
}
