//! What a column that is not read may be, by its name and the shape of its values.

use zeroize::Zeroizing;

use super::cells::whole_number;

/// A name matches a word of up to three letters by having it as a word, and a longer one anywhere.
type Words = &'static [&'static str];

const LASER: Words = &["intens", "decoy", "mu", "nu", "µ", "μ", "mpn", "nbar", "photon", "vacuum"];
/// In Bob's file these are more likely about his detectors.
const BRIGHTNESS: Words = &["level", "lvl", "int", "signal", "power", "atten", "ampl", "bright"];
/// Columns that have two or three values for another reason.
const NO_INTENSITY: Words =
    &["bit", "bits", "basis", "bases", "base", "match", "sift", "error", "bob", "rx", "result"];
const FLAG: Words =
    &["detect", "click", "valid", "lost", "loss", "miss", "receiv", "arriv", "hit", "double", "ok"];
const INDEX: Words = &[
    "index", "unnamed", "id", "idx", "ind", "i", "n", "no", "nr", "nº", "num", "number", "row",
    "pulse", "slot", "seq", "sequence", "round", "trial", "shot", "qubit", "event", "counter",
];
/// Fewer rows than this have any shape by chance.
const LEAST_ROWS: u64 = 16;
const MAX_NAME_CHARS: usize = 40;

pub(super) struct Ignored {
    pub(super) column: usize,
    name: String,
    /// Digests of its first four different values. They may be the other side's bits.
    values: Zeroizing<[u64; 4]>,
    different: usize,
    /// While every cell is a whole number.
    numbers: Option<Numbers>,
    rows: u64,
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
    /// The first comes again, as in files that were joined, so it cannot be an index.
    restarts: bool,
    /// Of their distances from the first.
    digest: u64,
}

impl Ignored {
    pub(super) fn new(column: usize, name: &str) -> Self {
        let (name, values, numbers) = (name.into(), [0; 4].into(), Some(Numbers::default()));
        Self { column, name, values, different: 0, numbers, rows: 0 }
    }

    pub(super) fn note(&mut self, cell: &[u8]) {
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
    pub(super) fn title(&self) -> String {
        match self.name.chars().take(MAX_NAME_CHARS).collect::<String>() {
            name if name.is_empty() => format!("{} (no name)", self.column + 1),
            name => format!("{name:?}"),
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

    pub(super) fn may_mark_detections(&self) -> bool {
        self.is_named(FLAG) && !self.name.to_lowercase().contains("detector") && self.different < 4
    }

    /// If it looks like an index: a digest that ignores where it starts, and whether it ever falls.
    pub(super) fn numbering(&self) -> Option<(u64, bool)> {
        let numbers = self.numbers.as_ref().filter(|numbers| !numbers.restarts)?;
        let Numbers { least, most, sum, .. } = *numbers;
        let is_every_number = self.rows >= LEAST_ROWS
            && most - least == self.rows - 1
            && 2 * sum == (u128::from(least) + u128::from(most)) * u128::from(self.rows);
        let is_named = self.name.is_empty() || (self.is_named(INDEX) && !self.is_named(&["time"]));
        (is_every_number || is_named).then_some((numbers.digest, numbers.falls))
    }

    fn is_named(&self, words: Words) -> bool {
        let name = self.name.to_lowercase();
        let has_word = |word: &str| name.split(|c: char| !c.is_alphabetic()).any(|own| own == word);
        words.iter().any(|word| if word.len() > 3 { name.contains(word) } else { has_word(word) })
    }
}

impl Numbers {
    fn note(&mut self, number: u64, is_first: bool) {
        if is_first {
            (self.first, self.last, self.least) = (number, number, number);
        }
        self.restarts |= !is_first & (number == self.first);
        self.falls |= number < self.last;
        (self.last, self.least, self.most) =
            (number, self.least.min(number), self.most.max(number));
        self.sum += u128::from(number);
        self.digest = mix(self.digest, number.wrapping_sub(self.first));
    }
}

fn mix(digest: u64, value: u64) -> u64 {
    (digest.rotate_left(23) ^ value).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}
