//! P1 open: agreeing on a block before any bit of it is revealed.

use std::sync::Arc;

use prost::Message;
use sha2::{Digest, Sha256};

use super::block::Block;
use super::party::{Party, Peer};
use super::{Batch, HashKeys, Plan, Refill, Role, Settings, Source, differences};
use crate::bits::MAX_BLOCK_BITS;
use crate::entropy::Entropy;
use crate::proto::{self, BlockMessage, block_message};
use crate::reconcile::Haste;

/// Changes whenever two builds could not make a key together.
pub const VERSION: u32 = 2;

pub(crate) type Nonce = [u8; 16];

/// The two sides do not mean the same block. Nothing has been spent.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Disagreement(String);

/// Alice, waiting for Bob's answer.
pub struct Opening {
    plan: Plan,
    message: Vec<u8>,
}

/// Bob, with Alice's plan. He accepts only if he holds its batches.
pub struct Proposal {
    plan: Plan,
    message: Vec<u8>,
}

/// Both have named the same plan. The batches must be durably spent before a session starts from this.
pub struct Agreed {
    role: Role,
    plan: Plan,
    /// Alice's and Bob's `Open`, as they were sent.
    messages: [Vec<u8>; 2],
}

impl Opening {
    /// `nonce` must be drawn after the data is in hand.
    pub fn propose(plan: Plan, nonce: Nonce) -> (Self, Vec<u8>) {
        let message = plan.encode(nonce);
        (Self { plan, message: message.clone() }, message)
    }

    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    pub fn conclude(self, answer: Vec<u8>) -> Result<Agreed, Disagreement> {
        if Plan::decode(&answer, &self.plan.settings)? != self.plan {
            return Err(Disagreement("the peer answered with another block".into()));
        }
        Ok(Agreed { role: Role::Alice, plan: self.plan, messages: [self.message, answer] })
    }
}

impl Proposal {
    pub fn read(message: Vec<u8>, settings: &Settings) -> Result<Self, Disagreement> {
        Ok(Self { plan: Plan::decode(&message, settings)?, message })
    }

    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    /// `nonce` must be drawn after the data is in hand.
    pub fn accept(self, nonce: Nonce) -> (Agreed, Vec<u8>) {
        let answer = self.plan.encode(nonce);
        let messages = [self.message, answer.clone()];
        (Agreed { role: Role::Bob, plan: self.plan, messages }, answer)
    }
}

impl Agreed {
    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    /// Both messages begin the transcript, and their nonces seed the reconciler's public choices.
    pub(super) fn begin(self, keys: &HashKeys, entropy: Arc<dyn Entropy>) -> Party {
        let public_seed = Sha256::digest(self.messages.concat()).into();
        let peers = read_open(&self.messages[self.role.peer().index()]);
        let block = Block::new(self.role, keys, &self.messages);
        let peer = peers.map(|open| Peer { takes_masks: open.takes_masks, strict: open.strict });
        Party::new(self.plan, block, public_seed, entropy, peer.unwrap_or_default())
    }
}

impl Plan {
    fn encode(&self, nonce: Nonce) -> Vec<u8> {
        let open = proto::Open {
            version: VERSION,
            settings: Some(self.settings.to_wire()),
            block: self.block,
            batch_numbers: self.batches.iter().map(|batch| batch.number).collect(),
            batch_bits: self.batches.iter().map(|batch| batch.bits as u64).collect(),
            test_bits: self.test_bits as u64,
            refill_alice: self.refill.0[0],
            refill_bob: self.refill.0[1],
            pads_only: self.pads_only,
            nonce: nonce.to_vec(),
            has_events: self.has_events,
            has_times: self.has_times,
            haste: self.haste as u32,
            has_fallen_back: self.settings.has_fallen_back,
            takes_masks: self.has_events,
            strict: Some(self.settings.strict),
        };
        BlockMessage { step: Some(block_message::Step::Open(open)) }.encode_to_vec()
    }

    fn decode(message: &[u8], settings: &Settings) -> Result<Self, Disagreement> {
        let require = |holds: bool, fault: &str| match holds {
            true => Ok(()),
            false => Err(Disagreement(format!("the peer's opening message {fault}"))),
        };
        let Some(open) = read_open(message) else {
            return Err(Disagreement("the peer did not begin by opening the block".into()));
        };
        require(open.version == VERSION, "has another protocol version")?;
        let differences = differences(&settings.to_wire(), open.settings.as_ref());
        if !differences.is_empty() {
            return Err(Disagreement(differences.join("; ")));
        }
        let is_forged = open.has_fallen_back && settings.has_fallen_back;
        require(!is_forged, "shows that it is set to \"whole\", which its greeting did not say")?;
        require(open.nonce.len() == size_of::<Nonce>(), "has no 128-bit nonce")?;
        let rising = open.batch_numbers.is_sorted_by(|a, b| a < b);
        let paired = open.batch_numbers.len() == open.batch_bits.len();
        require(rising && paired, "does not list its batches once each, in order")?;
        let total = open.batch_bits.iter().fold(0u64, |sum, &bits| sum.saturating_add(bits));
        let possible = total <= MAX_BLOCK_BITS as u64 && !open.batch_bits.is_empty();
        require(possible, "names an impossible length")?;
        let refills = open.refill_alice > 0 || open.refill_bob > 0;
        require(!(refills && settings.short_seed), "refills the pool from a computational key")?;
        require(refills || !open.pads_only, "keeps neither pads nor key")?;
        if settings.is_whole() {
            require(open.test_bits <= total, "sets more bits aside than it has")?;
            let is_one_run = open.batch_numbers.is_sorted_by(|a, b| b - a == 1);
            require(open.has_events || is_one_run, "joins sifted batches across a gap")?;
            settings
                .check_block(open.has_events, total as usize)
                .map_err(|error| Disagreement(error.to_string()))?;
        } else if open.has_events {
            require(open.test_bits == 0, "names a test size for events")?;
        } else {
            require(open.test_bits < total, "leaves no bit untested")?;
            require(settings.source == Source::Qubit, "has no events for the decoy source")?;
        }
        require(
            !open.has_times || (open.has_events && settings.source == Source::Qubit),
            "has times that are not of entangled pairs",
        )?;
        let haste = Haste::ALL.get(open.haste as usize).copied();
        require(haste.is_some(), "names an unknown haste")?;

        let batch = |(number, bits): (u64, u64)| Batch { number, bits: bits as usize };
        Ok(Self {
            settings: settings.clone(),
            block: open.block,
            batches: open.batch_numbers.into_iter().zip(open.batch_bits).map(batch).collect(),
            has_events: open.has_events,
            has_times: open.has_times,
            test_bits: open.test_bits as usize,
            refill: Refill([open.refill_alice, open.refill_bob]),
            pads_only: open.pads_only,
            haste: haste.unwrap_or_default(),
        })
    }
}

/// `None` for any other message. Nothing in it has been checked.
pub fn read_open(message: &[u8]) -> Option<proto::Open> {
    match BlockMessage::decode(message).ok()?.step? {
        block_message::Step::Open(open) => Some(open),
        _ => None,
    }
}
