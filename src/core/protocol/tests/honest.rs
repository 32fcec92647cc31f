//! Blocks with nobody touching the classical messages.

use super::*;
use crate::hash::Family;
use crate::length::QubitCounts;
use crate::reconcile::{LatencyLevel, Reconciler};

#[test]
fn both_sides_get_the_hash_of_alices_untested_bits() {
    for family in [Family::Toeplitz, Family::ModifiedToeplitz] {
        for rate in [0.0, 0.004, 0.03, 0.06] {
            let sifted = noisy(60_001, rate);
            let mut plan = plan(60_001);
            plan.settings.family = family;
            let [alice, bob] = run(plan, sifted.clone());
            assert_eq!(alice.report, bob.report);
            assert_eq!(key_of(&alice), key_of(&bob));

            let report = &alice.report;
            let record = &alice.record;
            let [(alice_test, alice_key), (bob_test, bob_key)] =
                sifted.map(|bits| bits.partition(&record.test_mask));
            assert_eq!(report.test_errors as usize, alice_test.distance(&bob_test));
            assert_eq!(report.corrected_errors as usize, alice_key.distance(&bob_key));
            assert_eq!(report.efficiency.is_none(), rate == 0.0);
            assert_eq!(report.warnings.concat().contains("no error at all"), rate == 0.0);
            let expected = family.hash(&alice_key, &record.hash_seed, report.secret_bits as usize);
            assert_eq!(key_of(&alice), &*expected.unwrap().to_packed());

            let counts = QubitCounts::new(report.key_bits, report.test_bits, report.test_errors);
            let length = counts.unwrap().length(1e-10).unwrap().secret_bits(report.leak_bits);
            assert_eq!(report.secret_bits, length / 8 * 8);
            let charged: usize = record.messages.iter().map(|message| message.leak_bits).sum();
            assert_eq!(charged as u64, report.leak_bits);
        }
    }
}

#[test]
fn every_link_family_gives_the_longest_key_that_its_delta_allows() {
    let families = Family::ALL.iter().filter(|family| family.check_for_links().is_ok());
    assert_eq!(families.clone().count(), 5);
    for (&family, rate) in families.flat_map(|family| [(family, 0.0), (family, 0.04)]) {
        let sifted = noisy(40_003, rate);
        let mut plan = plan(40_003);
        plan.settings.family = family;
        let [alice, bob] = run(plan, sifted.clone());
        assert_eq!(key_of(&alice), key_of(&bob));

        let report = &alice.report;
        let record = &alice.record;
        let (_, untested) = sifted[0].partition(&record.test_mask);
        let hash = family.hash(&untested, &record.hash_seed, record.hash_bits).unwrap();
        assert_eq!(key_of(&alice), &hash.to_packed()[..record.hash_bits / 8]);

        let counts = QubitCounts::new(report.key_bits, report.test_bits, report.test_errors);
        let left = counts.unwrap().length(1e-10).unwrap().entropy_bits - report.leak_bits;
        let fits = |&m: &usize| {
            let delta = family.universality(untested.len(), m).ok().and_then(|u| u.dual_epsilon);
            delta.is_some_and(|delta| m as f64 <= left as f64 - (4e20 * delta as f64).log2().ceil())
        };
        let longest = (1..untested.len()).rev().find(fits).unwrap();
        assert!(fits(&record.hash_bits), "{family}");
        assert_eq!(report.secret_bits as usize, longest / 8 * 8, "{family}");
    }
}

#[test]
fn dual_polynomial_raises_s_until_the_output_fits() {
    let family = Family::DualPolynomial;
    let n = 1500usize;
    for most in (0..n).step_by(7) {
        let allowed = |delta: u64| most.saturating_sub(delta.next_power_of_two().ilog2() as usize);
        let fits =
            |&m: &usize| family.seed_bits(n, m).is_ok_and(|s| m <= allowed(m.div_ceil(s) as u64));
        assert_eq!(family.longest_output(n, allowed), (1..n).rev().find(fits).unwrap_or(0));
    }
}

