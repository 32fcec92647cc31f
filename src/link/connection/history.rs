//! Whether the peer's store holds the same blocks as this one, and not others of the same numbers.
//!
//! Equal pre-shared keys do not show that, since any two stores can be given one. A block's
//! identity does. A block that an older daemon stored has no identity, so the two sides compare its
//! key under an authentication tag, whose pad hides the hash.

use std::collections::HashMap;

use crate::authentication;
use crate::store::{Identity, Span, Store, StoreResult, StoredBlock};
use qdistill_core::proto;
use qdistill_core::protocol::{Purpose, Role, Transcript};
use qdistill_core::secrecy::Secrecy;

/// A block that both stores list.
struct Common {
    own: StoredBlock,
    peers_identity: Option<Identity>,
    /// The bytes that neither side has taken.
    left: Span,
}

/// A hash of the key of the blocks that lack an identity on either side.
pub(super) struct Comparison {
    transcript: Transcript,
    /// Alice's tag, once it is known. It is public, and no other pair of stores has the same.
    alices_tag: Vec<u8>,
}

pub(super) fn is_of_another_pair(store: &Store, hello: &proto::Hello) -> StoreResult<bool> {
    Ok(store.lineage()?.zip(lineage(hello)).is_some_and(|(own, peers)| own != peers))
}

pub(super) fn has_other_blocks(store: &Store, hello: &proto::Hello) -> StoreResult<bool> {
    let differs = |block: &Common| {
        block.own.identity.zip(block.peers_identity).is_some_and(|(own, peers)| own != peers)
    };
    Ok(common_blocks(store, hello)?.iter().any(differs))
}

/// Says whether a store that had a partner was given the pre-shared key of one that has never had
/// any. Their serials then do not fit, although neither was restored. `serial` is the one in the
/// peer's greeting.
pub(super) fn is_refill_with_a_new_store(
    store: &Store,
    serial: u64,
    hello: &proto::Hello,
) -> StoreResult<bool> {
    let state = &store.state;
    Ok(match (store.lineage()?, lineage(hello)) {
        (Some(own), None) => {
            Some(own) != store.preshared_id()
                && hello.seen_serial == 0
                && serial < state.peer_serial
        }
        (None, Some(peers)) => {
            Some(peers) != store.preshared_id()
                && state.peer_serial == 0
                && state.serial < hello.seen_serial
        }
        _ => false,
    })
}

/// Records that the peer's store is this one's partner, and gives their old blocks an identity.
pub(super) fn adopt(
    store: &mut Store,
    hello: &proto::Hello,
    comparison: Option<&Comparison>,
) -> StoreResult<()> {
    let tag = comparison.map_or(&[][..], |comparison| &comparison.alices_tag);
    store.state.lineage = store.lineage()?.or(lineage(hello)).or(store.preshared_id());
    store.state.inherited_below = 0;
    for block in common_blocks(store, hello)?.iter().filter(|block| block.own.identity.is_none()) {
        let mut adopted = block.own;
        adopted.identity = Some(block.identity(store, tag));
        store.save_block(&adopted)?;
    }
    Ok(())
}

impl Comparison {
    /// Hashes the doubtful blocks, or gives `None` if the greetings leave no doubt. Both sides come
    /// to the same answer.
    pub(super) fn if_needed(store: &mut Store, hello: &proto::Hello) -> StoreResult<Option<Self>> {
        let is_exposed = store.state.auth_health.is_unestablished || hello.pool_is_unestablished;
        let lacks_pads = hello.pad_origins.is_empty() || store.pad_origins()?.is_empty();
        // A comparison would then cost the key. The one pre-shared key that both have had vouches
        // for it instead.
        if (is_exposed || lacks_pads) && !(hello.was_refilled || store.was_refilled()?) {
            return Ok(None);
        }
        let mut doubtful = common_blocks(store, hello)?;
        doubtful.retain(|block| block.own.identity.and(block.peers_identity).is_none());
        if doubtful.is_empty() {
            return Ok(None);
        }
        let mut transcript =
            Transcript::new(Purpose::Adoption, &store.long_lived_keys()?.hash_keys);
        for block in doubtful {
            let Span { block: number, offset, .. } = block.left;
            let position = [number, block.identity(store, &[]).number(), offset.into()];
            transcript.absorb(Role::Alice, position.map(u64::to_le_bytes).as_flattened());
            transcript.absorb(Role::Alice, &store.read_spans(&[block.left])?);
            // A pad that Eve may know does not hide the hash of this key.
            if is_exposed {
                store.label_block(number, Secrecy::NotEstablished)?;
            }
        }
        Ok(Some(Self { transcript, alices_tag: Vec::new() }))
    }

    /// Makes this side's authentication tag, or gives `None` if either side has no pad left.
    pub(super) fn sign(
        &mut self,
        store: &mut Store,
        role: Role,
    ) -> StoreResult<Option<proto::Tag>> {
        if store.pads_left(role.peer()) == 0 {
            return Ok(None);
        }
        let tag = authentication::sign(store, role, &self.transcript)?;
        if let (Role::Alice, Some(tag)) = (role, &tag) {
            self.alices_tag = tag.value.clone();
        }
        Ok(tag)
    }

    /// Says whether the peer's authentication tag shows that it holds the same key.
    pub(super) fn check(
        &mut self,
        store: &mut Store,
        peer: Role,
        tag: proto::Tag,
    ) -> StoreResult<bool> {
        if peer == Role::Alice {
            self.alices_tag = tag.value.clone();
        }
        authentication::verify(store, peer, &self.transcript, Some(tag))
    }
}

impl Common {
    /// Gives the identity that either side has, or else one that both can work out from the `tag`
    /// of their comparison.
    fn identity(&self, store: &Store, tag: &[u8]) -> Identity {
        let preshared = store.preshared_id().unwrap_or_default();
        let made_up =
            || Identity::of(&[&preshared[..], tag, &self.own.number.to_le_bytes()].concat());
        self.own.identity.or(self.peers_identity).unwrap_or_else(made_up)
    }
}

fn lineage(hello: &proto::Hello) -> Option<[u8; 16]> {
    hello.lineage[..].try_into().ok()
}

/// Lists the blocks that both stores have. The greeting's columns must have been checked to have
/// one length.
fn common_blocks(store: &Store, hello: &proto::Hello) -> StoreResult<Vec<Common>> {
    let positions: HashMap<u64, usize> = hello.blocks.iter().copied().zip(0..).collect();
    let common = |own: StoredBlock| {
        let position = *positions.get(&own.number)?;
        Some(Common {
            own,
            peers_identity: Identity::from_number(hello.identities[position]),
            left: own.left_after([hello.drawn_by_alice[position], hello.drawn_by_bob[position]]),
        })
    };
    Ok(store.blocks()?.into_iter().filter_map(common).collect())
}
