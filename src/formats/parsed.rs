//! What every parser puts out, and its limit.

use super::account::Ledger;
use super::stream::CHUNK;
use super::{Cause, Format, Part};
use qdistill_core::bits::{Builder, MAX_BLOCK_BITS};
use qdistill_core::events::Events;

/// What a parser adds to.
#[derive(Default)]
pub(super) struct Parsed {
    pub(super) bits: Builder,
    /// A format of events fills this instead of `bits`.
    pub(super) events: Option<Events>,
    /// Whether the file is marked as made from time tags.
    pub(super) is_from_time_tags: bool,
    pub(super) ledger: Ledger,
    pub(super) parts: Vec<Part>,
    /// The most bits that the file can hold, if its size is known.
    pub(super) most: Option<u64>,
}

impl Parsed {
    /// Prepares for a file, and refuses one whose size shows that it holds too much. Nothing is
    /// allocated yet, since the file's header may still show that.
    pub(super) fn for_file(format: Format, size: Option<u64>) -> Result<Self, Cause> {
        let most = size.unwrap_or(0).saturating_mul(match format {
            Format::Text | Format::Bytes | Format::Npy | Format::Csv | Format::Events => 1,
            Format::Hex => 4,
            Format::Packed | Format::PackedLsb | Format::Qcrypto | Format::Ait => 8,
        });
        let is_exact = matches!(format, Format::Packed | Format::PackedLsb | Format::Bytes);
        if is_exact && most > MAX_BLOCK_BITS as u64 {
            return Err(Cause::TooLarge);
        }
        Ok(Self { most: size.map(|_| most), ..Self::default() })
    }

    /// Refuses `more` bits if they would pass the block limit, and else makes room.
    pub(super) fn check_room(&mut self, more: u64) -> Result<(), Cause> {
        let limit = MAX_BLOCK_BITS as u64;
        if more.saturating_add(self.bits.len() as u64) > limit {
            return Err(Cause::TooLarge);
        }
        // A header is not believed beyond what the file can hold. A pipe's room keeps a chunk ahead.
        let ahead = || (self.bits.len() + 8 * CHUNK).next_power_of_two() as u64;
        let room = self.most.unwrap_or_else(ahead).min(limit);
        if self.bits.try_reserve(room as usize) { Ok(()) } else { Err(Cause::Memory) }
    }
}
