//! Chooses a format from a file's first chunk and its name. The parser then checks the whole file.

use std::path::Path;

use super::decode::{Decoder, words};
use super::npy::Element;
use super::{Cause, Fault, Format, ait, containers, csv, events, heading, npy, qcrypto};
use qdistill_core::bits::Builder;
use qdistill_core::wording::SettingName;

/// Fewer values than this could all be 0 or 1 by chance.
const MIN_VALUES: usize = 64;
/// How many bytes are looked at to count a file's different values.
pub(super) const SAMPLE_BYTES: usize = 4096;
/// The types that `tofile` and `fwrite` most often leave in a file with no header.
const WIDE_TYPES: [&str; 5] = ["<i8", "<i4", "<i2", "<f8", "<f4"];

pub(super) fn detect(head: &[u8], name: &Path) -> Result<Format, Fault> {
    let is_named =
        |extension: &str| name.extension().is_some_and(|e| e.eq_ignore_ascii_case(extension));
    if let Some(format) = by_signature(head) {
        return Ok(format);
    }
    if let Some(size) = wide_numbers(head) {
        return Err(Cause::WideNumbers(size).into());
    }
    if head.len() >= MIN_VALUES && is_bytes(head) {
        return Ok(Format::Bytes);
    }
    let mut decoder = Decoder::new(head);
    let text = decoder.peek()?;
    let is_readable = || text.iter().all(|byte| !byte.is_ascii_control() || is_plain(byte));
    if let Some(container) = containers::recognise(head).filter(|_| head.starts_with(b"MATLAB ")) {
        return Err(Cause::from(container).into());
    }
    if is_surely_text(text) || (!is_named("bin") && is_readable()) {
        if heading::events_header(text).is_some() || csv::has_header(text) {
            return Ok(Format::Csv);
        }
        return Ok(if is_named("hex") { Format::Hex } else { Format::Text });
    }
    if is_named("bin") {
        return Ok(Format::Packed);
    }
    Err(containers::recognise(head).map_or(Cause::Unknown, Cause::from).into())
}

/// Refuses bytes that are to be read as packed bits, though random ones would not start so.
///
/// Source health cannot stand in for this: a header is too short for it, and compressed data looks
/// random.
pub(super) fn check_packed(head: &[u8], size: Option<u64>) -> Result<(), Cause> {
    let refuse = |cause: Option<Cause>| cause.map_or(Ok(()), Err);
    refuse(containers::recognise(head).map(Cause::from))?;
    refuse(by_signature(head).map(Cause::OtherFormat))?;
    refuse(wide_numbers(head).map(Cause::WideNumbers))?;
    let mut decoder = Decoder::new(head);
    let text = decoder.peek()?;
    let is_text =
        text.len() >= MIN_VALUES / 2 && (text.iter().all(is_plain) || is_surely_text(text));
    refuse(is_text.then_some(Cause::OtherFormat(Format::Text)))?;
    // A header may stand before the values, so the second half is judged by itself too.
    let start = &head[..head.len().min(SAMPLE_BYTES)];
    if let Some(values) = few_values(start).or_else(|| few_values(&start[start.len() / 2..])) {
        let as_bytes = is_bytes(head).then_some(Cause::OtherFormat(Format::Bytes));
        return Err(as_bytes.unwrap_or(Cause::FewValues(values)));
    }
    refuse(size.and_then(|size| containers::length_prefix(head, size)).map(Cause::LengthPrefix))
}

/// The number of values that the bytes have, if it is so small that each must stand for a bit or
/// be part of a number. One value alone is a stuck source, which source health names.
fn few_values(bytes: &[u8]) -> Option<u32> {
    let seen = bytes.iter().fold([0u128; 2], |[low, high], &byte| {
        let bit = 1 << (byte % 128);
        let is_high = 0u128.wrapping_sub((byte >> 7).into());
        [low | bit & !is_high, high | bit & is_high]
    });
    let values = seen[0].count_ones() + seen[1].count_ones();
    // At most 256^k sets of k values each hold n random bytes with probability (k/256)^n.
    let k = f64::from(values);
    let is_sure = || bytes.len() as f64 * (256.0 / k).log2() > 8.0 * k + 68.0;
    ((2..16).contains(&values) && is_sure()).then_some(values)
}

/// Warns of a file that the parser of `format` accepts, although it looks like another format. This
/// only matters for a file that is too short for [`check_packed`] to refuse.
pub(super) fn misread_warning(head: &[u8], format: Format) -> Option<String> {
    let mut decoder = match format {
        Format::Packed | Format::PackedLsb | Format::Hex => Decoder::new(head),
        _ => return None,
    };
    let text = decoder.peek().ok()?;
    let other = if format == Format::Hex {
        (text.len() >= MIN_VALUES && is_bare_bits(text)).then_some(Format::Text)
    } else {
        let bytes = (head.len() >= 8 && is_bytes(head)).then_some(Format::Bytes);
        by_signature(head).or(bytes).or(is_surely_text(text).then_some(Format::Text))
    }?;
    Some(format!(
        "it was read as {format}, but looks like {other}, so eps_sec is not established; check {}",
        SettingName("format")
    ))
}

fn by_signature(head: &[u8]) -> Option<Format> {
    if head.starts_with(npy::MAGIC) {
        Some(Format::Npy)
    } else if head.starts_with(events::MAGIC) {
        Some(Format::Events)
    } else if qcrypto::has_signature(head) {
        Some(Format::Qcrypto)
    } else {
        // A run of zeros fits a record too.
        let is_numbers = || is_bytes(head) || wide_numbers(head).is_some();
        (ait::has_signature(head) && !is_numbers()).then_some(Format::Ait)
    }
}

fn is_bytes(head: &[u8]) -> bool {
    head.iter().all(|&byte| byte < 2)
}

/// The size of the numbers, if the file is an array of 0s and 1s that are wider than a byte.
fn wide_numbers(head: &[u8]) -> Option<usize> {
    let fits = |element: &Element| {
        head.len() >= MIN_VALUES * element.size && element.push(&mut Builder::default(), head)
    };
    let element = WIDE_TYPES.into_iter().filter_map(Element::named).find(fits)?;
    head.iter().any(|&byte| byte != 0).then_some(element.size)
}

/// Whether this is text even in a file named `.bin`.
///
/// A plain character scores 1 and any other byte -2. For a random byte the mean of 2^score is below
/// 1, so by Ville's inequality the sum over packed key bits ever reaches 64 with probability at most
/// 2^-64. A stray byte, on the other hand, does not turn a text file into packed bits.
fn is_surely_text(text: &[u8]) -> bool {
    let mut sums = text.iter().scan(0, |sum, byte| {
        *sum += if is_plain(byte) { 1 } else { -2 };
        Some(*sum)
    });
    sums.any(|sum| sum >= 64) || is_bare_bits(text)
}

/// Whether there are bits, and nothing but separators beside them.
fn is_bare_bits(text: &[u8]) -> bool {
    let mut bytes = words(text).flatten().peekable();
    bytes.peek().is_some() && bytes.all(|byte| byte & !1 == b'0')
}

fn is_plain(byte: &u8) -> bool {
    matches!(byte, b' '..=b'~' | b'\t' | b'\n' | 0x0c | 0x1a)
}
