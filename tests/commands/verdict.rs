//! The verdict on files from devices that are unlike their model. The files come from this module's own physics.

use std::fmt::Write;
use std::fs;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde_json::Value;
use tempfile::TempDir;

use crate::support::{Run, run_in};

const MAPS: &str = "--alice-channels 1=Z0,2=Z1,3=X0,4=X1 --bob-channels 1=Z0,2=Z1,3=X0,4=X1";
const PASSIVE: &str = "--estimate whole --x-share 0.5 --passive-splitter 0.5 --dark-count 1e-7";

/// Times in picoseconds, and detectors from 0 to 3 for Z0, Z1, X0 and X1.
type Clicks = Vec<(i64, usize)>;

/// A folder with `alice.csv` and `bob.csv`.
struct Files(TempDir);

impl Files {
    fn new([alice, bob]: [String; 2]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("alice.csv"), alice).unwrap();
        fs::write(folder.path().join("bob.csv"), bob).unwrap();
        Self(folder)
    }

    fn of_tags(sides: [Clicks; 2]) -> Self {
        Self::new(sides.map(|mut clicks| {
            clicks.sort_unstable();
            let rows = clicks.iter().map(|(time, detector)| format!("{time},{}\n", detector + 1));
            format!("time_ps,channel\n{}", rows.collect::<String>())
        }))
    }

    fn run(&self, command: &str, options: &str) -> Run {
        let line = format!("{command} alice.csv bob.csv {options}");
        run_in(self.0.path(), line.split_whitespace())
    }

    /// The report, and a check that there are key files exactly if it says so.
    fn distill(&self, options: &str, code: i32) -> Value {
        let out = tempfile::tempdir().unwrap();
        let options = format!("{options} --json --out {}", out.path().display());
        let report = self.run("distill", &options).json(code);
        assert_eq!(out.path().join("alice.key").exists(), code == 0);
        report
    }
}

fn voiding(report: &Value) -> Vec<&str> {
    let findings = report["findings"].as_array().unwrap().iter();
    let voiding = findings.filter(|finding| finding["voids_secrecy"] == true);
    voiding.map(|finding| finding["code"].as_str().unwrap()).collect()
}

/// What a receiver with conjugate bases and an even splitter makes of a `state`.
fn measured(state: usize, error_rate: f64, rng: &mut ChaCha8Rng) -> usize {
    let basis = rng.random_range(0..2);
    let flips = rng.random_bool(if basis == state / 2 { error_rate } else { 0.5 });
    2 * basis + ((state % 2) ^ usize::from(flips))
}

/// Pairs that come 25 µs apart on average, and stray clicks. Both sides' detectors have these `delays`.
fn pairs(count: usize, error_rate: f64, delays: [i64; 4]) -> [Clicks; 2] {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let span = 1_000_000_000..1_000_000_000 + 25_000_000 * count as i64;
    let mut sides = [Clicks::new(), Clicks::new()];
    for _ in 0..count {
        let time = rng.random_range(span.clone());
        let hers = rng.random_range(0..4);
        let his = measured(hers, error_rate, &mut rng);
        for (side, (detector, offset)) in sides.iter_mut().zip([(hers, 0), (his, 3_000_000)]) {
            side.push((time + offset + delays[detector] + rng.random_range(-300..300), detector));
            if rng.random_bool(0.2) {
                side.push((rng.random_range(span.clone()), rng.random_range(0..4)));
            }
        }
    }
    sides
}

/// Alice sends every pulse. `flips` is the chance that Bob's bit differs where the bases do, and `keeps` are his
/// efficiencies for 0 and 1.
fn events(count: usize, states: usize, flips: f64, keeps: [f64; 2]) -> Files {
    let mut rng = ChaCha8Rng::seed_from_u64(2);
    let mut tables = [(); 2].map(|()| String::from("index,bit,basis\n"));
    for index in 0..count {
        let hers = rng.random_range(0..2);
        let his = rng.random_range(0..2);
        let bit = if states == 3 && hers == 1 { 0 } else { rng.random_range(0..2) };
        let seen = bit ^ usize::from(rng.random_bool(if his == hers { 0.01 } else { flips }));
        writeln!(tables[0], "{index},{bit},{hers}").unwrap();
        if rng.random_bool(keeps[seen]) {
            writeln!(tables[1], "{index},{seen},{his}").unwrap();
        }
    }
    Files::new(tables)
}

