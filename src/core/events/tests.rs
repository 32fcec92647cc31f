use prost::encoding::encode_varint;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;

fn pack(events: &[(u64, u8)]) -> Events {
    let mut packer = Packer::new();
    events.iter().for_each(|&(index, code)| packer.push(index, Event::from_code(code)).unwrap());
    packer.finish(true, None).unwrap()
}

fn listed(events: &Events) -> Vec<(u64, u8)> {
    events.iter().map(|(index, event)| (index, event.code())).collect()
}

/// In pieces of `piece` bytes.
fn unpack_as(form: Form, bytes: &[u8], piece: usize) -> Result<Events, EventsError> {
    let mut unpacker = Unpacker::new(form, None);
    bytes.chunks(piece).try_for_each(|piece| unpacker.push(piece))?;
    unpacker.finish(false, None)
}

fn unpack(bytes: &[u8]) -> Result<Events, EventsError> {
    unpack_as(Form::Runs, bytes, 1000)
}

fn frames_of(events: Events) -> Vec<u8> {
    Raw::Events(events).to_packed().to_vec()
}

/// Lists of every density, and some whose density changes on the way.
fn lists() -> Vec<Vec<(u64, u8)>> {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let stretches: [&[(usize, u64, u8)]; 12] = [
        &[],
        &[(1, 9, 3)],
        &[(17, 2, 3)],
        &[(20_000, 1, 3)],
        &[(9000, 2, 1)],
        &[(9000, 14, 2)],
        &[(5000, 64, 4)],
        &[(3000, 300, 1)],
        &[(500, 1 << 50, 3)],
        &[(5000, 1, 1), (1, 1 << 30, 1), (5000, 1, 3)],
        &[(2, 1 << 17, 1), (20_000, 3, 2)],
        &[(1, 1 << 62, 1), (5000, 1, 1), (5000, 5, 4)],
    ];
    let list = |stretches: &[(usize, u64, u8)]| {
        let mut next = 0;
        let mut list = Vec::new();
        for &(count, most_gap, levels) in stretches {
            for _ in 0..count {
                next += rng.random_range(1..=most_gap);
                list.push((next, rng.random_range(0..4u8) << 2 | rng.random_range(0..levels)));
            }
        }
        list
    };
    stretches.map(list).into()
}

/// Frames of any kind that fits, written a bit at a time.
fn naive_frames(list: &[(u64, u8)], rng: &mut ChaCha8Rng) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut rest = list;
    let mut next = 0;
    while let Some(frame @ [(first, _), ..]) =
        rest.split_off(..rest.len().min(rng.random_range(1..3000)))
    {
        let span = frame[frame.len() - 1].0 + 1 - first;
        let lead = (first - next).min(rng.random_range(0..99));
        let kind = match rng.random_range(0..3) {
            0 if span == frame.len() as u64 => 0,
            0 | 1 if span < 1 << 20 => 4,
            _ => 8,
        };
        let has =
            |plane: u8| frame.iter().any(|(_, code)| code & plane != 0) || frame.len() % 3 == 0;
        let start = if kind == 0 { *first } else { first - lead };
        let length = if kind == 4 { lead + span } else { frame.len() as u64 };
        for number in [kind + u64::from(has(1)) + 2 * u64::from(has(2)), start - next, length] {
            encode_varint(number, &mut bytes);
        }
        if kind == 4 {
            let is_listed = |index| frame.binary_search_by_key(&index, |event| event.0).is_ok();
            bytes.extend((start..start + length).map(is_listed).collect::<Bits>().to_packed());
        }
        next = start;
        for &(index, _) in frame {
            if kind == 8 {
                encode_varint(index - next, &mut bytes);
            }
            next = index + 1;
        }
        for plane in [8, 4, 1, 2].into_iter().filter(|&plane| plane > 2 || has(plane)) {
            bytes.extend(
                frame.iter().map(|(_, code)| code & plane != 0).collect::<Bits>().to_packed(),
            );
        }
    }
    bytes
}

