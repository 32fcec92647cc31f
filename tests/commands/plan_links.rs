//! `qdistill plan` for pairs, uneven receivers, detector memory and a loss that changes with time.

use std::path::Path;

use serde_json::Value;
use tempfile::TempDir;

use crate::support::*;

/// A pass with a fade of 0.2 s.
const FADING: &str = "time_s,loss_db\n0,12\n0.9,5\n0.901,90\n1.1,90\n1.101,5\n2,12\n";

fn command(folder: &Path, line: &str) -> Value {
    run_in(folder, line.split_whitespace().chain(["--json"])).json(0)
}

fn figure(document: &Value, name: &str) -> f64 {
    document[name].as_f64().unwrap_or_else(|| panic!("no {name} in {document}"))
}

fn folder_with_pass() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("pass.csv"), FADING).unwrap();
    folder
}

/// Plans the `link`, simulates it as this kind of `recording`, and distils it with the plan's own
/// flags. The planner chooses the brightness and the window that the link leaves out.
fn check_prediction(link: &str, recording: &str) {
    let folder = folder_with_pass();
    let folder = folder.path();
    let is_pairs = !recording.contains("--events");
    let source = if is_pairs {
        "--pairs"
    } else if link.contains("decoy") {
        ""
    } else {
        "--entangled false"
    };
    let planned = command(folder, &format!("plan --estimate whole {source} {link}"));
    let brightness = match planned["brightness"].as_f64() {
        Some(rate) if !link.contains("--brightness") => format!("--brightness {rate}"),
        _ => String::new(),
    };
    let made =
        command(folder, &format!("simulate --out . --seed 1 {recording} {link} {brightness}"));

    let declared = planned["settings"].as_str().unwrap().split_once("# For distill:").unwrap().1;
    let channels = "--bob-channels 1=Z0,2=Z1,3=X0,4=X1";
    let reading = match (is_pairs, recording.contains("--tags")) {
        (true, _) => format!("{channels} {}", channels.replace("bob", "alice")),
        (false, true) => format!("{channels} --sync-pulses 32768"),
        (false, false) => String::new(),
    };
    let [alice, bob] = ["alice", "bob"].map(|side| made[side].as_str().unwrap());
    let report = command(folder, &format!("distill {alice} {bob} --out keys {declared} {reading}"));
    assert_eq!(report["secrecy"], "established", "{report}");
    for (ours, theirs, tolerance) in
        [("key_bits", "sifted_bits", 0.05), ("secret_bits", "secret_bits", 0.1)]
    {
        let expected = figure(&planned, ours);
        let found = figure(&report, theirs);
        println!("{link}: {theirs} planned {expected}, distilled {found}");
        assert!((expected / found - 1.0).abs() < tolerance, "{planned} against {report}");
    }
    // A report always has both sides' cross clicks, and a plan has those of the passive receivers.
    let from_bob = |list: &Value| -> Vec<f64> {
        list.as_array().into_iter().flatten().rev().filter_map(Value::as_f64).collect()
    };
    let counted = from_bob(&report["whole"]["cross_clicks"]);
    for (side, expected) in from_bob(&planned["cross_clicks"]).into_iter().enumerate() {
        let found = counted[side];
        println!("{link}: cross clicks planned {expected}, counted {found}");
        assert!(
            (expected - found).abs() < 0.05 * found + 4.0 * found.sqrt(),
            "{planned} against {report}"
        );
    }
}

#[test]
fn it_predicts_pairs_at_the_brightness_that_it_chooses() {
    check_prediction("--seconds 0.6 --distance 25 --alice-loss 1", "--tags --qcrypto");
}

#[test]
fn it_predicts_pairs_with_uneven_splitters_afterpulses_and_stray_light() {
    let link = "--seconds 2 --brightness 1e6 --alice-x-probability 0.4 --bob-x-probability 0.3 \
        --afterpulse 0.01 --late-afterpulse 0.004 --dark-count-rate 1e4 --jitter-ns 1";
    check_prediction(link, "--tags --qcrypto");
}

#[test]
fn it_predicts_pairs_through_a_pass_with_a_fade() {
    check_prediction("--loss-table pass.csv --brightness 1.5e6", "--tags --qcrypto");
}

#[test]
fn it_predicts_a_laser_with_a_90_to_10_passive_receiver() {
    let link = "--source decoy --intensities 0.5,0.1,0 --probabilities 0.7,0.25,0.05 --pulses 12000000 \
        --passive-splitter 0.1 --alice-x-probability 0.5 --bob-x-probability 0.1 --misalignment 0.003";
    check_prediction(link, "--events --packed");
}

#[test]
fn it_predicts_active_sides_that_choose_their_bases_differently() {
    let link = "--pulses 600000 --alice-x-probability 0.5 --bob-x-probability 0.2";
    check_prediction(link, "--events --packed");
}

#[test]
fn it_predicts_the_cost_of_detector_memory_with_a_pulsed_source() {
    let link = "--pulses 4000000 --pulse-rate 2e7 --distance 30 --passive-splitter 0.5 --alice-x-probability 0.5 \
        --dead-time-ns 45 --afterpulse 0.005 --dark-count-rate 1e4";
    check_prediction(link, "--events --tags --qcrypto --sync-pulses 32768");
}

