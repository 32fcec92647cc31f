//! Simulated links and eavesdroppers. Everything here is seeded, so none of it is secret.

mod eve;
mod optics;
mod run;
mod sifted;
mod tables;
#[cfg(test)]
pub(crate) mod tests;

pub(crate) use eve::{Attack, Eve};
pub(crate) use optics::{Bursts, Drift, Optics};
pub(crate) use run::{Pulse, Simulation, Truth};
pub(crate) use sifted::SiftedChannel;
pub(crate) use tables::write_tables;
