//! One link's conduct: batches in, blocks distilled with the peer, keys out, each once.
//!
//! Like `protocol`, it has no sockets, threads or clocks. [`Link::handle`] takes a group of events
//! and returns actions only after what they depend on is durable, so the group shares one commit.

mod backoff;
mod blocks;
mod cede;
mod condition;
mod draw;
mod event;
mod fetch;
mod hello;
mod ingest;
mod line;
mod numbering;
mod opening;
mod order;
mod pace;
mod queue;
mod refusal;
mod terms;
#[cfg(any(test, fuzzing))]
pub(crate) mod tests;
mod wire;

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::entropy::Entropy;
use crate::proto::{self, frame::Kind};
use crate::protocol::{Reason, Recent, Role, Settings};
use crate::reconcile::Reconciler;
use crate::store::{PoolKeys, Store, StoreError};

pub(crate) use condition::Cause;
use event::Delivery;
pub(crate) use event::{Action, Event, Job, Now, Offer, Record, Reply, Request, Seniority};
pub(crate) use order::{Key, Order, check_application_id, limits};
pub(crate) use refusal::Refusal;

/// A crash makes keys and batches younger by at most this.
const CLOCK_SAVED_EVERY_MS: u64 = 60_000;

type Result<T> = std::result::Result<T, StoreError>;

/// A link's part of the configuration.
#[derive(Debug, Clone)]
pub(crate) struct Policy {
    pub(crate) name: String,
    pub(crate) role: Role,
    /// Their reconciler is replaced, for each block, as `reconciler` says.
    pub(crate) settings: Settings,
    /// `None` is `auto`: Alice picks for each block.
    pub(crate) reconciler: Option<Reconciler>,
    pub(crate) cores: usize,
    /// Batches are joined until a block has this many bits.
    pub(crate) block_bits: usize,
    pub(crate) max_queued_bits: u64,
    /// On disk.
    pub(crate) max_queued_bytes: u64,
    /// The memory that the blocks in flight may take. The lower of the two nodes' limits holds.
    pub(crate) max_flight_bytes: u64,
    pub(crate) max_stored_bits: u64,
    /// For each application on this node.
    pub(crate) max_uncollected_keys: u64,
    /// How long an uncollected key, or a batch that the peer never gets, is kept while the link runs.
    pub(crate) expiry_ms: u64,
    /// How long the peer may make no progress when it owes a message.
    pub(crate) peer_timeout_ms: u64,
}

pub(crate) struct Link {
    policy: Policy,
    store: Store,
    keys: Arc<PoolKeys>,
    recent: Arc<Recent>,
    entropy: Arc<dyn Entropy>,
    now: Now,
    /// The store's clock, of which the store has the value at its last change.
    clock_ms: u64,
    connection: Connection,
    /// The link has opened since this process started, so the store is known not to be a restored one.
    vouched: bool,
    terms: terms::Terms,
    line: line::Line,
    heard: wire::Heard,
    queue: queue::Queue,
    numbering: numbering::Numbering,
    /// The free bytes that the latest batch needed and did not find.
    wanted_disk: u64,
    openings: opening::Openings,
    flights: BTreeMap<u64, blocks::Flight>,
    unconfirmed: BTreeMap<u64, blocks::Unconfirmed>,
    pace: pace::Pace,
    backoff: backoff::Backoff,
    outcomes: condition::Outcomes,
    /// As of the latest tick.
    hindrance: Option<Cause>,
    draws: draw::Draws,
    transfers: cede::Transfers,
    actions: Vec<Action>,
}

enum Connection {
    /// With the reason.
    Down(String),
    /// Our `Hello` is sent, and the peer's is due by this time.
    Greeting(u64),
    Open,
    /// The peer was reached, but the two cannot work together. It stays connected and unheard.
    Refused(String),
}

