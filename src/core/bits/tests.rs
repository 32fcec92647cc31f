use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::*;

const LENGTHS: [usize; 12] = [0, 1, 7, 8, 9, 63, 64, 65, 127, 128, 129, 1000];

fn bools(bits: &Bits) -> Vec<bool> {
    bits.iter().collect()
}

#[test]
fn the_first_bit_is_the_top_bit_of_the_first_byte() {
    let bits: Bits = "1000001101".parse().unwrap();
    assert_eq!(bits.to_packed(), [0x83, 0x40]);
    assert_eq!(Bits::from_packed(&[0x83, 0x40], 10), Ok(bits));
}

#[test]
fn wrong_lengths_padding_and_digits_are_named() {
    assert_eq!(Bits::from_packed(&[0x83, 0x41], 10), Err(BitsError::Padding));
    let short = Bits::from_packed(&[0], usize::MAX);
    assert!(matches!(short, Err(BitsError::Length { bytes: 1, .. })));
    assert_eq!("01x".parse::<Bits>(), Err(BitsError::Digit { position: 3 }));
}

#[test]
fn word_operations_match_bit_by_bit_ones() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    for len in LENGTHS {
        let bits = Bits::random(len, &mut rng);
        let mask = Bits::random(len, &mut rng);
        let plain = bools(&bits);
        assert_eq!(Bits::from_packed(&bits.to_packed(), len).unwrap(), bits);
        assert_eq!(bools(&bits.slice(len / 3..len)), plain[len / 3..]);
        let joined = Bits::concat([&bits, &mask].into_iter());
        assert_eq!(bools(&joined), [plain.clone(), bools(&mask)].concat());

        let keep = |want| -> Bits {
            let pairs = bits.iter().zip(mask.iter());
            pairs.filter(|p| p.1 == want).map(|p| p.0).collect()
        };
        assert_eq!(bits.partition(&mask), (keep(true), keep(false)));
        for (marked, want) in [(Marked::by_ones(&mask), true), (Marked::by_zeros(&mask), false)] {
            assert_eq!(marked.gather_by([&bits], select::extract), [keep(want)]);
            let inside = Bits::concat([&mask, &bits, &mask].into_iter());
            let shifted = Marked { start: len, ..marked };
            assert_eq!(shifted.gather_by([&inside], select::extract), [keep(want)]);
            assert_eq!(shifted.of([&inside, &inside]), [keep(want), keep(want)]);
        }
        assert!(bits.ones().eq((0..len).filter(|&position| plain[position])));

        let mut inverse = bits.clone();
        inverse.invert();
        assert_eq!(inverse.distance(&bits), len);
        assert_eq!(inverse.count_ones() + bits.count_ones(), len);

        let mut all = Bits::zeros(len);
        assert_eq!(bits.partition(&all), (Bits::default(), bits.clone()));
        all.invert();
        assert_eq!(bits.partition(&all), (bits.clone(), Bits::default()));
    }
}

#[test]
fn ranges_and_bytes_are_appended_at_any_offset() {
    let bits = Bits::random(1280, &mut ChaCha8Rng::seed_from_u64(2));
    let plain = bools(&bits);
    for (before, start) in LENGTHS.into_iter().flat_map(|a| LENGTHS.map(|b| (a, b))) {
        for end in [start, start + 64, start + 65, start + 256, 1280] {
            let mut builder = Builder::default();
            builder.push_range(&bits, 0..before);
            builder.push_range(&bits, start..end);
            builder.push_packed(&bits.slice(0..1000).to_packed());
            let expected = [&plain[..before], &plain[start..end], &plain[..1000]].concat();
            assert_eq!(builder.finish(), expected.into_iter().collect());
        }
    }
}

#[test]
fn a_prefix_is_cut_from_long_bytes_and_padded_after_short_ones() {
    for len in LENGTHS {
        let expected: Bits = (0..len).map(|position| position < 72).collect();
        assert_eq!(Bits::from_packed_prefix(&[0xff; 9], len), expected);
    }
}

#[test]
fn secrets_print_only_their_length() {
    let secret = SecretBits::from("1011".parse::<Bits>().unwrap());
    assert_eq!(format!("{secret:?}"), "SecretBits(4 hidden)");
    assert_eq!(format!("{:?}", secret.expose()), "Bits(4)");
}

#[test]
fn a_buffer_comes_back_as_zeros_whatever_it_held() {
    keep_spare_buffers(4 << 20);
    let mut addresses = std::collections::HashSet::new();
    for round in 0..50 {
        // No other test asks for this size, so none takes the buffer in between.
        let mut bits = Bits::zeros(64 * (13 << 13) - 700 * (round % 5));
        assert_eq!(bits.count_ones(), 0);
        addresses.insert(bits.words().as_ptr());
        bits.invert();
        match round % 2 {
            0 => drop(bits),
            _ => drop(SecretBits::from(bits)),
        }
    }
    assert!(addresses.len() < 50);
}
