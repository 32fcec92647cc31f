//! Tells the formats of time tags apart. Most have no header, so they are recognised by times that
//! rise.

use std::path::Path;
use std::str::FromStr;

use super::binary::{QUTOOLS_HEADER, QUTOOLS_MAGIC, split, split_swabian};
use super::columns::{Layout, TagColumns};
use super::ptu::{Record, RecordLayout};
use super::qcrypto::Form;
use super::{TagReading, idq, ptu};
use crate::decode::Decoder;
use crate::names::mentions;
use crate::{Cause, TagsError, containers, guess};

/// Random bytes pass for this many rising records with probability below 2^-64.
const SURE_RECORDS: usize = 32;
/// A step from one tag to the next is below this many picoseconds, or ticks of 1/256 ns: a minute or more.
const MAX_STEP: i64 = 1 << 46;
/// How much of a file's start is looked at.
const SAMPLE_BYTES: usize = 4096;
/// qutools' channels and markers are all below this.
const QUTOOLS_CHANNELS: i16 = 256;

/// A way to store time tags. `docs/reference/formats.md` describes each.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TagFormat {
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
    PicoHarp,
    HydraHarp,
}

impl TagFormat {
    /// Every format, with the name that `--tag-format` takes.
    pub const NAMES: [(Self, &'static str); 13] = [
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
        (Self::PicoHarp, "picoharp-t2"),
        (Self::HydraHarp, "hydraharp-t2"),
    ];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].1
    }

    /// Whether a record's time depends on all the records before it.
    pub(super) fn counts_rollovers(self) -> bool {
        matches!(self, Self::Ptu | Self::PicoHarp | Self::HydraHarp | Self::QutoolsCompressed)
    }

    pub(super) fn qcrypto_form(self) -> Option<Form> {
        match self {
            Self::Qcrypto => Some(Form::Binary),
            Self::QcryptoLegacy => Some(Form::Legacy),
            Self::QcryptoHex => Some(Form::Hex),
            Self::QcryptoHalves => Some(Form::HexHalves),
            _ => None,
        }
    }
}

/// How much a file in a folder looks like time tags.
pub(super) enum Likeness {
    None,
    /// It may hold time tags, but cannot be read as it stands.
    Doubtful,
    Sure,
}

/// A name that is no [`TagFormat`]'s.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("the formats of time tags are {}", TagFormat::NAMES.map(|known| known.1).join(", "))]
pub struct UnknownTagFormat;

impl FromStr for TagFormat {
    type Err = UnknownTagFormat;

    fn from_str(name: &str) -> Result<Self, UnknownTagFormat> {
        let found = Self::NAMES.into_iter().find(|known| known.1.eq_ignore_ascii_case(name));
        found.map(|known| known.0).ok_or(UnknownTagFormat)
    }
}

/// The file's format, if it surely holds time tags and so cannot be key bits.
pub(crate) fn recognise(head: &[u8], name: &Path) -> Result<Option<TagFormat>, Cause> {
    refuse_unreadable(head, name)?;
    if let Some(format) = by_signature(head) {
        return Ok(Some(format));
    }
    let mut decoder = Decoder::new(head);
    let text = decoder.peek()?;
    let is_idq_name = idq::is_binary_name(name);
    // Times alone can pass for qcrypto's words, but few of them have just one of the four low bits.
    let is_sure = |format: &TagFormat| {
        let Some(form) = format.qcrypto_form().filter(|_| is_idq_name) else { return true };
        let words = form.words(head, text);
        let single_clicks = words.iter().flatten().filter(|&word| (word & 0xf).count_ones() == 1);
        4 * single_clicks.count() >= 3 * words.len()
    };
    if let Some(format) = by_times(head, text, SURE_RECORDS).into_iter().find(is_sure) {
        return Ok(Some(format));
    }
    let times = sample(head).as_chunks().0.iter().map(|&word| Some(i64::from_le_bytes(word)));
    let has_references =
        is_idq_name && head.len() >= 16 * SURE_RECORDS && idq::has_references(head);
    let is_idq_binary = is_binary(head) && (has_references || are_rising(times, SURE_RECORDS));
    if is_idq_binary || idq::is_text(name, text) {
        return Ok(Some(TagFormat::Idq));
    }
    if let Some(format) = as_bare_records(head, SURE_RECORDS) {
        return Err(TagsError::Bare(format.name()).into());
    }
    let start = &text[..text.len().min(1024)];
    let is_table = !mentions(start, &[b"bit", b"bas"])
        && Layout::find(start, &TagColumns::default())
            .is_ok_and(|layout| layout.preamble.header_line.is_some());
    Ok(is_table.then_some(TagFormat::Table))
}

