//! `qdistill flush`: erases the batches that wait in a daemon's queue.

use super::daemon::{ConfigArg, call};
use super::{Failure, Output};
use qdistill_client::{Device, Recorder};

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    config: ConfigArg,
    /// The link, on a node that has several
    #[arg(long, value_name = "NAME")]
    link: Option<String>,
}

pub(super) fn run(args: &Args, output: Output) -> Result<(), Failure> {
    let config = args.config.load()?;
    let recorder = Recorder::of(&config, args.link.as_deref())?;
    let link = recorder.link.clone();
    let batches = call(async { Device::of(&config, recorder).await?.flush().await })?;
    output.print(&serde_json::json!({ "link": link, "batches": batches }), || {
        format!("The queue of {link} was flushed. Batches erased: {batches}.\n")
    })
}
