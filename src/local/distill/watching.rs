//! Telling a [`Watcher`] how far the reading of time tags has come.

use std::cell::RefCell;

use super::Watcher;
use qdistill_core::bits::WipedVec;
use qdistill_core::timing::{
    ReadingSummary, Recording, RecordingError, TagSource, TimeTag, UnusableTags,
};
use qdistill_formats::tags::{TagProgress, Tags};

/// Watches one or two recordings as one.
pub struct TagWatch<'a> {
    watcher: RefCell<&'a mut dyn Watcher>,
    files: RefCell<Vec<TagProgress>>,
}

struct Watched<'a, 'w> {
    recording: Recording<'a>,
    watch: &'a TagWatch<'w>,
    /// The number of reads since the watcher last heard.
    reads: u8,
}

impl<'w> TagWatch<'w> {
    pub fn new(watcher: &'w mut dyn Watcher) -> Self {
        Self { watcher: RefCell::new(watcher), files: RefCell::default() }
    }

    /// Returns the recording of these `tags`, whose reading the watcher hears of.
    pub fn watch<'a>(&'a self, tags: Tags<'a>) -> Recording<'a> {
        self.files.borrow_mut().push(tags.progress());
        Box::new(Watched { recording: tags.into_recording(), watch: self, reads: 0 })
    }
}

impl TagSource for Watched<'_, '_> {
    fn read(&mut self, tags: &mut WipedVec<TimeTag>) -> Result<bool, RecordingError> {
        const READS_FOR_A_CALL: u8 = 16;
        self.reads = (self.reads + 1) % READS_FOR_A_CALL;
        if self.reads == 0 {
            let files = self.watch.files.borrow();
            let sum = |(read, total), (own, size)| (read + own, total + size);
            let (read, total) = files.iter().map(TagProgress::bytes).fold((0, 0), sum);
            self.watch.watcher.borrow_mut().progress(read, total);
        }
        self.recording.read(tags)
    }

    fn summary(&self) -> ReadingSummary {
        self.recording.summary()
    }

    fn sync_period(&self) -> Option<f64> {
        self.recording.sync_period()
    }

    fn refusal(&self, reason: UnusableTags) -> RecordingError {
        self.recording.refusal(reason)
    }
}