impl Link {
    pub(crate) fn new(
        policy: Policy,
        mut store: Store,
        entropy: Arc<dyn Entropy>,
        now: Now,
    ) -> Result<Self> {
        store.check()?;
        store.use_source(&policy.settings.source.stamp(), policy.expiry_ms, now.wall_ms)?;
        if let Some(keys @ 1..) = store.settle_copy()? {
            tracing::warn!(
                "the store was copied or restored, so its {keys} uncollected keys were erased: they \
                 may have been delivered since"
            );
        }
        let (keys, mut queue) = (store.pool_keys()?, queue::Queue::new(policy.role));
        for mut batch in store.queued_batches()? {
            // Format version 1 did not say what a batch was taken under, but sifted bits are no laser's.
            batch.is_held_back |=
                policy.settings.source.intensities().is_some() && batch.shape.span.is_none();
            queue.insert(queue::Queued { batch, waiter: None, arrived_ms: now.steady_ms });
        }
        Ok(Self {
            numbering: numbering::Numbering::new(&keys.naming_key),
            keys: Arc::new(keys),
            recent: Arc::new(Recent::new(store.fingerprints()?)),
            clock_ms: store.state.clock_ms,
            queue,
            policy,
            store,
            entropy,
            now,
            connection: Connection::Down("the peer has not been reached yet".into()),
            vouched: false,
            terms: Default::default(),
            line: Default::default(),
            heard: Default::default(),
            wanted_disk: 0,
            openings: Default::default(),
            flights: BTreeMap::new(),
            unconfirmed: BTreeMap::new(),
            pace: Default::default(),
            backoff: Default::default(),
            outcomes: Default::default(),
            hindrance: None,
            draws: Default::default(),
            transfers: Default::default(),
            actions: Vec::new(),
        })
    }

    /// After an error the link must be dropped: its memory is ahead of its disk.
    pub(crate) fn handle(
        &mut self,
        events: impl IntoIterator<Item = Event>,
        now: Now,
    ) -> Result<Vec<Action>> {
        self.clock_ms += now.steady_ms.saturating_sub(self.now.steady_ms);
        self.now = now;
        let mut ticked = false;
        for event in events {
            ticked |= matches!(event, Event::Tick);
            self.dispatch(event)?;
        }
        self.sign_blocks()?;
        self.open_blocks()?;
        self.repeat_transfers()?;
        self.send_draws();
        self.fill_line();

        // Until the peer has vouched for this store, counting up could hide that it was restored.
        if self.store.is_changed() && self.vouched {
            self.store.state.serial += 1;
            if self.is_open()
                && !self.actions.iter().any(|action| matches!(action, Action::Send(_)))
            {
                self.actions.push(Action::Send(proto::Frame::default()));
            }
        }
        if self.store.is_changed() || (ticked && self.clock_needs_saving()?) {
            self.store.state.clock_ms = self.clock_ms;
        }
        if ticked {
            self.store.save_state()?;
        }
        self.store.commit()?;
        let mut actions = std::mem::take(&mut self.actions);
        for action in &mut actions {
            if let Action::Send(frame) = action {
                frame.serial = self.store.state.serial;
            }
        }
        Ok(actions)
    }

    fn dispatch(&mut self, event: Event) -> Result<()> {
        match event {
            Event::Connected => self.greet(),
            Event::Disconnected(reason) => self.close(Reason::Connection, reason),
            Event::Frame(frame) => self.receive(frame),
            Event::Tick => self.tick(),
            Event::Drain => {
                self.openings.draining = true;
                Ok(())
            }
            Event::Worked(block, step) => self.worked(block, step),
            Event::Request(Request::Status(reply)) => {
                let status = self.status()?;
                self.reply(reply, Ok(status));
                Ok(())
            }
            Event::Request(request) if self.store.state.restored => {
                request.refuse(Refusal::Stopped(condition::RESTORED.into()));
                Ok(())
            }
            Event::Request(Request::Admit { offer, reply }) => {
                let verdict = self.admit(&offer)?;
                self.reply(reply, verdict);
                Ok(())
            }
            Event::Request(Request::Submit { offer, bits, reply }) => {
                self.submit(&offer, &bits, reply)
            }
            Event::Request(Request::Flush(reply)) => {
                let count = self.flush()?;
                self.reply(reply, Ok(count));
                Ok(())
            }
            Event::Request(Request::Draw { order, wait_ms, reply }) => {
                self.request_draw(order, wait_ms, reply);
                Ok(())
            }
            Event::Request(Request::Fetch { reply, .. }) if reply.is_closed() => Ok(()),
            Event::Request(Request::Fetch { caller, master, ids, reply }) => {
                let keys = self.fetch(&caller, master.as_deref(), &ids)?;
                self.reply(reply, keys);
                Ok(())
            }
        }
    }

