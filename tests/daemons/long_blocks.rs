//! Blocks with more pulses than Alice may hold, between real daemons and in `distill`.

use std::fs;
use std::io::Write;

use serde_json::json;

use crate::clients::proto::BlockReport;
use crate::clients::proto::ingest_client::IngestClient;
use crate::clients::{grpc_as, metric};
use crate::laser::{Batch, FRAME, Laser, Optics};
use crate::support::{Pair, run, wait_until};

const BATCH_PULSES: usize = 4 * FRAME;

pub fn optics() -> Optics {
    Optics::lossy(100.0)
}

/// Submits these batches to both daemons, and gives the report if the last asks to `wait`.
pub fn feed(
    pair: &Pair,
    laser: &mut Laser,
    numbers: std::ops::Range<u64>,
    wait: bool,
) -> Option<BlockReport> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        let mut alices_device = IngestClient::new(grpc_as(&pair.alice, "device").await);
        let mut bobs_device = IngestClient::new(grpc_as(&pair.bob, "device").await);
        let mut report = None;
        for number in numbers.clone() {
            let requests = |batch: Batch| {
                tokio_stream::iter(batch.requests(number, wait && number + 1 == numbers.end))
            };
            let [alices, bobs] = laser.batch(BATCH_PULSES).map(requests);
            let replies = tokio::try_join!(alices_device.submit(alices), bobs_device.submit(bobs));
            report = replies.unwrap().0.into_inner().report;
        }
        report
    })
}

#[test]
fn a_block_outgrows_the_queue_shows_its_progress_and_survives_a_stop_but_not_a_crash() {
    let mut pair = Pair::init(&[]);
    for site in pair.sites() {
        site.configure("source = \"qubit\"", &optics().settings());
        site.configure_link(&format!("max_queued_bits = {BATCH_PULSES}"));
    }
    pair.start();
    let mut laser = Laser::new(optics(), 1);
    feed(&pair, &mut laser, 1..4, false);
    wait_until("three batches are gathered", || pair.bob.status()["long_block"]["batches"] == 3);
    let status = pair.alice.status();
    assert_eq!(
        [&status["queued_bits"], &status["long_block"]["wanted_detections"]],
        [0, 1_000_000]
    );
    let detections = status["long_block"]["detections"].as_f64().unwrap();
    assert!(detections > 1e5 && metric(&pair.alice, "long_block_detections") == detections);
    let table = run(["status", "--config", pair.alice.get("config")]).stdout;
    assert!(table.contains("of 1,000,000 detections, from 3 batches"));

    // Either side's stop opens the block with what it has.
    pair.bob.stop();
    pair.bob.start(&[]);
    pair.wait_for_link();
    pair.bob.collect(&pair.alice.draw(&[]));
    feed(&pair, &mut laser, 11..14, false);
    wait_until("three more are gathered", || pair.bob.status()["long_block"]["batches"] == 3);
    pair.alice.stop();
    pair.alice.start(&[]);
    pair.wait_for_link();
    assert_eq!(pair.alice.status()["blocks_ok"], 2);

    feed(&pair, &mut laser, 14..15, false);
    wait_until("the next block has begun", || pair.bob.status()["long_block"]["batches"] == 1);
    pair.alice.kill();
    pair.alice.start(&[]);
    wait_until("Bob has given it up", || pair.bob.status()["blocks_aborted"] == 1);
    assert_eq!(pair.alice.status()["batches_lost"], 1);
    let report = feed(&pair, &mut laser, 15..18, true).unwrap();
    assert_eq!((&report.batches[..], &report.secrecy[..]), (&[15, 16, 17][..], "established"));
}

#[test]
fn shares_of_the_intensities_that_drift_late_in_a_block_are_refused() {
    let mut pair = Pair::init(&[]);
    pair.sites().iter().for_each(|site| site.configure("source = \"qubit\"", &optics().settings()));
    pair.start();
    let cases: [(&[f64], &str); 3] = [
        (&[0.5, 0.51, 0.51], "over the whole block"),
        (&[0.5, 0.51, 0.49], "in one batch"),
        (&[0.5, 0.502, 0.502], ""),
    ];
    for (first, (shares, cause)) in (1..).step_by(3).zip(cases) {
        let report = (first..).zip(shares).filter_map(|(number, &share)| {
            let mut laser =
                Laser::new(Optics { probabilities: vec![share, 1.0 - share], ..optics() }, number);
            feed(&pair, &mut laser, number..number + 1, number == first + 2)
        });
        let report = report.last().unwrap();
        assert!(
            report.message().contains(cause) && (report.secret_bits > 0) == cause.is_empty(),
            "{report:?}"
        );
    }
}

/// Distils one recording of so many frames from files of packed events, and gives the report and the
/// number of Bob's detections.
fn distil(optics: Optics, frames: usize, limit: &str) -> (serde_json::Value, u64) {
    let folder = tempfile::tempdir().unwrap();
    let pulses = frames * FRAME;
    let sides = Laser::new(optics.clone(), 2).batch(pulses);
    for (name, batch) in ["alice.events", "bob.events"].into_iter().zip(&sides) {
        let mut file = fs::File::create(folder.path().join(name)).unwrap();
        let flags = 2 + u64::from(batch.is_alices);
        for part in
            [b"\x89QDEVNT\n", &flags.to_le_bytes()[..], &batch.events.to_le_bytes(), &batch.data]
        {
            file.write_all(part).unwrap();
        }
    }
    let command = format!(
        "{limit} exec {} distill alice.events bob.events --out keys --json --estimate whole --source decoy \
         --intensities 0.54,0.13 --probabilities 0.5,0.5 --x-share {}",
        crate::support::BINARY,
        optics.x_share()
    );
    let output = std::process::Command::new("sh")
        .args(["-c", &command])
        .current_dir(folder.path())
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(report["inputs"][0]["tallies"][0]["used"], json!(pulses));
    (report, sides[1].events)
}

#[test]
fn distill_erases_undetected_pulses_as_it_reads() {
    let (report, detections) = distil(Optics::lossy(300.0), 70, "");
    assert_eq!(
        [&report["detections"], &report["secrecy"]],
        [&json!(detections), &json!("established")]
    );
}

#[test]
#[ignore = "writes 800 MB; .ci/run runs it"]
fn distill_takes_two_billion_pulses_in_little_memory() {
    let (report, detections) = distil(Optics::lossy(1200.0), 2048, "ulimit -v 400000;");
    assert_eq!(
        [&report["detections"], &report["secrecy"]],
        [&json!(detections), &json!("established")]
    );
}
