//! The commands that make the theory runnable.

use crate::support::*;
use serde_json::{Value, json};

fn tool(line: &str) -> Run {
    run(line.split_whitespace())
}

#[test]
fn hash_describes_each_family() {
    for (family, seed_bits, epsilon, dual_epsilon) in [
        ("modified-toeplitz-dual", 999, json!(1), json!(1)),
        ("finite-field", 1018 + 900, json!(1), json!(1)),
        ("dual-polynomial", 100, json!(null), json!(9)),
        ("trevisan", 257 * 257, json!(null), json!(null)),
    ] {
        let line =
            format!("hash --family {family} --input-bits 1000 --output-bits 900 --describe --json");
        let expected = json!({ "family": family, "seed_bits": seed_bits, "epsilon": epsilon, "dual_epsilon": dual_epsilon });
        assert_eq!(tool(&line).json(0), expected);
    }
    tool("hash --input-bits 8 --output-bits 4 --describe --weak-design block")
        .fails(2, "need --family trevisan");
}

#[test]
fn hash_labels_a_short_seed_computational() {
    let hash = "hash --family toeplitz --input-bits 8 --output-bits 8 --input-string 10000000 --short-seed --json";
    let hashed = tool(&format!("{hash} --seed-string {}", "0".repeat(256)));
    // The first column is the start of the stream, which RFC 8439 gives as 0x76.
    assert_eq!(
        hashed.json(0),
        json!({ "output_bits": 8, "output": "01110110", "security": "computational" })
    );
    assert!(hashed.stderr.contains("computational"));
    tool(&format!("{hash} --seed-string 0101")).fails(2, "must have 256 bits");
}

#[test]
fn audit_measures_families_codes_and_pairs() {
    let hamming = "--code 1000110,0100101,0010011,0001111";
    for (subject, epsilon, dual_epsilon) in [
        ("--family modified-toeplitz --input-bits 8 --output-bits 3", 1.0, 1.0),
        ("--family dual-polynomial --input-bits 8 --output-bits 5", 4.0, 2.0),
        ("--family counterexample --input-bits 8 --output-bits 3 --error-rate 0.1", 2.0, 32.0),
        ("--family tight --input-bits 6 --output-bits 3 --epsilon 1.5", 1.5, 5.625),
        (hamming, 8.0, 3.2),
        (&format!("{hamming} --subcode 1101100,1011010,0111001 --error-rate 0.1"), 8.0, 8.0),
    ] {
        let found = tool(&format!("audit {subject} --json")).json(0);
        for (name, expected) in [("epsilon", epsilon), ("dual_epsilon", dual_epsilon)] {
            assert!((found[name].as_f64().unwrap() - expected).abs() < 1e-9, "{subject}: {found}");
        }
    }
    let found = tool("audit --search --input-bits 20 --output-bits 8 --json").json(0);
    assert!(found["epsilon"].as_f64().unwrap() <= 21.0);
    let code = found["code"].as_str().unwrap();
    assert_eq!(tool(&format!("audit --code {code} --json")).json(0), found);
    let pair = tool(&format!("audit --code {code} --search --output-bits 3 --json")).json(0);
    assert!(pair["dual_epsilon"].as_f64().unwrap() <= 21.0 && pair["output_bits"] == 3);
}

#[test]
fn audit_refuses_the_impossible_with_the_range_and_the_endless_with_the_cost() {
    for (subject, cause) in [
        ("--family toeplitz --input-bits 64 --output-bits 32", "2^95 members would cost"),
        ("--family toeplitz --input-bits 1073741824 --output-bits 1", "too large"),
        ("--family tight --input-bits 20 --output-bits 10", "too large"),
        (
            "--family modified-toeplitz --input-bits 20 --output-bits 10 --error-rate 0.1",
            "too large",
        ),
        ("--family toeplitz --input-bits 4 --output-bits 5", "1 to 4 bits"),
        ("--family tight --input-bits 2 --output-bits 1 --epsilon 3", "to 2 at these lengths"),
        ("--family tight --input-bits 4 --output-bits 2 --epsilon NaN", "must be from"),
        ("--family counterexample --input-bits 1 --output-bits 1", "2 to 24 bits"),
        ("--family md5 --input-bits 4 --output-bits 2", "polynomial, counterexample, tight"),
        ("--code 110,01", "must have 3 bits, not 2"),
        ("--code 110,0x1", "row 2"),
        ("--code 110 --subcode 011", "lie within it"),
        ("--code 110 --error-rate 0.7", "from 0 to 0.5"),
        ("--code 110 --search --output-bits 2", "must have 1 bits"),
        ("--search --input-bits 25 --output-bits 2", "1 to 24 bits"),
    ] {
        tool(&format!("audit {subject}")).fails(2, cause);
    }
}

