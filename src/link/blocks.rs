//! Blocks in flight: feeding their sessions, spending their pads, and committing their keys (P9).
//!
//! Bob stores the key before his tag leaves. Alice stores hers when that tag has checked and says
//! `Stored`, and Bob says it back. A side serves a block only once it has heard that.

use std::collections::VecDeque;

use super::ingest::Waiter;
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
    /// The bits or events that this side holds for it.
    pub(super) listed: usize,
    pub(super) pads_spent: [bool; 2],
    /// `None` while a job has it.
    session: Option<Session>,
    inbox: VecDeque<Input>,
    /// Why the block must end, once its connection is gone.
    orphaned: Option<Abort>,
    seniority: Seniority,
    due: u64,
    waiters: Vec<Waiter>,
}

/// A block that is stored here, until the peer says that it has it too.
pub(super) struct Unconfirmed {
    pub(super) report: Report,
    waiters: Vec<Waiter>,
    due: u64,
}

impl Flight {
    /// The peer also gets a second for each megabit, to compute in.
    pub(super) fn heard(&mut self, due: u64) {
        self.due = due + self.plan.sifted_bits() as u64 / 1000;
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
        let listed = self.queue.listed(&plan.batches);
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
            listed,
            pads_spent,
            session,
            inbox,
            orphaned: None,
            seniority,
            due: 0,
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
            tracing::warn!("the peer is not ready for block {block}; nothing was spent");
            Ok(())
        } else if self.unconfirmed.contains_key(&block) {
            self.settle(block, false)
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
        self.settle(block, true)
    }

    /// Ends a stored block's wait for the peer.
    pub(super) fn settle(&mut self, block: u64, peer_has_it: bool) -> Result<()> {
        self.store.settle_block(block, peer_has_it)?;
        if let Some(Unconfirmed { mut report, waiters, .. }) = self.unconfirmed.remove(&block) {
            if !peer_has_it {
                let message = "The peer did not store the block, so it was erased here too.";
                report = report.aborted(Reason::Peer.because(message));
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

    pub(super) fn abort_flights(&mut self, reason: &str) -> Result<()> {
        let blocks: Vec<u64> = self.flights.keys().copied().collect();
        for block in blocks {
            if let Some(flight) = self.flights.get_mut(&block) {
                let message = format!("The link was lost during the block: {reason}.");
                flight.orphaned.get_or_insert(Reason::Peer.because(message));
            }
            self.resume(block)?;
        }
        Ok(())
    }

    pub(super) fn blocks_are_overdue(&self) -> bool {
        let waiting = self.flights.values().filter(|flight| flight.session.is_some());
        let mut dues =
            waiting.map(|flight| flight.due).chain(self.unconfirmed.values().map(|u| u.due));
        self.is_open() && dues.any(|due| due <= self.now.steady_ms)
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
        let (role, due) = (self.policy.role, self.due());
        let Some(mut flight) = self.flights.remove(&block) else { return Ok(()) };
        let connected = flight.orphaned.is_none();
        for output in step.send.into_iter().filter(|_| connected) {
            match output {
                Output::Message(message) => self.send_message(block, &message),
                Output::Tag(tag) => {
                    self.send(Kind::Seal(proto::Seal { block, tag: Some(tag.to_wire()) }))
                }
            }
        }
        let session = match step.next {
            Next::Done(outcome) => return self.conclude(flight, *outcome),
            Next::NeedPad(session) if connected => {
                flight.pads_spent[role.index()] = true;
                let empty = || Reason::Authentication.because("The authentication pool is empty.");
                let pad = self.store.spend_next_pad(role)?;
                flight.inbox.push_front(pad.map_or_else(|| Input::Abort(empty()), Input::Pad));
                session
            }
            Next::NeedPad(session) | Next::NeedPeer(session) => session,
        };
        flight.session = Some(session);
        flight.heard(due);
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
        self.store.add_block(block, key)?;
        if self.policy.role == Role::Alice {
            self.send(Kind::Stored(proto::Stored { block }));
        }
        self.unconfirmed.insert(block, Unconfirmed { report, waiters, due: self.due() });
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
