//! Time tags, and the interface through which a file format or a device hands them over.

use std::fmt;

use crate::bits::WipedVec;
use crate::proto::Account;
use crate::secrecy::Finding;

/// The size of one time tag in the form that the `Ingest` service takes.
pub const INGEST_BYTES: usize = 10;

/// One detector's click. Its channel is a secret.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct TimeTag {
    /// The time in picoseconds from the recording's origin. It lies within 2^61 of that.
    pub time: i64,
    /// The channel, numbered as the vendor's software shows it.
    pub channel: i16,
}

/// One side's time tags, which are read once from start to end.
pub type Recording<'a> = Box<dyn TagSource + 'a>;

/// Why a recording cannot be read or used, in the words of its reader, which knows the file's name.
pub type RecordingError = Box<dyn std::error::Error + Send + Sync>;

/// A reader of time tags.
pub trait TagSource {
    /// Appends the next time tags, perhaps none, and returns whether the recording goes on.
    fn read(&mut self, tags: &mut WipedVec<TimeTag>) -> Result<bool, RecordingError>;

    /// Says what became of the recording's records, once all of them have been read.
    fn summary(&self) -> ReadingSummary;

    /// The period in picoseconds, if the recording counts sync pulses. Each time is then that count
    /// times this period, plus the delay since the pulse, and time 0 is that of the count 0.
    fn sync_period(&self) -> Option<f64> {
        None
    }

    /// Words the reason for which the receiver refuses this recording.
    fn refusal(&self, reason: UnusableTags) -> RecordingError;
}

/// What a reader knows about a recording apart from its time tags.
pub struct ReadingSummary {
    /// The number of points at which the time tagger says that it lost time tags.
    pub gaps: u64,
    /// The count of every record that was used or left out.
    pub account: Account,
    /// The findings that the file itself has raised.
    pub findings: Vec<Finding>,
}

/// The reason why a receiver cannot use time tags that were read without fault.
#[derive(Debug, Clone, Copy)]
pub enum UnusableTags {
    /// No time tag is on a channel of the receiver's map.
    Unmapped,
    /// A time tag comes too long after a later one to be sorted in.
    Unsorted,
    /// Too many time tags lie within the time that is held back for sorting.
    Crowded,
}

impl TimeTag {
    /// Packs the time tag as the `Ingest` service takes it: the time and then the channel,
    /// little-endian.
    pub fn to_ingest(self) -> [u8; INGEST_BYTES] {
        let mut record = [0; INGEST_BYTES];
        record[..8].copy_from_slice(&self.time.to_le_bytes());
        record[8..].copy_from_slice(&self.channel.to_le_bytes());
        record
    }
}

impl fmt::Debug for TimeTag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tag").field("time", &self.time).finish_non_exhaustive()
    }
}
