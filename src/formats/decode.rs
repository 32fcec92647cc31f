//! Text as people save it, turned into one form: no byte-order mark, ASCII as itself, and `\n`
//! at the end of a line. UTF-16 and UTF-32 become UTF-8. Legacy code pages pass unchanged,
//! since only titles and comments can hold their letters.
//!
//! `encoding_rs` has no UTF-32, and takes that byte-order mark for UTF-16's, so the few lines here
//! would stay beside it. It is no faster on UTF-8, and UTF-16 is decoded faster than it is parsed.

use std::io::{self, Read};

use super::stream::{CHUNK, Chunks};
use qdistill_core::bits::WipedBytes;

/// [`Decoder::peek`] shows at least this many bytes, unless the text ends first.
pub(super) const LOOKAHEAD: usize = 1024;

/// A cursor over decoded text, which knows its line and wipes its buffers.
pub(super) struct Decoder<R> {
    chunks: Chunks<R>,
    encoding: Option<Encoding>,
    buffer: WipedBytes,
    start: usize,
    end: usize,
    ended: bool,
    after_return: bool,
    /// The line number of `buffer[counted]`. Lines are counted only when someone asks for the
    /// number.
    line: u64,
    counted: usize,
    /// Whether the text so far ends in the middle of a line.
    has_open_line: bool,
}

#[derive(Clone, Copy)]
struct Encoding {
    unit: usize,
    big_endian: bool,
}

impl<R: Read> Decoder<R> {
    pub(super) fn new(reader: R) -> Self {
        Self {
            chunks: Chunks::new(reader),
            encoding: None,
            // Two bytes of UTF-16 can become three.
            buffer: WipedBytes::zeros(LOOKAHEAD + CHUNK / 2 * 3),
            start: 0,
            end: 0,
            ended: false,
            after_return: false,
            line: 1,
            counted: 0,
            has_open_line: false,
        }
    }

    /// The text from the cursor on: [`LOOKAHEAD`] bytes or more, or all that is left.
    #[inline]
    pub(super) fn peek(&mut self) -> io::Result<&[u8]> {
        while self.end - self.start < LOOKAHEAD && !self.ended {
            self.refill()?;
        }
        Ok(&self.buffer[self.start..self.end])
    }

    /// Moves the cursor over `count` of the bytes that [`Self::peek`] showed.
    #[inline]
    pub(super) fn consume(&mut self, count: usize) {
        debug_assert!(count <= self.end - self.start);
        self.start += count;
    }

    /// Moves the cursor to the end of its line, before the `\n`.
    pub(super) fn skip_line(&mut self) -> io::Result<()> {
        loop {
            let count = first_line(self.peek()?).len();
            if count == 0 {
                return Ok(());
            }
            self.consume(count);
        }
    }

    /// The line of the cursor, from 1.
    pub(super) fn line(&mut self) -> u64 {
        // Sums that fit a byte are many times faster than one wide sum.
        let blocks = self.buffer[self.counted..self.start].chunks(128);
        let ends =
            |block: &[u8]| block.iter().fold(0u8, |n, &b| n.wrapping_add((b == b'\n').into()));
        self.line += blocks.map(|block| u64::from(ends(block))).sum::<u64>();
        self.counted = self.start;
        self.line
    }

    /// Whether the text's last line has no line end. It is meaningful only at the end of the text.
    pub(super) fn has_open_line(&self) -> bool {
        self.has_open_line
    }

    /// The number of lines before the cursor, which is at the start of one or at the end of the text.
    pub(super) fn lines_read(&mut self) -> u64 {
        let is_at_end = self.ended && self.start == self.end;
        self.line() - 1 + u64::from(is_at_end && self.has_open_line)
    }

    #[cold]
    fn refill(&mut self) -> io::Result<()> {
        self.line();
        self.buffer.copy_within(self.start..self.end, 0);
        self.end -= self.start;
        self.start = 0;
        self.counted = 0;
        let free = &mut self.buffer[self.end..];
        let len = match self.encoding {
            Some(Encoding { unit: 1, .. }) => {
                Some(self.chunks.next_into(free)?).filter(|&len| len > 0)
            }
            _ => (self.chunks.next()?).map(|mut raw| {
                self.encoding.get_or_insert_with(|| Encoding::take_mark(&mut raw)).decode(raw, free)
            }),
        };
        let Some(len) = len else {
            self.ended = true;
            return Ok(());
        };
        let len = unify_line_ends(&mut free[..len], &mut self.after_return);
        if let Some(&last) = free[..len].last() {
            self.has_open_line = last != b'\n';
        }
        self.end += len;
        Ok(())
    }
}

