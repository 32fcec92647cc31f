//! Blocks of events: sifting, decoy states and source health.

use super::*;
use crate::events::{Basis, Event, Events, LASER_WARNING, Packer, Raw};
use crate::length::BasisCounts;
use crate::sim::fixtures::{ideal, laser};
use crate::sim::{Attack, Eve, Optics, Simulation};

/// An event's index, and its bit, basis and level.
pub(super) type Row = (u64, bool, Basis, u8);

pub(super) fn link(source: Source) -> Optics {
    Optics { source, key_basis_share: 0.6, loss_db: 1.0, misalignment: 0.01, ..ideal() }
}

pub(super) fn send(optics: &Optics, eve: Option<Eve>, pulses: u64) -> [Vec<Row>; 2] {
    let row = |(index, event): (u64, Event)| {
        let code = event.code();
        (index, code & 8 != 0, Basis::BOTH[usize::from(code >> 2 & 1)], code & 3)
    };
    let batch = Simulation::new(optics.clone(), eve, 6).batch(pulses).unwrap();
    batch.map(|events| events.iter().map(row).collect())
}

pub(super) fn pack(rows: &[Row]) -> Events {
    let mut packer = Packer::new();
    for &(index, bit, basis, level) in rows {
        packer.push(index, Event::new(bit, basis, level)).unwrap();
    }
    packer.finish(false, None).unwrap()
}

fn distil_tapped(
    optics: &Optics,
    rows: &[Vec<Row>; 2],
    tap: impl FnMut(Role, Output) -> Vec<(Role, Output)>,
) -> [Outcome; 2] {
    let settings = Settings {
        source: optics.source.clone(),
        key_basis: optics.key_basis,
        ..Settings::default()
    };
    let batches = vec![Batch { number: 7, bits: rows[1].len() }];
    let plan = Plan { settings, batches, kind: BatchKind::Events, test_bits: 0, ..plan(1) };
    let raw = rows.each_ref().map(|rows| Raw::Events(pack(rows)));
    run_tapped(plan, raw, &Seeded::shared(5), tap).unwrap()
}

fn distil(optics: &Optics, rows: &[Vec<Row>; 2]) -> [Outcome; 2] {
    distil_tapped(optics, rows, |sender, output| vec![(sender.peer(), output)])
}

#[track_caller]
pub(super) fn assert_refused(outcomes: &[Outcome; 2], reason: &str, hint: &str) {
    for Outcome { key, report, .. } in outcomes {
        assert_eq!((key.is_none(), report.reason()), (true, reason), "{}", report.message());
    }
    assert!(outcomes[0].report.message().contains(hint), "{}", outcomes[0].report.message());
}

#[test]
fn the_key_is_the_hash_of_alices_bits_in_the_key_basis_at_the_formulas_length() {
    for (source, key_basis) in
        [(Source::Qubit, Basis::X), (laser(3), Basis::Z), (laser(2), Basis::X)]
    {
        let optics = Optics { key_basis, ..link(source) };
        let mut rows = send(&optics, None, 1_500_000);
        rows[1].retain(|&(.., level)| level != Event::DOUBLE_CLICK);
        let [alice, bob] = distil(&optics, &rows);
        assert_eq!(alice.report, bob.report);
        assert_eq!(key_of(&alice), key_of(&bob));

        // Sifting by hand: detections and errors, by basis and intensity.
        let mut key = Vec::new();
        let mut counts = [[[0; 3]; 2]; 2];
        for &(index, bobs, basis, _) in &rows[1] {
            let (_, bit, sent_in, level) = rows[0][index as usize];
            if basis == sent_in {
                key.extend((basis == key_basis).then_some(bit));
                let [detections, errors] = &mut counts[usize::from(basis != key_basis)];
                detections[usize::from(level)] += 1;
                errors[usize::from(level)] += u64::from(bit != bobs);
            }
        }
        let report = &alice.report;
        let key = key.into_iter().collect::<Bits>();
        let totals = counts.map(|basis| basis.map(|list| list.iter().sum::<u64>()));
        let reported =
            [[report.key_bits, report.corrected_errors], [report.test_bits, report.test_errors]];
        assert_eq!(reported, totals);
        let hash = Settings::default().family.hash(
            &key,
            &alice.record.hash_seed,
            report.secret_bits as usize,
        );
        assert_eq!(key_of(&alice), &*hash.unwrap().to_packed());
        assert!(report.assumptions.iter().all(|line| !line.contains("did the sifting")));
        assert_eq!(report.warnings, [""; 0]);

        let Source::Decoy(source) = &optics.source else { continue };
        let [key, test] = counts.each_ref().map(|[detections, errors]| {
            let count = source.means().len();
            BasisCounts { detections: &detections[..count], errors: &errors[..count] }
        });
        let decoy = report.decoy.as_ref().unwrap();
        assert_eq!([&decoy.key_detections, &decoy.key_errors], [key.detections, key.errors]);
        assert_eq!([&decoy.test_detections, &decoy.test_errors], [test.detections, test.errors]);
        let length = source.length(key, test, 1e-10).unwrap().secret_bits(report.leak_bits);
        assert_eq!(report.secret_bits, length / 8 * 8);
    }
}

