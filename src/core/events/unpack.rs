//! Reading events from their packed forms, in pieces that may be cut anywhere.
//! `proto/qdistill/v1/ingest.proto` specifies both forms.

use super::frames::Frames;
use super::runs::Runs;
use super::{Events, EventsError, Packer, Sieve};

/// A way of packing events into bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// The events are in runs of consecutive pulses, with four bits for each event.
    Runs,
    /// The events are in frames, with a string of bits for each field. The store keeps this form.
    Planes,
}

/// A reader of packed events. Its memory grows with the bytes that arrive, and not with the counts
/// that they claim.
pub struct Unpacker {
    reader: Reader,
    packer: Packer,
    expected: Option<usize>,
    bytes: usize,
}

enum Reader {
    Runs(Runs),
    Planes(Frames),
}

impl Unpacker {
    /// Starts reading events in `form`. `expected` is the number of events that a header has
    /// announced, if any.
    pub fn new(form: Form, expected: Option<usize>) -> Self {
        Self::through(None, form, expected)
    }

    /// Does as [`Self::new`], for events that go through `sieve` if there is one.
    pub fn through(sieve: Option<Sieve>, form: Form, expected: Option<usize>) -> Self {
        let reader = match form {
            Form::Runs => Reader::Runs(Runs::new()),
            Form::Planes => Reader::Planes(Frames::new()),
        };
        Self { reader, packer: Packer::through(sieve, expected.unwrap_or(0)), expected, bytes: 0 }
    }

    /// Reads the next piece of the packed bytes.
    pub fn push(&mut self, bytes: &[u8]) -> Result<(), EventsError> {
        self.bytes += bytes.len();
        // The limits are checked before one piece can make many events.
        for piece in bytes.chunks(1 << 20) {
            match &mut self.reader {
                Reader::Runs(runs) => runs.read(piece, &mut self.packer),
                Reader::Planes(frames) => frames.read(piece, &mut self.packer),
            }
            .map_err(EventsError::Malformed)?;
            let len = self.packer.len();
            if let Some(announced) = self.expected.filter(|&expected| len > expected) {
                return Err(EventsError::MoreThan { announced });
            }
            if self.packer.is_too_large(self.bytes) {
                return Err(EventsError::TooLarge);
            }
        }
        Ok(())
    }

    /// Completes the list, and refuses one that is cut short or not of the announced length. The
    /// arguments are the same as for [`Packer::finish`].
    pub fn finish(self, has_intensities: bool, rows: Option<u64>) -> Result<Events, EventsError> {
        match &self.reader {
            Reader::Runs(runs) => runs.check_end(),
            Reader::Planes(frames) => frames.check_end(),
        }
        .map_err(EventsError::Malformed)?;
        match (self.expected, self.packer.len()) {
            (Some(announced), found) if found != announced => {
                Err(EventsError::Count { announced, found })
            }
            _ => self.packer.finish(has_intensities, rows),
        }
    }
}
