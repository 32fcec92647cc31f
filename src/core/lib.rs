//! The part of qdistill that makes a key. An evaluator who reads this crate has read everything
//! that decides a key's length, its bits and its secrecy label.
//!
//! It has no file formats, no command line and no network. Data and messages come in as values, and
//! messages and a key go out. Start with [`protocol`], which has one file for each step of a block.
//!
//! Programs should depend on the `qdistill` crate, which re-exports the stable part of this one.

// The simulator's sources, which the tests compile, know this crate by its name.
#[cfg(test)]
extern crate self as qdistill_core;

pub mod bits;
pub mod cores;
pub mod entropy;
pub mod events;
pub mod gf2;
pub mod hash;
pub mod length;
pub mod proto;
pub mod protocol;
pub mod reconcile;
pub mod secrecy;
pub mod selftest;
#[cfg(test)]
#[path = "test_sim.rs"]
mod sim;
mod simd;
pub mod timing;
pub mod wording;
