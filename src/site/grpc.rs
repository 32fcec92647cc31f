//! The generated gRPC clients and servers. Their messages are in [`qdistill_core::proto`].

pub use generated::*;

#[allow(clippy::all)]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/qdistill.v1.rs"));
}

/// The compiled `proto/` files, for the reflection service.
pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("descriptors");
