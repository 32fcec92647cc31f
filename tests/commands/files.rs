//! The commands that need no daemon, and the demo.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::support::*;
use serde_json::Value;

struct Folder(tempfile::TempDir);

impl Folder {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn run(&self, line: &str) -> Run {
        run_in(self.0.path(), line.split_whitespace())
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.0.path().join(name)).unwrap()
    }

    fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), bytes).unwrap();
    }

    fn has(&self, name: &str) -> bool {
        self.0.path().join(name).exists()
    }
}

fn bits_of(bytes: &[u8]) -> impl Iterator<Item = u8> {
    bytes.iter().flat_map(|byte| (0..8).rev().map(move |place| byte >> place & 1))
}

#[test]
fn the_demo_shows_keys_and_an_aborted_attack() {
    let shown = run(["demo"]);
    assert!(shown.code == 0 && shown.stdout.contains("aborted: error-rate"), "{shown:#?}");
    let document = run(["demo", "--json"]).json(0);
    let statuses: Vec<_> =
        document["blocks"].as_array().unwrap().iter().map(|block| &block["status"]).collect();
    assert_eq!(statuses, ["ok", "ok", "ok", "aborted"]);
    assert_eq!(document["key"]["alice"], document["key"]["bob"]);
}

#[test]
fn distill_writes_a_key_that_the_transcript_and_a_plain_product_reproduce() {
    let folder = Folder::new();
    folder.run("simulate --out in --bits 16000 --qber 0.01 --seed 1 --json").json(0);
    // The two sides may come in different formats.
    folder.write(
        "bob.txt",
        bits_of(&folder.read("in/bob.bin")).map(|bit| format!("{bit}\n")).collect::<String>(),
    );
    let line = "distill in/alice.bin bob.txt --out a/b --json --transcript t.json --test-bits 3001";
    let report = folder.run(line).json(0);
    let key = folder.read("a/b/alice.key");
    assert_eq!(
        (&key, &report["secret_bits"]),
        (&folder.read("a/b/bob.key"), &(8 * key.len()).into())
    );
    assert_eq!(
        folder.0.path().join("a/b/bob.key").metadata().unwrap().permissions().mode() & 0o777,
        0o600
    );

    let transcript: Value = serde_json::from_slice(&folder.read("t.json")).unwrap();
    let [mask, seed] = ["test_mask", "hash_seed"]
        .map(|name| hex::decode(transcript[name].as_str().unwrap()).unwrap());
    let input = folder.read("in/alice.bin");
    let x: Vec<u8> =
        bits_of(&input).zip(bits_of(&mask)).filter(|pair| pair.1 == 0).map(|pair| pair.0).collect();
    let n = x.len();
    let m = 8 * key.len();
    let s = bits_of(&seed).collect::<Vec<_>>();
    let row = |i: usize| {
        (0..n - m).fold(x[n - m + i], |sum, j| sum ^ s[(i + n - 1 - j) % (n - 1)] & x[j])
    };
    assert!(n == 12_999 && (0..m).map(row).eq(bits_of(&key)));
    let charges = transcript["messages"]
        .as_array()
        .unwrap()
        .iter()
        .map(|message| message["leak_bits"].as_u64().unwrap());
    assert_eq!(report["leak_bits"], charges.sum::<u64>());

    let errors = &report["test_errors"];
    let leak = &report["leak_bits"];
    let length = folder.run(&format!(
        "keylength --key-bits {n} --test-bits 3001 --test-errors {errors} --leak-bits {leak} --json"
    ));
    assert_eq!(length.json(0)["secret_bits"].as_u64().unwrap() / 8, key.len() as u64);

    folder.run(line).fails(2, "never overwritten");
    folder
        .run("distill in/alice.bin bob.txt --out c --transcript a/b/alice.key")
        .fails(2, "not a transcript");
    assert_eq!(folder.read("a/b/alice.key"), key);
}

#[test]
fn distill_writes_nothing_when_there_is_no_key() {
    let folder = Folder::new();
    folder.run("simulate --out in --bits 40000 --qber 0.98 --seed 1 --json").json(0);
    folder.write("short.txt", "0110");
    folder.write("bad.txt", "0\n1\nx\n");
    let distill = |rest: &str| folder.run(&format!("distill in/alice.bin {rest} --out out --json"));
    let report = distill("in/bob.bin").json(3);
    assert!(
        report["reason"] == "error-rate" && report["message"].to_string().contains("--invert-bob")
    );
    assert_eq!((&report["sifted_bits"], &report["efficiency"]), (&40_000.into(), &Value::Null));
    assert_eq!(
        folder.run("distill short.txt short.txt --out out --json").json(3)["reason"],
        "too-short"
    );
    for (rest, cause) in [
        ("short.txt", "short.txt"),
        ("bad.txt", "line 3"),
        ("missing.txt", "missing.txt"),
        ("in/bob.bin --test-bits 40000", "--test-bits"),
        ("in/bob.bin --eps-sec 0", "eps_sec"),
        ("in/bob.bin --eps-cor -1", "eps_cor"),
        ("in/bob.bin --family md5", "modified-toeplitz"),
    ] {
        let run = distill(rest);
        run.fails(2, cause);
        assert!(run.json(2)["error"].to_string().contains(cause));
    }
    assert!(!folder.has("out/alice.key") && !folder.has("out/bob.key"));
    assert_eq!(distill("in/bob.bin --invert-bob").json(0)["status"], "ok");
}

