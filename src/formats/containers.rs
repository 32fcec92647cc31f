//! Recognises files that wrap or compress their data, by how they start.
//!
//! Each signature fixes about 32 bits or more, so that packed key bits are seldom mistaken for one.

use super::Cause;

/// A kind of file that holds its data inside some other structure.
#[derive(Clone, Copy)]
pub(super) enum Container {
    Gzip,
    Zip,
    Mat,
    /// A kind that cannot be opened, described in words that follow "is".
    Unsupported(&'static str),
}

pub(super) const ZIP: &str = "a zip archive, such as .npz or .xlsx";
pub(super) const MAT: &str = "a MAT-file";

/// The signatures of the kinds that cannot be opened.
const UNSUPPORTED: &[(&[u8], &str)] = &[
    (b"PK\x05\x06", "an empty zip archive"),
    (b"\xfd7zXZ\0", "compressed with xz"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd"),
    (b"\x04\x22\x4d\x18", "compressed with lz4"),
    (b"LZIP\x01", "compressed with lzip"),
    (b"\x5d\0\0\x80\0", "compressed with lzma"),
    (b"\xff\x06\0\0sNaPpY", "compressed with Snappy"),
    (b"7z\xbc\xaf\x27\x1c", "a 7-Zip archive"),
    (b"Rar!\x1a\x07", "a RAR archive"),
    (b"\x89HDF", "an HDF5 file (read it with h5py, and save its columns with numpy.savez)"),
    (b"MATLAB 7.3", "a MAT-file of version 7.3, which is HDF5 (save it with -v7)"),
    (b"CDF\x01\0", "a netCDF file"),
    (b"CDF\x02\0", "a netCDF file"),
    (b"TDSm", "a TDMS file"),
    (b"PAR1", "a Parquet file"),
    (b"ARROW1", "an Arrow file"),
    (b"SQLite format 3", "an SQLite database"),
    (b"root\0", "a ROOT file"),
    (b"PQTTTR", "a PicoQuant file of time tags"),
    (b"\xac\xed\0\x05", "a serialised Java object"),
    (b"\xd0\xcf\x11\xe0", "an Office file, such as .xls"),
    (b"RIFF", "a RIFF file, such as .wav"),
    (b"\x89PNG", "a PNG image"),
    (b"\xff\xd8\xff\xe0\0", "a JPEG image"),
    (b"%PDF-", "a PDF document"),
    (b"\x7fELF", "a program"),
    (b"Salted__", "encrypted with OpenSSL"),
    (b"age-encryption", "encrypted with age"),
];

/// The kind of container that a file with this start is, if it is any.
pub(super) fn recognise(head: &[u8]) -> Option<Container> {
    if let [0x1f, 0x8b, 8, 0..32, _, _, _, _, 0 | 2 | 4, _, ..] = *head {
        return Some(Container::Gzip);
    }
    match describe_unsupported(head) {
        Some(description) => Some(Container::Unsupported(description)),
        None if head.starts_with(b"PK\x03\x04") => Some(Container::Zip),
        None if head.starts_with(b"MATLAB ") => Some(Container::Mat),
        None => None,
    }
}

impl From<Container> for Cause {
    fn from(container: Container) -> Self {
        Self::Container(match container {
            Container::Gzip => "compressed with gzip",
            Container::Zip => ZIP,
            Container::Mat => MAT,
            Container::Unsupported(description) => description,
        })
    }
}

fn describe_unsupported(head: &[u8]) -> Option<&'static str> {
    match *head {
        [b'B', b'Z', b'h', b'1'..=b'9', b'1', b'A', b'Y', ..] => Some("compressed with bzip2"),
        // Random bits do not compress, so they are stored after their length and its complement.
        [0x78, 0x01 | 0x5e | 0x9c | 0xda, 0 | 1, a, b, c, d, ..] if [a, b] == [!c, !d] => {
            Some("compressed with zlib")
        }
        [0x80, 4 | 5, 0x95, _, _, _, _, 0, 0, 0, 0, ..]
        | [0x80, 3..=5, b'B', _, _, _, 0, ..]
        | [0x80, 2 | 3, b'c', b'n', b'u', b'm', ..]
        | [0x80, 2, b'c', b'_', b'c', b'o', ..] => Some("a Python pickle"),
        _ if is_mat_4(head) => Some("a MAT-file of version 4 (save it with -v7)"),
        _ if head.get(257..262) == Some(b"ustar") => Some("a tar archive"),
        _ => UNSUPPORTED.iter().find(|(start, _)| head.starts_with(start)).map(|&(_, what)| what),
    }
}

/// Whether this is a MAT-file of version 4, which has no signature. It begins with a matrix's type,
/// its lengths, whether it is complex, the length of its name, and that name. Random bytes do so
/// less than once in 2^80 tries.
fn is_mat_4(head: &[u8]) -> bool {
    let Some((fields, rest)) = head.split_first_chunk::<20>() else { return false };
    [u32::from_le_bytes, u32::from_be_bytes].into_iter().any(|read| {
        let field = |place: usize| read(fields.as_chunks().0[place]);
        let is_name = |name: &[u8]| {
            matches!(name, [b'A'..=b'z', letters @ .., 0] if letters.iter().all(u8::is_ascii_graphic))
        };
        let is_type = matches!(field(0), 0..=52 | 1000..=1052);
        is_type && field(3) < 2 && rest.get(..field(4) as usize).is_some_and(is_name)
    })
}

/// If the file starts with a number that counts the bytes or the bits after it, gives that number's
/// width.
pub(super) fn length_prefix(head: &[u8], size: u64) -> Option<usize> {
    [8, 4].into_iter().find(|&width| {
        let Some((prefix, [_, ..])) = head.split_at_checked(width) else { return false };
        let append = |number: u64, &byte: &u8| number << 8 | u64::from(byte);
        let rest = size.saturating_sub(width as u64);
        // Fortran repeats the count at the end.
        let fits = |count: u64| {
            [count, count.saturating_add(width as u64), count.div_ceil(8)].contains(&rest)
        };
        fits(prefix.iter().fold(0, append)) || fits(prefix.iter().rfold(0, append))
    })
}
