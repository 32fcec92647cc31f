//! Wegman-Carter tags on single messages: rebalancing transfers, relay messages, and the comparison
//! of two stores' old blocks.
//!
//! Each tag that is checked is a chance for a forger, which [`verify`] adds to the link's total.
//! The tags of a block are not checked here, because the block's own epsilon covers them.

use crate::store::{Charge, LongLivedKeys, Store, StoreResult};
use qdistill_core::proto;
use qdistill_core::protocol::{Purpose, Role, Tag, Transcript};

/// Hashes one message of `sender`, for a tag to be made or checked.
pub(crate) fn transcript_of(
    purpose: Purpose,
    keys: &LongLivedKeys,
    sender: Role,
    message: &[u8],
) -> Transcript {
    let mut transcript = Transcript::new(purpose, &keys.hash_keys);
    transcript.absorb(sender, message);
    transcript
}

/// Makes this side's tag with its next pad. It gives `None` if no pad is left.
pub(crate) fn sign(
    store: &mut Store,
    role: Role,
    transcript: &Transcript,
) -> StoreResult<Option<proto::Tag>> {
    Ok(store.spend_next_pad(role)?.map(|pad| transcript.sign(role, pad).to_wire()))
}

/// Says whether the peer's tag is right. The pad that it names is spent even if it is wrong.
pub(crate) fn verify(
    store: &mut Store,
    peer: Role,
    transcript: &Transcript,
    tag: Option<proto::Tag>,
) -> StoreResult<bool> {
    let Some(tag) = Tag::from_wire(tag) else { return Ok(false) };
    let Some(pad) = store.spend_pad(peer, tag.pad)? else { return Ok(false) };
    store.charge(Charge::TagChecked { forgery_probability: transcript.forgery_probability() });
    Ok(transcript.check(peer, &tag, pad).is_some())
}
