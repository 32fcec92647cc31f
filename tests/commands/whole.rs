//! `--estimate whole` in `distill`, `keylength`, `plan` and `simulate`.

use std::path::Path;

use serde_json::Value;

use crate::support::{Run, run_in};

const LASER: &str = "--source decoy --intensities 0.5,0.1,0 --probabilities 0.7,0.2,0.1";

fn run(folder: &Path, command: &str) -> Run {
    run_in(folder, command.split_whitespace())
}

fn distill(folder: &Path, extension: &str, options: &str) -> Run {
    drop(std::fs::remove_dir_all(folder.join("key")));
    run(folder, &format!("distill alice.{extension} bob.{extension} --out key --json {options}"))
}

fn listed(list: &Value) -> String {
    list.to_string().replace(['[', ']'], "")
}

#[test]
fn flawed_devices_give_the_key_that_keylength_says_and_each_flaw_has_its_cost() {
    let folder = tempfile::tempdir().unwrap();
    let flaws =
        "--passive-splitter 0.47 --detector-mismatch 0.02 --intensity-error 0.02 --bit-bias 0.004";
    let told = run(
        folder.path(),
        &format!(
            "simulate --out . --events --distance 0 --pulses 1000000 --seed 1 {LASER} {flaws}"
        ),
    );
    let options = told.stdout.split_once("distill with").unwrap().1.replace("--key-basis Z", "");
    let report = distill(folder.path(), "csv", &format!("{options} --reconciler cascade")).json(0);
    let whole = &report["whole"];
    let decoy = &report["decoy"];
    let costs = whole["imperfections"].as_array().unwrap();
    assert!(
        costs.len() == 4 && costs.iter().all(|flaw| flaw["cost_bits"].as_u64() > Some(100)),
        "{report}"
    );
    assert!(
        report["assumptions"].to_string().contains("at least 0.47") && report["test_bits"] == 0
    );

    let counts = [
        ("key-detections", &decoy["key_detections"]),
        ("key-errors", &decoy["key_errors"]),
        ("x-bits", &whole["x_bits"]),
        ("x-errors", &whole["x_errors"]),
        ("cross-clicks", &whole["cross_clicks"]),
        ("leak-bits", &report["leak_bits"]),
    ];
    let counts = counts.map(|(flag, values)| format!("--{flag} {}", listed(values))).join(" ");
    let command = format!(
        "keylength --json --reconciler cascade {counts} {}",
        options.replace("--source decoy", "")
    );
    let length = run(folder.path(), &command).json(0);
    assert_eq!(length["secret_bits"].as_u64().unwrap() / 8 * 8, report["secret_bits"]);
    assert_eq!(length["imperfections"], whole["imperfections"]);

    // The clicks in both arms are not read as anything else.
    distill(folder.path(), "csv", LASER).fails(2, "passive_splitter");
}

#[test]
fn a_b_step_implies_cascade_and_its_transcript_names_the_kept_bits() {
    let folder = tempfile::tempdir().unwrap();
    run(folder.path(), "simulate --out . --bits 400000 --qber 0.12 --seed 1 --json").json(0);
    let refused = distill(folder.path(), "bin", "--estimate whole").json(3);
    assert!(refused["message"].as_str().unwrap().contains("--b-step"), "{refused}");
    let report =
        distill(folder.path(), "bin", "--estimate whole --b-step --transcript public.json").json(0);
    let dropped = report["whole"]["dropped_pairs"].as_u64().unwrap();
    let public: Value =
        serde_json::from_slice(&std::fs::read(folder.path().join("public.json")).unwrap()).unwrap();
    let kept = public["kept_mask"]
        .as_str()
        .unwrap()
        .chars()
        .map(|digit| digit.to_digit(16).unwrap().count_ones());
    assert_eq!(u64::from(kept.sum::<u32>()), 200_000 - dropped);
    let counts = format!(
        "--key-errors {} --leak-bits {} --dropped-pairs {dropped}",
        report["corrected_errors"], report["leak_bits"]
    );
    let length = run(
        folder.path(),
        &format!("keylength --json --estimate whole --b-step --key-bits 400000 {counts}"),
    )
    .json(0);
    assert_eq!(length["secret_bits"].as_u64().unwrap() / 8 * 8, report["secret_bits"]);
}

