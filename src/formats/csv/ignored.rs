//! Guesses what a column that is not read may hold, from its name and the shape of its values.

use zeroize::Zeroizing;

use super::cells::whole_number;
use crate::account::{Reason, quoted};
use crate::spelling::spelled_bit;

/// Words to look for in a name. One of up to three letters must stand as a whole word, and a longer
/// one may be anywhere.
type Words = &'static [&'static str];

const LASER: Words = &["intens", "decoy", "mu", "nu", "µ", "μ", "mpn", "nbar", "photon", "vacuum"];
/// These suggest intensities only in Alice's file. In Bob's they are more likely about his
/// detectors.
const BRIGHTNESS: Words = &["level", "lvl", "int", "signal", "power", "atten", "ampl", "bright"];
/// Columns that have two or three values for another reason.
const NO_INTENSITY: Words =
    &["bit", "bits", "basis", "bases", "base", "match", "sift", "error", "bob", "rx", "result"];
const FLAG: Words =
    &["detect", "click", "valid", "lost", "loss", "miss", "receiv", "arriv", "hit", "double", "ok"];
/// Under one of these names, any value but 0 says that something is missing.
const LOSS: Words = &["missed", "lost", "overflow", "invalid", "dropped"];
/// Under one of these names, any 0 says that something is missing.
const SOUND: Words = &["valid", "good", "ok"];
/// A name with one of these is about a property of the setup, even if it also has a word of
/// [`FLAG`].
const PROPERTY: Words = &["detector", "efficien", "transmis", "emission", "prob", "rate"];
/// In a table of time tags, these may mark the rows that are no clicks.
const STATUS: Words = &["type", "kind", "overflow", "error", "status", "flag", "mask", "pattern"];
const INDEX: Words = &[
    "index", "unnamed", "id", "idx", "ind", "i", "n", "no", "nr", "nº", "num", "number", "row",
    "pulse", "slot", "seq", "sequence", "round", "trial", "shot", "qubit", "event", "counter",
];
/// Fewer rows than this have any shape by chance.
const LEAST_ROWS: u64 = 16;

/// A column that is not read, with a summary of its values.
pub(crate) struct IgnoredColumn {
    pub(crate) column: usize,
    name: String,
    /// Digests of its first four different values. They may be the other side's bits.
    values: Zeroizing<[u64; 4]>,
    different: usize,
    /// This is kept for as long as every cell is a whole number.
    numbers: Option<Numbers>,
    rows: u64,
    empty_cells: u64,
    /// The cells that are 0 or false.
    zeros: u64,
}

/// A summary of a column that may number the rows.
#[derive(Default)]
struct Numbers {
    first: u64,
    last: u64,
    least: u64,
    most: u64,
    sum: u128,
    falls: bool,
    /// Whether the first number comes again, as in files that were joined. The column then cannot
    /// be an index.
    restarts: bool,
    /// A digest of the numbers' distances from the first.
    digest: u64,
}

/// How a column numbers the rows. Two columns that agree have equal ones.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Numbering {
    /// A digest of the numbers, which ignores where they start.
    digest: u64,
    /// Whether any number is below the one before.
    pub(super) falls: bool,
}

impl IgnoredColumn {
    pub(crate) fn new(column: usize, name: &str) -> Self {
        Self {
            column,
            name: name.into(),
            values: [0; 4].into(),
            different: 0,
            numbers: Some(Numbers::default()),
            rows: 0,
            empty_cells: 0,
            zeros: 0,
        }
    }

    pub(crate) fn note(&mut self, cell: &[u8]) {
        self.empty_cells += u64::from(cell.is_empty());
        self.zeros += u64::from(spelled_bit(cell) == Some(false));
        if self.different < self.values.len() && !cell.is_empty() {
            let value = cell.iter().fold(0, |digest, &byte| mix(digest, byte.into()));
            let known = self.values[..self.different].iter();
            if !known.fold(false, |found, &known| found | (known == value)) {
                self.values[self.different] = value;
                self.different += 1;
            }
        }
        if let Some(numbers) = &mut self.numbers {
            match whole_number(cell) {
                Some(number) if !numbers.restarts => numbers.note(number, self.rows == 0),
                _ => self.numbers = None,
            }
        }
        self.rows += 1;
    }

    /// Its name, made safe for a terminal or a log.
    pub(crate) fn title(&self) -> String {
        match &*self.name {
            "" => format!("{} (no name)", self.column + 1),
            name => quoted(name),
        }
    }

