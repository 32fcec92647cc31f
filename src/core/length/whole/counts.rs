//! What a block shows once it has been reconciled and verified.

use crate::length::{BoundError, MAX_COUNT, check_count};

/// A qubit source has only the first.
pub type ByIntensity = [u64; 3];

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Counts {
    /// Of basis Z and of X. Where the devices sifted, all stand under Z.
    pub bits: [ByIntensity; 2],
    /// After a B step, those of both bits of every pair: D + 2c'.
    pub errors: [ByIntensity; 2],
    /// P2 sifted, so the bases are known, and were hidden until the block's last detection.
    pub has_bases: bool,
    /// Alice's and Bob's clicks in both arms, which with `memory` are F.
    pub cross_clicks: [u64; 2],
    /// Under the rule for detector memory: Alice's receiver, if she has one, and Bob's.
    pub memory: Option<[Option<Receiver>; 2]>,
    /// The bits that describe all choices that were made with hindsight.
    pub hindsight_bits: u64,
    /// D, after a B step.
    pub dropped_pairs: Option<u64>,
    /// Alice's bit at every corrected place is a sum of disclosed parities.
    pub located: bool,
}

/// One receiver's clicks in a block of time tags.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Receiver {
    /// N: all its clicks.
    pub(crate) clicks: u64,
    pub(crate) isolated: u64,
    /// J: its unbroken recordings.
    pub(crate) stretches: u64,
    pub(crate) is_dithered: bool,
}

impl Counts {
    /// Of bits whose bases are not told apart.
    pub fn sifted(bits: u64, errors: u64) -> Self {
        let [bits, errors] = [bits, errors].map(|count| [[count, 0, 0], [0; 3]]);
        Self { bits, errors, ..Self::default() }
    }

    /// Of a B step on an even number of `bits`. `kept_errors` is c'.
    pub fn paired(bits: u64, dropped: u64, kept_errors: u64) -> Self {
        let errors = dropped.saturating_add(kept_errors.saturating_mul(2));
        Self { dropped_pairs: Some(dropped), located: true, ..Self::sifted(bits, errors) }
    }

    /// n.
    pub fn all_bits(&self) -> u64 {
        self.bits.as_flattened().iter().sum()
    }

    /// c.
    pub(crate) fn all_errors(&self) -> u64 {
        self.errors.as_flattened().iter().sum()
    }

    /// The bits that are reconciled and hashed, and the errors among them.
    pub fn hashed(&self) -> (u64, u64) {
        let bits = self.all_bits();
        let errors = self.all_errors();
        self.dropped_pairs.map_or((bits, errors), |d| (bits / 2 - d, (errors - d) / 2))
    }

    /// R.
    pub(crate) fn refund_bits(&self) -> u64 {
        if self.located { self.hashed().1 } else { 0 }
    }

    /// With this share of errors in every cell, or among the bits that a B step has kept.
    pub fn with_errors(self, rate: f64) -> Self {
        let share = |bits: u64| (bits as f64 * rate.min(1.0)) as u64;
        match self.dropped_pairs {
            Some(dropped) => Self::paired(self.all_bits(), dropped, share(self.hashed().0)),
            None => Self { errors: self.bits.map(|row| row.map(share)), ..self },
        }
    }

    /// As many errors of a qubit source, but all in the larger basis, where they cost least.
    pub(crate) fn with_kindest_errors(self, rate: f64) -> Self {
        let mut counts = self.with_errors(rate);
        if self.has_bases {
            let larger = usize::from(self.bits[1][0] > self.bits[0][0]);
            let errors = counts.all_errors().min(self.bits[larger][0]);
            counts.errors = Default::default();
            counts.errors[larger][0] = errors;
        }
        counts
    }

    /// What independent errors at this rate give on average, with one B step.
    pub fn expected_pairs(bits: u64, rate: f64) -> Self {
        let share = |chance: f64| ((bits / 2) as f64 * chance) as u64;
        Self::paired(bits / 2 * 2, share(2.0 * rate * (1.0 - rate)), share(rate * rate))
    }

    /// Those of a block so many `times` as long.
    pub(crate) fn times(self, times: u64) -> Self {
        let [bits, errors] = [self.bits, self.errors].map(|t| t.map(|row| row.map(|x| x * times)));
        let cross_clicks = self.cross_clicks.map(|clicks| clicks * times);
        let longer = |receiver: Receiver| Receiver {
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

/// Both bases together.
pub(crate) fn pooled([z, x]: [ByIntensity; 2]) -> ByIntensity {
    [0, 1, 2].map(|k| z[k] + x[k])
}