#[test]
fn tags_are_established_only_under_their_rule_and_strict_withholds_the_rest() {
    let files = Files::of_tags(pairs(12_000, 0.01, [0; 4]));
    let covered = files.distill(&format!("{MAPS} {PASSIVE} --dead-time-ns 30 --strict"), 0);
    assert_eq!((&covered["secrecy"], &covered["security"]), (&"established".into(), &Value::Null));
    assert_eq!(covered["whole"]["hindsight_bits"], 129);
    for tally in covered["inputs"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|side| side["tallies"].as_array().unwrap())
    {
        let left_out = tally["left_out"].as_array().unwrap().iter();
        let left_out: u64 = left_out.map(|part| part["count"].as_u64().unwrap()).sum();
        assert_eq!(tally["read"], tally["used"].as_u64().unwrap() + left_out, "{tally}");
    }

    let active = "--estimate whole --x-share 0.5 --detector-mismatch 0.01 --dead-time-ns 30";
    for uncovered in ["--dead-time-ns 30", active, PASSIVE] {
        let labelled = files.distill(&format!("{MAPS} {uncovered}"), 0);
        assert_eq!(labelled["secrecy"], "not-established");
        assert!(
            labelled["security"] == "not-established" && voiding(&labelled).contains(&"no-rule")
        );
        let withheld = files.distill(&format!("{MAPS} {uncovered} --strict"), 3);
        assert_eq!(withheld["reason"], "not-established");
    }
    let text = files.run("distill", &format!("{MAPS} --out keys")).stdout;
    for row in ["not-established", "voids secrecy", "[no-rule]", "Bob's input", "unpaired"] {
        assert!(text.contains(row), "{row} is not in {text}");
    }
}

#[test]
fn equal_delay_patterns_that_hide_errors_give_no_key_and_coincide_warns() {
    for delay in [6_000, 50_000] {
        let files = Files::of_tags(pairs(6000, 0.25, [0, delay, 0, delay]));
        let flags = format!("{MAPS} --window-ns 1");
        let report = files.distill(&format!("{flags} --estimate whole --dead-time-ns 30"), 3);
        assert_eq!(report["reason"], "source-health");
        let found = files.run("coincide", &format!("{flags} --json")).json(0);
        let codes = voiding(&found);
        assert!(
            codes.contains(&"bases-not-conjugate") && codes.contains(&"unequal-delays"),
            "{codes:?}"
        );
        for side in ["alice", "bob"] {
            let delays = found["delays_ns"][side].as_array().unwrap().iter();
            let in_tenths = delays.map(|ns| (10.0 * ns.as_f64().unwrap()).round() as i64 * 100);
            assert!(in_tenths.eq([0, delay, 0, delay]), "{found}");
        }
    }
    let honest = Files::of_tags(pairs(6000, 0.02, [0; 4]));
    assert_eq!(voiding(&honest.run("coincide", &format!("{MAPS} --json")).json(0)), [""; 0]);
}

#[test]
fn clicks_on_a_channel_that_the_map_leaves_out_void_secrecy_unless_it_is_called_unused() {
    let [alice, mut bob] = pairs(12_000, 0.01, [0; 4]);
    bob.iter_mut().step_by(50).for_each(|click| click.1 = 11);
    let files = Files::of_tags([alice, bob]);
    let flags = format!("{PASSIVE} --dead-time-ns 30 {MAPS}");
    let report = files.distill(&flags, 0);
    assert_eq!(voiding(&report), ["unmapped-channels"]);
    assert!(report["warnings"][0].as_str().unwrap().contains("12=unused"));
    assert_eq!(files.distill(&format!("{flags},12=unused"), 0)["secrecy"], "established");
}

