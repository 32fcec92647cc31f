//! Secret bytes in files that are overwritten in place.
//!
//! A file is a row of 512-byte cells, each one disk sector, so that rewriting one is atomic. A cell
//! has its data, one "live" bit for each data byte, and a checksum. The checksum is rewritten with
//! every erasure, so it keeps nothing of erased bytes; the live bits mean that not even a wrong
//! ledger can get an erased byte served. In a sealed store the data is encrypted, and the checksum
//! is of that, so checking and erasing work alike.

use std::collections::{HashMap, HashSet};
use std::io::ErrorKind;
use std::ops::Range;

use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::cipher::Stream;
use super::seal::{self, Salt, StoreKey};
use super::{Damage, Disk, Result, StoreError};
use qdistill_core::bits::WipedBytes;
use qdistill_core::hash::polynomial::{Polynomial, Word};

const CELL: usize = 512;
const DATA: usize = 440;
const CHECKSUM: usize = CELL - size_of::<Word>();
/// This byte is 1 in a cell whose data is encrypted.
const SEALED: usize = CHECKSUM - 1;
/// A long file passes through a buffer of so many cells, which stays in the cache.
const STRIDE: usize = 512;

type Cell = [u8; CELL];

pub(super) struct Vault {
    pub(super) disk: Box<dyn Disk>,
    /// Whether the store is sealed. Erasing needs to know that before the key is there.
    pub(super) is_sealed: bool,
    key: Option<StoreKey>,
    salts: HashMap<String, Salt>,
}

/// Gives the space that a file of so many secret bytes takes on a usual file system.
pub(crate) fn bytes_on_disk(bytes: u64) -> u64 {
    (bytes.div_ceil(DATA as u64) * CELL as u64).next_multiple_of(4096)
}

impl Vault {
    pub(super) fn new(disk: Box<dyn Disk>) -> Self {
        Self { disk, is_sealed: false, key: None, salts: HashMap::new() }
    }

    pub(super) fn use_key(&mut self, key: StoreKey, salts: Vec<(String, Salt)>) {
        self.is_sealed = true;
        self.key = Some(key);
        self.salts = salts.into_iter().collect();
    }

    /// Makes the salt for a file that is about to be created, if the vault is sealed.
    pub(super) fn new_salt(&mut self, name: &str) -> Result<Option<Salt>> {
        let salt = self.key.is_some().then(|| seal::new_salt(name)).transpose()?;
        self.salts.extend(salt.map(|salt| (name.into(), salt)));
        Ok(salt)
    }

    pub(super) fn has_sealed_cell(&mut self, name: &str) -> Result<bool> {
        let checksums = Checksums::new(name);
        let mut found = false;
        self.revise_cells(name, |index, cell| {
            found |= cell[SEALED] != 0 && checksums.is_intact(index, cell);
            false
        })?;
        Ok(found)
    }

    /// Encrypts the cells that are still in the clear, and says whether none was too damaged for
    /// that.
    pub(super) fn encrypt(&mut self, name: &str) -> Result<bool> {
        let Ok(Some(stream)) = self.stream(name) else { return Ok(false) };
        let checksums = Checksums::new(name);
        let mut is_whole = true;
        self.revise_cells(name, |index, cell| {
            let is_intact = checksums.is_intact(index, cell);
            is_whole &= is_intact;
            if is_intact && cell[SEALED] == 0 {
                stream.apply(index * DATA, &mut cell[..DATA]);
                (0..DATA).for_each(|position| {
                    cell[position] *= cell[DATA + position / 8] >> (position % 8) & 1
                });
                cell[SEALED] = 1;
                checksums.write(index, cell);
            }
            // A killed process may have left this cell sealed in the cache alone.
            true
        })?;
        Ok(is_whole)
    }

    pub(super) fn list(&mut self) -> Result<HashSet<String>> {
        Ok(self.disk.list()?)
    }

