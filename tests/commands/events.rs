//! Events, decoy states and the simulator, through the commands.

use std::fs;

use crate::support::{Run, run_in};
use serde_json::{Value, json};

const DECOY: &str = "--source decoy --intensities 0.5,0.1,0 --probabilities 0.7,0.2,0.1";

struct Bench(tempfile::TempDir);

impl Bench {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn run(&self, command: &str) -> Run {
        run_in(self.0.path(), command.split_whitespace().chain(["--json"]))
    }

    fn simulate(&self, options: &str) -> Value {
        self.run(&format!("simulate --out . --events --seed 1 {options}")).json(0)
    }

    fn distill(&self, options: &str) -> Run {
        let _ = fs::remove_dir_all(self.0.path().join("keys"));
        self.run(&format!("distill alice.csv bob.csv --out keys {options}"))
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.0.path().join(name)).unwrap()
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.0.path().join(name), text).unwrap();
    }

    fn edit_rows(&self, name: &str, edit: impl Fn(&str) -> String) {
        let text = String::from_utf8(self.read(name)).unwrap();
        self.write(name, &text.lines().map(|row| edit(row) + "\n").collect::<String>());
    }
}

#[test]
fn the_default_laser_gives_a_key_of_the_length_that_keylength_gives() {
    let bench = Bench::new();
    let truth = &bench.simulate("--source decoy")["truth"];
    let report = bench.distill(DECOY).json(0);
    let decoy = &report["decoy"];
    assert_eq!((&report["source"], &report["warnings"]), (&json!("decoy"), &json!([])));
    assert_eq!(decoy["key_detections"], truth["key"]["detections"]);
    assert_eq!(decoy["test_detections"], truth["test"]["detections"]);
    assert!(decoy["singles_key"].as_f64() < truth["key"]["singles"].as_f64());
    let key = bench.read("keys/alice.key");
    assert!(key == bench.read("keys/bob.key") && report["secret_bits"] == 8 * key.len());

    let lists = "intensities probabilities key_detections key_errors test_detections test_errors";
    let option = |name: &str| {
        format!(
            " --{} {}",
            name.replace('_', "-"),
            decoy[name].to_string().trim_matches(['[', ']'])
        )
    };
    let options: String = lists.split(' ').map(option).collect();
    let length =
        |leak: &Value| bench.run(&format!("keylength{options} --leak-bits {leak}")).json(0);
    assert_eq!(length(&report["leak_bits"])["secret_bits"].as_u64().unwrap() / 8, key.len() as u64);
    assert_eq!(length(&json!(u64::MAX))["secret_bits"], 0);

    // The same device, logging 0 for its vacuum pulses. Bob detected none of them.
    bench.edit_rows("alice.csv", |row| match row.ends_with(",2") {
        true => row.replace(",1,", ",0,"),
        false => row.into(),
    });
    let report = bench.distill(DECOY).json(3);
    assert_eq!(report["reason"], "source-health");
    assert!(report["message"].as_str().unwrap().contains("at intensity 2"));
}

#[test]
fn splitting_is_caught_as_a_decoy_source_and_only_warned_of_as_a_qubit_one() {
    let bench = Bench::new();
    let truth = &bench.simulate("--source decoy --eve pns --pulses 1000000")["truth"];
    assert_eq!(bench.distill(DECOY).json(3)["reason"], "error-rate");
    let fooled = bench.distill("");
    assert!(fooled.stderr.contains("NOT SECRET IF THE SOURCE IS A LASER"));
    let report = fooled.json(0);
    assert_eq!(report["warnings"].as_array().unwrap().len(), 1);
    assert!(truth["eve_certain"].as_f64().unwrap() > 0.999 * report["key_bits"].as_f64().unwrap());
    assert!(bench.read("eve.csv").starts_with(b"index,bit,certain\n"));
}

