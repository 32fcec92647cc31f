//! When a batch is written to disk, and so when its sender is told that it is queued.
//!
//! A batch of a long block usually leaves the queue as soon as its partner has come. Writing it, only to
//! shred it a moment later, would take a third of a fast link's time. So such a batch first waits in
//! memory, and its sender gets the reply once it has joined a block or has been written after all.

use super::Intake;
use crate::connection::Feature;
use crate::context::Context;
use crate::event::Waiter;
use crate::fault::Result;
use crate::store::{Keeping, QueuedBatch, bytes_on_disk};
use qdistill_core::events::BatchKind;
use qdistill_core::protocol::Role;

/// How long a batch waits to join a block before it is written.
const WAIT_MS: u64 = 200;
/// With a longer round trip, waiting for the peer would hold the device up for longer than writing does.
const MAX_ROUND_TRIP_SECONDS: f64 = 0.02;
/// After a batch has waited in vain, so many are written at once.
const WRITTEN_AT_ONCE: u32 = 16;
/// While the queue takes less than `max_flight_bytes` divided by this, its batches stay in memory too.
const COPIED_SHARE: u64 = 16;

/// A queued batch that is not on disk yet.
pub(super) struct Unwritten {
    due_ms: u64,
    /// Those who have sent it, unless they wait for its block's report.
    pub(super) senders: Vec<Waiter>,
}

impl Intake {
    /// Decides where a new batch is kept. `is_gathering` says whether a long block is taking batches.
    pub(super) fn keeping(
        &mut self,
        cx: &Context,
        batch: QueuedBatch,
        is_gathering: bool,
    ) -> Keeping {
        if self.policy.queue_in_memory {
            return Keeping::InMemory;
        }
        let spanned = batch.shape.span.map_or(0, |span| span.end - span.first);
        let is_of_long_block = batch.shape.kind() == BatchKind::Events
            && cx.peer.terms.has(Feature::LongBlocks)
            && !cx.is_draining
            && (is_gathering || spanned >= self.policy.long_block_pulses);
        let is_near =
            cx.peer.round_trip_seconds().is_some_and(|time| time <= MAX_ROUND_TRIP_SECONDS);
        // Alice needs no round trip to take a batch whose partner she knows of.
        let can_join_now =
            cx.policy.role == Role::Alice && self.queue.holding(batch.number).is_some();
        let is_wary = self.to_write_at_once > 0;
        self.to_write_at_once = self.to_write_at_once.saturating_sub(1);
        if is_of_long_block && (can_join_now && is_gathering || is_near && !is_wary) {
            Keeping::Unwritten
        } else {
            self.keeping_on_disk(bytes_on_disk(batch.bytes))
        }
    }

    /// Writes the batches that have waited long enough, or all if the link cannot go on gathering.
    pub(crate) fn write_due(&mut self, cx: &mut Context, is_gathering: bool) -> Result<()> {
        let cannot_join = cx.is_draining || !cx.peer.is_open();
        let is_due = |unwritten: &Unwritten| cannot_join || unwritten.due_ms <= cx.now.steady_ms;
        let due: Vec<_> = self.unwritten.extract_if(|_, unwritten| is_due(unwritten)).collect();
        for (number, unwritten) in due {
            // Behind a backlog the wait still helps, since it holds the device back.
            if !(self.queue.is_paired(number) && is_gathering) {
                self.to_write_at_once = WRITTEN_AT_ONCE;
            }
            cx.store.write_batch(number, self.keeping_on_disk(0))?;
            unwritten.reply(cx);
        }
        Ok(())
    }

    fn keeping_on_disk(&self, more_bytes: u64) -> Keeping {
        let is_short =
            self.queue.disk_bytes() + more_bytes <= self.policy.max_flight_bytes / COPIED_SHARE;
        if is_short { Keeping::Both } else { Keeping::OnDisk }
    }
}

impl Unwritten {
    pub(super) fn new(now: u64) -> Self {
        Self { due_ms: now + WAIT_MS, senders: Vec::new() }
    }

    /// Has it written at the next opportunity.
    pub(super) fn hurry(&mut self) {
        self.due_ms = 0;
    }

    /// Tells the senders that the batch is taken.
    pub(super) fn reply(self, cx: &mut Context) {
        self.senders.into_iter().for_each(|sender| cx.reply(sender, Ok(None)));
    }
}
