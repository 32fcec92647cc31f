use rand::{RngExt, SeedableRng};
use serde_json::Value;

use super::tails::{ln_at_most, lower, upper};
use super::*;
use crate::length::delta_cost;

fn numbers(value: &Value) -> Vec<f64> {
    match value {
        Value::Array(list) => list.iter().map(|x| x.as_f64().unwrap()).collect(),
        other => other.as_f64().into_iter().collect(),
    }
}

fn list(value: &Value) -> ByIntensity {
    let list = numbers(value);
    [0, 1, 2].map(|k| list.get(k).map_or(0, |&x| x as u64))
}

fn case(rule: &str, input: &Value) -> (Option<Intensities>, Devices, Counts) {
    let count = |name: &str| input[name].as_u64().unwrap();
    let real = |value: &Value| value.as_f64().unwrap_or(0.0);
    let receivers = input["receivers"].as_array().cloned().unwrap_or_default();
    let receiver = receivers.first().unwrap_or(&Value::Null);
    let mut devices = Devices {
        share: Share::new(&numbers(&input["share"])).ok(),
        bit_bias: real(&input["bit_bias"]),
        detector_mismatch: real(&receiver["mismatch"]),
        passive: (receiver["splitter"].as_f64())
            .map(|splitter| Passive { splitter, dark_count: real(&receiver["dark"]) }),
        entangled: Some(receivers.len() == 2),
        afterpulse: real(&receiver["afterpulse"]),
        late_afterpulse: receiver["late_afterpulse"].as_f64(),
        ..Devices::default()
    };
    let by_basis = |value: &Value| [0, 1].map(|basis| [list(value)[basis], 0, 0]);
    let mut source = None;
    let events = Counts { has_bases: true, ..Counts::default() };
    let mut counts = match rule {
        "pairs" => Counts::paired(count("n"), count("dropped"), count("kept_errors")),
        "qubit" if input["errors"].is_u64() => Counts::sifted(count("n"), count("errors")),
        "qubit" | "qubit_tags" => {
            // This rule uses no basis's size, so any that holds its errors will do.
            let errors = by_basis(&input["errors"]);
            devices.share.get_or_insert(Share::EVEN);
            Counts { bits: [[count("n") - errors[1][0], 0, 0], errors[1]], errors, ..events }
        }
        "counted" => {
            Counts { bits: by_basis(&input["sizes"]), errors: by_basis(&input["errors"]), ..events }
        }
        _ => {
            let low = numbers(&input["lo"]);
            let high = numbers(&input["hi"]);
            let mut means: Vec<_> = low.iter().zip(&high).map(|(l, h)| (l + h) / 2.0).collect();
            devices.intensity_tolerance = (high[0] - low[0]) / 2.0 / means[0];
            if low.get(2) == Some(&0.0) {
                means[2] = 0.0;
                devices.vacuum_tolerance = high[2];
            }
            source = Some(Intensities::new(&means, &numbers(&input["p"])).unwrap());
            let all = list(&input["n"]);
            let errors = [list(&input["m_z"]), list(&input["m_x"])];
            Counts { bits: [[0, 1, 2].map(|k| all[k] - errors[1][k]), errors[1]], errors, ..events }
        }
    };
    counts.located |= input["located"] == true;
    for (clicks, receiver) in counts.cross_clicks.iter_mut().rev().zip(&receivers) {
        *clicks = real(&receiver["cross_clicks"]) as u64;
    }
    if let Some(hindsight_bits) = input["hindsight"].as_u64() {
        let mut memory = [None; 2];
        for (side, receiver) in memory.iter_mut().rev().zip(&receivers) {
            let [clicks, stretches] =
                ["clicks", "stretches"].map(|name| real(&receiver[name]) as u64);
            *side =
                Some(ReceiverClicks { clicks, isolated: clicks, stretches, is_dithered: false });
        }
        counts = Counts { memory: Some(memory), hindsight_bits, ..counts };
    }
    (source, devices, counts)
}

