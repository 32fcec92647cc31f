//! What standard error shows while input is read.

use std::io::Write;
use std::path::Path;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::output::grouped;
use qdistill_core::events::{LASER_WARNING, Raw};
use qdistill_core::secrecy::Code;
use qdistill_formats::FileData;
use qdistill_local::distill::Watcher;

const LARGE_FILE_BYTES: u64 = 32 << 20;

/// It draws a bar for large files, on a terminal.
#[derive(Default)]
pub(super) struct Progress {
    bar: Option<ProgressBar>,
    /// Whether the command makes no key, so that a key's secrecy needs no warning.
    pub(super) makes_no_key: bool,
}

impl Watcher for Progress {
    fn progress(&mut self, read: u64, total: u64) {
        if total >= LARGE_FILE_BYTES {
            let bar = self.bar.get_or_insert_with(new_bar);
            bar.set_length(total);
            bar.set_position(read);
        }
    }

    /// Says how a file was read, since a silent misread looks like a bad channel.
    fn has_read(&mut self, file: &Path, input: &FileData) {
        self.bar = None;
        let file = file.display();
        let size = size(&input.raw);
        let format = input.format;
        // A closed standard error is no reason to lose a key.
        let _ = writeln!(std::io::stderr(), "{file}: {size}, read as {format}");
        // With --json nobody may read the report's warnings, and this one must be seen.
        if !self.makes_no_key
            && input.findings.iter().any(|finding| finding.code == Code::UndeclaredLaser)
        {
            let _ = writeln!(std::io::stderr(), "warning: {LASER_WARNING}");
        }
    }
}

/// A batch's length, with its unit.
fn size(raw: &Raw) -> String {
    let unit = if raw.shape().span.is_some() { "events" } else { "bits" };
    format!("{} {unit}", grouped(raw.len() as u64))
}

fn new_bar() -> ProgressBar {
    let style = ProgressStyle::with_template("reading {wide_bar} {bytes}/{total_bytes}");
    ProgressBar::no_length()
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_finish(ProgressFinish::AndClear)
}
