//! Recognising, in a fixed amount of memory, output that a generator has given before, however long
//! ago.
//!
//! At every multiple of [`STRIDE`] the last 16 bytes go into a hash table as a sample, and at every
//! byte they are looked up in it. If two samples need one slot, the one that expires later keeps
//! it. A sample's life is proportional to the largest power of two that divides its position. So
//! samples thin out with age, and a cycle of any length meets a live one early in its second round.

use zeroize::Zeroizing;

const STRIDE: u64 = 16;
const SLOT_BITS: u32 = 14;
/// Samples that are taken every s bytes live for this many times s bytes.
const LIFE: u64 = 128;

/// The table of samples of earlier output.
pub(super) struct Cycles {
    samples: Zeroizing<Vec<u128>>,
    /// For each slot, the number of bytes that had been seen when its sample was taken, or 0 if it
    /// is empty.
    positions: Vec<u64>,
    /// The secret key of the table's hash. It is needed because the slots are chosen by secret
    /// bytes.
    blinding: Zeroizing<[u64; 2]>,
    window: Zeroizing<u128>,
    seen: u64,
}

impl Cycles {
    pub(super) fn new(blinding: [u64; 2]) -> Self {
        Self {
            samples: vec![0; 1 << SLOT_BITS].into(),
            positions: vec![0; 1 << SLOT_BITS],
            blinding: blinding.into(),
            window: 0.into(),
            seen: 0,
        }
    }

    /// Takes in the next bytes. If they repeat earlier output, returns how many bytes back the
    /// first repeat reaches.
    pub(super) fn absorb(&mut self, bytes: &[u8]) -> Option<u64> {
        let mut window = *self.window;
        let mut distance = None;
        let [low, high] = *self.blinding;
        let samples = &mut self.samples[..];
        for (&byte, position) in bytes.iter().zip(self.seen + 1..) {
            window = window << 8 | u128::from(byte);
            let product =
                u128::from(window as u64 ^ low) * u128::from((window >> 64) as u64 ^ high);
            let slot = ((product as u64 ^ (product >> 64) as u64) >> (64 - SLOT_BITS)) as usize;
            if samples[slot] == window && self.positions[slot] > 0 {
                distance = distance.or(Some(position - self.positions[slot]));
            }
            if position.is_multiple_of(STRIDE) && expiry(position) > expiry(self.positions[slot]) {
                samples[slot] = window;
                self.positions[slot] = position;
            }
        }
        *self.window = window;
        self.seen += bytes.len() as u64;
        distance
    }
}

fn expiry(position: u64) -> u64 {
    position.saturating_add((position & position.wrapping_neg()).saturating_mul(LIFE))
}
