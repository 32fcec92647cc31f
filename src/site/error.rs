//! Why a daemon cannot start, or a command cannot prepare its files.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use super::brief;
use qdistill_link::store::StoreError;

/// An error as the operator reads it. Its variant decides the command's exit code.
#[derive(Debug, thiserror::Error)]
pub enum NodeError {
    /// The operator's settings, or a file that they name, are wrong.
    #[error("{0}")]
    Config(String),
    #[error("{}: {error}", folder.display())]
    Store { folder: PathBuf, error: StoreError },
    /// The machine refused something.
    #[error("{0}")]
    System(String),
}

impl NodeError {
    /// Makes an error about the contents of the file at `path`.
    pub fn in_file<E: Display>(path: &Path) -> impl Fn(E) -> Self {
        move |error| Self::Config(brief(&format!("{}: {error}", path.display())))
    }

    /// Makes an error about an action that the machine refused.
    pub fn cannot<E: Display>(what: impl Display) -> impl Fn(E) -> Self {
        move |error| Self::System(format!("cannot {what}: {error}"))
    }
}
