//! Blocks under the `whole` estimate.

use std::sync::Arc;

use super::events::{Row, assert_refused, link, pack, send};
use super::*;
use crate::events::{Basis, Event, Raw};
use crate::hash::Family;
use crate::length::whole::{Counts, Devices, Passive, Share};
use crate::protocol::health::{BatchStarts, in_prefixes};
use crate::reconcile::Reconciler::{self, Cascade, Ldpc};
use crate::sim::fixtures::laser;
use crate::sim::{Attack, Eve, Flaws, Optics};

fn whole(reconciler: Reconciler) -> Settings {
    Settings { estimate: Estimate::Whole, reconciler, ..Settings::default() }
}

fn paired() -> Settings {
    Settings { b_step: true, ..whole(Cascade) }
}

fn for_optics(optics: &Optics) -> Settings {
    let devices = Devices { share: optics.x_share(), ..Devices::default() };
    Settings { source: optics.source.clone(), devices, ..whole(Cascade) }
}

fn distil(settings: Settings, rows: &[Vec<Row>; 2], fingerprints: usize) -> [Outcome; 2] {
    let plan = Plan {
        kind: BatchKind::Events,
        ..Plan::alone(settings, rows[1].len(), 128 * fingerprints)
    };
    local::run(plan, rows.each_ref().map(|rows| Raw::Events(pack(rows))), &Seeded::shared(5))
        .unwrap()
}

#[track_caller]
fn assert_is_hash([alice, bob]: &[Outcome; 2], key: &Bits, settings: &Settings, counts: &Counts) {
    assert_eq!((key_of(alice), &alice.report), (key_of(bob), &bob.report));
    let report = &alice.report;
    let record = &alice.record;
    let length = settings.rule().unwrap().length(counts).unwrap().secret_bits(report.leak_bits);
    assert_eq!((record.hash_bits as u64, report.secret_bits), (length / 8 * 8, length / 8 * 8));
    assert_eq!(
        [report.key_bits, report.corrected_errors],
        [counts.all_bits(), counts.all_errors()]
    );
    assert_eq!(report.error_rate, Some(counts.all_errors() as f64 / counts.all_bits() as f64));
    let hash = Family::default().hash(key, &record.hash_seed, record.hash_bits).unwrap();
    assert_eq!(hash.to_packed()[..record.hash_bits / 8], *key_of(alice));
}

#[test]
fn the_key_is_the_hash_of_every_sifted_bit_but_the_head() {
    let sifted = noisy(50_001, 0.03);
    for (reconciler, skipped) in [(Cascade, 0), (Ldpc, 0), (Cascade, 128)] {
        let outcomes = run(Plan::alone(whole(reconciler), 50_001, skipped), sifted.clone());
        let [alices, bobs] = sifted.each_ref().map(|bits| bits.slice(skipped..50_001));
        let counts = Counts::sifted(alices.len() as u64, alices.distance(&bobs) as u64);
        let counts = Counts { located: reconciler == Cascade, ..counts };
        assert_is_hash(&outcomes, &alices, &whole(reconciler), &counts);
        assert_eq!(
            (outcomes[0].report.test_bits, outcomes[0].report.refund_bits),
            (skipped as u64, counts.refund_bits())
        );
    }
}

#[test]
fn both_bases_of_events_become_key_and_heads_are_picked_by_place() {
    for (source, key_basis) in
        [(Source::Qubit, Basis::X), (laser(3), Basis::Z), (laser(2), Basis::X)]
    {
        let optics = Optics { key_basis, ..link(source) };
        let mut rows = send(&optics, None, 500_000);
        rows[1].retain(|&(.., level)| level != Event::DOUBLE_CLICK);
        let mut key = Vec::new();
        let mut counts = Counts { has_bases: true, located: true, ..Counts::default() };
        for &(index, bobs, basis, _) in rows[1].iter().filter(|row| row.0 >= 128) {
            let (_, alices, sent_in, level) = rows[0][index as usize];
            if sent_in == basis {
                key.push(alices);
                counts.bits[basis as usize][level as usize] += 1;
                counts.errors[basis as usize][level as usize] += u64::from(alices != bobs);
            }
        }
        let settings = Settings { key_basis, ..for_optics(&optics) };
        let outcomes = distil(settings.clone(), &rows, 1);
        assert_is_hash(&outcomes, &key.into_iter().collect(), &settings, &counts);
        assert_eq!(outcomes[0].report.whole.as_ref().unwrap().x_errors[0], counts.errors[1][0]);
    }
}

