//! How a command ends when it does not succeed.

use std::fmt::Display;
use std::path::Path;

use qdistill_local::distill::Error;
use qdistill_site::brief;

#[derive(Debug)]
pub(super) enum Failure {
    /// Exit 1: something outside the command's input went wrong.
    Failed(String),
    /// Exit 2: bad usage, configuration or input. Nothing was spent.
    Usage(String),
    /// Exit 3: the protocol ran and gave no key. The report has said why.
    NoKey,
}

impl Failure {
    pub(super) fn usage(cause: impl Display) -> Self {
        Self::Usage(cause.to_string())
    }

    pub(super) fn failed(cause: impl Display) -> Self {
        Self::Failed(cause.to_string())
    }

    pub(super) fn cannot_write(path: &Path, cause: impl Display) -> Self {
        Self::Failed(format!("cannot write {}: {cause}", path.display()))
    }

    pub(super) fn message(&self) -> Option<String> {
        match self {
            Self::Failed(message) | Self::Usage(message) => Some(brief(message)),
            Self::NoKey => None,
        }
    }

    pub(super) fn exit_code(&self) -> u8 {
        match self {
            Self::Failed(_) => 1,
            Self::Usage(_) => 2,
            Self::NoKey => 3,
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Input(message) => Self::Usage(message),
            _ => Self::failed(error),
        }
    }
}