#[test]
fn a_seed_fixes_the_files_and_the_key_basis_can_be_either() {
    let bench = Bench::new();
    let options = "--bits 60000 --qber 0.02 --key-basis diagonal";
    let [first, second] = [(); 2].map(|()| (bench.simulate(options), bench.read("bob.csv")));
    assert_eq!(first, second);
    let [x, z] = ["--key-basis x", ""].map(|basis| bench.distill(basis).json(0));
    assert_eq!((&x["key_bits"], &x["test_bits"]), (&z["test_bits"], &z["key_bits"]));
    assert_eq!(x["key_bits"], first.0["truth"]["key"]["detections"][0]);
    assert!(x["sifted_bits"].as_u64().unwrap().abs_diff(60_000) < 1000 && x.get("decoy").is_none());

    bench.edit_rows("bob.csv", |row| {
        row.replace(",0,", ",t,").replace(",1,", ",0,").replace(",t,", ",1,")
    });
    assert!(bench.distill("").json(3)["message"].as_str().unwrap().contains("--invert-bob"));
    assert_eq!(bench.distill("--invert-bob").json(0)["status"], "ok");
}

#[test]
fn what_cannot_give_a_key_is_refused_with_its_cause() {
    let bench = Bench::new();
    let sent = "index,bit,basis\n1,0,Z\n2,1,X\n4,1,Z\n";
    let cases = [
        (sent, "0110\n", "", "Alice has events before sifting"),
        (sent, "index,bit,basis\n3,0,Z\n", "", "detection at index 3"),
        (sent, "bit,basis\n0,Z\n", "", "only Alice's events have an index"),
        ("bit,basis\n0,Z\n1,X\n", "bit,basis\n0,Z\n", "", "Alice has 2 rows and Bob 1"),
        (sent, sent, DECOY, "alice.csv, line 1: a decoy source needs a column"),
        ("0110\n", "0110\n", DECOY, "not sifted bits"),
        (sent, sent, "--test-bits 1", "--test-bits is for sifted bits"),
        (sent, sent, "--source decoy", "needs its intensities"),
        (sent, sent, "--intensities 0.5,0.1", "are for a laser"),
        (sent, sent, "--key-basis Y", "basis must be Z"),
        (sent, sent, "--format text --bob-columns bit=b", "alice.csv"),
    ];
    for (alices, bobs, options, cause) in cases {
        bench.write("alice.csv", alices);
        bench.write("bob.csv", bobs);
        bench.distill(options).fails(2, cause);
        assert!(!bench.0.path().join("keys").exists());
    }
    bench.run("simulate --out . --events --eve pns").fails(2, "needs a decoy source");
    bench.run("simulate --out . --bits 8 --qber 0 --source decoy").fails(2, "--events");
    bench.run("simulate --out . --bits 8 --qber 0 --eve breidbart").fails(2, "--events");
}

#[test]
fn packed_events_give_the_counts_of_their_tables_and_damage_is_named() {
    let bench = Bench::new();
    bench.simulate("--source decoy");
    bench.simulate("--source decoy --packed");
    let of_tables = bench.distill(DECOY).json(0);
    let packed =
        |alice: &str| bench.run(&format!("distill {alice} bob.events --out {alice}.keys {DECOY}"));
    let report = packed("alice.events").json(0);
    for field in ["key_detections", "test_detections"] {
        assert_eq!(report["decoy"][field], of_tables["decoy"][field]);
    }
    assert_eq!(bench.run("inspect bob.events").json(0)["format"], "events");

    let whole = bench.read("alice.events");
    let changed = |at: usize, by: u8| [&whole[..at], &[whole[at] ^ by], &whole[at + 1..]].concat();
    for (file, cause) in [
        (whole[..20].to_vec(), "the header"),
        (whole[..24].to_vec(), "but 0 came"),
        (whole[..whole.len() - 1].to_vec(), "cut short"),
        ([&whole[..], &whole[24..]].concat(), "but more came"),
        (changed(8, 64), "unknown flag"),
        (changed(8, 1), "needs the intensity"),
        (changed(23, 1), "2^30 events"),
    ] {
        fs::write(bench.0.path().join("damaged"), file).unwrap();
        packed("damaged").fails(2, cause);
    }
}