#[test]
fn splitting_gets_no_key_made_in_decoy_mode_but_would_as_a_qubit_source() {
    for intensities in [2, 3] {
        let optics = Optics { loss_db: 8.0, ..link(laser(intensities)) };
        assert!(distil(&optics, &send(&optics, None, 6_000_000))[0].key.is_some());
        let rows = send(
            &optics,
            Some(Eve { attack: Attack::PhotonNumberSplitting, share: 1.0 }),
            6_000_000,
        );
        assert_refused(&distil(&optics, &rows), "error-rate", "splitting photon numbers");
        let [fooled, _] = distil(&Optics { source: Source::Qubit, ..optics }, &rows);
        assert!(fooled.report.secret_bits > fooled.report.key_bits / 2);
        assert_eq!(fooled.report.warnings, [LASER_WARNING]);
    }
}

#[test]
fn measuring_every_pulse_gets_no_key_made() {
    for source in [Source::Qubit, laser(3)] {
        for attack in [Attack::InterceptResend, Attack::Breidbart, Attack::KeyBasis] {
            let optics = link(source.clone());
            let rows = send(&optics, Some(Eve { attack, share: 1.0 }), 200_000);
            assert_refused(&distil(&optics, &rows), "error-rate", "Eve");
        }
    }
}

#[test]
fn the_two_bases_may_have_different_error_rates() {
    let optics = Optics { misalignment: 0.0, ..link(Source::Qubit) };
    let with_errors = |one_in: [u64; 2]| {
        let mut rows = send(&optics, None, 600_000);
        rows[1].iter_mut().for_each(|row| row.1 ^= row.0 % one_in[row.2 as usize] == 0);
        distil(&optics, &rows)
    };
    // With 14% errors in both there would be no key, so an abort in P3 must not assume that.
    for one_in in [[200, 7], [12, 500]] {
        let [alice, bob] = with_errors(one_in);
        assert_eq!(key_of(&alice), key_of(&bob));
        assert!(alice.report.efficiency.unwrap() < 1.6, "{:?}", alice.report);
    }
    assert_refused(&with_errors([2, 50]), "error-rate", "the key basis has many more errors");
}

#[test]
fn double_clicks_get_random_bits_and_are_never_dropped() {
    let optics = Optics { misalignment: 0.0, ..link(Source::Qubit) };
    let mut rows = send(&optics, None, 300_000);
    let clean = &distil(&optics, &rows)[0].report;
    // Their logged bits stay right, so only fresh random ones can make errors.
    rows[1].iter_mut().step_by(10).for_each(|row| row.3 = Event::DOUBLE_CLICK);
    let report = &distil(&optics, &rows)[0].report;
    assert_eq!((report.sifted_bits, clean.error_rate), (clean.sifted_bits, Some(0.0)));
    assert!(report.is_ok() && (report.error_rate.unwrap() - 0.05).abs() < 0.003, "{report:?}");
}

#[test]
fn a_source_that_is_not_random_everywhere_is_refused_by_both() {
    type Fault = fn(&mut Row);
    let faults: [(Fault, &str); 5] = [
        (|row| row.1 &= row.3 != 2, "at intensity 2"),
        (|row| row.1 |= row.3 == 1 && row.2 == Basis::Z, "intensity 1"),
        (|row| row.2 = if row.3 == 2 { Basis::Z } else { row.2 }, "bases at intensity 2"),
        (|row| row.1 &= row.2 == Basis::Z, "In the test basis"),
        // A pattern generator, whose period the losses hide from the sifted bits.
        (|row| row.1 = (row.0 % 5003).pow(3) % 5003 % 2 == 1, "repeat"),
    ];
    let optics = link(laser(3));
    let healthy = send(&optics, None, 1_000_000);
    for (fault, hint) in faults {
        let mut rows = healthy.clone();
        let [alices, bobs] = &mut rows;
        alices.iter_mut().for_each(fault);
        for row in bobs {
            row.1 ^= alices[row.0 as usize].1 ^ healthy[0][row.0 as usize].1;
        }
        assert_refused(&distil(&optics, &rows), "source-health", hint);
    }
}

