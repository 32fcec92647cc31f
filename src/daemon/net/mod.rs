//! Accepts the connections of peers and clients, always over mutual TLS.

pub(super) mod listener;
