//! Blocks in flight: feeding their sessions, spending their pads, and committing their keys (P9).
//!
//! Bob stores the key before his tag leaves. Alice stores hers when that tag has checked and says
//! `Stored`, and Bob says it back. A side serves a block only once it has heard that.
//!
//! Alice spends her pad only once Bob has the whole transcript, so a reset before then costs none.

use std::collections::VecDeque;

use super::backoff::Pool;
use super::queue::{Load, Waiter};
use super::{Action, Job, Link, Record, Result, Seniority};
use crate::proto::{self, frame::Kind};
use crate::protocol::{
    Abort, Agreed, Input, Next, Outcome, Output, Plan, Reason, Report, Role, Session, Step, Tag,
};
use crate::reconcile::Reconciler;

/// No honest peer is more than two messages and an abort ahead.
const MAX_INBOX: usize = 8;

/// Up to this length, a round of Cascade takes some tens of microseconds.
const LIGHT_BITS: usize = 1 << 22;

pub(super) struct Flight {
    pub(super) plan: Plan,
    pub(super) load: Load,
    pub(super) pads_spent: [bool; 2],
    /// `None` while a job has it.
    session: Option<Session>,
    inbox: VecDeque<Input>,
    /// Why the block must end, once its connection is gone.
    orphaned: Option<Abort>,
    seniority: Seniority,
    /// Since when it has waited for the peer.
    since: u64,
    /// Alice's tag is due once the line has delivered up to here.
    signs_after: Option<u64>,
    waiters: Vec<Waiter>,
}

/// A block that is stored here, until the peer says that it has it too.
pub(super) struct Unconfirmed {
    pub(super) report: Report,
    waiters: Vec<Waiter>,
    since: u64,
}

impl Flight {
    pub(super) fn is_working(&self) -> bool {
        self.session.is_none()
    }

    /// In bytes. A query names a bit in at most four, and Bob a detection in ten.
    pub(super) fn largest_message(&self) -> usize {
        (if self.plan.has_events { 10 } else { 4 }) * self.plan.sifted_bits()
    }
}

impl Link {
    /// Spends an agreed block's batches. Its job, like any action, starts only once that is durable.
    pub(super) fn launch(&mut self, agreed: Agreed) -> Result<()> {
        let plan = agreed.plan().clone();
        let load = self.queue.load(&plan.batches);
        let (parts, waiters) = self.take_batches(&plan.batches)?;
        self.store.state.blocks_attempted += 1;
        self.store.state.eps_total += plan.settings.eps_sec + plan.settings.eps_cor;
        let (block, keys, entropy) = (plan.block, self.keys.clone(), self.entropy.clone());
        let recent = self.recent.clone();
        let seniority = Seniority { began_ms: self.now.wall_ms, block };
        self.work(seniority, false, move || {
            Session::start(agreed, parts, &keys.hash_keys, recent, entropy)
        });
        let (session, inbox, pads_spent) = (None, VecDeque::new(), [false; 2]);
        let flight = Flight {
            plan,
            load,
            pads_spent,
            session,
            inbox,
            orphaned: None,
            seniority,
            since: 0,
            signs_after: None,
            waiters,
        };
        self.flights.insert(block, flight);
        Ok(())
    }

    pub(super) fn receive_message(&mut self, block: u64, message: Vec<u8>) -> Result<()> {
        self.deliver(block, Input::Message(message))
    }

    /// P8: the named pad is spent on arrival, so that pads go in the order of the stream.
    pub(super) fn receive_seal(&mut self, seal: proto::Seal) -> Result<()> {
        let peer = self.policy.role.peer();
        let Some(tag) = Tag::from_wire(seal.tag) else {
            return self.hang_up("its tag is malformed");
        };
        let Some(flight) = self.flights.get_mut(&seal.block) else { return Ok(()) };
        if std::mem::replace(&mut flight.pads_spent[peer.index()], true) {
            return self.hang_up("it sent two tags for one block");
        }
        let input = match self.store.spend_pad(peer, tag.pad)? {
            Some(pad) => Input::Tag(tag, pad),
            None => Input::Abort(
                Reason::Authentication
                    .because("The peer's tag names a pad that is spent or unknown."),
            ),
        };
        self.deliver(seal.block, input)
    }

    pub(super) fn peer_aborted(&mut self, abort: &proto::Abort) -> Result<()> {
        let (block, abort) = (abort.block, Abort::by_peer(&abort.reason));
        if self.openings.withdraw(block, self.now.steady_ms) {
            Ok(())
        } else if self.unconfirmed.contains_key(&block) {
            self.settle(block, Some(Reason::Peer))
        } else {
            self.deliver(block, Input::Abort(abort))
        }
    }

