//! Clients of a running daemon, for devices and for applications. `qdistill::client` is their public face.

mod application;
mod connection;
mod device;
mod error;

pub use application::{Application, DeliveredKey, Request};
pub use connection::Connection;
pub use device::Recorder;
pub use device::{Batch, Device};
pub use error::Error;
