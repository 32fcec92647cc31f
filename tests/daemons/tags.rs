//! Time tags between real daemons.

use std::fs;
use std::path::PathBuf;

use serde_json::Value;

use crate::support::{Pair, run_in, wait_until};

const MAP: &str = "1=Z0,2=Z1,3=X0,4=X1";

fn simulate(pair: &Pair, seed: u64, options: &str) -> [PathBuf; 2] {
    let command = format!("simulate --json --tags --out tags-{seed} --seed {seed} {options}");
    let written = run_in(pair.folder.path(), command.split(' ')).json(0);
    ["alice", "bob"].map(|side| pair.folder.path().join(written[side].as_str().unwrap()))
}

/// Tags that no rule covers give key only without `strict`.
fn lenient() -> Pair {
    let pair = Pair::init(&[]);
    pair.sites().into_iter().for_each(|site| site.configure("strict = true", ""));
    pair
}

fn configured(settings: [&str; 2]) -> Pair {
    let mut pair = lenient();
    pair.sites().into_iter().zip(settings).for_each(|(site, lines)| site.configure_link(lines));
    pair.start();
    pair
}

fn warns(report: &Value, of: &str) -> bool {
    report["warnings"].to_string().contains(of)
}

#[test]
fn entangled_pairs_make_key_and_go_on_after_a_lost_lock() {
    let settings = format!("channels = \"{MAP}\"\ndead_time_ns = 50");
    let mut pair = configured([&settings, &format!("{settings}\ndelays_ns = [0, 2, -1, 0]")]);
    let recording = |pair: &Pair, seed, clock| {
        simulate(pair, seed, &format!("--seconds 1 --bob-delays-ns 0,2,-1,0 {clock}"))
    };
    let first = recording(&pair, 1, "--drift-ppm 200");
    let [alices, bobs] = pair.submit(1, &first).map(|run| run.json(0));
    assert!(
        (alices["clocks"]["drift_ppm"].as_f64().unwrap() - 200.0).abs() < 0.01
            && !warns(&bobs, "delays"),
        "{alices}{bobs}"
    );

    let [unrelated, _] = simulate(&pair, 2, "--seconds 0.02");
    for run in pair.submit(2, &[unrelated, simulate(&pair, 3, "--seconds 0.02")[1].clone()]) {
        let report = run.json(3);
        assert!(
            report["reason"] == "no-lock"
                && report["message"].as_str().unwrap().contains("coincidences"),
            "{report}"
        );
    }
    assert!(pair.sites().iter().all(|site| site.status().to_string().contains("coincidences")));
    // Both taggers have restarted, and a queued batch outlasts its daemon.
    let later = recording(&pair, 4, "--drift-ppm -90 --offset-ns -3e9");
    pair.alice.submit(3, &later[0], &[]).json(0);
    pair.alice.kill();
    pair.alice.start(&[]);
    pair.bob.submit(3, &later[1], &["--wait"]).json(0);
    pair.bob.collect(&pair.alice.draw(&[]));

    // The first recording again, but cut elsewhere.
    let text = fs::read_to_string(&first[0]).unwrap();
    let rows = text.split_inclusive('\n').enumerate().filter(|(row, _)| !(1..700).contains(row));
    fs::write(&first[0], rows.map(|(_, line)| line).collect::<String>()).unwrap();
    let [alices, bobs] = pair.submit(4, &first).map(|run| run.json(3));
    assert!(
        bobs["reason"] == "source-health"
            && alices["message"].as_str().unwrap().contains("repeat some of block 1")
    );
}

#[test]
fn a_bright_source_locks_through_30_db_and_alice_checks_her_hints() {
    let settings = format!("channels = \"{MAP}\"\ndead_time_ns = 50");
    let pair = configured([&format!("{settings}\noffset_ns = 50000\ndrift_ppm = 30"), &settings]);
    let link = "--seconds 1.5 --pair-rate 1e5 --single-rate 4e5 --offset-ns 50000 --drift-ppm 30";
    let files = simulate(&pair, 1, link);
    let bobs = fs::read_to_string(&files[1]).unwrap();
    fs::write(&files[1], bobs.split_inclusive('\n').step_by(1000).collect::<String>()).unwrap();
    let [alices, _] = pair.submit(1, &files).map(|run| run.json(3));
    let clocks = |name: &str| alices["clocks"][name].as_f64().unwrap();
    assert!((clocks("offset_ns") - 5e4).abs() < 10.0 && !warns(&alices, "hint"), "{alices}");
    assert!((clocks("seconds") - 1.5).abs() < 0.01 && clocks("locked_seconds") > 1.35, "{alices}");
    assert!(alices["detections"].as_u64() > Some(120), "{alices}");
}

