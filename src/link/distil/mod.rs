//! Distilling with the peer: batches come from the intake, and finished keys go to custody.
//!
//! A block is first an opening (P1), then in flight (P2 to P8), and last a commit (P9).

mod b_step;
mod commit;
mod flights;
mod opening;
pub(super) mod pace;
mod test_size;

use std::sync::Arc;

use commit::Commits;
pub(super) use flights::Ended;
use flights::{Flight, Flights};
use opening::Openings;

use super::backoff::Pool;
use super::context::{Context, Fault, Result};
use super::custody::Custody;
use super::intake::{Demand, Intake};
use super::problem::Cause;
use crate::AddProblem;
use crate::store::{PoolKeys, StoreError};
use qdistill_core::entropy::Entropy;
use qdistill_core::proto::{self, LinkStatus};
use qdistill_core::protocol::{Abort, Input, Plan, Reason, Recent, Role, Step};

pub(super) struct Distiller {
    openings: Openings,
    flights: Flights,
    commits: Commits,
    /// The message whose chunks are arriving, and its block.
    partial: Option<(u64, Vec<u8>)>,
}

impl Distiller {
    pub(super) fn new(keys: Arc<PoolKeys>, recent: Recent, entropy: Arc<dyn Entropy>) -> Self {
        let openings = Openings::new(entropy.clone());
        let flights = Flights::new(keys, recent, entropy);
        Self { openings, flights, commits: Commits::default(), partial: None }
    }

    pub(super) fn receive_chunk(
        &mut self,
        cx: &mut Context,
        intake: &mut Intake,
        chunk: proto::Chunk,
    ) -> Result<()> {
        let block = chunk.block;
        let most =
            self.flights.get(block).map_or(Plan::SMALL_MESSAGE_BYTES, Flight::largest_message);
        let mut message = match self.partial.take() {
            None => Vec::with_capacity(chunk.message_bytes.min(most as u64) as usize),
            Some((begun, message)) if begun == block => message,
            Some(_) => return Err(Fault::peer("it mixed the chunks of two messages")),
        };
        message.extend_from_slice(&chunk.data);
        match self.flights.get(block) {
            Some(_) if message.len() > most => {
                return Err(Fault::peer("it sent a message too large for its block"));
            }
            // It comes late, for a block that was aborted.
            None if !self.openings.expects(cx, block) => {}
            None if message.len() > most => {
                return Err(Fault::peer("its opening message is too large"));
            }
            _ if !chunk.last => self.partial = Some((block, message)),
            Some(_) => self.flights.deliver(cx, block, Input::Message(message))?,
            None => {
                if let Some(agreed) =
                    self.openings.receive(cx, intake, &self.flights, block, message)?
                {
                    self.flights.launch(cx, intake, agreed)?;
                }
            }
        }
        Ok(())
    }

    pub(super) fn receive_seal(&mut self, cx: &mut Context, seal: proto::Seal) -> Result<()> {
        self.flights.receive_seal(cx, seal)
    }

    pub(super) fn receive_abort(
        &mut self,
        cx: &mut Context,
        intake: &mut Intake,
        custody: &mut Custody,
        abort: &proto::Abort,
    ) -> Result<()> {
        let block = abort.block;
        if self.openings.withdraw(intake, block, cx.now.steady_ms) {
            Ok(())
        } else if self.commits.awaits(block) {
            self.commits.settle(cx, custody, block, Some(Reason::Peer))
        } else {
            self.flights.deliver(cx, block, Input::Abort(Abort::by_peer(&abort.reason)))
        }
    }

    pub(super) fn receive_stored(
        &mut self,
        cx: &mut Context,
        custody: &mut Custody,
        block: u64,
    ) -> Result<()> {
        self.commits.peer_stored(cx, custody, block)
    }

    /// A block's job has ended; with no step if it panicked.
    pub(super) fn worked(
        &mut self,
        cx: &mut Context,
        block: u64,
        step: Option<Step>,
    ) -> Result<()> {
        self.flights.worked(cx, block, step)
    }

    /// Passes on the blocks that have ended. It must follow every other call, within the same transaction.
    pub(super) fn hand_over(
        &mut self,
        cx: &mut Context,
        intake: &mut Intake,
        custody: &mut Custody,
    ) -> Result<()> {
        while let Some(ended) = self.flights.next_ended() {
            let has_key = ended.key.is_some();
            self.commits.begin(cx, custody, ended)?;
            if has_key {
                self.flights.backoff.succeed(Pool::of(cx), !cx.policy.settings.short_seed);
                intake.note_key_made();
            }
        }
        custody.promise_pads(self.in_flight(cx));
        Ok(())
    }

