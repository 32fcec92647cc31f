//! One side's own work.

use std::collections::HashMap;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::events::{Event, WarningFlags};
use crate::timing::receiver::ORIGIN;

fn listed(events: &Events) -> Vec<(i64, Event)> {
    events.iter().map(|(index, event)| (index as i64 - ORIGIN, event)).collect()
}

fn random_tags(count: usize, most_gap: i64, seed: u64) -> Vec<TimeTag> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let mut time = 0;
    let mut next = |_| {
        time += rng.random_range(0..most_gap);
        TimeTag { time, channel: rng.random_range(1..=4) }
    };
    (0..count).map(&mut next).collect()
}

#[test]
fn sorting_merging_and_the_dead_time_agree_with_a_naive_reference() {
    for (seed, dead_time) in [0, 25, 200].into_iter().enumerate() {
        let mut tags = random_tags(30_000, 300 * NANOSECOND, seed as u64);
        let mut expected: Vec<(i64, Vec<usize>, bool)> = Vec::new();
        for (position, tag) in tags.iter().enumerate() {
            let is_live =
                position == 0 || tag.time - tags[position - 1].time >= dead_time * NANOSECOND;
            if expected.last().is_none_or(|last| tag.time - last.0 > 10 * NANOSECOND) {
                expected.push((tag.time, Vec::new(), is_live));
            }
            expected.last_mut().unwrap().1.push(tag.channel as usize - 1);
        }
        expected.retain(|event| event.2);
        tags.chunks_mut(500).step_by(7).for_each(<[TimeTag]>::reverse);
        let events = listed(&timed(&receiver(MAP, &[], dead_time as f64), &tags).unwrap());
        assert_eq!(events.len(), expected.len());
        assert!(
            events.iter().zip(&expected).all(|((time, event), (first, clicked, _))| time == first
                && clicked.contains(&event.detector()))
        );
    }
}

#[test]
fn several_clicks_are_one_event_with_a_fair_outcome() {
    let together = |channels: &[i16], is_passive| {
        let times = random_tags(4000, SECOND / 1000, 1)
            .into_iter()
            .zip(0..)
            .map(|(tag, n)| tag.time + n * 100_000);
        let tags: Vec<_> = times
            .flat_map(|time| channels.iter().map(move |&channel| TimeTag { time, channel }))
            .collect();
        timed(&Receiver { is_passive, ..receiver(MAP, &[], 1.0) }, &tags).unwrap()
    };
    for (channels, shares) in
        [(&[1, 2][..], [2, 2, 0, 0]), (&[2, 3], [0, 2, 2, 0]), (&[1, 2, 3, 4], [1; 4])]
    {
        let events = together(channels, false);
        let counts = [0, 1, 2, 3].map(|detector| {
            events.iter().filter(|(_, event)| event.detector() == detector).count()
        });
        assert!(
            counts.iter().sum::<usize>() == 4000
                && counts
                    .iter()
                    .zip(shares)
                    .all(|(&count, share)| count.abs_diff(1000 * share) < 130),
            "{counts:?}"
        );
        assert_eq!(events.warning_flags().has(WarningFlags::BOTH_ARMS), channels != [1, 2]);
    }
    assert!(
        together(&[2, 3], true)
            .iter()
            .filter(|(_, event)| event.level() == Event::CROSS_CLICK)
            .count()
            == 4000
    );
}

#[test]
fn the_step_is_found_whatever_unit_the_times_were_written_in() {
    for most_gap in [1_000_000, 100_000_000, 2_000_000_000] {
        for (step, allowed) in [
            (1.0, 32..=32),
            (3.906_25, 32..=32),
            (5.0, 5..=5),
            (15.625, 15..=17),
            (78.125, 78..=79),
            (80.955, 81..=82),
            (156.25, 156..=158),
            (2000.0, 2000..=2000),
        ] {
            let stepped = |tag: &TimeTag| ((tag.time as f64 / step).floor() * step) as i64;
            let found =
                step::of(&random_tags(4096, most_gap, 2).iter().map(stepped).collect::<Vec<_>>());
            assert!(
                allowed.contains(&found),
                "{step} ps was taken for {found}, with gaps up to {most_gap}"
            );
        }
    }
}

