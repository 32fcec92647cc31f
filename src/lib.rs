//! Post-processing for quantum key distribution: from time tags, events or sifted bits to delivered secret keys.
//!
//! | To | Use |
//! |---|---|
//! | Make a key from both sides' data, on one machine | [`distill()`], with an [`Input`] for each side |
//! | Run one side, over a transport of your own | [`party`] |
//! | Correct errors, and count the leak | [`reconcile()`] |
//! | Feed a daemon, or take its keys | `client` |
//! | Hash, or compute a key length | [`hash`], [`bounds`] |
//! | Study hash families and small codes | [`audit`], [`codes`] |
//!
//! The default `daemon` feature holds `client` and the `qdistill` command. Without it, the library
//! builds with no TLS, gRPC or SQLite.

#![warn(missing_docs)]

pub mod bits;
pub mod bounds;
#[cfg(feature = "daemon")]
mod cli;
#[cfg(feature = "daemon")]
#[path = "clients.rs"]
pub mod client;
pub mod hash;
pub mod report;
#[cfg(feature = "daemon")]
mod speed;

#[cfg(feature = "daemon")]
pub use cli::run_command_line;
pub use qdistill_core::events::Basis;
pub use qdistill_core::proto::BlockReport as Report;
pub use qdistill_core::protocol::{Estimate, Role};
pub use qdistill_core::reconcile::Reconciler;
pub use qdistill_core::secrecy::Secrecy;
pub use qdistill_lab::theory::{audit, codes};
pub use qdistill_local::distill::{
    Distilled, Error, Event, Input, Key, Options, Reconciled, distill, reconcile,
};
pub use qdistill_local::party;

/// For the package in `python/` alone, which is built from the same commit. It may change at any time.
#[cfg(feature = "daemon")]
#[doc(hidden)]
pub mod embedded {
    pub use crate::cli::embedded::{Answer, call, hash, read, stop_when};
    pub use crate::cli::exit_code;
}
