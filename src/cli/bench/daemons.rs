//! What two daemons on this machine sustain of the laser link, with TLS and the durable store.

use std::fs;
use std::time::Instant;

use rustix::time::{ClockId, clock_gettime};
use serde::Serialize;

use crate::cli::Failure;
use crate::cli::daemon::host;
use crate::cli::demo::sites::{self, Site};
use crate::speed::{LaserBlock, RECORD_RATE};
use qdistill_client::Batch;
use qdistill_core::events::Events;
use qdistill_core::protocol::Source;
use qdistill_daemon::setup;
use qdistill_link::store::DEFAULT_PADS;
use qdistill_local::distill::Input;

/// The number of blocks that are timed. One more comes first, which takes the fresh pages.
const BLOCKS: u64 = 3;

/// The rates of both daemons together. The devices that feed them run on the same cores.
#[derive(Serialize)]
pub(super) struct Daemons {
    pub(super) key_mbit_per_second: f64,
    /// The key for each CPU-second that the daemons and their devices take together.
    pub(super) key_mbit_per_cpu_second: f64,
    pub(super) cores_for_record_link: f64,
}

pub(super) fn measure(block: &LaserBlock) -> Result<Daemons, Failure> {
    let folder = tempfile::Builder::new().prefix("qdistill-bench-").tempdir();
    let folder = folder
        .map_err(|error| Failure::Failed(format!("cannot make a temporary folder: {error}")))?;
    let files = setup::init(folder.path(), ["127.0.0.1"; 2], 0, DEFAULT_PADS)?;
    for site in &files {
        let text = fs::read_to_string(&site.config).map_err(Failure::failed)?;
        let text = text.replace("source = \"qubit\"", &source_settings(block));
        let text = text.replace("reconciler = \"auto\"", "reconciler = \"cascade\"");
        fs::write(&site.config, text).map_err(Failure::failed)?;
    }
    host(async {
        let sites = sites::start(files).await?;
        let measured = feed(&sites, block).await;
        for site in sites {
            site.node.stop().await;
        }
        measured
    })
}

async fn feed(sites: &[Site], block: &LaserBlock) -> Result<Daemons, Failure> {
    let [alice, bob] = [0, 1].map(|side| &sites[side].devices[0]);
    let mut batches = Vec::new();
    for number in 0..=BLOCKS {
        let [alices, bobs] = block.another(number).map_err(Failure::failed)?;
        batches
            .push([alice.batch(number, as_file(&alices)?)?, bob.batch(number, as_file(&bobs)?)?]);
    }
    let distil = async |[alices, bobs]: &[Batch; 2]| {
        let (report, _) =
            tokio::try_join!(alice.submit_and_wait(alices), bob.submit_and_wait(bobs))?;
        let report = report.filter(|report| report.is_ok());
        report
            .map(|report| report.secret_bits)
            .ok_or_else(|| Failure::failed("the daemons made no key"))
    };
    distil(&batches[0]).await?;
    let began = Instant::now();
    let cpu_before = cpu_seconds();
    let mut key_mbit = 0.0;
    for sides in &batches[1..] {
        key_mbit += distil(sides).await? as f64 / 1e6;
    }
    let key_mbit_per_cpu_second = key_mbit / (cpu_seconds() - cpu_before);
    Ok(Daemons {
        key_mbit_per_second: key_mbit / began.elapsed().as_secs_f64(),
        key_mbit_per_cpu_second,
        cores_for_record_link: RECORD_RATE / key_mbit_per_cpu_second,
    })
}

fn source_settings(block: &LaserBlock) -> String {
    let Source::Decoy(laser) = &block.settings.source else { return String::new() };
    let x_share = block.settings.devices.share.map_or(0.5, |share| share.ends()[0]);
    format!(
        "source = \"decoy\"\nintensities = {:?}\nprobabilities = {:?}\nx_share = {x_share}",
        laser.means(),
        laser.probabilities()
    )
}

/// A client sends a file of packed events as bit planes, as a fast device would.
fn as_file(events: &Events) -> Result<Input, Failure> {
    let mut bytes = Vec::new();
    qdistill_formats::write_events(events, &mut bytes).map_err(Failure::failed)?;
    Ok(Input::contents("batch.events", bytes))
}

fn cpu_seconds() -> f64 {
    let time = clock_gettime(ClockId::ProcessCPUTime);
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}
