//! What the intake has to say of the link's condition.

use super::queue::{SETTLE_MS, Strays};
use super::{Demand, Intake};
use crate::context::Context;
use crate::problem::{Cause, Condition};
use crate::store::StoreResult;

/// How long several batches may go without a partner before that is a problem. A single batch gets
/// the peer's time-out.
const STRAYS_MS: u64 = 10_000;

impl Intake {
    pub(crate) fn is_short_of_disk(&self, cx: &Context) -> bool {
        self.wanted_disk > 0 && cx.store.free_bytes() < self.wanted_disk
    }

    /// Adds its figures and its problems.
    pub(crate) fn describe(
        &self,
        cx: &Context,
        demand: Demand,
        status: &mut Condition,
    ) -> StoreResult<()> {
        let unpaired =
            self.queue.iter().filter(|queued| !self.queue.is_paired(queued.batch.number));
        status.unpaired_batches = if cx.peer.is_open() { unpaired.count() as u64 } else { 0 };
        status.queued_bits = self.queue.bits();
        status.queued_bytes = self.queue.disk_bytes();
        status.next_batch = self.next_batch(cx)?;
        if self.has_let_pairs_expire {
            let problem = "paired batches expire before they fill a block: lower block_bits, or raise expiry_seconds";
            status.add_problem(Cause::Expiry, problem);
        }
        self.judge_queue(cx, demand, status);
        Ok(())
    }

    fn judge_queue(&self, cx: &Context, demand: Demand, status: &mut Condition) {
        let mut report = |is_problem: bool, text: String| match is_problem {
            true => status.add_problem(Cause::Unpaired, text),
            false => status.notices.push(text),
        };
        let held_back = self.queue.iter().filter(|queued| queued.batch.is_held_back).count();
        if held_back > 0 {
            let text = format!(
                "{held_back} of the queued batches were taken under other source settings, and join no \
                 block under these: go back to those settings, or run `qdistill flush`"
            );
            report(!self.has_taken_a_batch, text);
        }
        let sides = [("this node", "the peer's"), ("the peer", "this node's")];
        for (strays, (holder, other)) in self.queue.strays(cx.now.steady_ms).into_iter().zip(sides)
        {
            let Some(Strays { count, latest, since_ms }) = strays else { continue };
            let patience = if count > 1 { STRAYS_MS } else { cx.policy.peer_timeout_ms };
            let is_problem = self.queue.has_overflowed || cx.now.steady_ms >= since_ms + patience;
            let text = format!(
                "{holder} has batches with no partner, {count} in all and up to number {latest}: \
                 {other} device has stopped, numbers its batches otherwise, or gives them other lengths"
            );
            if is_problem || cx.now.steady_ms >= since_ms + SETTLE_MS {
                report(is_problem, text);
            }
        }
        let is_idle = cx.peer.is_open() && !demand.is_busy;
        if is_idle && !demand.is_gathering && self.queue.is_filling(cx.now.steady_ms) {
            let wanted = self.policy.block_bits;
            report(
                false,
                format!("the paired batches wait for more, since block_bits is {wanted}"),
            );
        }
    }
}
