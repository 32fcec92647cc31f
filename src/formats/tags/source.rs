//! Hands an open file of time tags to a receiver of the core.

use std::mem;

use qdistill_core::bits::WipedVec;
use qdistill_core::timing::{
    ReadingSummary, Recording, RecordingError, TagSource, TimeTag, UnusableTags,
};

use super::{Chunk, Tags};
use crate::TagsError;

struct FileSource<'a> {
    file: Tags<'a>,
    /// It keeps the counts between reads. The tags themselves go to the receiver's buffer.
    chunk: Chunk,
}

impl<'a> Tags<'a> {
    /// Gives the file in the form that a receiver reads.
    pub fn into_recording(self) -> Recording<'a> {
        Box::new(FileSource { file: self, chunk: Chunk::default() })
    }
}

impl TagSource for FileSource<'_> {
    fn read(&mut self, tags: &mut WipedVec<TimeTag>) -> Result<bool, RecordingError> {
        mem::swap(tags, &mut self.chunk.tags);
        let goes_on = self.file.read_more(&mut self.chunk);
        mem::swap(tags, &mut self.chunk.tags);
        Ok(goes_on?)
    }

    fn summary(&self) -> ReadingSummary {
        let (account, findings) = self.file.close(&self.chunk);
        ReadingSummary { gaps: self.chunk.gaps, account, findings }
    }

    fn sync_period(&self) -> Option<f64> {
        self.file.sync_period()
    }

    fn refusal(&self, reason: UnusableTags) -> RecordingError {
        let cause = match reason {
            UnusableTags::Unmapped => TagsError::Unmapped,
            UnusableTags::Unsorted => TagsError::Unsorted,
            UnusableTags::Crowded => TagsError::Crowded,
        };
        self.file.fault(cause).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_receivers_refusal_names_the_file_and_the_remedy() {
        let recording = Tags::of_ingest(&[], 0).into_recording();
        for (reason, words) in [
            (UnusableTags::Unmapped, "no tag on a channel of the map"),
            (UnusableTags::Unsorted, "sort the tags"),
            (UnusableTags::Crowded, "over four million tags"),
        ] {
            let message = recording.refusal(reason).to_string();
            assert!(message.starts_with("the batch") && message.contains(words), "{message}");
        }
    }
}
