//! `qdistill submit`: gives a daemon one batch from a file, as its device.

use std::path::PathBuf;

use super::daemon::{ConfigArg, call};
use super::{Failure, Output, progress};
use crate::input::{self, Columns, Format, Reading};
use crate::node::{Kind, token_of};
use crate::proto::BatchHeader;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    config: ConfigArg,
    /// The batch's number: new, and the same on both nodes
    #[arg(long, value_name = "N")]
    batch: u64,
    /// This side's sifted bits or events
    input: PathBuf,
    /// The file's format [default: detected]
    #[arg(long)]
    format: Option<Format>,
    /// Other headers for the events' columns, as index=id,bit=state,basis=base,intensity=level
    #[arg(long, value_name = "MAP")]
    columns: Option<Columns>,
    /// The link, on a node that has several
    #[arg(long, value_name = "NAME")]
    link: Option<String>,
    /// End the block with this batch, wait for the peer, and print the block's report
    #[arg(long)]
    wait: bool,
    /// Succeed if this very batch was taken before, as after a lost reply
    #[arg(long)]
    retry: bool,
}

pub(super) fn run(args: &Args, output: Output) -> Result<(), Failure> {
    let config = args.config.load()?;
    let link = config.link(args.link.as_deref())?;
    let settings = link.settings().map_err(Failure::Usage)?;
    let side = settings.side(link.role);
    let reading = Reading { format: args.format, columns: args.columns.clone(), side };
    let input =
        input::read(&args.input, &reading, &mut progress::reading()).map_err(Failure::usage)?;
    progress::announce(&args.input, &input);
    let (batch, bits) = (args.batch, input.raw.len() as u64);
    let header = BatchHeader {
        link: link.name.clone(),
        number: batch,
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
    match call(&config, Kind::Device, async |client| client.submit(header, &input.raw).await)? {
        Some(mut report) => {
            report.warn(input.warnings);
            output.print_report(&report)
        }
        None => {
            let warnings = input.warnings;
            let document = serde_json::json!({ "status": "queued", "batch": batch, "bits": bits, "warnings": warnings });
            output.print(&document, || {
                let warnings: String =
                    warnings.iter().map(|warning| format!("warning: {warning}\n")).collect();
                format!("batch {batch} is queued: {}\n{warnings}", progress::size(&input.raw))
            })
        }
    }
}
