//! What every part of a link works with: the settings, the store, the peer, the time, and what is to be done.

use super::connection::{Connection, Feature};
use super::event::{Action, Job, Now, Record, Reply};
use super::order::limits::MAX_PARCEL_BYTES;
use super::pass::Pass;
use super::policy::Policy;
use super::refusal::Refusal;
use crate::store::{DISK_RESERVE, Store, StoreError, bytes_on_disk};
use qdistill_core::protocol::{Role, Settings};

/// It keeps the greeting, which lists them, within one frame.
const MAX_STORED_BLOCKS: u64 = 65_536;

/// A crash makes keys and batches younger by at most this.
const CLOCK_SAVED_EVERY_MS: u64 = 60_000;

pub(super) type Result<T> = std::result::Result<T, Fault>;

/// A request's answer, as against a [`Fault`].
pub(super) type Verdict<T = ()> = std::result::Result<T, Refusal>;

pub(super) enum Fault {
    /// It ends the link, whose memory is now ahead of its disk.
    Store(StoreError),
    /// The peer broke the protocol, which ends the connection.
    Peer(String),
}

pub(super) struct Context {
    pub(super) policy: Policy,
    pub(super) store: Store,
    pub(super) peer: Connection,
    pub(super) now: Now,
    /// The store's clock, of which the store has the value at its last change.
    pub(super) clock_ms: u64,
    actions: Vec<Action>,
}

impl Context {
    pub(super) fn new(policy: Policy, store: Store, now: Now) -> Self {
        let peer = Connection::default();
        let clock_ms = store.state.clock_ms;
        Self { policy, store, peer, now, clock_ms, actions: Vec::new() }
    }

    /// Those of the policy, with the estimate that the peer shares.
    pub(super) fn settings(&self) -> Settings {
        let settings = self.policy.settings.clone();
        if self.peer.terms.falls_back { settings.sampled() } else { settings }
    }

    pub(super) fn advance(&mut self, now: Now) {
        self.clock_ms += now.steady_ms.saturating_sub(self.now.steady_ms);
        self.now = now;
    }

    /// Answers a request once the transaction is durable.
    pub(super) fn reply<T: Send + 'static>(&mut self, reply: Reply<T>, answer: Verdict<T>) {
        // A caller that has gone needs no answer, and dropping a key wipes it.
        self.actions.push(Action::Reply(Box::new(move || drop(reply.send(answer)))));
    }

    pub(super) fn record(&mut self, record: Record) {
        self.actions.push(Action::Record(record));
    }

    pub(super) fn pass(&mut self, pass: Pass) {
        self.actions.push(Action::Pass(pass.into()));
    }

    pub(super) fn work(&mut self, job: Job) {
        self.actions.push(Action::Work(job));
    }

    /// No probe passes with only so many of a side's pads, so that transfers can still bring an application the reserve.
    pub(super) fn parcel_floor(&self) -> u64 {
        (self.store.pool_level() / 2).into()
    }

    /// This link is a hop that can pass on no more key until a block brings pads.
    pub(super) fn parcels_need_pads(&self) -> bool {
        let is_short = |side: &Role| self.store.pads_left(*side) <= self.parcel_floor();
        self.policy.relaying.is_hop
            && self.peer.terms.has(Feature::Transit)
            && !self.policy.settings.short_seed
            && Role::BOTH.iter().any(is_short)
    }

    /// The disk is down to what draws and fetches need, or a parcel could take it there.
    pub(super) fn is_short_of_disk(&self) -> bool {
        let parcel = self.policy.relaying.parcel_bytes.unwrap_or(MAX_PARCEL_BYTES);
        let wanted = if self.policy.is_relayed() { bytes_on_disk(parcel.into()) } else { 0 };
        self.store.free_bytes() < DISK_RESERVE + wanted
    }

    pub(super) fn store_is_full(&self) -> std::result::Result<bool, StoreError> {
        Ok(8 * self.store.stored_bytes() >= self.policy.max_stored_bits
            || self.store.block_count()? >= MAX_STORED_BLOCKS)
    }

    /// Has the next commit save the counters. An idle link saves its clock only while something `is_aging`.
    pub(super) fn save_counters(&mut self, is_aging: bool) -> std::result::Result<(), StoreError> {
        let every = CLOCK_SAVED_EVERY_MS.min(self.policy.expiry_ms / 10);
        if is_aging && self.clock_ms >= self.store.state.clock_ms + every {
            self.store.state.clock_ms = self.clock_ms;
        }
        self.store.save_state()
    }

    /// Makes the changes durable, and only then lets go of the actions that depend on them.
    pub(super) fn commit(&mut self) -> std::result::Result<Vec<Action>, StoreError> {
        if self.store.is_changed() {
            self.store.state.clock_ms = self.clock_ms;
        }
        self.store.commit()?;
        let mut actions = self.peer.take_actions(self.store.state.serial);
        actions.append(&mut self.actions);
        Ok(actions)
    }
}

impl Fault {
    pub(super) fn peer(fault: impl ToString) -> Self {
        Self::Peer(fault.to_string())
    }
}

impl From<StoreError> for Fault {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}
