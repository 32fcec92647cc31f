//! Listening and dialling, always over mutual TLS.

pub(super) mod listener;
