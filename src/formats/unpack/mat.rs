//! MAT-files of level 5, which MATLAB writes with `-v6` or `-v7`, as do Octave and SciPy.
//!
//! The crates for them unpack without a limit, and leave out characters and logical arrays.

use std::io::{self, Read};

use flate2::read::ZlibDecoder;

use super::choice::{Array, Arrays, Content, Flaw};
use super::grid::Column;
use super::scalar::{Kind, Scalar};
use super::{Budget, Wrapping, append};
use crate::csv::names_laser;
use crate::stream::{field, fill, for_chunks};
use crate::{Cause, containers};
use qdistill_core::bits::WipedBytes;

const HEADER_BYTES: usize = 128;
const MATRIX: u32 = 14;
const COMPRESSED: u32 = 15;
const CHARACTERS: u32 = 4;
const NUMBERS: std::ops::RangeInclusive<u32> = 6..=15;
const STRUCTURE: u32 = 2;
/// The type of element that a structure lists its fields' names in, and how many of those are looked at.
const LETTERS: u32 = 1;
const MAX_FIELDS: usize = 256;
/// MATLAB's strings, tables and categories, whose data lies in a last variable with no name.
const OPAQUE: u32 = 17;
const COMPLEX: u32 = 0x800;
const MAX_VARIABLES: usize = 1024;
/// Structures and cells are looked into this deep.
const MAX_DEPTH: usize = 16;

const DAMAGED: Cause = Cause::Damaged(containers::MAT);

struct File {
    is_big_endian: bool,
}

/// Whether the header is that of level 5. Version 7.3 starts alike, but is HDF5.
pub(super) fn is_level_5(head: &[u8]) -> bool {
    matches!(head.get(124..HEADER_BYTES), Some(b"\0\x01IM" | b"\x01\0MI"))
}

