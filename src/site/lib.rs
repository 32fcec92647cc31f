//! What a daemon shares with the clients and commands at its site: the configuration file, the
//! certificates and TLS, and the gRPC stubs.

mod brief;
pub mod config;
pub mod dial;
mod endpoint;
mod error;
pub mod grpc;
#[cfg(test)]
mod released;
pub mod trust;

pub use brief::brief;
pub use config::{Config, LinkConfig};
pub use endpoint::Endpoint;
pub use error::NodeError;
pub use trust::{Certificate, Identity, Kind, date, describe, pki};
