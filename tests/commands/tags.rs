//! Time tags: `simulate --tags`, `coincide`, `distill` and `inspect`.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use crate::support::{Run, lab_data, run_in};

const MAPS: &str = "--alice-channels 1=Z0,2=Z1,3=X0,4=X1 --bob-channels 1=Z0,2=Z1,3=X0,4=X1";

fn run(folder: &Path, line: &str) -> Run {
    run_in(folder, line.split_whitespace().chain(["--json"]))
}

#[track_caller]
fn assert_near(value: &Value, expected: f64, allowed: f64) {
    assert!((value.as_f64().unwrap() - expected).abs() <= allowed, "{value} is not {expected}");
}

#[test]
fn entangled_pairs_go_from_alignment_to_a_key() {
    let folder = tempfile::tempdir().unwrap();
    let run = |line: &str| run(folder.path(), line);
    let link =
        "simulate --tags --seconds 1 --offset-ns -7654321 --drift-ppm 77 --bob-delays-ns 0,2,-1,0";
    let simulated = run(&format!("{link} --out trial --seed 1")).json(0);
    let found =
        run(&format!("coincide trial/alice.csv trial/bob.csv {MAPS} --plot peak.svg")).json(0);
    assert_near(&found["offset_ns"], -7_654_321.0 * (1.0 + 77e-6), 1.0);
    assert_near(&found["drift_ppm"], 77.0, 0.002);
    assert_near(&found["coincidences"], simulated["pairs"].as_f64().unwrap(), 100.0);
    assert_near(&found["table"][2][2], 1225.0, 150.0);
    assert_near(&found["table"][2][3], 25.0, 25.0);
    assert!(fs::read_to_string(folder.path().join("peak.svg")).unwrap().contains("Accidentals"));

    let options =
        run(&format!("{link} --out run --qcrypto --seed 2")).json(0)["distill_with"].clone();
    let distill = format!("distill run/alice.ts run/bob.ts {}", options.as_str().unwrap());
    let warns = |report: &Value| report["warnings"].to_string().contains("set delays_ns");
    assert!(warns(&run(&format!("{distill} --out leaky")).json(0)));
    let delays = found["delays_ns"]["bob"].to_string().replace(['[', ']'], "");
    let report = run(&format!("{distill} --out keys --bob-delays-ns={delays}")).json(0);
    assert!(!warns(&report) && report["secret_bits"].as_u64() > Some(1500), "{report}");
    let [alices, bobs] = ["alice", "bob"]
        .map(|side| fs::read(folder.path().join(format!("keys/{side}.key"))).unwrap());
    assert_eq!(alices, bobs);
}

#[test]
fn a_pulsed_laser_makes_a_key_from_bobs_tags() {
    let folder = tempfile::tempdir().unwrap();
    let simulate = "simulate --tags --events --source decoy --pulses 1000000 --drift-ppm -200 --seed 1 --out run";
    let options = run(folder.path(), simulate).json(0)["distill_with"].as_str().unwrap().to_owned();
    let distill = |options: &str| {
        run(folder.path(), &format!("distill run/alice.csv run/bob.csv --out keys {options}"))
    };
    assert_eq!(distill(&options.replace("1e8", "1.1e8")).json(3)["reason"], "no-lock");
    distill(&options.replace("65536", "70000")).fails(2, "public pattern");
    let report = distill(&options).json(0);
    assert!(
        report["secret_bits"].as_u64() > Some(5000)
            && report["assumptions"].to_string().contains("dead for longer")
    );
}

#[test]
#[ignore = "writes 600 MB; .ci/run runs it"]
fn a_long_run_of_pulses_is_sieved_by_bobs_tags() {
    let folder = tempfile::tempdir().unwrap();
    let simulate = "simulate --tags --events --source decoy --distance 60 --pulses 40000000 --seed 1 --out run";
    let made = run(folder.path(), simulate).json(0);
    let [alice, bob, options] =
        ["alice", "bob", "distill_with"].map(|name| made[name].as_str().unwrap());
    let report = run(folder.path(), &format!("distill {alice} {bob} --out keys {options}")).json(0);
    // The header is a line too.
    assert_eq!(report["inputs"][0]["tallies"][0]["read"], 40_000_001);
    assert!(
        report["secret_bits"].as_u64() > Some(5000) && report["error_rate"].as_f64() < Some(0.03),
        "{report}"
    );
}