/// Reads the file's variables, and counts them in `wrapping`.
pub(super) fn variables(
    mut reader: impl Read,
    budget: &Budget,
    wrapping: &mut Wrapping,
) -> Result<Arrays, Cause> {
    let header: [u8; HEADER_BYTES] = field(&mut reader, "the MAT-file's header")?;
    let file = File { is_big_endian: header[126] == b'M' };
    let mut arrays = Arrays::default();
    for _ in 0..MAX_VARIABLES {
        let mut tag = [0; 8];
        if fill(&mut reader, &mut tag)? == 0 {
            return Ok(arrays);
        }
        wrapping.arrays_found += 1;
        let [kind, size] = file.words(&tag);
        let mut element = (&mut reader).take(size.into());
        match kind {
            MATRIX => arrays.push(file.read_matrix(&mut element)?)?,
            COMPRESSED => {
                let mut unpacked = budget.guard(ZlibDecoder::new(&mut element));
                if file.words(&field(&mut unpacked, "a variable")?)[0] != MATRIX {
                    return Err(DAMAGED);
                }
                arrays.push(file.read_matrix(&mut unpacked)?)?;
                io::copy(&mut unpacked, &mut io::sink())?;
            }
            _ => return Err(DAMAGED),
        }
        io::copy(&mut element, &mut io::sink())?;
        if element.limit() > 0 {
            return Err(Cause::Truncated("a variable"));
        }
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

    /// Reads a short element, such as a name.
    fn read_small(&self, reader: &mut impl Read) -> Result<WipedBytes, Cause> {
        let mut bytes = WipedBytes::default();
        self.read_element(&mut reader.take(1024), &mut bytes).map(|_| bytes)
    }

    fn read_lengths(&self, reader: &mut impl Read) -> Result<Vec<u64>, Cause> {
        let read = if self.is_big_endian { u32::from_be_bytes } else { u32::from_le_bytes };
        Ok(self.read_small(reader)?.as_chunks().0.iter().map(|&word| read(word).into()).collect())
    }

    fn read_matrix(&self, mut reader: &mut dyn Read) -> Result<Array, Cause> {
        let flags = *self.read_lengths(&mut reader)?.first().ok_or(DAMAGED)? as u32;
        let class = flags & 0xff;
        let lengths = if class == OPAQUE { Vec::new() } else { self.read_lengths(&mut reader)? };
        let name = String::from_utf8_lossy(&self.read_small(&mut reader)?).into_owned();
        let values = product(&lengths);
        let unreadable = |flaw, values| Content::Unreadable { flaw, values };
        let content = match lengths[..] {
            _ if class == OPAQUE => unreadable(Flaw::MatlabObject, values),
            _ if name.is_empty() => {
                let content = unreadable(Flaw::MatlabObjectData, values / 4);
                return Ok(Array { name: "(strings, categories and tables)".into(), content });
            }
            _ if class != CHARACTERS && !NUMBERS.contains(&class) => {
                let mut fields = Vec::new();
                let inner = self.values_within(reader, MAX_DEPTH, &mut fields)?;
                let content = unreadable(Flaw::Nested, values.max(inner));
                // The account goes by names, and so must hear of a field such as `mu`.
                let telling = fields.iter().find(|field| names_laser(field));
                let name = telling.map_or(name.clone(), |field| format!("{name}.{field}"));
                return Ok(Array { name, content });
            }
            _ if flags & COMPLEX != 0 => unreadable(Flaw::Complex, values),
            [rows, columns] => {
                self.read_values(reader, &name, class, [rows as usize, columns as usize])?
            }
            _ => unreadable(Flaw::Dimensions, values),
        };
        Ok(Array { name, content })
    }

    fn read_values(
        &self,
        mut reader: &mut dyn Read,
        name: &str,
        class: u32,
        shape: [usize; 2],
    ) -> Result<Content, Cause> {
        let mut held = WipedBytes::default();
        let (kind, size) = match self.read_element(&mut reader, &mut held)? {
            1 => (Kind::Signed, 1),
            2 | 16 => (Kind::Unsigned, 1),
            3 => (Kind::Signed, 2),
            4 | 17 => (Kind::Unsigned, 2),
            5 => (Kind::Signed, 4),
            6 | 18 => (Kind::Unsigned, 4),
            7 => (Kind::Float, 4),
            9 => (Kind::Float, 8),
            12 => (Kind::Signed, 8),
            13 => (Kind::Unsigned, 8),
            _ => return Err(DAMAGED),
        };
        let is_text = class == CHARACTERS;
        let kind = if is_text { Kind::Text(size) } else { kind };
        let scalar = Scalar { kind, size, is_big_endian: self.is_big_endian };
        let values = shape[0] as u64 * shape[1] as u64;
        let unreadable = |flaw| Ok(Content::Unreadable { flaw, values });
        // Text with letters beyond ASCII has more bytes than characters.
        match values.checked_mul(size as u64) == Some(held.len() as u64) {
            false if is_text => return unreadable(Flaw::NotAscii),
            false => return Err(DAMAGED),
            true if is_text && shape[0].min(shape[1]) > 1 => {
                return unreadable(Flaw::LetterMatrix);
            }
            true => {}
        }
        match Column::of_array(name, scalar, shape, [1, shape[0]]) {
            Some(columns) => Ok(Content::Columns(columns, held)),
            None => unreadable(Flaw::TooWide),
        }
    }

    /// Counts the values of all the matrices up to the end of `reader`. It also adds the first
    /// names of structures' fields to `fields`.
    fn values_within(
        &self,
        mut reader: &mut dyn Read,
        depth: usize,
        fields: &mut Vec<String>,
    ) -> Result<u64, Cause> {
        let mut sum = 0u64;
        let mut tag = [0; 8];
        while fill(&mut reader, &mut tag)? == tag.len() {
            let [kind, size] = self.words(&tag);
            let size = if kind >> 16 > 0 { 0 } else { u64::from(size).next_multiple_of(8) };
            let mut element = (&mut reader).take(size);
            if kind == MATRIX && size > 0 && depth == 0 {
                sum = sum.saturating_add(size);
            } else if kind == MATRIX && size > 0 {
                let class =
                    self.read_lengths(&mut element)?.first().map(|flags| *flags as u32 & 0xff);
                if class != Some(OPAQUE) {
                    let own = product(&self.read_lengths(&mut element)?);
                    let mut no_fields = Vec::new();
                    let fields =
                        if class == Some(STRUCTURE) { &mut *fields } else { &mut no_fields };
                    sum = sum.saturating_add(own.max(self.values_within(
                        &mut element,
                        depth - 1,
                        fields,
                    )?));
                }
            } else if kind == LETTERS && fields.len() < MAX_FIELDS {
                let mut names = WipedBytes::zeros(size.min(MAX_FIELDS as u64 * 64) as usize);
                fill(&mut element, &mut names)?;
                let names = names
                    .split(|&byte| byte == 0)
                    .filter(|name| (1..64).contains(&name.len()) && name.is_ascii());
                fields.extend(names.map(|name| String::from_utf8_lossy(name).into_owned()));
            }
            io::copy(&mut element, &mut io::sink())?;
        }
        Ok(sum)
    }
}

fn product(lengths: &[u64]) -> u64 {
    lengths.iter().fold(1, |product, &length| product.saturating_mul(length))
}
