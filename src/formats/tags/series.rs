//! A folder's files, read one after the other as one recording. Only one is open at a time.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::{mem, vec};

use super::TagReading;
use super::detect::{self, TagFormat};
use super::joins::Joins;
use super::listing::{self, Part};
use super::progress::TagProgress;
use super::records::{Chunk, NextFile, Records};
use crate::account::{Ledger, Reason, Tally};
use crate::folder::quoted_name;
use crate::unpack::{Opened, Wanted, Wrapping};
use crate::{Cause, InputError, TagsError};
use qdistill_core::secrecy::Code;

pub(super) struct Series {
    /// The file that is being read.
    pub(super) path: PathBuf,
    wrapping: Wrapping,
    /// Whether the files' numbering skips something just before that file.
    follows_hole: bool,
    rest: vec::IntoIter<Part>,
    /// The arrays to take from a file that has several.
    columns: Vec<String>,
    is_format_named: bool,
    files: Tally,
    /// The account of the files that have been read to their ends.
    earlier: Ledger,
    joins: Joins,
    progress: TagProgress,
}

impl Series {
    /// Finds the recording among the `entries` of a `folder`, and opens its first file.
    pub(super) fn open(
        folder: &Path,
        entries: Vec<PathBuf>,
        reading: &TagReading,
        progress: &TagProgress,
    ) -> Result<(Self, Opened<'static>), InputError> {
        let (parts, files) = listing::parts(entries, reading);
        for part in &parts {
            progress.expect(fs::metadata(&part.path).map_or(0, |metadata| metadata.len()));
        }
        let mut series = Self {
            path: folder.into(),
            wrapping: Wrapping::default(),
            follows_hole: false,
            rest: parts.into_iter(),
            columns: reading.columns.clone().unwrap_or_default().wanted(),
            is_format_named: reading.format.is_some(),
            files,
            earlier: Ledger::default(),
            joins: Joins::default(),
            progress: progress.clone(),
        };
        let (path, first) =
            series.open_next()?.ok_or_else(|| Cause::from(TagsError::Folder).at(folder))?;
        series.begin(path, &first);
        Ok((series, first))
    }

    /// Checks that the chunk's tags from `first` on go on from those of the earlier files.
    pub(super) fn check(
        &mut self,
        chunk: &mut Chunk,
        first: usize,
        has_unit: bool,
    ) -> Result<(), InputError> {
        let has_paused = self.joins.check(&chunk.tags[first..], has_unit);
        chunk.gaps += u64::from(has_paused.map_err(|cause| Cause::from(cause).at(&self.path))?);
        Ok(())
    }

    /// Hands the next file to `records`, which have read the last to its end. Says whether there was one.
    pub(super) fn advance(
        &mut self,
        records: &mut dyn Records,
        format: TagFormat,
        chunk: &mut Chunk,
    ) -> Result<bool, InputError> {
        let Some((path, opened)) = self.open_next()? else { return Ok(false) };
        let other = self.path.clone();
        let refused = |cause: TagsError| Cause::from(cause).at(&path);
        let is_detectable = !self.is_format_named && !records.is_within_record();
        if !detect::may_follow(format, &opened.head, &opened.name, is_detectable) {
            return Err(refused(TagsError::OtherRun { what: "format", other }));
        }
        if self.follows_hole && format.counts_rollovers() {
            return Err(refused(TagsError::MissingFile(other)));
        }
        let has_header = detect::by_signature(&opened.head).is_some();
        if has_header {
            records.finish(chunk).map_err(|fault| fault.at(&other))?;
        }
        let ledger = self.ledger_of_file(chunk.take_tally());
        self.earlier.append(ledger);
        self.begin(path, &opened);
        let coarse_columns = opened.coarse_columns.clone();
        let reader = Box::new(opened.into_reader());
        let resumed =
            records.resume(NextFile { reader, has_header, coarse_columns, previous: other });
        resumed.map(|()| true).map_err(|fault| fault.at(&self.path))
    }

    /// Enters the account of all the files. `last` is the tally of the last one's records.
    pub(super) fn enter(&self, last: Tally, format: TagFormat, ledger: &mut Ledger) {
        ledger.enter(self.files.clone());
        ledger.append(self.earlier.clone());
        ledger.append(self.ledger_of_file(last));
        self.joins.enter(ledger);
        if format.counts_rollovers() && self.files.used > 1 {
            ledger.raise(
                Code::InputNote,
                "its records hold only the low digits of each time, so they cannot show that a file \
                 is missing, out of order or from another run",
            );
        }
    }

    fn ledger_of_file(&self, records: Tally) -> Ledger {
        let mut ledger = Ledger::default();
        if records.read > 0 {
            ledger.enter(records.within(&quoted_name(&self.path)));
        }
        self.wrapping.around(ledger, None)
    }

    /// Opens the next file that is not empty.
    fn open_next(&mut self) -> Result<Option<(PathBuf, Opened<'static>)>, InputError> {
        for Part { path, follows_hole } in self.rest.by_ref() {
            self.follows_hole |= follows_hole;
            let wanted = Wanted::table(&self.columns);
            let file = File::open(&path).map_err(Cause::from);
            match file.and_then(|file| Opened::new(self.progress.watch(file), &path, None, wanted))
            {
                Ok(opened) => return Ok(Some((path, opened))),
                Err(Cause::Empty) => {
                    self.files.leave_out_named(Reason::Empty, || quoted_name(&path))
                }
                Err(cause) => return Err(cause.at(&path)),
            }
        }
        Ok(None)
    }

    fn begin(&mut self, path: PathBuf, opened: &Opened) {
        self.joins.open(&path, &opened.head, mem::take(&mut self.follows_hole));
        self.files.used += 1;
        self.wrapping = opened.wrapping.clone();
        self.path = path;
    }
}
