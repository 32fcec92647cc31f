//! Moving key from one side's share to the other's, so that either side can draw all of it.
//!
//! This is the one message after P8 that changes who may draw a byte, so it carries a
//! Wegman-Carter tag. The giver shrinks its share durably before the message leaves.

use prost::Message;

use super::{Link, Result};
use crate::proto::{self, frame::Kind};
use crate::protocol::{Purpose, Role, Tag, Transcript};
use crate::store::StoredBlock;

/// The most that is given beyond the need. It bounds the work of one transfer.
const MAX_EXTRA_BYTES: u64 = 4 << 20;

impl Link {
    /// The blocks from which the peer can draw `bytes`, after ceding to it if its share is short.
    pub(super) fn share_for_peer(&mut self, bytes: u64) -> Result<Option<Vec<StoredBlock>>> {
        let peer = self.policy.role.peer();
        let blocks = self.store.share_of(peer, bytes)?;
        match bytes.saturating_sub(total_share(&blocks, peer)) {
            0 => Ok(Some(blocks)),
            missing if self.cede(missing)? => self.store.share_of(peer, bytes).map(Some),
            _ => Ok(None),
        }
    }

    /// Tells the peer all that has been given of these blocks. False if no pad is left for that.
    pub(super) fn announce_ceded(&mut self, blocks: &[StoredBlock]) -> Result<bool> {
        let role = self.policy.role;
        if blocks.is_empty() {
            return Ok(true);
        }
        let Some(pad) = self.store.spend_next_pad(role)? else { return Ok(false) };
        let shares = proto::Shares {
            blocks: blocks.iter().map(|block| block.number).collect(),
            given: blocks.iter().map(|block| block.given[role.index()]).collect(),
        };
        let shares = shares.encode_to_vec();
        let tag = Some(self.transcript_of(role, &shares).sign(role, pad).to_wire());
        self.send(Kind::Cede(proto::Cede { shares, tag }));
        Ok(true)
    }

    pub(super) fn receive_cede(&mut self, cede: proto::Cede) -> Result<()> {
        let peer = self.policy.role.peer();
        let transcript = self.transcript_of(peer, &cede.shares);
        let mut authenticated = None;
        if let Some(tag) = Tag::from_wire(cede.tag)
            && let Some(pad) = self.store.spend_pad(peer, tag.pad)?
        {
            self.store.state.eps_total += transcript.forgery_probability();
            authenticated = transcript.check(peer, &tag, pad);
        }
        let Some(shares) = authenticated.and_then(|_| proto::Shares::decode(&cede.shares[..]).ok())
        else {
            return self.hang_up("its transfer of key has a wrong tag");
        };
        for (number, given) in shares.blocks.into_iter().zip(shares.given) {
            if let Some(mut block) = self.store.block(number)? {
                let known = &mut block.given[peer.index()];
                *known = given.min(i64::MAX as u64).max(*known);
                self.store.save_block(&block)?;
            }
        }
        Ok(())
    }

    /// Gives the peer at least `missing` bytes, if that many can be spared.
    fn cede(&mut self, missing: u64) -> Result<bool> {
        let role = self.policy.role;
        // Transfers must never starve the blocks, which are what refills the pool.
        let reserve = u64::from(self.store.pool_level() / 4) + self.blocks_in_flight() as u64;
        // The peer may be granting the front of this share to our own requests right now.
        let mut keep = self.draws.outstanding_bytes();
        let mut blocks = self.store.share_of(role, keep + missing + 2 * MAX_EXTRA_BYTES)?;
        let spare = total_share(&blocks, role).checked_sub(keep + missing);
        let (Some(spare), true) = (spare, self.store.pads_left(role) > reserve) else {
            return Ok(false);
        };
        // Each transfer costs a pad, so give generously: all if this side is idle, and half if not.
        let mut gift = missing + if self.draws.active { spare / 2 } else { spare };

        blocks.retain_mut(|block| {
            let share = u64::from(block.share(role));
            let kept = keep.min(share);
            let given = gift.min(share - kept);
            (keep, gift) = (keep - kept, gift - given);
            block.given[role.index()] += given;
            given > 0
        });
        if !self.announce_ceded(&blocks)? {
            return Ok(false);
        }
        self.draws.active = false;
        blocks.iter().try_for_each(|block| self.store.save_block(block))?;
        Ok(true)
    }

    fn transcript_of(&self, sender: Role, shares: &[u8]) -> Transcript {
        let mut transcript = Transcript::new(Purpose::Cede, &self.keys.hash_keys);
        transcript.absorb(sender, shares);
        transcript
    }
}

fn total_share(blocks: &[StoredBlock], side: Role) -> u64 {
    blocks.iter().map(|block| u64::from(block.share(side))).sum()
}
