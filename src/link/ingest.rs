//! Batches: taking them from the device, and pairing them with the peer's by number.

use std::collections::BTreeMap;

use super::{Connection, Link, POOL_EMPTY, Policy, Refusal, Reply, Result};
use crate::bits::MAX_BLOCK_BITS;
use crate::events::{Mismatch, Raw, Shape, Span};
use crate::proto::{self, frame::Kind};
use crate::protocol::{Batch, Report, Role};
use crate::store::{QueuedBatch, Store};

const MAX_QUEUED_BATCHES: usize = 16_384;
const MAX_BATCHES_IN_BLOCK: usize = 4096;
/// It keeps the greeting, which lists them, within one frame.
const MAX_STORED_BLOCKS: u64 = 65_536;

pub(super) type Waiter = Reply<Option<Report>>;
type Verdict = std::result::Result<(), Refusal>;

pub(super) struct Queue {
    role: Role,
    own: BTreeMap<u64, Queued>,
    own_bits: u64,
    peers: BTreeMap<u64, proto::Holding>,
}

struct Queued {
    batch: QueuedBatch,
    waiter: Option<Waiter>,
}

impl Queue {
    pub(super) fn load(store: &Store, role: Role) -> Result<Self> {
        let mut queue = Self { role, own: BTreeMap::new(), own_bits: 0, peers: BTreeMap::new() };
        for batch in store.queued_batches()? {
            queue.insert(Queued { batch, waiter: None });
        }
        Ok(queue)
    }

    pub(super) fn bits(&self) -> u64 {
        self.own_bits
    }

    /// Whether either side's submitter waits for this batch's block.
    pub(super) fn closes(&self, batch: &Batch) -> bool {
        let own = self.own.get(&batch.number).is_some_and(|queued| queued.batch.closes);
        own || self.peers.get(&batch.number).is_some_and(|holding| holding.closes)
    }

    pub(super) fn forget_peer(&mut self) {
        self.peers.clear();
    }

    /// Bob: whether he has this batch, at the length that a plan gives it.
    pub(super) fn holds(&self, batch: &Batch) -> bool {
        self.shape(batch).is_some_and(|shape| shape.len == batch.bits)
    }

    pub(super) fn holds_events(&self, batch: &Batch) -> bool {
        self.shape(batch).is_some_and(|shape| shape.span.is_some())
    }

    /// The bits or events that this side holds of these batches. Alice's pulses outnumber Bob's detections.
    pub(super) fn listed(&self, batches: &[Batch]) -> usize {
        batches.iter().filter_map(|batch| self.shape(batch)).map(|shape| shape.len).sum()
    }

    /// Alice: the batches of the next block, if enough of those not `taken` are held by both sides.
    /// Bob's lengths decide where it ends, unless her pulses would not fit; no basis or bit does.
    pub(super) fn next_block(
        &self,
        policy: &Policy,
        taken: impl Fn(u64) -> bool,
    ) -> Option<Vec<Batch>> {
        let (mut batches, mut total, mut listed, mut kind) = (Vec::new(), 0, 0, None);
        for Queued { batch, .. } in self.own.values().filter(|queued| !taken(queued.batch.number)) {
            let QueuedBatch { number, shape, closes, .. } = *batch;
            let Some(peers) =
                self.peers.get(&number).filter(|_| self.dispute(number, shape).is_none())
            else {
                continue;
            };
            let has_events = shape.span.is_some();
            if listed + shape.len > MAX_BLOCK_BITS || *kind.get_or_insert(has_events) != has_events
            {
                return Some(batches);
            }
            (total, listed) = (total + peers.bits as usize, listed + shape.len);
            batches.push(Batch { number, bits: peers.bits as usize });
            if closes
                || peers.closes
                || total >= policy.block_bits
                || listed as u64 >= policy.max_queued_bits
                || batches.len() == MAX_BATCHES_IN_BLOCK
            {
                return Some(batches);
            }
        }
        None
    }

    fn insert(&mut self, queued: Queued) {
        self.remove(queued.batch.number);
        self.own_bits += queued.batch.shape.len as u64;
        self.own.insert(queued.batch.number, queued);
    }

    fn remove(&mut self, number: u64) -> Option<Queued> {
        let queued = self.own.remove(&number)?;
        self.own_bits -= queued.batch.shape.len as u64;
        Some(queued)
    }

    fn shape(&self, batch: &Batch) -> Option<Shape> {
        self.own.get(&batch.number).map(|queued| queued.batch.shape)
    }

    fn dispute(&self, number: u64, own: Shape) -> Option<Refusal> {
        let holding = self.peers.get(&number)?;
        let span = |proto::Pulses { first, end, by_position }| Span { first, end, by_position };
        let peers = Shape { len: holding.bits as usize, span: holding.pulses.map(span) };
        let (alices, bobs) = if self.role == Role::Alice { (own, peers) } else { (peers, own) };
        Some(match Mismatch::of_shapes(alices, bobs)? {
            Mismatch::Lengths { .. } => {
                Refusal::LengthsDiffer { number, here: own.len as u64, there: holding.bits }
            }
            mismatch => Refusal::Unpaired { number, mismatch },
        })
    }
}

