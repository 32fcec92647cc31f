//! The packed form of events that uses bit planes.
//!
//! The data is a series of frames. A frame begins with three varints: its kind, the number of
//! pulses skipped before it, and its length. Any mask or gaps follow, and then each plane, padded
//! to whole bytes.

use prost::encoding::encode_varint;

use super::indices::Encoding;
use super::varints::{Varints, index_after};
use super::{Events, Packer, PackingError};
use crate::bits::{Bits, SecretBits};
use crate::simd::bytes_of;

/// A frame's kind is a set of flags. These two say that the planes of the level's low and high bit
/// are present. If neither [`MASK`] nor [`GAPS`] is set, every pulse has an event.
const LEVELS: [u64; 2] = [1, 2];
const MASK: u64 = 4;
const GAPS: u64 = 8;

/// The order of the planes in a frame. Each is named by the position of its bit in an event's code.
const ORDER: [usize; 4] = [3, 2, 0, 1];

const MAX_LENGTH: u64 = 1 << 36;

/// A reader of frames, which takes their bytes in pieces that may be cut anywhere.
pub(super) struct Frames {
    header: Varints<3>,
    gap: Varints<1>,
    kind: u64,
    part: Option<Part>,
    /// The number of bits or gaps of the current part that are still to come.
    left: u64,
    /// The index of the next pulse.
    next: u64,
    /// The number of events in the current frame.
    events: u64,
}

/// A part of a frame, after its header.
#[derive(Clone, Copy, PartialEq)]
enum Part {
    Mask,
    Gaps,
    /// A plane, named by its position in [`ORDER`].
    Plane(usize),
}

impl Frames {
    pub(super) fn new() -> Self {
        Self {
            header: Varints::new(),
            gap: Varints::new(),
            kind: 0,
            part: None,
            left: 0,
            next: 0,
            events: 0,
        }
    }

    /// Reads the next piece, and appends its events to `out`.
    pub(super) fn read(&mut self, mut bytes: &[u8], out: &mut Packer) -> Result<(), PackingError> {
        while !bytes.is_empty() {
            match self.part {
                None => self.header.read(&mut bytes)?.map_or(Ok(()), |header| self.open(header))?,
                Some(Part::Gaps) => {
                    let Some([gap]) = self.gap.read(&mut bytes)? else { break };
                    let index = index_after(self.next, gap, 1)?;
                    out.indices.push(index);
                    self.next = index + 1;
                    self.left -= 1;
                }
                Some(Part::Mask) => {
                    let (packed, count) = self.take(&mut bytes)?;
                    let mask = SecretBits::from(Bits::from_packed_prefix(packed, count));
                    self.events += out.indices.push_mask(self.next, mask.expose()) as u64;
                    self.next += count as u64;
                }
                Some(Part::Plane(position)) => {
                    let (packed, count) = self.take(&mut bytes)?;
                    let plane = out.planes.plane(ORDER[position]);
                    let (whole, rest) = packed.split_at(count / 8);
                    plane.push_packed(whole);
                    rest.iter()
                        .for_each(|last| plane.push_word(last.reverse_bits().into(), count % 8));
                    if position == 0 && self.kind & (MASK | GAPS) == 0 {
                        out.indices.push_run(self.next, count);
                        self.next += count as u64;
                    }
                }
            }
            while self.left == 0 && self.part.is_some() {
                self.next_part(out);
            }
        }
        Ok(())
    }

    /// Refuses data that ends in the middle of a frame.
    pub(super) fn check_end(&self) -> Result<(), PackingError> {
        if self.part.is_none() && self.header.is_idle() {
            Ok(())
        } else {
            Err(PackingError::CutFrame)
        }
    }

    fn open(&mut self, [kind, skipped, length]: [u64; 3]) -> Result<(), PackingError> {
        if kind >= MASK | GAPS {
            return Err(PackingError::FrameKind);
        }
        if !(1..=MAX_LENGTH).contains(&length) {
            return Err(PackingError::FrameLength);
        }
        self.next = index_after(self.next, skipped, length)?;
        self.kind = kind;
        self.left = length;
        (self.part, self.events) = match kind & (MASK | GAPS) {
            MASK => (Some(Part::Mask), 0),
            GAPS => (Some(Part::Gaps), length),
            _ => (Some(Part::Plane(0)), length),
        };
        Ok(())
    }

    /// Takes as much of the current mask or plane as has arrived. Returns its bytes, and the number
    /// of bits that they hold.
    fn take<'a>(&mut self, bytes: &mut &'a [u8]) -> Result<(&'a [u8], usize), PackingError> {
        let count = self.left.min(8 * bytes.len().min(1 << 16) as u64) as usize;
        let packed;
        (packed, *bytes) = bytes.split_at(count.div_ceil(8));
        self.left -= count as u64;
        match packed.get(count / 8) {
            Some(last) if last << (count % 8) != 0 => Err(PackingError::PlanePadding),
            _ => Ok((packed, count)),
        }
    }

    /// Moves on to the frame's next plane, or past the frame's end.
    fn next_part(&mut self, out: &mut Packer) {
        let after = if let Some(Part::Plane(position)) = self.part { position + 1 } else { 0 };
        let next = (after..ORDER.len())
            .find(|&position| position < 2 || self.kind & LEVELS[position - 2] != 0);
        self.part = next.map(Part::Plane);
        self.left = self.events;
        if next.is_none() {
            out.planes.advance(self.events as usize);
            out.sieve_if_due();
        }
    }
}

impl Events {
    /// Returns the number of bytes that [`Self::pack`] gives. The peer is told it before P1, so it
    /// depends on the pulse indices alone.
    pub(crate) fn packed_len(&self) -> usize {
        let indices = self.indices();
        let plane = self.indices().len().div_ceil(8);
        let mask = indices.mask().map_or(0, |mask| mask.len().div_ceil(8));
        self.header().len() + self.gaps().len() + mask + ORDER.len() * plane
    }

    /// Gives `sink` the events as one frame, or nothing if there are none. How the bytes are cut
    /// into pieces depends on the events alone.
    pub fn pack(&self, sink: &mut dyn FnMut(&[u8])) {
        sink(&self.header());
        sink(self.gaps());
        self.indices().mask().into_iter().for_each(|mask| mask.pack(sink));
        for plane in ORDER.map(|position| self.planes().by_code()[position]) {
            match plane.is_empty() {
                true => Bits::zeros(self.indices().len()).pack(sink),
                false => plane.pack(sink),
            }
        }
    }

    /// Does the work of [`Raw::show_bytes`](super::Raw::show_bytes).
    pub(super) fn show_bytes(&self, sink: &mut dyn FnMut(&[u8])) {
        sink(&self.header());
        sink(self.gaps());
        for string in self.indices().mask().into_iter().chain(self.planes().by_code()) {
            sink(&string.len().to_le_bytes());
            sink(bytes_of(string.words()));
        }
    }

    fn header(&self) -> Vec<u8> {
        let indices = self.indices();
        let levels = LEVELS[0] | LEVELS[1];
        let mut header = Vec::new();
        let varints = match indices.encoding() {
            _ if indices.len() == 0 => return header,
            Encoding::All => [levels, indices.first(), indices.len() as u64],
            Encoding::Mask(mask) => [levels | MASK, indices.first(), mask.len() as u64],
            Encoding::Gaps(_) => [levels | GAPS, 0, indices.len() as u64],
        };
        varints.into_iter().for_each(|number| encode_varint(number, &mut header));
        header
    }

    fn gaps(&self) -> &[u8] {
        if let Encoding::Gaps(gaps) = self.indices().encoding() { gaps } else { &[] }
    }
}
