//! The account of an input: how much was read, how much was used, and why the rest was left out.
//!
//! A reader counts what it reads apart from what it uses, and can leave something out only under a
//! [`Reason`]. Each reason says whether it bears on secrecy, and [`Ledger::close`] raises the findings
//! from that. Totals that do not balance void secrecy too, so a reader that forgets a case fails closed.

use std::path::Path;

use qdistill_core::message;
use qdistill_core::proto;
use qdistill_core::secrecy::{Code, Finding};
use qdistill_core::wording::SettingName;

/// An account or a message names at most this many things of one kind.
const MAX_NAMES: usize = 16;
/// A user's text is quoted up to this many characters.
const MAX_QUOTED: usize = 40;

/// What a [`Tally`] counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Unit {
    Files,
    Sheets,
    Arrays,
    Columns,
    Lines,
    Rows,
    Records,
    Events,
    Bytes,
    Bits,
    /// The bytes after the end of compressed data.
    TrailingBytes,
}

/// Declares [`Reason`], so that none can lack its name or its effect on secrecy.
macro_rules! reasons {
    ($($(#[$meaning:meta])* $variant:ident = $name:literal => $effect:expr,)*) => {
        /// Why something was left out.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub(super) enum Reason {
            $($(#[$meaning])* $variant,)*
        }

        impl Reason {
            pub(super) const ALL: &[Self] = &[$(Self::$variant,)*];

            pub(super) fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            fn effect(self) -> Effect {
                use Effect::{Advises, Counted, Raises};
                match self {
                    $(Self::$variant => $effect,)*
                }
            }
        }
    };
}

/// What it means for secrecy that something was left out.
enum Effect {
    /// It cannot bear on secrecy, and shows only in the account.
    Counted,
    /// It also raises a finding with this code. The text continues the sentence "... left out".
    Raises(Code, &'static str),
    /// The same, with advice that names a setting between two texts.
    Advises(Code, &'static str, SettingName, &'static str),
}

reasons! {
    Header = "header" => Counted,
    Title = "title" => Counted,
    Comment = "comment" => Counted,
    /// A line, sheet or key record with nothing in it.
    Empty = "empty" => Counted,
    /// A further line of a quoted cell.
    Continuation = "continuation" => Counted,
    /// A pulse that Bob missed, or a click mask of 0.
    NoDetection = "no-detection" => Counted,
    /// A marker, a timer tick or a filler.
    Marker = "marker" => Counted,
    /// A record that only says that the tagger's counter has wrapped.
    Rollover = "rollover" => Counted,
    Padding = "padding" => Counted,
    /// An array of a few values.
    Parameter = "parameter" => Counted,
    /// The other party reads it from the same file.
    OtherSide = "other-side" => Counted,
    /// What an operating system adds to an archive or a folder.
    SystemFile = "system-file" => Counted,
    /// A column whose name and values give no cause for doubt.
    Ignored = "ignored" => Counted,
    ShortArray = "short-array" => Raises(Code::InputNote, ", as too short to describe the rows that were read"),
    OtherFile = "other-file" => Raises(Code::InputNote, ", as not named like the folder's data"),
    /// Epochs at the recording's end that only one side has. A gap is a finding of its own.
    Unpaired = "unpaired" => Raises(Code::InputNote, ", since the other side lacks those epochs"),
    Torn = "torn" => Raises(Code::InputNote, ", since the file ends in the middle of its last record"),
    BeyondCount = "beyond-count" => Raises(Code::InputNote, ", after the number that the header announces"),

    MayBeIntensity = "may-be-intensity" => Raises(
        Code::UndeclaredLaser,
        ", which may hold a laser's intensities. If so, name Alice's in her column map \
         (intensity=HEADER) and set the source to decoy; if not, remove it"
    ),
    MayMarkRows = "may-mark-rows" => Advises(
        Code::UnreadData,
        ", which may say which rows are detections, double clicks or losses, but every row was \
         taken as it stands. So eps_sec is not established. In events, leave a missed pulse's bit \
         empty and write a double click as `both`. In time tags, name a column of event types with ",
        SettingName("tag_columns"),
        " type=HEADER. Remove it if it is something else"
    ),
    UnreadArray = "unread-array" => Raises(
        Code::UnreadData,
        ", for a length or a type that does not fit the arrays that were read. It is long enough \
         to describe their rows, so eps_sec is not established. Save the columns as vectors of one \
         length, and nothing long beside them"
    ),
    UnreadChannel = "unread-channel" => Raises(
        Code::UnreadData,
        ", though named for a channel that no other file has. If that is a detector's, eps_sec is \
         not established. Give all the channels' files one form"
    ),
    MissingValue = "missing-value" => Raises(
        Code::UnreadData,
        ", as an empty cell or a spreadsheet's #### among the bits. A bit may be missing, and Eve \
         may have chosen which, so eps_sec is not established"
    ),
    SkippedData = "skipped-data" => Raises(
        Code::UnreadData,
        ", which look like data but stand in a comment, in a quoted cell or above the header. Data \
         that was picked by hand is no fair sample, so eps_sec is not established"
    ),
    /// A tagger's report of an error, an overflow or missed events, and the tags within an overflow.
    Overflow = "overflow" => Raises(
        Code::LostTags,
        ", where the tagger reports an overflow or lost tags. If it lost more of one detector's \
         than of another's, eps_sec is not established: lower the count rate"
    ),
    UnknownRecord = "unknown-record" => Raises(
        Code::UnreadData,
        ", of a kind that the format does not define. They may be clicks, so eps_sec is not established"
    ),
    /// The difference, if the totals do not balance.
    Unaccounted = "unaccounted" => Raises(
        Code::UnreadData,
        " or counted twice, for no known reason, so eps_sec is not established. This is a fault of qdistill"
    ),
}

/// The count of one kind of thing.
#[derive(Debug, Clone)]
pub(super) struct Tally {
    unit: Unit,
    /// This is counted where the input is cut into items. It is never worked out from the other
    /// counts, or a missed case could not show.
    pub(super) read: u64,
    pub(super) used: u64,
    /// How many were left out for each reason, in the order of [`Reason::ALL`].
    left_out: [u64; Reason::ALL.len()],
    names: Vec<(Reason, String)>,
}

/// The tallies of one input, and the findings that do not follow from them.
#[derive(Debug, Clone, Default)]
pub(super) struct Ledger {
    tallies: Vec<Tally>,
    /// The findings, whose messages do not name the file yet.
    findings: Vec<Finding>,
}

impl Unit {
    fn name(self) -> &'static str {
        match self {
            Self::Files => "files",
            Self::Sheets => "sheets",
            Self::Arrays => "arrays",
            Self::Columns => "columns",
            Self::Lines => "lines",
            Self::Rows => "rows",
            Self::Records => "records",
            Self::Events => "events",
            Self::Bytes => "bytes",
            Self::Bits => "bits",
            Self::TrailingBytes => "trailing-bytes",
        }
    }
}

impl Tally {
    pub(super) fn new(unit: Unit) -> Self {
        Self::of(unit, 0, 0)
    }

    pub(super) fn of(unit: Unit, read: u64, used: u64) -> Self {
        Self { unit, read, used, left_out: [0; Reason::ALL.len()], names: Vec::new() }
    }

    #[inline]
    pub(super) fn leave_out(&mut self, reason: Reason, count: u64) {
        self.left_out[reason as usize] += count;
    }

    /// Leaves out one item. `name` is called only for the first few of each reason.
    pub(super) fn leave_out_named(&mut self, reason: Reason, name: impl FnOnce() -> String) {
        self.leave_out(reason, 1);
        if self.count(reason) <= MAX_NAMES as u64 {
            self.names.push((reason, name()));
        }
    }

    /// Leaves out the line with this number.
    pub(super) fn leave_out_line(&mut self, reason: Reason, line: u64) {
        match reason.effect() {
            Effect::Counted if reason != Reason::Title => self.leave_out(reason, 1),
            _ => self.leave_out_named(reason, || format!("line {line}")),
        }
    }

    pub(super) fn count(&self, reason: Reason) -> u64 {
        self.left_out[reason as usize]
    }

    /// Adds the counts of another part of the same input.
    pub(super) fn add(&mut self, other: &Self) {
        self.read += other.read;
        self.used += other.used;
        for &reason in Reason::ALL {
            let room = MAX_NAMES.saturating_sub(self.names_of(reason).len());
            let names = other.names_of(reason).into_iter().take(room);
            self.names.extend(names.map(|name| (reason, name)));
            self.leave_out(reason, other.count(reason));
        }
    }

    /// Says in which of a folder's files the items with names are.
    pub(super) fn within(mut self, file: &str) -> Self {
        self.names.iter_mut().for_each(|(_, name)| *name = format!("{name} of {file}"));
        self
    }

    fn names_of(&self, reason: Reason) -> Vec<String> {
        let named = self.names.iter().filter(|(own, _)| *own == reason);
        named.map(|(_, name)| name.clone()).collect()
    }

    /// Counts any difference between the totals as [`Reason::Unaccounted`].
    fn balance(&mut self) {
        let explained = self.used + self.left_out.iter().sum::<u64>();
        let difference = self.read.abs_diff(explained);
        self.leave_out(Reason::Unaccounted, difference);
        self.read = explained + difference;
    }

    fn reasons(&self) -> impl Iterator<Item = Reason> {
        Reason::ALL.iter().copied().filter(|&reason| self.count(reason) > 0)
    }

    fn finding(&self, reason: Reason) -> Option<Finding> {
        let (code, why) = match reason.effect() {
            Effect::Counted => return None,
            Effect::Raises(code, why) => (code, why.into()),
            Effect::Advises(code, before, setting, after) => {
                (code, format!("{before}{setting}{after}"))
            }
        };
        let count = self.count(reason);
        let names = self.names_of(reason);
        let more = if count > names.len() as u64 { ", ..." } else { "" };
        let which =
            if names.is_empty() { String::new() } else { format!(" ({}{more})", names.join(", ")) };
        let verb = if count == 1 { "was" } else { "were" };
        let unit = self.unit.name();
        Some(code.because(format!("{count} of its {unit}{which} {verb} left out{why}")))
    }

    fn to_proto(&self) -> proto::Tally {
        let left_out = |reason: Reason| {
            message!(proto::LeftOut {
                reason: reason.name().into(),
                count: self.count(reason),
                names: self.names_of(reason),
            })
        };
        message!(proto::Tally {
            unit: self.unit.name().into(),
            read: self.read,
            used: self.used,
            left_out: self.reasons().map(left_out).collect(),
        })
    }
}

impl Ledger {
    /// Adds a tally. If there is one of the same unit already, the two are summed.
    pub(super) fn enter(&mut self, tally: Tally) {
        match self.tallies.iter_mut().find(|known| known.unit == tally.unit) {
            Some(known) => known.add(&tally),
            None => self.tallies.push(tally),
        }
    }

    pub(super) fn raise(&mut self, code: Code, message: impl Into<String>) {
        self.findings.push(code.because(message));
    }

    pub(super) fn append(&mut self, other: Self) {
        other.tallies.into_iter().for_each(|tally| self.enter(tally));
        self.findings.extend(other.findings);
    }

    /// Removes from the account the header line that was made up for arrays, so that they could be
    /// read as a table.
    pub(super) fn forget_header(&mut self) {
        let has_header = |tally: &&mut Tally| tally.count(Reason::Header) > 0;
        if let Some(tally) = self.tallies.iter_mut().find(has_header) {
            tally.read = tally.read.saturating_sub(1);
            tally.left_out[Reason::Header as usize] -= 1;
        }
    }

    /// Gives the balanced account, and the findings, each of which begins with the file's name.
    pub(super) fn close(mut self, path: &Path) -> (proto::Account, Vec<Finding>) {
        for tally in &mut self.tallies {
            tally.balance();
            self.findings.extend(tally.reasons().filter_map(|reason| tally.finding(reason)));
        }
        for finding in &mut self.findings {
            finding.message = format!("{}: {}", path.display(), finding.message);
        }
        let tallies = self.tallies.iter().map(Tally::to_proto).collect();
        (message!(proto::Account { side: String::new(), tallies }), self.findings)
    }
}

/// Quotes a user's text, cut short and made safe for a terminal or a log.
pub(super) fn quoted(text: &str) -> String {
    match text.char_indices().nth(MAX_QUOTED) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// Lists the first few of these names, each as [`quoted`] gives it.
pub(super) fn listed(names: &[String]) -> String {
    let mut shown: Vec<_> = names.iter().take(MAX_NAMES).map(|name| quoted(name)).collect();
    shown.extend((names.len() > MAX_NAMES).then(|| format!("{} in all", names.len())));
    shown.join(", ")
}