#[test]
fn what_is_ambiguous_spends_nothing_and_no_lock_is_exit_3() {
    let folder = tempfile::tempdir().unwrap();
    let run = |line: &str| run(folder.path(), line);
    for seed in [1, 2] {
        run(&format!("simulate --tags --seconds 0.02 --out {seed} --seed {seed}")).json(0);
    }
    let ticks =
        fs::read_to_string(folder.path().join("1/bob.csv")).unwrap().replace("time_ps", "time");
    fs::write(folder.path().join("ticks.csv"), ticks).unwrap();
    for (files, options, cause) in [
        ("1/alice.csv 1/bob.csv", "", "holds time tags"),
        ("1/alice.csv ticks.csv", MAPS, "--time-unit"),
        ("1/alice.csv 1/alice.csv", MAPS, "same channels of one file"),
        ("1/alice.csv 1/bob.csv", &MAPS.replace("4=X1", "4=X0"), "twice"),
        ("1/alice.csv 1/bob.csv", &format!("{MAPS} --bob-delays-ns 1,2"), "four numbers"),
        ("1/alice.csv 1/bob.csv", &format!("{MAPS} --window-ns 0"), "window_ns"),
        ("1/alice.csv 1/bob.csv", "--bob-channels 1=Z0,2=Z1,3=X0,4=X1", "--pulse-rate"),
    ] {
        run(&format!("distill {files} --out keys {options}")).fails(2, cause);
    }
    for command in ["coincide", "distill --out keys"] {
        assert_eq!(
            run(&format!("{command} 1/alice.csv 2/bob.csv {MAPS}")).json(3)["reason"],
            "no-lock"
        );
    }
    assert!(!folder.path().join("keys").exists());
}

#[test]
fn a_wrong_hint_and_a_partly_locked_run_are_told() {
    let folder = tempfile::tempdir().unwrap();
    let run = |line: &str| run(folder.path(), line);
    run("simulate --tags --seconds 2 --offset-ns -40000 --drift-ppm 5 --out . --seed 1").json(0);
    let bobs = fs::read_to_string(folder.path().join("bob.csv")).unwrap();
    let rows: Vec<_> = bobs.split_inclusive('\n').collect();
    fs::write(folder.path().join("short.csv"), rows[..rows.len() * 3 / 4].concat()).unwrap();
    for (command, clocks) in [("coincide", ""), ("distill --out keys", "/clocks")] {
        for (bobs, hints, locked_seconds, expected) in [
            ("bob.csv", "--offset-ns -40000 --drift-ppm 5", 2.0, [false; 2]),
            ("short.csv", "--offset-ns 7e9", 1.5, [true; 2]),
        ] {
            let report = run(&format!("{command} alice.csv {bobs} {MAPS} {hints}")).json(0);
            let clocks = report.pointer(clocks).unwrap();
            assert_near(&clocks["seconds"], 2.0, 0.01);
            assert_near(&clocks["locked_seconds"], locked_seconds, 0.02);
            let warnings = report["warnings"].to_string();
            let told = ["hint for the clocks is wrong", "were locked for"];
            assert_eq!(told.map(|words| warnings.contains(words)), expected, "{warnings}");
            let _ = fs::remove_dir_all(folder.path().join("keys"));
        }
    }
    run(&format!("coincide alice.csv bob.csv {MAPS} --drift-ppm NaN")).fails(2, "drift");
}

#[test]
fn inspect_says_how_a_file_is_read() {
    let folder = tempfile::tempdir().unwrap();
    let inspect = |content: &str| {
        fs::write(folder.path().join("file"), content).unwrap();
        run(folder.path(), "inspect file").json(0)
    };
    let events = inspect("index,bit,basis,volts\n4,1,Z,0.3\n9,0,X,0.2\n");
    assert_eq!(
        [&events["kind"], &events["events"], &events["columns_ignored"]],
        [&json!("events"), &json!(2), &json!(["\"volts\""])]
    );
    let tags = inspect("channel,time_ns\n2,7\n2,5\n3,9\n");
    assert_eq!(
        [&tags["channels"], &tags["first_ps"], &tags["steps_back"]],
        [&json!({"2": 2, "3": 1}), &json!(7000), &json!(1)]
    );
    assert_eq!(inspect("0110 1001\n")["bits"], 8);
}

fn recording(run: &str) -> String {
    format!("20190416_{run}_beaconTest")
}

