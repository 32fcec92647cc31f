//! The public pattern with which Alice begins, and by which Bob finds her first pulse.

use rustfft::FftPlanner;
use rustfft::num_complex::Complex32;

use crate::bits::WipedVec;
use crate::events::{Basis, Event, Events, Raw};
use crate::timing::SetupError;
use crate::timing::channels::Mask;

/// The first 31 bits of the shift register, with the oldest highest.
const SEED: u32 = 0x2545_f491;
/// A match needs this much evidence, in nats, which takes 120 detections that agree with the
/// pattern.
const SURE: f32 = 60.0;
/// The most stretches that are searched, not counting those with too few detections.
const MAX_TRIES: usize = 64;

/// The synchronisation pattern, by its number of pulses. They are in basis Z and at the first
/// intensity, and their bits are the sequence PRBS-31.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Pattern(u32);

impl Pattern {
    /// Makes the pattern for the setting `sync_pulses`, and refuses a length that is out of range.
    pub fn new(pulses: u64) -> Result<Self, SetupError> {
        match pulses {
            1024..=0x100_0000 => Ok(Self(pulses as u32)),
            _ => Err(SetupError::PatternLength(pulses)),
        }
    }

    /// Returns the number of pulses in the pattern.
    pub fn pulses(self) -> u64 {
        self.0.into()
    }

    /// Lists the bits of the pattern's pulses.
    pub fn bits(self) -> impl Iterator<Item = bool> {
        let states = std::iter::successors(Some(SEED), |state| {
            Some(state << 1 | (state >> 30 ^ state >> 27) & 1)
        });
        states.map(|state| state >> 30 & 1 == 1).take(self.0 as usize)
    }

    /// Returns the index of the first pulse that may make key. The search for the pattern reads
    /// Bob's bits up to there.
    pub fn first_key_pulse(self) -> u64 {
        u64::from(self.0 + self.hop())
    }

    /// Returns Alice's events without those that may make no key. The pattern's own pulses may be
    /// listed or not, and are checked if they are.
    pub fn leave_out(self, batch: Raw) -> Result<Events, SetupError> {
        let Raw::Events(events) = batch else {
            return Err(SetupError::PatternNeedsEvents);
        };
        let differs = |((index, event), (position, bit)): ((u64, Event), (u64, bool))| {
            index == position && (event.bit() != bit || event.basis() != Basis::Z)
        };
        if events.iter().zip((0..).zip(self.bits())).any(differs) {
            return Err(SetupError::PatternMissing(self.pulses()));
        }
        Ok(events.starting_at(self.first_key_pulse())?)
    }

    /// Finds the pattern among Bob's detections, and returns the number of its first pulse. Bits
    /// that are all inverted match too.
    pub(super) fn find(self, detections: &[(i64, Mask)]) -> Option<i64> {
        let length = self.first_key_pulse() as usize;
        let hop = i64::from(self.hop());
        let points = length.next_power_of_two();
        let mut planner = FftPlanner::new();
        let forward = planner.plan_fft_forward(points);
        let inverse = planner.plan_fft_inverse(points);
        let signs = self.bits().map(|bit| Complex32::from(if bit { 1.0 } else { -1.0 }));
        let mut spectrum: Vec<_> =
            signs.chain(std::iter::repeat(Complex32::ZERO)).take(points).collect();
        forward.process(&mut spectrum);

        let in_z: Vec<_> =
            detections.iter().filter(|(_, mask)| matches!(mask, 0b01 | 0b10)).collect();
        let mut start = i64::MIN;
        let mut tries = 0;
        while tries < MAX_TRIES {
            let rest = &in_z[in_z.partition_point(|detection| detection.0 < start)..];
            start = start.max(rest.first()?.0 - i64::from(self.0));
            let stretch =
                &rest[..rest.partition_point(|detection| detection.0 < start + length as i64)];
            if stretch.len() as f32 >= 2.0 * SURE {
                // A stretch beyond the pattern holds key bits, so the buffers are wiped.
                let room = forward.get_inplace_scratch_len().max(inverse.get_inplace_scratch_len());
                let [mut work, mut scratch]: [WipedVec<_>; 2] =
                    [points, room].map(|len| std::iter::repeat_n(Complex32::ZERO, len).collect());
                stretch.iter().for_each(|&&(pulse, mask)| {
                    work[(pulse - start) as usize].re = 2.0 * f32::from(mask >> 1) - 1.0
                });
                forward.process_with_scratch(&mut work, &mut scratch);
                work.iter_mut()
                    .zip(&spectrum)
                    .for_each(|(bobs, known)| *bobs *= known.conj() / points as f32);
                inverse.process_with_scratch(&mut work, &mut scratch);
                let is_match =
                    |sum: &Complex32| sum.re * sum.re > 2.0 * SURE * stretch.len() as f32;
                if let Some(lag) = work[..hop as usize].iter().position(is_match) {
                    return Some(start + lag as i64);
                }
                tries += 1;
            }
            start += hop;
        }
        None
    }

    fn hop(self) -> u32 {
        self.0.div_ceil(4)
    }
}
