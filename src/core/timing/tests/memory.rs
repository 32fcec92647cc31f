//! The rule for detector memory: the kinds of click, the dither, and pairing without hindsight.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde_json::Value;

use super::*;
use crate::events::Event;
use crate::secrecy::Code;
use crate::timing::channels::{CROSS, Mask};
use crate::timing::isolation::Isolation;
use crate::timing::memory::DetectorMemory;
use crate::timing::pairing::{Lock, Summary, pair};

/// Each click's kind, with the clicks given to the product in pieces of this length.
fn kinds(clicks: &[(i64, Mask)], memory: DetectorMemory, piece: usize) -> Vec<&'static str> {
    let mut isolation = Isolation::new(memory);
    let mut out = crate::bits::WipedVec::new();
    clicks.chunks(piece).for_each(|piece| isolation.push(piece, &mut out));
    let mut out = out.iter().filter(|event| event.1.count_ones() < 3).peekable();
    let kind = |click: &(i64, Mask)| match out.next_if(|event| event.0 == click.0) {
        None => "neither",
        Some(event) if event.1 & CROSS != 0 => "cross",
        Some(event) if event == click => "isolated",
        Some(_) => "another detector",
    };
    clicks.iter().map(kind).collect()
}

/// Straight from the definitions.
fn naive_kinds(clicks: &[(i64, Mask)], guard: i64, spread: i64) -> Vec<&'static str> {
    let kind = |(position, &(time, mask)): (usize, &(i64, Mask))| {
        let near = position.saturating_sub(200)..clicks.len().min(position + 200);
        let others = || near.clone().filter(|&other| other != position).map(|other| clicks[other]);
        let is_other_arm = |other: Mask| (other < 4) != (mask < 4);
        if time - clicks[0].0 <= guard || clicks[clicks.len() - 1].0 - time <= guard {
            "neither"
        } else if others().all(|other| (other.0 - time).abs() > guard) {
            "isolated"
        } else if others().all(|other| !(time - guard..time - spread).contains(&other.0))
            && others().any(|other| {
                is_other_arm(other.1) && (time - spread..=time + guard).contains(&other.0)
            })
        {
            "cross"
        } else {
            "neither"
        }
    };
    clicks.iter().enumerate().map(kind).collect()
}

fn masks(tags: &[TimeTag]) -> Vec<(i64, Mask)> {
    tags.iter().map(|tag| (tag.time, 1 << (tag.channel - 1))).collect()
}

#[test]
fn the_kinds_match_the_vectors() {
    let lines = include_str!("../../../../tests/vectors/key-length-detectors.jsonl").lines();
    let vectors = lines.map(|line| serde_json::from_str::<Value>(line).unwrap());
    let vectors: Vec<_> = vectors.filter(|vector| vector["rule"] == "kinds").collect();
    assert_eq!(vectors.len(), 2);
    for vector in vectors {
        let input = &vector["input"];
        let list = |name: &str| input[name].as_array().unwrap().iter();
        let mask = |name: &Value| 1 << DETECTORS.iter().position(|known| name == known).unwrap();
        let clicks: Vec<_> = list("times_ps")
            .map(|time| time.as_i64().unwrap())
            .zip(list("detectors").map(mask))
            .collect();
        let memory = DetectorMemory::new(
            input["dead_time_ps"].as_i64().unwrap(),
            input["timing_spread_ps"].as_i64(),
            input["late_afterpulse"].as_f64() > Some(0.0),
        );
        for piece in [1, 5, 100] {
            assert_eq!(vector["output"], Value::from(kinds(&clicks, memory, piece)));
        }
    }
}

#[test]
fn the_kinds_match_the_definitions_however_the_clicks_come_in_pieces() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    for most_gap in [8, 30, 90] {
        let mut time = 0;
        let mut next = |_| {
            time += rng.random_range(1..most_gap);
            (time, 1 << rng.random_range(0..4))
        };
        let clicks: Vec<(i64, Mask)> = (0..3000).map(&mut next).collect();
        let expected = naive_kinds(&clicks, 16, 4);
        assert!(
            most_gap < 30
                || ["isolated", "cross", "neither"].iter().all(|kind| expected.contains(kind))
        );
        for piece in [1, 7, 1000] {
            assert_eq!(kinds(&clicks, DetectorMemory::new(12, Some(4), false), piece), expected);
        }
    }
}

