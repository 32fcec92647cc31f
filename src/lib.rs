//! Post-processing for quantum key distribution: from sifted bits to delivered secret keys.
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

#![cfg_attr(
    not(feature = "daemon"),
    allow(dead_code, unused_imports, reason = "only the commands call the private modules")
)]

pub mod bits;
pub mod bounds;
mod chart;
#[cfg(feature = "daemon")]
mod cli;
#[cfg(feature = "daemon")]
pub mod client;
mod cores;
mod distill;
mod entropy;
mod events;
mod gf2;
pub mod hash;
mod input;
mod length;
#[cfg(feature = "daemon")]
mod link;
#[cfg(feature = "daemon")]
mod node;
pub mod party;
mod plan;
mod proto;
mod protocol;
mod reconcile;
#[cfg(all(test, feature = "daemon"))]
mod released;
pub mod report;
mod secrecy;
mod selftest;
mod sim;
mod simd;
#[cfg(feature = "daemon")]
mod speed;
#[cfg(feature = "daemon")]
mod stages;
#[cfg(feature = "daemon")]
mod store;
mod sys;
mod theory;
mod timing;

#[cfg(feature = "daemon")]
pub use cli::run_command_line;
pub use distill::{Distilled, Error, Event, Input, Key, Options, Reconciled, distill, reconcile};
pub use events::Basis;
pub use proto::BlockReport as Report;
pub use protocol::{Estimate, Role};
pub use reconcile::Reconciler;
pub use secrecy::Secrecy;
pub use theory::{audit, codes};

/// For the package in `python/` alone, which is built from the same commit. It may change at any time.
#[cfg(feature = "daemon")]
#[doc(hidden)]
pub mod embedded {
    pub use crate::cli::embedded::{Answer, call, hash, read, stop_when};
    pub use crate::cli::exit_code;
}

/// Entry points for the targets in `fuzz/`.
#[cfg(all(fuzzing, feature = "daemon"))]
pub mod fuzzing {
    /// Meddles with the frames between two links, as `script` says.
    pub fn peer(script: &[u8]) {
        crate::link::tests::script::play(script);
    }

    /// Sends one request to the REST interfaces.
    pub fn rest(request: &[u8]) {
        crate::node::fuzzing::rest(request);
    }
}
