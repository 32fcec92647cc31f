//! P1 between daemons: Alice proposes blocks, and Bob accepts those whose batches he holds.

use std::collections::BTreeMap;

use prost::Message;

use super::condition::{Cause, POOL_EMPTY};
use super::hello::MAX_BLOCK_JUMP;
use super::pace::{Conditions, MAX_IN_FLIGHT, Method, Supply};
use super::queue::Load;
use super::{Link, Refusal, Result};
use crate::bits::MAX_BLOCK_BITS;
use crate::proto::{self, frame::Kind};
use crate::protocol::{self, Batch, Opening, Plan, Proposal, Reason, Refill, Role, Settings};
use crate::reconcile::Reconciler;

/// After a refusal, so that a lasting one does not spin.
const PAUSE_MS: u64 = 500;

/// Error rates that differ by no more than this share get the same test.
const SAME_RATE: f64 = 0.03;

/// Alice's proposals that Bob has yet to answer.
#[derive(Default)]
pub(super) struct Openings {
    /// By block, each with the time at which it was made.
    open: BTreeMap<u64, (Opening, u64)>,
    paused_until: u64,
    /// How many Bob has turned down since he last accepted one.
    pub(super) refusals: u32,
    pub(super) draining: bool,
    /// The latest block's error rate, for which the next test is sized.
    pub(super) last_error_rate: Option<f64>,
    last_test: Option<Test>,
    /// So many blocks in flight were found to leave no room for the next.
    full_window: Option<usize>,
}

/// The best number of test bits for a block of this length and error rate.
#[derive(Clone, Copy)]
struct Test {
    sifted_bits: usize,
    error_rate: f64,
    test_bits: usize,
}

impl Openings {
    pub(super) fn includes(&self, batch: u64) -> bool {
        self.plans().any(|plan| plan.batches.binary_search_by_key(&batch, |b| b.number).is_ok())
    }

    pub(super) fn owed_since(&self) -> Option<u64> {
        self.open.values().map(|(_, since)| *since).min()
    }

    pub(super) fn clear(&mut self) {
        self.open.clear();
        self.refusals = 0;
    }

    /// Takes a proposal back, and says whether there was one. Nothing is spent.
    pub(super) fn withdraw(&mut self, block: u64, now: u64) -> bool {
        let found = self.open.remove(&block).is_some();
        if found {
            if self.refusals == 0 {
                tracing::warn!("the peer is not ready for block {block}; nothing was spent");
            }
            (self.paused_until, self.refusals) = (now + PAUSE_MS, self.refusals.saturating_add(1));
        }
        found
    }

    /// Has the window worked out afresh, since the link's conditions drift.
    pub(super) fn reconsider(&mut self) {
        self.full_window = None;
    }

    /// The search is slow and its maximum broad, so it is repeated only once the rate has moved.
    fn test_bits(&mut self, sifted_bits: usize, eps_sec: f64) -> usize {
        let error_rate = self.last_error_rate.unwrap_or(protocol::USUAL_ERROR_RATE);
        let fits = |test: &Test| {
            test.sifted_bits == sifted_bits
                && (test.error_rate - error_rate).abs() <= SAME_RATE * error_rate
        };
        let test = self.last_test.filter(fits).unwrap_or_else(|| {
            let test_bits = protocol::plan_test_bits(sifted_bits, Some(error_rate), eps_sec);
            Test { sifted_bits, error_rate, test_bits }
        });
        self.last_test.insert(test).test_bits
    }

    fn plans(&self) -> impl Iterator<Item = &Plan> {
        self.open.values().map(|(opening, _)| opening.plan())
    }
}

