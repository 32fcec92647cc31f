//! What an operator does to a node: making its files, checking them, reloading them, and calling it.

pub mod folders;
pub mod refill;
pub(super) mod reload;
pub mod setup;
pub mod validate;