#[test]
fn a_cut_between_batches_isolates_no_click_that_has_a_neighbour() {
    let mut rng = ChaCha8Rng::seed_from_u64(2);
    let mut time = 0;
    let mut next = |_| {
        time += rng.random_range(1..150) * NANOSECOND;
        TimeTag { time, channel: rng.random_range(1..=4) }
    };
    let tags: Vec<TimeTag> = (0..4000).map(&mut next).collect();
    let mut receiver = covered(20.0, passive());
    receiver.detectors = Detectors::new(&[0.0, 200.0, -90.0, 0.0], Some(20.0), Some(1e3)).unwrap();
    let isolated = |tags: &[TimeTag]| -> Vec<u64> {
        let events = timed(&receiver, tags).unwrap();
        events.iter().filter(|(_, event)| event.level() == 0).map(|(time, _)| time).collect()
    };
    let uncut = isolated(&tags);
    let cut: Vec<u64> = tags.chunks(20).flat_map(isolated).collect();
    assert!(cut.len() > 300 && cut.iter().all(|time| uncut.binary_search(time).is_ok()));
}

#[test]
fn delays_of_whole_steps_come_off_exactly_and_others_get_one_step_of_dither() {
    let tags: Vec<_> = (1..20_000)
        .map(|n| TimeTag {
            time: n * 1_000_000 + n % 7 * 250,
            channel: (n * n % 10_007 % 4 + 1) as i16,
        })
        .collect();
    for (delay, deviation) in [(1.25, 0.0), (1.3, 250.0)] {
        let detectors = Detectors::new(&[0.0, delay, 0.0, 0.0], Some(50.0), Some(250.0)).unwrap();
        let made = |spread| {
            let receiver = Receiver::new("Bob", MAP.parse().unwrap(), detectors, passive(), spread);
            receiver.timed_events(listed(&tags), &*Seeded::shared(1)).unwrap()
        };
        let shift = |((index, event), tag): ((u64, Event), &TimeTag)| {
            let delay = if event.detector() == 1 { 1e3 * delay } else { 0.0 };
            (index as i64 - ORIGIN - tag.time) as f64 + delay
        };
        let shifts: Vec<f64> = made(None).events.iter().zip(&tags[1..]).map(shift).collect();
        let moment =
            |power| shifts.iter().map(|shift| shift.powi(power)).sum::<f64>() / shifts.len() as f64;
        assert!(
            moment(1).abs() <= 0.03 * deviation
                && (moment(2).sqrt() - deviation).abs() <= 0.02 * deviation
        );
        assert!(
            (moment(4) - 3.0 * deviation.powi(4)).abs() <= 0.3 * deviation.powi(4),
            "it is not Gaussian"
        );
        let codes = |spread| {
            Vec::from_iter(
                made(Some(spread)).provenance.findings.iter().map(|finding| finding.code),
            )
        };
        assert_eq!(codes(6000), []);
        assert_eq!(codes(5999), Vec::from_iter((deviation > 0.0).then_some(Code::Dither)));
    }
    assert!(check_jitter(2.0 * 250.0 * 250.0, [0, 250]).is_none());
    assert!(check_jitter(3.9 * 250.0 * 250.0, [250, 250]).is_some());
}

fn paired(tags: &[Vec<TimeTag>; 2]) -> ([RecordedEvents; 2], Summary) {
    let receivers = [(); 2].map(|()| covered(50.0, passive()));
    distil_pairs(
        tags.each_ref().map(|tags| listed(tags)),
        receivers,
        None,
        Hints::default(),
        &*Seeded::shared(1),
    )
    .unwrap()
}