#[test]
fn a_pattern_by_index_is_refused_though_loss_hides_it_from_the_sifted_bits() {
    type Fault = fn(&[Row], usize) -> Row;
    fn with_bit(row: Row, bit: bool) -> Row {
        (row.0, bit, row.2, row.3)
    }
    let faults: [(Fault, &str); 8] = [
        (|rows, i| with_bit(rows[i], rows[i / 2 * 2].1), "each other at a distance of 1 "),
        (|rows, i| with_bit(rows[i], rows[i & !64].1), "each other at a distance of 64"),
        (|rows, i| with_bit(rows[i], rows[i].1 | (i % 61 == 7)), "every 61 pulses"),
        (
            |rows, i| with_bit(rows[i], (rows[i - 3].2 == Basis::X) | rows[i].1 & rows[i - 999].1),
            "her bases at a",
        ),
        (
            |rows, i| with_bit(rows[i], [rows[i].1, true, false][usize::from(rows[i + 2].3)]),
            "her intensities at a",
        ),
        (|rows, i| (rows[i].0, rows[i].1, rows[i / 3 * 3].2, rows[i].3), "bases are grossly corr"),
        (|rows, i| (rows[i].0, rows[i].1, Basis::BOTH[i % 5 / 3], rows[i].3), "every 5 pulses"),
        (|rows, i| (rows[i].0, rows[i].1, rows[i].2, rows[i / 2 * 2].3), "intensities are grossly"),
    ];
    let optics = Optics { loss_db: 6.0, ..link(laser(3)) };
    let healthy = send(&optics, None, 4_000_000);
    for (fault, hint) in faults {
        // Only a late part of the block is faulty.
        let mut rows = healthy.clone();
        (3_500_000..3_800_000).for_each(|i| rows[0][i] = fault(&healthy[0], i));
        let [alices, bobs] = &mut rows;
        for row in bobs {
            let sent = alices[row.0 as usize];
            let was = healthy[0][row.0 as usize];
            row.1 ^= sent.1 ^ was.1;
            row.2 = Basis::BOTH[row.2 as usize ^ sent.2 as usize ^ was.2 as usize];
        }
        assert_refused(&distil(&optics, &rows), "source-health", hint);
    }
}

#[test]
fn a_refusal_says_the_same_at_the_same_point_whatever_its_cause() {
    let [fresh, _] = noisy(40_000, 0.0);
    let repeated = Bits::concat([&fresh, &fresh.slice(777..2000)].into_iter());
    // The test is too small to show this bias.
    let biased: Bits =
        fresh.iter().zip(0..).map(|(bit, position)| bit | (position % 7 == 0)).collect();
    for bits in [repeated, biased] {
        let mut sent = Vec::new();
        let plan = Plan { test_bits: 2000, ..plan(bits.len()) };
        let raw = [bits.clone(), bits].map(Raw::from);
        let outcomes = run_tapped(plan, raw, &Seeded::shared(5), |sender, output| {
            sent.extend(decode(&output).filter(|_| sender == Role::Alice));
            vec![(sender.peer(), output)]
        });
        assert_refused(&outcomes.unwrap(), "source-health", "Alice's bits");
        assert!(matches!(sent[..], [Wire::Sample(_), Wire::Unhealthy(_)]));
    }
}

#[test]
fn empty_bases_and_unknown_pulses_are_named() {
    let optics = link(laser(3));
    let rows = send(&optics, None, 2000);
    assert_refused(&distil(&optics, &rows), "too-short", "longer block");
    assert_refused(
        &distil(&optics, &[rows[0].clone(), Vec::new()]),
        "too-short",
        "Of 0 detections",
    );
    let mut gapped = rows.clone();
    gapped[0].retain(|row| row.0 != rows[1][5].0);
    assert_refused(&distil(&optics, &gapped), "peer", "Alice has no such pulse");
}

