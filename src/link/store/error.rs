//! What can go wrong with a store. Any of these stops its link.

use rusqlite::ErrorCode;

/// Why a store cannot be opened or used.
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
    Damaged(Damage),
    #[error("the disk failed or is full: {0}")]
    Disk(#[from] std::io::Error),
    #[error("the disk failed or is full: {0}")]
    Ledger(rusqlite::Error),
    #[error("the store is sealed, {0}. Nothing was changed")]
    Sealed(SealMismatch),
    #[error("the seal's key cannot be used: {0}")]
    Wrapping(WrapError),
    #[error("this pre-shared key was installed before, and its pads must not be used again")]
    PresharedReused,
}

/// What was found wrong with a store's files.
#[derive(Debug, thiserror::Error)]
pub enum Damage {
    #[error("the file {0} is missing")]
    MissingFile(String),
    #[error("the file {0} is missing or cut short")]
    ShortFile(String),
    #[error("bytes of {0} are missing")]
    MissingBytes(String),
    #[error("its ledger lists erased bytes of {0}")]
    ErasedBytesListed(String),
    #[error("cell {index} of {file} fails its checksum")]
    Cell { file: String, index: usize },
    #[error("the salt of {0} fails its checksum")]
    Salt(String),
    #[error("its ledger cannot be read ({0})")]
    LedgerUnreadable(rusqlite::Error),
    #[error("its ledger fails SQLite's check ({0})")]
    LedgerIntegrity(String),
    #[error("batch {0} is missing from its ledger")]
    BatchMissing(u64),
    #[error("batch {0} does not fit its ledger")]
    BatchShape(u64),
    #[error("the notes of batch {0} cannot be read")]
    BatchNotes(u64),
    #[error("record {0} of the uncollected keys fails its checksum")]
    HeldKeys(i64),
    #[error("its ledger has a wrong header")]
    LedgerHeader,
    #[error("it has keys, but its ledger is gone")]
    LedgerGone,
    #[error("its ledger fails its checksum")]
    LedgerChecksum,
    #[error("its ledger is from before its vault was sealed")]
    LedgerFromBeforeSeal,
    #[error("its counters fail their checksum")]
    CountersChecksum,
    #[error("its ledger's blocks do not fit its counters")]
    BlocksAgainstCounters,
    #[error("it has no authentication pool")]
    NoAuthKey,
    #[error("its file `seal` fails its checksum")]
    SealFile,
}

/// Why a sealed store cannot be opened. Each text completes "the store is sealed,".
#[derive(Debug, thiserror::Error)]
pub enum SealMismatch {
    #[error("but its file `seal` is missing, or is another store's")]
    FileMissing,
    #[error("so the configuration needs its seal_key or seal_pkcs11")]
    NoKeyConfigured,
    #[error("under another key than the configured one")]
    OtherKey,
}

/// Why the operator's key could not wrap or unwrap a store's own key.
#[derive(Debug, thiserror::Error)]
pub enum WrapError {
    #[error("it does not give back what it wraps")]
    NotReversible,
    /// The token that holds the key has failed.
    #[error("{0}")]
    Token(Box<dyn std::error::Error + Send + Sync>),
}

impl StoreError {
    /// Says whether it can be mended without changing or restarting the daemon.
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
            _ => Self::Damaged(Damage::LedgerUnreadable(error)),
        }
    }
}