    /// Creates a file of `len` bytes, which `fill` gives to its argument in any pieces.
    pub(super) fn create(
        &mut self,
        name: &str,
        len: usize,
        fill: impl FnOnce(&mut dyn FnMut(&[u8])),
    ) -> Result<()> {
        let checksums = Checksums::new(name);
        let cells = len.div_ceil(DATA);
        let stream = self.stream(name)?;
        let mut buffer = WipedBytes::zeros(cells.clamp(1, STRIDE) * CELL);
        let mut done = 0;
        let mut written = self.disk.create(name, cells * CELL);
        fill(&mut |mut bytes| {
            while let (Ok(()), false) = (&written, bytes.is_empty()) {
                let index = done / DATA;
                let start = done % DATA;
                let cell = &mut buffer.as_chunks_mut().0[index % STRIDE];
                let end = DATA.min(start + bytes.len());
                cell[start..end].copy_from_slice(&bytes[..end - start]);
                done = done + end - start;
                bytes = &bytes[end - start..];
                if end == DATA || done == len {
                    cell[end..].fill(0);
                    cell[DATA..][..end / 8].fill(u8::MAX);
                    live_masks(end / 8 * 8..end).for_each(|(position, mask)| cell[position] = mask);
                    if let Some(stream) = &stream {
                        stream.apply(index * DATA, &mut cell[..end]);
                        cell[SEALED] = 1;
                    }
                    checksums.write(index, cell);
                    if (index + 1).is_multiple_of(STRIDE) || done == len {
                        let first = index / STRIDE * STRIDE;
                        written = self.disk.write(
                            name,
                            first * CELL,
                            &buffer[..(index + 1 - first) * CELL],
                        );
                    }
                }
            }
        });
        written?;
        assert_eq!(done, len, "{name} has another length than was said");
        Ok(())
    }

    /// Reads the bytes in `range`. It fails unless all are intact and none has been erased.
    pub(super) fn read(&mut self, name: &str, range: Range<usize>) -> Result<WipedBytes> {
        let mut bytes = WipedBytes::with_capacity(range.len());
        let start = range.start;
        self.for_intact_cells(name, range, |cell, part| {
            let is_whole = cell[DATA..][..DATA / 8] == [u8::MAX; DATA / 8];
            if !is_whole
                && live_masks(part.clone()).any(|(position, mask)| cell[position] & mask != mask)
            {
                return Err(StoreError::Damaged(Damage::ErasedBytesListed(name.into())));
            }
            bytes.push(&cell[part]);
            Ok(())
        })?;
        self.stream(name)?.inspect(|stream| stream.apply(start, &mut bytes));
        Ok(bytes)
    }

    /// Checks every cell of a file, and that `live` of its bytes are not erased.
    pub(super) fn check(&mut self, name: &str, live: u64) -> Result<()> {
        let end = self.disk.len(name)? / CELL * DATA;
        let mut found = 0;
        self.stream(name)?;
        self.for_intact_cells(name, 0..end, |cell, _| {
            let marks = cell[DATA..][..DATA / 8].iter();
            found += u64::from(marks.map(|marks| marks.count_ones()).sum::<u32>());
            Ok(())
        })?;
        if found < live {
            return Err(StoreError::Damaged(Damage::MissingBytes(name.into())));
        }
        Ok(())
    }

    /// Overwrites `range`. Doing so twice is harmless.
    pub(super) fn erase(&mut self, name: &str, range: Range<usize>) -> Result<()> {
        let checksums = Checksums::new(name);
        let mut cells = WipedBytes::zeros(parts(range.clone()).len() * CELL);
        let offset = range.start / DATA * CELL;
        self.read_cells(name, offset, &mut cells)?;
        for (cell, (index, part)) in cells.as_chunks_mut::<CELL>().0.iter_mut().zip(parts(range)) {
            if !checksums.is_intact(index, cell) {
                // A new checksum would pass the damage off as key.
                cell.fill(0);
                cell[SEALED] = self.is_sealed.into();
            }
            live_masks(part.clone()).for_each(|(position, mask)| cell[position] &= !mask);
            cell[part].fill(0);
            checksums.write(index, cell);
        }
        Ok(self.disk.write(name, offset, &cells)?)
    }

    pub(super) fn shred(&mut self, name: &str) -> Result<()> {
        self.salts.remove(name);
        Ok(self.disk.shred(name)?)
    }

    pub(super) fn sync(&mut self) -> Result<()> {
        Ok(self.disk.sync()?)
    }

    pub(super) fn tidy(&mut self) -> Result<()> {
        Ok(self.disk.tidy()?)
    }

