//! A link's condition: its figures, and all that keeps it from making key. `status`, the page, the
//! metrics and the health checks show this and nothing else.

use super::draw::{ANSWER_MS, SILENT};
use super::queue::{SETTLE_MS, Strays};
use super::{Connection, Link, Refusal, Result};
use crate::proto::LinkStatus;
use crate::protocol::{PAD_BYTES, Reason, Report, Role};

pub(super) const RESTORED: &str = "a store of this link was restored from a backup, so its keys and \
    pads may have been used: run `qdistill recover` on both nodes (docs/operations.md)";
pub(super) const POOL_EMPTY: &str = "the authentication pool is empty, so no block can be made: run \
    `qdistill auth refill` on both nodes (docs/operations.md)";

/// How long several batches may go without a partner before that is a problem. One gets the peer's time-out.
const STRAYS_MS: u64 = 10_000;

/// The kinds of problem, gravest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Cause {
    Stopping,
    Store,
    Restored,
    Certificates,
    Down,
    Settings,
    PoolEmpty,
    Entropy,
    DiskFull,
    StoreFull,
    Resets,
    Peer,
    Aborts,
    Expiry,
    Refusals,
    Unpaired,
    Folder,
}

/// How the latest blocks have ended.
#[derive(Default)]
pub(super) struct Outcomes {
    pub(super) has_taken_a_batch: bool,
    /// Since a block last gave key.
    pub(super) has_let_pairs_expire: bool,
    has_made_key: bool,
    /// Since a block last gave key: how many were aborted, and why the last was.
    aborts: Option<(u64, String)>,
}

impl Cause {
    pub(crate) const NAMES: [(Self, &'static str); 17] = [
        (Self::Stopping, "stopping"),
        (Self::Store, "store"),
        (Self::Restored, "restored"),
        (Self::Certificates, "certificates"),
        (Self::Down, "down"),
        (Self::Settings, "settings"),
        (Self::PoolEmpty, "pool-empty"),
        (Self::Entropy, "entropy"),
        (Self::DiskFull, "disk-full"),
        (Self::StoreFull, "store-full"),
        (Self::Resets, "resets"),
        (Self::Peer, "peer"),
        (Self::Aborts, "aborts"),
        (Self::Expiry, "expiry"),
        (Self::Refusals, "refusals"),
        (Self::Unpaired, "unpaired"),
        (Self::Folder, "folder"),
    ];

    pub(crate) fn name(self) -> &'static str {
        Self::NAMES[self as usize].1
    }

    pub(super) fn named(name: &str) -> Option<Self> {
        Self::NAMES.into_iter().find(|known| known.1 == name).map(|known| known.0)
    }
}

impl LinkStatus {
    /// The gravest problem is the link's, and the others become notices.
    pub(crate) fn add_problem(&mut self, cause: Cause, problem: impl ToString) {
        self.stopped |= matches!(cause, Cause::Store | Cause::Restored | Cause::PoolEmpty);
        self.serving &= cause > Cause::Down;
        if Cause::named(self.cause()).is_some_and(|graver| graver <= cause) {
            return self.notices.push(problem.to_string());
        }
        self.cause = Some(cause.name().into());
        self.notices.splice(..0, self.problem.replace(problem.to_string()));
    }
}

impl Outcomes {
    pub(super) fn note(&mut self, report: &Report) {
        if report.is_ok() {
            (self.has_made_key, self.has_let_pairs_expire, self.aborts) = (true, false, None);
        } else if report.reason() != Reason::Connection.name() {
            let count = self.aborts.as_ref().map_or(0, |(count, _)| *count);
            self.aborts = Some((count + 1, format!("({}): {}", report.reason(), report.message())));
        }
    }
}

impl Link {
    pub(crate) fn status(&self) -> Result<LinkStatus> {
        let (state, now) = (&self.store.state, self.now.steady_ms);
        let pads: u64 = Role::BOTH.map(|side| self.store.pads_left(side)).iter().sum();
        let unfinished = (self.flights.len() + self.store.unconfirmed_blocks()?.len()) as u64;
        let computational_bits = 8 * self.store.computational_bytes()?;
        let is_computational = self.policy.settings.short_seed || computational_bits > 0;
        let unpaired =
            self.queue.iter().filter(|queued| !self.queue.is_paired(queued.batch.number));
        let line = if self.is_open() { self.line.throughput(now).bytes_a_second } else { 0.0 };
        let mut status = LinkStatus {
            name: self.policy.name.clone(),
            security: is_computational.then(|| "computational".into()),
            connected: self.is_open() && self.terms.difference.is_none(),
            serving: self.is_open(),
            stored_bits: if state.restored { 0 } else { 8 * self.store.stored_bytes() },
            computational_bits,
            auth_bits: pads * 8 * PAD_BYTES as u64,
            auth_level_bits: 2 * u64::from(self.store.pool_level()) * 8 * PAD_BYTES as u64,
            blocks_ok: state.blocks_ok,
            blocks_aborted: state.blocks_attempted.saturating_sub(state.blocks_ok + unfinished),
            blocks_in_flight: self.blocks_in_flight() as u32,
            queued_bits: self.queue.bits(),
            queued_bytes: self.queue.disk_bytes(),
            unpaired_batches: if self.is_open() { unpaired.count() as u64 } else { 0 },
            next_batch: self.next_batch()?,
            uncollected_keys: self.store.all_uncollected()?,
            eps_total: state.eps_total,
            line_bits_per_second: 8 * line as u64,
            features: self.terms.features.iter().map(|feature| feature.name().into()).collect(),
            ..LinkStatus::default()
        };
        for (cause, problem) in self.connection_problems().into_iter().chain(self.hindrances()?) {
            status.add_problem(cause, problem);
        }
        self.judge_blocks(&mut status);
        self.judge_queue(&mut status);
        Ok(status)
    }

