//! Rebalancing: moving key from one side's share to the other's, so that either side can request
//! all of it.
//!
//! A transfer is the one message after P8 that changes who may take a byte, so it carries a
//! Wegman-Carter tag. The sender shrinks its share durably before the message leaves.

use std::collections::BTreeMap;
use std::sync::Arc;

use prost::Message;

use super::requests::KeyRequests;
use crate::authentication;
use crate::context::Context;
use crate::fault::{PeerFault, Result};
use crate::store::{LongLivedKeys, StoredBlock};
use qdistill_core::proto;
use qdistill_core::proto::frame::Kind;
use qdistill_core::protocol::{Purpose, Role};

/// A transfer looks at no more blocks once they hold this much beyond what the peer needs, which
/// bounds its work. An idle side gives all of that surplus, and a side that is requesting keys
/// gives half. The last block is counted whole, so the surplus can exceed this by up to one block's
/// share.
const SURPLUS_BYTES: u64 = 8 << 20;

/// The pause before a lost transfer is repeated for the second time. It doubles each time, up to
/// `MAX_REPEAT_MS`.
const REPEAT_MS: u64 = 1000;
const MAX_REPEAT_MS: u64 = 3_600_000;

/// The transfers between the two shares. Until one that was lost with a connection is repeated,
/// neither side takes its bytes.
pub(super) struct Rebalancing {
    keys: Arc<LongLivedKeys>,
    /// The pads that are set aside for the blocks in flight.
    pub(super) promised_pads: u64,
    /// For each block of which the peer has missed a transfer, the smaller total that it knows of.
    unheard: BTreeMap<u64, u64>,
    /// For each block, what the peer's greeting says that it has transferred. No authentication tag
    /// vouches for that.
    claimed: BTreeMap<u64, u64>,
    was_announced: bool,
    losses: u32,
    resume_ms: u64,
}

impl Rebalancing {
    pub(super) fn new(keys: Arc<LongLivedKeys>) -> Self {
        Self {
            keys,
            promised_pads: 0,
            unheard: BTreeMap::new(),
            claimed: BTreeMap::new(),
            was_announced: false,
            losses: 0,
            resume_ms: 0,
        }
    }

    pub(super) fn meet_peer(
        &mut self,
        unheard: BTreeMap<u64, u64>,
        claimed: Option<proto::Shares>,
        now: u64,
    ) {
        if unheard.is_empty() {
            self.losses = 0;
            self.resume_ms = 0;
        } else if self.was_announced {
            let pause = (REPEAT_MS << self.losses.min(16) >> 1).min(MAX_REPEAT_MS);
            self.resume_ms = if self.losses == 0 { now } else { now + pause };
            self.losses = self.losses.saturating_add(1);
        }
        let claimed = claimed.unwrap_or_default();
        self.claimed = claimed.blocks.into_iter().zip(claimed.given).collect();
        self.unheard = unheard;
        self.was_announced = false;
    }

    pub(super) fn are_heard(&self) -> bool {
        self.unheard.is_empty()
    }

    /// Gives what the peer itself knows to be its share of a block.
    pub(super) fn share_of(&self, peer: Role, block: &StoredBlock) -> u64 {
        let mut seen = *block;
        if let Some(&known) = self.unheard.get(&block.number) {
            seen.transferred[peer.peer().index()] = known;
        }
        let claimed = self.claimed.get(&block.number).copied().unwrap_or(0);
        seen.transferred[peer.index()] = seen.transferred[peer.index()].max(claimed);
        seen.share(peer).into()
    }

    /// Gives the blocks from which the peer can take `bytes`, after a transfer to it if its share
    /// is short.
    pub(super) fn share_for_peer(
        &mut self,
        cx: &mut Context,
        requests: &mut KeyRequests,
        bytes: u64,
    ) -> Result<Option<Vec<StoredBlock>>> {
        let peer = cx.policy.role.peer();
        let find = |own: &Self, cx: &Context| {
            let share = |block: &StoredBlock| own.share_of(peer, block);
            let blocks = cx.store.share_of(peer, bytes, share)?;
            Result::Ok((bytes.saturating_sub(blocks.iter().map(share).sum()), blocks))
        };
        let (mut missing, mut blocks) = find(self, cx)?;
        if missing > 0 && self.are_heard() && self.transfer(cx, requests, missing)? {
            (missing, blocks) = find(self, cx)?;
        }
        Ok((missing == 0).then_some(blocks))
    }

