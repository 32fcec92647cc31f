//! Taking batches from the device, telling the peer of them, and giving up those that join no block.

use super::condition::POOL_EMPTY;
use super::queue::{Queued, Waiter};
use super::{Action, Connection, Link, Offer, Record, Refusal, Result};
use crate::bits::MAX_BLOCK_BITS;
use crate::events::{Raw, Shape, Span};
use crate::proto::{self, frame::Kind};
use crate::protocol::{Batch, Role};
use crate::store::{QueuedBatch, bytes_on_disk};

/// It keeps the greeting, which lists them, within one frame.
const MAX_STORED_BLOCKS: u64 = 65_536;
const MAX_TOKEN_BYTES: usize = 32;
/// No batch takes the last of the disk, which draws and fetches need for the ledger.
const DISK_RESERVE: u64 = 512 << 10;

type Verdict<T = ()> = std::result::Result<T, Refusal>;

impl Link {
    /// Whether a batch is worth reading. One with a used number is: its bits say if it is a repeat.
    pub(super) fn admit(&mut self, offer: &Offer) -> Result<Verdict> {
        Ok(match self.check_offer(offer) {
            Ok(()) if !self.is_used(offer.number)? => match self.check_link(offer) {
                Ok(()) if self.store_is_full()? => Err(Refusal::StoreFull),
                Ok(()) => self.find_room(offer).map(drop),
                refused => refused,
            },
            verdict => verdict,
        })
    }

    pub(super) fn store_is_full(&self) -> Result<bool> {
        let bits = 8 * self.store.stored_bytes();
        Ok(bits >= self.policy.max_stored_bits || self.store.block_count()? >= MAX_STORED_BLOCKS)
    }

    /// Takes a batch that was admitted when its upload began.
    pub(super) fn submit(&mut self, offer: &Offer, raw: &Raw, reply: Waiter) -> Result<()> {
        let (number, now) = (offer.number, self.now.steady_ms);
        let answer = match self.take(offer, raw)? {
            Err(Refusal::BatchRepeated(_)) if offer.is_retry => Ok(None),
            Err(Refusal::BatchHeldBack(_)) if offer.is_retry && !offer.wait => Ok(None),
            Err(refusal @ Refusal::BatchUsed { .. }) => {
                self.numbering.note_clash(number, now);
                Err(refusal)
            }
            verdict => verdict.map(|()| None),
        };
        match self.queue.get(number).filter(|queued| queued.batch.closes) {
            Some(queued) if offer.wait && answer.is_ok() && !queued.is_awaited() => {
                queued.waiter = Some(reply)
            }
            _ => self.reply(reply, answer),
        }
        Ok(())
    }

    /// Above every number that is known to be taken.
    pub(super) fn next_batch(&self) -> Result<u64> {
        let last = self.store.last_spent()?.max(self.queue.last_number());
        Ok(last.map_or(1, |last| last + 1))
    }

    pub(super) fn announce_batches(&mut self) {
        let batches: Vec<_> = self.queue.iter().map(|queued| queued.batch).collect();
        batches.into_iter().for_each(|batch| self.announce(batch));
    }

    pub(super) fn peer_holds(&mut self, holding: proto::Holding) -> Result<()> {
        let (number, now) = (holding.number, self.now.steady_ms);
        if number > i64::MAX as u64 || holding.bits > MAX_BLOCK_BITS as u64 {
            return self.hang_up("it announced an impossible batch");
        }
        if self.store.is_spent(number)? {
            self.send(Kind::Released(proto::Released { number, spent: true }));
            return Ok(());
        }
        self.heard.progress_ms = now;
        self.pace.count_bits(holding.bits as usize, now);
        if !self.queue.peer_holds(holding, now) {
            return self.hang_up("it announced too many batches");
        }
        let Some(own) = self.queue.get(number).map(|queued| queued.batch) else { return Ok(()) };
        let dispute = self.queue.dispute(number, own.shape).filter(|_| !own.is_held_back);
        let (Some(refusal), Some(queued)) = (dispute, self.queue.get(number)) else {
            return Ok(());
        };
        tracing::warn!("{refusal}");
        // A submitter who can be told gets the batch back. One who was already thanked does not lose it.
        if queued.is_awaited() {
            return self.remove_batch(number, false, refusal).map(drop);
        }
        queued.batch.is_disputed = true;
        self.store.dispute_batch(number)
    }

    pub(super) fn peer_released(&mut self, released: proto::Released) -> Result<()> {
        let proto::Released { number, spent } = released;
        self.queue.peer_released(number);
        if spent {
            let refusal = Refusal::BatchUsed { number, next: self.next_batch()? };
            self.discard(number, "used-on-peer", refusal)?;
        }
        Ok(())
    }