#[test]
fn a_map_may_come_with_each_batch_and_both_reports_name_what_is_unset() {
    let pair = configured(["", ""]);
    let files = simulate(&pair, 1, "--seconds 1 --qcrypto --bob-delays-ns 0,2,0,0");
    pair.alice.submit(1, &files[0], &[]).fails(2, "--channels");
    pair.alice
        .submit(1, &files[0], &["--channels", "5=Z0,6=Z1,7=X0,8=X1"])
        .fails(2, "no tag on a channel");
    pair.alice.submit(1, &files[0], &["--channels", MAP]).json(0);
    pair.alice.submit(1, &files[0], &["--channels", MAP, "--retry"]).json(0);
    let report = pair.bob.submit(1, &files[1], &["--channels", MAP, "--wait"]).json(0);
    let doubts =
        ["Alice has set no dead time", "Bob has set no dead time", "Bob's detectors Z0 and Z1"];
    assert!(doubts.iter().all(|doubt| warns(&report, doubt)), "{report}");
}

#[test]
fn watched_folders_pair_a_recording_that_comes_in_pieces() {
    let mut pair = lenient();
    for site in pair.sites() {
        site.configure_link(&format!(
            "channels = \"{MAP}\"\ndead_time_ns = 50\nwatch = \"incoming\""
        ));
        site.configure("block_bits = 1000000", "block_bits = 60000");
    }
    pair.start();
    for (site, file) in pair.sites().into_iter().zip(simulate(&pair, 1, "--seconds 3 --ramp 10")) {
        let text = fs::read_to_string(file).unwrap();
        let rows: Vec<_> = text.split_inclusive('\n').collect();
        for (number, piece) in rows[1..].chunks(rows.len().div_ceil(6)).enumerate() {
            fs::write(site.home.join("piece"), [rows[0], &piece.concat()].concat()).unwrap();
            fs::rename(
                site.home.join("piece"),
                site.home.join(format!("incoming/{}.csv", number + 1)),
            )
            .unwrap();
        }
    }
    wait_until("three blocks are made", || pair.bob.status()["blocks_ok"] == 3);
    assert!(pair.stored_bits() > 4000);
}

#[test]
fn a_pulsed_laser_makes_key_and_bad_tags_show_in_the_status() {
    let mut pair = lenient();
    for site in pair.sites() {
        site.configure(
            "source = \"qubit\"",
            "source = \"decoy\"\nintensities = [0.5, 0.1, 0]\nprobabilities = [0.7, 0.2, 0.1]",
        );
        site.configure_link("sync_pulses = 65536\nx_share = 0.1552");
    }
    pair.bob.configure_link(&format!(
        "channels = \"{MAP},5=sync\"\npulse_rate = 1e8\nbatch_pulses = 1000000"
    ));
    pair.start();
    let laser = "--events --source decoy --pulses 1000000 --sync-divider 50";
    let wrong = simulate(&pair, 2, &format!("{laser} --pulse-rate 0.9876e8"));
    pair.bob.submit(1, &wrong[1], &[]).fails(2, "no pulse clock");
    assert!(pair.bob.status().to_string().contains("no pulse clock"));
    for run in pair.submit(1, &simulate(&pair, 1, laser)) {
        let report = run.json(0);
        assert!(
            warns(&report, "Bob has set no dead time")
                && report["assumptions"].to_string().contains("dead for longer")
        );
    }
    pair.bob.collect(&pair.alice.draw(&[]));
}

#[test]
fn passive_receivers_make_established_key_and_strict_on_one_side_refuses_the_rest() {
    let mut pair = Pair::init(&[]);
    for site in pair.sites() {
        site.configure_link(&format!(
            "channels = \"{MAP}\"\ndead_time_ns = 50\npassive_splitter = 0.5\ndark_count = 0.0\nx_share = 0.5"
        ));
    }
    pair.alice.configure("strict = true", "");
    pair.start();
    let files = simulate(&pair, 1, "--seconds 3 --offset-ns 0 --drift-ppm 1");
    let texts = files.each_ref().map(|file| fs::read_to_string(file).unwrap());
    let submit = |number: u64, more: &str| {
        for (file, text) in files.iter().zip(&texts) {
            let (header, rows) = text.split_once('\n').unwrap();
            let second =
                |row: &str| row.split(',').next().unwrap().parse::<u64>().unwrap() / 10u64.pow(12);
            let rows: String =
                rows.split_inclusive('\n').filter(|row| second(row) + 1 == number).collect();
            fs::write(file, format!("{header}\n{rows}{more}")).unwrap();
        }
        pair.submit(number, &files)
    };
    // The first block pays for its lock and for following none, and the second for nothing.
    for (number, hindsight_bits) in [(1, 257), (2, 1)] {
        for report in submit(number, "").map(|run| run.json(0)) {
            assert!(
                report["secrecy"] == "established"
                    && report["whole"]["hindsight_bits"] == hindsight_bits,
                "{report}"
            );
        }
    }
    for report in submit(3, "3000000000000,9\n").map(|run| run.json(3)) {
        assert!(report["reason"] == "not-established" && warns(&report, "9=unused"), "{report}");
    }
    pair.bob.collect(&pair.alice.draw(&[]));
}

