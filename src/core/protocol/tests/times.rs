//! Blocks of time tags.

use super::*;
use crate::events::Raw;
use crate::protocol::health::Times;
use crate::sim::fixtures::{SOURCE, record, taggers};
use crate::sim::tags::Tagger;
use crate::timing::TimeTag;
use crate::timing::tests::{MAP, receiver, timed};

fn recorded(seed: u64) -> [Vec<TimeTag>; 2] {
    record(SOURCE, taggers(), 0.5, seed).0
}

fn distil(
    tags: &[Vec<TimeTag>; 2],
    maps: [&str; 2],
    tap: impl FnMut(Role, Output) -> Vec<(Role, Output)>,
) -> [Outcome; 2] {
    let events = [0, 1].map(|side| timed(&receiver(maps[side], &[], 50.0), &tags[side]).unwrap());
    let settings = Settings { estimate: Estimate::Whole, ..Settings::default() };
    let plan =
        Plan { kind: BatchKind::TimedEvents, ..Plan::alone(settings, events[1].shape().len, 0) };
    run_tapped(plan, events.map(Raw::Events), &Seeded::shared(5), tap).unwrap()
}

fn deliver(sender: Role, output: Output) -> Vec<(Role, Output)> {
    vec![(sender.peer(), output)]
}

#[test]
fn what_fixes_the_pairs_is_the_same_however_the_channels_are_labelled() {
    let tags = recorded(1);
    let timing = |maps| {
        let mut said = Vec::new();
        let outcomes = distil(&tags, maps, |sender, output| {
            said.extend(decode(&output));
            deliver(sender, output)
        });
        assert!(matches!(said[..3], [Wire::Times(_), Wire::Matches(_), Wire::Detections(_)]));
        said.truncate(2);
        (said, outcomes)
    };
    let (said, [alices, bobs]) = timing([MAP; 2]);
    assert!(key_of(&alices) == key_of(&bobs) && key_of(&alices).len() > 50);
    for maps in
        [["4=Z0,3=Z1,2=X0,1=X1", MAP], [MAP, "2=Z0,3=Z1,4=X0,1=X1"], ["2=Z0,1=Z1,3=X0,4=X1"; 2]]
    {
        assert!(timing(maps).0 == said, "{maps:?}");
    }
}

#[test]
fn no_timing_message_can_be_altered() {
    let tags = recorded(2);
    let changes: [fn(&mut Wire) -> Option<()>; 7] = [
        |wire| {
            if let Wire::Times(times) = wire {
                times.gaps.first_mut().map(|byte| *byte ^= 1)
            } else {
                None
            }
        },
        |wire| if let Wire::Times(times) = wire { times.gaps.pop().map(drop) } else { None },
        |wire| {
            if let Wire::Times(times) = wire {
                times.gaps.get_mut(..9).map(|bytes| bytes.fill(0xff))
            } else {
                None
            }
        },
        |wire| {
            if let Wire::Matches(matches) = wire {
                matches.paired.first_mut().map(|byte| *byte ^= 1)
            } else {
                None
            }
        },
        |wire| {
            if let Wire::Detections(found) = wire {
                Some(&mut found.doubts).map(|doubts| *doubts = 0)
            } else {
                None
            }
        },
        |wire| {
            if let Wire::Spare(spare) = wire {
                spare.bits.first_mut().map(|byte| *byte ^= 1)
            } else {
                None
            }
        },
        |wire| {
            if let Wire::Delays(delays) = wire {
                Some(&mut delays.groups).map(|groups| *groups = 9)
            } else {
                None
            }
        },
    ];
    for (number, change) in changes.into_iter().enumerate() {
        let outcomes = distil(&tags, [MAP; 2], |sender, output| {
            let changed =
                decode(&output).and_then(|mut wire| change(&mut wire).map(|()| encode(wire)));
            deliver(sender, changed.unwrap_or(output))
        });
        assert!(outcomes.iter().all(|outcome| outcome.key.is_none()), "change {number}");
    }
}

#[test]
fn unequal_delays_on_either_side_reach_both_reports() {
    let cases = [
        (0, [0.0, 0.0, 1e-9, -1e-9], "Alice's detectors X0 and X1"),
        (1, [-1e-9, 1e-9, 0.0, 0.0], "Bob's detectors Z0 and Z1"),
        (1, [0.0, 0.0, 1e-9, 1e-9], "the two bases"),
    ];
    let warned = |taggers: [Tagger; 2], of: &str| {
        let outcomes = distil(&record(SOURCE, taggers, 0.5, 3).0, [MAP; 2], deliver);
        outcomes
            .map(|outcome| outcome.report.warnings.concat().contains(&format!("The times of {of}")))
    };
    for (side, delays, named) in cases {
        let mut taggers = taggers();
        taggers[side].delays = delays;
        assert_eq!(warned(taggers, named), [true; 2], "{named}");
    }
    let [alices, bobs] = taggers();
    let opposite = [
        Tagger { delays: [1e-9, 1e-9, 0.0, 0.0], ..alices },
        Tagger { delays: [0.0, 0.0, 1e-9, 1e-9], ..bobs },
    ];
    assert_eq!(warned(opposite, "the two bases"), [true; 2]);
    assert_eq!(warned(taggers(), ""), [false; 2]);
}

#[test]
fn tags_that_were_paired_before_are_known_however_they_are_cut_and_corrected() {
    let times = |pieces: &[&[TimeTag]], delays: &[f64], dead_time| {
        let batches: Vec<_> = pieces
            .iter()
            .map(|tags| timed(&receiver(MAP, delays, dead_time), tags).unwrap())
            .collect();
        Times::of(&batches)
    };
    let [tags, _] = recorded(4);
    let recent = Recent::default();
    assert_eq!(recent.admit_times(1, &times(&[&tags[1000..9000]], &[], 0.0)), None);
    let recent = Recent::new(recent.take_unsaved());
    for cut in [1000..9000, 1100..9000, 0..1030, 8970..12_000, 4000..4200, 0..12_000] {
        assert_eq!(
            recent.admit_times(2, &times(&[&tags[cut.clone()]], &[0.0, 9.0, -4.5, 2.0], 200.0)),
            Some(1),
            "{cut:?}"
        );
    }
    assert_eq!(
        recent.admit_times(2, &times(&[&tags[9000..12_000], &tags[11_950..13_000]], &[], 0.0)),
        Some(2)
    );
    assert_eq!(recent.admit_times(2, &times(&[&tags[..1000], &tags[9000..]], &[], 0.0)), None);
    // Another recording, whose clock began anew.
    assert_eq!(recent.admit_times(3, &times(&[&recorded(5)[0]], &[], 0.0)), None);
}