impl Link {
    /// Alice: proposes as many blocks as are ready and can be afforded.
    pub(super) fn open_blocks(&mut self) -> Result<()> {
        let now = self.now.steady_ms;
        let paused = now < self.openings.paused_until
            || self.backoff.pause_ms(now) > 0
            || self.heard.hindrance == Some(Cause::Entropy);
        if self.policy.role != Role::Alice || !self.may_distil() || paused {
            return Ok(());
        }
        let Some(round_trip_seconds) = self.line.round_trip_seconds() else { return Ok(()) };
        loop {
            let busy = self.openings.open.len() + self.flights.len();
            if busy
                >= self.openings.full_window.unwrap_or(usize::MAX).min(self.backoff.most_blocks())
            {
                break;
            }
            let taken = |batch| self.openings.includes(batch);
            let Some(batches) = self.queue.next_block(&self.policy, taken) else { break };
            let conditions = self.conditions(&batches, round_trip_seconds);
            let method = self.policy.reconciler.map_or_else(|| conditions.best(), Method::from);
            if busy >= conditions.window(method)
                || !self.has_memory_for(&batches, method.reconciler)
            {
                self.openings.full_window = Some(busy);
                break;
            }
            let Some(plan) = self.plan(batches, method)? else { break };
            let nonce = match self.entropy.nonce() {
                Ok(Some(nonce)) => nonce,
                Ok(None) => break,
                Err(error) => {
                    self.openings.paused_until = self.now.steady_ms + PAUSE_MS;
                    return self.withdraw_awaited(&Refusal::Stopped(error.to_string()));
                }
            };
            let block = plan.block;
            self.store.state.next_block = block + 1;
            let (opening, message) = Opening::propose(plan, nonce);
            self.openings.open.insert(block, (opening, now));
            self.send_message(block, message);
        }
        Ok(())
    }

    /// From their proposal until the peer has confirmed them.
    pub(super) fn blocks_in_flight(&self) -> usize {
        let unconfirmed = if self.is_open() { self.unconfirmed.len() } else { 0 };
        self.openings.open.len() + self.flights.len() + unconfirmed
    }

    /// Whether a message for this block, which is not in flight, could be its `Open`.
    pub(super) fn may_open(&self, block: u64) -> bool {
        let next = self.store.state.next_block;
        match self.policy.role {
            Role::Alice => self.openings.open.contains_key(&block),
            Role::Bob => (next..next + MAX_BLOCK_JUMP).contains(&block),
        }
    }

    pub(super) fn receive_open(&mut self, block: u64, message: Vec<u8>) -> Result<()> {
        let Some((opening, _)) = self.openings.open.remove(&block) else {
            return self.accept(block, message);
        };
        match opening.conclude(message) {
            Ok(agreed) => {
                self.openings.refusals = 0;
                self.launch(agreed)
            }
            Err(disagreement) => self.hang_up(&disagreement.to_string()),
        }
    }

    fn may_distil(&self) -> bool {
        self.is_open() && self.terms.difference.is_none() && !self.openings.draining
    }

    fn conditions(&mut self, batches: &[Batch], round_trip_seconds: f64) -> Conditions {
        let listed = self.queue.load(batches).listed as u64;
        let rate = self.pace.count_bits(0, self.now.steady_ms);
        // A link that keeps up has no more than the next block queued behind this one.
        let supply = if self.queue.bits() > 2 * listed {
            Supply::Backlog
        } else if self.flights.is_empty() && batches.iter().any(|batch| self.queue.closes(batch)) {
            Supply::OneAtATime(rate)
        } else {
            Supply::Steady(rate)
        };
        Conditions {
            bits: batches.iter().map(|batch| batch.bits).sum(),
            has_events: batches.iter().all(|batch| self.queue.holds_events(batch)),
            error_rate: self.openings.last_error_rate.unwrap_or(protocol::USUAL_ERROR_RATE),
            round_trip_seconds,
            line: self.line.throughput(self.now.steady_ms),
            cores: self.policy.cores,
            max_flight_bytes: self.pace.max_flight_bytes,
            supply,
        }
    }

