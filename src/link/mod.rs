//! One link's conduct: batches in, blocks distilled with the peer, keys out, each once.
//!
//! Like `protocol`, it has no sockets, threads or clocks. [`Link::handle`] takes a group of events
//! and returns actions only after what they depend on is durable, so the group shares one commit.

mod blocks;
mod cede;
mod draw;
mod event;
mod fetch;
mod hello;
mod ingest;
mod opening;
mod order;
mod pace;
mod refusal;
#[cfg(any(test, fuzzing))]
pub(crate) mod tests;
mod wire;

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::entropy::Entropy;
use crate::proto::{self, frame::Kind};
use crate::protocol::{PAD_BYTES, Recent, Role, Settings};
use crate::reconcile::Reconciler;
use crate::store::{PoolKeys, Store, StoreError};

use event::Delivery;
pub(crate) use event::{Action, Event, Job, Now, Record, Reply, Request, Seniority};
pub(crate) use order::{Key, Order, check_application_id, limits};
pub(crate) use refusal::Refusal;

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
    /// What the blocks in flight may take on Bob. The lower of the two nodes' limits holds.
    pub(crate) max_flight_bytes: u64,
    pub(crate) max_stored_bits: u64,
    /// For each application on this node.
    pub(crate) max_uncollected_keys: u64,
    /// How long an uncollected key, or a batch that the peer never gets, is kept.
    pub(crate) expiry_ms: u64,
    /// How long the peer may stay silent when it owes a message.
    pub(crate) peer_timeout_ms: u64,
}

pub(crate) struct Link {
    policy: Policy,
    store: Store,
    keys: Arc<PoolKeys>,
    recent: Arc<Recent>,
    entropy: Arc<dyn Entropy>,
    now: Now,
    connection: Connection,
    /// The link has opened since this process started, so the store is known not to be a restored one.
    vouched: bool,
    /// The message whose chunks are arriving, and its block.
    partial: Option<(u64, Vec<u8>)>,
    queue: ingest::Queue,
    openings: opening::Openings,
    flights: BTreeMap<u64, blocks::Flight>,
    unconfirmed: BTreeMap<u64, blocks::Unconfirmed>,
    draws: draw::Draws,
    pace: pace::Pace,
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

const RESTORED: &str = "a store of this link was restored from a backup, so its keys and pads may \
                        have been used: run `qdistill recover` on both nodes (docs/operations.md)";
const POOL_EMPTY: &str = "the authentication pool is empty, so no block can be made: run \
                          `qdistill auth refill` on both nodes (docs/operations.md)";

impl Link {
    pub(crate) fn new(policy: Policy, mut store: Store, entropy: Arc<dyn Entropy>) -> Result<Self> {
        if let Some(keys @ 1..) = store.settle_copy()? {
            tracing::warn!(
                "link {}: the store was copied or restored, so its {keys} uncollected keys were \
                 erased: they may have been delivered since",
                policy.name
            );
        }
        ingest::withdraw_unfit(&mut store, &policy)?;
        Ok(Self {
            keys: Arc::new(store.pool_keys()?),
            recent: Arc::new(Recent::new(store.fingerprints()?)),
            queue: ingest::Queue::load(&store, policy.role)?,
            policy,
            store,
            entropy,
            now: Now::default(),
            connection: Connection::Down("the peer has not been reached yet".into()),
            vouched: false,
            partial: None,
            openings: opening::Openings::default(),
            flights: BTreeMap::new(),
            unconfirmed: BTreeMap::new(),
            draws: draw::Draws::default(),
            pace: pace::Pace::default(),
            actions: Vec::new(),
        })
    }

