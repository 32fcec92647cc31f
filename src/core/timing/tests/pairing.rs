//! Finding and following the clocks of entangled pairs.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::timing::pairing::{NoLock, pair};

fn kept(found: &Alignment, pairs: u64) -> f64 {
    (found.summary.pairs as f64 - found.summary.accidentals(found.summary.window())) / pairs as f64
}

fn times(tags: &[TimeTag]) -> Listed<impl Iterator<Item = (i64, usize)>> {
    Listed(tags.iter().map(|tag| tag.time).zip(0..))
}

#[test]
fn any_offset_and_drift_are_found_with_no_hint() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    for (seed, drift) in [-250e-6, -31e-6, 0.0, 1e-7, 170e-6, 250e-6].into_iter().enumerate() {
        let [alices, bobs] = taggers();
        let bobs = Tagger { offset: rng.random_range(0.0..5000.0), drift, ..bobs };
        let (mut tags, pairs) = record(SOURCE, [alices, bobs], 1.0, seed as u64);
        let late = &mut tags[seed % 2];
        late.drain(..late.len() / 4);
        let found = aligned(&tags).unwrap();
        let (offset_ns, ppm) = found.summary.line();
        assert!(
            (offset_ns - bobs.offset * 1e9).abs() < 0.2 && (ppm - drift * 1e6).abs() < 1e-3,
            "{offset_ns} ns, {ppm} ppm for {bobs:?}"
        );
        assert!((0.73..0.77).contains(&kept(&found, pairs)));
    }
}

#[test]
fn a_ramping_drift_keeps_nearly_all_pairs() {
    for (ramp, pairs) in [(10e-9, 3000.0), (-10e-9, 300.0)] {
        let [alices, bobs] = taggers();
        let source = Entangled { pairs, singles: 2.0 * pairs, ..SOURCE };
        let (tags, pairs) = record(source, [alices, Tagger { ramp, ..bobs }], 40.0, 2);
        let found = aligned(&tags).unwrap();
        assert!(kept(&found, pairs) > 0.99 && found.summary.locks == 1, "{}", kept(&found, pairs));
    }
}

#[test]
fn each_event_has_one_partner_and_the_earliest() {
    let alices: Vec<_> = record(SOURCE, taggers(), 0.2, 3).0[0]
        .iter()
        .map(|tag| TimeTag { time: tag.time / 100_000 * 100_000, ..*tag })
        .collect();
    let mut alices: Vec<_> = alices.chunk_by(|a, b| a.time == b.time).map(|same| same[0]).collect();
    let bobs: Vec<_> = alices
        .iter()
        .flat_map(|tag| [5000, 5400].map(|late| TimeTag { time: tag.time + late, ..*tag }))
        .collect();
    alices.pop();
    let mut pairs = Vec::new();
    pair(times(&alices), times(&bobs), Hints::default(), None, Some(2000), None, |met| {
        pairs.extend(met.is_pair.then_some((met.alices, met.bobs)))
    })
    .unwrap();
    assert!(pairs.into_iter().eq((0..alices.len()).map(|position| (position, 2 * position))));
}

#[test]
fn a_lock_returns_after_darkness_and_after_a_jump() {
    let ([alices, mut bobs], pairs) =
        record(Entangled { pairs: 3e3, singles: 5e3, ..SOURCE }, taggers(), 30.0, 4);
    bobs.retain(|tag| !(10 * SECOND..12 * SECOND).contains(&tag.time));
    bobs.iter_mut().filter(|tag| tag.time > 20 * SECOND).for_each(|tag| tag.time += 654_321_000);
    let found = aligned(&[alices, bobs]).unwrap();
    assert!(
        found.summary.locks >= 2 && kept(&found, pairs) > 0.91,
        "{} locks kept {}",
        found.summary.locks,
        kept(&found, pairs)
    );
}

#[test]
fn a_lock_carries_over_to_a_stretch_too_short_to_give_one() {
    let ([alices, bobs], _) =
        record(Entangled { pairs: 500.0, singles: 500.0, ..SOURCE }, taggers(), 2.05, 5);
    let [alices, bobs] = [(&alices, 0), (&bobs, 12 * SECOND / 1000)].map(|(tags, offset)| {
        tags.split_at(tags.partition_point(|tag| tag.time < 2 * SECOND + offset))
    });
    let lock = pair(times(alices.0), times(bobs.0), Hints::default(), None, None, None, drop)
        .unwrap()
        .lock;
    assert!(
        pair(times(alices.1), times(bobs.1), Hints::default(), None, None, None, drop).is_err()
    );
    assert!(
        pair(times(alices.1), times(bobs.1), Hints::default(), lock, None, None, drop)
            .unwrap()
            .pairs
            > 12
    );
}

#[test]
fn unrelated_runs_and_rival_peaks_give_no_lock() {
    let source = Entangled { pairs: 5e3, singles: 5e3, ..SOURCE };
    let ([alices, bobs], _) = record(source, taggers(), 0.02, 6);
    let failure = |bobs: &[TimeTag]| {
        pair(times(&alices), times(bobs), Hints::default(), None, None, None, drop).err()
    };
    assert!(matches!(failure(&record(source, taggers(), 0.02, 7).0[1]), Some(NoLock::NoPeak(_))));
    assert_eq!((failure(&bobs), failure(&bobs[..20])), (None, Some(NoLock::TooFew)));
    for echo in [300 * NANOSECOND, SECOND / 5000] {
        let mut both: Vec<_> =
            bobs.iter().flat_map(|&tag| [tag, TimeTag { time: tag.time + echo, ..tag }]).collect();
        both.sort_by_key(|tag| tag.time);
        assert_eq!(failure(&both), Some(NoLock::Rival), "{echo}");
    }
}

#[test]
fn the_delays_are_measured() {
    let delays = [[0.0, -1.6, 0.7, 2.0], [0.0, 2.4, -0.9, 0.1]];
    let mut taggers = taggers();
    taggers
        .iter_mut()
        .zip(delays)
        .for_each(|(tagger, delays)| tagger.delays = delays.map(|ns: f64| ns * 1e-9));
    let found = aligned(&record(SOURCE, taggers, 1.0, 8).0).unwrap().delays_ns;
    assert!(
        found.as_flattened().iter().zip(delays.as_flattened()).all(|(a, b)| (a - b).abs() < 0.06),
        "{found:?}"
    );
}

#[test]
fn times_of_any_pattern_end_in_a_lock_or_a_refusal() {
    let mut rng = ChaCha8Rng::seed_from_u64(9);
    for round in 0..12 {
        let mut time = -1 << 60;
        let most = [1, 8, 20, 36, 44, 52][round % 6];
        let mut next = |_| {
            let bits = rng.random_range(0..=most);
            time += rng.random_range(1..=1i64 << bits);
            TimeTag { time, channel: 1 }
        };
        let alices: Vec<_> = (0..300).map(&mut next).collect();
        let bobs: Vec<_> = alices
            .iter()
            .map(|tag| TimeTag { time: tag.time + ((round as i64 / 6) << 60), ..*tag })
            .collect();
        let mut last = None;
        let _ = pair(times(&alices), times(&bobs), Hints::default(), None, None, None, |met| {
            assert!(
                !met.is_pair
                    || last
                        .replace((met.alices, met.bobs))
                        .is_none_or(|last| last.0 < met.alices && last.1 < met.bobs)
            );
        });
    }
}