    /// Spends the batches of an agreed block. Gives their bits, and those who wait for its report.
    pub(super) fn take_batches(&mut self, batches: &[Batch]) -> Result<(Vec<Raw>, Vec<Waiter>)> {
        let (mut parts, mut waiters) = (Vec::new(), Vec::new());
        for &Batch { number, .. } in batches {
            self.queue.peer_released(number);
            waiters.extend(self.queue.remove(number).and_then(|queued| queued.waiter));
            let raw = self.store.take_batch(number)?;
            // It was queued before this start, and the reply to it may have been lost then.
            if !self.numbering.knows(number) {
                self.numbering.remember(number, raw.shape(), &raw.to_packed());
            }
            parts.push(raw);
        }
        Ok((parts, waiters))
    }

    /// Hands back every batch whose submitter is waiting.
    pub(super) fn withdraw_awaited(&mut self, refusal: &Refusal) -> Result<()> {
        for number in self.queued_where(Queued::is_awaited) {
            self.remove_batch(number, false, refusal.clone())?;
        }
        Ok(())
    }

    pub(super) fn expire_batches(&mut self) -> Result<()> {
        for number in self.queued_where(|queued| queued.batch.expires <= self.clock_ms) {
            self.outcomes.has_let_pairs_expire |= self.queue.is_paired(number);
            self.discard(number, "expired", Refusal::BatchExpired(number))?;
        }
        Ok(())
    }

    pub(super) fn flush(&mut self) -> Result<u64> {
        let mut count = 0;
        for number in self.queued_where(|_| true) {
            count += u64::from(self.discard(number, "flushed", Refusal::BatchFlushed(number))?);
        }
        (self.queue.has_overflowed, self.wanted_disk) = (false, 0);
        Ok(count)
    }

    fn take(&mut self, offer: &Offer, raw: &Raw) -> Result<Verdict> {
        let fit = raw.check(self.policy.settings.side(self.policy.role));
        let fit = fit.map_err(|error| Refusal::Invalid(error.to_string()));
        let (number, shape, packed) = (offer.number, raw.shape(), raw.to_packed());
        match self.check_offer(offer).and(fit) {
            Ok(warning) => {
                warning.iter().for_each(|warning| tracing::warn!("batch {number}: {warning}"))
            }
            Err(refusal) => return Ok(Err(refusal)),
        }
        if self.is_used(number)? {
            return Ok(Err(match self.is_repeat(offer, shape, &packed)? {
                true => Refusal::BatchRepeated(number),
                false => Refusal::BatchUsed { number, next: self.next_batch()? },
            }));
        }
        // The same bits would be taken under today's settings, which they were not recorded with.
        if self.queue.get(number).is_some_and(|queued| queued.batch.is_held_back)
            && self.is_repeat(offer, shape, &packed)?
        {
            return Ok(Err(Refusal::BatchHeldBack(number)));
        }
        if self.numbering.suspects(number, self.queue.peer_has_since(number)) {
            return Ok(Err(Refusal::BatchSuspect { number, next: self.next_batch()? }));
        }
        let expires = self.clock_ms + self.policy.expiry_ms;
        let mut batch = QueuedBatch::new(number, shape, packed.len(), expires);
        match self.check_link(offer).and_then(|()| self.check_partner(batch)) {
            Ok(()) => {}
            refused => return Ok(refused),
        }
        match self.check_disk(batch).and_then(|()| self.find_room(offer)) {
            Ok(giving_way) => {
                for old in giving_way {
                    self.discard(old, "gave-way", Refusal::BatchGaveWay(old))?;
                }
            }
            // Uploads that were admitted together may pass the limit on bits, but not that on the disk.
            Err(Refusal::QueueFull) if self.queue.disk_bytes() < self.policy.max_queued_bytes => {}
            Err(refusal) => return Ok(Err(refusal)),
        }
        self.remove_batch(number, false, Refusal::BatchGaveWay(number))?;
        batch.closes = offer.wait || self.is_short_of_room(batch);
        self.store.queue_batch(batch, &packed)?;
        self.store.note_token(number, &offer.token)?;
        self.numbering.remember(number, shape, &packed);
        self.queue.insert(Queued { batch, waiter: None, arrived_ms: self.now.steady_ms });
        self.outcomes.has_taken_a_batch = true;
        self.announce(batch);
        Ok(Ok(()))
    }

    /// What would be wrong with a batch at any time.
    fn check_offer(&self, offer: &Offer) -> Verdict {
        let (own, changed) = (&self.policy.settings.source, self.store.state.source_changed_ms);
        let fault = if offer.number > i64::MAX as u64 {
            "a batch number must be below 2^63".into()
        } else if offer.token.len() > MAX_TOKEN_BYTES {
            format!("a batch's token may have at most {MAX_TOKEN_BYTES} bytes")
        } else if let Some(source) = offer.source.as_ref().filter(|source| *source != own) {
            format!(
                "the batch is of the source {}, but the daemon runs with {}. An edit of its \
                 configuration needs a restart",
                source.stamp(),
                own.stamp()
            )
        } else if offer.written_ms.is_some_and(|ms| ms < changed && changed <= self.now.wall_ms) {
            "it was written before the source's settings changed. If it was recorded with the new \
             ones, touch it and give it back its name"
                .into()
        } else {
            return Ok(());
        };
        Err(Refusal::Invalid(fault))
    }

