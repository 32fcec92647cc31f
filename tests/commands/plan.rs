//! `qdistill plan`, against what `distill` makes of the simulator's events.

use crate::support::*;
use serde_json::Value;

fn plan(options: &str) -> Value {
    run(format!("plan --json {options}").split_whitespace()).json(0)
}

fn figure(document: &Value, name: &str) -> f64 {
    document[name].as_f64().unwrap_or_else(|| panic!("no {name} in {document}"))
}

/// Simulates the planned block with the planned settings, and distils it.
fn check_prediction(source: &str, km: u32) {
    let link = format!("--source {source} --distance {km} --detector-efficiency 0.9");
    let planned = plan(&link);
    let folder = tempfile::tempdir().unwrap();
    let flags = planned["settings"].as_str().unwrap().split_once("# For distill:").unwrap().1;
    let levels = flags.find("--intensities").map_or("", |start| &flags[start..]);
    let levels = levels.split("--eps-sec").next().unwrap();
    let pulses = &planned["pulses"];
    let share = &planned["key_basis_share"];
    let simulate = format!(
        "simulate --events --out . --seed {km} {link} {levels} --pulses {pulses} --key-basis-share {share}"
    );
    let distill = format!("distill alice.csv bob.csv --out . {flags}");
    let [_, report] = [simulate, distill]
        .map(|line| run_in(folder.path(), line.split_whitespace().chain(["--json"])).json(0));
    let expected = figure(&planned, "secret_bits");
    let found = figure(&report, "secret_bits");
    println!("{link}: planned {expected}, distilled {found}");
    assert!(expected > 0.0 && (expected / found - 1.0).abs() < 0.05, "{planned} against {report}");
}

#[test]
fn it_predicts_a_qubit_sources_key_at_three_distances() {
    [0, 25, 50].into_iter().for_each(|km| check_prediction("qubit", km));
}

#[test]
#[ignore = "slow: it writes and reads half a gigabyte of events"]
fn it_predicts_a_decoy_sources_key_at_three_distances() {
    [0, 25, 50].into_iter().for_each(|km| check_prediction("decoy", km));
}

#[test]
fn no_nearby_setting_gives_more_key() {
    for link in ["--distance 50", "--distance 150 --intensity-count 2 --block-bits 1e7"] {
        let best = plan(&format!("--source decoy {link}"));
        let rate = figure(&best, "bits_per_pulse");
        assert!(0.0 < rate && rate < figure(&best, "asymptotic_bits_per_pulse"));
        let list = |name: &str| serde_json::from_value::<Vec<f64>>(best[name].clone()).unwrap();
        let text = |list: &[f64]| list.iter().map(f64::to_string).collect::<Vec<_>>().join(",");
        for (axis, change) in (0..4).flat_map(|axis| [(axis, -0.02), (axis, 0.0), (axis, 0.02)]) {
            let mut means = list("intensities");
            let mut chances = list("probabilities");
            let mut share = figure(&best, "key_basis_share");
            match axis {
                0 | 1 => means[axis] += change,
                2 => (chances[0], chances[1]) = (chances[0] + change, chances[1] - change),
                _ => share += change,
            }
            let link = link.replace("--intensity-count 2", "");
            let means = text(&means);
            let chances = text(&chances);
            let fixed = plan(&format!(
                "--source decoy {link} --intensities {means} --probabilities {chances} --key-basis-share {share}"
            ));
            let ratio = figure(&fixed, "bits_per_pulse") / rate;
            assert!(ratio < 1.002 && (change != 0.0 || ratio == 1.0), "{fixed} against {best}");
        }
    }
}

#[test]
fn the_asymptote_is_shor_and_preskills_rate() {
    let h = |p: f64| -p * p.log2() - (1.0 - p) * (1.0 - p).log2();
    let planned =
        plan("--sifted --distance 50 --dark-count 0 --misalignment 0.03 --block-bits 1e9");
    let expected = 0.5 * 0.1 * 0.5 * (1.0 - 2.0 * h(0.03));
    assert!((figure(&planned, "asymptotic_bits_per_pulse") / expected - 1.0).abs() < 1e-9);
    assert!((0.93..1.0).contains(&(figure(&planned, "bits_per_pulse") / expected)), "{planned}");
}

