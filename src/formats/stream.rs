//! Reads streams in chunks that are wiped, and reports the progress.

use std::io::{self, Read};

use super::Cause;
use qdistill_core::bits::WipedBytes;

/// The size of a chunk. It is a multiple of every element size, and small enough to stay in the
/// cache.
pub(super) const CHUNK: usize = 1 << 16;

/// Cuts a stream into chunks that are all full but the last.
pub(super) struct Chunks<R> {
    reader: R,
    buffer: WipedBytes,
    len: usize,
    ended: bool,
}

/// Reports the bytes read from one or more files.
pub(super) struct Meter<'a> {
    done: u64,
    total: Option<u64>,
    report: &'a mut dyn FnMut(u64, u64),
}

impl<R: Read> Chunks<R> {
    pub(super) fn new(reader: R) -> Self {
        Self::up_to(reader, CHUNK as u64)
    }

    /// Prepares for a stream of at most `bytes`, so that a short record does not pay to wipe a long
    /// buffer.
    pub(super) fn up_to(reader: R, bytes: u64) -> Self {
        let buffer = WipedBytes::zeros(bytes.min(CHUNK as u64) as usize);
        Self { reader, buffer, len: 0, ended: false }
    }

    pub(super) fn next(&mut self) -> io::Result<Option<&[u8]>> {
        self.len = if self.ended { 0 } else { fill(&mut self.reader, &mut self.buffer)? };
        self.ended = self.len < self.buffer.len();
        Ok((self.len > 0).then(|| &self.buffer[..self.len]))
    }

    /// Reads the next chunk straight into the start of `room`, and gives its length.
    pub(super) fn next_into(&mut self, room: &mut [u8]) -> io::Result<usize> {
        let len =
            if self.ended { 0 } else { fill(&mut self.reader, &mut room[..self.buffer.len()])? };
        self.len = 0;
        self.ended = len < self.buffer.len();
        Ok(len)
    }

    /// The chunk that was read last.
    pub(super) fn into_last(mut self) -> WipedBytes {
        self.buffer.truncate(self.len);
        self.buffer
    }
}

impl<'a> Meter<'a> {
    pub(super) fn new(total: Option<u64>, report: &'a mut dyn FnMut(u64, u64)) -> Self {
        Self { done: 0, total, report }
    }

    pub(super) fn watch(&mut self, reader: impl Read) -> impl Read {
        MeteredReader { reader, meter: self }
    }
}

struct MeteredReader<'m, 'a, R> {
    reader: R,
    meter: &'m mut Meter<'a>,
}

impl<R: Read> Read for MeteredReader<'_, '_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.reader.read(buffer)?;
        let Meter { done, total, report } = self.meter;
        *done += count as u64;
        // A file may grow while it is read.
        report(*done, total.map_or(0, |total| total.max(*done)));
        Ok(count)
    }
}

/// Reads until `buffer` is full or the stream ends, and returns the number of bytes.
pub(super) fn fill(reader: &mut impl Read, buffer: &mut [u8]) -> io::Result<usize> {
    qdistill_core::cores::checkpoint();
    let mut len = 0;
    while len < buffer.len() {
        match reader.read(&mut buffer[len..]) {
            Ok(0) => break,
            Ok(count) => len += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(len)
}

/// Reads a field of a header; `what` names it if the stream ends first.
pub(super) fn field<const N: usize>(
    reader: &mut impl Read,
    what: &'static str,
) -> Result<[u8; N], Cause> {
    let mut bytes = [0; N];
    if fill(reader, &mut bytes)? == N { Ok(bytes) } else { Err(Cause::Truncated(what)) }
}

/// Hands exactly `len` bytes to `take`, chunk by chunk; `what` names them if the stream ends first.
pub(super) fn for_chunks(
    reader: &mut impl Read,
    len: u64,
    what: &'static str,
    mut take: impl FnMut(&[u8]) -> Result<(), Cause>,
) -> Result<(), Cause> {
    let mut chunks = Chunks::up_to(reader.take(len), len);
    let mut left = len;
    while left > 0 {
        let due = left.min(CHUNK as u64);
        let chunk = chunks.next()?.filter(|chunk| chunk.len() as u64 == due);
        take(chunk.ok_or(Cause::Truncated(what))?)?;
        left -= due;
    }
    Ok(())
}

/// Refuses a stream that goes on after the `bits` that its header announced.
pub(super) fn expect_end(reader: &mut impl Read, bits: u64) -> Result<(), Cause> {
    if fill(reader, &mut [0])? == 0 { Ok(()) } else { Err(Cause::Trailing(bits)) }
}
