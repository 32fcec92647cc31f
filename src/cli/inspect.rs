//! `qdistill inspect`: how a file is read. It shows no bit, basis or intensity.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde_json::{Value, json};

use super::output::Findings;
use super::progress::Progress;
use super::report::described;
use super::{Failure, Output, tags};
use qdistill_core::events::{LASER_WARNING, Raw, Side};
use qdistill_core::proto::{self, Account};
use qdistill_core::protocol::Role;
use qdistill_core::secrecy::{Code, Finding};
use qdistill_formats as formats;
use qdistill_formats::tags::{Chunk, Tags};
use qdistill_formats::{BasisLabels, Columns, FileData, Format, InputError, Origin, Reading};
use qdistill_local::distill::Watcher;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Sifted bits, events or time tags
    file: PathBuf,
    /// The format of bits or events [default: detected]
    #[arg(long)]
    format: Option<Format>,
    /// Other headers for the columns, or their numbers, as in index=id,bit=state,basis=3
    #[arg(long, value_name = "MAP")]
    columns: Option<Columns>,
    /// The file's words for basis Z and for X, as in HV,RL
    #[arg(long, value_name = "KEY,OTHER", allow_hyphen_values = true)]
    basis_labels: Option<BasisLabels>,
    #[command(flatten, next_help_heading = tags::HEADING)]
    tags: tags::FileArgs,
}

/// What a file was found to hold.
pub(super) struct Examined {
    facts: Findings,
    account: Account,
    findings: Vec<Finding>,
}

/// What a program wants of a file beside its findings. Each method says whether there was memory for it.
pub(super) trait Keeper {
    fn keep_batch(&mut self, _raw: &Raw) -> bool {
        true
    }

    fn keep_tags(&mut self, _chunk: &Chunk) -> bool {
        true
    }
}

impl Keeper for () {}

pub(super) fn run(args: &Args, output: Output) -> Result<(), Failure> {
    let examined = args.examine(&(&args.file).into(), None, &mut Progress::default(), &mut ())?;
    output.print_findings(&if output.is_json() { examined.document() } else { examined.table() })
}

impl Args {
    /// Unless its `role` is known, a file is tried as Alice's, as Bob's, and as time tags.
    pub(super) fn examine(
        &self,
        origin: &Origin,
        role: Option<Role>,
        watcher: &mut dyn Watcher,
        keeper: &mut dyn Keeper,
    ) -> Result<Examined, Failure> {
        let reading = self.tags.reading()?;
        let as_tags =
            |keeper: &mut dyn Keeper| of_tags(Tags::open(origin.clone(), &reading)?, keeper);
        if self.tags.is_given() {
            return as_tags(keeper).map_err(Failure::usage);
        }
        // A pipe can be read only once, and Bob's rules take more.
        let senders: &[bool] = match role {
            Some(role) => &[role == Role::Alice],
            None if origin.lasts() => &[true, false],
            None => &[false],
        };
        let sides = senders.iter().flat_map(|&sends| {
            [false, true].map(|is_passive| Side { sends, is_passive, ..Side::default() })
        });
        let mut errors = Vec::new();
        for side in sides.take(if origin.lasts() { usize::MAX } else { 1 }) {
            let columns = self.columns.clone();
            let basis_labels = self.basis_labels.clone();
            let reading = Reading { format: self.format, columns, basis_labels, side };
            match formats::read(origin.clone(), &reading, &mut |read, total| {
                watcher.progress(read, total)
            }) {
                Ok(input) => {
                    if !keeper.keep_batch(&input.raw) {
                        return Err(Failure::usage(InputError::out_of_memory(&origin.path)));
                    }
                    let is_table = !input.columns.is_empty();
                    let mut examined = of_bits(input);
                    let reader = if side.sends { "alice" } else { "bob" };
                    examined.facts.extend(is_table.then(|| ("read_as", reader.into())));
                    return Ok(examined);
                }
                Err(error) if error.is_of_arrays() => return Err(Failure::usage(error)),
                Err(error) => errors.extend((!side.is_passive).then_some(error)),
            }
        }
        let error = errors.pop().expect("one side at least was tried");
        // What opens as time tags is refused as such.
        match origin.lasts().then(|| Tags::open(origin.clone(), &reading)) {
            Some(Ok(tags)) if error.is_of_tags() || error.is_of_folder() => of_tags(tags, keeper),
            Some(Ok(tags)) => of_tags(tags, keeper).or(Err(error)),
            Some(Err(fault))
                if error.is_of_tags() || (error.is_of_folder() && !fault.is_of_folder()) =>
            {
                Err(fault)
            }
            _ => Err(error),
        }
        .map_err(Failure::usage)
    }
}

