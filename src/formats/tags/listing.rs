//! Which of a folder's files are the parts of one recording, and in which order.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use super::TagReading;
use super::detect::{Likeness, likeness};
use crate::account::{Reason, Tally, Unit};
use crate::folder::quoted_name;
use crate::unpack::{Opened, Wanted};

/// What Windows adds to a folder. Other systems hide theirs behind a dot.
const SYSTEM_FILES: [&str; 2] = ["thumbs.db", "desktop.ini"];

/// One file of a recording.
pub(super) struct Part {
    pub(super) path: PathBuf,
    /// Whether the files' numbering skips something just before this one.
    pub(super) follows_hole: bool,
}

/// A run of digits or of other characters in a file's name.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Token {
    Number(u128),
    Text(String),
}

/// The names of the files that have been seen to hold time tags. A later part may have no header,
/// and then only its name shows that it belongs to them.
#[derive(Default)]
struct Names {
    letters: BTreeSet<String>,
    /// What stands before and after the `aa` with which `split` names its first piece.
    around_suffix: Option<(String, String)>,
}

/// Gives the parts among a folder's `entries` in natural order, and the tally of all the entries. No
/// file is counted as used yet.
pub(super) fn parts(mut entries: Vec<PathBuf>, reading: &TagReading) -> (Vec<Part>, Tally) {
    let mut tally = Tally::of(Unit::Files, entries.len() as u64, 0);
    entries.sort_by_cached_key(|path| (tokens(path), path.clone()));
    for path in entries.extract_if(.., |path| is_of_system(path)) {
        tally.leave_out_named(Reason::SystemFile, || quoted_name(&path));
    }
    // A broken link counts as a file, so that it is refused if it is named like a part.
    let is_file = |path: &Path| fs::metadata(path).map_or(true, |metadata| metadata.is_file());
    let mut sure = Names::default();
    let mut doubtful = Names::default();
    for path in entries.iter().filter(|path| is_file(path)) {
        if !sure.has_like(path) {
            match probe(path, reading) {
                Likeness::Sure => sure.add(path),
                Likeness::Doubtful => doubtful.add(path),
                Likeness::None => {}
            }
        }
    }
    // Where no file can be read, opening a doubtful one will say why.
    let names = if sure.letters.is_empty() { doubtful } else { sure };
    for path in entries.extract_if(.., |path| !is_file(path) || !names.has_like(path)) {
        tally.leave_out_named(Reason::OtherFile, || quoted_name(&path));
    }
    let holes = holes(&entries);
    let parts = entries.into_iter().zip(holes);
    (parts.map(|(path, follows_hole)| Part { path, follows_hole }).collect(), tally)
}

fn probe(path: &Path, reading: &TagReading) -> Likeness {
    if fs::metadata(path).is_ok_and(|metadata| metadata.len() == 0) {
        return Likeness::None;
    }
    let Ok(file) = File::open(path) else { return Likeness::Doubtful };
    let columns = reading.columns.clone().unwrap_or_default().wanted();
    match Opened::new(file, path, None, Wanted::table(&columns)) {
        Ok(opened) => likeness(&opened.head, &opened.name, reading),
        Err(_) => Likeness::Doubtful,
    }
}

/// For each file, whether a number is missing before it. Numbers that do not count the files, such
/// as times of day, have no holes.
fn holes(files: &[PathBuf]) -> Vec<bool> {
    let steps: Vec<_> = files.windows(2).map(|pair| step(&pair[0], &pair[1])).collect();
    let are_counted = steps.contains(&Some(1)) || steps == [Some(2)];
    let holes = steps.into_iter().map(|step| are_counted && step > Some(1));
    [false].into_iter().chain(holes).collect()
}

/// By how much a number has risen, if that is all that tells two names apart.
fn step(earlier: &Path, later: &Path) -> Option<u128> {
    let earlier = tokens(earlier);
    let later = tokens(later);
    let different: Vec<_> =
        earlier.iter().zip(&later).filter(|(one, other)| one != other).collect();
    match different[..] {
        [(Token::Number(from), Token::Number(to))] => to.checked_sub(*from),
        _ => None,
    }
}

/// Cuts a name up so that `run_2` sorts before `run_10`. The extension is left out, so that `run.bin`
/// sorts before `run.1.bin`.
fn tokens(path: &Path) -> Vec<Token> {
    let name = plain_name(path);
    let split = name.rsplit_once('.').filter(|(_, end)| end.starts_with(char::is_alphabetic));
    let stem = split.map_or(&*name, |(stem, _)| stem);
    let runs =
        stem.as_bytes().chunk_by(|one, other| one.is_ascii_digit() == other.is_ascii_digit());
    let token = |run| {
        let text = String::from_utf8_lossy(run);
        text.parse().map_or_else(|_| Token::Text(text.into()), Token::Number)
    };
    runs.map(token).collect()
}

/// A file's name in lower case, as it was before it was compressed.
fn plain_name(path: &Path) -> String {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    name.trim_end_matches(".gz").into()
}

fn letters(path: &Path) -> String {
    plain_name(path).chars().filter(|letter| letter.is_alphabetic()).collect()
}

fn is_of_system(path: &Path) -> bool {
    let name = plain_name(path);
    name.starts_with('.') || SYSTEM_FILES.contains(&&*name)
}

impl Names {
    fn add(&mut self, path: &Path) {
        self.letters.insert(letters(path));
        if let (None, Some((before, after))) =
            (&self.around_suffix, plain_name(path).rsplit_once("aa"))
        {
            self.around_suffix = Some((before.into(), after.into()));
        }
    }

    fn has_like(&self, path: &Path) -> bool {
        let name = plain_name(path);
        let is_piece = |(before, after): &(String, String)| {
            let suffix = name.strip_prefix(before).and_then(|rest| rest.strip_suffix(after));
            suffix.is_some_and(|suffix| suffix.len() == 2)
        };
        self.letters.contains(&letters(path)) || self.around_suffix.as_ref().is_some_and(is_piece)
    }
}
