//! Simulated links and eavesdroppers. Everything here is seeded, so none of it is secret.

#[cfg(test)]
mod coverage;
mod eve;
mod luck;
mod optics;
mod run;
mod sifted;
mod tables;
pub(crate) mod tags;
#[cfg(test)]
pub(crate) mod tests;

pub(crate) use eve::{Attack, Eve};
pub(crate) use luck::Gamble;
pub(crate) use optics::{Bursts, Drift, Flaws, Optics};
pub(crate) use run::{Pulse, Simulation, Truth};
pub(crate) use sifted::SiftedChannel;
pub(crate) use tables::write_tables;
