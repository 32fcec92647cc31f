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
        let (bits, mask) = (Bits::random(len, &mut rng), Bits::random(len, &mut rng));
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

        let mut inverse = bits.clone();
        inverse.invert();
        assert_eq!(inverse.distance(&bits), len);
        assert_eq!(inverse.count_ones() + bits.count_ones(), len);
    }
}

#[test]
fn secrets_print_only_their_length() {
    let secret = SecretBits::from("1011".parse::<Bits>().unwrap());
    assert_eq!(format!("{secret:?}"), "SecretBits(4 hidden)");
    assert_eq!(format!("{:?}", secret.expose()), "Bits(4)");
}
