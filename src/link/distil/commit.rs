//! P9 between daemons, and the reports of blocks that have ended.
//!
//! Bob stores the key before his tag leaves. Alice stores hers when that tag has checked and says
//! `Stored`, and Bob says it back. A side serves a block only once it has heard that.

use std::collections::{BTreeMap, HashSet};

use super::flights::Ended;
use crate::AddProblem;
use crate::context::{Context, Fault, Result};
use crate::custody::Custody;
use crate::event::{Record, Waiter};
use crate::problem::Cause;
use crate::refills;
use qdistill_core::proto::frame::Kind;
use qdistill_core::proto::{self, LinkStatus};
use qdistill_core::protocol::{Reason, Report, Role};

#[derive(Default)]
pub(super) struct Commits {
    unconfirmed: BTreeMap<u64, Unconfirmed>,
    /// The latest block's, for which the next is planned.
    pub(super) last_error_rate: Option<f64>,
    has_made_key: bool,
    /// Since a block last gave key: how many were aborted, and why the last was.
    aborts: Option<(u64, String)>,
    /// The reason of the last of those.
    pub(super) last_abort: Option<Reason>,
}

/// A block that is stored here, until the peer says that it has it too.
struct Unconfirmed {
    report: Report,
    waiters: Vec<Waiter>,
    since: u64,
}

impl Commits {
    /// The reports of the blocks that wait for the peer's word.
    pub(super) fn unconfirmed(&self) -> impl ExactSizeIterator<Item = &Report> {
        self.unconfirmed.values().map(|block| &block.report)
    }

    pub(super) fn awaits(&self, block: u64) -> bool {
        self.unconfirmed.contains_key(&block)
    }

    pub(super) fn owed_since(&self) -> Option<u64> {
        self.unconfirmed.values().map(|block| block.since).min()
    }

    /// Hands a block's key to custody, or reports that it has none.
    pub(super) fn begin(
        &mut self,
        cx: &mut Context,
        custody: &mut Custody,
        ended: Ended,
    ) -> Result<()> {
        let Ended { mut report, identity, key, waiters } = ended;
        let block = report.block;
        refills::conclude(cx, &mut report);
        let Some(key) = key else {
            self.publish(cx, report, waiters);
            return Ok(());
        };
        let is_alone = cx.store.stored_bytes() == 0 && self.unconfirmed.is_empty();
        let state = &mut cx.store.state;
        state.block_eps = report.eps_total.max(if is_alone { 0.0 } else { state.block_eps });
        custody.add_block(cx, block, identity, key, report.secrecy())?;
        if cx.policy.role == Role::Alice {
            cx.peer.send(Kind::Stored(proto::Stored { block }));
        }
        self.unconfirmed.insert(block, Unconfirmed { report, waiters, since: cx.now.steady_ms });
        Ok(())
    }

    /// Settles the blocks whose `Stored` was lost with a connection or a process.
    pub(super) fn meet_peer(
        &mut self,
        cx: &mut Context,
        custody: &mut Custody,
        hello: &proto::Hello,
    ) -> Result<()> {
        let peers: HashSet<&u64> = hello.blocks.iter().chain(&hello.pad_origins).collect();
        for block in cx.store.unconfirmed_blocks()? {
            self.settle(
                cx,
                custody,
                block,
                (!peers.contains(&block)).then_some(Reason::Connection),
            )?;
        }
        Ok(())
    }

    pub(super) fn peer_stored(
        &mut self,
        cx: &mut Context,
        custody: &mut Custody,
        block: u64,
    ) -> Result<()> {
        if !self.unconfirmed.contains_key(&block) {
            return Err(Fault::peer("it confirmed a block that is not waiting for that"));
        }
        if cx.policy.role == Role::Bob {
            cx.peer.send(Kind::Stored(proto::Stored { block }));
        }
        self.settle(cx, custody, block, None)
    }

    /// Ends a stored block's wait for the peer, which has it too unless it was `lost`.
    pub(super) fn settle(
        &mut self,
        cx: &mut Context,
        custody: &mut Custody,
        block: u64,
        lost: Option<Reason>,
    ) -> Result<()> {
        custody.settle_block(cx, block, lost.is_none())?;
        if let Some(Unconfirmed { mut report, waiters, .. }) = self.unconfirmed.remove(&block) {
            if let Some(reason) = lost {
                let message = "The peer did not store the block, so it was erased here too.";
                report = report.aborted(reason.because(message));
            }
            self.publish(cx, report, waiters);
        }
        Ok(())
    }

    pub(super) fn describe(&self, status: &mut LinkStatus) {
        match &self.aborts {
            None => {}
            Some((1, why)) if self.has_made_key => {
                status.notices.push(format!("the last block gave no key {why}"))
            }
            Some((1, why)) => {
                status.add_problem(Cause::Aborts, format!("the last block gave no key {why}"))
            }
            Some((count, why)) => status
                .add_problem(Cause::Aborts, format!("the last {count} blocks gave no key {why}")),
        }
    }

    fn publish(&mut self, cx: &mut Context, report: Report, waiters: Vec<Waiter>) {
        let block = report.block;
        let error_rate = report.error_rate;
        // Under `whole`, forgetting the rate could cost the next block its B step, and so its key.
        self.last_error_rate =
            error_rate.or(self.last_error_rate.filter(|_| report.whole.is_some()));
        if report.is_ok() && !report.route.is_empty() {
            tracing::debug!(block, report.secret_bits, "block relayed");
        } else if report.is_ok() {
            tracing::info!(
                block,
                error_rate,
                report.sifted_bits,
                report.secret_bits,
                "block distilled"
            );
        } else {
            tracing::warn!(block, reason = report.reason(), "block aborted: {}", report.message());
        }
        if report.is_ok() {
            self.has_made_key = true;
            self.aborts = None;
            self.last_abort = None;
        } else if report.reason() != Reason::Connection.name() {
            let count = self.aborts.as_ref().map_or(0, |(count, _)| *count);
            self.aborts = Some((count + 1, format!("({}): {}", report.reason(), report.message())));
            self.last_abort = Reason::ALL.into_iter().find(|known| known.name() == report.reason());
        }
        report.warnings.iter().for_each(|warning| tracing::warn!(block, "{warning}"));
        for waiter in waiters {
            cx.reply(waiter, Ok(Some(report.clone())));
        }
        cx.record(Record::Block(Box::new(report)));
    }
}