#[test]
fn a_short_seed_is_agreed_on_labelled_and_never_refills() {
    let sifted = noisy(20_000, 0.01);
    let mut short = plan(20_000);
    short.settings.short_seed = true;
    let mut sent = Vec::new();
    let tap = |from: Role, output| {
        if let Some(Wire::Amplify(amplify)) = decode(&output) {
            sent = amplify.seed;
        }
        vec![(from.peer(), output)]
    };
    let [alice, bob] =
        run_tapped(short.clone(), sifted.clone().map(Into::into), &Seeded::shared(5), tap).unwrap();
    assert_eq!((key_of(&alice), sent.len()), (key_of(&bob), 32));
    let seed = &alice.record.hash_seed;
    assert_eq!(
        *seed,
        crate::hash::expand_seed(&Bits::from_packed(&sent, 256).unwrap(), seed.len())
    );
    let aborted = &run(short.clone(), noisy(20_000, 0.3))[1].report;
    for report in [&alice.report, &bob.report, aborted] {
        assert_eq!(report.security(), if report.is_ok() { "computational" } else { "" });
        assert!(report.warnings[0].contains("computational"));
    }
    assert_eq!(run(plan(20_000), sifted)[0].report.security, None);

    let refusal = |plan: Plan, settings| {
        Proposal::read(Opening::propose(plan, [0; 16]).1, settings).err().unwrap().to_string()
    };
    let usual = Settings::default();
    assert_eq!(refusal(short.clone(), &usual), "short_seed is false here and true on the peer");
    let refilling = Plan { refill: Refill([0, 1]), ..short.clone() };
    assert!(refusal(refilling, &short.settings).contains("refills the pool"));
}

#[test]
fn intercepting_a_few_pulses_shortens_the_key_and_all_aborts() {
    let attack = |intercepted| {
        run(plan(100_000), SiftedChannel { error_rate: 0.01, intercepted }.transmit(100_000, 3))
    };
    let [clean, few] = [0.0, 0.1].map(|share| attack(share)[0].report.secret_bits);
    // She knows half of the bits that she intercepted.
    assert!(few > 0 && few + 5_000 < clean, "{few} against {clean}");
    for outcome in attack(1.0) {
        assert!(outcome.key.is_none());
        assert_eq!(outcome.report.reason(), "error-rate");
        assert_eq!((outcome.report.round_trips, outcome.report.secret_bits), (0, 0));
    }
}

#[test]
fn both_sides_name_the_likely_cause() {
    let cases = [
        (50_000, 0.5, "error-rate", "bit order"),
        (50_000, 0.98, "error-rate", "--invert-bob"),
        (50_000, 0.13, "error-rate", "too noisy"),
        (50_000, 0.085, "too-short", "longer block"),
        (300, 0.02, "too-short", "longer block"),
        (2, 0.0, "too-short", "longer block"),
        (1, 0.0, "too-short", "longer block"),
    ];
    for (bits, rate, reason, hint) in cases {
        for outcome in run(plan(bits), noisy(bits, rate)) {
            assert_eq!(outcome.report.reason(), reason, "{bits} at {rate}");
            assert!(outcome.report.message().contains(hint), "{}", outcome.report.message());
        }
    }
}

#[test]
fn the_refill_comes_first_and_a_short_key_shares_it_evenly() {
    let with = |refill| run(Plan { refill: Refill(refill), ..plan(20_000) }, noisy(20_000, 0.01));
    let [whole, _] = with([0, 0]);
    let [alice, bob] = with([3, 1]);
    assert_eq!(alice.report.auth_bits, 4 * 128);
    let pads = |outcome: &Outcome| outcome.key.as_ref().unwrap().expose_pads().to_vec();
    assert_eq!(pads(&alice), pads(&bob));
    assert_eq!(8 * (pads(&alice).len() + key_of(&alice).len()) as u64, alice.report.secret_bits);

    let [starved, _] = with([u32::MAX, u32::MAX]);
    let Refill([for_alice, for_bob]) = starved.key.as_ref().unwrap().refill();
    assert!(for_alice.abs_diff(for_bob) <= 1 && key_of(&starved).len() < PAD_BYTES);
    assert!(pads(&starved).len() > key_of(&whole).len() * 9 / 10);
}

