//! The commands that make the theory runnable.

mod support;

use serde_json::json;
use support::*;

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