#[test]
fn an_altered_sifting_message_gives_no_key() {
    let optics = link(laser(3));
    let rows = send(&optics, None, 400_000);
    assert!(distil(&optics, &rows)[0].key.is_some());
    let changes: [fn(&mut Wire); 8] = [
        |m| {
            if let Wire::Detections(d) = m {
                d.masks.pop();
            }
        },
        |m| {
            if let Wire::Detections(d) = m {
                let count = 8 * d.bases.len();
                d.gaps = [[0xff; 8].into(), vec![0x7f; count]].concat();
                d.masks = Vec::new();
            }
        },
        |m| {
            if let Wire::Detections(d) = m {
                d.bases[9] ^= 1
            }
        },
        |m| {
            if let Wire::Bases(b) = m {
                b.bases[9] ^= 1
            }
        },
        |m| {
            if let Wire::Bases(b) = m {
                b.intensities.truncate(1)
            }
        },
        |m| {
            if let Wire::Bases(b) = m {
                b.intensities[1] = b.intensities[0].clone()
            }
        },
        |m| {
            if let Wire::Bases(b) = m {
                b.intensities[0][9] ^= 1
            }
        },
        |m| {
            if let Wire::Verdict(v) = m {
                v.by_intensity = vec![u64::MAX; 3]
            }
        },
    ];
    for change in changes {
        let outcomes = distil_tapped(&optics, &rows, |sender, output| {
            let Some(mut message) = decode(&output) else { return vec![(sender.peer(), output)] };
            change(&mut message);
            vec![(sender.peer(), encode(message))]
        });
        assert!(outcomes.iter().all(|outcome| outcome.key.is_none()));
    }
}

#[test]
fn a_differing_source_or_key_basis_is_named_in_p1() {
    let ours = Settings { source: laser(2), key_basis: Basis::X, ..Settings::default() };
    let theirs = Settings { source: laser(3), ..Settings::default() };
    let (_, open) = Opening::propose(Plan { settings: theirs, ..plan(1000) }, [0; 16]);
    assert_eq!(
        Proposal::read(open, &ours).err().unwrap().to_string(),
        "intensities is [0.5, 0.15] here and [0.5, 0.1, 0.0] on the peer; \
         probabilities is [0.6, 0.4] here and [0.6, 0.25, 0.15] on the peer; \
         key_basis is \"X\" here and \"Z\" on the peer"
    );
}

#[test]
fn wrong_probabilities_are_refused_if_alice_lists_every_pulse() {
    let with = |probabilities: [f64; 3]| {
        link(Source::new("decoy", &[0.5, 0.1, 0.0], &probabilities).unwrap())
    };
    let sent = with([0.65, 0.25, 0.1]);
    let set = with([0.7, 0.2, 0.1]);
    let rows = send(&sent, None, 1_000_000);
    assert!(distil(&sent, &rows)[0].key.is_some());
    let outcomes = distil(&set, &rows);
    assert_refused(&outcomes, "source-health", "but probabilities is [0.7, 0.2, 0.1]");
    assert!(!outcomes[1].report.message().contains("0.7"));

    // A list of the detected pulses is skewed, with its own indices or numbered afresh.
    let detected = [rows[1].iter().map(|row| rows[0][row.0 as usize]).collect(), rows[1].clone()];
    let renumbered = detected.each_ref().map(|rows: &Vec<Row>| {
        rows.iter().zip(0..).map(|(row, index)| (index, row.1, row.2, row.3)).collect()
    });
    let mut longer = detected.clone();
    longer[1].pop();
    for rows in [detected, renumbered, longer] {
        assert!(distil(&sent, &rows)[0].key.is_some());
    }
}

#[test]
fn dense_detections_go_as_a_mask_and_a_mask_that_does_not_fit_is_refused() {
    use crate::proto::{BlockMessage, Detections, block_message::Step};
    use prost::Message;

    let optics = link(Source::Qubit);
    let rows = send(&optics, None, 60_000);
    type Edit = fn(&mut Detections);
    let edits: [(Edit, &str); 7] = [
        (|sent| sent.masks[0].batch = 1, "agreed number"),
        (|sent| sent.masks[0].pulses += 8, "agreed number"),
        (|sent| sent.masks[0].first = u64::MAX - 9, "agreed number"),
        (|sent| sent.masks[0].first += 99, "no such pulse"),
        (|sent| sent.masks[0].bits = vec![0; sent.masks[0].bits.len()].into(), "agreed number"),
        (|sent| sent.masks.push(sent.masks[0].clone()), "agreed number"),
        (|sent| sent.gaps.push(0), "agreed number"),
    ];
    for (edit, hint) in edits {
        let outcomes = distil_tapped(&optics, &rows, |sender, mut output| {
            if let Output::Message(bytes) = &mut output
                && let Some(Step::Detections(mut sent)) =
                    BlockMessage::decode(&bytes[..]).unwrap().step
            {
                assert!(sent.gaps.is_empty() && sent.masks.len() == 1);
                edit(&mut sent);
                *bytes = BlockMessage { step: Some(Step::Detections(sent)) }.encode_to_vec();
            }
            vec![(sender.peer(), output)]
        });
        assert_refused(&outcomes, "peer", hint);
    }
}