/// After each pair Eve blinds three of Bob's detectors, and then asks the fourth whether the pair has left it dead.
#[test]
fn an_eve_who_probes_the_dead_time_gets_no_established_key() {
    let mut rng = ChaCha8Rng::seed_from_u64(3);
    let mut alice = Clicks::new();
    let mut photons = Clicks::new();
    let mut time = 1_000_000_000;
    for _ in 0..8000 {
        time += rng.random_range(4_000_000..36_000_000);
        let state = rng.random_range(0..4);
        alice.push((time, state));
        photons.push((time, state ^ usize::from(rng.random_bool(0.015))));
        for (lag_ns, count, probe) in [(30, 48, 0), (780, 19, 1), (1580, 10, 1)] {
            let first = time + 1000 * lag_ns + rng.random_range(0..15_000);
            photons.extend((0..count).map(|place| (first + 11_000 * place, probe)));
        }
    }
    let mut live_from = [0; 4];
    let mut bob = Clicks::new();
    for (time, state) in photons {
        let detector = measured(state, 0.0, &mut rng);
        if time >= live_from[detector] {
            live_from[detector] = time + 1_000_000;
            bob.push((time + rng.random_range(-100..100), detector));
        }
    }
    let files = Files::of_tags([alice, bob]);
    let flags = format!("{MAPS} --dead-time-ns 1000 --window-ns 1");
    assert_eq!(files.distill(&flags, 0)["secrecy"], "not-established");
    let refused = files.distill(&format!("{flags} {PASSIVE} --reconciler cascade"), 3);
    assert!(refused["message"].as_str().unwrap().contains("Eve is probing"), "{refused}");
}

#[test]
fn one_basis_that_is_used_twice_gives_no_key() {
    let files = events(20_000, 4, 0.99, [1.0; 2]);
    for estimate in ["sample", "whole"] {
        let report = files.distill(&format!("--estimate {estimate}"), 3);
        assert_eq!(report["reason"], "source-health");
        assert_eq!(voiding(&report), ["bases-not-conjugate"]);
    }
    let honest = events(20_000, 4, 0.5, [1.0; 2]).distill("--estimate whole", 0);
    assert_eq!(honest["secrecy"], "established");
    for assumed in ["conjugate", "No source was named", "g2"] {
        assert!(honest["assumptions"].to_string().contains(assumed), "{assumed}");
    }
}

#[test]
fn unequal_detectors_are_put_down_to_bob_and_pass_once_they_are_declared() {
    let undeclared = events(100_000, 4, 0.5, [0.85, 0.70]).distill("--estimate whole", 0);
    assert_eq!(voiding(&undeclared), ["detector-imbalance"]);
    assert!(undeclared["warnings"][0].as_str().unwrap().starts_with("Bob's detectors"));

    let flags = "--estimate whole --reconciler cascade --x-share 0.5 --entangled false --detector-mismatch 0.26";
    let declared = events(400_000, 4, 0.5, [1.0, 0.74]).distill(flags, 0);
    assert_eq!(declared["secrecy"], "established");
}

#[test]
fn three_states_are_named_and_the_report_has_no_count_that_was_not_measured() {
    let run = events(20_000, 3, 0.5, [0.5; 2]).run("distill", "--estimate whole --out keys");
    assert!(run.code == 3 && run.stdout.contains("three-state protocol"), "{run:?}");
    assert!(!run.stdout.contains("errors 0") && !run.stdout.contains("corrected"), "{run:?}");
}

