//! Frames: sending them, and cutting block messages into chunks and joining them again.

use super::{Action, Link, Result};
use crate::proto::{self, frame::Kind};

const CHUNK_BYTES: usize = 256 << 10;

/// Room for any message's fixed part, and for an `Open` that lists the most batches.
const SMALL_MESSAGE_BYTES: usize = 1 << 20;

impl Link {
    /// Frames are for one connection: with none open they are dropped, and the next greeting makes up for them.
    pub(super) fn send(&mut self, kind: Kind) {
        if self.is_open() || matches!(kind, Kind::Hello(_)) {
            self.actions.push(Action::Send(proto::Frame { serial: 0, kind: Some(kind) }));
        }
    }

    pub(super) fn send_message(&mut self, block: u64, message: &[u8]) {
        let count = message.len().div_ceil(CHUNK_BYTES);
        for (index, data) in message.chunks(CHUNK_BYTES).enumerate() {
            self.send(Kind::Chunk(proto::Chunk {
                block,
                data: data.into(),
                last: index + 1 == count,
            }));
        }
    }

    pub(super) fn receive_chunk(&mut self, chunk: proto::Chunk) -> Result<()> {
        let block = chunk.block;
        let message = match self.partial.take() {
            None => chunk.data,
            Some((begun, mut message)) if begun == block => {
                message.extend_from_slice(&chunk.data);
                message
            }
            Some(_) => return self.hang_up("it mixed the chunks of two messages"),
        };
        let due = self.due();
        let Some(flight) = self.flights.get_mut(&block) else {
            return self.receive_stray_chunk(block, message, chunk.last);
        };
        flight.heard(due);
        if message.len() > SMALL_MESSAGE_BYTES + flight.largest_message() {
            return self.hang_up("it sent a message too large for its block");
        }
        if chunk.last {
            return self.receive_message(block, message);
        }
        self.partial = Some((block, message));
        Ok(())
    }

    /// A chunk for no block in flight opens one, or comes late for one that was aborted.
    fn receive_stray_chunk(&mut self, block: u64, message: Vec<u8>, last: bool) -> Result<()> {
        if !self.may_open(block) {
            return Ok(());
        }
        if message.len() > SMALL_MESSAGE_BYTES {
            return self.hang_up("its opening message is too large");
        }
        if last {
            return self.receive_open(block, message);
        }
        self.partial = Some((block, message));
        Ok(())
    }
}
