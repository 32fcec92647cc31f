//! Post-processing for quantum key distribution: from sifted bits to delivered secret keys.

pub mod bits;
mod gf2;
pub mod hash;
mod input;
mod reconcile;