    /// What keeps this side from making blocks. The peer is told the kind of the first.
    pub(super) fn hindrances(&self) -> Result<Vec<(Cause, String)>> {
        let is_alice = self.policy.role == Role::Alice;
        let pause = if is_alice { self.backoff.pause_ms(self.now.steady_ms) } else { 0 };
        let resets = || {
            let wait = (pause > 0).then(|| format!(" The next waits {} s.", pause.div_ceil(1000)));
            format!(
                "the connection keeps being lost during blocks, which costs raw bits and may cost \
                 pads.{} Is the line faulty, or is someone resetting it?",
                wait.unwrap_or_default()
            )
        };
        let is_disk_full = self.wanted_disk > 0 && self.store.free_bytes() < self.wanted_disk;
        let found = [
            (Cause::PoolEmpty, self.pool_is_empty().then(|| POOL_EMPTY.into())),
            (Cause::Entropy, self.entropy.fault()),
            (Cause::DiskFull, is_disk_full.then(|| Refusal::DiskFull.to_string())),
            (Cause::StoreFull, self.store_is_full()?.then(|| Refusal::StoreFull.to_string())),
            (Cause::Resets, (pause > 0 || self.backoff.losses() > 1).then(resets)),
        ];
        Ok(found.into_iter().filter_map(|(cause, problem)| Some((cause, problem?))).collect())
    }

    fn connection_problems(&self) -> Option<(Cause, String)> {
        Some(match &self.connection {
            _ if self.store.state.restored => (Cause::Restored, RESTORED.into()),
            Connection::Down(reason) => (Cause::Down, reason.clone()),
            Connection::Refused(reason) => (Cause::Settings, reason.clone()),
            Connection::Greeting(_) => (Cause::Down, "the peer has not greeted yet".into()),
            Connection::Open if self.silence_ms() >= ANSWER_MS => (Cause::Down, SILENT.into()),
            Connection::Open => (Cause::Settings, self.terms.difference.clone()?),
        })
    }

    fn judge_blocks(&self, status: &mut LinkStatus) {
        if let Some(cause) = self.heard.hindrance {
            let problem = format!(
                "the peer can make no block, and gives the cause \"{}\": see its status",
                cause.name()
            );
            status.add_problem(Cause::Peer, problem);
        } else if self.openings.refusals > 2 && self.flights.is_empty() && self.queue.bits() > 0 {
            status.add_problem(Cause::Peer, "the peer turns down every block: see its log");
        }
        if self.outcomes.has_let_pairs_expire {
            let problem = "paired batches expire before they fill a block: lower block_bits, or raise expiry_seconds";
            status.add_problem(Cause::Expiry, problem);
        }
        match &self.outcomes.aborts {
            None => {}
            Some((1, why)) if self.outcomes.has_made_key => {
                status.notices.push(format!("the last block gave no key {why}"))
            }
            Some((1, why)) => {
                status.add_problem(Cause::Aborts, format!("the last block gave no key {why}"))
            }
            Some((count, why)) => status
                .add_problem(Cause::Aborts, format!("the last {count} blocks gave no key {why}")),
        }
    }

    fn judge_queue(&self, status: &mut LinkStatus) {
        let mut report = |is_problem: bool, text: String| match is_problem {
            true => status.add_problem(Cause::Unpaired, text),
            false => status.notices.push(text),
        };
        let held_back = self.queue.iter().filter(|queued| queued.batch.is_held_back).count();
        if held_back > 0 {
            let text = format!(
                "{held_back} of the queued batches were taken under other source settings, and join no \
                 block under these: go back to those settings, or run `qdistill flush`"
            );
            report(!self.outcomes.has_taken_a_batch, text);
        }
        let sides = [("this node", "the peer's"), ("the peer", "this node's")];
        for (strays, (holder, other)) in
            self.queue.strays(self.now.steady_ms).into_iter().zip(sides)
        {
            let Some(Strays { count, latest, since_ms }) = strays else { continue };
            let patience = if count > 1 { STRAYS_MS } else { self.policy.peer_timeout_ms };
            let is_problem = self.queue.has_overflowed || self.now.steady_ms >= since_ms + patience;
            let text = format!(
                "{holder} has batches with no partner, {count} in all and up to number {latest}: \
                 {other} device has stopped, numbers its batches otherwise, or gives them other lengths"
            );
            if is_problem || self.now.steady_ms >= since_ms + SETTLE_MS {
                report(is_problem, text);
            }
        }
        let is_idle = self.is_open() && self.blocks_in_flight() == 0;
        if is_idle && self.queue.is_filling(&self.policy) {
            let wanted = self.policy.block_bits;
            report(
                false,
                format!("the paired batches wait for more, since block_bits is {wanted}"),
            );
        }
    }
}
