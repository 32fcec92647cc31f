//! The laboratory's calls in Rust, against the commands and against what the simulator was asked for.

use std::path::Path;

use qdistill::simulate::{self, EntangledPairs, Laser, Link, PulseClock, Recording, Taggers};
use qdistill::{Estimate, Input, Options, Report, coincide, inspect, key_length, plan};
use serde_json::{Value, to_value};

use crate::support::*;

fn command(folder: &Path, line: &str) -> Value {
    run_in(folder, line.split_whitespace().chain(["--json"])).json(0)
}

fn seeded(recording: Recording) -> simulate::Request {
    let mut request = simulate::Request::new(recording);
    request.seed = Some(1);
    request
}

/// Distils a simulation in memory, and also by the commands from the files that `flags` give.
fn distil_both_ways(recording: Recording, flags: &str) -> (Report, Value) {
    let simulated = qdistill::simulate(&seeded(recording)).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let mut written = command(folder.path(), &format!("simulate --out . --seed 1 {flags}"));
    let fields = written.as_object_mut().unwrap();
    let [alice, bob] = ["alice", "bob"].map(|side| fields.remove(side).unwrap());
    fields.remove("eve");
    // The command's numbers have been through text, so these take the same way.
    let summary = to_value(&simulated.summary).unwrap().to_string();
    assert_eq!(written, serde_json::from_str::<Value>(&summary).unwrap());

    let [alice, bob, declared] =
        [&alice, &bob, &written["distill_with"]].map(|text| text.as_str().unwrap_or(""));
    let theirs = command(folder.path(), &format!("distill {alice} {bob} --out keys {declared}"));
    let ours = qdistill::distill(simulated.alice, simulated.bob, &simulated.options).unwrap();
    (ours.report, theirs)
}

#[test]
fn a_simulation_in_memory_distils_as_its_files_do() {
    let mut flawed = Link::default();
    flawed.pulses = 300_000;
    flawed.detector_mismatch = 0.01;
    let mut ideal = Link::default();
    ideal.pulses = 200_000;
    let mut clock = PulseClock::default();
    clock.pulse_rate = 1e6;
    clock.sync_pulses = 8192;
    for (recording, flags) in [
        (Recording::SiftedBits { bits: 40_000, qber: 0.02 }, "--bits 40000 --qber 0.02"),
        (Recording::Events(flawed), "--events --pulses 300000 --detector-mismatch 0.01"),
        (
            Recording::PulsedTags(ideal, clock, Taggers::default()),
            "--events --tags --pulses 200000 --pulse-rate 1e6 --sync-pulses 8192",
        ),
    ] {
        let (ours, theirs) = distil_both_ways(recording, flags);
        let ours = to_value(ours).unwrap();
        for field in ["detections", "sifted_bits", "estimate", "secrecy", "assumptions"] {
            assert_eq!(ours[field], theirs[field], "{field} of {flags}");
        }
    }
}

#[test]
fn a_declared_share_has_no_rounding_error() {
    let mut link = Link::default();
    link.pulses = 10;
    link.laser = Some(Laser::default());
    link.passive_splitter = Some(0.7);
    let summary = qdistill::simulate(&seeded(Recording::Events(link))).unwrap().summary;
    let flags = summary.distill_with.unwrap().to_string();
    assert!(flags.contains("--x-share 0.3,0.5 --passive-splitter 0.3 "), "{flags}");
}

#[test]
fn coincide_finds_the_simulated_clocks_and_delays() {
    let mut pairs = EntangledPairs::default();
    pairs.seconds = 1.0;
    let mut taggers = Taggers::default();
    taggers.drift_ppm = -3.0;
    taggers.bob_delays_ns = vec![0.0, 0.5, 0.0, -0.5];
    let recorded = qdistill::simulate(&seeded(Recording::EntangledTags(pairs, taggers))).unwrap();
    let found = coincide(recorded.alice, recorded.bob, &coincide::Request::default()).unwrap();
    assert!((found.drift_ppm + 3.0).abs() < 0.01, "{found:?}");
    assert!((found.delays_ns.bob[1] - 0.5).abs() < 0.1, "{found:?}");
    assert!(found.plot().contains("<svg"));
}

#[test]
fn a_planned_block_has_the_length_that_its_counts_give() {
    let mut link = plan::Request::default();
    link.sifted = true;
    let options = Options::new().estimate(Estimate::Whole);
    let planned = plan(&link, &options).unwrap();

    let mut counts = key_length::Request::default();
    counts.key_bits = Some(planned.key_bits);
    counts.key_errors = vec![(planned.key_bits as f64 * planned.error_rate).round() as u64];
    counts.leak_bits = Some(planned.leak_bits);
    assert_eq!(key_length(&counts, &options).unwrap().secret_bits / 8 * 8, planned.secret_bits);
}

#[test]
fn a_wrong_request_gives_an_error_that_can_be_matched() {
    let mut link = plan::Request::default();
    link.distance = f64::NAN;
    let refused = plan(&link, &Options::new());
    assert!(matches!(refused, Err(plan::Error::OutOfRange(cause)) if cause.setting == "distance"));

    let refused = key_length(&key_length::Request::default(), &Options::new());
    assert!(matches!(refused, Err(key_length::Error::Missing { setting: "key_bits", .. })));

    let mut link = Link::default();
    link.drift = 0.1;
    link.drift_period = 0;
    let refused = qdistill::simulate(&seeded(Recording::Events(link)));
    assert!(matches!(refused, Err(simulate::Error::OutOfRange(_))));

    let refused = coincide(Input::tags([]), Input::tags([]), &coincide::Request::default());
    assert!(matches!(refused, Err(coincide::Error::NoChannels)));

    assert!(matches!(inspect(&Input::tags([]), None), Err(inspect::Error::NotAFile)));
}
