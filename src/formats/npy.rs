//! NumPy's `.npy` files, versions 1 to 3, holding one array of 0s and 1s.

use std::io::Read;

use super::account::{Tally, Unit};
use super::binary::push_digits;
use super::stream::{expect_end, field, fill, for_chunks};
use super::{Cause, Fault, Parsed};
use qdistill_core::bits::{Builder, WipedBytes};

pub(super) const MAGIC: &[u8] = b"\x93NUMPY";
/// NumPy's own limit when it loads a file.
const MAX_HEADER: u32 = 10_000;
const MAX_DIMENSIONS: usize = 64;
const HEADER: &str = "the NumPy header";

/// How a type stores 0 and 1, as little-endian readings of its bytes.
#[derive(Clone, Copy)]
pub(super) struct Element {
    pub(super) size: usize,
    one: u64,
    /// The bits of a float's negative zero.
    minus_zero: u64,
}

pub(super) fn parse(mut reader: impl Read, out: &mut Parsed) -> Result<(), Fault> {
    let (element, count) = read_header(&mut reader)?;
    out.most = out.most.map(|most| most.min(count));
    out.check_room(count)?;
    for_chunks(&mut reader, count * element.size as u64, "the array", |chunk| {
        out.check_room(0)?;
        if element.push(&mut out.bits, chunk) {
            Ok(())
        } else {
            Err(Cause::NpyValue(out.bits.len()))
        }
    })?;
    out.ledger.enter(Tally::of(Unit::Bits, count, out.bits.len() as u64));
    Ok(expect_end(&mut reader, count)?)
}

impl Element {
    /// Reads a type as NumPy names it, such as `<i8`.
    pub(super) fn named(name: &str) -> Option<Self> {
        let &[order, kind, size @ (b'1' | b'2' | b'4' | b'8')] = name.as_bytes() else {
            return None;
        };
        let size = usize::from(size - b'0');
        let one: u64 = match (kind, size) {
            (b'b', 1) | (b'i' | b'u', _) => 1,
            (b'f', 2) => 0x3c00,
            (b'f', 4) => 1f32.to_bits().into(),
            (b'f', 8) => 1f64.to_bits(),
            _ => return None,
        };
        let minus_zero = u64::from(kind == b'f') << (8 * size - 1);
        let swap = |value: u64| value.swap_bytes() >> (64 - 8 * size);
        match (order, size) {
            (b'<', _) | (b'|', 1) => Some(Self { size, one, minus_zero }),
            (b'>', _) => Some(Self { size, one: swap(one), minus_zero: swap(minus_zero) }),
            _ => None,
        }
    }

    /// Appends the elements up to the first that is not 0 or 1, and says whether all were.
    pub(super) fn push(self, bits: &mut Builder, bytes: &[u8]) -> bool {
        match self.size {
            1 => push_digits(bits, bytes, 0) == bytes.len(),
            2 => self.push_sized::<2>(bits, bytes),
            4 => self.push_sized::<4>(bits, bytes),
            _ => self.push_sized::<8>(bits, bytes),
        }
    }

    fn push_sized<const SIZE: usize>(self, bits: &mut Builder, bytes: &[u8]) -> bool {
        bytes.as_chunks::<SIZE>().0.chunks(64).all(|block| {
            let mut ones = 0u64;
            let mut zeros = 0u64;
            for (index, element) in block.iter().enumerate() {
                let mut wide = [0; 8];
                wide[..SIZE].copy_from_slice(element);
                let value = u64::from_le_bytes(wide);
                ones |= u64::from(value == self.one) << index;
                zeros |= u64::from(value & !self.minus_zero == 0) << index;
            }
            let valid = (ones | zeros).trailing_ones() as usize;
            bits.push_word(ones, valid);
            valid == block.len()
        })
    }
}

/// Reads the text of the header.
pub(super) fn read_dictionary(reader: &mut impl Read) -> Result<String, Cause> {
    let [magic @ .., major, _] = field::<8>(reader, HEADER)?;
    let len = match major {
        _ if magic != MAGIC => return Err(Cause::NpyHeader("the signature is missing")),
        1 => u16::from_le_bytes(field(reader, HEADER)?).into(),
        2 | 3 => u32::from_le_bytes(field(reader, HEADER)?),
        _ => return Err(Cause::NpyHeader("the version is not 1, 2 or 3")),
    };
    if len > MAX_HEADER {
        return Err(Cause::NpyHeader("the header is too long"));
    }
    // With a damaged length, this holds some of the bits.
    let mut header = WipedBytes::zeros(len as usize);
    if fill(reader, &mut header)? < header.len() {
        return Err(Cause::Truncated(HEADER));
    }
    // Versions 1 and 2 are in Latin-1.
    let text = match str::from_utf8(&header) {
        Ok(text) => text.into(),
        Err(_) => header.iter().map(|&byte| char::from(byte)).collect::<String>(),
    };
    if text.trim_end().ends_with('}') {
        Ok(text)
    } else {
        Err(Cause::NpyHeader("the header is damaged"))
    }
}

/// Returns the type and the number of elements.
fn read_header(reader: &mut impl Read) -> Result<(Element, u64), Cause> {
    let header = &read_dictionary(reader)?;
    let name = value(header, "descr").and_then(|rest| rest.strip_prefix(['\'', '"']));
    let element = name.and_then(|name| Element::named(name.split(['\'', '"']).next()?));
    let element = element.ok_or(Cause::NpyType)?;
    let shape = shape(header).ok_or(Cause::NpyHeader("the header has no shape"))?;
    // A single row or column has only one order.
    match shape.iter().filter(|&&len| len != 1).collect::<Vec<_>>()[..] {
        [] if !shape.is_empty() => Ok((element, 1)),
        [&count] => Ok((element, count)),
        _ => Err(Cause::NpyShape(shape)),
    }
}

pub(super) fn shape(header: &str) -> Option<Vec<u64>> {
    let (tuple, _) = value(header, "shape")?.strip_prefix('(')?.split_once(')')?;
    let lengths = tuple.split(',').map(str::trim).filter(|len| !len.is_empty());
    // Python 2 wrote long integers with an L.
    let shape: Option<Vec<_>> = lengths.map(|len| len.trim_end_matches('L').parse().ok()).collect();
    shape.filter(|shape| shape.len() <= MAX_DIMENSIONS)
}

/// The rest of a Python dictionary, from the value of `key` on.
pub(super) fn value<'a>(header: &'a str, key: &str) -> Option<&'a str> {
    let mut rests = header.match_indices(key).map(|(at, _)| &header[at + key.len()..]);
    rests.find_map(|rest| {
        Some(rest.strip_prefix(['\'', '"'])?.trim_start().strip_prefix(':')?.trim_start())
    })
}
