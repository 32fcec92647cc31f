//! ID Quantique's time controllers, which write a file of picoseconds for each channel.

use std::fs::{self, File};
use std::io::{Cursor, Read};
use std::path::Path;

use super::records::{Chunk, Fixed, Records};
use crate::input::stream::Chunks;
use crate::input::{Cause, Fault, TagsError};

const MAX_CHANNELS: usize = 64;

/// The files of one folder, merged by time.
pub(super) struct Channels(Vec<Channel>);

struct Channel {
    records: Box<dyn Records>,
    /// Read, but later than another channel has come.
    waiting: Chunk,
    goes_on: bool,
}

/// That of a file named like `timestamps_C1.bin`.
pub(super) fn channel_of(name: &Path) -> Option<i16> {
    name.file_name()?.to_str()?.strip_suffix(".bin")?.rsplit_once("_C")?.1.parse().ok()
}

/// With a `reference_period`, each time is followed by the number of the reference pulse that it counts from.
pub(super) fn file<'a>(
    mut reader: impl Read + 'a,
    name: &Path,
    reference_period: Option<i64>,
) -> Result<Box<dyn Records + 'a>, Cause> {
    let channel = channel_of(name).ok_or(TagsError::Folder)?;
    if let Some(period) = reference_period {
        return Ok(Fixed::boxed(reader, move |record: [u8; 16], chunk| {
            let [since, pulse] =
                [0, 1].map(|place| i64::from_le_bytes(record.as_chunks().0[place]));
            chunk
                .push(pulse.checked_mul(period).and_then(|start| start.checked_add(since)), channel)
        }));
    }
    let mut start = Chunks::new(&mut reader);
    start.next()?;
    let head = start.into_last();
    let words = || head.as_chunks().0.iter().map(|&word| u64::from_le_bytes(word));
    if !words().is_sorted() && words().skip(1).step_by(2).is_sorted() {
        return Err(TagsError::NoReference.into());
    }
    let decode =
        move |record, chunk: &mut Chunk| chunk.push(Some(i64::from_le_bytes(record)), channel);
    Ok(Fixed::boxed(Cursor::new(head).chain(reader), decode))
}

impl Channels {
    pub(super) fn open(folder: &Path, reference_period: Option<i64>) -> Result<Self, Cause> {
        let (mut channels, mut numbers) = (Vec::new(), Vec::new());
        for entry in fs::read_dir(folder)? {
            let path = entry?.path();
            let Some(number) = channel_of(&path) else { continue };
            if numbers.contains(&number) || numbers.len() == MAX_CHANNELS {
                return Err(TagsError::Folder.into());
            }
            numbers.push(number);
            let records = file(File::open(&path)?, &path, reference_period)?;
            channels.push(Channel { records, waiting: Chunk::default(), goes_on: true });
        }
        if channels.is_empty() { Err(TagsError::Folder.into()) } else { Ok(Self(channels)) }
    }
}

impl Records for Channels {
    fn read(&mut self, chunk: &mut Chunk) -> Result<bool, Fault> {
        for channel in
            self.0.iter_mut().filter(|channel| channel.goes_on && channel.waiting.tags.is_empty())
        {
            channel.goes_on = channel.records.read(&mut channel.waiting)?;
        }
        let open = self.0.iter().filter(|channel| channel.goes_on);
        let reached =
            open.filter_map(|channel| channel.waiting.tags.iter().map(|tag| tag.time).max()).min();
        for Channel { waiting, .. } in &mut self.0 {
            chunk.tags.extend(
                waiting.tags.extract_if(0, |tag| reached.is_none_or(|reached| tag.time <= reached)),
            );
        }
        chunk.tags.sort_unstable_by_key(|tag| (tag.time, tag.channel));
        Ok(reached.is_some())
    }
}
