//! gzip's members one after another, and the zeros that a tape or a block device adds after them.

use std::io::{self, BufRead, BufReader, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use flate2::bufread::GzDecoder;

use crate::stream::CHUNK;

/// Unpacks all the members of a gzip file as one stream.
pub(super) struct Members<R> {
    /// This is `None` once the stream has ended.
    member: Option<GzDecoder<BufReader<R>>>,
    padding: Arc<AtomicU64>,
}

impl<R: Read> Members<R> {
    /// Reads `packed`, and adds the number of zeros at its end to `padding`.
    pub(super) fn new(packed: R, padding: Arc<AtomicU64>) -> Self {
        Self { member: Some(GzDecoder::new(BufReader::with_capacity(CHUNK, packed))), padding }
    }

    fn next_member(&mut self) -> io::Result<()> {
        let Some(mut rest) = self.member.take().map(GzDecoder::into_inner) else { return Ok(()) };
        if rest.fill_buf()?.starts_with(&[0x1f]) {
            self.member = Some(GzDecoder::new(rest));
            return Ok(());
        }
        loop {
            let bytes = rest.fill_buf()?;
            if bytes.iter().any(|&byte| byte != 0) {
                return Err(io::Error::other("it has other data after the end of its gzip data"));
            }
            let count = bytes.len();
            if count == 0 {
                return Ok(());
            }
            self.padding.fetch_add(count as u64, Ordering::Relaxed);
            rest.consume(count);
        }
    }
}

impl<R: Read> Read for Members<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(member) = &mut self.member {
            match member.read(buffer)? {
                0 if !buffer.is_empty() => self.next_member()?,
                count => return Ok(count),
            }
        }
        Ok(0)
    }
}