    /// P9 for a block that relays have brought, or its report if it has no key.
    pub(super) fn commit(
        &mut self,
        cx: &mut Context,
        custody: &mut Custody,
        ended: Ended,
    ) -> Result<()> {
        self.commits.begin(cx, custody, ended)
    }

    /// Alice: signs and proposes whatever has become due.
    pub(super) fn proceed(&mut self, cx: &mut Context, intake: &mut Intake) -> Result<()> {
        self.flights.sign(cx)?;
        self.openings.propose(cx, intake, &self.flights, self.commits.last_error_rate)
    }

    pub(super) fn tick(&mut self) {
        self.openings.reconsider();
    }

    /// Blocks in flight may end, but none is to begin.
    pub(super) fn drain(&mut self) {
        self.openings.is_draining = true;
    }

    pub(super) fn meet_peer(
        &mut self,
        cx: &mut Context,
        custody: &mut Custody,
        hello: &proto::Hello,
    ) -> Result<()> {
        self.commits.meet_peer(cx, custody, hello)
    }

    pub(super) fn forget_peer(
        &mut self,
        cx: &mut Context,
        intake: &mut Intake,
        blame: Reason,
        cause: &str,
    ) -> Result<()> {
        self.partial = None;
        self.openings.forget_peer(intake);
        self.flights.orphan(cx, blame, cause)
    }

    pub(super) fn demand(&self, cx: &Context) -> Demand {
        Demand { is_busy: self.in_flight(cx) > 0, pool_is_empty: self.flights.pool_is_empty(cx) }
    }

    /// Why the last block gave no key, if it gave none.
    pub(super) fn last_abort(&self) -> Option<Reason> {
        self.commits.last_abort
    }

    pub(super) fn is_working(&self) -> bool {
        self.flights.is_working()
    }

    /// Since when the peer has owed a message.
    pub(super) fn owed_since(&self) -> Option<u64> {
        [self.openings.owed_since(), self.flights.owed_since(), self.commits.owed_since()]
            .into_iter()
            .flatten()
            .min()
    }

    /// The time that the peer gets to compute in: a second for each megabit in flight.
    pub(super) fn computing_ms(&self) -> u64 {
        self.flights.iter().map(|flight| flight.plan.sifted_bits() as u64).sum::<u64>() / 1000
    }

    /// How long no block is to begin, after connections were lost.
    pub(super) fn pause_ms(&self, cx: &Context) -> u64 {
        if cx.policy.role == Role::Alice {
            self.flights.backoff.pause_ms(cx.now.steady_ms)
        } else {
            0
        }
    }

    /// The problem, if connections keep being lost under blocks.
    pub(super) fn resets(&self, cx: &Context) -> Option<String> {
        let pause = self.pause_ms(cx);
        (pause > 0 || self.flights.backoff.losses() > 1).then(|| {
            let wait = (pause > 0).then(|| format!(" The next waits {} s.", pause.div_ceil(1000)));
            format!(
                "the connection keeps being lost during blocks, which costs raw bits and may cost \
                 pads.{} Is the line faulty, or is someone resetting it?",
                wait.unwrap_or_default()
            )
        })
    }

    /// Adds its figures and its problems.
    pub(super) fn describe(
        &self,
        cx: &Context,
        status: &mut LinkStatus,
    ) -> std::result::Result<(), StoreError> {
        let state = &cx.store.state;
        let flying = self.flights.len();
        let unfinished = (flying + cx.store.unconfirmed_blocks()?.len()) as u64;
        status.blocks_ok = state.blocks_ok;
        status.eps_total = state.eps_total;
        status.blocks_aborted = state.blocks_attempted.saturating_sub(state.blocks_ok + unfinished);
        status.blocks_in_flight = self.in_flight(cx) as u32;
        if let Some(cause) = cx.peer.hindrance() {
            let problem = format!(
                "the peer can make no block, and gives the cause \"{}\": see its status",
                cause.name()
            );
            status.add_problem(Cause::Peer, problem);
        } else if self.openings.refusals > 2 && flying == 0 && status.queued_bits > 0 {
            status.add_problem(Cause::Peer, "the peer turns down every block: see its log");
        }
        self.commits.describe(status);
        Ok(())
    }

    #[cfg(test)]
    pub(super) fn unconfirmed(&self) -> impl Iterator<Item = &qdistill_core::protocol::Report> {
        self.commits.unconfirmed()
    }

    /// From their proposal until the peer has confirmed them.
    fn in_flight(&self, cx: &Context) -> usize {
        let unconfirmed = if cx.peer.is_open() { self.commits.unconfirmed().len() } else { 0 };
        self.openings.len() + self.flights.len() + unconfirmed
    }
}