#[test]
fn the_packed_forms_are_the_documented_ones() {
    let events = [(5, 0b1000), (6, 0b0101), (7, 0b1110), (308, 0b0100)];
    let runs = [0x05, 0x03, 0x85, 0xe0, 0xac, 0x02, 0x01, 0x40];
    assert_eq!(*pack(&events).to_runs(), runs);
    assert_eq!(listed(&unpack(&runs).unwrap()), events);
    assert_eq!(Event::new(true, Basis::X, 2).code(), 0b1110);
    assert_eq!(frames_of(pack(&events)), [11, 0, 4, 5, 0, 0, 0xac, 0x02, 0xa0, 0x70, 0x40, 0x20]);
    assert_eq!(frames_of(pack(&events[..2])), [3, 5, 2, 0x80, 0x40, 0x40, 0]);
    // The peer hears the length before P1, so a double click must not show in it.
    assert_eq!(pack(&[(5, 0), (6, 0)]).packed_len(), pack(&events[..2]).packed_len());
    // Pulses 2 to 11, of which 3 and 10 were detected. Then eight with no detection, and pulse 21.
    let masked = [4, 2, 10, 0x40, 0x80, 0x80, 0x40, 4, 0, 8, 0, 0, 1, 1, 0x80, 0x80];
    assert_eq!(listed(&unpack_as(Form::Planes, &masked, 1).unwrap()), [(3, 8), (10, 4), (21, 12)]);
}

#[test]
fn either_form_cut_anywhere_gives_the_same_events_and_the_same_stored_bytes() {
    let mut rng = ChaCha8Rng::seed_from_u64(2);
    for written in lists() {
        let runs = pack(&written).to_runs();
        let stored = frames_of(pack(&written));
        assert_eq!(stored.len(), pack(&written).packed_len());
        for piece in [1, 7, 61, 4099, 1 << 30] {
            let frames = naive_frames(&written, &mut rng);
            for (form, bytes) in
                [(Form::Runs, &*runs), (Form::Planes, &frames), (Form::Planes, &stored)]
            {
                let events = unpack_as(form, bytes, piece).unwrap();
                assert!(
                    listed(&events) == written && frames_of(events) == stored,
                    "{form:?} by {piece}"
                );
            }
        }
    }
}

#[test]
fn events_are_found_cut_and_inverted() {
    for written in lists() {
        let mut events = pack(&written);
        for step in [1, 3, 500] {
            let mut finder = events.finder();
            for &(index, code) in written.iter().step_by(step) {
                let before = written.binary_search_by_key(&(index - 1), |event| event.0).ok();
                assert!(
                    step == 1 && before.is_some()
                        || finder.find(index - 1).is_some() == before.is_some()
                );
                assert_eq!(finder.find(index).map(Event::code), Some(code));
            }
            assert!(finder.find(events.end()).is_none() && finder.find(u64::MAX).is_none());
        }
        let later = &written[written.len() / 3..];
        assert!(
            listed(&pack(&written).starting_at(later.first().map_or(7, |first| first.0)).unwrap())
                == later
        );
        for bases in [[true, true], [true, false], [false, true]] {
            let flip = |(index, code): (u64, u8)| {
                (index, code ^ u8::from(bases[usize::from(code >> 2 & 1)]) << 3)
            };
            let inverted: Vec<_> = listed(&events).into_iter().map(flip).collect();
            events.invert(bases);
            assert!(listed(&events) == inverted);
        }
    }
}

#[test]
fn malformed_runs_and_frames_are_named() {
    let far = [0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x7f, 1, 0];
    let farthest = [&[0xff; 9][..], &[1, 1, 0]].concat();
    let among_others = [&[1, 1, 0][..], &[1, 3, 0, 1], &[1, 1, 0].repeat(9)].concat();
    let cases: [(Form, &[u8], &str); 16] = [
        (Form::Runs, &farthest, "below 2^63"),
        (Form::Runs, &[0], "varint"),
        (Form::Runs, &[0x80; 12], "varint"),
        (Form::Runs, &[0, 0], "1 to 2^30"),
        (Form::Runs, &[0, 3, 0], "cut short"),
        (Form::Runs, &[0, 1, 0x01], "padded"),
        (Form::Runs, &among_others, "padded"),
        (Form::Runs, &far, "below 2^63"),
        (Form::Planes, &[12, 0, 1, 0, 0], "kind"),
        (Form::Planes, &[0, 0, 0], "length"),
        (Form::Planes, &[0, 0], "cut short"),
        (Form::Planes, &[1, 0, 9, 0, 0, 0, 0, 0], "cut short"),
        (Form::Planes, &[0, 0, 7, 0, 1], "padded"),
        (Form::Planes, &[4, 0, 7, 1], "padded"),
        (Form::Planes, &[&[0][..], &far].concat(), "below 2^63"),
        (Form::Planes, &[&[8, 0, 1][..], &far].concat(), "below 2^63"),
    ];
    for (form, bytes, cause) in cases {
        assert!(unpack_as(form, bytes, 99).unwrap_err().to_string().contains(cause), "{bytes:?}");
    }
    let announcing = |count, rows| {
        let mut unpacker = Unpacker::new(Form::Runs, Some(count));
        unpacker.push(&[4, 2, 0]).and_then(|()| unpacker.finish(false, rows)).map(drop)
    };
    assert_eq!(announcing(1, None), Err(EventsError::MoreThan { announced: 1 }));
    assert_eq!(announcing(3, None), Err(EventsError::Count { announced: 3, found: 2 }));
    assert!(announcing(2, Some(5)).is_err() && announcing(2, Some(6)).is_ok());
}