#[test]
fn neither_decimals_nor_stray_tags_make_the_step_seem_shorter() {
    for (step, unit) in [
        (78.125, 10),
        (80.955, 10),
        (156.25, 10),
        (156.25, 100),
        (156.25, 1),
        (1000.0, 1),
        (3333.3, 1),
        (1666.7, 1000),
        (20_000.0, 1),
    ] {
        let written = |tag: &TimeTag| {
            ((tag.time as f64 / step).floor() * step / unit as f64).round() as i64 * unit
        };
        let mut times: Vec<_> = random_tags(4096, 20_000_000, 6).iter().map(written).collect();
        times[1000] += 37;
        times[3000] += 59;
        let found = step::of(&times) as f64;
        assert!(
            (0.9 * step..=4.0 * step).contains(&found),
            "{step} ps to {unit} was taken for {found}"
        );
    }
    let mut stated = receiver(MAP, &[], 0.0);
    // Times off the stated lattice are dithered, even with no delay to take off.
    stated.detectors = Detectors::new(&[], Some(0.0), Some(249.5)).unwrap();
    let tags = random_tags(100, 1 << 30, 7);
    let events = listed(&timed(&stated, &tags).unwrap());
    let moved = events.iter().zip(&tags).filter(|((time, _), tag)| (time - tag.time).abs() > 100);
    assert!((50..90).contains(&moved.count()));
}

#[test]
fn the_low_digits_do_not_tell_which_delay_was_taken_off() {
    for (step, period) in [(78.125, 625), (125.0, 125), (2000.0, 2000), (3.906_25, 125)] {
        let mut tags = random_tags(100_000, 10_000_000, 3);
        tags.iter_mut().for_each(|tag| tag.time = ((tag.time as f64 / step).floor() * step) as i64);
        let events = listed(&timed(&receiver(MAP, &[0.0, 1.03, 0.41, 0.69], 0.0), &tags).unwrap());
        let (learnt, tried) = events.split_at(events.len() / 2);
        let mut counts = HashMap::<i64, [u32; 4]>::new();
        learnt.iter().for_each(|(time, event)| {
            counts.entry(time % period).or_default()[event.detector()] += 1
        });
        let guess = |time: i64| {
            (0..4).max_by_key(|&detector| counts.get(&(time % period)).map(|seen| seen[detector]))
        };
        let right =
            tried.iter().filter(|(time, event)| guess(*time) == Some(event.detector())).count();
        assert!(
            (right as f64) < 0.258 * tried.len() as f64,
            "{right} of {} at {step} ps",
            tried.len()
        );
    }
}

#[test]
fn a_beacons_slots_are_dropped_whatever_clicked_in_them() {
    let mut tags = random_tags(20_000, 100_000_000, 4);
    let period = 1_000_123_000;
    let light = |slot: i64| {
        (1..=if slot % 5 == 0 { 1 } else { 4 })
            .map(move |channel| TimeTag { time: slot * period + 777, channel })
    };
    tags.extend((0..1000).flat_map(light));
    tags.sort_by_key(|tag| tag.time);
    let events = timed(&receiver(MAP, &[], 0.0), &tags).unwrap();
    assert!(listed(&events).iter().all(|(time, _)| (time + 90_000) % period > 180_000));
    assert!(events.shape().len > 19_950 && events.warning_flags().has(WarningFlags::BEACON));
}

#[test]
fn disorder_beyond_the_bound_and_a_wrong_map_are_refused() {
    let mut tags = random_tags(20_000, 10_000_000, 5);
    let refusal =
        |map, tags: &[TimeTag]| timed(&receiver(map, &[], 0.0), tags).unwrap_err().to_string();
    assert!(refusal("5=Z0,6=Z1,7=X0,8=X1", &tags).contains("Unmapped"));
    tags.rotate_left(10_000);
    assert!(refusal(MAP, &tags).contains("Unsorted"));
    for (map, cause) in [
        ("1=Z0,2=Z1,3=X0", "no channel for X1"),
        ("1=Z0,1=Z1", "twice"),
        ("1=Z0,2=Z0", "twice"),
        ("1=H", "CHANNEL=DETECTOR"),
    ] {
        assert!(map.parse::<Channels>().unwrap_err().to_string().contains(cause), "{map}");
    }
}
