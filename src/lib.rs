//! Post-processing for quantum key distribution: from sifted bits to delivered secret keys.
//!
//! The library offers the parts that are useful by themselves: [`bits`], the privacy-amplification
//! [`hash`] families with their [`audit`], the key-length [`bounds`], and small nested [`codes`].
//! Daemons are run by the `qdistill` command and spoken to through the services in `proto/`.
//!
//! The default `daemon` feature holds that command. Without it, the library builds without TLS, gRPC
//! or SQLite.

#![cfg_attr(
    not(feature = "daemon"),
    allow(dead_code, unused_imports, reason = "only the commands call the private modules")
)]

pub mod bits;
pub mod bounds;
mod chart;
#[cfg(feature = "daemon")]
mod cli;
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
mod plan;
mod proto;
mod protocol;
mod reconcile;
#[cfg(all(test, feature = "daemon"))]
mod released;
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
pub use theory::{audit, codes};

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