#[test]
fn a_batch_must_fit_its_side_and_source() {
    let check =
        |raw: Raw, sends, intensities| raw.check(Side { sends, intensities, ..Side::default() });
    let with_level = |level| Raw::Events(pack(&[(0, 0), (1, level)]));
    let plain = || Raw::Events(unpack(&[0, 1, 0]).unwrap());
    assert_eq!(check(Bits::zeros(9).into(), false, Some(3)), Err(EventsError::Sifted));
    assert_eq!(check(plain(), true, Some(3)), Err(EventsError::NoIntensities));
    assert_eq!(
        check(with_level(2), true, Some(2)),
        Err(EventsError::Intensity { found: 2, last: 1 })
    );
    assert_eq!(check(with_level(3), true, None), Err(EventsError::Intensity { found: 3, last: 2 }));
    assert_eq!(check(with_level(2), false, None), Err(EventsError::Level));
    assert_eq!(check(with_level(0), true, None), Ok(Some(LASER_WARNING)));
    assert_eq!(check(with_level(2), true, Some(3)), Ok(None));
    assert_eq!(check(plain(), true, None), Ok(None));
    assert_eq!(check(with_level(1), false, Some(2)), Ok(None));
}

#[test]
fn gathering_agrees_with_one_event_at_a_time() {
    let mut rng = ChaCha8Rng::seed_from_u64(7);
    for written in lists() {
        let events = pack(&written);
        for share in [1.0, 0.9, 0.14, 0.01, 0.0] {
            let mut wanted: Vec<_> =
                written.iter().copied().skip(5).filter(|_| rng.random_bool(share)).collect();
            let mut gaps = Vec::new();
            let mut expected = Vec::new();
            pack(&wanted).indices().write_gaps(&mut gaps);
            wanted.iter().fold(0, |next, &(index, _)| {
                (encode_varint(index - next, &mut expected), index + 1).1
            });
            assert!(
                gaps == expected
                    && PulseIndices::of_gaps(&mut &gaps[..], wanted.len() + 1).is_none()
            );

            let indices = PulseIndices::of_gaps(&mut &gaps[..], wanted.len()).unwrap();
            let found = events.gather(&indices, |_| None).unwrap();
            assert!(
                (0..found.len())
                    .map(|at| found.get(at).code())
                    .eq(wanted.iter().map(|event| event.1))
            );
            wanted.push((events.end(), 0));
            assert_eq!(events.gather(pack(&wanted).indices(), |_| None).err(), Some(events.end()));
        }
    }
}

#[test]
fn batches_pair_only_if_alice_has_every_detected_pulse() {
    let at = |indices: &[u64]| pack(&indices.iter().map(|&index| (index, 0)).collect::<Vec<_>>());
    let alices = at(&[10, 11, 12, 14]);
    let pair = |bobs: Shape| Mismatch::of_shapes(alices.shape(), bobs);
    assert_eq!(pair(at(&[10, 14]).shape()), None);
    assert_eq!(pair(at(&[]).shape()), None);
    assert_eq!(pair(at(&[9, 11]).shape()), Some(Mismatch::NoPulse(9)));
    assert_eq!(pair(at(&[11, 15]).shape()), Some(Mismatch::NoPulse(15)));
    assert_eq!(
        pair(at(&[10, 11, 12, 13, 14]).shape()),
        Some(Mismatch::TooFewPulses { alice: 4, bob: 5 })
    );
    assert_eq!(pair(Shape { len: 4, span: None }), Some(Mismatch::Kinds("Alice")));
    assert_eq!(Mismatch::of_events(&alices, &at(&[11, 13])), Some(Mismatch::NoPulse(13)));

    let rows = |end| Shape {
        len: 2,
        span: Some(Span { first: 0, end, by_position: true, ..Span::default() }),
    };
    assert_eq!(pair(rows(15)), Some(Mismatch::OneIndex("Alice")));
    assert_eq!(Mismatch::of_shapes(rows(5), rows(4)), Some(Mismatch::Rows { alice: 5, bob: 4 }));
}

