//! The public channel of one block. Every message passes through here, and so enters the transcript
//! that P8 authenticates. The leak is counted here too.

use prost::Message;
use prost::bytes::Bytes;
use serde::Serialize;

use super::tag::Authenticated;
use super::{Abort, HashKeys, Pad, Purpose, Role, Tag, Transcript};
use crate::proto::BlockMessage;
pub(super) use crate::proto::block_message::Step as Wire;

/// A message or an authentication tag that the caller must send to the peer.
pub enum Output {
    Message(Vec<u8>),
    Tag(Tag),
}

/// One message of the public record, and the number of bits that it leaked of the key.
#[derive(Debug, Serialize)]
pub struct Disclosure {
    pub(crate) from: Role,
    pub(crate) kind: &'static str,
    pub(crate) leak_bits: usize,
}

/// One side's end of the channel. Its fields are private, so that no step can send past the
/// transcript or lower the leak.
pub(super) struct PublicChannel {
    role: Role,
    transcript: Transcript,
    messages: Vec<Disclosure>,
    leak_bits: u64,
    outbox: Vec<Output>,
}

impl PublicChannel {
    pub(super) fn new(role: Role, keys: &HashKeys) -> Self {
        let transcript = Transcript::new(Purpose::Block, keys);
        Self { role, transcript, messages: Vec::new(), leak_bits: 0, outbox: Vec::new() }
    }

    /// Enters a message of P0 or P1, which the caller sends or has received itself.
    pub(super) fn record(&mut self, sender: Role, message: &[u8], kind: &'static str) {
        self.transcript.absorb(sender, message);
        self.note(sender, kind);
    }

    pub(super) fn role(&self) -> Role {
        self.role
    }

    pub(super) fn send(&mut self, message: Wire) {
        self.note(self.role, kind(&message));
        let bytes = BlockMessage { step: Some(message) }.encode_to_vec();
        self.transcript.absorb(self.role, &bytes);
        self.outbox.push(Output::Message(bytes));
    }

    pub(super) fn receive(&mut self, bytes: impl Into<Bytes>) -> Result<Wire, Abort> {
        let bytes = bytes.into();
        self.transcript.absorb(self.role.peer(), &bytes);
        // Decoding from `Bytes` lets the longest fields share the buffer, without a copy.
        let message = BlockMessage::decode(bytes).ok().and_then(|message| message.step);
        let message = message.ok_or_else(|| Abort::malformed("a message cannot be read"))?;
        self.note(self.role.peer(), kind(&message));
        Ok(message)
    }

    pub(super) fn send_tag(&mut self, pad: Pad) {
        self.note(self.role, "tag");
        self.outbox.push(Output::Tag(self.transcript.sign(self.role, pad)));
    }

    pub(super) fn receive_tag(&mut self, tag: &Tag, pad: Pad) -> Option<Authenticated> {
        self.note(self.role.peer(), "tag");
        self.transcript.check(self.role.peer(), tag, pad)
    }

    /// Charges the latest message for what it tells of the key bits.
    pub(super) fn charge(&mut self, bits: usize) {
        self.leak_bits += bits as u64;
        if let Some(latest) = self.messages.last_mut() {
            latest.leak_bits += bits;
        }
    }

    pub(super) fn leak_bits(&self) -> u64 {
        self.leak_bits
    }

    pub(super) fn forgery_probability(&self) -> f64 {
        self.transcript.forgery_probability()
    }

    /// Takes what has been sent since the last call, in order.
    pub(super) fn take_outbox(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.outbox)
    }

    pub(super) fn into_messages(self) -> Vec<Disclosure> {
        self.messages
    }

    fn note(&mut self, from: Role, kind: &'static str) {
        self.messages.push(Disclosure { from, kind, leak_bits: 0 });
    }
}

pub(super) fn unexpected(message: &Wire) -> Abort {
    Abort::malformed(format_args!("its {} message came out of turn", kind(message)))
}

fn kind(message: &Wire) -> &'static str {
    match message {
        Wire::Gather(_) => "gather",
        Wire::Announcement(_) => "announcement",
        Wire::Open(_) => "open",
        Wire::Times(_) => "times",
        Wire::Matches(_) => "matches",
        Wire::Detections(_) => "detections",
        Wire::Bases(_) => "bases",
        Wire::Spare(_) => "spare",
        Wire::Delays(_) => "delays",
        Wire::Unhealthy(_) => "unhealthy",
        Wire::Sample(_) => "sample",
        Wire::SampleReply(_) => "sample-reply",
        Wire::Pairs(_) => "pairs",
        Wire::PairsReply(_) => "pairs-reply",
        Wire::Probe(_) => "probe",
        Wire::Hopeless(_) => "hopeless",
        Wire::Query(_) => "query",
        Wire::Parities(_) => "parities",
        Wire::Corrected(_) => "corrected",
        Wire::Verify(_) => "verify",
        Wire::Verdict(_) => "verdict",
        Wire::Amplify(_) => "amplify",
    }
}