    /// Whether one more block fits beside those in flight. One alone always may.
    fn has_memory_for(&self, batches: &[Batch], reconciler: Reconciler) -> bool {
        let flying = self.flights.values().map(|flight| (&flight.plan, flight.load));
        let proposed = self.openings.plans().map(|plan| (plan, self.queue.load(&plan.batches)));
        let (Load { mut listed, mut bytes }, mut is_alone) = (self.queue.load(batches), true);
        bytes += reconciler.bytes(batches.iter().map(|batch| batch.bits).sum());
        for (plan, load) in flying.chain(proposed) {
            (is_alone, listed) = (false, listed + load.listed);
            bytes += load.bytes + plan.settings.reconciler.bytes(plan.sifted_bits());
        }
        listed <= MAX_BLOCK_BITS && (is_alone || bytes <= self.pace.max_flight_bytes)
    }

    /// The plan for these batches, or `None` if it must wait for room or pads.
    fn plan(&mut self, batches: Vec<Batch>, method: Method) -> Result<Option<Plan>> {
        let Method { reconciler, haste } = method;
        let bits: usize = batches.iter().map(|batch| batch.bits).sum();
        let flying = self.flights.values().map(|flight| (&flight.plan, flight.pads_spent));
        let busy: Vec<_> =
            flying.chain(self.openings.plans().map(|plan| (plan, [false; 2]))).collect();
        if self.store_is_full()? {
            return Ok(None);
        }
        let mut refill = Refill::default();
        for side in Role::BOTH {
            let owed = busy.iter().filter(|(_, spent)| !spent[side.index()]).count() as u64;
            let coming: u64 =
                busy.iter().map(|(plan, _)| u64::from(plan.refill.0[side.index()])).sum();
            let Some(spare) = self.store.pads_left(side).checked_sub(owed + 1) else {
                if self.pool_is_empty() {
                    self.withdraw_awaited(&Refusal::Stopped(POOL_EMPTY.into()))?;
                }
                return Ok(None);
            };
            let level = u64::from(self.store.pool_level());
            // Pads from a computational key would make every later tag computational too.
            if !self.policy.settings.short_seed {
                refill.0[side.index()] = level.saturating_sub(spare + coming) as u32;
            }
        }
        let settings = Settings { reconciler, ..self.policy.settings.clone() };
        let has_events = batches.iter().all(|batch| self.queue.holds_events(batch));
        let test_bits =
            if has_events { 0 } else { self.openings.test_bits(bits, settings.eps_sec) };
        let block = self.store.state.next_block;
        Ok(Some(Plan { settings, block, batches, has_events, test_bits, refill, haste }))
    }

    /// Bob: answers a proposal.
    fn accept(&mut self, block: u64, message: Vec<u8>) -> Result<()> {
        let reconciler = self.policy.reconciler.or_else(|| proposed_reconciler(&message));
        let reconciler = reconciler.unwrap_or(self.policy.settings.reconciler);
        let proposal =
            match Proposal::read(message, &Settings { reconciler, ..self.policy.settings.clone() })
            {
                Ok(proposal) => proposal,
                Err(disagreement) => return self.hang_up(&disagreement.to_string()),
            };
        let plan = proposal.plan();
        if plan.block != block || plan.refill.0.iter().any(|&pads| pads > self.store.pool_level()) {
            return self.hang_up("it proposed an impossible block");
        }
        // He may still be finishing blocks that she has given up.
        let has_room = self.may_distil() && self.flights.len() < 2 * MAX_IN_FLIGHT;
        let holds =
            |batch| self.queue.holds(batch) && self.queue.holds_events(batch) == plan.has_events;
        let ready = has_room
            && plan.batches.iter().all(holds)
            && self.has_memory_for(&plan.batches, reconciler);
        let Some(Ok(Some(nonce))) = ready.then(|| self.entropy.nonce()) else {
            self.send(Kind::Abort(proto::Abort { block, reason: Reason::Peer.name().into() }));
            return Ok(());
        };
        self.store.state.next_block = block + 1;
        let (agreed, answer) = proposal.accept(nonce);
        self.send_message(block, answer);
        self.launch(agreed)
    }
}

fn proposed_reconciler(message: &[u8]) -> Option<Reconciler> {
    match proto::BlockMessage::decode(message).ok()?.step? {
        proto::block_message::Step::Open(open) => open.settings?.reconciler.parse().ok(),
        _ => None,
    }
}
