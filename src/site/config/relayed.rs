//! The keys that only a relayed link has.

use std::collections::HashSet;

use super::link_table::LinkTable;
use super::{LinkError, in_range};
use qdistill_link::RelayedPolicy;
use qdistill_link::limits::{MAX_RELAY_MESSAGE_BYTES, MIN_RELAY_MESSAGE_BYTES};

const DEFAULT_FILL_BITS: u64 = 1 << 26;
const MAX_ROUTES: usize = 16;

/// Reads and checks the keys of a table that has `routes`.
pub(super) fn parse(table: &LinkTable, routes: &[Vec<String>]) -> Result<RelayedPolicy, LinkError> {
    if table.watch.is_some() || table.reserve_bits.is_some() {
        return Err(LinkError::OnlyForHops);
    }
    if let Some(bits) = table.fill_bits {
        in_range("fill_bits", bits, 1..=table.max_stored_bits)?;
    }
    if let Some(bytes) = table.parcel_bytes {
        let sizes = MIN_RELAY_MESSAGE_BYTES.into()..=MAX_RELAY_MESSAGE_BYTES.into();
        in_range("parcel_bytes", bytes, sizes)?;
    }
    let has_repeats = routes.iter().collect::<HashSet<_>>().len() < routes.len();
    if !(1..=MAX_ROUTES).contains(&routes.len()) || has_repeats {
        return Err(LinkError::RouteCount { most: MAX_ROUTES });
    }
    Ok(RelayedPolicy {
        routes: routes.into(),
        fill_bytes: table.fill_bits.unwrap_or(DEFAULT_FILL_BITS).div_ceil(8),
        message_bytes: table.parcel_bytes.map(|bytes| bytes as u32),
        strict: table.strict == Some(true),
    })
}
