//! One link's conduct: batches in, blocks distilled with the peer, keys out, each once.
//!
//! Like `protocol`, it has no sockets, threads or clocks. [`Link::handle`] takes a group of events
//! and returns actions only after what they depend on is durable, so the group shares one commit.
//!
//! It has five parts, each with its own state: the [`connection`], the [`intake`] of batches,
//! [`distil`]ling, the [`custody`] of keys, and [`relay`]ing. This file only passes each event to its part.

mod backoff;
mod connection;
mod context;
mod custody;
mod distil;
mod event;
mod intake;
mod order;
mod pass;
mod policy;
mod problem;
mod refills;
mod refusal;
mod relay;
mod start;
pub mod store;
#[cfg(any(test, fuzzing))]
pub mod tests;

use std::sync::Arc;

use connection::Arrival;
use context::{Context, Fault};
use custody::Custody;
use distil::Distiller;
pub use event::{Action, Event, Job, Now, Offer, Record, Reply, Request, Seniority};
use intake::Intake;
use order::label;
pub use order::{Key, Order, check_application_id, limits};
pub use pass::{Address, Pass};
pub use policy::{Policy, Relaying};
pub use problem::{AddProblem, Cause};
use problem::{FALLS_BACK, POOL_EMPTY, RESTORED, Trouble};
pub use refusal::Refusal;
use relay::{End, Hop};

use crate::store::{Store, StoreError};
use qdistill_core::entropy::Entropy;
use qdistill_core::message;
use qdistill_core::proto::frame::Kind;
use qdistill_core::proto::{self, LinkStatus};
use qdistill_core::protocol::{Abort, PAD_BYTES, Reason, Recent, Role};
use qdistill_core::secrecy::Secrecy;

pub struct Link {
    cx: Context,
    intake: Intake,
    distiller: Distiller,
    custody: Custody,
    hop: Hop,
    /// If the link is relayed. It then has no batches, and is no hop.
    end: Option<End>,
    entropy: Arc<dyn Entropy>,
    /// What the peer is told keeps this side from making blocks, as of the latest tick.
    hindrance: Option<Cause>,
}

impl Link {
    pub fn new(
        policy: Policy,
        mut store: Store,
        entropy: Arc<dyn Entropy>,
        now: Now,
    ) -> Result<Self, StoreError> {
        store.check()?;
        store.use_source(&policy.settings.stamp(), policy.expiry_ms, now.wall_ms)?;
        let losses = start::settle_losses(&mut store)?;
        let keys = Arc::new(store.pool_keys()?);
        let recent = Recent::new(store.fingerprints()?);
        let mut cx = Context::new(policy, store, now);
        losses.into_iter().for_each(|record| cx.record(record));
        Ok(Self {
            intake: Intake::new(&cx, &keys.naming_key)?,
            distiller: Distiller::new(keys.clone(), recent, entropy.clone()),
            hop: Hop::new(keys.clone()),
            end: cx
                .policy
                .is_relayed()
                .then(|| End::new(&cx.policy, keys.clone(), entropy.clone())),
            custody: Custody::new(keys),
            cx,
            entropy,
            hindrance: None,
        })
    }

    /// `applications` are those that this node's other links lead to. A fetch that names one of them
    /// goes to that link, so this link's peer may not draw under such a name.
    pub fn beside(mut self, applications: Vec<String>) -> Self {
        self.custody.applications_elsewhere = applications;
        self
    }

    /// After an error the link must be dropped: its memory is ahead of its disk.
    pub fn handle(
        &mut self,
        events: impl IntoIterator<Item = Event>,
        now: Now,
    ) -> Result<Vec<Action>, StoreError> {
        self.cx.advance(now);
        let mut ticked = false;
        for event in events {
            ticked |= matches!(event, Event::Tick);
            self.attempt(|link| link.dispatch(event))?;
        }
        self.attempt(|link| link.distiller.proceed(&mut link.cx, &mut link.intake))?;
        self.attempt(|link| link.custody.proceed(&mut link.cx))?;
        self.attempt(|Self { cx, distiller, custody, hop, end, .. }| match end {
            Some(end) => end.proceed(cx, distiller.demand(cx).is_busy),
            None => hop.proceed(cx, custody),
        })?;
        self.attempt(Self::greet_again_if_due)?;

        let cx = &mut self.cx;
        cx.peer.fill_line(self.distiller.is_working(), self.hindrance, now.steady_ms);
        cx.peer.count_change(&mut cx.store);
        if ticked {
            cx.save_counters(!self.intake.is_empty() || cx.store.all_uncollected()? > 0)?;
        }
        cx.commit()
    }

