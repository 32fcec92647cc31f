//! Limits how far a compressed file may expand. All that is unpacked from it counts, at every
//! depth.

use std::cell::Cell;
use std::io::{self, Read};
use std::rc::Rc;

/// Data may expand to this many bytes, plus [`MAX_RATIO`] times its packed size. Random bits never
/// need more.
const FREE_BYTES: u64 = 16 << 20;
const MAX_RATIO: u64 = 400;

/// The bytes that are still allowed, shared by all the layers of one file.
#[derive(Clone)]
pub(super) struct Budget(Rc<Cell<u64>>);

/// A reader whose bytes add to the budget.
struct Earning<R>(R, Budget);

/// A reader whose bytes are taken from the budget.
struct Spending<R>(R, Budget);

impl Budget {
    pub(super) fn new() -> Self {
        Self(Rc::new(Cell::new(FREE_BYTES)))
    }

    /// Wraps the packed file, so that each byte that is read from it adds to the budget.
    pub(super) fn earn_from<R: Read>(&self, file: R) -> impl Read + use<R> {
        Earning(file, self.clone())
    }

    /// Wraps a decoder, so that each byte that it gives is taken from the budget.
    pub(super) fn guard<R: Read>(&self, decoder: R) -> impl Read + use<R> {
        Spending(decoder, self.clone())
    }

    pub(super) fn spend(&self, bytes: u64) -> io::Result<()> {
        let left = self.0.get().checked_sub(bytes).ok_or_else(|| {
            io::Error::other(format!(
                "it expands to more than 16 MiB and {MAX_RATIO} times its packed size; unpack it first"
            ))
        })?;
        self.0.set(left);
        Ok(())
    }
}

impl<R: Read> Read for Earning<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer)?;
        let left = &self.1.0;
        left.set(left.get().saturating_add(count as u64 * MAX_RATIO));
        Ok(count)
    }
}

impl<R: Read> Read for Spending<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        use io::ErrorKind::{InvalidData, InvalidInput, UnexpectedEof};
        let count = self.0.read(buffer).map_err(|error| match error.kind() {
            InvalidInput | InvalidData | UnexpectedEof => {
                io::Error::other("its gzip or zlib data is damaged or cut short")
            }
            _ => error,
        })?;
        self.1.spend(count as u64).map(|()| count)
    }
}