#[test]
fn its_settings_can_be_pasted_into_a_configuration() {
    let flawed =
        "--estimate whole --passive-splitter 0.45 --bit-bias 0.001 --intensity-tolerance 0.02";
    for options in [
        "--source decoy --eps-sec 1e-9",
        &format!("--source decoy {flawed}"),
        "--estimate whole --b-step",
    ] {
        paste(&plan(options));
    }
}

fn paste(planned: &Value) {
    let mut pair = Pair::init(&[]);
    for site in pair.sites() {
        for line in [
            "estimate = \"whole\"",
            "reconciler = \"auto\"",
            "eps_sec = 1e-10",
            "eps_cor = 1e-15",
            "block_bits = 1000000",
        ] {
            site.configure(line, "");
        }
        site.configure("source = \"qubit\"", planned["settings"].as_str().unwrap());
    }
    pair.start();
    assert_eq!(pair.alice.status()["connected"], true);
}

#[test]
fn it_draws_both_estimates_and_says_when_there_is_no_key() {
    let folder = tempfile::tempdir().unwrap();
    for (options, label) in [
        ("--source decoy", "Lim et al."),
        ("--against block-size", "Block size"),
        ("--misalignment 0.2", "Fibre length"),
    ] {
        let path = folder.path().join("rate.svg");
        plan(&format!("{options} --plot {}", path.display()));
        let svg = std::fs::read_to_string(path).unwrap();
        assert!(svg.contains(label) && !svg.contains("NaN") && !svg.contains("inf"), "{svg}");
        assert_eq!(svg.matches("clip-path").count(), 4);
        assert!(svg.contains("qdistill, whole") && svg.contains("qdistill, sample"));
    }
    for (options, cause) in
        [("--block-bits 100", "longer"), ("--source decoy --distance 400", "too many errors")]
    {
        let planned = plan(options);
        assert!(planned["secret_bits"] == 0 && planned["settings"].is_null());
        assert!(planned["warning"].as_str().unwrap().contains(cause), "{planned}");
    }
}

#[test]
fn a_line_ends_where_a_block_would_have_too_many_pulses() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("rate.svg");
    plan(&format!("--source decoy --dark-count 1e-12 --plot {}", path.display()));
    let svg = std::fs::read_to_string(path).unwrap();
    let lines = svg.lines().filter(|line| line.contains("clip-path"));
    let points: Vec<usize> = lines.map(|line| line.matches(',').count()).collect();
    let [asymptote, _, _, own] = points[..] else { panic!("{svg}") };
    assert!(0 < own && own < asymptote, "{points:?}");
}

#[test]
fn impossible_links_are_refused_with_the_range() {
    for (options, cause) in [
        ("--distance -1", "from 0 to 10000"),
        ("--distance 1000", "from 0 to 120"),
        ("--detector-efficiency 0", "from 0.001 to 1"),
        ("--misalignment NaN", "from 0 to 0.5"),
        ("--block-bits 2e9", "from 1 to 1073741824"),
        ("--pulses 1e12", "from 1 to about"),
        ("--eps-sec 1", "to 0.5"),
        ("--source decoy --intensities 0.1,0.5", "high to low"),
        ("--source decoy --sifted", "need events"),
        ("--bit-bias 0.01", "only under the estimate"),
        ("--estimate whole --x-share 0.5 --key-basis-share 0.9", "choices of basis give"),
        ("--estimate whole --source decoy --b-step", "only for a qubit source"),
        ("--attenuation 0 --plot never.svg", "from 0.001"),
    ] {
        run(format!("plan {options}").split_whitespace()).fails(2, cause);
    }
}