#[test]
fn it_predicts_events_through_a_pass_with_a_fade() {
    let link = "--loss-table pass.csv --pulse-rate 1e6 --dark-count-rate 300 --alice-x-probability 0.3 \
        --bob-x-probability 0.3";
    check_prediction(link, "--events --packed");
}

#[test]
fn a_splitter_far_from_even_is_the_share_of_the_arm_x() {
    let folder = tempfile::tempdir().unwrap();
    let plan = |more| {
        command(
            folder.path(),
            &format!("plan --estimate whole --source decoy --distance 50 {more}"),
        )
    };
    let uneven = plan("--passive-splitter 0.1");
    assert!(figure(&uneven, "secret_bits") > 0.0);
    assert_eq!(uneven, plan("--passive-splitter 0.1 --bob-x-probability 0.1"));
    assert_eq!(plan("--passive-splitter 0.45")["bob_x_probability"], 0.5);
}

#[test]
fn the_chosen_brightness_and_window_are_the_tops_of_their_curves() {
    let folder = tempfile::tempdir().unwrap();
    for (against, name) in [("brightness", "brightness"), ("window", "window_ns")] {
        let line = format!(
            "plan --pairs --loss 20 --dark-count-rate 3000 --curves c.csv --against {against}"
        );
        let planned = command(folder.path(), &line);
        let table = std::fs::read_to_string(folder.path().join("c.csv")).unwrap();
        let (header, rows) = table.split_once('\n').unwrap();
        assert_eq!(header, format!("{name},whole_bits_per_second,asymptotic_bits_per_second"));
        let numbers = |row: &str| row.split(',').map(|cell| cell.parse().unwrap()).collect();
        let rows: Vec<Vec<f64>> = rows.lines().map(numbers).collect();
        let top = rows.iter().max_by(|a, b| a[1].total_cmp(&b[1])).unwrap();
        assert!((top[1] / figure(&planned, "bits_per_second") - 1.0).abs() < 0.005, "{planned}");
        assert!((top[0] / figure(&planned, name) - 1.0).abs() < 0.2, "{planned}");
        assert!(rows.iter().all(|row| row[1] <= row[2]) && rows[0][1] < top[1] / 2.0);
    }
}

#[test]
fn a_point_of_a_curve_is_the_plan_of_that_link() {
    let folder = folder_with_pass();
    let link = "plan --loss-table pass.csv --pulse-rate 1e8";
    command(folder.path(), &format!("{link} --curves c.json --plot c.svg"));
    let curves: Value =
        serde_json::from_slice(&std::fs::read(folder.path().join("c.json")).unwrap()).unwrap();
    let planned = command(folder.path(), &format!("{link} --loss {}", curves["added_loss_db"][30]));
    let ratio =
        curves["sample_bits_per_pulse"][30].as_f64().unwrap() / figure(&planned, "bits_per_pulse");
    assert!((ratio - 1.0).abs() < 1e-3, "{planned}");
    assert!(std::fs::read_to_string(folder.path().join("c.svg")).unwrap().contains("Added loss"));
}

#[test]
fn settings_that_would_have_no_effect_or_no_rule_are_refused() {
    let folder = folder_with_pass();
    std::fs::write(folder.path().join("bad.csv"), "time_s,loss_db\n0,30\n1,-30\n").unwrap();
    let pulsed = "plan --source decoy --pulse-rate 1e9 --passive-splitter 0.5 --dead-time-ns 50";
    for (line, cause) in [
        ("plan --afterpulse 0.01", "--afterpulse is for time tags"),
        ("plan --dead-time-ns 50", "needs --pulse-rate"),
        ("plan --dead-time-ns 50 --pulse-rate 1e8", "with --passive-splitter"),
        ("plan --seconds 1", "--seconds needs --pulse-rate"),
        ("plan --dark-count-rate 100", "needs --pulse-rate"),
        ("plan --pairs --estimate sample", "only under the estimate whole"),
        ("plan --pairs --source decoy", "need --source qubit"),
        ("plan --pairs --pulse-rate 1e8", "cannot be used with --pulse-rate"),
        ("plan --pairs --dark-count 1e-5", "give --dark-count-rate"),
        ("plan --pairs --jitter-ns 2", "which is 12 ns"),
        ("plan --pairs --seconds 1e7", "it can last about"),
        ("plan --pairs --bob-x-probability 0.1 --passive-splitter 0.5", "at least 0.5"),
        (&format!("{pulsed} --window-ns 0.6"), "at most 0.5"),
        (&format!("{pulsed} --curves c --against brightness"), "no source of pairs"),
        ("plan --pairs --loss-table bad.csv", "bad.csv, line 3: the loss is -30 dB"),
        ("plan --pairs --loss-table none.csv", "the loss table none.csv"),
        ("plan --pairs --loss-table pass.csv --seconds 1", "cannot be used with"),
        ("plan --pairs --loss-table pass.csv --distance 10", "cannot be used with"),
        ("simulate --out o --events --loss-table pass.csv", "needs --pulse-rate"),
        ("simulate --out o --events --loss-table pass.csv --pulse-rate 1e9", "lasts 2e9 pulses"),
        ("simulate --out o --tags --loss-table pass.csv", "--brightness"),
        ("simulate --out o --tags --brightness 1e10", "from 0 to 200000000"),
        ("simulate --out o --tags --passive-splitter 0.5 --bob-x-probability 0.1", "one arm less"),
    ] {
        run_in(folder.path(), line.split_whitespace()).fails(2, cause);
    }
}
