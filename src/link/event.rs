//! What a link is told, and what it asks its driver to do.

use std::panic::{AssertUnwindSafe, catch_unwind};

use tokio::sync::oneshot;
use uuid::Uuid;

use super::handoff::Handoff;
use super::order::{Key, Order};
use super::problem::Condition;
use super::refusal::Refusal;
use qdistill_core::events::{BatchNonce, Provenance, Raw};
use qdistill_core::proto;
use qdistill_core::protocol::{Report, Source, Step};

/// The time, in milliseconds.
#[derive(Debug, Clone, Copy, Default)]
pub struct Now {
    /// Since 1970. It may jump, so nothing expires by it.
    pub wall_ms: u64,
    /// From a clock that never jumps, for time-outs and expiry.
    pub steady_ms: u64,
}

pub enum Event {
    /// A new connection to the peer, which replaces any other.
    Connected,
    /// With the reason.
    Disconnected(String),
    Frame(proto::Frame),
    /// Time has passed.
    Tick,
    /// The daemon is stopping: blocks in flight may end, but none is to begin.
    Drain,
    /// A block's job has ended; with no step if it panicked.
    Worked(u64, Option<Step>),
    Request(Request),
    /// From another link of this node.
    Handoff(Box<Handoff>),
}

/// For a batch that is to be answered with its block's report.
pub(super) type Waiter = Reply<Option<Report>>;

pub type Reply<T> = oneshot::Sender<Result<T, Refusal>>;

pub enum Request {
    /// Would this batch be taken now? Asked before its bits are read.
    Admit {
        offer: Offer,
        reply: Reply<()>,
    },
    /// Answered once the batch is durable or, with `wait`, with its block's report.
    Submit {
        offer: Offer,
        bits: Raw,
        reply: Reply<Option<Report>>,
    },
    /// Erases the queued batches, and says how many.
    Flush(Reply<u64>),
    NewKeys {
        order: Order,
        wait_ms: u64,
        reply: Reply<Vec<Key>>,
    },
    Fetch {
        caller: String,
        /// `None` is any application of the peer.
        master: Option<String>,
        ids: Vec<Uuid>,
        reply: Reply<Vec<Key>>,
    },
    Status(Reply<Condition>),
}

/// What a batch's sender says of it.
#[derive(Debug, Clone, Default)]
pub struct Offer {
    pub number: u64,
    /// Its block is to end with it, and the answer is that block's report.
    pub wait: bool,
    /// It is no fault if this very batch was taken before.
    pub is_retry: bool,
    /// Names this batch alone, or is empty.
    pub token: Vec<u8>,
    /// What it was recorded with, if the sender says.
    pub source: Option<Source>,
    /// For a file that can wait in the watched folder: when it was written, in milliseconds since 1970.
    pub written_ms: Option<u64>,
    /// An earlier file that has just found no room.
    pub waits_behind: Option<u64>,
    /// What its reading and preparing have shown. These two are known only once the whole batch is in hand.
    pub provenance: Provenance,
    /// On a link with a passive receiver.
    pub nonce: Option<BatchNonce>,
}

pub enum Action {
    Send(proto::Frame),
    /// End the current connection. The link already counts it as lost.
    Disconnect,
    /// Run this away from the link, and hand back the event that it gives.
    Work(Job),
    Reply(Box<dyn FnOnce() + Send>),
    Record(Record),
    /// Give this to another link of this node.
    Handoff(Box<Handoff>),
}

/// Something that has happened for good, for the journal and the metrics. It holds no secret.
#[derive(serde::Serialize)]
#[serde(tag = "event", rename_all = "lowercase")]
pub enum Record {
    Block(Box<Report>),
    #[serde(rename = "draw")]
    NewKeys(Delivery),
    Fetch(Delivery),
    /// A batch was erased before it joined a block.
    Discard {
        batch: u64,
        reason: DiscardReason,
    },
    /// Keys that the peer drew were erased before every application here had fetched them.
    Expire {
        #[serde(rename = "key_IDs")]
        key_ids: Vec<String>,
        reason: Expiry,
    },
    /// These batches were queued in memory when the link last stopped.
    Lost {
        batches: Vec<u64>,
    },
    /// So much of this link's key has carried a relayed link's block.
    Transit {
        route: Vec<String>,
        block: u64,
        bytes: u32,
    },
}

/// Why a batch was erased before it joined a block.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DiscardReason {
    /// The peer has already spent its number.
    UsedOnPeer,
    Expired,
    Flushed,
    /// It had no partner, and a newer batch needed its room in the queue.
    GaveWay,
}

impl DiscardReason {
    /// Gives the name that the journal and the status use.
    pub fn name(self) -> &'static str {
        match self {
            Self::UsedOnPeer => "used-on-peer",
            Self::Expired => "expired",
            Self::Flushed => "flushed",
            Self::GaveWay => "gave-way",
        }
    }
}

impl serde::Serialize for DiscardReason {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

/// Why held keys were erased.
#[derive(Debug, Clone, Copy, PartialEq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Expiry {
    Time,
    /// The store was copied or restored, so they may have been delivered since.
    Copy,
}

impl Record {
    pub(super) fn expiry(keys: &[Uuid], reason: Expiry) -> Self {
        Self::Expire { key_ids: keys.iter().map(Uuid::to_string).collect(), reason }
    }
}

#[derive(serde::Serialize)]
pub struct Delivery {
    /// Who took the keys here.
    application: String,
    /// Whom they were drawn for, or who drew them.
    peers: Vec<String>,
    #[serde(rename = "key_IDs")]
    pub key_ids: Vec<String>,
}

impl Delivery {
    pub(super) fn new(application: &str, peers: &[String], keys: &[Key]) -> Self {
        let key_ids = keys.iter().map(|key| key.id.to_string()).collect();
        Self { application: application.into(), peers: peers.into(), key_ids }
    }
}

/// One step of one block: the heavy computation.
pub struct Job {
    pub seniority: Seniority,
    /// It takes less time than waking another thread would.
    pub is_light: bool,
    pub(super) work: Box<dyn FnOnce() -> Step + Send>,
}

/// Orders the blocks of all links, oldest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Seniority {
    /// Since 1970.
    pub began_ms: u64,
    pub block: u64,
}

impl Job {
    pub fn run(self) -> Event {
        // A fault in one block's arithmetic is to cost that block, not the link.
        Event::Worked(self.seniority.block, catch_unwind(AssertUnwindSafe(self.work)).ok())
    }
}

impl Request {
    pub fn refuse(self, refusal: Refusal) {
        match self {
            Self::Admit { reply, .. } => drop(reply.send(Err(refusal))),
            Self::Submit { reply, .. } => drop(reply.send(Err(refusal))),
            Self::NewKeys { reply, .. } | Self::Fetch { reply, .. } => {
                drop(reply.send(Err(refusal)))
            }
            Self::Flush(reply) => drop(reply.send(Err(refusal))),
            Self::Status(reply) => drop(reply.send(Err(refusal))),
        }
    }
}
