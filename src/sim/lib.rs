//! Simulated links and eavesdroppers. Everything here is seeded, so none of it is secret.

#[cfg(test)]
mod coverage;
mod eve;
pub mod fixtures;
mod luck;
mod optics;
mod run;
mod seeded;
mod sifted;
mod tables;
pub mod tags;
#[cfg(test)]
mod tests;

pub use eve::{Attack, Eve};
pub use luck::Gamble;
pub use optics::{Bursts, Drift, Flaws, Optics};
pub(crate) use run::Pulse;
pub use run::{Simulation, Truth};
pub use seeded::Seeded;
pub use sifted::SiftedChannel;
pub use tables::write_tables;
