//! `qdistill inspect`: how a file is read. It shows no bit, basis or intensity.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde_json::{Value, json};

use super::output::Findings;
use super::progress::Progress;
use super::{Failure, Output, tags};
use crate::distill::Watcher;
use crate::events::{LASER_WARNING, Raw, Side};
use crate::input::tags::{Chunk, Tag, Tags};
use crate::input::{self, BasisLabels, Columns, Format, Input, InputError, Origin, Reading};
use crate::protocol::Role;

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

/// What a program wants of a file beside its findings.
pub(super) trait Keeper {
    fn keep_batch(&mut self, _raw: &Raw) {}
    fn keep_tags(&mut self, _tags: &[Tag]) {}
}

impl Keeper for () {}

pub(super) fn run(args: &Args, output: Output) -> Result<(), Failure> {
    output.print_findings(&args.examine(
        &(&args.file).into(),
        None,
        &mut Progress::default(),
        &mut (),
    )?)
}

impl Args {
    /// Unless its `role` is known, a file is tried as Alice's, as Bob's, and as time tags.
    pub(super) fn examine(
        &self,
        origin: &Origin,
        role: Option<Role>,
        watcher: &mut dyn Watcher,
        keeper: &mut dyn Keeper,
    ) -> Result<Findings, Failure> {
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
            let (columns, basis_labels) = (self.columns.clone(), self.basis_labels.clone());
            let reading = Reading { format: self.format, columns, basis_labels, side };
            match input::read(origin.clone(), &reading, &mut |read, total| {
                watcher.progress(read, total)
            }) {
                Ok(input) => {
                    keeper.keep_batch(&input.raw);
                    let is_table = !input.columns.is_empty();
                    let mut findings = of_bits(input);
                    findings.extend(
                        is_table
                            .then(|| ("read_as", if side.sends { "alice" } else { "bob" }.into())),
                    );
                    return Ok(findings);
                }
                Err(error) => errors.extend((!side.is_passive).then_some(error)),
            }
        }
        let error = errors.pop().expect("one side at least was tried");
        match origin.lasts().then(|| as_tags(keeper)) {
            Some(findings) if findings.is_ok() || error.is_of_tags() => {
                findings.map_err(Failure::usage)
            }
            _ => Err(Failure::usage(error)),
        }
    }
}

fn of_bits(input: Input) -> Findings {
    let (shape, mut findings) = (input.raw.shape(), named(input.format.name(), &input.layers));
    match (&input.raw, shape.span) {
        (Raw::Events(events), Some(span)) => findings.extend([
            ("kind", "events".into()),
            ("events", shape.len.into()),
            ("pairs_by", if span.by_position { "position" } else { "index" }.into()),
            ("first_index", span.first.into()),
            ("last_index", span.end.saturating_sub(1).into()),
            ("has_intensities", events.has_intensities().into()),
        ]),
        _ => findings.extend([("kind", "sifted".into()), ("bits", shape.len.into())]),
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
        findings.extend([("columns_used", used.collect()), ("columns_ignored", ignored.collect())]);
    }
    // The source is not known here.
    findings.push((
        "warnings",
        input.warnings().into_iter().filter(|warning| warning != LASER_WARNING).collect(),
    ));
    findings
}

fn of_tags(mut tags: Tags, keeper: &mut dyn Keeper) -> Result<Findings, InputError> {
    let (mut chunk, mut channels) = (Chunk::default(), BTreeMap::<i16, u64>::new());
    let (mut ends, mut steps_back, mut goes_on) = (None, 0u64, true);
    while goes_on {
        goes_on = tags.read(&mut chunk)?;
        keeper.keep_tags(&chunk.tags);
        for tag in chunk.tags.iter() {
            *channels.entry(tag.channel).or_default() += 1;
            let (first, last) = ends.unwrap_or((tag.time, tag.time));
            steps_back += u64::from(tag.time < last);
            ends = Some((first, tag.time));
        }
    }
    let (mut findings, known) =
        (named(tags.format.name(), &tags.layers), ends.filter(|_| tags.unit.is_some()));
    let warnings = [
        tags.unit
            .is_none()
            .then_some("the file does not say the unit of its times: give --time-unit"),
        channels.is_empty().then_some("the file holds no detection"),
    ];
    findings.extend([
        ("kind", Value::from("tags")),
        ("tags", channels.values().sum::<u64>().into()),
        ("channels", json!(channels)),
        ("markers", chunk.markers.into()),
        ("gaps", chunk.gaps.into()),
        ("steps_back", steps_back.into()),
        ("time_unit_ps", tags.unit.map(|unit| unit.picoseconds()).into()),
        ("first_ps", known.map(|ends| ends.0).into()),
        ("last_ps", known.map(|ends| ends.1).into()),
        ("seconds", known.map(|(first, last)| (last - first) as f64 / 1e12).into()),
        ("warnings", warnings.into_iter().flatten().collect()),
    ]);
    Ok(findings)
}

fn named(format: &str, layers: &[&str]) -> Findings {
    vec![("format", format.into()), ("unpacked_from", layers.into())]
}
