//! What an operator does to a node: making its files, checking them, reloading them, and calling it.

pub(crate) mod client;
pub(crate) mod folders;
pub(crate) mod refill;
pub(super) mod reload;
pub(crate) mod setup;
pub(crate) mod validate;
