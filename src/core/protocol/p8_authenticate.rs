//! P8 authenticate: each side sends a [`Tag`] over the whole transcript, and checks the other's.
//!
//! Alice signs first. Bob signs only after her tag has checked, so his tag tells her that he has the key.

use super::p7_amplify::Hashed;
use super::party::Party;
use super::{Abort, DistilledKey, Pad, Reason, Tag};

/// Alice needs a pad of authentication key for her tag.
pub(super) struct AliceSigning(pub(super) Hashed);

/// Alice has sent her authentication tag, and waits for Bob's.
pub(super) struct AliceChecking(Hashed);

/// Bob waits for Alice's authentication tag.
pub(super) struct BobChecking(pub(super) Hashed);

/// Bob has checked Alice's tag, and needs a pad of authentication key for his own.
pub(super) struct BobSigning(DistilledKey);

impl AliceSigning {
    pub(super) fn sign(self, party: &mut Party, pad: Pad) -> AliceChecking {
        party.channel.send_tag(pad);
        AliceChecking(self.0)
    }
}

impl AliceChecking {
    pub(super) fn check(
        self,
        party: &mut Party,
        tag: &Tag,
        pad: Pad,
    ) -> Result<DistilledKey, Abort> {
        check(party, self.0, tag, pad)
    }
}

impl BobChecking {
    pub(super) fn check(self, party: &mut Party, tag: &Tag, pad: Pad) -> Result<BobSigning, Abort> {
        check(party, self.0, tag, pad).map(BobSigning)
    }
}

impl BobSigning {
    pub(super) fn sign(self, party: &mut Party, pad: Pad) -> DistilledKey {
        party.channel.send_tag(pad);
        self.0
    }
}

fn check(party: &mut Party, hashed: Hashed, tag: &Tag, pad: Pad) -> Result<DistilledKey, Abort> {
    let _step = tracing::debug_span!("P8 authenticate").entered();
    let authenticated = party.channel.receive_tag(tag, pad).ok_or_else(|| {
        Reason::Authentication.because(
            "The peer's tag is wrong: messages were altered on the way, or the two \
             authentication pools differ.",
        )
    })?;
    Ok(DistilledKey::new(
        &hashed.secret,
        party.plan.refill,
        party.findings.secrecy(),
        hashed.verified,
        authenticated,
    ))
}
