//! Time tags as a folder, and `convert`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use serde_json::Value;

use crate::support::{Run, run_in};

const MAPS: &str = "--alice-channels 1=Z0,2=Z1,3=X0,4=X1 --bob-channels 1=Z0,2=Z1,3=X0,4=X1";

fn run(folder: &Path, line: &str) -> Run {
    run_in(folder, line.split_whitespace().chain(["--json"]))
}

fn rows(file: &Path) -> Vec<String> {
    fs::read_to_string(file).unwrap().lines().map(String::from).collect()
}

fn is_voided_by_mark(report: &Value) -> bool {
    let is_mark = |finding: &Value| {
        finding["voids_secrecy"] == true
            && finding["message"].to_string().contains("made from time tags")
    };
    report["secrecy"] == "not-established"
        && report["findings"].as_array().unwrap().iter().any(is_mark)
}

#[test]
fn the_events_of_pairs_give_a_key_that_only_their_mark_keeps_from_being_established() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name);
    let run = |line: &str| run(folder.path(), line);
    run("simulate --tags --seconds 1 --drift-ppm 5 --seed 1 --out tags").json(0);
    let convert = format!("convert tags/alice.csv tags/bob.csv {MAPS}");
    let of_tags = run(&format!("distill tags/alice.csv tags/bob.csv {MAPS} --out keys")).json(0);
    for (flag, extension) in [("", "csv"), ("--packed", "events")] {
        let converted = run(&format!("{convert} --out made {flag}")).json(0);
        assert!(converted["warnings"][0].as_str().unwrap().contains("never from both"));
        let bobs = path(converted["bob"].as_str().unwrap());
        assert_eq!(fs::metadata(&bobs).unwrap().permissions().mode() & 0o777, 0o600);
        let before = fs::read(&bobs).unwrap();
        run(&format!("{convert} --out made {flag}")).fails(2, "never overwritten");
        assert!(fs::read(&bobs).unwrap() == before);
        let inspected = run(&format!("inspect made/alice.{extension}")).json(0);
        assert!(inspected["from_time_tags"] == true && inspected["events"] == converted["events"]);

        let distill = format!("distill made/alice.{extension} made/bob.{extension}");
        let report = run(&format!("{distill} --out keys-{extension}")).json(0);
        assert!(is_voided_by_mark(&report), "{report}");
        // An event with clicks in both bases gets a random basis each time.
        let sifted = [&report, &of_tags].map(|report| report["sifted_bits"].as_u64().unwrap());
        assert!(sifted[0].abs_diff(sifted[1]) < 20, "{sifted:?}");
        assert_eq!(
            run(&format!("{distill} --out none --strict")).json(3)["reason"],
            "not-established"
        );
    }

    for side in ["alice", "bob"] {
        let rows = rows(&path(&format!("made/{side}.csv")));
        let unmarked: String =
            rows.iter().map(|row| row.rsplit_once(',').unwrap().0.to_owned() + "\n").collect();
        fs::write(path(&format!("{side}.csv")), unmarked).unwrap();
    }
    assert_eq!(run("distill alice.csv bob.csv --out unmarked").json(0)["secrecy"], "established");
    for (name, files) in [("hers", "made/alice.csv bob.csv"), ("his", "alice.csv made/bob.events")]
    {
        assert!(is_voided_by_mark(&run(&format!("distill {files} --out {name}")).json(0)));
    }
    run("convert alice.csv bob.csv --out again").fails(2, "--bob-channels");
}

#[test]
fn a_pulsed_run_in_twelve_files_gives_bobs_detections_and_alices_own_rows() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name);
    let run = |line: &str| run(folder.path(), line);
    let simulate = "simulate --tags --events --source decoy --pulses 300000 --seed 1 --out run";
    let options = run(simulate).json(0)["distill_with"].as_str().unwrap().to_owned();
    let tags = rows(&path("run/bob.csv"));
    fs::create_dir(path("parts")).unwrap();
    for (part, number) in tags.chunks(tags.len().div_ceil(12)).zip(1..) {
        fs::write(path(&format!("parts/bob_{number}.csv")), part.join("\n")).unwrap();
    }
    let whole = run(&format!("convert run/alice.csv run/bob.csv --out whole {options}")).json(0);
    let convert = format!("convert run/alice.csv parts {options}");
    let joined = run(&format!("{convert} --out made")).json(0);
    assert!(joined["events"] == whole["events"] && joined["events"].as_u64() > Some(1000));

    let sent = rows(&path("run/alice.csv"));
    let [alices, bobs] = ["made/alice.csv", "made/bob.csv"].map(|name| rows(&path(name)));
    assert_eq!(alices[0], "index,bit,basis,intensity,from_time_tags");
    assert_eq!(alices.len(), bobs.len());
    let mut errors = 0;
    for (hers, his) in alices.iter().zip(&bobs).skip(1) {
        let [hers, his] = [hers, his].map(|row| row.split(',').collect::<Vec<_>>());
        let own = sent[1 + his[0].parse::<usize>().unwrap()].replace('Z', "0").replace('X', "1");
        assert_eq!(hers[..4].join(",").replace('Z', "0").replace('X', "1"), own);
        errors += usize::from(hers[2] == his[2] && hers[1] != his[1]);
    }
    assert!(errors < bobs.len() / 20, "{errors} errors");

    fs::remove_file(path("parts/bob_7.csv")).unwrap();
    run(&format!("{convert} --out holed")).fails(2, "bob_8.csv: follows parts/bob_6.csv");
    assert!(!path("holed").exists());
}
