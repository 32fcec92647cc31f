use super::hypergeometric::Hypergeometric;
use super::*;

#[test]
fn qubit_lengths_match_the_vectors() {
    let lines = include_str!("../../../tests/vectors/key-length-qubit.jsonl").lines();
    assert_eq!(lines.clone().count(), 15);
    for line in lines {
        let case: serde_json::Value = serde_json::from_str(line).unwrap();
        let count = |name: &str| case[name].as_u64().unwrap();
        let counts = QubitCounts::new(count("key_bits"), count("test_bits"), count("test_errors"));
        let length = counts.unwrap().length(case["eps_sec"].as_f64().unwrap()).unwrap();
        assert_eq!(length.phase_errors, count("phase_errors"), "{line}");
        assert_eq!(length.secret_bits(count("leak_bits")), count("secret_bits"), "{line}");
    }
}

#[test]
fn the_tail_matches_exact_integer_counting() {
    let choose = |n: u64, k: u64| {
        (0..k).fold(1u128, |c, i| c * u128::from(n.saturating_sub(i)) / u128::from(i + 1))
    };
    let total = 110u64;
    for (marked, draws) in (1..total).step_by(3).flat_map(|m| [(m, 1), (m, 17), (m, 70), (m, 109)])
    {
        let mut ways = 0;
        for hits in (marked + draws).saturating_sub(total)..=marked.min(draws) {
            ways += choose(marked, hits) * choose(total - marked, draws - hits);
            let exact = (ways as f64 / choose(total, draws) as f64).ln();
            let tail = Hypergeometric { total, marked, draws }.ln_lower_tail(hits);
            if hits * total < marked * draws {
                assert!((tail - exact).abs() < 1e-11, "{marked} {draws} {hits}: {tail} {exact}");
            } else {
                assert!(tail == 0.0 && exact > 0.49f64.ln());
            }
        }
    }
}

#[test]
fn the_chosen_test_size_is_as_good_as_any() {
    for (sifted, rate) in [(20_000u64, 0.01), (263_130, 0.03), (1_000_000, 0.08), (100_000, 0.0)] {
        let key_at = |k: u64| {
            let counts = QubitCounts::new(sifted - k, k, (rate * k as f64).ceil() as u64).unwrap();
            let leak = 1.1 * (sifted - k) as f64 * binary_entropy(rate);
            counts.length(1e-10).unwrap().secret_bits(leak as u64)
        };
        let most = (1..500).map(|step| key_at(sifted * step / 500)).max().unwrap();
        let chosen = key_at(best_test_bits(sifted, rate, 1e-10).unwrap());
        assert!(chosen as f64 >= 0.998 * most as f64, "{sifted} at {rate}: {chosen} of {most}");
    }
    for (sifted, rate) in [(0, 0.0), (1, 0.0), (200, 0.03), (1_000_000, 0.2), (1000, 1.0)] {
        assert_eq!(best_test_bits(sifted, rate, 1e-10), None);
    }
}

#[test]
fn impossible_parameters_are_named_with_their_range() {
    let error = QubitCounts::new(10, 5, 6).unwrap_err();
    assert_eq!(error.to_string(), "the number of test errors is 6, but must be from 0 to 5");
    assert!(QubitCounts::new(0, 5, 0).is_err() && QubitCounts::new(u64::MAX, 5, 0).is_err());
    for eps in [0.0, 1.0, -1e-10, f64::NAN] {
        assert!(QubitCounts::new(10, 5, 0).unwrap().length(eps).is_err());
    }
}

#[test]
fn decoy_lengths_match_the_vectors() {
    let lines = include_str!("../../../tests/vectors/key-length-decoy.jsonl").lines();
    assert_eq!(lines.clone().count(), 23);
    for line in lines {
        let case: serde_json::Value = serde_json::from_str(line).unwrap();
        let number = |name: &str| case[name].as_f64().unwrap();
        let [means, probabilities] = ["intensities", "probabilities"]
            .map(|name| serde_json::from_value::<Vec<f64>>(case[name].clone()).unwrap());
        let lists = ["key_detections", "key_errors", "test_detections", "test_errors"]
            .map(|name| serde_json::from_value::<Vec<u64>>(case[name].clone()).unwrap());
        let source = Intensities::new(&means, &probabilities).unwrap();
        let length_with = |errors: &[u64]| {
            let test = BasisCounts { detections: &lists[2], errors: &lists[3] };
            source.length(BasisCounts { detections: &lists[0], errors }, test, number("eps_sec"))
        };
        let length = length_with(&lists[1]).unwrap();
        for (name, value, margin) in [
            ("singles_key", length.singles_key, 1e-6),
            ("singles_test", length.singles_test, 1e-6),
            ("single_errors_test", length.single_errors_test, 1e-6),
            ("phase_error_rate", length.phase_error_rate, 0.0),
            ("secret_bits", length.secret_bits(number("leak_bits") as u64) as f64, 1.0),
        ] {
            let allowed = f64::max(margin, 1e-8 * number(name));
            assert!((value - number(name)).abs() <= allowed, "{name} is {value}: {line}");
        }
        // The abort in P3 counts on this.
        assert!(length_with(&vec![0; means.len()]).unwrap().entropy_bits >= length.entropy_bits);
    }
}

#[test]
fn impossible_intensities_and_counts_are_named() {
    let cases: [(&[f64], &[f64], &str); 8] = [
        (&[0.5], &[1.0], "two or three"),
        (&[0.5, 0.1], &[1.0], "one probability"),
        (&[0.1, 0.5], &[0.5, 0.5], "high to low"),
        (&[0.5, 0.0], &[0.5, 0.5], "second intensity"),
        (&[0.5, 0.3, 0.2], &[0.7, 0.2, 0.1], "sum of the others"),
        (&[0.5, f64::NAN], &[0.5, 0.5], "from 0 to 10"),
        (&[0.5, 0.1], &[70.0, 30.0], "add up to 1"),
        (&[0.5, 0.1, 0.0], &[0.7, 0.3, 0.0], "above 0"),
    ];
    for (means, probabilities, rule) in cases {
        let error = Intensities::new(means, probabilities).unwrap_err().to_string();
        assert!(error.contains(rule), "{error}");
    }
    let source = Intensities::new(&[0.5, 0.1], &[0.7, 0.3]).unwrap();
    let length = |detections, errors| {
        let counts = BasisCounts { detections, errors };
        source.length(counts, counts, 1e-10).map(|length| length.entropy_bits)
    };
    assert_eq!(length(&[0, 0], &[0, 0]), Ok(0));
    assert!(length(&[5, 5], &[6, 0]).is_err() && length(&[5, 5, 5], &[0, 0, 0]).is_err());
}