#[test]
fn a_short_recording_costs_one_entry_and_keeps_its_pairs() {
    let (tags, pairs) = record(SOURCE, taggers(), 1.0, 1);
    let ([alice, bob], summary) = paired(&tags);
    assert_eq!([&alice, &bob].map(|side| side.provenance.clicks.unwrap().entries), [1, 0]);
    assert_eq!(bob.provenance.clicks.unwrap().clicks, tags[1].len() as u64);
    assert!(summary.pairs as f64 > 0.98 * pairs as f64, "{} of {pairs}", summary.pairs);
    let tally = bob.account.tallies.last().unwrap();
    assert_eq!((tally.read, tally.used), (tags[1].len() as u64, summary.pairs));
}

/// Eve makes a cross click of each of Bob's clicks for a while, so that no pair is left there. She may
/// also make those slices show no peak, by blocking nearly all of the light.
#[test]
fn cross_clicks_count_even_in_slices_that_are_dropped() {
    let source = Entangled { singles: 0.0, ..SOURCE };
    let ([alices, bobs], _) = record(source, taggers(), 1.0, 2);
    let attacked = bobs[bobs.len() / 2].time..bobs[bobs.len() / 2].time + SECOND / 8;
    for kept_one_in in [1, 250] {
        let mut probed = 0;
        let mut probe = |(position, &tag): (usize, &TimeTag)| match attacked.contains(&tag.time) {
            false => vec![tag],
            true if position % kept_one_in != 0 => vec![],
            true => {
                probed += 1;
                // Both arms click at once, so one of the two is in Alice's basis.
                vec![tag, TimeTag { channel: (tag.channel + 1) % 4 + 1, ..tag }]
            }
        };
        let bobs: Vec<TimeTag> = bobs.iter().enumerate().flat_map(&mut probe).collect();
        let ([_, bob], _) = paired(&[alices.clone(), bobs]);
        let counted = bob.provenance.clicks.unwrap().cross_clicks;
        assert!(
            probed > 3 && (0.98 * probed as f64..=probed as f64 + 10.0).contains(&(counted as f64)),
            "{counted} of {probed}"
        );
    }
}

/// The corridors up to a time, as the crossings show them, must not move with anything that comes later.
#[test]
fn a_carried_lock_is_free_and_reads_nothing_ahead() {
    let (tags, _) = record(SOURCE, taggers(), 1.0, 3);
    let [alices, bobs] = tags.each_ref().map(|tags| masks(tags));
    let guards = Some([60_000; 2]);
    let part = |clicks: &[(i64, Mask)], from: usize, to: usize| {
        clicks[clicks.len() * from / 8..clicks.len() * to / 8].to_vec()
    };
    let listed = |clicks: Vec<(i64, Mask)>| Listed(clicks.into_iter());
    let first = pair(
        listed(part(&alices, 0, 2)),
        listed(part(&bobs, 0, 2)),
        Hints::default(),
        None,
        None,
        guards,
        drop,
    )
    .unwrap();
    assert_eq!(first.entries, 1);

    let crossings = |to: usize, lock| {
        let crossed =
            part(&bobs, 2, to).into_iter().map(|(time, mask)| (time, mask | CROSS)).collect();
        let mut time_differences = Vec::new();
        let summary = pair(
            listed(part(&alices, 2, to)),
            listed(crossed),
            Hints::default(),
            lock,
            None,
            guards,
            |meeting| {
                assert!(meeting.is_crossing && !meeting.is_pair);
                time_differences.push(meeting.time_difference);
            },
        );
        (time_differences, summary.unwrap().entries)
    };
    let (shorter, entries) = crossings(5, first.lock);
    let (longer, _) = crossings(8, first.lock);
    assert_eq!(entries, 0);
    let whole_slices = shorter.len() * 3 / 4;
    assert!(whole_slices > 2000 && shorter[..whole_slices] == longer[..whole_slices]);
    assert_eq!(crossings(5, first.lock.map(Lock::after_a_gap)).1, 1);
}