#[test]
fn the_published_bounds_match_their_vectors() {
    let lines = include_str!("../vectors/key-length-published.jsonl").lines();
    assert_eq!(lines.clone().count(), 33);
    for line in lines {
        let mut case: serde_json::Map<String, Value> = serde_json::from_str(line).unwrap();
        let expected = case.remove("secret_bits").unwrap().as_u64().unwrap();
        let flag = |(name, value): (&String, &Value)| {
            format!(
                " --{} {}",
                name.replace('_', "-"),
                value.to_string().trim_matches(['[', ']', '"'])
            )
        };
        let found =
            tool(&format!("keylength --json{}", case.iter().map(flag).collect::<String>())).json(0);
        let error = found["secret_bits"].as_u64().unwrap().abs_diff(expected);
        assert!(error <= (expected / 100_000_000).max(1), "{line}: {found}");
    }
}

#[test]
fn the_textbook_bounds_give_their_examples() {
    let counts = "--key-bits 100000 --test-bits 10000 --test-errors 200 --leak-bits 16458";
    for (options, secret_bits) in [
        ("--bound noisy-storage --key-bits 10000 --storage-r 0.75", 2435),
        // Here Γ is the larger term: 1 - lg 1.03.
        ("--bound noisy-storage --key-bits 10000 --storage-r 0.1 --leak-bits 9", 9500),
        ("--bound leftover-hash --min-entropy 1000 --eps-sec 0.0009765625", 982),
        ("--bound leftover-hash --min-entropy 10", 0),
        ("--bound bbr1988 --key-bits 1000 --leak-bits 300 --safety-bits 20", 680),
        ("--bound pauli --key-bits 1000 --sacrificed-bits 400 --phase-error-rate 0.05", 600),
        (&format!("{counts} --delta 16"), 60_646 - 4),
    ] {
        assert_eq!(
            tool(&format!("keylength --json {options}")).json(0)["secret_bits"],
            secret_bits,
            "{options}"
        );
    }
    for (options, cause) in [
        ("--bound noisy-storage --key-bits 10 --storage-r 1.5", "from 0 to 1"),
        ("--bound leftover-hash --min-entropy -1", "from 0 to"),
        ("--bound leftover-hash", "--min-entropy is missing"),
        ("--bound pauli --key-bits 10 --sacrificed-bits 11 --phase-error-rate 0", "from 0 to 10"),
        (&format!("{counts} --eps-cor 1e-9"), "--eps-cor is not used"),
        (&format!("{counts} --bound lim2014"), "needs --intensities"),
        (&format!("{counts} --bound tomamichel2012 --eps-cor 2"), "to 0.5"),
    ] {
        tool(&format!("keylength {options}")).fails(2, cause);
    }
}

#[test]
fn a_family_that_cannot_make_keys_is_refused_before_anything_is_read() {
    for (family, cause) in
        [("polynomial", "Theorem 9"), ("trevisan", "tools only"), ("random-linear", "tools only")]
    {
        tool(&format!("distill no-alice no-bob --out nowhere --family {family}")).fails(2, cause);
        let pair = Pair::init(&[]);
        pair.alice.configure("modified-toeplitz", family);
        pair.alice.run(&["serve"]).fails(2, cause);
    }
}

#[test]
fn daemons_make_labelled_keys_with_dual_polynomial_and_a_short_seed() {
    let mut pair = Pair::init(&[]);
    for site in pair.sites() {
        site.configure("modified-toeplitz", "dual-polynomial");
        site.configure("# short_seed = false", "short_seed = true");
    }
    pair.start();
    let report = pair.distil(1, 100_000, 0.02);
    assert!(
        report["family"] == "dual-polynomial"
            && report["security"] == "computational"
            && report["auth_bits"] == 0,
        "{report}"
    );
    assert_eq!(pair.alice.status()["security"], "computational");
    pair.bob.collect(&pair.alice.draw(&[]));
}