    pub(super) fn peer_stored(&mut self, block: u64) -> Result<()> {
        if !self.unconfirmed.contains_key(&block) {
            return self.hang_up("it confirmed a block that is not waiting for that");
        }
        if self.policy.role == Role::Bob {
            self.send(Kind::Stored(proto::Stored { block }));
        }
        self.settle(block, None)
    }

    /// Ends a stored block's wait for the peer, which has it too unless it was `lost`.
    pub(super) fn settle(&mut self, block: u64, lost: Option<Reason>) -> Result<()> {
        self.store.settle_block(block, lost.is_none())?;
        self.draws.note_confirmed(block);
        if let Some(Unconfirmed { mut report, waiters, .. }) = self.unconfirmed.remove(&block) {
            if let Some(reason) = lost {
                let message = "The peer did not store the block, so it was erased here too.";
                report = report.aborted(reason.because(message));
            }
            self.publish(report, waiters);
        }
        Ok(())
    }

    pub(super) fn worked(&mut self, block: u64, step: Option<Step>) -> Result<()> {
        for fingerprint in self.recent.take_unsaved() {
            self.store.add_fingerprint(&fingerprint)?;
        }
        let Some(flight) = self.flights.get(&block) else { return Ok(()) };
        let step = step.unwrap_or_else(|| {
            let abort = Reason::Reconciliation.because("An internal fault ended the block.");
            let report = Report::opened(&flight.plan).aborted(abort);
            let outcome = Outcome { report, record: Default::default(), key: None };
            Step { send: Vec::new(), next: Next::Done(Box::new(outcome)) }
        });
        self.follow(block, step)
    }

    /// Alice: signs the blocks whose messages Bob has, as far as their pads may be risked.
    pub(super) fn sign_blocks(&mut self) -> Result<()> {
        let is_due = |flight: &Flight| {
            flight.signs_after.is_some_and(|place| self.line.has_delivered(place))
        };
        let due: Vec<u64> =
            self.flights.iter().filter(|(_, flight)| is_due(flight)).map(|(n, _)| *n).collect();
        if due.is_empty() {
            return Ok(());
        }
        let room = self.backoff.most_tags(self.pool()).saturating_sub(self.unanswered_tags());
        for block in due.into_iter().take(room) {
            let Some(mut flight) = self.flights.remove(&block) else { continue };
            self.give_pad(&mut flight)?;
            self.flights.insert(block, flight);
            self.resume(block)?;
        }
        Ok(())
    }

    /// The connection is gone, and its blocks go with it.
    pub(super) fn abort_flights(&mut self, reason: Reason, cause: &str) -> Result<()> {
        let lost = self.flights.values().filter(|flight| flight.orphaned.is_none()).count();
        // Only Alice pauses, but Bob counts too, to say what is wrong.
        if lost > 0 {
            let (cost_a_pad, now) = (self.unanswered_tags() > 0, self.now.steady_ms);
            self.backoff.lose(lost, cost_a_pad, self.pool(), now);
        }
        let blocks: Vec<u64> = self.flights.keys().copied().collect();
        for block in blocks {
            if let Some(flight) = self.flights.get_mut(&block) {
                let cost = if flight.pads_spent.contains(&true) { " It cost a pad." } else { "" };
                let message = format!("The link was lost during the block: {cause}.{cost}");
                flight.orphaned.get_or_insert(reason.because(message));
            }
            self.resume(block)?;
        }
        Ok(())
    }

    /// Since when the block that has waited longest for the peer has done so.
    pub(super) fn blocks_owed_since(&self) -> Option<u64> {
        let waiting = self.flights.values().filter(|flight| !flight.is_working());
        waiting.map(|flight| flight.since).chain(self.unconfirmed.values().map(|u| u.since)).min()
    }

    fn unanswered_tags(&self) -> usize {
        let is_signed = |flight: &&Flight| flight.pads_spent[self.policy.role.index()];
        self.flights.values().filter(|flight| flight.orphaned.is_none()).filter(is_signed).count()
    }

    fn pool(&self) -> Pool {
        Pool { left: self.store.pads_left(self.policy.role), level: self.store.pool_level().into() }
    }

    fn give_pad(&mut self, flight: &mut Flight) -> Result<()> {
        let role = self.policy.role;
        (flight.pads_spent[role.index()], flight.signs_after) = (true, None);
        let empty = || Reason::Authentication.because("The authentication pool is empty.");
        let pad = self.store.spend_next_pad(role)?;
        flight.inbox.push_front(pad.map_or_else(|| Input::Abort(empty()), Input::Pad));
        Ok(())
    }

