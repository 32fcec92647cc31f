//! Batches: taking them from the device, and pairing them with the peer's by number.

use std::collections::BTreeMap;

use super::{Connection, Link, POOL_EMPTY, Refusal, Reply, Result};
use crate::bits::{MAX_BLOCK_BITS, SecretBits};
use crate::proto::{self, frame::Kind};
use crate::protocol::{Batch, Report};
use crate::store::{QueuedBatch, Store};

const MAX_QUEUED_BATCHES: usize = 16_384;
const MAX_BATCHES_IN_BLOCK: usize = 4096;
/// It keeps the greeting, which lists them, within one frame.
const MAX_STORED_BLOCKS: u64 = 65_536;

pub(super) type Waiter = Reply<Option<Report>>;
type Verdict = std::result::Result<(), Refusal>;

pub(super) struct Queue {
    own: BTreeMap<u64, Queued>,
    peers: BTreeMap<u64, proto::Holding>,
}

struct Queued {
    batch: QueuedBatch,
    waiter: Option<Waiter>,
}

impl Queue {
    pub(super) fn load(store: &Store) -> Result<Self> {
        let queued = |batch: QueuedBatch| (batch.number, Queued { batch, waiter: None });
        Ok(Self {
            own: store.queued_batches()?.into_iter().map(queued).collect(),
            peers: BTreeMap::new(),
        })
    }

    pub(super) fn bits(&self) -> u64 {
        self.own.values().map(|queued| queued.batch.bits as u64).sum()
    }

    pub(super) fn forget_peer(&mut self) {
        self.peers.clear();
    }

    pub(super) fn holds(&self, batch: &Batch) -> bool {
        self.own.get(&batch.number).is_some_and(|queued| queued.batch.bits == batch.bits)
    }

    /// The batches of the next block, if enough of those not `taken` are held by both sides.
    /// Only their lengths decide where it ends.
    pub(super) fn next_block(
        &self,
        block_bits: usize,
        taken: impl Fn(u64) -> bool,
    ) -> Option<Vec<Batch>> {
        let (mut batches, mut total) = (Vec::new(), 0);
        for Queued { batch, .. } in self.own.values().filter(|queued| !taken(queued.batch.number)) {
            let Some(peers) = self.peers.get(&batch.number).filter(|p| p.bits == batch.bits as u64)
            else {
                continue;
            };
            if total + batch.bits > MAX_BLOCK_BITS {
                return Some(batches);
            }
            total += batch.bits;
            batches.push(Batch { number: batch.number, bits: batch.bits });
            if batch.closes
                || peers.closes
                || total >= block_bits
                || batches.len() == MAX_BATCHES_IN_BLOCK
            {
                return Some(batches);
            }
        }
        None
    }

    fn dispute(&self, number: u64, bits: usize) -> Option<Refusal> {
        let (here, there) = (bits as u64, self.peers.get(&number)?.bits);
        (here != there).then_some(Refusal::LengthsDiffer { number, here, there })
    }
}

impl Link {
    /// Whether a batch of this number may be taken at all.
    pub(super) fn check_batch(&self, number: u64) -> Result<Verdict> {
        // A batch whose length the peer disputes may be replaced.
        let queued = self.queue.own.get(&number).is_some_and(|queued| {
            self.queue.dispute(number, queued.batch.bits).is_none()
                || self.openings.includes(number)
        });
        Ok(if number > i64::MAX as u64 {
            Err(Refusal::Invalid("a batch number must be below 2^63".into()))
        } else if queued || self.store.is_spent(number)? {
            Err(Refusal::BatchUsed(number))
        } else if let Connection::Refused(reason) = &self.connection {
            Err(Refusal::Disagreement(reason.clone()))
        } else if self.pool_is_empty()? {
            Err(Refusal::Stopped(POOL_EMPTY.into()))
        } else {
            Ok(())
        })
    }

    pub(super) fn check_room(&self, number: u64) -> Result<Verdict> {
        // A batch that the peer waits for gets more room, or two queues of strangers would block each other.
        let room = 1 + usize::from(self.queue.peers.contains_key(&number));
        let too_many = self.queue.own.len() >= room * MAX_QUEUED_BATCHES;
        Ok(if self.store_is_full()? {
            Err(Refusal::StoreFull)
        } else if too_many || self.queue.bits() / room as u64 >= self.policy.max_queued_bits {
            Err(Refusal::QueueFull)
        } else {
            Ok(())
        })
    }

    pub(super) fn store_is_full(&self) -> Result<bool> {
        let bits = 8 * self.store.stored_bytes();
        Ok(bits >= self.policy.max_stored_bits || self.store.block_count()? >= MAX_STORED_BLOCKS)
    }