#[test]
fn lengths_match_the_vectors() {
    let without_memory = include_str!("../../../../tests/vectors/key-length-whole.jsonl").lines();
    let with_memory = include_str!("../../../../tests/vectors/key-length-detectors.jsonl").lines();
    let lines = without_memory.chain(with_memory.filter(|line| line.contains("hindsight\":")));
    assert_eq!(lines.clone().count(), 42 + 13);
    for line in lines {
        let vector: Value = serde_json::from_str(line).unwrap();
        let name = vector["rule"].as_str().unwrap();
        let input = &vector["input"];
        let output = &vector["output"];
        let (source, devices, counts) = case(name, input);
        let rule = Rule::new(source.as_ref(), devices, input["eps_sec"].as_f64().unwrap()).unwrap();
        let length = Rule { is_counted: name == "counted", ..rule }.length(&counts).unwrap();
        let cost = delta_cost(length.distance, input["delta"].as_u64().unwrap_or(1));
        let secret_bits = length.secret_bits(input["leak"].as_u64().unwrap()).saturating_sub(cost);
        assert_eq!(output["secret_bits"], secret_bits, "{line}");
        if name == "counted" {
            let by_basis: u64 = list(&output["phase_errors"]).iter().sum();
            assert!(length.phase_errors == by_basis || output["pooled"] == length.phase_errors);
            continue;
        }
        assert_eq!(output["trusted"], length.trusted_bits, "{line}");
        assert_eq!(output["phase_errors"], length.phase_errors, "{line}");
        if name.starts_with("decoy") {
            assert_eq!(output["singles"], length.singles, "{line}");
            assert_eq!(list(&output["single_errors"]), length.single_errors, "{line}");
        }
    }
}

/// P[Bin(trials, eighths / 8) <= hits] times 8^trials, in whole numbers.
fn ways(hits: u64, trials: u64, eighths: u128) -> u128 {
    let choose = |k: u64| (0..k).fold(1u128, |c, i| c * u128::from(trials - i) / u128::from(i + 1));
    (0..=hits)
        .map(|k| choose(k) * eighths.pow(k as u32) * (8 - eighths).pow((trials - k) as u32))
        .sum()
}

#[test]
fn binomial_bounds_are_those_of_exact_counting_and_ties_go_against_the_key() {
    for (trials, eighths) in (1..=40u64).flat_map(|n| (1..8).map(move |p| (n, p))) {
        let p = eighths as f64 / 8.0;
        for hits in (0..trials).filter(|&hits| (hits as f64) < trials as f64 * p) {
            let exact = log(ways(hits, trials, eighths) as f64 / 8f64.powi(trials as i32));
            assert!((ln_at_most(hits, trials, p, 1.0 - p) - exact).abs() < 1e-12);
            if exact < -2.0 {
                // At a threshold equal to the tail, exact arithmetic would give one fewer.
                assert_eq!(hidden_errors(hits, p, exact, 1000), trials - hits);
                assert_eq!(hidden_errors(hits, p, exact + 1e-6, 1000), trials - hits - 1);
                assert_eq!(successes(trials, 1.0 - p, exact), trials - hits);
                assert_eq!(successes(trials, 1.0 - p, exact + 1e-6), trials - hits - 1);
            }
        }
    }
}

#[test]
fn a_martingale_bound_on_a_whole_number_is_rounded_against_the_key() {
    // With one cell of weight w, z = 1/2 gives B = N ln(1 - 1/2) / ln(1 - 1/2w) + ln(32/x) / -ln(1 - 1/2w).
    for targets in 40..400u64 {
        let best = |ln_failure: f64| upper(&[(10, 2.0)], ln_failure);
        let exact = |z: f64| log(32.0) - 10.0 * log(1.0 - z) + targets as f64 * log(1.0 - z / 2.0);
        let tilts = (-8..24).map(|i| 1.0 / (1.0 + 2f64.powf(f64::from(i) / 2.0)));
        let threshold = tilts.map(exact).fold(f64::INFINITY, f64::min);
        assert_eq!((best(threshold), best(threshold + 1e-6)), (targets, targets - 1));
    }
    assert_eq!((lower(&[(9, 2.0)], -1.0), upper(&[(9, -2.0)], -1.0)), (0, u64::MAX));
}