#[test]
fn settings_that_have_no_rule_are_refused_with_the_reason() {
    let folder = tempfile::tempdir().unwrap();
    run(folder.path(), "simulate --out . --bits 8000 --qber 0.02 --json").json(0);
    run(folder.path(), "simulate --out . --events --pulses 8000 --json").json(0);
    let two = "--source decoy --intensities 0.5,0.1 --probabilities 0.7,0.3 --x-share 0.5";
    for (extension, options, cause) in [
        ("bin", "--test-bits 100", "has no test"),
        ("bin", "--x-share 0", "both bases"),
        ("bin", "--x-share 0.6,0.4", "lower and then the upper"),
        ("bin", "--bit-bias NaN", "bit_bias is how far"),
        ("bin", "--detector-mismatch 5", "such as 0.05"),
        ("bin", "--intensity-tolerance 0.1", "for a laser"),
        ("bin", "--b-step --reconciler ldpc", "only with the reconciler cascade"),
        ("bin", "--b-step --bit-bias 0.01", "ideal devices"),
        ("bin", "--bit-bias 0.01 --entangled true", "prepared states"),
        ("bin", "--passive-splitter 0.5 --dark-count 0 --x-share 0.5", "not sifted bits"),
        ("csv", "--passive-splitter 0.5", "needs dark_count"),
        ("csv", "--dark-count 1e-6", "needs passive_splitter"),
        ("csv", "--passive-splitter 0.4 --dark-count 0 --x-share 0.5", "must be a range"),
        ("csv", "--detector-mismatch 0.01", "x_share is missing"),
        ("csv", "--b-step", "x_share is missing"),
        ("csv", LASER, "x_share is missing"),
        ("csv", &format!("{LASER} --x-share 0.5 --intensity-tolerance 0.7"), "overlap"),
        ("csv", &format!("{two} --bit-bias 0.01"), "two intensities"),
    ] {
        distill(folder.path(), extension, &format!("--estimate whole {options}")).fails(2, cause);
    }
    for (options, name) in [
        ("--x-share 0.5", "x_share"),
        ("--b-step", "b_step"),
        ("--detector-mismatch 0.1", "detector_mismatch"),
    ] {
        distill(folder.path(), "bin", options).fails(2, &format!("{name} has a rule only under"));
    }
    for (options, cause) in [
        ("--key-bits 100 --leak-bits 5", "--key-errors is missing"),
        ("--key-bits 100 --key-errors 101 --leak-bits 5", "from 0 to 100"),
        ("--key-bits 100 --key-errors 1 --leak-bits 5 --test-bits 9", "--test-bits is not used"),
        ("--key-bits 100 --key-errors 9 --leak-bits 5 --reconciler cascade", "cannot be"),
        (
            "--key-bits 100 --key-errors 1 --leak-bits 5 --x-bits 101 --x-errors 0",
            "more than both bases",
        ),
        ("--key-bits 100 --key-errors 1 --leak-bits 5 --b-step", "go together"),
    ] {
        run(folder.path(), &format!("keylength --estimate whole {options}")).fails(2, cause);
    }
}

#[test]
fn a_gap_in_epochs_or_key_ids_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    for (side, epoch) in [("alice.d", 1u32), ("alice.d", 3), ("bob.d", 1), ("bob.d", 3)] {
        std::fs::create_dir_all(folder.path().join(side)).unwrap();
        let file = [3, epoch, 32, 1, 0x1234_5678].map(u32::to_le_bytes).concat();
        std::fs::write(folder.path().join(side).join(format!("{epoch:08x}")), file).unwrap();
    }
    distill(folder.path(), "d", "--estimate whole").fails(2, "split the input there");

    let record =
        |id: u32| [&id.to_be_bytes()[..], &[2], &[0; 32], &1u64.to_be_bytes(), &[0x5a]].concat();
    for side in ["alice.ait", "bob.ait"] {
        std::fs::write(folder.path().join(side), [1, 2, 7].map(record).concat()).unwrap();
    }
    distill(folder.path(), "ait", "--estimate whole --format ait")
        .fails(2, "00000002 and 00000007");
}

#[test]
fn the_planned_key_is_what_a_simulated_link_gives() {
    let folder = tempfile::tempdir().unwrap();
    let plan = |options: &str| {
        run(folder.path(), &format!("plan --json --source decoy --reconciler cascade {options}"))
            .json(0)
    };
    let [whole, sample] =
        ["whole", "sample"].map(|estimate| plan(&format!("--distance 25 --estimate {estimate}")));
    assert!(
        whole["bits_per_pulse"].as_f64().unwrap()
            > 1.6 * sample["bits_per_pulse"].as_f64().unwrap()
    );

    let planned = plan("--distance 0 --pulses 1500000 --estimate whole");
    let means = listed(&planned["intensities"]);
    let chances = listed(&planned["probabilities"]);
    let laser = format!("--source decoy --intensities {means} --probabilities {chances}");
    let link =
        format!("--distance 0 --pulses 1500000 --key-basis-share {}", planned["key_basis_share"]);
    run(folder.path(), &format!("simulate --out . --events --json --seed 1 {laser} {link}"))
        .json(0);
    let options =
        format!("{laser} --estimate whole --reconciler cascade --x-share {}", planned["x_share"]);
    let made = distill(folder.path(), "csv", &options).json(0)["secret_bits"].as_f64().unwrap();
    assert!(
        (made / planned["secret_bits"].as_f64().unwrap() - 1.0).abs() < 0.12,
        "{made} {planned}"
    );
}