    /// After an error the link must be dropped: its memory is ahead of its disk.
    pub(crate) fn handle(
        &mut self,
        events: impl IntoIterator<Item = Event>,
        now: Now,
    ) -> Result<Vec<Action>> {
        self.now = now;
        let mut ticked = false;
        for event in events {
            ticked |= matches!(event, Event::Tick);
            self.dispatch(event)?;
        }
        self.ping_if_due();
        self.open_blocks()?;
        self.send_draws();

        // Until the peer has vouched for this store, counting up could hide that it was restored.
        if self.store.is_changed() && self.vouched {
            self.store.state.serial += 1;
            if self.is_open()
                && !self.actions.iter().any(|action| matches!(action, Action::Send(_)))
            {
                self.actions.push(Action::Send(proto::Frame::default()));
            }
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
            Event::Disconnected(reason) => self.close(reason),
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
                request.refuse(Refusal::Stopped(RESTORED.into()));
                Ok(())
            }
            Event::Request(Request::Admit { number, reply }) => {
                let verdict = self.check_batch(number)?.and(self.check_room(number)?);
                self.reply(reply, verdict);
                Ok(())
            }
            Event::Request(Request::Submit { number, bits, wait, reply }) => {
                self.submit(number, &bits, wait, reply)
            }
            Event::Request(Request::Draw { order, wait_ms, reply }) => {
                self.request_draw(order, wait_ms, reply);
                Ok(())
            }
            Event::Request(Request::Fetch { reply, .. }) if reply.is_closed() => Ok(()),
            Event::Request(Request::Fetch { caller, master, ids, reply }) => {
                let keys = self.fetch(&caller, &master, &ids)?;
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
                    Some(Kind::Ping(ping)) => self.receive_ping(ping),
                    Some(Kind::Cede(cede)) => self.receive_cede(cede),
                }
            }
        }
    }

    fn tick(&mut self) -> Result<()> {
        let now = self.now.steady_ms;
        let greeting = matches!(self.connection, Connection::Greeting(due) if due <= now);
        let overdue = greeting || self.openings.is_overdue(now) || self.blocks_are_overdue();
        if overdue || self.draws.is_overdue(now, self.policy.peer_timeout_ms) {
            self.hang_up("it did not answer in time")?;
        }
        self.time_out_draws();
        self.openings.reconsider();
        if self.flights.is_empty() && self.queue.bits() == 0 {
            self.store.tidy()?;
        }
        self.expire_batches()?;
        let expired = self.store.expire_held(self.now.wall_ms)?;
        if expired > 0 {
            tracing::warn!("{expired} uncollected keys expired and were erased");
        }
        Ok(())
    }

    fn status(&self) -> Result<proto::LinkStatus> {
        let state = &self.store.state;
        let pads = Role::BOTH.map(|side| self.store.pads_left(side));
        let unfinished = (self.flights.len() + self.store.unconfirmed_blocks()?.len()) as u64;
        let problem = match &self.connection {
            _ if state.restored => Some(RESTORED.into()),
            Connection::Down(reason) | Connection::Refused(reason) => Some(reason.clone()),
            Connection::Greeting(_) => Some("the peer has not greeted yet".into()),
            Connection::Open => self.pool_is_empty().then(|| POOL_EMPTY.into()),
        };
        Ok(proto::LinkStatus {
            name: self.policy.name.clone(),
            security: self.policy.settings.security(),
            connected: self.is_open(),
            stored_bits: if state.restored { 0 } else { 8 * self.store.stored_bytes() },
            auth_bits: (pads[0] + pads[1]) * 8 * PAD_BYTES as u64,
            blocks_ok: state.blocks_ok,
            blocks_aborted: state.blocks_attempted.saturating_sub(state.blocks_ok + unfinished),
            queued_bits: self.queue.bits(),
            uncollected_keys: self.store.all_uncollected()?,
            eps_total: state.eps_total,
            problem,
            stopped: state.restored || self.pool_is_empty(),
            auth_level_bits: 2 * u64::from(self.store.pool_level()) * 8 * PAD_BYTES as u64,
            blocks_in_flight: self.blocks_in_flight() as u32,
        })
    }

    /// No pad is left for one of the sides, and no block in flight could bring one.
    fn pool_is_empty(&self) -> bool {
        Role::BOTH.iter().any(|&side| self.store.pads_left(side) == 0) && self.flights.is_empty()
    }

    fn is_open(&self) -> bool {
        matches!(self.connection, Connection::Open)
    }

    /// The time by which the peer must answer what is sent now.
    fn due(&self) -> u64 {
        self.now.steady_ms + self.policy.peer_timeout_ms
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