impl Examined {
    /// For a program.
    pub(super) fn document(self) -> Findings {
        let mut document = self.facts;
        let typed: Vec<proto::Finding> = self.findings.iter().cloned().map(Into::into).collect();
        document.extend([
            ("account", json!(self.account.tallies)),
            ("findings", json!(typed)),
            ("warnings", self.findings.iter().map(|finding| &*finding.message).collect()),
        ]);
        document
    }

    /// For a person, with a line for each tally and each finding.
    fn table(self) -> Findings {
        let mut table = self.facts;
        let tallies = self.account.tallies.iter().map(|tally| ("account", described(tally).into()));
        table.extend(tallies);
        table.extend(self.findings.into_iter().map(|Finding { code, message }| {
            (if code.voids_secrecy() { "voids_secrecy" } else { "warning" }, message.into())
        }));
        table
    }
}

fn of_bits(mut input: FileData) -> Examined {
    let shape = input.raw.shape();
    let mut facts = named(input.format.name(), &input.layers);
    match (&input.raw, shape.span) {
        (Raw::Events(events), Some(span)) => facts.extend([
            ("kind", "events".into()),
            ("events", shape.len.into()),
            ("pairs_by", if span.by_position { "position" } else { "index" }.into()),
            ("first_index", span.first.into()),
            ("last_index", span.end.saturating_sub(1).into()),
            ("has_intensities", events.has_intensities().into()),
        ]),
        _ => facts.extend([("kind", "sifted".into()), ("bits", shape.len.into())]),
    }
    if !input.columns.is_empty() {
        let used = input
            .columns
            .iter()
            .filter_map(|(field, title)| Some(format!("{}={title}", (*field)?)));
        let ignored = input
            .columns
            .iter()
            .filter(|(field, _)| field.is_none())
            .map(|(_, title)| title.clone());
        facts.extend([("columns_used", used.collect()), ("columns_ignored", ignored.collect())]);
    }
    // The source is not known here.
    input.findings.retain(|finding| finding.message != LASER_WARNING);
    Examined { facts, account: input.account, findings: input.findings }
}

fn of_tags(mut tags: Tags, keeper: &mut dyn Keeper) -> Result<Examined, InputError> {
    let mut chunk = Chunk::default();
    let mut channels = BTreeMap::<i16, u64>::new();
    let mut ends = None;
    let mut steps_back = 0u64;
    let mut goes_on = true;
    while goes_on {
        goes_on = tags.read(&mut chunk)?;
        if !keeper.keep_tags(&chunk) {
            return Err(InputError::out_of_memory(tags.path()));
        }
        for tag in chunk.tags.iter() {
            *channels.entry(tag.channel).or_default() += 1;
            let (first, last) = ends.unwrap_or((tag.time, tag.time));
            steps_back += u64::from(tag.time < last);
            ends = Some((first, tag.time));
        }
    }
    let mut findings = tags.findings(&chunk);
    if tags.unit.is_none() {
        findings.push(
            Code::InputNote
                .because("the file does not say the unit of its times: give --time-unit"),
        );
    }
    if channels.is_empty() {
        findings.push(Code::InputNote.because("the file holds no detection"));
    }
    let known = ends.filter(|_| tags.unit.is_some());
    let mut facts = named(tags.format.name(), tags.layers());
    facts.extend([
        ("kind", Value::from("tags")),
        ("tags", channels.values().sum::<u64>().into()),
        ("channels", json!(channels)),
        ("markers", chunk.markers().into()),
        ("gaps", chunk.gaps.into()),
        ("steps_back", steps_back.into()),
        ("time_unit_ps", tags.unit.map(|unit| unit.picoseconds()).into()),
        ("first_ps", known.map(|ends| chunk.time_in_file(ends.0)).into()),
        ("last_ps", known.map(|ends| chunk.time_in_file(ends.1)).into()),
        ("seconds", known.map(|(first, last)| (last - first) as f64 / 1e12).into()),
    ]);
    Ok(Examined { facts, account: tags.account(&chunk), findings })
}

fn named(format: &str, layers: &[&str]) -> Findings {
    vec![("format", format.into()), ("unpacked_from", layers.into())]
}
