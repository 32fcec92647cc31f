//! What can go wrong with a store. Any of these stops its link.

use rusqlite::ErrorCode;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the store is in use by another qdistill process")]
    Locked,
    #[error(
        "the store has format version {found}, and this qdistill reads only up to {supported}. If no \
         later qdistill has opened it, it is damaged"
    )]
    Newer { found: i64, supported: i64 },
    #[error("the store is damaged: {0}. See \"Recovery\" in docs/guides/operations.md")]
    Damaged(String),
    #[error("the disk failed or is full: {0}")]
    Disk(#[from] std::io::Error),
    #[error("the disk failed or is full: {0}")]
    Ledger(rusqlite::Error),
    #[error("the store is sealed, {0}. Nothing was changed")]
    Sealed(String),
    #[error("the seal's key cannot be used: {0}")]
    Wrapping(String),
    #[error("this pre-shared key was installed before, and its pads must not be used again")]
    PresharedReused,
}

impl StoreError {
    /// Whether it can be mended without changing or restarting the daemon.
    pub fn may_pass(&self) -> bool {
        matches!(self, Self::Damaged(_) | Self::Disk(_) | Self::Ledger(_) | Self::Wrapping(_))
    }
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        use ErrorCode::{
            CannotOpen, DiskFull, OutOfMemory, PermissionDenied, ReadOnly, SystemIoFailure,
        };
        match error.sqlite_error_code() {
            Some(ErrorCode::DatabaseBusy) => Self::Locked,
            Some(
                CannotOpen | DiskFull | OutOfMemory | PermissionDenied | ReadOnly | SystemIoFailure,
            ) => Self::Ledger(error),
            _ => Self::Damaged(format!("its ledger cannot be read ({error})")),
        }
    }
}