impl Link {
    /// Whether a batch of this number may be taken at all.
    pub(super) fn check_batch(&self, number: u64) -> Result<Verdict> {
        // A batch whose shape the peer disputes may be replaced.
        let queued = self.queue.own.get(&number).is_some_and(|queued| {
            self.queue.dispute(number, queued.batch.shape).is_none()
                || self.openings.includes(number)
        });
        Ok(if number > i64::MAX as u64 {
            Err(Refusal::Invalid("a batch number must be below 2^63".into()))
        } else if queued || self.store.is_spent(number)? {
            Err(Refusal::BatchUsed(number))
        } else if let Connection::Refused(reason) = &self.connection {
            Err(Refusal::Disagreement(reason.clone()))
        } else if self.pool_is_empty() {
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
        raw: &Raw,
        wait: bool,
        reply: Waiter,
    ) -> Result<()> {
        let fit = raw.check(self.policy.settings.side(self.policy.role));
        let fit = fit.map_err(|error| Refusal::Invalid(error.to_string()));
        match self.check_batch(number)?.and(fit) {
            Ok(None) => {}
            Ok(Some(warning)) => tracing::warn!("batch {number}: {warning}"),
            Err(refusal) => {
                self.reply(reply, Err(refusal));
                return Ok(());
            }
        }
        self.remove_batch(number, false, Refusal::BatchUsed(number))?;
        // The peer hears of a disputed batch too, so that whoever waits there learns of the dispute.
        let expires = self.now.wall_ms + self.policy.expiry_ms;
        let batch = QueuedBatch { number, shape: raw.shape(), closes: wait, expires };
        self.send(holding(batch));
        if let Some(refusal) = self.queue.dispute(number, batch.shape) {
            self.send(Kind::Released(proto::Released { number, spent: false }));
            self.reply(reply, Err(refusal));
            return Ok(());
        }
        self.store.queue_batch(batch, raw)?;
        let mut waiter = Some(reply);
        if let Some(reply) = waiter.take_if(|_| !wait) {
            self.reply(reply, Ok(None));
        }
        self.queue.insert(Queued { batch, waiter });
        Ok(())
    }

    pub(super) fn announce_batches(&mut self) {
        let batches: Vec<_> = self.queue.own.values().map(|queued| queued.batch).collect();
        batches.into_iter().for_each(|batch| self.send(holding(batch)));
    }

    pub(super) fn peer_holds(&mut self, holding: proto::Holding) -> Result<()> {
        let number = holding.number;
        let is_possible = number <= i64::MAX as u64 && holding.bits <= MAX_BLOCK_BITS as u64;
        if !is_possible || self.queue.peers.len() > 4 * MAX_QUEUED_BATCHES {
            return self.hang_up("it announced impossible batches");
        }
        if self.store.is_spent(number)? {
            self.send(Kind::Released(proto::Released { number, spent: true }));
            return Ok(());
        }
        self.pace.count_bits(holding.bits as usize, self.now.steady_ms);
        self.queue.peers.insert(number, holding);
        let Some(queued) = self.queue.own.get(&number) else { return Ok(()) };
        let Some(refusal) = self.queue.dispute(number, queued.batch.shape) else { return Ok(()) };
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
    pub(super) fn take_batches(&mut self, batches: &[Batch]) -> Result<(Vec<Raw>, Vec<Waiter>)> {
        let (mut parts, mut waiters) = (Vec::new(), Vec::new());
        for Batch { number, .. } in batches {
            self.queue.peers.remove(number);
            waiters.extend(self.queue.remove(*number).and_then(|queued| queued.waiter));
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
        let Some(queued) = self.queue.remove(number) else { return Ok(()) };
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

/// Erases sifted batches that were queued before the source became a laser: they can join no block.
pub(super) fn withdraw_unfit(store: &mut Store, policy: &Policy) -> Result<()> {
    let needs_events = policy.settings.source.intensities().is_some();
    for batch in
        store.queued_batches()?.iter().filter(|batch| needs_events && batch.shape.span.is_none())
    {
        tracing::warn!("batch {} is discarded: a decoy source needs events", batch.number);
        store.withdraw_batch(batch.number)?;
    }
    store.commit()
}

impl Queued {
    fn is_awaited(&self) -> bool {
        self.waiter.as_ref().is_some_and(|waiter| !waiter.is_closed())
    }
}

fn holding(QueuedBatch { number, shape, closes, .. }: QueuedBatch) -> Kind {
    let pulses = |Span { first, end, by_position }| proto::Pulses { first, end, by_position };
    let (bits, pulses) = (shape.len as u64, shape.span.map(pulses));
    Kind::Holding(proto::Holding { number, bits, closes, pulses })
}