    /// Takes a batch for which there was room when its upload began.
    pub(super) fn submit(
        &mut self,
        number: u64,
        bits: &SecretBits,
        wait: bool,
        reply: Waiter,
    ) -> Result<()> {
        if let Err(refusal) = self.check_batch(number)? {
            self.reply(reply, Err(refusal));
            return Ok(());
        }
        self.remove_batch(number, false, Refusal::BatchUsed(number))?;
        // The peer hears of a disputed batch too, so that whoever waits there learns of the dispute.
        self.send(Kind::Holding(proto::Holding { number, bits: bits.len() as u64, closes: wait }));
        if let Some(refusal) = self.queue.dispute(number, bits.len()) {
            self.send(Kind::Released(proto::Released { number, spent: false }));
            self.reply(reply, Err(refusal));
            return Ok(());
        }
        let expires = self.now.wall_ms + self.policy.expiry_ms;
        let batch = QueuedBatch { number, bits: bits.len(), closes: wait, expires };
        self.store.queue_batch(batch, bits)?;
        let mut waiter = Some(reply);
        if let Some(reply) = waiter.take_if(|_| !wait) {
            self.reply(reply, Ok(None));
        }
        self.queue.own.insert(number, Queued { batch, waiter });
        Ok(())
    }

    pub(super) fn announce_batches(&mut self) {
        let batches: Vec<_> = self.queue.own.values().map(|queued| queued.batch).collect();
        for QueuedBatch { number, bits, closes, .. } in batches {
            self.send(Kind::Holding(proto::Holding { number, bits: bits as u64, closes }));
        }
    }

    pub(super) fn peer_holds(&mut self, holding: proto::Holding) -> Result<()> {
        let number = holding.number;
        if number > i64::MAX as u64 || self.queue.peers.len() > 4 * MAX_QUEUED_BATCHES {
            return self.hang_up("it announced impossible batches");
        }
        if self.store.is_spent(number)? {
            self.send(Kind::Released(proto::Released { number, spent: true }));
            return Ok(());
        }
        self.queue.peers.insert(number, holding);
        let Some(queued) = self.queue.own.get(&number) else { return Ok(()) };
        let Some(refusal) = self.queue.dispute(number, queued.batch.bits) else { return Ok(()) };
        tracing::warn!("{refusal}");
        // A submitter who can be told gets the batch back. One who was already thanked does not lose it.
        if queued.is_awaited() { self.remove_batch(number, false, refusal) } else { Ok(()) }
    }

    pub(super) fn peer_released(&mut self, released: proto::Released) -> Result<()> {
        let proto::Released { number, spent } = released;
        self.queue.peers.remove(&number);
        if spent && self.queue.own.contains_key(&number) {
            tracing::warn!("batch {number} is discarded: the peer has already used its number");
            self.remove_batch(number, true, Refusal::BatchUsed(number))?;
        }
        Ok(())
    }

    /// Spends the batches of an agreed block. Gives their bits, and those who wait for its report.
    pub(super) fn take_batches(
        &mut self,
        batches: &[Batch],
    ) -> Result<(Vec<SecretBits>, Vec<Waiter>)> {
        let (mut parts, mut waiters) = (Vec::new(), Vec::new());
        for Batch { number, .. } in batches {
            self.queue.peers.remove(number);
            waiters.extend(self.queue.own.remove(number).and_then(|queued| queued.waiter));
            parts.push(self.store.take_batch(*number)?);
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
        let now = self.now.wall_ms;
        for number in self.queued_where(|queued| queued.batch.expires <= now) {
            tracing::warn!("{}", Refusal::BatchExpired(number));
            self.remove_batch(number, false, Refusal::BatchExpired(number))?;
        }
        Ok(())
    }

    fn queued_where(&self, test: impl Fn(&Queued) -> bool) -> Vec<u64> {
        self.queue
            .own
            .values()
            .filter(|queued| test(queued))
            .map(|queued| queued.batch.number)
            .collect()
    }

    /// Erases a queued batch, unless it has been proposed: the nonce then stands for these very bits.
    fn remove_batch(&mut self, number: u64, spent: bool, refusal: Refusal) -> Result<()> {
        if self.openings.includes(number) {
            return Ok(());
        }
        let Some(queued) = self.queue.own.remove(&number) else { return Ok(()) };
        if spent {
            self.store.spend_batch(number)?
        } else {
            self.store.withdraw_batch(number)?
        }
        self.send(Kind::Released(proto::Released { number, spent: false }));
        if let Some(waiter) = queued.waiter {
            self.reply(waiter, Err(refusal));
        }
        Ok(())
    }
}

impl Queued {
    fn is_awaited(&self) -> bool {
        self.waiter.as_ref().is_some_and(|waiter| !waiter.is_closed())
    }
}
