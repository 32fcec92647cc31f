//! MAT-files of level 5, which MATLAB writes with `-v6` or `-v7`, as do Octave and SciPy.
//!
//! The crates for them unpack without a limit, and leave out characters and logical arrays.

use std::io::{self, Read};

use flate2::read::ZlibDecoder;

use super::grid::{Column, Grid, Scalar};
use super::{Budget, Wanted, append};
use crate::bits::WipedBytes;
use crate::input::stream::{field, fill, for_chunks};
use crate::input::{Cause, containers};

const HEADER_BYTES: usize = 128;
const MATRIX: u32 = 14;
const COMPRESSED: u32 = 15;
const CHARACTERS: u32 = 4;
const NUMBERS: std::ops::RangeInclusive<u32> = 6..=15;
const COMPLEX: u32 = 0x800;
const MAX_VARIABLES: usize = 1024;

const DAMAGED: Cause = Cause::Damaged(containers::MAT);

struct File {
    is_big_endian: bool,
    columns: Vec<Column>,
    held: WipedBytes,
}

/// Version 7.3 is HDF5 behind the same header.
pub(super) fn is_level_5(head: &[u8]) -> bool {
    matches!(head.get(124..HEADER_BYTES), Some(b"\0\x01IM" | b"\x01\0MI"))
}

/// Its vectors and matrices side by side. Structures, cells and tables are left out.
pub(super) fn table(
    mut reader: impl Read,
    wanted: Wanted,
    budget: &Budget,
) -> Result<Grid<io::Empty>, Cause> {
    let header: [u8; HEADER_BYTES] = field(&mut reader, "the MAT-file's header")?;
    let mut file = File {
        is_big_endian: header[126] == b'M',
        columns: Vec::new(),
        held: WipedBytes::default(),
    };
    for _ in 0..MAX_VARIABLES {
        let mut tag = [0; 8];
        if fill(&mut reader, &mut tag)? == 0 {
            return Grid::held(file.columns, file.held, wanted);
        }
        let [kind, size] = file.words(&tag);
        let mut element = (&mut reader).take(size.into());
        match kind {
            MATRIX => file.read_matrix(&mut element)?,
            COMPRESSED => {
                let mut unpacked = budget.guard(ZlibDecoder::new(&mut element));
                if file.words(&field(&mut unpacked, "a variable")?)[0] == MATRIX {
                    file.read_matrix(&mut unpacked)?;
                }
                io::copy(&mut unpacked, &mut io::sink())?;
            }
            _ => return Err(DAMAGED),
        }
        io::copy(&mut element, &mut io::sink())?;
    }
    Err(Cause::Container("a MAT-file with over a thousand variables"))
}

impl File {
    fn words(&self, bytes: &[u8; 8]) -> [u32; 2] {
        let read = if self.is_big_endian { u32::from_be_bytes } else { u32::from_le_bytes };
        [0, 1].map(|place| read(bytes.as_chunks().0[place]))
    }

    /// Appends the next element's data to `out`, and gives its type.
    fn read_element(&self, reader: &mut impl Read, out: &mut WipedBytes) -> Result<u32, Cause> {
        let tag = field(reader, "a variable")?;
        let [kind, size] = self.words(&tag);
        // A short element has its length in the upper half of its type.
        if kind >> 16 > 0 {
            append(out, tag[4..].get(..kind as usize >> 16).ok_or(DAMAGED)?)?;
        } else {
            for_chunks(reader, size.into(), "a variable", |chunk| append(out, chunk))?;
            fill(reader, &mut [0; 8][..size.wrapping_neg() as usize % 8])?;
        }
        Ok(kind & 0xffff)
    }

    fn read_matrix(&mut self, reader: &mut impl Read) -> Result<(), Cause> {
        let mut small = || {
            let mut bytes = WipedBytes::default();
            self.read_element(&mut reader.take(1024), &mut bytes).map(|_| bytes)
        };
        let [flags, _] = self.words(small()?[..].try_into().map_err(|_| DAMAGED)?);
        let class = flags & 0xff;
        if !(class == CHARACTERS || NUMBERS.contains(&class)) || flags & COMPLEX != 0 {
            return Ok(());
        }
        let Ok(lengths) = <[u8; 8]>::try_from(&small()?[..]) else { return Ok(()) };
        let (shape, name) = (self.words(&lengths).map(|length| length as usize), small()?);
        let mut held = std::mem::take(&mut self.held);
        let offset = held.len();
        let (kind, size) = match self.read_element(reader, &mut held)? {
            1 => (b'i', 1),
            2 | 16 => (b'u', 1),
            3 => (b'i', 2),
            4 | 17 => (b'u', 2),
            5 => (b'i', 4),
            6 | 18 => (b'u', 4),
            7 => (b'f', 4),
            9 => (b'f', 8),
            12 => (b'i', 8),
            13 => (b'u', 8),
            _ => return Err(DAMAGED),
        };
        let kind = if class == CHARACTERS { b'c' } else { kind };
        let scalar = Scalar { kind, size, is_big_endian: self.is_big_endian };
        // A note with letters beyond ASCII has more bytes than characters.
        let fits = shape[0].checked_mul(shape[1]).and_then(|count| count.checked_mul(size))
            == Some(held.len() - offset);
        if !fits && class != CHARACTERS {
            return Err(DAMAGED);
        }
        let columns =
            Column::of_array(&String::from_utf8_lossy(&name), scalar, offset, shape, [1, shape[0]]);
        self.columns.extend(columns.into_iter().filter(|_| fits && !name.is_empty()));
        self.held = held;
        Ok(())
    }
}