/// Finds the format of a file that the user says holds time tags.
pub(super) fn detect(head: &[u8], name: &Path) -> Result<TagFormat, Cause> {
    let recognised = recognise(head, name)?;
    let mut decoder = Decoder::new(head);
    let text = decoder.peek()?;
    let is_table = Layout::find(text, &TagColumns::default()).is_ok();
    let container = containers::recognise(head);
    let is_idq_name = idq::is_binary_name(name) && container.is_none() && !is_table;
    match (recognised, &by_times(head, text, 4)[..]) {
        (Some(format), _) if is_idq_name || by_signature(head).is_some() => Ok(format),
        (None, _) if is_idq_name => Ok(TagFormat::Idq),
        (_, &[only]) => Ok(only),
        (_, [one, other, ..]) => Err(TagsError::Ambiguous(one.name(), other.name()).into()),
        (Some(format), []) => Ok(format),
        (None, []) if is_table => Ok(TagFormat::Table),
        (None, []) => Err(match container {
            Some(container) => container.into(),
            None => guess::as_tags(text).unwrap_or(TagsError::Unknown).into(),
        }),
    }
}

/// Refuses a format that the user names, if the file's header is that of another.
pub(super) fn check(format: TagFormat, head: &[u8], name: &Path) -> Result<TagFormat, Cause> {
    refuse_unreadable(head, name)?;
    let is_qutools = |format| matches!(format, TagFormat::Qutools | TagFormat::QutoolsCompressed);
    match by_signature(head) {
        Some(found) if found != format && !(is_qutools(found) && is_qutools(format)) => {
            Err(TagsError::OtherFormat(found.name()).into())
        }
        _ => Ok(format),
    }
}

pub(super) fn likeness(head: &[u8], name: &Path, reading: &TagReading) -> Likeness {
    let is_table =
        |columns| Decoder::new(head).peek().is_ok_and(|text| Layout::find(text, columns).is_ok());
    match detect(head, name) {
        _ if reading.columns.as_ref().is_some_and(is_table) => Likeness::Sure,
        Ok(_) | Err(Cause::BadTags(TagsError::Bare(_) | TagsError::Ambiguous(..))) => {
            Likeness::Sure
        }
        Err(Cause::BadTags(TagsError::Unknown)) => {
            let is_as_named =
                reading.format.is_some_and(|format| is_text(head) == is_of_text(format));
            let may_be_table = reading.columns.is_some() && is_text(head);
            if is_as_named || may_be_table { Likeness::Doubtful } else { Likeness::None }
        }
        Err(Cause::BadTags(_)) => Likeness::Doubtful,
        Err(_) => Likeness::None,
    }
}

/// Whether a file may be a further part of a recording in `format`. It need not have a header. Its
/// records are judged only if their format `is_detectable`.
pub(super) fn may_follow(format: TagFormat, head: &[u8], name: &Path, is_detectable: bool) -> bool {
    if by_signature(head).is_some() {
        return check(format, head, name).is_ok();
    }
    // A few bytes of any record may pass for text.
    if head.len() >= SURE_RECORDS && is_text(head) != is_of_text(format) {
        return false;
    }
    match recognise(head, name) {
        _ if !is_detectable || format.counts_rollovers() => true,
        Ok(Some(TagFormat::QutoolsRaw)) if format == TagFormat::Qutools => true,
        Ok(Some(found)) => found == format,
        Ok(None) => true,
        Err(_) => false,
    }
}

fn is_of_text(format: TagFormat) -> bool {
    matches!(format, TagFormat::Table | TagFormat::QcryptoHex | TagFormat::QcryptoHalves)
}

/// Whether a file starts as text does, in any encoding. DOS ends its text with a control character.
fn is_text(head: &[u8]) -> bool {
    let is_plain =
        |byte: &u8| !byte.is_ascii_control() || byte.is_ascii_whitespace() || *byte == 0x1a;
    Decoder::new(sample(head)).peek().is_ok_and(|text| text.iter().all(is_plain))
}

fn refuse_unreadable(head: &[u8], name: &Path) -> Result<(), TagsError> {
    if name.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("ttbin")) {
        return Err(TagsError::Ttbin);
    }
    if ptu::is_older_file(head) { Err(TagsError::OlderPicoQuant) } else { Ok(()) }
}

