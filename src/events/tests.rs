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

fn unpack(bytes: &[u8]) -> Result<Events, EventsError> {
    Events::from_packed(bytes.to_vec().into(), false, None)
}

#[test]
fn the_packed_form_is_the_documented_one() {
    let events = [(5, 0b1000), (6, 0b0101), (7, 0b1110), (308, 0b0100)];
    let bytes = [0x05, 0x03, 0x85, 0xe0, 0xac, 0x02, 0x01, 0x40];
    assert_eq!(pack(&events).expose_packed(), bytes);
    assert_eq!(listed(&unpack(&bytes).unwrap()), events);
    assert_eq!(Event::new(true, Basis::X, 2).code(), 0b1110);
}

#[test]
fn random_events_are_listed_found_split_and_inverted() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    for (len, gaps) in [(0, 1), (1, 9), (17, 2), (20_000, 1), (3000, 3), (500, 1 << 50)] {
        let mut next = 0;
        let mut draw = |_| {
            next += rng.random_range(1..=gaps);
            (next, rng.random_range(0..4u8) << 2 | rng.random_range(0..3))
        };
        let written: Vec<(u64, u8)> = (0..len).map(&mut draw).collect();
        let mut events = unpack(pack(&written).expose_packed()).unwrap();
        assert_eq!(listed(&events), written);
        assert!(events.expose_packed().len() <= Events::most_bytes(len));

        let (mut finder, mut after) = (events.finder(), 0);
        for &(index, code) in &written {
            assert!(after == index || finder.find(index - 1).is_none());
            assert_eq!(finder.find(index).map(Event::code), Some(code));
            after = index + 1;
        }
        assert!(finder.find(after).is_none() && finder.find(u64::MAX).is_none());

        let Planes { bits, bases, levels: [low, high] } = events.iter().map(|(_, e)| e).collect();
        for (place, plane) in [low, high, bases, bits].iter().enumerate() {
            assert!(plane.expose().iter().eq(written.iter().map(|(_, c)| c >> place & 1 == 1)));
        }
        events.invert([true; 2]);
        let inverted: Vec<_> = written.iter().map(|&(index, code)| (index, code ^ 8)).collect();
        assert_eq!(listed(&unpack(events.expose_packed()).unwrap()), inverted);
    }
}

#[test]
fn malformed_runs_are_named() {
    let far = [0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x7f, 1, 0];
    let farthest = [&[0xff; 9][..], &[1, 1, 0]].concat();
    let cases: [(&[u8], &str); 7] = [
        (&farthest, "below 2^63"),
        (&[0], "varint"),
        (&[0x80; 12], "varint"),
        (&[0, 0], "1 to 2^30"),
        (&[0, 3, 0], "cut short"),
        (&[0, 1, 0x01], "padded"),
        (&far, "below 2^63"),
    ];
    for (bytes, cause) in cases {
        assert!(unpack(bytes).unwrap_err().to_string().contains(cause), "{bytes:?}");
    }
    assert!(Events::from_packed(vec![4, 1, 0].into(), false, Some(4)).is_err());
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
fn listing_and_gathering_agree_with_one_event_at_a_time() {
    let mut rng = ChaCha8Rng::seed_from_u64(7);
    for (most_gap, count) in
        [(1, 20_000), (2, 30_000), (14, 30_000), (300, 9000), (1 << 40, 100), (9, 0)]
    {
        let (mut packer, mut written, mut expected) = (Packer::new(), Vec::new(), Vec::new());
        for _ in 0..count {
            let (gap, event) = (rng.random_range(0..most_gap), Event::from_code(rng.random()));
            prost::encoding::encode_varint(gap, &mut expected);
            written.push((packer.end() + gap, event));
            packer.push(packer.end() + gap, event).unwrap();
        }
        let (events, mut planes, mut gaps) =
            (packer.finish(true, None).unwrap(), PlanesBuilder::with_capacity(0), Vec::new());
        events.list(&mut planes, &mut gaps);
        let Planes { bits, bases, levels: [low, high] } = planes.finish();
        assert!(gaps == expected && events.shape().len == count);
        for (place, plane) in [low, high, bases, bits].iter().enumerate() {
            assert!(
                plane
                    .expose()
                    .iter()
                    .eq(written.iter().map(|(_, event)| event.code() >> place & 1 == 1))
            );
        }
        let (mut indices, known): (Vec<_>, Vec<_>) =
            written.iter().step_by(3).map(|&(index, event)| (index, event.code())).unzip();
        indices.push(events.end());
        let mut codes = vec![0; indices.len()];
        assert!(
            events.finder().gather(&indices, &mut codes) == known.len()
                && codes[..known.len()] == known
        );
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
    let mut packer = Packer::new();
    for index in (3..400).filter(|index| !(200..300).contains(index) || index % 7 < 3) {
        packer.push(index, Event::from_code((index * index / 5) as u8)).unwrap();
    }
    let events = packer.finish(true, None).unwrap();
    for (first, len) in [(0, 448), (3, 1), (4, 64), (5, 150), (190, 117), (399, 9), (500, 9)] {
        let mut finder = events.finder();
        let pulses: Vec<_> =
            (0..448).map(|at| finder.find(first + at as u64).filter(|_| at < len)).collect();
        let expected: Planes = pulses.iter().map(|pulse| pulse.unwrap_or(Event(0))).collect();
        let (listed, planes) = events.finder().planes(first, len, 448);
        assert_eq!(listed, pulses.iter().map(Option::is_some).collect::<Bits>());
        assert!(planes.bits == expected.bits && planes.bases == expected.bases);
        assert!(planes.levels == expected.levels);
    }
}
