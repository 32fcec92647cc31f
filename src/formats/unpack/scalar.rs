//! The types of an array's values, and each value as the text of a table's cell.

use std::io::{self, Write};
use std::ops::RangeInclusive;

/// A string has at most this many letters.
const MAX_LETTERS: usize = 64;
/// The bias of the exponent in both forms of a long double.
const BIAS: i32 = 16383;
/// The powers of two that a time or a count can have.
const POWERS: RangeInclusive<i32> = -64..=62;

/// How one value is stored.
#[derive(Clone, Copy)]
pub(super) struct Scalar {
    pub(super) kind: Kind,
    pub(super) size: usize,
    pub(super) is_big_endian: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Unsigned,
    Signed,
    Float,
    /// A string, in which each letter takes this many bytes.
    Text(usize),
}

impl Scalar {
    /// Reads a type as NumPy names it, such as `<i8`.
    pub(super) fn named(name: &str) -> Option<Self> {
        let &[order @ (b'<' | b'>' | b'|'), kind, ..] = name.as_bytes() else { return None };
        let (kind, size) = match (kind, name.get(2..)?.parse().ok()?) {
            (b'b', 1) => (Kind::Unsigned, 1),
            (b'u', size @ (1 | 2 | 4 | 8)) => (Kind::Unsigned, size),
            (b'i', size @ (1 | 2 | 4 | 8)) => (Kind::Signed, size),
            (b'f', size @ (2 | 4 | 8)) => (Kind::Float, size),
            (b'f', 16) if order == b'<' => (Kind::Float, 16),
            (b'S', letters @ 1..=MAX_LETTERS) => (Kind::Text(1), letters),
            (b'U', letters @ 1..=MAX_LETTERS) => (Kind::Text(4), 4 * letters),
            _ => return None,
        };
        Some(Self { kind, size, is_big_endian: order == b'>' })
    }

    /// Whether it is a float of too few digits for a time.
    pub(super) fn is_coarse(self) -> bool {
        self.kind == Kind::Float && self.size <= 4
    }

    pub(super) fn write(self, bytes: &[u8], text: &mut Vec<u8>) -> io::Result<()> {
        let append = |number: u64, &byte: &u8| number << 8 | u64::from(byte);
        let number = |bytes: &[u8]| match self.is_big_endian {
            true => bytes.iter().fold(0, append),
            false => bytes.iter().rfold(0, append),
        };
        let spare = 64 - 8 * self.size.min(8);
        match (self.kind, self.size) {
            (Kind::Unsigned, _) => write!(text, "{}", number(bytes)),
            (Kind::Signed, _) => write!(text, "{}", (number(bytes) << spare) as i64 >> spare),
            (Kind::Float, 2) => write_float(half(number(bytes)), 1 << 11, text),
            (Kind::Float, 4) => {
                write_float(f32::from_bits(number(bytes) as u32).into(), 1 << 24, text)
            }
            (Kind::Float, 8) => write_float(f64::from_bits(number(bytes)), 1 << 53, text),
            (Kind::Float, _) => write_long_double(number(&bytes[..8]), number(&bytes[8..]), text),
            (Kind::Text(unit), _) => {
                let codes =
                    bytes.chunks(unit).map(|unit| number(unit) as u32).filter(|&code| code > 0);
                // Nothing in a string may end its cell or make its row a comment.
                let mut letters = codes.map(|code| match char::from_u32(code) {
                    Some(letter) if letter.is_control() => ' ',
                    Some(',' | '"' | '#') | None => '?',
                    Some(letter) => letter,
                });
                letters.try_for_each(|letter| write!(text, "{letter}"))
            }
        }
    }
}

/// Writes a float. From `exact` up, its type holds only some whole numbers, so the value may have
/// been rounded. It is then written with few decimals, because the parsers refuse a number whose
/// exponent is greater than its count of decimals.
fn write_float(value: f64, exact: u64, text: &mut Vec<u8>) -> io::Result<()> {
    match value.abs() {
        size if size >= exact as f64 => write!(text, "{value:.2E}"),
        size if size > 0.0 && size < 1e-20 => write!(text, "{value:e}"),
        _ => write!(text, "{value}"),
    }
}

/// The value of a float of 16 bits.
fn half(bits: u64) -> f64 {
    let fraction = (bits & 0x3ff) as f64;
    let size = match (bits >> 10 & 0x1f) as i32 {
        0 => fraction * 2f64.powi(-24),
        31 if fraction > 0.0 => return f64::NAN,
        31 => f64::INFINITY,
        exponent => (1024.0 + fraction) * 2f64.powi(exponent - 25),
    };
    if bits >> 15 == 1 { -size } else { size }
}

/// Writes a long double. NumPy gives one name to x87's 80 bits, padded with anything, and to IEEE's
/// 128. Their exponents lie in different places, so nearly every value makes sense in only one of
/// the forms.
fn write_long_double(low: u64, high: u64, text: &mut Vec<u8>) -> io::Result<()> {
    let power =
        |field: u64| Some((field & 0x7fff) as i32 - BIAS).filter(|power| POWERS.contains(power));
    // Each form gives its sign, its power of two, and its leading 64 bits.
    let x87 = power(high).filter(|_| low >> 63 == 1).map(|power| (high >> 15 & 1, power, low));
    let ieee = power(high >> 48).map(|power| (high >> 63, power, 1 << 63 | high << 15 | low >> 49));
    let form = if cfg!(target_arch = "x86_64") { x87.or(ieee) } else { ieee.or(x87) };
    let Some((sign, power, digits)) = form else {
        let is_x87_nan = high & 0x7fff == 0x7fff;
        let is_nan = is_x87_nan || high >> 48 & 0x7fff == 0x7fff;
        let is_zero = low == 0 && high & 0x7fff == 0;
        return text.write_all(if is_nan {
            b"NaN"
        } else if is_zero {
            b"0"
        } else {
            b"?"
        });
    };
    // The number with 64 bits after its point.
    let fixed = (u128::from(digits) << 64) >> (63 - power);
    let decimals = ((fixed & u128::from(u64::MAX)) * 10u128.pow(18)) >> 64;
    write!(text, "{}{}", if sign == 1 { "-" } else { "" }, fixed >> 64)?;
    if decimals > 0 { write!(text, ".{decimals:018}") } else { Ok(()) }
}
