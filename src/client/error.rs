//! Why a call to a daemon failed, sorted by what the caller should do about it.

use tonic::{Code, Status};

use qdistill_site::{NodeError, describe};

/// Why a call to a daemon failed. No message holds a secret.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The request, its input or the client's files are wrong, and would be refused again.
    #[error("{0}")]
    Rejected(String),
    /// The batch's number is taken, perhaps by these very bits. Drop them, and never renumber them.
    /// [`Device::next_batch`](super::Device::next_batch) gives a free number for later bits.
    #[error("{0}")]
    NumberUsed(String),
    /// The daemon cannot be reached, its link is down, or it has no room or no key just now. Try again later.
    #[error("{0}")]
    Unavailable(String),
    /// Any other failure, such as a key that is unknown or was fetched before.
    #[error("{0}")]
    Failed(String),
}

impl Error {
    pub(super) fn of_setup(error: NodeError) -> Self {
        match error {
            NodeError::Config(_) => Self::Rejected(error.to_string()),
            _ => Self::Failed(error.to_string()),
        }
    }

    pub(super) fn of_status(status: Status) -> Self {
        let message = status.message().into();
        match status.code() {
            Code::InvalidArgument | Code::FailedPrecondition => Self::Rejected(message),
            Code::AlreadyExists => Self::NumberUsed(message),
            _ if std::error::Error::source(&status).is_some() => Self::Unavailable(format!(
                "the connection to the daemon failed: {}",
                describe(&status)
            )),
            Code::ResourceExhausted | Code::Unavailable | Code::DeadlineExceeded => {
                Self::Unavailable(message)
            }
            _ => Self::Failed(message),
        }
    }

    pub(super) fn of_input(error: qdistill_local::distill::Error) -> Self {
        match error {
            qdistill_local::distill::Error::Input(message) => Self::Rejected(message),
            _ => Self::Failed(error.to_string()),
        }
    }
}
