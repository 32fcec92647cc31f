//! Frames: which wait for the line and which overtake, joining chunks, and how long the peer may take.

use super::condition::Cause;
use super::{Action, Link, Result};
use crate::proto::{self, frame::Kind};

/// Room for any message's fixed part, and for an `Open` that lists the most batches.
const SMALL_MESSAGE_BYTES: usize = 1 << 20;

/// What has come in on the current connection.
#[derive(Default)]
pub(super) struct Heard {
    /// The message whose chunks are arriving, and its block.
    partial: Option<(u64, Vec<u8>)>,
    /// When any frame last came.
    pub(super) any_ms: u64,
    /// When the peer last showed that it is sending, receiving or computing blocks.
    pub(super) progress_ms: u64,
    /// What it says keeps it from making blocks.
    pub(super) hindrance: Option<Cause>,
}

impl Link {
    /// Frames are for one connection: with none open they are dropped, and the next greeting makes up for them.
    pub(super) fn send(&mut self, kind: Kind) {
        match kind {
            Kind::Hello(_) => self.transmit(kind),
            _ if !self.is_open() => {}
            // These must keep their order among the blocks' messages.
            Kind::Holding(_) | Kind::Released(_) | Kind::Abort(_) => self.line.push_frame(kind),
            // Tags are among these, so they all leave in the order of their pads.
            _ => self.transmit(kind),
        }
    }

    pub(super) fn send_message(&mut self, block: u64, message: Vec<u8>) {
        if self.is_open() {
            self.line.push_message(block, message);
        }
    }

    /// Sends what the line has room for.
    pub(super) fn fill_line(&mut self) {
        if !self.is_open() {
            return;
        }
        for mut kind in self.line.release(self.now.steady_ms) {
            if let Kind::Ping(ping) = &mut kind {
                ping.is_working = self.flights.values().any(|flight| flight.is_working());
                ping.hindrance = self.hindrance.map_or("", Cause::name).into();
            }
            self.transmit(kind);
        }
    }

    pub(super) fn receive_ping(&mut self, ping: &proto::Ping) -> Result<()> {
        let (now, time_ms) = (self.now.steady_ms, ping.time_ms);
        let is_progress = if ping.is_answer {
            self.line.answered(time_ms, now)
        } else {
            self.send(Kind::Ping(proto::Ping { time_ms, is_answer: true, ..Default::default() }));
            self.heard.hindrance = Cause::named(&ping.hindrance);
            ping.is_working
        };
        if is_progress {
            self.heard.progress_ms = now;
        }
        Ok(())
    }

    /// How long the peer has sent nothing at all, though it owes the answer to a ping.
    pub(super) fn silence_ms(&self) -> u64 {
        let since = self.line.unanswered_since().map(|since| since.max(self.heard.any_ms));
        since.map_or(0, |since| self.now.steady_ms.saturating_sub(since))
    }

    /// Whether the peer has long owed a message, and has made no progress on any other either.
    pub(super) fn peer_is_overdue(&self) -> bool {
        let (now, timeout) = (self.now.steady_ms, self.policy.peer_timeout_ms);
        // It also gets a second for each megabit, to compute in.
        let bits: usize = self.flights.values().map(|flight| flight.plan.sifted_bits()).sum();
        let patience = timeout + bits as u64 / 1000;
        let owed = [self.blocks_owed_since(), self.openings.owed_since(), self.draws.owed_since()];
        let since = owed.into_iter().flatten().min().map(|since| since.max(self.heard.progress_ms));
        since.is_some_and(|since| since + patience <= now) || self.silence_ms() >= patience
    }

    pub(super) fn receive_chunk(&mut self, chunk: proto::Chunk) -> Result<()> {
        let block = chunk.block;
        let message = match self.heard.partial.take() {
            None => chunk.data,
            Some((begun, mut message)) if begun == block => {
                message.extend_from_slice(&chunk.data);
                message
            }
            Some(_) => return self.hang_up("it mixed the chunks of two messages"),
        };
        self.heard.progress_ms = self.now.steady_ms;
        let Some(flight) = self.flights.get(&block) else {
            return self.receive_stray_chunk(block, message, chunk.last);
        };
        if message.len() > SMALL_MESSAGE_BYTES + flight.largest_message() {
            return self.hang_up("it sent a message too large for its block");
        }
        if chunk.last {
            return self.receive_message(block, message);
        }
        self.heard.partial = Some((block, message));
        Ok(())
    }

    fn transmit(&mut self, kind: Kind) {
        self.actions.push(Action::Send(proto::Frame { serial: 0, kind: Some(kind) }));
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
        self.heard.partial = Some((block, message));
        Ok(())
    }
}
