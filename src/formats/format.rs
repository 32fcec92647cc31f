//! The names of the file formats.

use std::fmt;
use std::str::FromStr;

/// A way to store sifted bits or events.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// The characters 0 and 1.
    Text,
    /// Eight bits a byte, top bit first.
    Packed,
    /// Eight bits a byte, low bit first.
    PackedLsb,
    /// One byte for each bit.
    Bytes,
    /// Packed, as hex digits.
    Hex,
    /// A NumPy array.
    Npy,
    /// qcrypto's type 3 epoch files.
    Qcrypto,
    /// A key stream of the AIT QKD R10 stack.
    Ait,
    /// A table of events, or of sifted bits.
    Csv,
    /// Events, packed as ingest takes them.
    Events,
}

/// A name that is no [`Format`]'s.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("unknown format `{0:.40}`; the formats are {names}", names = Format::names())]
pub struct UnknownFormat(String);

impl Format {
    pub(crate) const ALL: [Self; 10] = [
        Self::Text,
        Self::Packed,
        Self::PackedLsb,
        Self::Bytes,
        Self::Hex,
        Self::Npy,
        Self::Qcrypto,
        Self::Ait,
        Self::Csv,
        Self::Events,
    ];

    /// The name that `--format` takes.
    pub fn name(self) -> &'static str {
        match self {
            Self::Text => "text",
            Self::Packed => "packed",
            Self::PackedLsb => "packed-lsb",
            Self::Bytes => "bytes",
            Self::Hex => "hex",
            Self::Npy => "npy",
            Self::Qcrypto => "qcrypto",
            Self::Ait => "ait",
            Self::Csv => "csv",
            Self::Events => "events",
        }
    }

    pub(super) fn names() -> String {
        Self::ALL.map(Self::name).join(", ")
    }

    /// Whether the format holds only whole bytes of bits.
    pub(super) fn is_packed(self) -> bool {
        matches!(self, Self::Packed | Self::PackedLsb | Self::Hex | Self::Ait)
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Format {
    type Err = UnknownFormat;

    fn from_str(name: &str) -> Result<Self, UnknownFormat> {
        let found = Self::ALL.into_iter().find(|format| format.name().eq_ignore_ascii_case(name));
        found.ok_or_else(|| UnknownFormat(name.to_owned()))
    }
}
