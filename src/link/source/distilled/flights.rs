//! Blocks in flight, from P2 to P8: feeding their sessions, and spending their pads.
//!
//! Alice spends her pad only once Bob has the whole transcript, so a reset before then costs none.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::gatherer::LongBlock;
use super::intake::{Intake, Load, TakenBatches};
use crate::backoff::{AuthKeyStock, Backoff};
use crate::commit::FinishedBlock;
use crate::context::Context;
use crate::event::{Job, Seniority, Waiter};
use crate::fault::{PeerFault, Result};
use crate::outage::Outage;
use crate::refills;
use crate::store::{Charge, Identity, LongLivedKeys};
use qdistill_core::entropy::Entropy;
use qdistill_core::proto;
use qdistill_core::proto::frame::Kind;
use qdistill_core::protocol::{
    Abort, Agreed, Batch, Next, Outcome, Output, Plan, Reason, Recent, Role, Session, SessionInput,
    Step, Tag,
};
use qdistill_core::reconcile::Reconciler;

/// No honest peer is more than two messages and an abort ahead.
const MAX_INBOX: usize = 8;

/// Up to this length, a round of Cascade takes some tens of microseconds.
const LIGHT_BITS: usize = 1 << 22;

/// The blocks that both sides have agreed on, until they end.
pub(super) struct Flights {
    flights: BTreeMap<u64, Flight>,
    /// The blocks that have ended since they were last handed over.
    finished: VecDeque<FinishedBlock>,
    pub(super) backoff: Backoff,
    keys: Arc<LongLivedKeys>,
    recent: Arc<Recent>,
    entropy: Arc<dyn Entropy>,
}

/// One block in flight.
pub(super) struct Flight {
    pub(super) plan: Plan,
    pub(super) load: Load,
    pub(super) pads_spent: [bool; 2],
    /// This is `None` while a job has it.
    session: Option<Session>,
    inbox: VecDeque<SessionInput>,
    /// Why the block must end, once its connection is gone.
    orphaned: Option<Abort>,
    seniority: Seniority,
    /// Since when it has waited for the peer.
    since: u64,
    /// Alice's authentication tag is due once the line has delivered up to this position.
    signs_after: Option<u64>,
    waiters: Vec<Waiter>,
}

impl Flight {
    fn is_working(&self) -> bool {
        self.session.is_none()
    }

    pub(super) fn largest_message(&self) -> usize {
        self.plan.largest_message()
    }
}