    /// The link's figures, and all that keeps it from making key.
    pub fn status(&self) -> Result<LinkStatus, StoreError> {
        let Context { policy, store, peer, now, .. } = &self.cx;
        let pads: u64 = Role::BOTH.map(|side| store.pads_left(side)).iter().sum();
        let computational_bits = 8 * store.labelled_bytes(Secrecy::Computational)?;
        let not_established_bits = 8 * store.labelled_bytes(Secrecy::NotEstablished)?;
        let health = &store.state.pool_health;
        let security = if not_established_bits > 0 || health.is_unestablished || health.spell > 0 {
            Secrecy::NotEstablished
        } else if computational_bits > 0 || policy.settings.short_seed {
            Secrecy::Computational
        } else {
            Secrecy::Established
        };
        let line = if peer.is_open() { peer.throughput(now.steady_ms).bytes_a_second } else { 0.0 };
        let mut status = message!(LinkStatus {
            name: policy.name.clone(),
            security: label(security).map(String::from),
            connected: peer.is_open() && peer.difference().is_none(),
            serving: peer.is_open(),
            stored_bits: if store.state.restored { 0 } else { 8 * store.stored_bytes() },
            computational_bits,
            not_established_bits,
            sealed: store.is_sealed(),
            auth_bits: pads * 8 * PAD_BYTES as u64,
            auth_level_bits: 2 * u64::from(store.pool_level()) * 8 * PAD_BYTES as u64,
            uncollected_keys: store
                .all_uncollected()?
                .saturating_sub(store.uncollected(order::TRANSIT)?),
            line_bits_per_second: 8 * line as u64,
            features: peer.terms.features.iter().map(|feature| feature.name().into()).collect(),
            estimate: self.cx.settings().estimate.name().into(),
            notices: peer.terms.falls_back.then(|| FALLS_BACK.into()).into_iter().collect()
        });
        let restored = store.state.restored.then(|| (Cause::Restored, RESTORED.into()));
        for (cause, problem) in
            restored.or(peer.problem(now.steady_ms)).into_iter().chain(self.hindrances()?)
        {
            status.add_problem(cause, problem);
        }
        self.intake.describe(&self.cx, self.distiller.demand(&self.cx), &mut status)?;
        self.distiller.describe(&self.cx, &mut status)?;
        refills::describe(&self.cx, &mut status);
        status.notices.extend(self.custody.notices(&self.cx)?);
        status.notices.extend(self.hop.notice());
        self.end.iter().for_each(|end| end.describe(&self.cx, &mut status));
        Ok(status)
    }

    /// Runs one step, and passes on the blocks that it ended. A peer that broke the protocol is dropped.
    fn attempt(
        &mut self,
        step: impl FnOnce(&mut Self) -> context::Result<()>,
    ) -> Result<(), StoreError> {
        let mut outcome = step(self);
        loop {
            let Self { cx, intake, distiller, custody, end, .. } = self;
            let mut relayed = end.iter_mut().flat_map(|end| end.ended.drain(..));
            let committed = relayed.try_for_each(|ended| distiller.commit(cx, custody, ended));
            drop(relayed);
            match committed.and(outcome).and_then(|()| distiller.hand_over(cx, intake, custody)) {
                Ok(()) => return Ok(()),
                Err(Fault::Store(error)) => return Err(error),
                Err(Fault::Peer(fault)) => outcome = self.drop_peer(Reason::Peer, &fault),
            }
        }
    }

    fn dispatch(&mut self, event: Event) -> context::Result<()> {
        match event {
            Event::Connected => {
                self.close(Reason::Connection, "a new connection replaced it".into())?;
                let Context { policy, store, peer, now, .. } = &mut self.cx;
                Ok(peer.greet(policy, store, now.steady_ms)?)
            }
            Event::Disconnected(reason) => self.close(Reason::Connection, reason),
            Event::Frame(frame) => self.receive(frame),
            Event::Tick => self.tick(),
            Event::Drain => {
                self.distiller.drain();
                self.hop.is_draining = true;
                self.end.iter_mut().for_each(|end| end.is_draining = true);
                Ok(())
            }
            Event::Worked(block, step) => self.distiller.worked(&mut self.cx, block, step),
            Event::Request(request) => self.answer(request),
            Event::Pass(pass) => match &mut self.end {
                Some(end) => end.take(&mut self.cx, *pass),
                None => self.hop.take(&mut self.cx, &mut self.custody, *pass),
            },
        }
    }