#[test]
fn a_stretch_of_planes_is_what_finding_each_pulse_gives() {
    for has_gaps in [false, true] {
        let indices =
            (3..400).filter(|index| !has_gaps || !(200..300).contains(index) || index % 7 < 3);
        let events =
            pack(&indices.map(|index| (index, (index * index / 5) as u8)).collect::<Vec<_>>());
        for (first, len) in [(0, 448), (3, 1), (4, 64), (5, 150), (190, 117), (399, 9), (500, 9)] {
            let mut finder = events.finder();
            let pulses: Vec<_> =
                (0..448).map(|at| finder.find(first + at as u64).filter(|_| at < len)).collect();
            let (listed, planes) = events.finder().planes(first, len, 448);
            assert_eq!(listed, pulses.iter().map(Option::is_some).collect::<Bits>());
            assert!(planes.by_code().iter().all(|plane| plane.len() == 448));
            assert!((0..448).all(|at| planes.get(at) == pulses[at].unwrap_or(Event(0))));
        }
    }
}

#[test]
fn a_sieve_keeps_the_detected_pulses_and_all_that_source_health_examines() {
    let mut rng = ChaCha8Rng::seed_from_u64(8);
    for (listed_share, gap) in [(1.0, 700), (1.0, 3), (0.7, 90)] {
        let mut pulse = |index: u64| {
            rng.random_bool(listed_share)
                .then(|| (index + 5, rng.random_range(0..4) << 2 | rng.random_range(0..3)))
        };
        let written: Vec<(u64, u8)> = (0..400_000).filter_map(&mut pulse).collect();
        let detected: Vec<_> =
            written.iter().copied().filter(|_| rng.random_range(0..gap) == 0).collect();
        let whole = pack(&written);
        let bobs = pack(&detected);
        let sieve = || Some(Sieve::new(&bobs, 0).in_pieces_of(30_000));

        let mut one_by_one = Packer::through(sieve(), 0);
        written
            .iter()
            .for_each(|&(index, code)| one_by_one.push(index, Event::from_code(code)).unwrap());
        let mut frames = Vec::new();
        let mut end = 0;
        for part in written.chunks(17_001) {
            // A frame's indices count from the end of the one before.
            let own: Vec<_> = part.iter().map(|&(index, code)| (index - end, code)).collect();
            pack(&own).pack(&mut |bytes| frames.extend_from_slice(bytes));
            end = part[part.len() - 1].0 + 1;
        }
        let unpacked = [(Form::Planes, &frames[..]), (Form::Runs, &whole.to_runs()[..])].map(
            |(form, bytes)| {
                let mut unpacker = Unpacker::through(sieve(), form, Some(written.len()));
                bytes.chunks(4099).for_each(|piece| unpacker.push(piece).unwrap());
                unpacker.finish(true, None).unwrap()
            },
        );
        for mut sieved in unpacked.into_iter().chain([one_by_one.finish(true, None).unwrap()]) {
            let later = detected.iter().filter(|pulse| pulse.0 > written[FIRST_PULSES - 1].0);
            assert!(listed(&sieved).iter().eq(written[..FIRST_PULSES].iter().chain(later)));
            assert_eq!((sieved.shape(), sieved.is_gapless()), (whole.shape(), whole.is_gapless()));
            assert_eq!(Mismatch::of_events(&sieved, &bobs), None);

            let excerpts = [Excerpter::default().take(&mut sieved, detected.len(), 0).unwrap()];
            let at = |level: u8| written.iter().filter(|pulse| pulse.1 & 3 == level).count() as u64;
            assert_eq!(excerpts[0].by_intensity, [0, 1, 2].map(at));
            let stretches = examined(&excerpts, 0);
            assert!(stretches.len() >= 64 && stretches[stretches.len() - 1].first > 380_000);
            let late = stretches.iter().filter(|stretch| stretch.first > 200_000).count();
            assert!(late * 5 >= stretches.len() * 2, "{late} of {}", stretches.len());
            assert!(stretches.is_sorted_by(|one, next| one.first + one.len as u64 <= next.first));
            for stretch in stretches {
                let (_, planes) =
                    whole.finder().planes(stretch.first, stretch.len, stretch.listed.len());
                assert!(stretch.planes[0] == planes.bits && stretch.planes[3] == planes.levels[1]);
            }
        }
    }
}