impl Flights {
    pub(super) fn new(keys: Arc<LongLivedKeys>, recent: Recent, entropy: Arc<dyn Entropy>) -> Self {
        Self {
            flights: BTreeMap::new(),
            finished: VecDeque::new(),
            backoff: Backoff::default(),
            keys,
            recent: Arc::new(recent),
            entropy,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.flights.len()
    }

    pub(super) fn get(&self, block: u64) -> Option<&Flight> {
        self.flights.get(&block)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Flight> {
        self.flights.values()
    }

    pub(super) fn next_finished(&mut self) -> Option<FinishedBlock> {
        self.finished.pop_front()
    }

    pub(super) fn is_working(&self) -> bool {
        self.iter().any(Flight::is_working)
    }

    /// Says since when the block that has waited longest for the peer has done so.
    pub(super) fn owed_since(&self) -> Option<u64> {
        self.iter().filter(|flight| !flight.is_working()).map(|flight| flight.since).min()
    }

    /// Says whether one of the sides has no pad left, and no block in flight could bring one.
    pub(super) fn is_auth_key_empty(&self, cx: &Context) -> bool {
        cx.lacks_pads() && self.flights.is_empty()
    }

    pub(super) fn recent(&self) -> &Recent {
        &self.recent
    }

    /// Spends an agreed block's batches. Its job, like any action, starts only once that is
    /// durable.
    pub(super) fn launch(
        &mut self,
        cx: &mut Context,
        intake: &mut Intake,
        agreed: Agreed,
    ) -> Result<()> {
        let plan = agreed.plan().clone();
        let load = intake.queue().load(&plan.batches);
        cx.store.charge(Charge::BlockStarted {
            planned_eps: plan.epsilon(),
            lost_batches: lost_batches(cx, &plan)?,
            eps_sec: plan.settings.eps_sec,
        });
        let TakenBatches { parts, provenance, waiters } = intake.take_batches(cx, &plan.batches)?;
        cx.store.state.blocks_attempted += 1;
        let keys = self.keys.clone();
        self.start(cx, plan, load, waiters, move |recent, entropy| {
            Session::start(agreed, parts, provenance, &keys.hash_keys, recent, entropy)
        });
        Ok(())
    }

    /// Starts a long block, whose batches were spent and which was charged while it was gathered.
    pub(super) fn launch_gathered(&mut self, cx: &mut Context, long: LongBlock, agreed: Agreed) {
        let load = long.load();
        let LongBlock { gathering, provenance, waiters, .. } = long;
        self.start(cx, agreed.plan().clone(), load, waiters, move |recent, entropy| {
            Session::start_gathered(
                agreed,
                gathering,
                provenance.unwrap_or_default(),
                recent,
                entropy,
            )
        });
    }

    fn start(
        &mut self,
        cx: &mut Context,
        plan: Plan,
        load: Load,
        waiters: Vec<Waiter>,
        first_step: impl FnOnce(Arc<Recent>, Arc<dyn Entropy>) -> Step + Send + 'static,
    ) {
        let block = plan.block;
        let entropy = self.entropy.clone();
        let recent = self.recent.clone();
        let seniority = Seniority { began_ms: cx.now.wall_ms, block };
        cx.work(Job {
            seniority,
            is_light: false,
            work: Box::new(move || first_step(recent, entropy)),
        });
        let inbox = refills::veto(cx).map(SessionInput::Abort).into_iter().collect();
        let flight = Flight {
            plan,
            load,
            pads_spent: [false; 2],
            session: None,
            inbox,
            orphaned: None,
            seniority,
            since: 0,
            signs_after: None,
            waiters,
        };
        self.flights.insert(block, flight);
    }

    /// Takes the peer's authentication tag (P8). The pad that it names is spent at once, so that
    /// pads go in the order of the stream.
    pub(super) fn receive_tag(&mut self, cx: &mut Context, signed: proto::Seal) -> Result<()> {
        let peer = cx.policy.role.peer();
        let Some(tag) = Tag::from_wire(signed.tag) else {
            return Err(PeerFault::MalformedTag.into());
        };
        let Some(flight) = self.flights.get_mut(&signed.block) else {
            // The block has ended here, but the two sides must still count the same pads.
            return Ok(cx.store.spend_pad(peer, tag.pad).map(drop)?);
        };
        if std::mem::replace(&mut flight.pads_spent[peer.index()], true) {
            return Err(PeerFault::TwoTags.into());
        }
        let input = match cx.store.spend_pad(peer, tag.pad)? {
            Some(pad) => SessionInput::Tag(tag, pad),
            None => SessionInput::Abort(
                Reason::Authentication
                    .because("The peer's tag names a pad that is spent or unknown."),
            ),
        };
        self.deliver(cx, signed.block, input)
    }

    pub(super) fn finish_job(
        &mut self,
        cx: &mut Context,
        block: u64,
        step: Option<Step>,
    ) -> Result<()> {
        for fingerprint in self.recent.take_unsaved() {
            cx.store.add_fingerprint(&fingerprint)?;
        }
        let Some(flight) = self.flights.get(&block) else { return Ok(()) };
        let step = step.unwrap_or_else(|| {
            let abort = Reason::Reconciliation.because("An internal fault ended the block.");
            let outcome = Outcome::aborted(&flight.plan, abort);
            Step { send: Vec::new(), next: Next::Done(Box::new(outcome)) }
        });
        self.follow(cx, block, step)
    }

    /// Alice signs the blocks whose messages Bob has received, as far as their pads may be risked.
    pub(super) fn sign(&mut self, cx: &mut Context) -> Result<()> {
        let is_due = |flight: &Flight| {
            flight.signs_after.is_some_and(|position| cx.peer.has_delivered(position))
        };
        let due: Vec<u64> =
            self.flights.iter().filter(|(_, flight)| is_due(flight)).map(|(n, _)| *n).collect();
        if due.is_empty() {
            return Ok(());
        }
        let room =
            self.backoff.most_tags(AuthKeyStock::of(cx)).saturating_sub(self.unanswered_tags(cx));
        for block in due.into_iter().take(room) {
            let Some(mut flight) = self.flights.remove(&block) else { continue };
            self.give_pad(cx, &mut flight)?;
            self.flights.insert(block, flight);
            self.resume(cx, block)?;
        }
        Ok(())
    }

    /// Aborts every block, because the connection is gone.
    pub(super) fn orphan(&mut self, cx: &mut Context, outage: &Outage) -> Result<()> {
        let lost = self.flights.values().filter(|flight| flight.orphaned.is_none()).count();
        // Only Alice pauses, but Bob counts too, to say what is wrong.
        if lost > 0 {
            let cost_a_pad = self.unanswered_tags(cx) > 0;
            let now = cx.now.steady_ms;
            self.backoff.lose(lost, cost_a_pad, AuthKeyStock::of(cx), now);
        }
        let blocks: Vec<u64> = self.flights.keys().copied().collect();
        for block in blocks {
            if let Some(flight) = self.flights.get_mut(&block) {
                let cost = if flight.pads_spent.contains(&true) { " It cost a pad." } else { "" };
                let message = format!("The link was lost during the block: {outage}.{cost}");
                flight.orphaned.get_or_insert(outage.abort_reason().because(message));
            }
            self.resume(cx, block)?;
        }
        Ok(())
    }

    fn unanswered_tags(&self, cx: &Context) -> usize {
        let is_signed = |flight: &&Flight| flight.pads_spent[cx.policy.role.index()];
        self.flights.values().filter(|flight| flight.orphaned.is_none()).filter(is_signed).count()
    }

    fn give_pad(&mut self, cx: &mut Context, flight: &mut Flight) -> Result<()> {
        let role = cx.policy.role;
        flight.pads_spent[role.index()] = true;
        flight.signs_after = None;
        let empty = || Reason::Authentication.because("The authentication pool is empty.");
        let pad = cx.store.spend_next_pad(role)?;
        flight
            .inbox
            .push_front(pad.map_or_else(|| SessionInput::Abort(empty()), SessionInput::Pad));
        Ok(())
    }

    pub(super) fn deliver(
        &mut self,
        cx: &mut Context,
        block: u64,
        input: SessionInput,
    ) -> Result<()> {
        let Some(flight) = self.flights.get_mut(&block) else { return Ok(()) };
        if flight.inbox.len() == MAX_INBOX {
            return Err(PeerFault::MessagesOutOfTurn.into());
        }
        flight.inbox.push_back(input);
        self.resume(cx, block)
    }

    /// Gives an idle session its next input. Only messages are heavy, so a key is never made in a
    /// job.
    fn resume(&mut self, cx: &mut Context, block: u64) -> Result<()> {
        let Some(flight) = self.flights.get_mut(&block) else { return Ok(()) };
        let Some(session) = flight.session.take() else { return Ok(()) };
        match flight.orphaned.clone().map(SessionInput::Abort).or_else(|| flight.inbox.pop_front())
        {
            None => flight.session = Some(session),
            Some(input @ SessionInput::Message(_)) => {
                // If the tag was due, the message is out of turn and ends the block.
                flight.signs_after = None;
                let is_cascade = flight.plan.settings.reconciler == Reconciler::Cascade;
                let is_light = is_cascade
                    && flight.plan.sifted_bits() <= LIGHT_BITS
                    && session.is_reconciling();
                let seniority = flight.seniority;
                cx.work(Job {
                    seniority,
                    is_light,
                    work: Box::new(move || session.advance(input)),
                });
            }
            Some(input) => return self.follow(cx, block, session.advance(input)),
        }
        Ok(())
    }

    fn follow(&mut self, cx: &mut Context, block: u64, step: Step) -> Result<()> {
        let Some(mut flight) = self.flights.remove(&block) else { return Ok(()) };
        let connected = flight.orphaned.is_none();
        for output in step.send.into_iter().filter(|_| connected) {
            match output {
                Output::Message(message) => cx.peer.send_message(block, message),
                Output::Tag(tag) => {
                    cx.peer.send(Kind::Seal(proto::Seal { block, tag: Some(tag.to_wire()) }))
                }
            }
        }
        let session = match step.next {
            Next::Done(outcome) => {
                self.conclude(cx, flight, *outcome);
                return Ok(());
            }
            Next::NeedPad(session) if connected => {
                refills::before_tag(cx, flight.plan.refill, session.secrecy());
                match cx.policy.role {
                    Role::Alice => flight.signs_after = Some(cx.peer.ask_for_receipt()),
                    Role::Bob => self.give_pad(cx, &mut flight)?,
                }
                session
            }
            Next::NeedPad(session) | Next::NeedPeer(session) => session,
        };
        flight.session = Some(session);
        flight.since = cx.now.steady_ms;
        self.flights.insert(block, flight);
        self.resume(cx, block)
    }

    fn conclude(&mut self, cx: &mut Context, flight: Flight, outcome: Outcome) {
        let Outcome { report, record, key, .. } = outcome;
        let identity = Identity::of(&record.public_seed);

        if key.is_none() && flight.orphaned.is_none() {
            cx.peer.send(Kind::Abort(proto::Abort {
                block: report.block,
                reason: report.reason().into(),
            }));
        }
        self.finished.push_back(FinishedBlock {
            report,
            identity,
            key,
            planned_eps: flight.plan.epsilon(),
            waiters: flight.waiters,
        });
    }
}

/// Counts the batch numbers that were skipped since the last spent batch, if the block's rule
/// charges for them. Eve may have jammed those batches.
fn lost_batches(cx: &Context, plan: &Plan) -> Result<u64> {
    let first = plan.batches.first().filter(|_| plan.charges_eps_per_batch());
    let skipped = |(first, last): (&Batch, u64)| first.number.saturating_sub(last + 1);
    Ok(first.zip(cx.store.last_spent()?).map_or(0, skipped))
}