#[test]
fn more_errors_or_worse_devices_never_lengthen_a_key() {
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
    let lasers = [
        Intensities::new(&[0.5, 0.15], &[0.7, 0.3]).unwrap(),
        Intensities::new(&[0.5, 0.1, 0.0], &[0.7, 0.2, 0.1]).unwrap(),
    ];
    let mut with_key = 0;
    for round in 0..300 {
        let source = lasers.get(round % 3);
        let weights = match source.map(|source| source.means().len()) {
            None => [1.0, 0.0, 0.0],
            Some(2) => [0.885, 0.115, 0.0],
            Some(_) => [0.945, 0.055, 1e-5],
        };
        let size = 10f64.powf(rng.random_range(4.0..8.0));
        let x_share = rng.random_range(0.05..0.95);
        let bits = [1.0 - x_share, x_share].map(|share| weights.map(|w| (w * share * size) as u64));
        let rate = rng.random_range(0.0..0.04);
        let errors = bits.map(|row| row.map(|bits| (bits as f64 * rate) as u64));
        let counts =
            Counts { bits, errors, has_bases: true, located: rng.random(), ..Counts::default() };
        let devices = Devices { share: Share::new(&[x_share]).ok(), ..Devices::default() };
        let entropy = |devices, counts: Counts| {
            Rule::new(source, devices, 1e-10).unwrap().length(&counts).unwrap().entropy_bits
        };
        let before = entropy(devices, counts);
        with_key += u32::from(before > 0);
        let mut noisier = counts;
        // At a laser's first intensity, whose weight is negative, an error may raise s.
        noisier.errors[rng.random_range(0..2)][usize::from(source.is_some())] += 20;
        assert!(entropy(devices, noisier) <= before, "{counts:?}");
        let tolerance = if source.is_some() { 0.01 } else { 0.0 };
        let flawed = Devices { detector_mismatch: 0.01, intensity_tolerance: tolerance, ..devices };
        assert!(entropy(flawed, counts) <= before, "{counts:?}");
    }
    assert!(with_key > 200);
}

#[test]
fn settings_outside_the_conditions_are_refused_with_the_reason() {
    let laser = |means: &[f64]| {
        Intensities::new(means, &[[0.5, 0.5, 0.0], [0.5, 0.3, 0.2]][means.len() - 2][..means.len()])
            .ok()
    };
    let ideal = Devices::default();
    let passive =
        |splitter, dark_count| Devices { passive: Some(Passive { splitter, dark_count }), ..ideal };
    let cases = [
        (None, Devices { intensity_tolerance: 0.1, ..ideal }, "for a laser"),
        (laser(&[0.5, 0.4]), Devices { intensity_tolerance: 0.12, ..ideal }, "overlap"),
        (laser(&[0.5, 0.1, 0.0]), Devices { vacuum_tolerance: 0.1, ..ideal }, "overlap"),
        (laser(&[0.5, 0.1]), Devices { vacuum_tolerance: 0.01, ..ideal }, "three"),
        (laser(&[0.98, 0.1]), Devices { intensity_tolerance: 0.05, ..ideal }, "at 1 or below"),
        (laser(&[0.5, 0.1]), Devices { bit_bias: 0.001, ..ideal }, "two intensities"),
        (laser(&[0.5, 0.1]), Devices { entangled: Some(true), ..ideal }, "not a laser"),
        (None, Devices { bit_bias: 0.001, entangled: Some(true), ..ideal }, "prepared"),
        (None, Devices { bit_bias: f64::NAN, ..ideal }, "bit_bias"),
        (None, Devices { detector_mismatch: -0.1, ..ideal }, "detector_mismatch"),
        (None, Devices { detector_mismatch: 0.4, ..ideal }, "no bit can be trusted"),
        (None, passive(0.6, 0.0), "passive_splitter"),
        (None, passive(0.5, f64::INFINITY), "dark_count"),
        (None, Devices { share: Share::new(&[0.3]).ok(), ..passive(0.3, 0.0) }, "fair choice"),
        (
            None,
            Devices { share: Share::new(&[0.05, 0.06]).ok(), ..passive(0.2, 0.0) },
            "that is 0.5",
        ),
    ];
    for (source, devices, reason) in cases {
        let error = Rule::new(source.as_ref(), devices, 1e-10).unwrap_err().to_string();
        assert!(error.contains(reason), "{devices:?}: {error}");
    }
    for values in [&[0.0][..], &[1.0], &[0.6, 0.4], &[], &[0.1, 0.2, 0.3], &[f64::NAN]] {
        assert!(Share::new(values).is_err());
    }
}

#[test]
fn a_share_is_contradicted_only_beyond_doubt_and_beyond_what_the_flaws_explain() {
    let judge = |devices: Devices, in_x: u64| {
        let devices =
            Devices { share: Share::new(&[0.1, 0.2]).ok(), entangled: Some(false), ..devices };
        let bits = [[1_000_000 - in_x, 0, 0], [in_x, 0, 0]];
        let counts = Counts { bits, has_bases: true, ..Counts::default() };
        Rule::new(None, devices, 1e-10).unwrap().contradicts_share(&counts)
    };
    // Ten standard deviations are 3,000 bits at the lower end, and 4,000 at the upper.
    let verdicts =
        [0, 96_900, 97_100, 150_000, 203_900, 204_100].map(|x| judge(Devices::default(), x));
    assert_eq!(verdicts, [true, true, false, false, false, true]);
    let unequal = Devices { detector_mismatch: 0.1, ..Devices::default() };
    assert_eq!([87_000, 90_000].map(|x| judge(unequal, x)), [true, false]);
}