    /// Why it is left out of a table of time tags.
    pub(crate) fn reason_among_tags(&self) -> Reason {
        let is_status = (self.is_named(STATUS) || self.is_named(&["basis"])) && self.varies();
        let is_flag = self.different == 2 && self.zeros > 0 && !self.is_named(&["bit"]);
        if names_laser(&self.name) && self.varies() {
            Reason::MayBeIntensity
        } else if is_status || is_flag || self.may_mark_rows() {
            Reason::MayMarkRows
        } else {
            Reason::Ignored
        }
    }

    pub(super) fn may_be_intensity(&self, sends: bool) -> bool {
        let has_levels = (2..=3).contains(&self.different) && self.rows >= LEAST_ROWS;
        let is_other = self.is_named(NO_INTENSITY) || self.is_named(FLAG);
        // A name such as photon_id is that of a column that counts.
        let counts = self.different > 3 && self.numbering().is_some();
        let is_named = self.is_named(LASER) || (sends && self.is_named(BRIGHTNESS));
        (is_named && !counts) || (sends && has_levels && !is_other)
    }

    /// Whether it is named like a flag, and has few enough different values to be one.
    pub(super) fn is_flag(&self) -> bool {
        names_flag(&self.name) && self.different < 4
    }

    /// Whether it sets some rows apart, as a flag does that varies, or a column that is nearly always 0.
    pub(super) fn may_mark_rows(&self) -> bool {
        let marked = self.rows - self.zeros - self.empty_cells;
        let is_rare = marked > 0 && self.zeros >= 3 * marked && self.rows >= LEAST_ROWS;
        let is_explained = self.is_named(NO_INTENSITY) || self.is_named(LASER);
        let tells_of_loss = if names_loss(&self.name) {
            marked > 0
        } else {
            self.is_named(SOUND) && self.zeros > 0
        };
        tells_of_loss || (self.is_flag() && self.varies()) || (is_rare && !is_explained)
    }

    fn varies(&self) -> bool {
        self.different + usize::from(self.empty_cells > 0) > 1
    }

    /// How the column numbers the rows, if it looks like an index.
    pub(super) fn numbering(&self) -> Option<Numbering> {
        let numbers = self.numbers.as_ref().filter(|numbers| !numbers.restarts)?;
        let Numbers { least, most, sum, .. } = *numbers;
        let is_every_number = self.rows >= LEAST_ROWS
            && most - least == self.rows - 1
            && 2 * sum == (u128::from(least) + u128::from(most)) * u128::from(self.rows);
        let is_named = self.name.is_empty() || (self.is_named(INDEX) && !self.is_named(&["time"]));
        (is_every_number || is_named)
            .then_some(Numbering { digest: numbers.digest, falls: numbers.falls })
    }

    /// Whether it has no name, and counts the rows from 0 as pandas does, or from 1 as R does.
    pub(super) fn only_counts_rows(&self) -> bool {
        let counts = |numbers: &Numbers| {
            let rises = !numbers.falls && numbers.last - numbers.first == self.rows - 1;
            numbers.first <= 1 && rises
        };
        ["", "Unnamed: 0"].contains(&&*self.name) && self.numbers.as_ref().is_some_and(counts)
    }

    fn is_named(&self, words: Words) -> bool {
        has_any(&self.name, words)
    }
}

/// Whether an array is named for a laser's intensities. A count of photons is not.
pub(crate) fn names_laser(name: &str) -> bool {
    has_any(name, LASER) && (has_any(name, &["mean"]) || !has_any(name, &["photon"]))
}

/// Whether a column or an array is named for detections, double clicks or losses.
pub(crate) fn names_flag(name: &str) -> bool {
    has_any(name, FLAG) && !has_any(name, PROPERTY)
}

/// Whether a column or an array is named for what a device has lost.
pub(crate) fn names_loss(name: &str) -> bool {
    has_any(name, LOSS)
}

fn has_any(name: &str, words: Words) -> bool {
    let name = name.to_lowercase();
    let has_word = |word: &str| name.split(|c: char| !c.is_alphabetic()).any(|own| own == word);
    words.iter().any(|word| if word.len() > 3 { name.contains(word) } else { has_word(word) })
}

impl Numbers {
    fn note(&mut self, number: u64, is_first: bool) {
        if is_first {
            self.first = number;
            self.last = number;
            self.least = number;
        }
        self.restarts |= !is_first & (number == self.first);
        self.falls |= number < self.last;
        self.last = number;
        self.least = self.least.min(number);
        self.most = self.most.max(number);
        self.sum += u128::from(number);
        self.digest = mix(self.digest, number.wrapping_sub(self.first));
    }
}

fn mix(digest: u64, value: u64) -> u64 {
    (digest.rotate_left(23) ^ value).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}
