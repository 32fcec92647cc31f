//! The greeting: what a node says of itself, and whether the peer's lets the link open.

use super::history;
use super::terms::{Feature, Terms};
use crate::policy::Policy;
use crate::store::{Identity, Store, StoreError, StoredBlock};
use qdistill_core::proto;
use qdistill_core::protocol::{Role, VERSION};

pub(super) enum Judgement {
    Open(Terms),
    /// One of the two stores came back from a backup.
    Restored,
    /// The two stores have made key with other partners.
    Strangers,
    Refused(String),
    Malformed,
}

/// All that the peer needs to bring its store into agreement with this one.
pub(super) fn hello(policy: &Policy, store: &Store) -> Result<proto::Hello, StoreError> {
    let state = &store.state;
    let blocks = store.blocks()?;
    let role = policy.role;
    let peer = policy.role.peer().index();
    Ok(proto::Hello {
        version: VERSION,
        settings: Some(policy.named_settings()),
        block_bits: policy.block_bits as u64,
        pool_id: store.pool_id().unwrap_or_default().into(),
        seen_serial: state.peer_serial,
        restored: state.restored,
        next_block: state.next_block,
        blocks: blocks.iter().map(|block| block.number).collect(),
        drawn_by_alice: blocks.iter().map(|block| block.drawn[0]).collect(),
        drawn_by_bob: blocks.iter().map(|block| block.drawn[1]).collect(),
        received: blocks.iter().map(|block| block.given[peer]).collect(),
        pad_origins: store.pad_origins()?,
        next_alice_pad: Some(store.next_pad(Role::Alice).into()),
        next_bob_pad: Some(store.next_pad(Role::Bob).into()),
        max_flight_bytes: policy.max_flight_bytes,
        max_version: VERSION,
        features: Feature::ALL.map(|feature| feature.name().into()).into(),
        routes: policy.ways(),
        pool_is_unestablished: state.pool_health.is_unestablished,
        lineage: store.lineage()?.map_or(Vec::new(), Vec::from),
        identities: blocks.iter().map(|block| block.identity.map_or(0, Identity::number)).collect(),
        was_refilled: store.was_refilled()?,
        unestablished_blocks: store.unestablished_blocks()?,
        ceded: Some(StoredBlock::given_by(role, &blocks)),
    })
}

/// `serial` is that of the greeting's frame.
pub(super) fn judge(
    policy: &Policy,
    store: &Store,
    serial: u64,
    hello: &proto::Hello,
) -> Result<Judgement, StoreError> {
    let state = &store.state;
    let terms = Terms::new(policy, hello);
    let columns = [hello.drawn_by_alice.len(), hello.drawn_by_bob.len(), hello.received.len()];
    let has_history = terms.has(Feature::History);
    let is_malformed = columns != [hello.blocks.len(); 3]
        || (has_history && hello.identities.len() != hello.blocks.len());
    Ok(if has_history && history::is_of_another_pair(store, hello)? {
        Judgement::Strangers
    } else if store.pool_id().is_none_or(|id| id[..] != hello.pool_id) {
        let reason = "the two nodes have different pre-shared authentication keys: install the same \
            one on both, with `qdistill auth refill` if these two have been each other's peer all \
            along, and otherwise with `qdistill recover`";
        Judgement::Refused(reason.into())
    } else if is_malformed {
        Judgement::Malformed
    } else if has_history
        && (history::has_other_blocks(store, hello)?
            || history::is_refill_with_a_new_store(store, serial, hello)?)
    {
        Judgement::Strangers
    } else if state.restored || hello.restored || hello.seen_serial > state.serial {
        Judgement::Restored
    } else if serial < state.peer_serial {
        // This may also be an old greeting that was held up, so only the peer's own word stops the link.
        Judgement::Refused("the peer's store seems to have gone back in time".into())
    } else if let Some(difference) =
        terms.difference.clone().filter(|_| !terms.has(Feature::CustodyAlone))
    {
        Judgement::Refused(difference)
    } else {
        Judgement::Open(terms)
    })
}
