//! Checks that each file of a folder goes on where the one before it ended.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};

use super::restarts::roughly;
use crate::TagsError;
use crate::account::Ledger;
use crate::folder::quoted_name;
use qdistill_core::bits::WipedVec;
use qdistill_core::secrecy::Code;
use qdistill_core::timing::TimeTag;

const MILLISECOND: i64 = 1_000_000_000;
const SECOND: i64 = 1000 * MILLISECOND;
/// A tagger's own disorder may put a file's first tags this far before the end of the last file.
const MAX_DISORDER: i64 = MILLISECOND;
/// A wait between two files is a pause if it is this many times the longest within the files.
const PAUSE_FACTOR: i64 = 8;
/// Fewer tags than this do not show how long a wait may be by chance.
const LEAST_TAGS: u64 = 32;
/// A file's last tags are kept, to see whether the next file repeats them.
const KEPT_TAGS: usize = 64;

/// What the files so far have shown.
#[derive(Default)]
pub(super) struct Joins {
    /// The file that is being read, until it has given a tag.
    opened: Option<Opening>,
    /// The last file that has given a tag, and the one before it.
    current: Option<Stretch>,
    previous: Option<Stretch>,
    /// The files that have given tags, by the digests of their first bytes.
    digests: HashMap<u64, PathBuf>,
    tags: u64,
    longest_wait: i64,
    pauses: u64,
    first_pause: Option<String>,
    /// The first file before which a number is skipped, although no time is.
    harmless_hole: Option<PathBuf>,
}

struct Opening {
    path: PathBuf,
    digest: u64,
    follows_hole: bool,
}

/// The time that one file covers.
struct Stretch {
    path: PathBuf,
    start: i64,
    end: i64,
    last_tags: WipedVec<TimeTag>,
}

impl Joins {
    /// Notes that the next tags come from a file that starts with `head`.
    pub(super) fn open(&mut self, path: &Path, head: &[u8], follows_hole: bool) {
        let mut hasher = DefaultHasher::new();
        head.hash(&mut hasher);
        let follows_hole = follows_hole || self.opened.take().is_some_and(|last| last.follows_hole);
        self.opened = Some(Opening { path: path.into(), digest: hasher.finish(), follows_hole });
    }

    /// Checks the next tags, and says whether the recording paused before them. The times are in
    /// picoseconds if the file `has_unit`.
    pub(super) fn check(&mut self, tags: &[TimeTag], has_unit: bool) -> Result<bool, TagsError> {
        let Some(start) = tags.iter().map(|tag| tag.time).min() else { return Ok(false) };
        let mut has_paused = false;
        if let Some(opening) = self.opened.take() {
            if let Some(original) = self.digests.insert(opening.digest, opening.path.clone()) {
                return Err(TagsError::SameFile(original));
            }
            self.previous = self.current.take();
            has_paused = self.join(&opening, start, has_unit)?;
            let last_tags = WipedVec::new();
            self.current = Some(Stretch { path: opening.path, start, end: start, last_tags });
        }
        if let Some(previous) = self.previous.as_ref().filter(|previous| start <= previous.end)
            && tags.iter().any(|tag| previous.last_tags.contains(tag))
        {
            return Err(TagsError::RepeatedTags(previous.path.clone()));
        }
        if let Some(current) = &mut self.current {
            self.longest_wait = self.longest_wait.max(current.extend(tags));
        }
        self.tags += tags.len() as u64;
        Ok(has_paused)
    }

    pub(super) fn enter(&self, ledger: &mut Ledger) {
        if let Some(first) = &self.first_pause {
            let message = format!(
                "the recording pauses before {} of its files, first {first}. A click in a pause is not seen, \
                 though its detector remembers it, so eps_sec is not established: record without stopping the tagger",
                self.pauses
            );
            ledger.raise(Code::LostTags, message);
        }
        if let Some(path) = &self.harmless_hole {
            let name = quoted_name(path);
            let message =
                format!("a number is skipped before {name}, but the times go on without a pause");
            ledger.raise(Code::InputNote, message);
        }
    }

    /// Judges the step to a file whose first tag is at `start`, and says whether it is a pause.
    fn join(&mut self, next: &Opening, start: i64, has_unit: bool) -> Result<bool, TagsError> {
        let Some(previous) = &self.previous else { return Ok(false) };
        let other = previous.path.clone();
        let wait = start - previous.end;
        let spelled = |time: i64| if has_unit { roughly(time) } else { format!("{time} ticks") };
        if start < previous.start && wait < 0 && (self.tags >= LEAST_TAGS || -wait > MAX_DISORDER) {
            return Err(TagsError::EarlierFile(other));
        } else if -wait > MAX_DISORDER {
            return Err(TagsError::Overlap { by: spelled(-wait), other });
        } else if next.follows_hole && wait / 2 > self.longest_wait {
            return Err(TagsError::MissingFile(other));
        } else if next.follows_hole {
            self.harmless_hole.get_or_insert_with(|| next.path.clone());
        }
        let is_unusual = self.tags >= LEAST_TAGS && wait / PAUSE_FACTOR > self.longest_wait;
        if !is_unusual || wait <= MILLISECOND {
            return Ok(false);
        }
        if wait > (previous.end - previous.start).clamp(SECOND, 60 * SECOND) {
            return Err(TagsError::LongPause { pause: spelled(wait), other });
        }
        self.pauses += 1;
        self.first_pause.get_or_insert_with(|| {
            format!(
                "for {} between {} and {}",
                spelled(wait),
                quoted_name(&other),
                quoted_name(&next.path)
            )
        });
        Ok(true)
    }
}

impl Stretch {
    /// Takes in the file's next tags, and gives the longest wait for one.
    fn extend(&mut self, tags: &[TimeTag]) -> i64 {
        let mut longest_wait = 0;
        for tag in tags {
            longest_wait = longest_wait.max(tag.time - self.end);
            self.end = self.end.max(tag.time);
        }
        self.last_tags = tags.iter().rev().take(KEPT_TAGS).copied().collect();
        longest_wait
    }
}
