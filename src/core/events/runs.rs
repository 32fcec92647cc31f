//! The packed form of events that uses runs of consecutive pulses.
//!
//! A run is a varint that counts the pulses skipped before it, a varint that counts its events, and
//! then the events. Those are packed two to a byte, with the first in the high half.

use prost::encoding::encode_varint;

use super::varints::{Varints, index_after};
use super::{Events, Packer, PackingError};
use crate::bits::{MAX_BLOCK_BITS, WipedBytes};

/// The number of events of short runs that are unpacked at a time.
const PIECE: usize = 1 << 12;
/// The most events that a short run has.
const SHORT: usize = 16;

/// A reader of runs, which takes their bytes in pieces that may be cut anywhere.
pub(super) struct Runs {
    header: Varints<2>,
    /// The pulse index of the next event in the current run.
    next: u64,
    /// The number of events of the current run that are still to come.
    left: usize,
    /// Working space for the events of short runs. It holds the code of each, and then the gap
    /// before each.
    short: WipedBytes,
}

impl Runs {
    pub(super) fn new() -> Self {
        Self {
            header: Varints::new(),
            next: 0,
            left: 0,
            short: WipedBytes::zeros(2 * (PIECE + SHORT)),
        }
    }

    /// Reads the next piece, and appends its events to `out`.
    pub(super) fn read(&mut self, mut bytes: &[u8], out: &mut Packer) -> Result<(), PackingError> {
        out.sieve_if_due();
        while !bytes.is_empty() {
            if self.left > 0 {
                let count = self.left.min(2 * bytes.len());
                let nibbles;
                (nibbles, bytes) = bytes.split_at(count.div_ceil(2));
                if count % 2 == 1 && nibbles[count / 2] & 0xf != 0 {
                    return Err(PackingError::RunPadding);
                }
                if count == 1 {
                    out.indices.push(self.next)
                } else {
                    out.indices.push_run(self.next, count)
                }
                out.planes.push_nibbles(nibbles, count);
                self.next += count as u64;
                self.left -= count;
            } else if !(self.header.is_idle() && self.read_short(&mut bytes, out)?)
                && let Some([gap, count]) = self.header.read(&mut bytes)?
            {
                if count == 0 || count > MAX_BLOCK_BITS as u64 {
                    return Err(PackingError::RunLength);
                }
                self.next = index_after(out.end(), gap, count)?;
                self.left = count as usize;
            }
        }
        Ok(())
    }

    /// Refuses data that ends in the middle of a run.
    pub(super) fn check_end(&self) -> Result<(), PackingError> {
        match self.left {
            _ if !self.header.is_idle() => Err(PackingError::CutVarint),
            0 => Ok(()),
            _ => Err(PackingError::CutRun),
        }
    }

    /// Reads runs of the kind that is usual for detections: a few events after a gap of one byte.
    /// Returns whether there were any.
    fn read_short(&mut self, bytes: &mut &[u8], out: &mut Packer) -> Result<bool, PackingError> {
        // A gap counts from the last event, which the list must therefore still hold.
        if out.indices.len() == 0 || !out.indices.has_room_for_short_gaps(PIECE + SHORT) {
            return Ok(false);
        }
        let [codes, gaps] = self.short.as_chunks_mut::<{ PIECE + SHORT }>().0 else {
            unreachable!()
        };
        let mut rest = *bytes;
        let mut count = 0;
        let mut padding = 0;
        while count < PIECE
            && let Some(run @ &[gap @ ..0x80, events, two, ..]) =
                rest.first_chunk::<{ 2 + SHORT / 2 }>()
        {
            // Both events are written, and the second is written over if the run has only one.
            [codes[count], codes[count + 1]] = [two >> 4, two & 0xf];
            [gaps[count], gaps[count + 1]] = [gap, 0];
            let events = usize::from(events);
            if (1..=2).contains(&events) {
                padding |= two & (0xf * (events as u8 % 2));
                rest = &rest[3..];
            } else if (3..=SHORT).contains(&events) {
                for (pair, byte) in
                    codes[count..][..SHORT].as_chunks_mut().0.iter_mut().zip(&run[2..])
                {
                    *pair = [byte >> 4, byte & 0xf];
                }
                gaps[count + 1..][..SHORT - 1].fill(0);
                padding |= run[1 + events.div_ceil(2)] & (0xf * (events as u8 % 2));
                rest = &rest[2 + events.div_ceil(2)..];
            } else {
                break;
            }
            count += events;
        }
        if count > 0 {
            out.indices.push_short_gaps(&gaps[..count]);
            out.planes.push_codes(&codes[..count]);
        }
        *bytes = rest;
        if padding == 0 { Ok(count > 0) } else { Err(PackingError::RunPadding) }
    }
}

impl Events {
    /// Packs the events as runs, the form that every version of the daemon takes.
    pub fn to_runs(&self) -> WipedBytes {
        let mut packed = WipedBytes::default();
        let mut remaining = self.indices().iter().peekable();
        let mut end = 0;
        let mut done = 0;
        while let Some(first) = remaining.next() {
            let count = (1..)
                .find(|&count| remaining.next_if_eq(&(first + count as u64)).is_none())
                .unwrap_or(1usize);
            let out = packed.with_room(20 + count.div_ceil(2));
            encode_varint(first - end, out);
            encode_varint(count as u64, out);
            let code = |at: usize| if at < count { self.planes().get(done + at).code() } else { 0 };
            out.extend((0..count).step_by(2).map(|at| code(at) << 4 | code(at + 1)));
            end = first + count as u64;
            done += count;
        }
        packed
    }
}
