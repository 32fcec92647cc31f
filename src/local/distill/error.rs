//! Why a call gave no result.

use std::fmt::Display;

use qdistill_core::entropy::EntropyError;
use qdistill_core::protocol::Report;

/// Why a call gave no key. No message holds a secret. Options are named by the commands' flags.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The input or the options are wrong. This side disclosed nothing of its input.
    #[error("{0}")]
    Input(String),
    /// The protocol ran and gave no key, for the report's `reason`. Do not use that input again.
    #[error("no key ({}): {}", .0.reason(), .0.message())]
    NoKey(Box<Report>),
    /// A transport or a peer failed before the block began. This side disclosed nothing of its input.
    #[error("{0}")]
    Peer(String),
    /// The machine failed, as when it has no random numbers.
    #[error("{0}")]
    System(String),
}

impl Error {
    #[doc(hidden)]
    pub fn input(cause: impl Display) -> Self {
        Self::Input(cause.to_string())
    }

    #[doc(hidden)]
    pub fn of_entropy(error: EntropyError) -> Self {
        Self::System(error.to_string())
    }
}