#[test]
fn the_links_map_reads_click_masks_by_every_way_in_and_the_report_accounts_for_the_clicks() {
    let settings = "channels = \"1=Z0,2=Z1,4=X0,8=X1\"\ndead_time_ns = 50\nx_share = 0.5\n\
        passive_splitter = 0.5\ndark_count = 1e-7";
    let pair = configured([&format!("{settings}\nwatch = \"incoming\""), settings]);
    let files = simulate(&pair, 1, "--seconds 2");
    let mut tags = Vec::new();
    for file in &files {
        let text = fs::read_to_string(file).unwrap();
        let as_mask = |row: &str| {
            let (time, channel) = row.split_once(',').unwrap();
            format!("{time},{}\n", 1 << (channel.parse::<u32>().unwrap() - 1))
        };
        let rows: Vec<String> = text.lines().skip(1).map(as_mask).collect();
        fs::write(file, format!("time_ps,mask\n{}", rows.concat())).unwrap();
        tags.push(rows.len());
    }
    fs::rename(&files[0], pair.alice.home.join("incoming/1.csv")).unwrap();
    let bobs = pair.bob.submit(1, &files[1], &["--wait"]).json(0);
    assert_eq!(bobs["secrecy"], "established", "{bobs}");

    let journal = pair.alice.home.join("store/alice-bob/journal.jsonl");
    wait_until("Alice has written it", || {
        fs::read(&journal).is_ok_and(|bytes| bytes.ends_with(b"\n"))
    });
    let alices: Value = serde_json::from_slice(&fs::read(&journal).unwrap()).unwrap();
    for (account, tags) in [&alices["inputs"][0], &bobs["inputs"][1]].into_iter().zip(tags) {
        let clicks = account["tallies"].as_array().unwrap().last().unwrap();
        assert!(clicks["unit"] == "clicks" && clicks["read"] == tags, "{account}");
    }
}

#[test]
fn daemons_synchronise_on_alices_own_pulses_and_again_after_a_fade() {
    let mut pair = lenient();
    for site in pair.sites() {
        site.configure(
            "source = \"qubit\"",
            "source = \"decoy\"\nintensities = [0.5, 0.1, 0]\nprobabilities = [0.7, 0.2, 0.1]",
        );
        site.configure_link("sync_every = 16\nx_share = [0.15, 0.18]");
    }
    pair.bob.configure_link(&format!("channels = \"{MAP}\"\npulse_rate = 1e8"));
    pair.start();
    let files = simulate(&pair, 1, "--events --source decoy --pulses 2000000 --sync-pulses 1024");
    // Alice lists nothing of the simulator's pattern, and Bob misses a tenth of the light.
    let [alices, bobs] = files.each_ref().map(|file| fs::read_to_string(file).unwrap());
    let keep = |text: &str, is_kept: &dyn Fn(usize) -> bool| -> String {
        let rows = text.split_inclusive('\n').enumerate();
        rows.filter(|&(row, _)| row == 0 || is_kept(row)).map(|(_, row)| row).collect()
    };
    let tags = bobs.lines().count();
    fs::write(&files[0], keep(&alices, &|row| row > 1024)).unwrap();
    fs::write(&files[1], keep(&bobs, &|row| row * 10 / tags != 4)).unwrap();
    let reports = pair.submit(1, &files).map(|run| run.json(0));
    for report in &reports {
        let detections = report["detections"].as_f64().unwrap() / tags as f64;
        assert!((0.75..0.9 * 15.0 / 16.0).contains(&detections), "{report}");
        assert!(
            report["error_rate"].as_f64() < Some(0.03) && warns(report, "lost the pulse clock"),
            "{report}"
        );
    }
    assert!(reports[1]["inputs"].to_string().contains("synchronising"));
    pair.bob.collect(&pair.alice.draw(&[]));
}
