//! The timestamps of qcrypto and S-Fifteen's devices: words of 64 bits, in binary or in hex.

use std::io::Read;

use super::records::{Chunk, FixedRecords, NextFile, Outcome, RECORDS, Records, WrappingCounter};
use crate::account::Reason;
use crate::decode::{Decoder, first_line};
use crate::{Cause, Fault, TagsError};

const FILLER: u64 = 1 << 4;
/// The older card's time begins at bit 15, and bits 4 to 12 may hold its phase pattern.
const BELOW_OLDER_TIME: u64 = 0x7ff0;
const ALWAYS_ZERO_IN_OLDER: u64 = 0x6000;
const ONLY_PHASE: u64 = 0x03e0;

/// How the words are written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    Binary,
    /// Binary, with the halves of each word swapped.
    Legacy,
    Hex,
    /// Each word takes two lines, its low half first.
    HexHalves,
}

/// Turns the words of one timestamp card into tags.
struct Card {
    clock: WrappingCounter,
    /// The bits that mean nothing on this card.
    ignored: u64,
}

struct Hex<'a> {
    text: Decoder<Box<dyn Read + 'a>>,
    form: Form,
    card: Card,
}

/// Opens the records. `first_words` are from the start of the file, and show the kind of card.
pub(super) fn open<'a>(
    reader: impl Read + 'a,
    form: Form,
    first_words: &[Option<u64>],
) -> Box<dyn Records + 'a> {
    let words = || first_words.iter().flatten();
    let has_phases = words().all(|word| word & ALWAYS_ZERO_IN_OLDER == 0)
        && 2 * words().filter(|&word| word & ONLY_PHASE != 0).count() > words().count();
    let ignored = if has_phases { BELOW_OLDER_TIME } else { 0 };
    let mut card = Card { clock: WrappingCounter::new(54), ignored };
    match form {
        Form::Hex | Form::HexHalves => {
            Box::new(Hex { text: Decoder::new(Box::new(reader)), form, card })
        }
        _ => FixedRecords::boxed(reader, move |record, chunk| card.push(form.word(record), chunk)),
    }
}

impl Form {
    /// The words of the start of a file, given as it is and as text. One that is damaged is `None`.
    pub(super) fn words(self, head: &[u8], text: &[u8]) -> Vec<Option<u64>> {
        let whole =
            text.split_inclusive(|&byte| byte == b'\n').filter(|line| line.ends_with(b"\n"));
        let lines = whole.map(<[u8]>::trim_ascii).filter(|line| !line.is_empty());
        let spelled = lines.map(|line| self.hex_word(line));
        match self {
            Self::Hex => spelled.collect(),
            Self::HexHalves => {
                let halves: Vec<_> = spelled.collect();
                halves.as_chunks().0.iter().map(|&[low, high]| Some(low? | high? << 32)).collect()
            }
            _ => head.as_chunks().0.iter().map(|&record| Some(self.word(record))).collect(),
        }
    }

    #[inline]
    fn word(self, record: [u8; 8]) -> u64 {
        u64::from_le_bytes(record).rotate_left(if self == Self::Legacy { 32 } else { 0 })
    }

    fn hex_word(self, digits: &[u8]) -> Option<u64> {
        let len = if self == Self::HexHalves { 8 } else { 16 };
        let append =
            |word: u64, &digit: &u8| Some(word << 4 | u64::from(char::from(digit).to_digit(16)?));
        digits.iter().try_fold(0, append).filter(|_| digits.len() == len)
    }
}

impl Card {
    /// Adds the tags of one word. Its top 54 bits are the time, and its low 4 say which detectors
    /// clicked.
    #[inline]
    fn push(&mut self, word: u64, chunk: &mut Chunk) -> Result<Outcome, TagsError> {
        let word = word & !self.ignored;
        if word & FILLER != 0 {
            return Ok(Outcome::LeftOut(Reason::Marker));
        }
        let picoseconds = (i128::from(self.clock.next(word >> 10)) * 1000) >> 8;
        chunk.push_mask(picoseconds.try_into().ok(), word & 0xf, |bit| bit as i16 + 1)
    }
}

impl Hex<'_> {
    /// Reads the number on the next line that is not empty.
    fn next(&mut self) -> Result<Option<u64>, Fault> {
        loop {
            let rest = self.text.peek()?;
            if rest.is_empty() {
                return Ok(None);
            }
            let line = first_line(rest);
            let digits = line.trim_ascii();
            let len = (line.len() + 1).min(rest.len());
            let word = (!digits.is_empty()).then(|| self.form.hex_word(digits));
            if word == Some(None) {
                return Err(
                    Cause::from(TagsError::Record("qcrypto's hex form")).on_line(self.text.line())
                );
            }
            self.text.consume(len);
            if let Some(word) = word {
                return Ok(word);
            }
        }
    }
}

impl Records for Hex<'_> {
    fn read(&mut self, chunk: &mut Chunk) -> Result<bool, Fault> {
        for _ in 0..RECORDS {
            let Some(mut word) = self.next()? else { return Ok(false) };
            if self.form == Form::HexHalves {
                word |= self.next()?.ok_or(Cause::Truncated("a record"))? << 32;
            }
            chunk.tally.read += 1;
            self.card.push(word, chunk)?.enter(&mut chunk.tally);
        }
        Ok(true)
    }

    fn resume(&mut self, next: NextFile) -> Result<(), Fault> {
        self.text = Decoder::new(next.reader);
        Ok(())
    }
}