#[test]
fn a_lasers_tags_are_flagged_where_the_source_was_only_assumed() {
    let folder = tempfile::tempdir().unwrap();
    let simulate = "simulate --json --tags --events --source decoy --passive-splitter 0.5 --key-basis-share 0.5 --distance 0 \
        --detector-efficiency 0.8 --pulse-rate 1e6 --pulses 400000 --seed 1 --out .";
    run_in(folder.path(), simulate.split_whitespace()).json(0);
    let listed = fs::read_to_string(folder.path().join("alice.csv")).unwrap();
    let without_intensities =
        listed.lines().map(|row| row.rsplit_once(',').unwrap().0.to_owned() + "\n");
    let tags = fs::read_to_string(folder.path().join("bob.csv")).unwrap();
    let files = Files::new([without_intensities.collect(), tags]);
    let flags =
        "--bob-channels 1=Z0,2=Z1,3=X0,4=X1 --pulse-rate 1e6 --sync-pulses 65536 --dead-time-ns 50";
    let report = files.distill(&format!("{flags} {PASSIVE}"), 0);
    assert!(voiding(&report).contains(&"undeclared-laser"), "{report}");
}

#[test]
fn a_pulsed_links_tags_that_were_sifted_beforehand_are_not_established() {
    let folder = tempfile::tempdir().unwrap();
    let simulate = "simulate --json --tags --events --passive-splitter 0.5 --key-basis-share 0.5 --distance 0 \
        --pulse-rate 1e6 --pulses 400000 --offset-ns 0 --drift-ppm 0 --seed 1 --out .";
    run_in(folder.path(), simulate.split_whitespace()).json(0);
    let [pulses, tags] =
        ["alice.csv", "bob.csv"].map(|name| fs::read_to_string(folder.path().join(name)).unwrap());
    let is_in_x: Vec<bool> = pulses.lines().skip(1).map(|row| row.ends_with('X')).collect();
    // The simulated recording begins so long before the first pulse.
    let first_ps = 1_000_000_000;
    let has_her_basis = |row: &&str| {
        let Some((Ok(time), channel)) =
            row.split_once(',').map(|(time, channel)| (time.parse::<i64>(), channel))
        else {
            return true;
        };
        let pulse = (time - first_ps + 500_000) / 1_000_000;
        is_in_x.get(pulse as usize) == Some(&(channel > "2"))
    };
    let sifted: String = tags.lines().filter(has_her_basis).map(|row| format!("{row}\n")).collect();
    let flags = "--bob-channels 1=Z0,2=Z1,3=X0,4=X1 --pulse-rate 1e6 --sync-pulses 65536 --dead-time-ns 50 --entangled false";
    let report = Files::new([pulses, sifted]).distill(&format!("{flags} {PASSIVE}"), 0);
    assert_eq!(voiding(&report), ["sifted-before"]);
}

#[test]
fn detectors_that_are_dead_for_longer_or_noisier_than_is_declared_void_secrecy() {
    type Fault = fn(&mut Clicks, &mut ChaCha8Rng);
    let stay_dead: Fault = |clicks, _| {
        let mut live_from = [0; 4];
        clicks.sort_unstable();
        clicks.retain(|&(time, detector)| {
            let is_live = time >= live_from[detector];
            live_from[detector] = if is_live { time + 1_000_000 } else { live_from[detector] };
            is_live
        });
    };
    let click_again: Fault = |clicks, rng| {
        let again = |&(time, detector): &(i64, usize)| {
            rng.random_bool(0.02).then(|| (time + rng.random_range(50_000..300_000), detector))
        };
        clicks.extend(clicks.clone().iter().filter_map(again));
    };
    let click_in_the_dark: Fault = |clicks, rng| {
        let last = clicks.iter().max().unwrap().0;
        clicks.extend((0..20_000).map(|_| (rng.random_range(1_000_000_000..last), 3)));
    };
    for (fault, code, truth) in [
        (stay_dead, "detector-memory", Some("--dead-time-ns 1000")),
        (click_again, "detector-memory", Some("--dead-time-ns 30 --afterpulse 0.02")),
        (click_in_the_dark, "detector-imbalance", None),
    ] {
        let [alice, mut bob] = pairs(30_000, 0.01, [0; 4]);
        fault(&mut bob, &mut ChaCha8Rng::seed_from_u64(4));
        let files = Files::of_tags([alice, bob]);
        let flags = format!("{MAPS} {PASSIVE} --reconciler cascade");
        assert_eq!(voiding(&files.distill(&format!("{flags} --dead-time-ns 30"), 0)), [code]);
        truth.inspect(|truth| drop(files.distill(&format!("{flags} {truth} --strict"), 0)));
    }
}