#[test]
fn a_b_step_keeps_one_bit_of_each_pair_that_agrees() {
    let sifted = noisy(200_001, 0.11);
    let mut wire = Vec::new();
    let input = sifted.clone().map(Into::into);
    let outcomes = run_tapped(
        Plan::alone(paired(), 200_001, 0),
        input,
        &Seeded::shared(5),
        |sender, output| {
            wire.extend(decode(&output));
            vec![(sender.peer(), output)]
        },
    );
    let Some(Wire::Pairs(pairs)) = wire.iter().find(|message| matches!(message, Wire::Pairs(_)))
    else {
        panic!()
    };
    let mut indices = (0..200_000).collect::<Vec<usize>>();
    let mut draws = &pairs.draws[..];
    let mut kept = Vec::new();
    let mut dropped = 0;
    let mut distances = 0;
    for pair in 0..100_000 {
        let draw = prost::encoding::decode_varint(&mut draws).unwrap() as usize;
        indices.swap(2 * pair + 1, 2 * pair + 1 + draw);
        let first = indices[2 * pair];
        let second = indices[2 * pair + 1];
        let [alices, bobs] = sifted.each_ref().map(|bits| bits.get(first) ^ bits.get(second));
        if alices == bobs {
            kept.push(first)
        } else {
            dropped += 1
        }
        distances += first.abs_diff(second);
    }
    // Two uniform places lie a third of the block apart.
    assert!((distances / 100_000).abs_diff(66_667) < 700, "{distances}");
    kept.sort();
    let [alices, bobs] =
        sifted.map(|bits| kept.iter().map(|&position| bits.get(position)).collect::<Bits>());
    let counts = Counts::paired(200_000, dropped, alices.distance(&bobs) as u64);
    assert_is_hash(&outcomes.unwrap(), &alices, &paired(), &counts);
}

#[test]
fn the_yields_reach_their_targets() {
    for (settings, bits, errors, least) in [
        (whole(Cascade), 10_000, 200, 5600),
        (whole(Cascade), 1_000_000, 20_000, 698_000),
        (paired(), 1_000_000, 120_000, 20_000),
    ] {
        let [alices, _] = noisy(bits, 0.0);
        let mut bobs = sample_choice::draw_mask(bits, errors, &*Seeded::shared(1)).unwrap();
        bobs.xor_assign(&alices);
        let [alice, _] = run(Plan::alone(settings, bits, 0), [alices, bobs]);
        assert!(alice.report.secret_bits >= least, "{:?}", alice.report);
    }
}

#[test]
fn a_hopeless_block_is_given_up_early_and_both_sides_say_why() {
    for (rate, hint) in [
        (0.98, "--invert-bob"),
        (0.5, "misalignment"),
        (0.25, "Eve is listening"),
        (0.125, "B step"),
    ] {
        for settings in
            [whole(Cascade), whole(Ldpc), paired()].into_iter().filter(|s| !s.b_step || rate > 0.2)
        {
            for fingerprints in [0, 128] {
                let outcomes =
                    run(Plan::alone(settings.clone(), 200_000, fingerprints), noisy(200_000, rate));
                assert_refused(&outcomes, "error-rate", hint);
                let report = &outcomes[0].report;
                assert_eq!(*report, outcomes[1].report);
                assert!(report.leak_bits < 110_000 && report.round_trips < 50, "{report:?}");
                assert!((report.error_rate.unwrap() - rate).abs() < 0.04, "{report:?}");
            }
        }
    }
    for bits in [1, 7, 150, 400] {
        for settings in [whole(Cascade), whole(Ldpc), paired()] {
            assert_refused(
                &run(Plan::alone(settings, bits, 0), noisy(bits, 0.02)),
                "too-short",
                "too few",
            );
        }
    }
}

#[test]
fn garbage_in_the_head_alone_does_not_end_a_block() {
    let [alices, mut bobs] = noisy(20_000, 0.02);
    (0..128).for_each(|position| bobs.flip(position));
    let [alice, _] = run(Plan::alone(whole(Cascade), 20_000, 128), [alices, bobs]);
    assert!(alice.report.is_ok() && alice.report.test_errors > 100, "{:?}", alice.report);
}

