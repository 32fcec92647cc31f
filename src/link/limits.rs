//! The limits on requests, IDs and routes. They are the same for every link.

/// The size of a key if the request names none.
pub const DEFAULT_KEY_BITS: u64 = 256;
/// The smallest key. It is above 32, which some clients send when they mean bytes.
pub const MIN_KEY_BITS: u64 = 64;
pub const MAX_KEY_BITS: u64 = 1 << 23;
/// The most keys in one request.
pub const MAX_KEYS: u64 = 4096;
/// The most bits in all keys of one request. It keeps a reply within gRPC's usual 4 MiB.
pub(crate) const MAX_REQUEST_BITS: u64 = 1 << 24;
/// How many applications, beyond the first, may each fetch the keys of one request.
pub const MAX_ADDITIONAL_SLAVES: usize = 16;
/// The most applications that a request may name if only the first to fetch a key gets it.
pub(crate) const MAX_CANDIDATES: usize = 256;
/// The longest ID of an application or a node.
pub(crate) const MAX_ID_BYTES: usize = 128;
/// The longest token by which a device may name a batch.
pub(crate) const MAX_TOKEN_BYTES: usize = 32;
/// The most hops in a relay route.
pub const MAX_HOPS: usize = 8;
pub const MIN_RELAY_MESSAGE_BYTES: u32 = 64;
pub const MAX_RELAY_MESSAGE_BYTES: u32 = 256 << 10;
