//! The generated gRPC messages and services.

use std::fmt;

pub(crate) use generated::*;

#[allow(clippy::all, dead_code, missing_docs)]
mod generated {
    tonic::include_proto!("qdistill.v1");
}

/// The compiled `proto/` files, for the reflection service.
pub(crate) const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("descriptors");

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Key").field("key_id", &self.key_id).finish_non_exhaustive()
    }
}

impl fmt::Debug for SubmitRequest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SubmitRequest").field("header", &self.header).finish_non_exhaustive()
    }
}