    /// Tells the peer again what it has not heard, once a pad can be spared and risked.
    pub(super) fn repeat(&mut self, cx: &mut Context) -> Result<()> {
        let is_due = !self.are_heard() && cx.now.steady_ms >= self.resume_ms;
        if !(is_due && cx.peer.is_open() && self.has_pad_to_spare(cx)) {
            return Ok(());
        }
        let mut blocks = Vec::new();
        for &number in self.unheard.keys() {
            blocks.extend(cx.store.block(number)?);
        }
        if blocks.is_empty() || self.announce_transfers(cx, &blocks)? {
            self.unheard.clear();
        }
        Ok(())
    }

    pub(super) fn receive(&mut self, cx: &mut Context, transfer: proto::Cede) -> Result<()> {
        let peer = cx.policy.role.peer();
        let transcript =
            authentication::transcript_of(Purpose::Cede, &self.keys, peer, &transfer.shares);
        let is_authentic = authentication::verify(&mut cx.store, peer, &transcript, transfer.tag)?;
        let Some(Ok(shares)) = is_authentic.then(|| proto::Shares::decode(&transfer.shares[..]))
        else {
            return Err(PeerFault::ForgedTransfer.into());
        };
        for (number, given) in shares.blocks.into_iter().zip(shares.given) {
            if let Some(mut block) = cx.store.block(number)? {
                let known = &mut block.transferred[peer.index()];
                *known = given.min(i64::MAX as u64).max(*known);
                cx.store.save_block(&block)?;
            }
        }
        Ok(())
    }

    /// Transfers at least `missing` bytes to the peer, and says whether that many could be spared.
    fn transfer(
        &mut self,
        cx: &mut Context,
        requests: &mut KeyRequests,
        missing: u64,
    ) -> Result<bool> {
        let role = cx.policy.role;
        let share = |block: &StoredBlock| u64::from(block.share(role));
        // The peer may be granting the front of this share to our own requests right now. It may
        // have passed over a block that was confirmed since they left, so that one covers none of
        // them.
        let mut keep = requests.outstanding_bytes();
        let sure =
            |block: &StoredBlock| if requests.predate(block.number) { 0 } else { share(block) };
        let blocks = cx.store.share_of(role, keep + missing + SURPLUS_BYTES, sure)?;
        let spare_of = |block: StoredBlock| {
            let spare = share(&block).saturating_sub(keep);
            keep = keep.saturating_sub(sure(&block));
            (block, spare)
        };
        let spares: Vec<(StoredBlock, u64)> = blocks.into_iter().map(spare_of).collect();
        let extra = spares.iter().map(|(_, spare)| spare).sum::<u64>().checked_sub(missing);
        let (Some(extra), true) = (extra, self.has_pad_to_spare(cx)) else { return Ok(false) };
        // Each transfer costs a pad, so give generously: all if this side is idle, and half if not.
        let mut amount = missing + if requests.active { extra / 2 } else { extra };

        let give = |(mut block, spare): (StoredBlock, u64)| {
            let given = amount.min(spare);
            amount -= given;
            block.transferred[role.index()] += given;
            (given > 0).then_some(block)
        };
        let blocks: Vec<StoredBlock> = spares.into_iter().filter_map(give).collect();
        if !self.announce_transfers(cx, &blocks)? {
            return Ok(false);
        }
        requests.active = false;
        blocks.iter().try_for_each(|block| cx.store.save_block(block))?;
        Ok(true)
    }

    /// Rebalancing and relaying must never starve the blocks, which are what refills the
    /// authentication key.
    pub(super) fn has_pad_to_spare(&self, cx: &Context) -> bool {
        let reserve = u64::from(cx.store.auth_level() / 4) + self.promised_pads;
        cx.store.pads_left(cx.policy.role) > reserve
    }

    /// Tells the peer all that has been transferred of these blocks, and says whether a pad was
    /// left for that.
    fn announce_transfers(&mut self, cx: &mut Context, blocks: &[StoredBlock]) -> Result<bool> {
        let role = cx.policy.role;

        let shares = StoredBlock::transferred_by(role, blocks).encode_to_vec();
        let transcript = authentication::transcript_of(Purpose::Cede, &self.keys, role, &shares);
        let Some(tag) = authentication::sign(&mut cx.store, role, &transcript)? else {
            return Ok(false);
        };
        cx.peer.send(Kind::Cede(proto::Cede { shares, tag: Some(tag) }));
        self.was_announced = true;
        Ok(true)
    }
}
