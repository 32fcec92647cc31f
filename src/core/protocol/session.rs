//! One side of one block from agreement to outcome: it hands each input to the state that awaits it.

use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;

use super::alice::Alice;
use super::bob::Bob;
use super::channel::PublicChannel;
use super::data::Data;
use super::p8_authenticate::{AliceChecking, AliceSigning, BobChecking, BobSigning};
use super::party::Party;
use super::{
    Abort, Agreed, DistilledKey, Gathering, HashKeys, Output, Pad, Plan, PublicRecord, Reason,
    Recent, Report, Role, Tag, p0_synchronise, p2_receivers, p6_verdict,
};
use crate::entropy::Entropy;
use crate::events::{Provenance, Raw};
use crate::secrecy::{Code, Secrecy};

const PADS_ONLY: &str =
    "The key store is full, so this block kept only the pads that parcels need.";

/// One side of a running block. Each [`Session::advance`] consumes it, and gives the next.
pub struct Session {
    party: Box<Party>,
    span: tracing::Span,
    state: State,
}

/// What a session is waiting for, or an order to end it.
pub enum SessionInput {
    /// An encoded message from the peer.
    Message(Vec<u8>),
    /// The peer's authentication tag, with the pad that it names. The caller has already marked that pad as spent.
    Tag(Tag, Pad),
    /// The answer to [`Next::NeedPad`]: this side's next pad, which the caller has already marked as spent.
    Pad(Pad),
    /// Something outside the session has ended the block.
    Abort(Abort),
}

/// What the caller must send, in order, and what the session needs after that.
pub struct Step {
    pub send: Vec<Output>,
    pub next: Next,
}

/// What a session waits for.
pub enum Next {
    NeedPeer(Session),
    NeedPad(Session),
    Done(Box<Outcome>),
}

/// How a block has ended. It has no key if the report says that it was aborted.
pub struct Outcome {
    pub report: Report,
    pub record: PublicRecord,
    pub key: Option<DistilledKey>,
    /// The findings of which the report has only the peer's code.
    pub(super) heard_findings: Vec<Code>,
}

enum State {
    Alice(Alice),
    AliceSigning(AliceSigning),
    AliceChecking(AliceChecking),
    Bob(Bob),
    BobChecking(BobChecking),
    BobSigning(BobSigning),
    Finished(DistilledKey),
}

impl Outcome {
    /// Where both sides' reports are at hand: gives the findings that only the peer raised in the peer's own words.
    pub fn explain_findings(&mut self, peers: &Report) {
        p6_verdict::explain(&mut self.report, &self.heard_findings, peers);
    }

    /// The outcome of a block that was agreed on, and ended before it began.
    pub fn aborted(plan: &Plan, abort: Abort) -> Self {
        let report = Report::opened(plan).aborted(abort);
        Self { report, record: PublicRecord::default(), key: None, heard_findings: Vec::new() }
    }
}

impl Session {
    /// Starts the block. The `batches` are the plan's, in order, and have passed [`Raw::check`].
    /// `provenance` says where they all came from. Only Alice uses `recent`, to recognise a replay.
    pub fn start(
        agreed: Agreed,
        batches: Vec<Raw>,
        provenance: Provenance,
        keys: &HashKeys,
        recent: Arc<Recent>,
        entropy: Arc<dyn Entropy>,
    ) -> Step {
        let channel = PublicChannel::new(agreed.role(), keys);
        let data = Data::join(agreed.plan(), agreed.role(), batches);
        Self::begin(agreed.begin(channel, entropy), Ok(data), provenance, recent)
    }

    /// Starts a long block, which goes on with the batches and the transcript of its `gathering`.
    pub fn start_gathered(
        agreed: Agreed,
        gathering: Gathering,
        mut provenance: Provenance,
        recent: Arc<Recent>,
        entropy: Arc<dyn Entropy>,
    ) -> Step {
        let (channel, data, left_out) = gathering.finish(agreed.plan());
        let mut party = agreed.begin(channel, entropy);
        let tally = p0_synchronise::leave_out(&mut party.plan, &left_out);
        party.counts.detections = party.plan.sifted_bits() as u64;
        provenance.tallies.extend(tally.filter(|_| party.channel.role() == Role::Bob));
        Self::begin(party, data, provenance, recent)
    }