impl Encoding {
    /// Finds the encoding, and takes the byte-order mark off `raw`. Without a mark, the zeros
    /// beside ASCII characters show the encoding.
    fn take_mark(raw: &mut &[u8]) -> Self {
        let (mark, unit, big_endian) = match **raw {
            [0xef, 0xbb, 0xbf, ..] => (3, 1, false),
            [0xff, 0xfe, 0, 0, ..] => (4, 4, false),
            [0, 0, 0xfe, 0xff, ..] => (4, 4, true),
            [0xff, 0xfe, ..] => (2, 2, false),
            [0xfe, 0xff, ..] => (2, 2, true),
            [1..=127, 0, 0, 0, ..] => (0, 4, false),
            [0, 0, 0, 1..=127, ..] => (0, 4, true),
            [1..=127, 0, ..] => (0, 2, false),
            [0, 1..=127, ..] => (0, 2, true),
            _ => (0, 1, false),
        };
        *raw = &raw[mark..];
        Self { unit, big_endian }
    }

    /// Decodes `raw` into `text`, and gives the length. Half a unit and each half of a surrogate
    /// pair become U+FFFD, which no parser takes as data.
    fn decode(self, raw: &[u8], text: &mut [u8]) -> usize {
        if self.unit == 1 {
            text[..raw.len()].copy_from_slice(raw);
            return raw.len();
        }
        let mut len = 0;
        for unit in raw.chunks(self.unit) {
            let code = match (unit, self.big_endian) {
                _ if unit.len() < self.unit => u32::MAX,
                (&[low, high], false) | (&[high, low], true) => {
                    u32::from_le_bytes([low, high, 0, 0])
                }
                (&[a, b, c, d], false) | (&[d, c, b, a], true) => u32::from_le_bytes([a, b, c, d]),
                _ => u32::MAX,
            };
            let character = char::from_u32(code).unwrap_or(char::REPLACEMENT_CHARACTER);
            len += character.encode_utf8(&mut text[len..]).len();
        }
        len
    }
}

/// Decodes a small file from UTF-8, UTF-16 or UTF-32, with or without a byte-order mark. Unlike a
/// `Decoder`, it keeps every character and line end, refuses what is damaged, and wipes nothing.
pub fn decode_text(mut bytes: &[u8]) -> io::Result<String> {
    let Encoding { unit, big_endian } = Encoding::take_mark(&mut bytes);
    let codes = bytes.chunks(unit).map(|unit| {
        let append = |code: u32, &byte: &u8| code << 8 | u32::from(byte);
        if big_endian { unit.iter().fold(0, append) } else { unit.iter().rfold(0, append) }
    });
    let text = match unit {
        1 => str::from_utf8(bytes).map(String::from).ok(),
        _ if !bytes.len().is_multiple_of(unit) => None,
        2 => char::decode_utf16(codes.map(|code| code as u16)).map(Result::ok).collect(),
        _ => codes.map(char::from_u32).collect(),
    };
    let cause = "it is not text in UTF-8 or UTF-16; save it as UTF-8";
    text.ok_or_else(|| io::Error::new(io::ErrorKind::InvalidData, cause))
}

/// `text` up to its first line end.
pub(super) fn first_line(text: &[u8]) -> &[u8] {
    &text[..text.iter().position(|&byte| byte == b'\n').unwrap_or(text.len())]
}

/// The stretches of `text` between [`separator`]s.
pub(super) fn words(mut text: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        while let gap @ 1.. = separator(text) {
            text = &text[gap..];
        }
        let (word, rest) = text.split_at(word_len(text));
        text = rest;
        (!word.is_empty()).then_some(word)
    })
}

/// The length of the space or quote that `text` starts with, or 0. Pasted text brings no-break and
/// zero-width spaces, joined files a byte-order mark, and DOS its end-of-file mark.
#[inline]
pub(super) fn padding(text: &[u8]) -> usize {
    match text {
        [b' ' | b'\t' | b'"' | b'\'' | 0x0c | 0xa0, ..] | [0x1a] => 1,
        [0xc2, 0xa0, ..] => 2,
        [0xef, 0xbb, 0xbf, ..] | [0xe2, 0x80, 0x89 | 0x8b | 0xaf, ..] => 3,
        _ => 0,
    }
}

/// The length of the padding or punctuation that `text` starts with, or 0.
#[inline]
pub(super) fn separator(text: &[u8]) -> usize {
    match text {
        [b'\n' | b',' | b';' | b'[' | b']' | b'#', ..] => 1,
        _ => padding(text),
    }
}

/// The number of bytes before the first [`separator`].
#[inline]
pub(super) fn word_len(text: &[u8]) -> usize {
    let ends = |&at: &usize| !text[at].is_ascii_alphanumeric() && separator(&text[at..]) > 0;
    (0..text.len()).find(ends).unwrap_or(text.len())
}

/// Turns CRLF and CR into LF in place, and returns the new length.
fn unify_line_ends(text: &mut [u8], after_return: &mut bool) -> usize {
    if !*after_return && !text.contains(&b'\r') {
        return text.len();
    }
    let mut len = 0;
    let mut after = *after_return;
    for index in 0..text.len() {
        let byte = text[index];
        text[len] = if byte == b'\r' { b'\n' } else { byte };
        len += usize::from(!(after & (byte == b'\n')));
        after = byte == b'\r';
    }
    *after_return = after;
    len
}
