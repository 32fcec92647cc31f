//! One side of one block from agreement to outcome, and the exchange of tags (P8) that ends it.
//!
//! Alice signs first. Bob signs only after her tag has checked, so his tag tells her that he has the key.

use std::sync::Arc;

use super::alice::Alice;
use super::block::Block;
use super::bob::Bob;
use super::verify::Verified;
use super::{
    Abort, Agreed, DistilledKey, HashKeys, Pad, PublicRecord, Reason, Recent, Report, Role, Tag,
};
use crate::bits::{Bits, SecretBits};
use crate::entropy::Entropy;
use crate::events::{Events, Raw};

pub(crate) struct Session {
    block: Box<Block>,
    state: State,
}

pub(crate) enum Input {
    /// An encoded message from the peer.
    Message(Vec<u8>),
    /// The peer's tag, with the pad that it names, already spent.
    Tag(Tag, Pad),
    /// The answer to [`Next::NeedPad`]: this side's next pad, already spent.
    Pad(Pad),
    /// Something outside the session has ended the block.
    Abort(Abort),
}

pub(crate) enum Output {
    Message(Vec<u8>),
    Tag(Tag),
}

/// What to send, in order, and what comes then.
pub(crate) struct Step {
    pub(crate) send: Vec<Output>,
    pub(crate) next: Next,
}

pub(crate) enum Next {
    NeedPeer(Session),
    NeedPad(Session),
    Done(Box<Outcome>),
}

pub(crate) struct Outcome {
    pub(crate) report: Report,
    pub(crate) record: PublicRecord,
    pub(crate) key: Option<DistilledKey>,
}

pub(super) enum State {
    Alice(Alice),
    Bob(Bob),
    /// Alice needs a pad for her tag.
    Signing(Hashed),
    /// Either side waits for the other's tag.
    Checking(Hashed),
    /// Bob needs a pad for his tag.
    Countersigning(DistilledKey),
    Finished(DistilledKey),
}

/// One side's batches of a block.
pub(super) enum Data {
    Sifted(SecretBits),
    Events(Vec<Events>),
}

/// The output of P7, which is not yet a key for anyone.
pub(super) struct Hashed {
    pub(super) secret: SecretBits,
    pub(super) verified: Verified,
}

impl Session {
    /// `batches` are the plan's, in order, and have passed [`Raw::check`]. Only Alice uses `recent`.
    pub(crate) fn start(
        agreed: Agreed,
        batches: Vec<Raw>,
        keys: &HashKeys,
        recent: Arc<Recent>,
        entropy: Arc<dyn Entropy>,
    ) -> Step {
        let data = join(&agreed, batches);
        let mut block = Box::new(Block::new(agreed, keys, entropy));
        let _block = block.span.clone().entered();
        let state = match block.role {
            Role::Alice => Alice::start(&mut block, data, recent),
            Role::Bob => Bob::start(&mut block, data),
        };
        step(block, state)
    }

    /// Whether it is within P4.
    pub(crate) fn is_reconciling(&self) -> bool {
        matches!(self.state, State::Alice(Alice::Reconciling(_)) | State::Bob(Bob::Reconciling(_)))
    }

    pub(crate) fn advance(self, input: Input) -> Step {
        let Self { mut block, state } = self;
        let _block = block.span.clone().entered();
        let state = transition(&mut block, state, input);
        step(block, state)
    }
}

fn join(agreed: &Agreed, batches: Vec<Raw>) -> Data {
    let plan = &agreed.plan;
    // Alice's pulses outnumber the detections that the plan counts.
    if !plan.has_events || agreed.role == Role::Bob {
        let planned = plan.batches.iter().map(|batch| batch.bits);
        assert!(batches.iter().map(Raw::len).eq(planned), "the lengths are not the plan's");
    }
    let (mut sifted, mut events) = (Vec::new(), Vec::new());
    for batch in batches {
        match batch {
            Raw::Sifted(bits) => sifted.push(bits),
            Raw::Events(batch) => events.push(batch),
        }
    }
    let of_kind = if plan.has_events { events.len() } else { sifted.len() };
    assert_eq!(of_kind, plan.batches.len(), "the batches are not of the plan's kind");
    match sifted.len() {
        0 => Data::Events(events),
        1 => Data::Sifted(sifted.remove(0)),
        _ => Data::Sifted(Bits::concat(sifted.iter().map(SecretBits::expose)).into()),
    }
}

fn transition(block: &mut Block, state: State, input: Input) -> Result<State, Abort> {
    match (state, input) {
        (_, Input::Abort(abort)) => Err(abort),
        (State::Alice(alice), Input::Message(bytes)) => {
            let message = block.receive(&bytes)?;
            alice.receive(block, message)
        }
        (State::Bob(bob), Input::Message(bytes)) => {
            let message = block.receive(&bytes)?;
            bob.receive(block, message)
        }
        (State::Signing(hashed), Input::Pad(pad)) => {
            sign(block, pad);
            Ok(State::Checking(hashed))
        }
        (State::Checking(hashed), Input::Tag(tag, pad)) => {
            let key = check(block, hashed, &tag, pad)?;
            Ok(match block.role {
                Role::Alice => State::Finished(key),
                Role::Bob => State::Countersigning(key),
            })
        }
        (State::Countersigning(key), Input::Pad(pad)) => {
            sign(block, pad);
            Ok(State::Finished(key))
        }
        _ => Err(Abort::malformed("a tag or a message came out of turn")),
    }
}

fn sign(block: &mut Block, pad: Pad) {
    block.note(block.role, "tag");
    block.outbox.push(Output::Tag(block.transcript.sign(block.role, pad)));
}

fn check(block: &mut Block, hashed: Hashed, tag: &Tag, pad: Pad) -> Result<DistilledKey, Abort> {
    let _step = tracing::debug_span!("P8 authenticate").entered();
    block.note(block.role.peer(), "tag");
    let authenticated = block.transcript.check(block.role.peer(), tag, pad).ok_or_else(|| {
        Reason::Authentication.because(
            "The peer's tag is wrong: messages were altered on the way, or the two \
             authentication pools differ.",
        )
    })?;
    Ok(DistilledKey::new(&hashed.secret, block.plan.refill, hashed.verified, authenticated))
}

fn step(mut block: Box<Block>, state: Result<State, Abort>) -> Step {
    let send = std::mem::take(&mut block.outbox);
    let done = |block: Box<Block>, report, key| {
        Next::Done(Box::new(Outcome { report, record: block.record, key }))
    };
    let next = match state {
        Ok(State::Finished(key)) => {
            let auth_bits = 8 * key.refill().bytes() as u64;
            let report = Report { auth_bits, ..block.final_report() };
            done(block, report, Some(key))
        }
        Ok(state @ (State::Signing(_) | State::Countersigning(_))) => {
            Next::NeedPad(Session { block, state })
        }
        Ok(state) => Next::NeedPeer(Session { block, state }),
        Err(abort) => {
            let report = block.final_report().aborted(abort);
            done(block, report, None)
        }
    };
    Step { send, next }
}
