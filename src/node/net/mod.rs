//! Listening and dialling, always over mutual TLS.

pub(super) mod dial;
pub(super) mod listener;