    fn answer(&mut self, request: Request) -> context::Result<()> {
        let Self { cx, intake, distiller, custody, .. } = self;
        let demand = distiller.demand(cx);
        match request {
            Request::Status(reply) => {
                let status = self.status()?;
                self.cx.reply(reply, Ok(status));
            }
            request if cx.store.state.restored => request.refuse(Refusal::Stopped(RESTORED.into())),
            request @ (Request::Admit { .. } | Request::Submit { .. })
                if cx.policy.is_relayed() =>
            {
                request.refuse(Refusal::Invalid(
                    "relays fill this link: give batches to its hops".into(),
                ))
            }
            Request::Admit { offer, reply } => {
                let verdict = intake.admit(cx, &offer, demand)?;
                cx.reply(reply, verdict);
            }
            Request::Submit { offer, bits, reply } => {
                intake.submit(cx, &offer, demand, bits, reply)?
            }
            Request::Flush(reply) => {
                let count = intake.flush(cx)?;
                cx.reply(reply, Ok(count));
            }
            Request::Draw { order, wait_ms, reply } => custody.draw(cx, order, wait_ms, reply),
            Request::Fetch { caller, master, ids, reply } => {
                custody.fetch(cx, &caller, master.as_deref(), &ids, reply)?
            }
        }
        Ok(())
    }

    fn receive(&mut self, frame: proto::Frame) -> context::Result<()> {
        let Self { cx, intake, distiller, custody, hop, end, .. } = self;
        let kind = match cx.peer.receive(frame, &cx.policy, &mut cx.store, cx.now.steady_ms)? {
            Arrival::Nothing => return Ok(()),
            Arrival::Fault(fault) => return Err(Fault::peer(fault)),
            Arrival::Refused(reason) => {
                return intake.withdraw_awaited(cx, &Refusal::Disagreement(reason));
            }
            Arrival::Opened(hello) => return self.open(&hello),
            Arrival::Frame(kind) => kind,
        };
        match (kind, end) {
            (Kind::Hello(_) | Kind::Proof(_), _) => Err(Fault::peer("it greeted twice")),
            (Kind::Ping(ping), _) => {
                cx.peer.receive_ping(&ping, cx.now.steady_ms);
                Ok(())
            }
            (Kind::Open(header), Some(end)) => end.receive_open(cx, *header),
            (Kind::Arrived(arrived), Some(end)) => end.receive_arrived(cx, arrived),
            (Kind::Seal(seal), Some(end)) => end.receive_seal(cx, seal),
            (Kind::Passages(news), Some(end)) => {
                end.receive_news(cx, &news);
                Ok(())
            }
            (Kind::Abort(abort), Some(end)) if end.has(abort.block) => {
                end.abort(cx, Abort::by_peer(&abort.reason));
                Ok(())
            }
            (Kind::Probe(probe), None) => hop.receive_probe(cx, custody, probe),
            (Kind::Passage(passage), None) => hop.receive_passage(cx, passage),
            (Kind::Parcel(parcel), None) => hop.receive_parcel(cx, custody, parcel),
            (Kind::Open(_) | Kind::Arrived(_) | Kind::Passages(_), None) => {
                Err(Fault::peer("it takes this link for a relayed one"))
            }
            // With routes that differ, the peer may take this link for a hop.
            (Kind::Probe(_) | Kind::Passage(_) | Kind::Parcel(_), Some(_)) => Ok(()),
            (Kind::BatchNonce(drawn), _) => intake.peer_drew_nonce(cx, drawn),
            (Kind::Holding(holding), _) => intake.peer_holds(cx, holding),
            (Kind::Released(released), _) => intake.peer_released(cx, released),
            (Kind::Chunk(chunk), _) => distiller.receive_chunk(cx, intake, chunk),
            (Kind::Seal(seal), None) => distiller.receive_seal(cx, seal),
            (Kind::Abort(abort), _) => distiller.receive_abort(cx, intake, custody, &abort),
            (Kind::Stored(stored), _) => distiller.receive_stored(cx, custody, stored.block),
            (Kind::Draw(draw), _) => custody.answer_draw(cx, draw),
            (Kind::Grant(grant), _) => custody.receive_grant(cx, grant),
            (Kind::Cede(cede), _) => custody.receive_cede(cx, cede),
        }
    }