    fn begin(
        party: Party,
        data: Result<Data, Abort>,
        mut provenance: Provenance,
        recent: Arc<Recent>,
    ) -> Step {
        let mut party = Box::new(party);
        party.warning_flags = data.as_ref().map(Data::doubts).unwrap_or_default();
        party.findings.note(std::mem::take(&mut provenance.findings));
        party.provenance = provenance;
        party.note_warning_flags(party.channel.role(), party.warning_flags);
        if !party.plan.kind.has_events() {
            p2_receivers::note_if_uncovered(&mut party);
        }
        let span = tracing::info_span!("block", number = party.plan.block);
        let _block = span.clone().entered();
        let state = data.and_then(|data| match party.channel.role() {
            Role::Alice => Alice::start(&mut party, data, recent).map(State::Alice),
            Role::Bob => Bob::start(&mut party, data).map(State::Bob),
        });
        step(party, span, state)
    }

    /// The verdict so far, which is final once the session needs a pad.
    pub fn secrecy(&self) -> Secrecy {
        self.party.findings.secrecy()
    }

    /// Whether the block is in error correction (P4).
    pub fn is_reconciling(&self) -> bool {
        matches!(
            self.state,
            State::Alice(Alice::Reconciling(..)) | State::Bob(Bob::Reconciling(..))
        )
    }

    pub fn advance(self, input: SessionInput) -> Step {
        crate::cores::checkpoint();
        let Self { mut party, span, state } = self;
        let _block = span.clone().entered();
        let state = transition(&mut party, state, input);
        step(party, span, state)
    }
}

fn transition(party: &mut Party, state: State, input: SessionInput) -> Result<State, Abort> {
    Ok(match (state, input) {
        (_, SessionInput::Abort(abort)) => return Err(abort),

        (State::Alice(alice), SessionInput::Message(bytes)) => match alice.receive(party, bytes)? {
            Continue(alice) => State::Alice(alice),
            Break(hashed) => State::AliceSigning(AliceSigning(hashed)),
        },
        (State::AliceSigning(alice), SessionInput::Pad(pad)) => {
            State::AliceChecking(alice.sign(party, pad))
        }
        (State::AliceChecking(alice), SessionInput::Tag(tag, pad)) => {
            State::Finished(alice.check(party, &tag, pad)?)
        }

        (State::Bob(bob), SessionInput::Message(bytes)) => match bob.receive(party, bytes)? {
            Continue(bob) => State::Bob(bob),
            Break(hashed) => State::BobChecking(BobChecking(hashed)),
        },
        (State::BobChecking(bob), SessionInput::Tag(tag, pad)) => {
            State::BobSigning(bob.check(party, &tag, pad)?)
        }
        (State::BobSigning(bob), SessionInput::Pad(pad)) => State::Finished(bob.sign(party, pad)),

        _ => return Err(Abort::malformed("a tag or a message came out of turn")),
    })
}

fn step(mut party: Box<Party>, span: tracing::Span, state: Result<State, Abort>) -> Step {
    let send = party.channel.take_outbox();
    let next = match state {
        Ok(State::Finished(mut key)) => {
            let pads_only = party.plan.pads_only;
            let heard_findings = std::mem::take(&mut party.heard_findings);
            let (mut report, record) = party.finish();
            debug_assert_eq!(key.secrecy(), report.secrecy());
            report.auth_bits = 8 * key.refill().bytes() as u64;
            if pads_only {
                key = key.pads_only();
                report.secret_bits = report.auth_bits;
                report.work_out_rates();
                report.note([Code::PadsOnly.because(PADS_ONLY)]);
            }
            Next::Done(Box::new(Outcome { report, record, key: Some(key), heard_findings }))
        }
        Ok(state @ (State::AliceSigning(_) | State::BobSigning(_))) => {
            Next::NeedPad(Session { party, span, state })
        }
        Ok(state) => Next::NeedPeer(Session { party, span, state }),
        Err(abort) => {
            // A longer block would not mend a gross fault of the devices.
            let refusal = party.refusal.take().filter(|_| abort.reason == Reason::TooShort);
            let abort = refusal.unwrap_or(abort);
            let heard_findings = std::mem::take(&mut party.heard_findings);
            let (report, record) = party.finish();
            Next::Done(Box::new(Outcome {
                report: report.aborted(abort),
                record,
                key: None,
                heard_findings,
            }))
        }
    };
    Step { send, next }
}
