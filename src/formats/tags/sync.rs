//! Times that are given as the number of a sync pulse, and the delay since that pulse.

/// Lengths of time are kept in units of 2^-64 ps.
const FRACTION_BITS: u32 = 64;

/// What a file's times count from.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Clock {
    /// The tagger's own start.
    Free,
    /// The last sync pulse. The period is `None` if nobody has stated it.
    Sync(Option<Period>),
}

/// A length of time that can be multiplied without error. A product of floats would be off by whole
/// picoseconds after a few hours.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Period(i128);

impl Period {
    pub(super) const PICOSECOND: Self = Self(1 << FRACTION_BITS);

    /// Takes a length from 1 fs to 1 s, with every bit of the float.
    pub(super) fn of_picoseconds(length: f64) -> Option<Self> {
        (1e-3..=1e12)
            .contains(&length)
            .then_some(Self((length * Self::PICOSECOND.0 as f64) as i128))
    }

    pub(super) fn picoseconds(self) -> f64 {
        self.0 as f64 / Self::PICOSECOND.0 as f64
    }

    /// The time of so many `pulses` and so many `ticks` of the length `tick`, to the nearest
    /// picosecond. It is `None` if it overflows.
    #[inline]
    pub(super) fn time(self, pulses: i64, tick: Self, ticks: i64) -> Option<i64> {
        let start = self.0.checked_mul(pulses.into())?;
        let delay = tick.0.checked_mul(ticks.into())?;
        let time = start.checked_add(delay)?.checked_add(Self::PICOSECOND.0 / 2)?;
        (time >> FRACTION_BITS).try_into().ok()
    }
}
