//! The counts that a block yields once error correction and verification are complete.

use crate::length::{BoundError, MAX_COUNT, check_count};

/// A count for each of up to three intensities. A qubit source uses only the first entry.
pub type ByIntensity = [u64; 3];

/// The counts of one block from which its key length follows.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Counts {
    /// The sifted bits of basis Z and of basis X. If the devices did the sifting, all of them are
    /// counted under Z.
    pub bits: [ByIntensity; 2],
    /// The errors among those bits. After advantage distillation they are the errors of both bits
    /// of every pair, D + 2c'.
    pub errors: [ByIntensity; 2],
    /// Whether P2 did the sifting. The bases are then known, and were hidden until the block's last
    /// detection.
    pub has_bases: bool,
    /// Alice's and Bob's cross clicks, in which both arms of a passive receiver clicked. With
    /// `memory` they are the counts F of the rule for detector memory.
    pub cross_clicks: [u64; 2],
    /// The clicks of Alice's receiver, if she has one, and of Bob's. They are present only under
    /// the rule for detector memory.
    pub memory: Option<[Option<ReceiverClicks>; 2]>,
    /// The number of bits that it takes to describe all choices that were made with hindsight.
    pub hindsight_bits: u64,
    /// The number D of pairs that advantage distillation dropped, or `None` if the block had no
    /// such step.
    pub dropped_pairs: Option<u64>,
    /// Whether the errors are located: Alice's bit at every corrected position is a sum of parities
    /// that she has disclosed.
    pub located: bool,
}

/// The counts of one receiver's clicks in a block of time tags.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct ReceiverClicks {
    /// The number N of all its clicks.
    pub(crate) clicks: u64,
    /// The number of clicks that had no other within the guard time.
    pub(crate) isolated: u64,
    /// The number J of its stretches, which are unbroken recordings.
    pub(crate) stretches: u64,
    /// Whether noise was added to its times, to hide the detectors' delays.
    pub(crate) is_dithered: bool,
}

impl ReceiverClicks {
    /// Makes the counts of one unbroken recording without dither.
    pub fn unbroken(clicks: u64, isolated: u64) -> Self {
        Self { clicks, isolated, stretches: 1, is_dithered: false }
    }
}

impl Counts {
    /// An entry describes one choice that was made with hindsight in 127 bits, and one more says
    /// that it is there.
    pub const ENTRY_BITS: u64 = 128;

    /// Makes the counts of bits whose bases are not known.
    pub fn sifted(bits: u64, errors: u64) -> Self {
        let [bits, errors] = [bits, errors].map(|count| [[count, 0, 0], [0; 3]]);
        Self { bits, errors, ..Self::default() }
    }

    /// Makes the counts of a block after advantage distillation on an even number of `bits`.
    /// `dropped` is the number D of dropped pairs, and `kept_errors` is the number c' of errors
    /// among the kept bits.
    pub fn paired(bits: u64, dropped: u64, kept_errors: u64) -> Self {
        let errors = dropped.saturating_add(kept_errors.saturating_mul(2));
        Self { dropped_pairs: Some(dropped), located: true, ..Self::sifted(bits, errors) }
    }

    /// Returns the number n of sifted bits.
    pub fn all_bits(&self) -> u64 {
        self.bits.as_flattened().iter().sum()
    }

    /// Returns the number c of errors.
    pub(crate) fn all_errors(&self) -> u64 {
        self.errors.as_flattened().iter().sum()
    }

    /// Returns the number of bits that are corrected and hashed, and the number of errors among
    /// them.
    pub fn hashed(&self) -> (u64, u64) {
        let bits = self.all_bits();
        let errors = self.all_errors();
        self.dropped_pairs.map_or((bits, errors), |d| (bits / 2 - d, (errors - d) / 2))
    }

    /// Returns the refund R, which is the number of corrected bits if the errors are located, and
    /// otherwise 0.
    pub(crate) fn refund_bits(&self) -> u64 {
        if self.located { self.hashed().1 } else { 0 }
    }

    /// Returns these counts with the error rate `rate` in every basis and at every intensity. After
    /// advantage distillation, the rate is that of the kept bits.
    pub fn with_errors(self, rate: f64) -> Self {
        let share = |bits: u64| (bits as f64 * rate.min(1.0)) as u64;
        match self.dropped_pairs {
            Some(dropped) => Self::paired(self.all_bits(), dropped, share(self.hashed().0)),
            None => Self { errors: self.bits.map(|row| row.map(share)), ..self },
        }
    }

    /// Returns the counts of a qubit source with as many errors as [`Self::with_errors`] gives, but
    /// all in the larger basis, where they cost the least key.
    pub(crate) fn with_cheapest_errors(self, rate: f64) -> Self {
        let mut counts = self.with_errors(rate);
        if self.has_bases {
            let larger = usize::from(self.bits[1][0] > self.bits[0][0]);
            let errors = counts.all_errors().min(self.bits[larger][0]);
            counts.errors = Default::default();
            counts.errors[larger][0] = errors;
        }
        counts
    }

    /// Returns the counts that advantage distillation gives on average, if the errors are
    /// independent and have this rate.
    pub fn expected_pairs(bits: u64, rate: f64) -> Self {
        let share = |chance: f64| ((bits / 2) as f64 * chance) as u64;
        Self::paired(bits / 2 * 2, share(2.0 * rate * (1.0 - rate)), share(rate * rate))
    }

    /// Returns the counts of a block that is `times` times as long.
    pub(crate) fn times(self, times: u64) -> Self {
        let [bits, errors] = [self.bits, self.errors].map(|t| t.map(|row| row.map(|x| x * times)));
        let cross_clicks = self.cross_clicks.map(|clicks| clicks * times);
        let longer = |receiver: ReceiverClicks| ReceiverClicks {
            clicks: receiver.clicks * times,
            isolated: receiver.isolated * times,
            ..receiver
        };
        Self {
            bits,
            errors,
            cross_clicks,
            memory: self.memory.map(|receivers| receivers.map(|receiver| receiver.map(longer))),
            dropped_pairs: self.dropped_pairs.map(|d| d * times),
            ..self
        }
    }

    /// Refuses counts that no block can have.
    pub(super) fn check(&self) -> Result<(), BoundError> {
        for (&bits, &errors) in self.bits.as_flattened().iter().zip(self.errors.as_flattened()) {
            check_count("a number of bits", bits, 0..=MAX_COUNT)?;
            check_count("a number of errors", errors, 0..=bits)?;
        }
        for clicks in self.cross_clicks {
            check_count("a number of cross clicks", clicks, 0..=MAX_COUNT)?;
        }
        let Some(dropped) = self.dropped_pairs else { return Ok(()) };
        let pairs = self.all_bits() / 2;
        let errors = self.all_errors();
        check_count("the number of dropped pairs", dropped, 0..=pairs)?;
        check_count("the number of errors", errors, dropped..=2 * pairs - dropped)?;
        if self.all_bits() % 2 == 1 || (errors - dropped) % 2 == 1 {
            return Err(BoundError::Decoy(
                "a B step needs an even number of bits, and a kept pair has no error or two",
            ));
        }
        Ok(())
    }
}

/// Adds the counts of the two bases, intensity by intensity.
pub(crate) fn pooled([z, x]: [ByIntensity; 2]) -> ByIntensity {
    [0, 1, 2].map(|k| z[k] + x[k])
}
