//! Why a request was not carried out. Each interface turns these into its own codes.

use crate::events::Mismatch;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("{0}")]
    Invalid(String),
    #[error("batch {0} was already used: each batch needs a new number")]
    BatchUsed(u64),
    #[error(
        "the lengths of batch {number} differ: {here} bits here and {there} on the peer. \
         Nothing was spent, and the batch can be submitted again"
    )]
    LengthsDiffer { number: u64, here: u64, there: u64 },
    #[error(
        "batch {number} does not pair with the peer's: {mismatch}. Nothing was spent, and the \
         batch can be submitted again"
    )]
    Unpaired { number: u64, mismatch: Mismatch },
    #[error("batch {0} expired before it could join a block")]
    BatchExpired(u64),
    /// The two daemons cannot work together.
    #[error("{0}")]
    Disagreement(String),
    #[error(
        "the queue of batches is full: the link is down or slow, or the peer's device is behind"
    )]
    QueueFull,
    #[error("the key store is full: no batch is taken until applications draw keys")]
    StoreFull,
    #[error("too little key: {wanted} bits were asked for, and {stored} are stored")]
    TooLittleKey { wanted: u64, stored: u64 },
    #[error("the peer application has too many uncollected keys")]
    TooManyUncollected,
    #[error("too many requests are waiting for key")]
    Busy,
    #[error("no link leads to the application {0:?}")]
    UnknownApplication(String),
    #[error("one or more keys are unknown, already collected or expired")]
    KeyNotFound,
    #[error("one or more keys were not drawn for this application by the one that it names")]
    NotYourKey,
    #[error("the link is down: {0}")]
    LinkDown(String),
    #[error("the link has stopped: {0}")]
    Stopped(String),
}
