//! Post-processing for quantum key distribution: from sifted bits to delivered secret keys.
//!
//! The library offers the parts that are useful by themselves: [`bits`], the privacy-amplification
//! [`hash`] families with their [`audit`], the key-length [`bounds`], and small nested [`codes`].
//! Daemons are run by the `qdistill` command and spoken to through the services in `proto/`.

pub mod audit;
pub mod bits;
pub mod bounds;
mod cli;
pub mod codes;
mod entropy;
mod events;
mod gf2;
pub mod hash;
mod input;
mod link;
mod node;
mod plan;
mod proto;
mod protocol;
mod reconcile;
mod selftest;
mod sim;
mod simd;
mod stages;
mod store;
mod sys;

pub use cli::run_command_line;

/// Entry points for the targets in `fuzz/`.
#[cfg(fuzzing)]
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