    fn receive(&mut self, frame: proto::Frame) -> Result<()> {
        match (&self.connection, frame.kind) {
            (Connection::Greeting(_), Some(Kind::Hello(hello))) => self.open(frame.serial, *hello),
            (Connection::Refused(_), Some(Kind::Hello(hello))) if hello.restored => {
                self.open(frame.serial, *hello)
            }
            (Connection::Greeting(_), _) => self.hang_up("it did not begin with a greeting"),
            (Connection::Down(_) | Connection::Refused(_), _) => Ok(()),
            (Connection::Open, kind) => {
                self.store.state.peer_serial = self.store.state.peer_serial.max(frame.serial);
                self.heard.any_ms = self.now.steady_ms;
                match kind {
                    None => Ok(()),
                    Some(Kind::Hello(_)) => self.hang_up("it greeted twice"),
                    Some(Kind::Holding(holding)) => self.peer_holds(holding),
                    Some(Kind::Released(released)) => self.peer_released(released),
                    Some(Kind::Chunk(chunk)) => self.receive_chunk(chunk),
                    Some(Kind::Seal(seal)) => self.receive_seal(seal),
                    Some(Kind::Abort(abort)) => self.peer_aborted(&abort),
                    Some(Kind::Stored(stored)) => self.peer_stored(stored.block),
                    Some(Kind::Draw(draw)) => self.answer_draw(draw),
                    Some(Kind::Grant(grant)) => self.receive_grant(grant),
                    Some(Kind::Ping(ping)) => self.receive_ping(&ping),
                    Some(Kind::Cede(cede)) => self.receive_cede(cede),
                }
            }
        }
    }

    fn tick(&mut self) -> Result<()> {
        let now = self.now.steady_ms;
        let greeting = matches!(self.connection, Connection::Greeting(due) if due <= now);
        if greeting || (self.is_open() && self.peer_is_overdue()) {
            self.drop_peer(Reason::Connection, "it did not answer in time")?;
        }
        let hindrance = self.hindrances()?.into_iter().next();
        self.hindrance = hindrance.as_ref().map(|(cause, _)| *cause);
        if let Some((Cause::Entropy, fault)) = hindrance {
            self.withdraw_awaited(&Refusal::Stopped(fault))?;
        }
        self.time_out_draws();
        self.openings.reconsider();
        if self.flights.is_empty() && self.queue.bits() == 0 {
            self.store.tidy()?;
        }
        self.expire_batches()?;
        let expired = self.store.expire_held(self.clock_ms)?;
        if expired > 0 {
            tracing::warn!("{expired} uncollected keys expired and were erased");
        }
        Ok(())
    }

    /// An idle link writes nothing unless something in it is growing old.
    fn clock_needs_saving(&self) -> Result<bool> {
        let every = CLOCK_SAVED_EVERY_MS.min(self.policy.expiry_ms / 10);
        Ok(self.clock_ms >= self.store.state.clock_ms + every
            && (self.queue.iter().next().is_some() || self.store.all_uncollected()? > 0))
    }

    /// No pad is left for one of the sides, and no block in flight could bring one.
    fn pool_is_empty(&self) -> bool {
        Role::BOTH.iter().any(|&side| self.store.pads_left(side) == 0) && self.flights.is_empty()
    }

    fn is_open(&self) -> bool {
        matches!(self.connection, Connection::Open)
    }

    /// Answers a request once the transaction is durable.
    fn reply<T: Send + 'static>(
        &mut self,
        reply: Reply<T>,
        answer: std::result::Result<T, Refusal>,
    ) {
        // A caller that has gone needs no answer, and dropping a key wipes it.
        self.actions.push(Action::Reply(Box::new(move || drop(reply.send(answer)))));
    }
}