#[test]
fn faults_of_one_basis_and_split_photons_are_named() {
    let optics = link(Source::Qubit);
    let mut rows = send(&optics, None, 50_000);
    rows[1].iter_mut().for_each(|row| row.1 ^= row.2 == Basis::X);
    assert_refused(&distil(whole(Cascade), &rows, 0), "error-rate", "inverted in basis X alone");
    let eve = |attack| Some(Eve { attack, share: 1.0 });
    let rows = send(&optics, eve(Attack::KeyBasis), 50_000);
    assert_refused(&distil(whole(Cascade), &rows, 0), "error-rate", "unrelated in basis X alone");
    let optics = Optics { loss_db: 10.0, ..link(laser(3)) };
    let rows = send(&optics, eve(Attack::PhotonNumberSplitting), 1_000_000);
    assert_refused(&distil(for_optics(&optics), &rows, 0), "error-rate", "splitting");
}

#[test]
fn a_share_that_the_bases_contradict_refuses_the_block() {
    let rows = send(&link(Source::Qubit), None, 100_000);
    let mut settings = whole(Cascade);
    for (share, holds) in
        [(&[0.5][..], false), (&[0.1, 0.25], false), (&[0.25, 0.5], true), (&[0.3077], true)]
    {
        settings.devices.share = Share::new(share).ok();
        let outcomes = distil(settings.clone(), &rows, 0);
        match holds {
            true => assert!(outcomes[0].report.is_ok()),
            false => assert_refused(&outcomes, "source-health", "x_share is 0."),
        }
    }
}

#[test]
fn events_that_were_sifted_before_are_refused_between_sites_and_warned_of_at_one() {
    let [alices, mut bobs] = send(&link(Source::Qubit), None, 20_000);
    bobs.retain(|row| alices[row.0 as usize].2 == row.2);
    let rows = [alices, bobs];
    assert_refused(&distil(whole(Cascade), &rows, 0), "source-health", "sifted before");
    let [alice, _] = distil(Settings { is_at_one_site: true, ..whole(Cascade) }, &rows, 0);
    assert!(alice.report.is_ok() && alice.report.warnings[0].contains("sifted before"));
}

#[test]
fn a_passive_receivers_share_must_cover_alices_own() {
    let optics =
        Optics { flaws: Flaws { x_arm: Some(0.2), ..Flaws::default() }, ..link(Source::Qubit) };
    let rows = send(&optics, None, 50_000);
    let mut settings = for_optics(&optics);
    settings.devices.passive = Some(Passive { splitter: 0.2, dark_count: 0.0 });
    settings.devices.entangled = Some(false);
    assert!(distil(settings.clone(), &rows, 0)[0].report.is_ok());
    settings.devices.share = Share::new(&[0.13, 0.15]).ok();
    assert_refused(&distil(settings, &rows, 0), "source-health", "dark counts ignore");
}

#[test]
fn declaring_a_bias_does_not_take_alices_receiver_away() {
    let [without, with] = [0.0, 0.001].map(|bit_bias| {
        let devices = Devices { bit_bias, detector_mismatch: 0.05, ..Devices::default() };
        let plan = Plan::alone(Settings { devices, ..whole(Cascade) }, 50_000, 0);
        run(plan, noisy(50_000, 0.02))[0].report.whole.clone().unwrap().trusted_bits
    });
    assert!(0 < with && with < without, "{with} {without}");
}

#[test]
fn clicks_in_both_arms_are_counted_on_both_sides_and_cost_key() {
    let optics = Optics {
        flaws: Flaws { x_arm: Some(0.5), ..Flaws::default() },
        key_basis_share: 0.5,
        ..link(Source::Qubit)
    };
    let mut rows = send(&optics, None, 100_000);
    let crossed = [(0, 300), (1, 170)].map(|(side, every): (usize, usize)| {
        let cross = |row: &mut Row| row.3 = Event::CROSS_CLICK;
        rows[side].iter_mut().step_by(every).map(cross).count() as u64
    });
    let mut settings = for_optics(&optics);
    settings.devices.passive = Some(Passive { splitter: 0.5, dark_count: 0.0 });
    let mut key = Vec::new();
    let mut counts =
        Counts { has_bases: true, located: true, cross_clicks: crossed, ..Counts::default() };
    for &(index, bobs, basis, level) in &rows[1] {
        let (_, alices, sent_in, own_level) = rows[0][index as usize];
        if sent_in == basis && level + own_level == 0 {
            key.push(alices);
            counts.bits[basis as usize][0] += 1;
            counts.errors[basis as usize][0] += u64::from(alices != bobs);
        }
    }
    let outcomes = distil(settings.clone(), &rows, 0);
    assert_is_hash(&outcomes, &key.into_iter().collect(), &settings, &counts);
    let whole = outcomes[0].report.whole.as_ref().unwrap();
    assert_eq!(
        (&whole.cross_clicks[..], &whole.imperfections[0].name[..]),
        (&crossed[..], "passive_splitter")
    );
    assert!(whole.imperfections[0].cost_bits > crossed[0] + crossed[1]);
}

