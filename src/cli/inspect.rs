//! `qdistill inspect`: how a file is read. It shows no bit, basis or intensity.

use std::path::PathBuf;

use serde_json::Value;

use super::output::{pick, table_of_fields};
use super::progress::Progress;
use super::report::described;
use super::{Failure, Output, tags};
use qdistill_formats::{BasisLabels, Columns, Format, Reading};
use qdistill_lab::inspect::{self, Discard, Inspection};
use qdistill_local::distill::Input;

/// The fields that the table shows, in order. Each kind of data has some of them.
const SHOWN: &[&str] = &[
    "format",
    "unpacked_from",
    "kind",
    "bits",
    "events",
    "pairs_by",
    "first_index",
    "last_index",
    "has_intensities",
    "from_time_tags",
    "columns_used",
    "columns_ignored",
    "read_as",
    "tags",
    "channels",
    "markers",
    "gaps",
    "steps_back",
    "time_unit_ps",
    "sync_period_ps",
    "first_ps",
    "last_ps",
    "seconds",
];

#[derive(clap::Args)]
pub(super) struct Args {
    /// Sifted bits, events or time tags, in a file or a folder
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
    let mut input = Input::file(&args.file);
    input.tag_reading = args.tags.reading()?;
    input.reading = Reading {
        format: args.format,
        columns: args.columns.clone(),
        basis_labels: args.basis_labels.clone(),
        ..Reading::default()
    };
    let inspection = inspect::read(&input, None, &mut Progress::default(), &mut Discard)
        .map_err(Failure::usage)?;
    output.print_result(&inspection, |document| text(&inspection, document))
}

/// Writes the facts, and then a line for each tally and each finding.
fn text(inspection: &Inspection, document: &Value) -> String {
    let mut fields = pick(document, SHOWN);
    fields.extend(inspection.account.iter().map(|tally| ("account", described(tally).into())));
    fields.extend(inspection.findings.iter().map(|finding| {
        let effect = if finding.voids_secrecy { "voids_secrecy" } else { "warning" };
        (effect, finding.message.clone().into())
    }));
    table_of_fields(&fields)
}
