//! What standard error shows while input is read.

use std::io::Write;
use std::path::Path;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::output::grouped;
use crate::input::Input;

const LARGE_FILE_BYTES: u64 = 32 << 20;

/// A callback for the readers, taking the bytes read and the total. It draws a bar for large files, on a terminal.
pub(super) fn reading() -> impl FnMut(u64, u64) {
    let mut bar = None;
    move |read, total| {
        if total >= LARGE_FILE_BYTES {
            let bar = bar.get_or_insert_with(new_bar);
            bar.set_length(total);
            bar.set_position(read);
        }
    }
}

/// Says how a file was read, since a silent misread looks like a bad channel.
pub(super) fn announce(file: &Path, input: &Input) {
    let bits = grouped(input.bits.len() as u64);
    // A closed standard error is no reason to lose a key.
    let _ =
        writeln!(std::io::stderr(), "{}: {bits} bits, read as {}", file.display(), input.format);
}

fn new_bar() -> ProgressBar {
    let style = ProgressStyle::with_template("reading {wide_bar} {bytes}/{total_bytes}");
    ProgressBar::no_length()
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_finish(ProgressFinish::AndClear)
}
