//! The messages between two parties. The last byte of each is its kind.
//!
//! The authentication tags cover only the messages of the block. They repeat all that a key rests on.

use prost::Message as _;

use super::Transport;
use qdistill_core::events::{BatchNonce, Shape, Span};
use qdistill_core::proto::{self, BlockSettings};
use qdistill_core::protocol::{Abort, Plan, Reason, Tag};

pub(super) struct Wire<'a> {
    pub(super) transport: &'a mut dyn Transport,
    /// The most bytes that a message of the peer may have.
    pub(super) limit: usize,
}

pub(super) enum Message {
    Greeting(Box<Greeting>),
    /// Shows that the sender holds its batch, which a passive receiver waits for.
    Nonce(BatchNonce),
    Outline(Shape),
    Block(Vec<u8>),
    Tag(Tag),
    /// Ends the block, with the name of the reason.
    Abort(String),
}

#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct Greeting {
    #[prost(uint32, tag = "1")]
    pub(super) version: u32,
    #[prost(bool, tag = "2")]
    pub(super) is_alice: bool,
    #[prost(message, optional, tag = "3")]
    pub(super) settings: Option<BlockSettings>,
    /// The length of the public pattern, which is 0 unless the source is pulsed.
    #[prost(uint64, tag = "4")]
    pub(super) sync_pulses: u64,
    /// Whether the sender knows [`Message::Nonce`].
    #[prost(bool, tag = "5")]
    pub(super) has_nonces: bool,
}

/// A batch's [`Shape`], as it is sent.
#[derive(Clone, PartialEq, prost::Message)]
struct Outline {
    #[prost(uint32, tag = "1")]
    len: u32,
    #[prost(bool, tag = "2")]
    has_events: bool,
    #[prost(uint64, tag = "3")]
    first: u64,
    #[prost(uint64, tag = "4")]
    end: u64,
    #[prost(bool, tag = "5")]
    by_position: bool,
    #[prost(bool, tag = "6")]
    is_timed: bool,
}

impl Wire<'_> {
    pub(super) fn send(&mut self, message: Message) -> Result<(), Abort> {
        let (kind, mut bytes) = match message {
            Message::Greeting(greeting) => (1, greeting.encode_to_vec()),
            Message::Outline(Shape { len, span }) => {
                let Span { first, end, by_position, is_timed, .. } = span.unwrap_or_default();
                (
                    2,
                    Outline {
                        len: len as u32,
                        has_events: span.is_some(),
                        first,
                        end,
                        by_position,
                        is_timed,
                    }
                    .encode_to_vec(),
                )
            }
            Message::Block(bytes) => (3, bytes),
            Message::Tag(tag) => (4, tag.to_wire().encode_to_vec()),
            Message::Abort(reason) => (5, reason.into_bytes()),
            Message::Nonce(nonce) => (6, nonce.into()),
        };
        bytes.push(kind);
        self.transport.send(bytes).map_err(broken)
    }

    pub(super) fn receive(&mut self) -> Result<Message, Abort> {
        let mut bytes = self.transport.receive(self.limit).map_err(broken)?;
        let message = match bytes.pop() {
            Some(3) if bytes.len() < self.limit => Some(Message::Block(bytes)),
            _ if bytes.len() >= Plan::SMALL_MESSAGE_BYTES => None,
            Some(1) => {
                Greeting::decode(&bytes[..]).ok().map(|greeting| Message::Greeting(greeting.into()))
            }
            Some(2) => Outline::decode(&bytes[..]).ok().map(|outline| {
                let Outline { len, has_events, first, end, by_position, is_timed } = outline;
                let span = Span { first, end, by_position, is_timed, ..Span::default() };
                Message::Outline(Shape { len: len as usize, span: has_events.then_some(span) })
            }),
            Some(4) => Tag::from_wire(proto::Tag::decode(&bytes[..]).ok()).map(Message::Tag),
            Some(5) => String::from_utf8(bytes).ok().map(Message::Abort),
            Some(6) => bytes.try_into().ok().map(Message::Nonce),
            _ => None,
        };
        message.ok_or_else(|| Abort::malformed("a message cannot be read"))
    }

    /// Tells a peer that may still be waiting why the block has ended.
    pub(super) fn give_up(&mut self, reason: &str) {
        // The block has failed already, for a cause that is the one to report.
        let _ = self.send(Message::Abort(reason.into()));
    }
}

impl Message {
    /// Returns why the block ends, now that this has come in place of what was due.
    pub(super) fn out_of_turn(&self) -> Abort {
        match self {
            Self::Abort(reason) => Abort::by_peer(reason),
            _ => Abort::malformed("a message came out of turn"),
        }
    }
}

fn broken(error: std::io::Error) -> Abort {
    Reason::Connection.because(format!("The transport failed: {error}."))
}
