//! Why a request was not carried out. Each interface turns these into its own codes.

use qdistill_core::events::Mismatch;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("{0}")]
    Invalid(String),
    #[error(
        "batch {0} was already used: this very batch was taken before, and need not be sent again"
    )]
    BatchRepeated(u64),
    #[error(
        "batch {number} was already used: each batch needs a new number, and the next free one is \
         {next}. Has the device restarted its counter?"
    )]
    BatchUsed { number: u64, next: u64 },
    #[error(
        "batch {number} would pair with an old one on the peer, since the device seems to have \
         restarted its counter. The next free number is {next}"
    )]
    BatchSuspect { number: u64, next: u64 },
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
    #[error(
        "batch {0} was already used: this very batch was taken under other source settings, and is \
         held back. If those were wrong, run `qdistill flush` and send it again"
    )]
    BatchHeldBack(u64),
    #[error("batch {0} had no partner on the peer, and gave way to a newer one")]
    BatchGaveWay(u64),
    #[error("batch {0} was flushed from the queue")]
    BatchFlushed(u64),
    /// The two daemons cannot work together.
    #[error("{0}")]
    Disagreement(String),
    #[error(
        "the queue of batches is full: the link is down or slow, or the peer's device is behind"
    )]
    QueueFull,
    #[error("the key store is full: no batch is taken until applications draw keys")]
    StoreFull,
    #[error("the disk failed or is full: it has no room for another batch or parcel")]
    DiskFull,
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
    #[error(
        "one or more keys were not drawn for this application by the one that it names. The other \
         node draws only for its peer_applications"
    )]
    NotYourKey,
    #[error("the link is down: {0}")]
    LinkDown(String),
    #[error("the link has stopped: {0}")]
    Stopped(String),
}

impl Refusal {
    /// The reasons for which a batch is not taken, as the metrics name them.
    pub const OF_BATCHES: [&str; 6] =
        ["invalid", "clash", "mismatch", "repeat", "no-room", "stopped"];

    /// Whether sending the same batch again would not help.
    pub fn is_senders_fault(&self) -> bool {
        self.of_batch().is_some_and(|kind| kind < 3)
    }

    /// Its place in [`Self::OF_BATCHES`]; `None` for a batch that was taken and later discarded.
    pub fn of_batch(&self) -> Option<usize> {
        Some(match self {
            Self::Invalid(_) => 0,
            Self::BatchUsed { .. } | Self::BatchSuspect { .. } => 1,
            Self::LengthsDiffer { .. } | Self::Unpaired { .. } => 2,
            Self::BatchRepeated(_) | Self::BatchHeldBack(_) => 3,
            Self::QueueFull | Self::StoreFull | Self::DiskFull => 4,
            Self::BatchExpired(_) | Self::BatchGaveWay(_) | Self::BatchFlushed(_) => return None,
            _ => 5,
        })
    }
}