#[test]
fn an_oversize_file_is_refused_before_memory_is_taken_for_it() {
    let folder = Folder::new();
    let header = format!("{:117}\n", "{'descr': '|u1', 'shape': (1073741825,), }");
    let epoch = [3u32, 7, (1 << 30) + 1, 1].map(u32::to_le_bytes).concat();
    for (name, start, cause) in [
        ("big.npy", [b"\x93NUMPY\x01\x00v\x00", header.as_bytes()].concat(), "more than the"),
        ("00000007", epoch, "more than the"),
        ("big.txt", b"01".repeat(40_000), "too large for the memory"),
    ] {
        folder.write(name, start);
        let file = fs::File::options().write(true).open(folder.0.path().join(name)).unwrap();
        file.set_len((1 << 30) + 129).unwrap();
        folder.write("bob.txt", "0110");
        let capped = format!("ulimit -v 120000 && exec \"$0\" distill {name} bob.txt --out keys");
        let output = std::process::Command::new("sh")
            .args(["-c", &capped, env!("CARGO_BIN_EXE_qdistill")])
            .current_dir(folder.0.path())
            .output()
            .unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && said.contains(cause), "{name}: {said}");
    }
}

#[test]
fn bench_reports_each_stage_and_path() {
    let results = run(["bench", "--bits", "100000", "--json"]).json(0);
    let names = |list: &Value| {
        list.as_array().unwrap().iter().map(|entry| entry["name"].to_string()).collect::<String>()
    };
    assert!(names(&results["kernels"]).contains("LDPC, portable"));
    for run in results["reconcilers"].as_array().unwrap() {
        assert!(["P3", "P4", "P5", "P7"].iter().all(|step| names(&run["stages"]).contains(step)));
    }
    assert!(results["sifted_mbit_per_second"].is_f64());
    let laser = |name: &str| results["laser"][name].as_f64().unwrap();
    assert!((7.0..8.0).contains(&(laser("pulses_per_second") / laser("detections_per_second"))));
    let for_each_core = laser("key_mbit_per_second") / results["cores"].as_f64().unwrap();
    assert!((laser("cores_for_record_link") * for_each_core - 115.8).abs() < 1e-6);
    let daemons = |name: &str| results["daemons"][name].as_f64().unwrap();
    assert!(daemons("key_mbit_per_second") > 0.0);
    assert!(
        (daemons("cores_for_record_link") * daemons("key_mbit_per_cpu_second") - 115.8).abs()
            < 1e-6
    );
}

#[test]
fn simulate_repeats_itself_for_a_seed() {
    let folder = Folder::new();
    for (out, seed) in [("a", 1), ("b", 1), ("c", 2)] {
        folder
            .run(&format!("simulate --out {out} --bits 1000 --qber 0.1 --seed {seed} --json"))
            .json(0);
    }
    assert_eq!(folder.read("a/bob.bin"), folder.read("b/bob.bin"));
    assert_ne!(folder.read("a/bob.bin"), folder.read("c/bob.bin"));
    folder.run("simulate --out d --bits 1000 --qber 3").fails(2, "0 to 1");
}

#[test]
fn hash_matches_the_vectors_from_files_and_strings() {
    let folder = Folder::new();
    for line in include_str!("../vectors/toeplitz.jsonl").lines().step_by(23) {
        let case: Value = serde_json::from_str(line).unwrap();
        let [input, seed, output] = ["input", "seed", "output"]
            .map(|name| hex::decode(case[name].as_str().unwrap()).unwrap());
        folder.write("x", input);
        folder.write("s", seed);
        let family = case["family"].as_str().unwrap();
        let n = &case["n"];
        let m = &case["m"];
        let hashed = folder.run(&format!(
            "hash --family {family} --input-bits {n} --output-bits {m} --input x --seed s --out y"
        ));
        assert_eq!((hashed.code, folder.read("y")), (0, output), "{hashed:?}");
    }
    let strings =
        |rest: &str| folder.run(&format!("hash --input-bits 4 --input-string 0110 {rest}"));
    assert_eq!(strings("--family toeplitz --output-bits 2 --seed-string 10110").stdout, "11\n");
    assert_eq!(strings("--output-bits 4").stdout, "0110\n");
    strings("--output-bits 2 --seed-string 10").fails(2, "must have 3 bits");
    strings("--output-bits 2 --seed-string 1x0").fails(2, "character 2");
    assert_eq!(strings("--output-bits 5 --seed-string 101").code, 2);
}

#[test]
fn keylength_gives_zero_for_a_large_leak_and_names_impossible_counts() {
    let keylength = |rest: &str| {
        run(format!("keylength --json --key-bits 100000 --test-bits 10000 {rest}").split(' '))
    };
    let length = keylength("--test-errors 200 --leak-bits 16458").json(0);
    assert_eq!((&length["secret_bits"], &length["phase_errors"]), (&60_646.into(), &3698.into()));
    assert_eq!(
        keylength("--test-errors 200 --leak-bits 18446744073709551615").json(0)["secret_bits"],
        0
    );
    keylength("--test-errors 10001 --leak-bits 0").fails(2, "from 0 to 10000");
}