#[test]
fn a_lasers_events_show_a_stuck_modulator_dropped_cross_clicks_and_a_source_that_is_misnamed() {
    let folder = tempfile::tempdir().unwrap();
    let simulate = |intensities: &str| {
        let line = format!(
            "simulate --json --events --source decoy --intensities {intensities} --probabilities 0.7,0.2,0.1 \
             --passive-splitter 0.5 --key-basis-share 0.5 --distance 0 --detector-efficiency 0.5 --pulses 400000 \
             --seed 1 --out {intensities}"
        );
        run_in(folder.path(), line.split_whitespace()).json(0);
        ["alice.csv", "bob.csv"]
            .map(|name| fs::read_to_string(folder.path().join(intensities).join(name)).unwrap())
    };
    let qubit = format!("{PASSIVE} --reconciler cascade");
    let decoy =
        format!("{qubit} --source decoy --intensities 0.5,0.1,0 --probabilities 0.7,0.2,0.1");
    let stuck = Files::new(simulate("0.5,0.45,0")).distill(&decoy, 3);
    assert!(stuck["reason"] == "source-health" && voiding(&stuck) == ["impossible-gains"]);

    let [pulses, detections] = simulate("0.5,0.1,0");
    let honest = Files::new([pulses.clone(), detections.clone()]);
    let noted = honest.distill(&format!("{decoy} --strict --time-unit ns"), 0);
    assert!(noted["warnings"][0].as_str().unwrap().contains("no effect"), "{noted}");
    let in_one_arm = detections.split_inclusive('\n').filter(|row| !row.ends_with("both\n"));
    let dropped = Files::new([pulses.clone(), in_one_arm.collect()]).distill(&decoy, 0);
    assert!(voiding(&dropped).contains(&"no-cross-clicks"));
    assert!(dropped["warnings"].to_string().contains("double clicks"), "{dropped}");

    // One pulse that Bob missed is left out, too.
    let missed = (0..)
        .map(|index| format!("\n{index},"))
        .skip(9)
        .find(|start| !detections.contains(start))
        .unwrap();
    let rows = pulses.lines().filter(|row| !row.starts_with(&missed[1..]));
    let unlabelled = rows.map(|row| row.rsplit_once(',').unwrap().0.to_owned() + "\n");
    let misnamed = Files::new([unlabelled.collect(), detections]);
    for entangled in ["", "--entangled true", "--entangled false"] {
        assert!(
            voiding(&misnamed.distill(&format!("{qubit} {entangled}"), 0))
                .contains(&"undeclared-laser")
        );
    }
}

#[test]
fn sifted_bits_that_were_joined_with_their_bases_are_never_established() {
    let mut rng = ChaCha8Rng::seed_from_u64(5);
    let mut line = |chance: f64| (0..20_000).map(|_| rng.random_bool(chance)).collect::<Vec<_>>();
    let [bits, bases, flips] = [0.5, 0.5, 0.02].map(&mut line);
    let bobs: Vec<bool> = bits.iter().zip(flips).map(|(bit, flip)| bit ^ flip).collect();
    type Join = fn(&[bool], &[bool]) -> Vec<bool>;
    let joins: [Join; 3] = [
        |bits, bases| [bits, bases].concat(),
        |bits, bases| [bases, bits].concat(),
        |bits, bases| bits.iter().zip(bases).flat_map(|(&bit, &basis)| [bit, basis]).collect(),
    ];
    for join in joins {
        let text = |own: &Vec<bool>| {
            join(own, &bases).iter().map(|&bit| if bit { '1' } else { '0' }).collect()
        };
        let report = Files::new([&bits, &bobs].map(text)).distill("--estimate whole", 0);
        assert_eq!(voiding(&report), ["doubtful-layout"]);
    }
}