pub(super) fn by_signature(head: &[u8]) -> Option<TagFormat> {
    if head.starts_with(ptu::MAGIC) {
        return Some(TagFormat::Ptu);
    }
    let records = head.get(QUTOOLS_HEADER..).filter(|_| head.starts_with(QUTOOLS_MAGIC))?;
    let is_plain = qutools_times(records).all(|time| time.is_some());
    Some(if is_plain { TagFormat::Qutools } else { TagFormat::QutoolsCompressed })
}

/// The formats without a header in which at least `least` records have valid fields and rising
/// times.
fn by_times(head: &[u8], text: &[u8], least: usize) -> Vec<TagFormat> {
    let head = sample(head);
    let text = sample(text);
    let fits = |&format: &TagFormat| match (format, format.qcrypto_form()) {
        (_, Some(form)) if is_binary(head) || matches!(form, Form::Hex | Form::HexHalves) => {
            let time = |word: u64| (word & 0x1f != 0).then_some((word >> 10) as i64);
            are_rising(form.words(head, text).into_iter().map(|word| time(word?)), least)
        }
        (TagFormat::Swabian, _) => is_binary(head) && are_rising(swabian_times(head), least),
        (TagFormat::QutoolsRaw, _) => is_binary(head) && are_rising(qutools_times(head), least),
        _ => false,
    };
    TagFormat::NAMES.into_iter().map(|named| named.0).filter(fits).collect()
}

/// The time of each record, or `None` for one whose other fields are not sound.
fn qutools_times(records: &[u8]) -> impl Iterator<Item = Option<i64>> {
    let fields = records.as_chunks().0.iter().map(|&record| split(record));
    fields.map(|(time, channel)| (0..QUTOOLS_CHANNELS).contains(&channel).then_some(time))
}

/// The time of each of Swabian's records, or `None` for one whose other fields are not valid. The
/// times count from the first, since the counter may wrap.
fn swabian_times(records: &[u8]) -> impl Iterator<Item = Option<i64>> {
    let mut first = None;
    records.as_chunks().0.iter().map(move |&record| {
        let (kind, channel, time) = split_swabian(record);
        let is_sound = (1..=4).contains(&kind) || (kind == 0 && i16::try_from(channel).is_ok());
        is_sound.then(|| time.wrapping_sub(*first.get_or_insert(time)))
    })
}

/// The format, if any, in which these are PicoQuant's T2 records with a rollover and at least
/// `least` tags.
fn as_bare_records(head: &[u8], least: usize) -> Option<TagFormat> {
    let fits = |layout: RecordLayout| {
        let mut base = 0i64;
        let mut times = Vec::new();
        for &record in head.as_chunks().0 {
            match layout.record(record) {
                Record::TimeTag { ticks, .. } => times.push(Some(base.saturating_add(ticks))),
                Record::Rollover(ticks) => base = base.saturating_add(ticks),
                Record::Marker => {}
                Record::Unknown => return false,
            }
        }
        base > 0 && are_rising(times.into_iter(), least)
    };
    let formats = [
        (TagFormat::HydraHarp, RecordLayout::Later),
        (TagFormat::PicoHarp, RecordLayout::PicoHarp300),
    ];
    formats.into_iter().find(|&(_, layout)| fits(layout)).map(|(format, _)| format)
}

fn sample(head: &[u8]) -> &[u8] {
    &head[..head.len().min(SAMPLE_BYTES)]
}

fn is_binary(head: &[u8]) -> bool {
    sample(head).iter().any(|byte| !byte.is_ascii() || *byte == 0)
}

/// Whether nearly all steps are small, and most go forwards. Real files have a few that go back.
fn are_rising(times: impl Iterator<Item = Option<i64>>, least: usize) -> bool {
    let Some(times) = times.collect::<Option<Vec<_>>>() else { return false };
    let steps = || times.windows(2).map(|pair| pair[1].saturating_sub(pair[0]));
    let near = steps().filter(|step| step.unsigned_abs() < MAX_STEP as u64);
    let rising = steps().filter(|&step| step > 0);
    let near = near.count();
    let rising = rising.count();
    let falling = steps().filter(|&step| step < 0).count();
    times.len() >= least
        && 20 * near >= 19 * (times.len() - 1)
        && 2 * rising >= times.len()
        && 10 * falling <= times.len()
}