#[test]
#[ignore = "needs the laboratory data"]
fn real_recordings_give_their_clocks_and_counts() {
    let folder = lab_data("tags-entangled");
    for (name, offset_ns, ppm, counts) in [
        ("100_HZ", -5_695_239.5, -165.2976, [5158, 137, 1359, 64, 1168]),
        ("1_kHZ", 1_355_587.7, -165.2479, [5347, 169, 1393, 73, 1216]),
        ("5_kHZ", -2_418_390.4, -165.2590, [5288, 163, 1331, 74, 1275]),
        ("10_kHZ", 18_062_517.2, -165.2667, [4981, 144, 1273, 75, 1130]),
    ] {
        let files = format!("{0}Alice {0}Bob {MAPS}", recording(name));
        let found = run(&folder, &format!("coincide {files} --window-ns 4")).json(0);
        assert_near(&found["offset_ns"], offset_ns, 3.0);
        assert_near(&found["drift_ppm"], ppm, 0.005);
        for (field, count) in ["/coincidences", "/z/errors", "/z/sifted", "/x/errors", "/x/sifted"]
            .into_iter()
            .zip(counts)
        {
            assert_near(found.pointer(field).unwrap(), count.into(), 0.02 * f64::from(count));
        }
        let delays = ["alice", "bob"]
            .into_iter()
            .flat_map(|side| found["delays_ns"][side].as_array().unwrap());
        delays
            .zip([0.0, -1.59, -0.68, -0.45, 0.0, 2.38, 2.11, -0.13])
            .for_each(|(found, known)| assert_near(found, known, 0.1));
        let out = tempfile::tempdir().unwrap();
        let report =
            run(&folder, &format!("distill {files} --out {}", out.path().display())).json(3);
        assert_ne!(report["reason"], "no-lock");
    }
}

#[test]
#[ignore = "needs the laboratory data"]
fn real_runs_lock_only_with_their_own_even_when_thinned() {
    let folder = lab_data("tags-entangled");
    let scratch = tempfile::NamedTempFile::new().unwrap();
    for (alices, bobs) in [("100_HZ", "1_kHZ"), ("10_kHZ", "5_kHZ")] {
        run(&folder, &format!("coincide {}Alice {}Bob {MAPS}", recording(alices), recording(bobs)))
            .json(3);
    }
    let bobs = fs::read_to_string(folder.join(recording("100_HZ") + "Bob")).unwrap();
    for first in [0, 11, 22] {
        fs::write(&scratch, bobs.split_inclusive('\n').skip(first).step_by(33).collect::<String>())
            .unwrap();
        let found = run(
            &folder,
            &format!("coincide {}Alice {} {MAPS}", recording("100_HZ"), scratch.path().display()),
        )
        .json(0);
        assert_near(&found["offset_ns"], -5_695_239.5, 3.0);
    }
}

#[test]
#[ignore = "needs the laboratory data"]
fn real_files_of_each_format_are_read() {
    let rollover = json!({ "channels": {"1": 431, "4": 431}, "markers": 138, "steps_back": 4, "first_ps": 65_333_011_796_794_136u64 });
    for (name, known) in [
        (
            "timestamp7_c1234.Aa1.ts",
            &json!({ "tags": 2012, "first_ps": 69_615_127_658_509_750u64 }),
        ),
        ("timestamp7_c14_rollover.Aa0f.ts", &rollover),
        ("timestamp7_c14_rollover.Aa1fX.ts", &rollover),
        ("timestamp7_c14_rollover.Aa2f.ts", &rollover),
        (
            "v30_t2.ptu",
            &json!({ "channels": {"1": 305_565}, "first_ps": 24_433_765, "last_ps": 4_999_964_931_763u64 }),
        ),
        (
            "19_qutag_80MHz_HBT_sync_filtered.qutag",
            &json!({ "channels": {"2": 79_314, "3": 94_287, "6": 94_200}, "steps_back": 173, "first_ps": 260_182_250_071_800_102u64 }),
        ),
        ("quTAG_timestamps.txt", &json!({ "tags": 0, "markers": 1000 })),
    ] {
        let found = run(&lab_data("tags-formats"), &format!("inspect {name}")).json(0);
        known
            .as_object()
            .unwrap()
            .iter()
            .for_each(|(field, value)| assert_eq!(&found[field], value, "{name}: {field}"));
    }
}