    fn deliver(&mut self, block: u64, input: Input) -> Result<()> {
        let Some(flight) = self.flights.get_mut(&block) else { return Ok(()) };
        if flight.inbox.len() == MAX_INBOX {
            return self.hang_up("it sent messages out of turn");
        }
        flight.inbox.push_back(input);
        self.resume(block)
    }

    /// Gives an idle session its next input. Only messages are heavy, so a key is never made in a job.
    fn resume(&mut self, block: u64) -> Result<()> {
        let Some(flight) = self.flights.get_mut(&block) else { return Ok(()) };
        let Some(session) = flight.session.take() else { return Ok(()) };
        match flight.orphaned.clone().map(Input::Abort).or_else(|| flight.inbox.pop_front()) {
            None => flight.session = Some(session),
            Some(input @ Input::Message(_)) => {
                // If the tag was due, the message is out of turn and ends the block.
                flight.signs_after = None;
                let is_cascade = flight.plan.settings.reconciler == Reconciler::Cascade;
                let is_light = is_cascade
                    && flight.plan.sifted_bits() <= LIGHT_BITS
                    && session.is_reconciling();
                let seniority = flight.seniority;
                self.work(seniority, is_light, move || session.advance(input));
            }
            Some(input) => return self.follow(block, session.advance(input)),
        }
        Ok(())
    }

    fn follow(&mut self, block: u64, step: Step) -> Result<()> {
        let Some(mut flight) = self.flights.remove(&block) else { return Ok(()) };
        let connected = flight.orphaned.is_none();
        for output in step.send.into_iter().filter(|_| connected) {
            match output {
                Output::Message(message) => self.send_message(block, message),
                Output::Tag(tag) => {
                    self.send(Kind::Seal(proto::Seal { block, tag: Some(tag.to_wire()) }))
                }
            }
        }
        let session = match step.next {
            Next::Done(outcome) => return self.conclude(flight, *outcome),
            Next::NeedPad(session) if connected => {
                match self.policy.role {
                    Role::Alice => flight.signs_after = Some(self.line.ask_for_receipt()),
                    Role::Bob => self.give_pad(&mut flight)?,
                }
                session
            }
            Next::NeedPad(session) | Next::NeedPeer(session) => session,
        };
        (flight.session, flight.since) = (Some(session), self.now.steady_ms);
        self.flights.insert(block, flight);
        self.resume(block)
    }

    fn conclude(&mut self, flight: Flight, outcome: Outcome) -> Result<()> {
        let Flight { plan, waiters, orphaned, .. } = flight;
        let (block, report) = (plan.block, outcome.report);
        // `launch` counted the rest.
        self.store.state.eps_total += report.eps_total - (report.eps_sec + report.eps_cor);
        let Some(key) = outcome.key else {
            if orphaned.is_none() {
                self.send(Kind::Abort(proto::Abort { block, reason: report.reason().into() }));
            }
            self.publish(report, waiters);
            return Ok(());
        };
        self.store.add_block(block, key, plan.settings.short_seed)?;
        self.backoff.succeed(self.pool(), !plan.settings.short_seed);
        if self.policy.role == Role::Alice {
            self.send(Kind::Stored(proto::Stored { block }));
        }
        self.unconfirmed.insert(block, Unconfirmed { report, waiters, since: self.now.steady_ms });
        Ok(())
    }

    fn publish(&mut self, report: Report, waiters: Vec<Waiter>) {
        let (block, error_rate) = (report.block, report.error_rate());
        if report.is_ok() {
            self.openings.last_error_rate = Some(error_rate);
            tracing::info!(
                block,
                error_rate,
                report.sifted_bits,
                report.secret_bits,
                "block distilled"
            );
        } else {
            self.openings.last_error_rate = (report.test_errors > 0).then_some(error_rate);
            tracing::warn!(block, reason = report.reason(), "block aborted: {}", report.message());
        }
        self.outcomes.note(&report);
        report.warnings.iter().for_each(|warning| tracing::warn!(block, "{warning}"));
        for waiter in waiters {
            self.reply(waiter, Ok(Some(report.clone())));
        }
        self.actions.push(Action::Record(Record::Block(Box::new(report))));
    }

    fn work(
        &mut self,
        seniority: Seniority,
        is_light: bool,
        work: impl FnOnce() -> Step + Send + 'static,
    ) {
        self.actions.push(Action::Work(Job { seniority, is_light, work: Box::new(work) }));
    }
}
