//! The `whole` estimate and imperfect devices, between real daemons.

use serde_json::json;

use crate::support::{Pair, wait_until};

#[test]
fn a_flawed_laser_with_a_passive_receiver_makes_key_and_knows_a_replay() {
    let mut pair = Pair::init(&[]);
    for site in pair.sites() {
        site.configure("source = \"qubit\"", "source = \"decoy\"");
        site.configure_link(
            "intensities = [0.5, 0.1, 0]\nprobabilities = [0.7, 0.2, 0.1]\nx_share = [0.45, 0.55]\n\
             intensity_tolerance = 0.02\ndetector_mismatch = 0.02\npassive_splitter = 0.45\ndark_count = 1e-6",
        );
    }
    pair.start();
    let devices = "--events --distance 0 --pulses 500000 --passive-splitter 0.47 --detector-mismatch 0.02 --intensity-error 0.02";
    pair.feed(&format!("{devices} --seed 1 --batches 2"), 0);
    let made =
        pair.feed(&format!("{devices} --seed 2 --first-batch 7 --wait --eve intensities"), 0);
    let report = &made["blocks"][0];
    assert_eq!(
        (&report["batches"], &report["whole"]["rule"]),
        (&json!([1, 2, 7]), &json!("decoy"))
    );
    assert!(report["whole"]["cross_clicks"][1].as_u64() > made["truth"]["cross_clicks"].as_u64());
    assert!((1..3 * 128).contains(&report["test_bits"].as_u64().unwrap()), "{report}");
    pair.bob.collect(&pair.alice.draw(&[]));

    for (options, cause) in [
        ("--seed 1 --first-batch 8", "repeat those of block 1"),
        ("--seed 3 --first-batch 9 --key-basis-share 0.8", "x_share is"),
    ] {
        let refused = pair.feed(&format!("{devices} --wait {options}"), 3);
        assert!(refused["blocks"][0]["message"].as_str().unwrap().contains(cause), "{refused}");
    }
}

#[test]
fn a_noisy_link_shows_its_error_rate_and_goes_over_to_a_b_step() {
    let pair = Pair::running();
    let rate = || {
        let metrics = pair.bob.http("/metrics");
        let line = metrics.lines().find(|line| line.starts_with("qdistill_error_rate{"));
        line.map_or(0.0, |line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
    };
    pair.feed("--bits 500000 --qber 0.12 --seed 1 --wait", 3);
    wait_until("the aborted block's rate shows", || (rate() - 0.12).abs() < 0.02);
    let made = pair.feed("--bits 500000 --qber 0.12 --seed 2 --first-batch 2 --wait", 0);
    assert_eq!(made["blocks"][0]["whole"]["rule"], "b-step");
    pair.alice.collect(&pair.bob.draw(&[]));
}

#[test]
fn a_configuration_that_has_no_rule_does_not_start() {
    for (lines, cause) in [
        ("bit_bias = 0.01", "x_share is missing"),
        ("x_share = \"half\"", "two ends of a range"),
        ("x_share = 0.5\nbit_bias = 0.01\nb_step = true", "ideal devices"),
        ("x_share = 0.5\npassive_splitter = 0.5", "needs dark_count"),
    ] {
        let pair = Pair::init(&[]);
        pair.alice.configure_link(lines);
        pair.alice.run(&["serve"]).fails(2, cause);
    }
}