#[test]
fn differing_settings_are_named_in_p1() {
    let (_, open) = Opening::propose(plan(1000), [0; 16]);
    let settings = Settings { eps_sec: 1e-9, family: Family::Toeplitz, ..Settings::default() };
    let error = Proposal::read(open, &settings).err().unwrap().to_string();
    assert_eq!(
        error,
        "family is \"toeplitz\" here and \"modified-toeplitz\" on the peer; \
         eps_sec is 1e-9 here and 1e-10 on the peer"
    );
    let (opening, _) = Opening::propose(plan(1000), [0; 16]);
    let (_, other) = Opening::propose(plan(1001), [1; 16]);
    assert!(opening.conclude(other).is_err());
}

#[test]
fn every_test_mask_is_equally_likely() {
    let entropy = Seeded::shared(1);
    let mut counts = std::collections::HashMap::new();
    for _ in 0..20_000 {
        *counts
            .entry(sample_choice::draw_mask(6, 3, &*entropy).unwrap().to_string())
            .or_insert(0) += 1;
    }
    assert_eq!(counts.len(), 20);
    let chi_square: f64 = counts.values().map(|&n| f64::from(n - 1000).powi(2) / 1000.0).sum();
    assert!(chi_square < 44.0, "{chi_square} is past the 99.9% point for 19 degrees");
}

#[test]
fn a_test_mask_travels_as_gaps_that_must_stay_inside_the_block() {
    let mask: Bits = (0..400).map(|position| [0, 1, 5, 399].contains(&position)).collect();
    assert_eq!(sample_choice::to_gaps(&mask), [0, 0, 3, 0x89, 3]);
    assert_eq!(sample_choice::from_gaps(&[0, 0, 3, 0x89, 3], 400).unwrap(), mask);
    let huge = [0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 1];
    for gaps in [&[0x90, 3][..], &[0x8f, 3, 0], &[0x80], &huge] {
        assert!(sample_choice::from_gaps(gaps, 400).is_err(), "{gaps:?}");
    }
}

#[test]
fn haste_is_agreed_in_p1_and_saves_round_trips() {
    let settings = Settings { reconciler: Reconciler::Cascade, ..Settings::default() };
    let plan =
        |latency_level| Plan { latency_level, ..Plan::alone(settings.clone(), 200_000, 20_000) };
    let [patient, hurried] =
        [LatencyLevel::LeastLeak, LatencyLevel::FewestRoundTrips].map(|latency_level| {
            let [alice, bob] = run(plan(latency_level), noisy(200_000, 0.02));
            assert!(alice.report.is_ok() && alice.report == bob.report);
            alice.report
        });
    assert!(2 * hurried.round_trips < patient.round_trips && hurried.leak_bits > patient.leak_bits);

    let (_, mut open) = Opening::propose(plan(LatencyLevel::FewestRoundTrips), [0; 16]);
    // The haste's value comes before the three bytes of `strict`.
    let position = open.len() - 4;
    open[position] = 3;
    assert!(Proposal::read(open, &settings).err().unwrap().to_string().contains("unknown haste"));
}

#[test]
fn verification_attempts_together_stay_within_eps_cor() {
    for (bits, eps_cor) in [(1, 0.5), (1_000_000, 1e-15), (1 << 30, 1e-30)] {
        let length = verify::hash_bits(bits, eps_cor) as i32;
        let collision =
            |t: i32| 4.0 * ((bits as f64 / 128.0).ceil() * 0.5f64.powi(128) + 0.5f64.powi(t));
        assert!(length <= 128 && collision(length) <= eps_cor && collision(length - 1) > eps_cor);
    }
}

#[test]
fn sifted_input_lists_what_it_assumes_of_the_devices_and_warns_of_a_gap() {
    let report = |numbers: [u64; 3], has_events| {
        let kind = if has_events { BatchKind::Events } else { BatchKind::SiftedBits };
        let batches = numbers.map(|number| Batch { number, bits: 1000 }).into();
        Report::opened(&Plan { batches, kind, test_bits: 0, ..plan(3000) })
    };
    let whole = report([4, 5, 6], false);
    let assumed = whole.assumptions.concat();
    assert!(assumed.contains("no basis before") && assumed.contains("No data was lost"));
    assert!(whole.warnings.is_empty() && report([4, 5, 9], true).warnings.is_empty());
    assert!(report([4, 5, 7], false).warnings[0].contains("between 5 and 7"));
}