#[test]
fn a_bias_that_is_not_declared_is_warned_of_from_bits_that_make_no_key() {
    let optics =
        Optics { flaws: Flaws { bit_bias: 0.02, ..Flaws::default() }, ..link(Source::Qubit) };
    let rows = send(&optics, None, 100_000);
    let mut settings = for_optics(&optics);
    assert!(distil(settings.clone(), &rows, 0)[0].report.warnings[0].contains("bit_bias"));
    settings.devices.bit_bias = 0.02;
    let [alice, _] = distil(settings, &rows, 0);
    assert!(alice.report.is_ok() && alice.report.warnings.is_empty(), "{:?}", alice.report);
}

#[test]
fn bob_refuses_sifted_batches_that_span_a_gap() {
    let batches = [1, 2, 4].map(|number| Batch { number, bits: 1000 }).into();
    let (_, open) = Opening::propose(Plan { batches, ..Plan::alone(whole(Ldpc), 0, 0) }, [0; 16]);
    assert!(Proposal::read(open, &whole(Ldpc)).err().unwrap().to_string().contains("gap"));
}

#[test]
fn heads_run_on_through_short_batches_and_stop_at_their_limit() {
    assert_eq!(in_prefixes(&[500, 100, 0, 20, 50, 500, 500], 384), [128, 100, 0, 20, 8, 128]);
    assert_eq!(in_prefixes(&[500, 100], 1024), [128]);
    assert!(in_prefixes(&[500], 0).is_empty());
    assert_eq!(
        [127, 256, 70_000, 1 << 30].map(|bits| plan_fingerprint_bits(bits, bits)),
        [0, 128, 256, 1024]
    );
}

#[test]
fn a_batch_is_known_again_anywhere_in_a_block_and_under_either_estimate() {
    let batch = |seed| SiftedChannel::default().transmit(20_000, seed)[0].clone();
    let admit = |recent: &Recent, block, seeds: &[u64]| {
        let bits = Bits::concat(seeds.iter().map(|&seed| batch(seed)).collect::<Vec<_>>().iter());
        let indices: Vec<_> = (0..seeds.len()).map(|position| position * 20_000).collect();
        recent.admit_prefixes(
            block,
            &BatchStarts { bits: &bits, positions: &indices, pulses: None },
            256,
        )
    };
    let recent = Arc::new(Recent::default());
    assert_eq!(admit(&recent, 1, &[1, 2, 3]), None);
    assert_eq!(recent.take_unsaved().len(), 2, "the third head is key");
    assert_eq!(
        [&[4, 5, 6, 2][..], &[7, 8, 9, 7], &[4, 5]].map(|seeds| admit(&recent, 2, seeds)),
        [Some(1), Some(2), None]
    );

    let under_sample = |seed| {
        let (opening, open) = Opening::propose(Plan { block: 9, ..plan(20_000) }, [0; 16]);
        let (_, answer) = Proposal::read(open, &Settings::default()).unwrap().accept([1; 16]);
        let agreed = opening.conclude(answer).unwrap();
        let keys = HashKeys::from_bytes(&[7; 32]).unwrap();
        let step = Session::start(
            agreed,
            vec![batch(seed).into()],
            Default::default(),
            &keys,
            recent.clone(),
            Seeded::shared(1),
        );
        matches!(step.next, Next::NeedPeer(_))
    };
    assert_eq!([1, 10].map(under_sample), [false, true]);
    assert_eq!(admit(&recent, 10, &[11, 10]), Some(9));
}