    /// The two greetings are all that the parts need to agree with the peer's again.
    fn open(&mut self, hello: &proto::Hello) -> context::Result<()> {
        let Self { cx, intake, distiller, custody, .. } = self;
        if let Some(difference) = cx.peer.difference().cloned() {
            intake.withdraw_awaited(cx, &Refusal::Disagreement(difference))?;
        }
        refills::meet_peer(cx, hello);
        distiller.meet_peer(cx, custody, hello)?;
        custody.meet_peer(cx, hello)?;
        intake.meet_peer(cx)?;
        Ok(())
    }

    /// Forgets the connection, and ends all that depended on it.
    fn close(&mut self, blame: Reason, reason: String) -> context::Result<()> {
        let Self { cx, intake, distiller, custody, hop, end, .. } = self;
        cx.peer.close(reason.clone());
        hop.forget_peer(cx);
        end.iter_mut().for_each(|end| end.forget_peer(cx, blame, &reason));
        intake.forget_peer();
        custody.forget_peer(cx, &reason);
        distiller.forget_peer(cx, intake, blame, &reason)
    }

    /// The next greeting starts afresh.
    fn drop_peer(&mut self, blame: Reason, fault: &str) -> context::Result<()> {
        self.cx.peer.disconnect();
        self.close(blame, format!("the peer was dropped, because {fault}"))
    }

    fn greet_again_if_due(&mut self) -> context::Result<()> {
        if refills::needs_greeting(&self.cx, self.distiller.demand(&self.cx).is_busy)? {
            let fault =
                "it is an older daemon, and must drop pads whose secrecy is not established";
            self.drop_peer(Reason::Connection, fault)?;
        }
        Ok(())
    }

    /// What the ends of a chain are told if this hop lacks key.
    fn trouble(&self) -> Result<Trouble, StoreError> {
        let cause = match Cause::named(self.status()?.cause()) {
            Some(Cause::Peer) => self.cx.peer.hindrance().or(Some(Cause::Peer)),
            cause => cause,
        };
        // A probe finds out for itself whether the hop is down, and a full store is no fault.
        let cause = cause.filter(|&cause| cause > Cause::Down && cause != Cause::StoreFull);
        Ok(Trouble { cause, reason: self.distiller.last_abort() })
    }

    fn tick(&mut self) -> context::Result<()> {
        let owed_since =
            self.distiller.owed_since().into_iter().chain(self.custody.owed_since()).min();
        let patience = self.cx.policy.peer_timeout_ms + self.distiller.computing_ms();
        if self.cx.peer.is_overdue(owed_since, patience, self.cx.now.steady_ms) {
            self.drop_peer(Reason::Connection, "it did not answer in time")?;
        }
        let hindrance = self.hindrances()?.into_iter().next();
        self.hindrance = hindrance.as_ref().map(|(cause, _)| *cause);
        if self.cx.policy.relaying.is_hop {
            self.hop.trouble = self.trouble()?;
        }
        let Self { cx, intake, distiller, custody, hop, end, .. } = self;
        hop.tick(cx.now.steady_ms);
        end.iter_mut().for_each(|end| end.tick(cx));
        if let Some((Cause::Entropy, fault)) = hindrance {
            intake.withdraw_awaited(cx, &Refusal::Stopped(fault))?;
        }
        distiller.tick();
        if !distiller.demand(cx).is_busy && intake.queue().bits() == 0 {
            cx.store.tidy()?;
        }
        intake.expire_batches(cx)?;
        custody.tick(cx)
    }

    /// What keeps this side from making blocks, gravest first.
    fn hindrances(&self) -> Result<Vec<(Cause, String)>, StoreError> {
        let cx = &self.cx;
        let found = [
            (Cause::PoolEmpty, self.distiller.demand(cx).pool_is_empty.then(|| POOL_EMPTY.into())),
            (
                Cause::PoolUnestablished,
                refills::veto(cx).map(|_| refills::UNESTABLISHED_POOL.into()),
            ),
            (Cause::Entropy, self.entropy.fault()),
            (
                Cause::DiskFull,
                (cx.is_short_of_disk() || self.intake.is_short_of_disk(cx))
                    .then(|| Refusal::DiskFull.to_string()),
            ),
            (Cause::StoreFull, cx.store_is_full()?.then(|| Refusal::StoreFull.to_string())),
            (
                Cause::Resets,
                self.end.as_ref().map_or_else(|| self.distiller.resets(cx), |end| end.resets(cx)),
            ),
        ];
        Ok(found.into_iter().filter_map(|(cause, problem)| Some((cause, problem?))).collect())
    }
}
