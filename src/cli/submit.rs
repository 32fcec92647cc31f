//! `qdistill submit`: gives a daemon one batch from a file, as its device.

use std::path::PathBuf;

use super::daemon::{ConfigArg, call};
use super::output::grouped;
use super::{Failure, Output, progress, tags};
use crate::bits::WipedBytes;
use crate::events::Form;
use crate::input::tags::{Chunk, INGEST_BYTES};
use crate::input::{self, BasisLabels, Columns, Format, Reading};
use crate::node::{Kind, token_of};
use crate::proto::{BatchHeader, TagsHeader};
use crate::timing::Channels;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    config: ConfigArg,
    /// The batch's number: new, and the same on both nodes
    #[arg(long, value_name = "N")]
    batch: u64,
    /// This side's sifted bits, events or time tags
    input: PathBuf,
    /// The file's format [default: detected]
    #[arg(long)]
    format: Option<Format>,
    /// Other headers for the events' columns, as index=id,bit=state,basis=base,intensity=level
    #[arg(long, value_name = "MAP")]
    columns: Option<Columns>,
    /// The file's words for basis Z and for X, as in HV,RL
    #[arg(long, value_name = "KEY,OTHER", allow_hyphen_values = true)]
    basis_labels: Option<BasisLabels>,
    /// The link, on a node that has several
    #[arg(long, value_name = "NAME")]
    link: Option<String>,
    /// End the block with this batch, wait for the peer, and print the block's report
    #[arg(long)]
    wait: bool,
    /// Succeed if this very batch was taken before, as after a lost reply
    #[arg(long)]
    retry: bool,
    /// Which detector each channel has, as in 1=Z0,2=Z1,3=X0,4=X1 [default: the link's channels]
    #[arg(long, value_name = "MAP", allow_hyphen_values = true, help_heading = tags::HEADING, conflicts_with_all = ["format", "columns"])]
    channels: Option<String>,
    #[command(flatten, next_help_heading = tags::HEADING)]
    tags: tags::FileArgs,
}

pub(super) fn run(args: &Args, output: Output) -> Result<(), Failure> {
    let config = args.config.load()?;
    let link = config.link(args.link.as_deref())?;
    let settings = link.settings().map_err(Failure::Usage)?;
    let header = BatchHeader {
        link: link.name.clone(),
        number: args.batch,
        wait: args.wait,
        retry: args.retry,
        token: args
            .input
            .metadata()
            .ok()
            .filter(|file| file.is_file())
            .map_or(Vec::new(), |file| token_of(&file)),
        source: Some(settings.source.to_wire()),
        ..Default::default()
    };
    let (report, bits, size, warnings) = if args.channels.is_some() || link.has_channels() {
        let channels = args.channels.clone().unwrap_or_default();
        args.channels
            .iter()
            .try_for_each(|map| map.parse::<Channels>().map(drop))
            .map_err(Failure::Usage)?;
        let (records, gaps) = records(args)?;
        let bits = (records.len() / INGEST_BYTES) as u64;
        let header = BatchHeader { bits, tags: Some(TagsHeader { channels, gaps }), ..header };
        let report = call(&config, Kind::Device, async |client| {
            client.submit_packed(header, records).await
        })?;
        (report, bits, format!("{} tags", grouped(bits)), Vec::new())
    } else {
        let (columns, basis_labels) = (args.columns.clone(), args.basis_labels.clone());
        let reading =
            Reading { format: args.format, columns, basis_labels, side: settings.side(link.role) };
        let input =
            input::read(&args.input, &reading, &mut progress::reading()).map_err(Failure::usage)?;
        progress::announce(&args.input, &input);
        // A daemon that has yet to be upgraded takes only runs.
        let form = if input.format == Format::Events { Form::Planes } else { Form::Runs };
        let report = call(&config, Kind::Device, async |client| {
            client.submit(header, &input.raw, form).await
        })?;
        (report, input.raw.len() as u64, progress::size(&input.raw), input.warnings)
    };
    if let Some(mut report) = report {
        report.warn(warnings);
        return output.print_report(&report);
    }
    let document = serde_json::json!({ "status": "queued", "batch": args.batch, "bits": bits, "warnings": warnings });
    output.print(&document, || {
        let warnings: String =
            warnings.iter().map(|warning| format!("warning: {warning}\n")).collect();
        format!("batch {} is queued: {size}\n{warnings}", args.batch)
    })
}

/// The file's tags in the form that ingest takes, and its gaps. The daemon makes the events.
fn records(args: &Args) -> Result<(WipedBytes, u64), Failure> {
    let (mut tags, mut chunk) = (args.tags.open(&args.input)?, Chunk::default());
    let (mut records, mut goes_on) = (WipedBytes::default(), true);
    while goes_on {
        goes_on = tags.read(&mut chunk).map_err(Failure::usage)?;
        chunk.tags.iter().for_each(|tag| records.push(&tag.to_ingest()));
        if records.len() > u32::MAX as usize {
            return Err(Failure::usage(
                "a batch may have at most 429 million tags: split the file",
            ));
        }
    }
    Ok((records, chunk.gaps))
}
