//! A link's journal: an append-only file of JSON lines, with every block's report and who took
//! which key ID.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use qdistill_link::Record;
use qdistill_link::store::has_room_for_journal;
use qdistill_os as os;
use qdistill_site::{Config, LinkConfig};

/// Writes one link's journal, and begins a new file when the current one is full.
pub(crate) struct Journal {
    path: PathBuf,
    /// The size at which a new file is begun. The current file and its predecessor each get half of
    /// `max_journal_bytes`.
    file_limit: u64,
    open: Option<(File, u64)>,
    failing: bool,
}

#[derive(serde::Serialize)]
struct Line<'a> {
    time: &'a str,
    #[serde(flatten)]
    record: &'a Record,
}

/// The part of a block's line that is read back.
#[derive(serde::Deserialize)]
struct Outcome {
    block: u64,
    status: String,
    security: Option<String>,
}

impl Journal {
    pub(crate) fn new(config: &Config, link: &LinkConfig) -> Self {
        let path = config.store_of(link).join("journal.jsonl");
        Self { path, file_limit: config.max_journal_bytes / 2, open: None, failing: false }
    }

    /// Appends `records`, and gives a notice if that fails. A failure is logged once, and does not
    /// stop the link, whose keys do not depend on this file.
    pub(crate) fn append(&mut self, records: &[Record]) -> Option<String> {
        let fault = self.write(records).err();
        let fault = fault.map(|error| format!("cannot write {}: {error}", self.path.display()));
        if let Some(fault) = fault.as_ref().filter(|_| !self.failing) {
            tracing::error!("{fault}");
        }
        self.failing = fault.is_some();
        fault
    }

    /// Whether each block that gave key had a short seed, as far as the journal goes back.
    pub(crate) fn short_seeds(&self) -> HashMap<u64, bool> {
        let files = [self.path.with_extension("1.jsonl"), self.path.clone()].map(File::open);
        let lines = files
            .into_iter()
            .flatten()
            .flat_map(|file| BufReader::new(file).split(b'\n').map_while(Result::ok));
        let reports = lines.filter_map(|line| serde_json::from_slice::<Outcome>(&line).ok());
        let made = reports.filter(|report| report.status == "ok");
        made.map(|report| (report.block, report.security.as_deref() == Some("computational")))
            .collect()
    }

    fn write(&mut self, records: &[Record]) -> io::Result<()> {
        let time = OffsetDateTime::now_utc().format(&Rfc3339).map_err(io::Error::other)?;
        let mut lines = Vec::new();
        for record in records {
            serde_json::to_writer(&mut lines, &Line { time: &time, record })?;
            lines.push(b'\n');
        }
        if !has_room_for_journal(self.path.parent().unwrap_or(&self.path), lines.len() as u64) {
            return Err(io::Error::other("the last of the disk is kept for serving key"));
        }
        let (mut file, mut size) = self.open.take().map_or_else(|| self.reopen(), Ok)?;
        if size > 0 && size + lines.len() as u64 > self.file_limit {
            fs::rename(&self.path, self.path.with_extension("1.jsonl"))?;
            (file, size) = self.reopen()?;
        }
        file.write_all(&lines)?;
        self.open = Some((file, size + lines.len() as u64));
        Ok(())
    }

    fn reopen(&self) -> io::Result<(File, u64)> {
        let mut file = os::private_file().create(true).append(true).open(&self.path)?;
        let size = file.metadata()?.len();
        let mut last = *b"\n";
        file.read_at(&mut last, size.saturating_sub(1))?;
        // A crash may have cut the last line short, and it must not spoil the next.
        if last != *b"\n" {
            file.write_all(b"\n")?;
        }
        Ok((file, size))
    }
}