    fn check_link(&self, offer: &Offer) -> Verdict {
        let difference = match &self.connection {
            Connection::Refused(reason) => Some(reason),
            _ => self.terms.difference.as_ref(),
        };
        match difference {
            // Its block cannot come, whereas a batch that nobody waits for can be kept until it can.
            Some(reason) if offer.wait => Err(Refusal::Disagreement(reason.clone())),
            _ if self.pool_is_empty() => Err(Refusal::Stopped(POOL_EMPTY.into())),
            _ => Ok(()),
        }
    }

    fn check_partner(&mut self, batch: QueuedBatch) -> Verdict {
        let number = batch.number;
        let Some(refusal) = self.queue.dispute(number, batch.shape) else { return Ok(()) };
        // The peer hears of it too, since either of the two may be the one to mend.
        self.announce(batch);
        self.send(Kind::Released(proto::Released { number, spent: false }));
        if let Some(kept) = self.queue.get(number).map(|queued| queued.batch) {
            self.announce(kept);
        }
        Err(refusal)
    }

    fn check_disk(&mut self, batch: QueuedBatch) -> Verdict {
        let wanted = bytes_on_disk(batch.bytes) + DISK_RESERVE;
        self.wanted_disk = if self.store.free_bytes() < wanted { wanted } else { 0 };
        if self.wanted_disk > 0 { Err(Refusal::DiskFull) } else { Ok(()) }
    }

    fn find_room(&mut self, offer: &Offer) -> Verdict<Vec<u64>> {
        let is_busy = self.blocks_in_flight() > 0;
        self.queue
            .make_room(offer, is_busy, &self.policy, self.now.steady_ms)
            .ok_or(Refusal::QueueFull)
    }

    /// Bob: whether his disk's share is full before he has a block's detections. Alice sees to her own.
    fn is_short_of_room(&self, batch: QueuedBatch) -> bool {
        let bytes = self.queue.usable_bytes() + bytes_on_disk(batch.bytes);
        let bits = self.queue.bits() + batch.shape.len as u64;
        self.policy.role == Role::Bob
            && bytes >= self.policy.max_queued_bytes
            && bits < self.policy.block_bits as u64
    }

    /// A batch that is held back, or that did not pair with the peer's, may be replaced.
    fn is_used(&mut self, number: u64) -> Result<bool> {
        let Some(own) = self.queue.get(number).map(|queued| queued.batch) else {
            return self.store.is_spent(number);
        };
        let is_in_doubt = own.is_disputed && !self.queue.is_paired(number);
        Ok(self.openings.includes(number) || !(own.is_held_back || is_in_doubt))
    }

    fn is_repeat(&mut self, offer: &Offer, shape: Shape, packed: &[u8]) -> Result<bool> {
        let number = offer.number;
        if !self.numbering.knows(number) && self.queue.get(number).is_some() {
            let (shape, packed) = self.store.read_batch(number)?;
            self.numbering.remember(number, shape, &packed);
        }
        match self.numbering.is_same(number, shape, packed) {
            Some(is_same) => Ok(is_same),
            None => self.store.has_token(number, &offer.token),
        }
    }

    fn announce(&mut self, batch: QueuedBatch) {
        let QueuedBatch { number, shape, bytes, closes, is_held_back, .. } = batch;
        let pulses = |Span { first, end, by_position }| proto::Pulses { first, end, by_position };
        let (bits, pulses) = (shape.len as u64, shape.span.map(pulses));
        if !is_held_back {
            self.send(Kind::Holding(proto::Holding { number, bits, closes, pulses, bytes }));
        }
    }

    fn queued_where(&self, test: impl Fn(&Queued) -> bool) -> Vec<u64> {
        self.queue.iter().filter(|queued| test(queued)).map(|queued| queued.batch.number).collect()
    }

    /// Erases a batch that was taken, and records why.
    fn discard(&mut self, batch: u64, reason: &'static str, refusal: Refusal) -> Result<bool> {
        let is_spent = matches!(refusal, Refusal::BatchUsed { .. });
        let was_queued = self.remove_batch(batch, is_spent, refusal.clone())?;
        if was_queued {
            tracing::warn!("a batch is discarded: {refusal}");
            self.actions.push(Action::Record(Record::Discard { batch, reason }));
        }
        Ok(was_queued)
    }

    /// Erases a queued batch, unless it has been proposed: the nonce then stands for these very bits.
    fn remove_batch(&mut self, number: u64, spent: bool, refusal: Refusal) -> Result<bool> {
        if self.openings.includes(number) {
            return Ok(false);
        }
        let Some(queued) = self.queue.remove(number) else { return Ok(false) };
        if spent {
            self.store.spend_batch(number)?
        } else {
            self.store.withdraw_batch(number)?
        }
        self.send(Kind::Released(proto::Released { number, spent: false }));
        if let Some(waiter) = queued.waiter {
            self.reply(waiter, Err(refusal));
        }
        Ok(true)
    }
}
