//! `qdistill inspect`: how a file is read. It shows no bit, basis or intensity.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde_json::{Value, json};

use super::output::Findings;
use super::{Failure, Output, progress, tags};
use crate::events::{LASER_WARNING, Raw, Side};
use crate::input::tags::{Chunk, Tags};
use crate::input::{self, BasisLabels, Columns, Format, Input, InputError, Reading};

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

pub(super) fn run(args: &Args, output: Output) -> Result<(), Failure> {
    let reading = args.tags.reading()?;
    let as_tags = || Tags::open(&args.file, &reading).and_then(of_tags);
    let as_side = |sends, is_passive| {
        let side = Side { sends, is_passive, ..Side::default() };
        let reading = Reading {
            format: args.format,
            columns: args.columns.clone(),
            basis_labels: args.basis_labels.clone(),
            side,
        };
        input::read(&args.file, &reading, &mut progress::reading()).map(of_bits)
    };
    // A pipe can be read only once, and Bob's rules take more.
    let findings = if args.tags.is_given() {
        as_tags()
    } else if !args.file.is_file() && !args.file.is_dir() {
        as_side(false, false)
    } else {
        let as_bobs =
            |_| as_side(false, false).or_else(|error| as_side(false, true).or(Err(error)));
        as_side(true, false).or_else(as_bobs).or_else(|error| match as_tags() {
            Err(_) if !error.is_of_tags() => Err(error),
            findings => findings,
        })
    };
    output.print_findings(&findings.map_err(Failure::usage)?)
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
        input.warnings.into_iter().filter(|warning| warning != LASER_WARNING).collect(),
    ));
    findings
}

fn of_tags(mut tags: Tags) -> Result<Findings, InputError> {
    let (mut chunk, mut channels) = (Chunk::default(), BTreeMap::<i16, u64>::new());
    let (mut ends, mut steps_back, mut goes_on) = (None, 0u64, true);
    while goes_on {
        goes_on = tags.read(&mut chunk)?;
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
