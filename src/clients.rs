//! Clients of a running daemon, for devices and for applications. They need a Tokio runtime.
//!
//! A client is cheap to clone, and dials again after its daemon has restarted. Keys pass through
//! buffers of the gRPC and TLS libraries, which only a wiping allocator clears.
//!
//! ```no_run
//! use qdistill::client::{Application, Device, Request};
//!
//! # async fn run() -> Result<(), qdistill::client::Error> {
//! let device = Device::from_config("alice/qdistill.toml", None).await?;
//! device.submit(&device.batch(17, qdistill::Input::file("17.csv"))?).await?;
//!
//! let application = Application::from_config("alice/qdistill.toml").await?;
//! let keys = application.get(&Request::new().number(2)).await?;
//! println!("The other side fetches {} and {}.", keys[0].id, keys[1].id);
//! # Ok(())
//! # }
//! ```

pub use qdistill_client::{Application, Batch, DeliveredKey, Device, Error, Request};
pub use qdistill_core::proto::{
    LinkStatus, LongBlock, PeerCertificate, RelayStatus, StatusResponse as Status,
};
pub use qdistill_site::Endpoint;
