//! The commands, called by the Python package on data in memory. So its keywords, checks and results are theirs.

use std::cell::RefCell;
use std::ffi::OsString;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use clap::{Args, FromArgMatches};
use serde_json::Value;

use super::inspect::Keeper;
use super::{Failure, Output, coincide, distill, hash, inspect, keylength, plan, simulate};
use qdistill_core::bits::{Bits, WipedBytes};
use qdistill_core::events::{Event, Raw};
use qdistill_core::protocol::Role;
use qdistill_core::timing::Tag;
use qdistill_formats::tags::Chunk;
use qdistill_local::distill::{Input, Key, Quiet};

/// What a command gives.
pub struct Answer {
    /// What it would exit with.
    pub code: u8,
    /// What it would print with `--json`.
    pub document: String,
    /// The key, or the arrays of `read` and `hash`.
    pub data: Key,
}

/// Sifted bits are packed. A tag is as ingest takes it. An event is its index in 8 bytes, little-endian,
/// and a byte each for its bit, its basis, its level, and whether that marks a double click and a click in both arms.
#[derive(Default)]
struct Records(WipedBytes);

/// From now on, setting `flag` makes this thread's long calls unwind.
pub fn stop_when(flag: Arc<AtomicBool>) {
    qdistill_core::cores::stop_when(flag);
}

/// Runs `distill`, `coincide`, `keylength`, `plan` or `simulate`. The first two take `inputs` in place of files.
pub fn call(command: &str, flags: &[OsString], inputs: Option<[Input; 2]>) -> Answer {
    answer(|output| {
        inputs.iter().flatten().try_for_each(Input::check)?;
        match (command, inputs) {
            ("distill", Some(inputs)) => {
                return Ok(
                    distill::run_on(inputs, &parse(flags, 2)?, &mut Quiet, output)?.into_wiped()
                );
            }
            ("coincide", Some(inputs)) => coincide::run_on(inputs, &parse(flags, 2)?, output),
            ("keylength", None) => keylength::run(&parse(flags, 0)?, output),
            ("plan", None) => plan::run(&parse(flags, 0)?, output),
            ("simulate", None) => simulate::run(&parse(flags, 0)?, output),
            ("hash", None) => hash::run(&parse(flags, 0)?, output),
            _ => Err(Failure::failed("there is no such call")),
        }
        .map(|()| WipedBytes::default())
    })
}

/// Runs `hash` on these bits, and gives its output packed.
pub fn hash(flags: &[OsString], input: Bits, seed: Bits) -> Answer {
    let operands = [input.into(), seed.into()];
    answer(|_| {
        let args: hash::Args = parse(&[flags, &["--input-string=".into()]].concat(), 0)?;
        Ok(qdistill_core::cores::sharing(|| args.hash(|_| Ok(operands)))?.to_packed())
    })
}

/// Runs `inspect`, and gives what the file holds too.
pub fn read(flags: &[OsString], input: &Input, role: Option<Role>) -> Answer {
    answer(|output| {
        let origin =
            input.origin().ok_or_else(|| Failure::usage("only a file or a table can be read"))?;
        let args: inspect::Args = parse(flags, 1)?;
        let mut records = Records::default();
        output.print_findings(&args.examine(origin, role, &mut Quiet, &mut records)?.document())?;
        Ok(records.0)
    })
}

fn answer(run: impl FnOnce(Output) -> Result<WipedBytes, Failure>) -> Answer {
    let kept = RefCell::new(Value::Null);
    let (code, data) = match run(Output::Kept(&kept)) {
        Ok(data) => (0, data),
        Err(failure) => {
            failure
                .message()
                .into_iter()
                .for_each(|message| *kept.borrow_mut() = serde_json::json!({ "error": message }));
            (failure.exit_code(), WipedBytes::default())
        }
    };
    Answer { code, document: kept.into_inner().to_string(), data: Key::from_wiped(data) }
}

/// The names of so many `files` are made up, and `distill` needs no folder.
fn parse<A: Args + FromArgMatches>(flags: &[OsString], files: usize) -> Result<A, Failure> {
    let command = A::augment_args(clap::Command::new("qdistill"))
        .no_binary_name(true)
        .disable_help_flag(true);
    let command = command
        .mut_args(|arg| if files > 0 && arg.get_id() == "out" { arg.required(false) } else { arg });
    let arguments = std::iter::repeat_n(OsString::from("-"), files).chain(flags.iter().cloned());
    command
        .try_get_matches_from(arguments)
        .and_then(|matches| A::from_arg_matches(&matches))
        .map_err(Failure::usage)
}

impl Keeper for Records {
    fn keep_batch(&mut self, raw: &Raw) -> bool {
        let Raw::Events(events) = raw else {
            let mut has_room = true;
            raw.pack(&mut |bytes| has_room &= self.0.try_push(bytes));
            return has_room;
        };
        events.iter().all(|(index, event)| {
            let level = event.level();
            let [is_double, is_cross] = [Event::DOUBLE_CLICK, Event::CROSS_CLICK]
                .map(|mark| !events.has_intensities() && level == mark);
            let fields =
                [event.bit().into(), event.basis() as u8, level, is_double.into(), is_cross.into()];
            self.0.try_push(&index.to_le_bytes()) && self.0.try_push(&fields)
        })
    }

    fn keep_tags(&mut self, chunk: &Chunk) -> bool {
        let as_in_file = |tag: &Tag| Tag { time: chunk.time_in_file(tag.time), ..*tag };
        chunk.tags.iter().all(|tag| self.0.try_push(&as_in_file(tag).to_ingest()))
    }
}
