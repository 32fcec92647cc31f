//! Telling the formats of time tags apart. Most have no header, so they are known by times that rise.

use std::path::Path;
use std::str::FromStr;

use super::binary::{QUTOOLS_HEADER, QUTOOLS_MAGIC, split, split_swabian};
use super::text::{Layout, hex_word};
use super::{idq, ptu};
use crate::input::decode::Decoder;
use crate::input::heading::mentions;
use crate::input::{Cause, TagsError, containers};

/// Random bytes pass for so many rising records with probability below 2^-64.
const SURE_RECORDS: usize = 32;
/// A step from one tag to the next is below this many picoseconds, or ticks of 1/256 ns: a minute or more.
const MAX_STEP: i64 = 1 << 46;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum TagFormat {
    Table,
    Ptu,
    Qcrypto,
    QcryptoLegacy,
    QcryptoHex,
    QcryptoHalves,
    Qutools,
    QutoolsRaw,
    QutoolsCompressed,
    Swabian,
    Idq,
}

impl TagFormat {
    pub(crate) const NAMES: [(Self, &'static str); 11] = [
        (Self::Table, "table"),
        (Self::Ptu, "ptu"),
        (Self::Qcrypto, "qcrypto-a1"),
        (Self::QcryptoLegacy, "qcrypto-legacy"),
        (Self::QcryptoHex, "qcrypto-a2"),
        (Self::QcryptoHalves, "qcrypto-a0"),
        (Self::Qutools, "qutools"),
        (Self::QutoolsRaw, "qutools-raw"),
        (Self::QutoolsCompressed, "qutools-compressed"),
        (Self::Swabian, "swabian"),
        (Self::Idq, "idq"),
    ];

    pub(crate) fn name(self) -> &'static str {
        Self::NAMES[self as usize].1
    }
}

impl FromStr for TagFormat {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let found = Self::NAMES.into_iter().find(|known| known.1.eq_ignore_ascii_case(name));
        let names = || Self::NAMES.map(|known| known.1).join(", ");
        found
            .map(|known| known.0)
            .ok_or_else(|| format!("the formats of time tags are {}", names()))
    }
}

/// The format of a file that surely holds time tags, and so no key bits.
pub(in crate::input) fn recognise(head: &[u8], name: &Path) -> Result<Option<TagFormat>, Cause> {
    if name.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("ttbin")) {
        return Err(TagsError::Ttbin.into());
    }
    let mut decoder = Decoder::new(head);
    let text = decoder.peek()?;
    let is_table = || {
        let start = &text[..text.len().min(1024)];
        !mentions(start, &[b"bit", b"bas"])
            && Layout::find(start, None).is_some_and(|layout| layout.has_header)
    };
    let found = by_signature(head).or_else(|| by_times(head, text, SURE_RECORDS).first().copied());
    Ok(found.or_else(|| is_table().then_some(TagFormat::Table)))
}

/// The format of a file that is said to hold time tags.
pub(super) fn detect(head: &[u8], name: &Path) -> Result<TagFormat, Cause> {
    recognise(head, name)?;
    if let Some(format) = by_signature(head).or(idq::channel_of(name).map(|_| TagFormat::Idq)) {
        return Ok(format);
    }
    let mut decoder = Decoder::new(head);
    let text = decoder.peek()?;
    match by_times(head, text, 4)[..] {
        [only] => Ok(only),
        [one, other, ..] => Err(TagsError::Ambiguous(one.name(), other.name()).into()),
        [] if Layout::find(text, None).is_some() => Ok(TagFormat::Table),
        [] => Err(containers::recognise(head).map_or(TagsError::Unknown.into(), Cause::Container)),
    }
}

fn by_signature(head: &[u8]) -> Option<TagFormat> {
    if head.starts_with(ptu::MAGIC) {
        return Some(TagFormat::Ptu);
    }
    let records = head.get(QUTOOLS_HEADER..).filter(|_| head.starts_with(QUTOOLS_MAGIC))?;
    let is_plain = records.as_chunks().0.iter().all(|&record| (0..=104).contains(&split(record).1));
    Some(if is_plain { TagFormat::Qutools } else { TagFormat::QutoolsCompressed })
}

/// The formats without a header in which at least so many records have sound fields and rising times.
fn by_times(head: &[u8], text: &[u8], least: usize) -> Vec<TagFormat> {
    let [head, text] = [head, text].map(|bytes| &bytes[..bytes.len().min(4096)]);
    let of_word = |word: u64| (word & 0x1f != 0).then_some((word >> 10) as i64);
    let words = |turn| {
        head.as_chunks()
            .0
            .iter()
            .map(move |&word| of_word(u64::from_le_bytes(word).rotate_left(turn)))
    };
    let lines = |len| {
        let whole =
            text.split_inclusive(|&byte| byte == b'\n').filter(|line| line.ends_with(b"\n"));
        whole
            .map(<[u8]>::trim_ascii)
            .filter(|line| !line.is_empty())
            .map(move |line| hex_word(line, len))
    };
    let halves: Vec<_> = lines(8).collect();
    let mut joined = halves.as_chunks().0.iter().map(|&[low, high]| of_word(low? | high? << 32));
    let mut swabian = head.as_chunks().0.iter().map(|&record| split_swabian(record)).map(
        |(kind, channel, time)| {
            (kind <= 4 && (kind > 0 || (1..=1024).contains(&channel.unsigned_abs())))
                .then_some(time)
        },
    );
    let mut raw = head
        .as_chunks()
        .0
        .iter()
        .map(|&record| split(record))
        .map(|(time, channel)| (0..=104).contains(&channel).then_some(time));
    let is_binary = head.iter().any(|byte| !byte.is_ascii() || *byte == 0);
    let mut candidates: [(TagFormat, &mut dyn Iterator<Item = Option<i64>>); 6] = [
        (TagFormat::Qcrypto, &mut words(0)),
        (TagFormat::QcryptoLegacy, &mut words(32)),
        (TagFormat::Swabian, &mut swabian),
        (TagFormat::QutoolsRaw, &mut raw),
        (TagFormat::QcryptoHex, &mut lines(16).map(|word| of_word(word?))),
        (TagFormat::QcryptoHalves, &mut joined),
    ];
    let (binary, textual) = candidates.split_at_mut(4);
    let possible = binary.iter_mut().filter(|_| is_binary).chain(textual);
    possible.filter_map(|(format, times)| rise(times, least).then_some(*format)).collect()
}

/// Whether nearly all steps are small, and most go forwards. Real files have a few that go back.
fn rise(times: impl Iterator<Item = Option<i64>>, least: usize) -> bool {
    let Some(times) = times.collect::<Option<Vec<_>>>() else { return false };
    let steps = || times.windows(2).map(|pair| pair[1].saturating_sub(pair[0]));
    let (near, rising) = (
        steps().filter(|step| step.unsigned_abs() < MAX_STEP as u64),
        steps().filter(|&step| step > 0),
    );
    let (near, rising, falling) =
        (near.count(), rising.count(), steps().filter(|&step| step < 0).count());
    times.len() >= least
        && 20 * near >= 19 * (times.len() - 1)
        && 2 * rising >= times.len()
        && 10 * falling <= times.len()
}