    /// Gives `revise` every cell of a file, even a damaged one. It says whether the cell must be
    /// written.
    fn revise_cells(
        &mut self,
        name: &str,
        mut revise: impl FnMut(usize, &mut Cell) -> bool,
    ) -> Result<()> {
        let count = self.disk.len(name)? / CELL;
        for first in (0..count).step_by(STRIDE) {
            let mut cells = WipedBytes::zeros(STRIDE.min(count - first) * CELL);
            let mut is_due = false;
            self.read_cells(name, first * CELL, &mut cells)?;
            for (cell, index) in cells.as_chunks_mut().0.iter_mut().zip(first..) {
                is_due |= revise(index, cell);
            }
            if is_due {
                self.disk.write(name, first * CELL, &cells)?;
            }
        }
        Ok(())
    }

    /// Gives `visit` each cell that `range` touches, with the part of its data that the range
    /// covers.
    fn for_intact_cells(
        &mut self,
        name: &str,
        range: Range<usize>,
        mut visit: impl FnMut(&Cell, Range<usize>) -> Result<()>,
    ) -> Result<()> {
        let checksums = Checksums::new(name);
        let mut offset = range.start / DATA * CELL;
        let mut parts = parts(range);
        let mut buffer = WipedBytes::zeros(parts.len().min(STRIDE) * CELL);
        // Even an empty range needs its file.
        loop {
            let cells = &mut buffer[..parts.len().min(STRIDE) * CELL];
            self.read_cells(name, offset, cells)?;
            offset += cells.len();
            for (cell, (index, part)) in cells.as_chunks::<CELL>().0.iter().zip(&mut parts) {
                if !checksums.is_intact(index, cell) || cell[SEALED] != u8::from(self.key.is_some())
                {
                    return Err(bad_cell(name, index));
                }
                visit(cell, part)?;
            }
            if parts.len() == 0 {
                return Ok(());
            }
        }
    }

    fn stream(&self, name: &str) -> Result<Option<Stream>> {
        let damaged = || StoreError::Damaged(Damage::Salt(name.into()));
        let of = |key: &StoreKey| {
            self.salts.get(name).and_then(|salt| key.stream(name, salt)).ok_or_else(damaged)
        };
        self.key.as_ref().map(of).transpose()
    }

    fn read_cells(&mut self, name: &str, offset: usize, cells: &mut [u8]) -> Result<()> {
        match self.disk.read(name, offset, cells) {
            Err(error)
                if matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::NotFound) =>
            {
                Err(StoreError::Damaged(Damage::ShortFile(name.into())))
            }
            result => Ok(result?),
        }
    }
}

fn bad_cell(name: &str, index: usize) -> StoreError {
    StoreError::Damaged(Damage::Cell { file: name.into(), index })
}

/// Checksums that hold only for one place in one file.
struct Checksums(Polynomial);

impl Checksums {
    fn new(name: &str) -> Self {
        let digest: [u8; 32] = Sha256::digest(name).into();
        Self(Polynomial::new(&digest.as_chunks().0[0]))
    }

    fn checksum(&self, index: usize, cell: &Cell) -> Word {
        // Counting from 1 keeps a cell of zeros from passing.
        let position = (index as u128 + 1).to_le_bytes();
        let mut sum = *self.0.hash_with(&cell[..CHECKSUM]);
        sum.iter_mut().zip(position).for_each(|(byte, position)| *byte ^= position);
        sum
    }

    fn write(&self, index: usize, cell: &mut Cell) {
        let checksum = self.checksum(index, cell);
        cell[CHECKSUM..].copy_from_slice(&checksum);
    }

    fn is_intact(&self, index: usize, cell: &Cell) -> bool {
        self.checksum(index, cell).ct_eq(&cell[CHECKSUM..]).into()
    }
}

/// Gives the cells that `range` touches, each with the part of its data that the range covers.
fn parts(range: Range<usize>) -> impl ExactSizeIterator<Item = (usize, Range<usize>)> {
    split(range, DATA)
}

/// Gives the bytes of a cell that hold the live bits of `part`, each with the mask of those bits.
fn live_masks(part: Range<usize>) -> impl Iterator<Item = (usize, u8)> {
    split(part, 8)
        .map(|(index, bits)| (DATA + index, ((1u16 << bits.end) - (1 << bits.start)) as u8))
}

fn split(range: Range<usize>, size: usize) -> impl ExactSizeIterator<Item = (usize, Range<usize>)> {
    (range.start / size..range.end.div_ceil(size)).map(move |index| {
        let base = index * size;
        (index, range.start.saturating_sub(base)..(range.end - base).min(size))
    })
}
