//! The length of a tagger's tick, and exact arithmetic with it.

use std::str::FromStr;

/// The length of a tick in attoseconds. It is from 1 fs to 1 s.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TimeUnit(i64);

const NAMES: [(&str, u32); 8] =
    [("fs", 3), ("ps", 6), ("ns", 9), ("us", 12), ("µs", 12), ("μs", 12), ("ms", 15), ("s", 18)];
const PICOSECOND: i64 = 1_000_000;

impl TimeUnit {
    pub(super) const PICOSECOND: Self = Self(PICOSECOND);
    pub(super) const PICOHARP: Self = Self(4 * PICOSECOND);
    /// qcrypto's tick is 1/256 ns.
    pub(super) const QCRYPTO: Self = Self(3_906_250);

    pub(super) fn of_seconds(seconds: f64) -> Option<Self> {
        (1e-15..=1.0).contains(&seconds).then(|| Self((seconds * 1e18).round() as i64))
    }

    pub(super) fn named(name: &str) -> Option<Self> {
        NAMES.into_iter().find(|known| known.0 == name).map(|(_, power)| Self(10i64.pow(power)))
    }

    pub fn picoseconds(self) -> f64 {
        self.0 as f64 / PICOSECOND as f64
    }

    /// Converts ticks to picoseconds, rounding down.
    #[inline]
    pub(super) fn times(self, ticks: i64) -> Option<i64> {
        let whole = ticks.checked_mul(self.0 / PICOSECOND)?;
        let part = self.0 % PICOSECOND;
        if part == 0 {
            return Some(whole);
        }
        let rest =
            ticks.div_euclid(PICOSECOND) * part + ticks.rem_euclid(PICOSECOND) * part / PICOSECOND;
        whole.checked_add(rest)
    }

    /// Converts `digits` times ten to the `power` ticks to the nearest picosecond.
    pub(super) fn times_decimal(self, digits: i128, power: i32) -> Option<i64> {
        let product = digits.checked_mul(self.0.into())?;
        let scale = 10i128.checked_pow(power.abs_diff(6))?;
        let time = if power >= 6 {
            product.checked_mul(scale)?
        } else {
            product.checked_add(scale / 2)?.div_euclid(scale)
        };
        time.try_into().ok()
    }
}

/// A text that is neither the name of a unit nor a tick's length.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("it is ps, ns, us, ms, s, or a tick's length in seconds, such as 78.125e-12")]
pub struct InvalidTimeUnit;

impl FromStr for TimeUnit {
    type Err = InvalidTimeUnit;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let unit = Self::named(text).or_else(|| Self::of_seconds(text.parse().ok()?));
        unit.ok_or(InvalidTimeUnit)
    }
}

/// Reads a number as its digits and a power of ten, with no rounding. Its decimal mark may be a
/// comma.
pub(super) fn decimal(cell: &[u8]) -> Option<(i128, i32)> {
    let text = str::from_utf8(cell).ok()?;
    let (number, power) = text
        .split_once(['e', 'E'])
        .map_or(Some((text, 0)), |(number, power)| Some((number, power.parse::<i8>().ok()?)))?;
    let (whole, fraction) = number.split_once(['.', ',']).unwrap_or((number, ""));
    let (sign, whole) = whole.strip_prefix('-').map_or((1, whole), |rest| (-1, rest));
    let append = |number: i128, digit: char| Some(10 * number + i128::from(digit.to_digit(10)?));
    // Digits far below a picosecond would only overflow.
    let (fraction, rest) = fraction.split_at_checked(
        fraction.len().min(20usize.saturating_sub(whole.trim_start_matches('0').len())),
    )?;
    let is_number =
        (1..=20).contains(&whole.len()) && rest.bytes().all(|digit| digit.is_ascii_digit());
    let digits = is_number.then(|| whole.chars().chain(fraction.chars()).try_fold(0, append))??;
    Some((sign * digits, i32::from(power) - fraction.len() as i32))
}
