//! The theorems, by exhaustion, through the public library. Numbers are Tsurumaru and Hayashi's.

use std::collections::HashMap;

use qdistill::audit::{CodeFamily, Permuted, search_code, search_subcode};
use qdistill::bits::Bits;
use qdistill::bounds::{
    BennettBrassardRobert, PauliBounds, decoding_error_bound, leftover_hash_bits,
};
use qdistill::codes::{Code, NestedCodes};
use qdistill::hash::{Family, OneBitExtractor, Trevisan, WeakDesign};

const HAMMING: &str = "1000110,0100101,0010011,0001111";

/// Every family at every length up to `most` that has at most 2^`seed_bits` seeds.
fn small_families(most: usize, seed_bits: usize) -> Vec<(Family, usize, usize)> {
    let trevisan = [(OneBitExtractor::Polynomial, 2), (OneBitExtractor::Xor, 3)]
        .map(|(one_bit, t)| Family::Trevisan(Trevisan::new(WeakDesign::FiniteField, one_bit, t)));
    let lengths = (1..=most).flat_map(|n| (1..=n).map(move |m| (n, m)));
    let all = lengths
        .flat_map(|(n, m)| Family::ALL.iter().chain(&trevisan).map(move |&family| (family, n, m)));
    let small: Vec<_> = all
        .filter(|(family, n, m)| family.seed_bits(*n, *m).is_ok_and(|bits| bits <= seed_bits))
        .collect();
    assert!(
        Family::ALL.iter().all(|family| small.iter().any(|case| case.0.name() == family.name()))
    );
    small
}

fn words(len: usize) -> impl Iterator<Item = Bits> + Clone {
    (0..1u32 << len).map(move |word| (0..len).map(|place| word >> place & 1 == 1).collect())
}

fn number(bits: &Bits) -> usize {
    bits.iter().enumerate().map(|(place, bit)| usize::from(bit) << place).sum()
}

/// The hash of every input.
fn values(family: Family, n: usize, m: usize, seed: &Bits) -> Vec<usize> {
    words(n).map(|input| number(family.hash(&input, seed, m).unwrap().expose())).collect()
}

fn chance(pattern: usize, n: usize, p: f64) -> f64 {
    let flips = pattern.count_ones() as i32;
    p.powi(flips) * (1.0 - p).powi(n as i32 - flips)
}

fn entropy(chances: impl IntoIterator<Item = f64>) -> f64 {
    chances.into_iter().filter(|&p| p > 0.0).map(|p| -p * p.log2()).sum()
}

fn close(a: f64, b: f64) -> bool {
    (a - b).abs() <= 1e-9 * a.abs().max(1.0)
}

/// The mutual information of a key and Eve's view, and the key's distance from a uniform one that
/// is independent of the view. Each outcome is a view, a key and a weight.
fn knowledge(key_bits: usize, outcomes: impl Iterator<Item = (usize, usize, f64)>) -> (f64, f64) {
    let mut joint = HashMap::new();
    let mut keys = vec![0.0; 1 << key_bits];
    for (view, key, weight) in outcomes {
        joint.entry(view).or_insert_with(|| vec![0.0; 1 << key_bits])[key] += weight;
        keys[key] += weight;
    }
    let total: f64 = keys.iter().sum();
    let mut information = entropy(keys.iter().map(|key| key / total));
    let mut distance = 0.0;
    for given in joint.values() {
        let view: f64 = given.iter().sum();
        information -= view / total * entropy(given.iter().map(|key| key / view));
        distance += given.iter().map(|key| (key - view / given.len() as f64).abs()).sum::<f64>();
    }
    (information, distance / total / 2.0)
}

#[test]
fn the_audit_agrees_with_the_definitions() {
    for (family, n, m) in small_families(5, 9) {
        let seeds = words(family.seed_bits(n, m).unwrap());
        let mut collisions = vec![0.0; 1 << n];
        let mut in_rows = vec![0.0; 1 << n];
        let mut bias = vec![0.0; 1 << n];
        let share = 1.0 / seeds.clone().count() as f64;
        for seed in seeds {
            let values = values(family, n, m, &seed);
            let kernel: Vec<_> = (0..1usize << n).filter(|&x| values[x] == values[0]).collect();
            kernel.iter().for_each(|&x| collisions[x] += share);
            for x in 0..1 << n {
                let odd = kernel.iter().filter(|&w| (w & x).count_ones() % 2 == 1).count() as f64;
                in_rows[x] += if odd == 0.0 { share } else { 0.0 };
                bias[x] += share * (1.0 - 2.0 * odd / kernel.len() as f64).powi(2);
            }
        }
        let [collision, in_rows, bias] =
            [collisions, in_rows, bias].map(|all| all[1..].iter().copied().fold(0.0, f64::max));
        let audit = CodeFamily::of_hash(family, n, m).unwrap().audit();
        let expected =
            (collision * f64::from(1 << m), in_rows * f64::from(1 << (n - m)), bias.sqrt());
        assert_eq!(
            (audit.epsilon, audit.dual_epsilon, audit.delta_bias),
            expected,
            "{family} {n} {m}"
        );
    }
}

#[test]
fn theorem_1_and_the_stated_universality_hold_for_every_family() {
    for (family, n, m) in small_families(10, 12) {
        let audit = CodeFamily::of_hash(family, n, m).unwrap().audit();
        let bound = 2.0 * (1.0 - audit.epsilon / f64::from(1 << m))
            + (audit.epsilon - 1.0) * f64::from(1 << (n - m));
        assert!(
            audit.dual_epsilon <= bound && audit.dual_epsilon_bound == bound,
            "{family} {n} {m}: {audit:?}"
        );
        let stated = family.universality(n, m).unwrap();
        for (measured, stated) in
            [(audit.epsilon, stated.epsilon), (audit.dual_epsilon, stated.dual_epsilon)]
        {
            assert!(
                stated.is_none_or(|most| measured <= most as f64),
                "{family} {n} {m}: {audit:?}"
            );
        }
    }
}

#[test]
fn dual_polynomial_is_universal_only_while_its_seed_is_the_longer() {
    let audit = |n, m| CodeFamily::of_hash(Family::DualPolynomial, n, m).unwrap().audit();
    assert_eq!(
        [audit(8, 4).epsilon, audit(9, 5).epsilon, audit(16, 12).epsilon],
        [1.0, 2.0, 256.0]
    );
    assert_eq!(
        [audit(8, 4).dual_epsilon, audit(9, 5).dual_epsilon, audit(16, 12).dual_epsilon],
        [1.0, 2.0, 3.0]
    );
}

#[test]
fn the_modified_toeplitz_families_are_dual() {
    let n = 6;
    for (m, seed) in (1..n).flat_map(|m| words(n - 1).map(move |seed| (m, seed))) {
        let [kernel, other] =
            [(Family::ModifiedToeplitz, m), (Family::ModifiedToeplitzDual, n - m)].map(
                |(family, m)| {
                    let zeros =
                        words(n).zip(values(family, n, m, &seed)).filter(|(_, value)| *value == 0);
                    Code::spanned_by(n, &zeros.map(|(word, _)| word).collect::<Vec<_>>()).unwrap()
                },
            );
        assert_eq!(kernel.dual(), other);
    }
}

#[test]
fn theorem_2s_family_meets_theorem_1_with_equality() {
    for (n, m) in (2..=7).flat_map(|n| (1..n).map(move |m| (n, m))) {
        let [all, kernel] = [n, n - m].map(|bits| f64::from(1 << bits));
        let least = (all - all / kernel) / (all - 1.0);
        let most = (2.0 - 2.0 / kernel) / (1.0 - 2.0 / all);
        for epsilon in [least, 1.0, (1.0 + most) / 2.0, most] {
            let audit = CodeFamily::tight(n, m, epsilon).unwrap().audit();
            assert!(close(audit.epsilon, epsilon), "{n} {m} {epsilon}: {audit:?}");
            assert!(close(audit.dual_epsilon, audit.dual_epsilon_bound), "{n} {m}: {audit:?}");
        }
        // Corollary 1: at the top of the range, one word is in every dual code.
        assert!(close(CodeFamily::tight(n, m, most).unwrap().audit().delta_bias, 1.0));
    }
}

#[test]
fn theorem_9s_family_leaks_at_least_one_noisy_bit() {
    for (n, m) in [(2, 1), (6, 3), (10, 1), (10, 2), (10, 9)] {
        let family = CodeFamily::counterexample(n, m).unwrap();
        let audit = family.audit();
        assert_eq!((audit.epsilon, audit.dual_epsilon), (2.0, f64::from(1 << (n - m))));
        for p in [0.0, 0.05, 0.25, 0.4] {
            assert!(family.leaked_bits(p).unwrap() >= 1.0 - entropy([p, 1.0 - p]) - 1e-12);
        }
    }
    let sound = CodeFamily::of_hash(Family::ModifiedToeplitz, 10, 2).unwrap();
    assert!(sound.leaked_bits(0.25).unwrap() < (1.0 - entropy([0.25, 0.75])) / 5.0);
}

#[test]
fn small_sources_come_as_close_to_uniform_as_the_leftover_hash_lemma_says() {
    let n = 6;
    let flat = |holds: fn(usize) -> bool| (0..64).map(|x| f64::from(holds(x))).collect::<Vec<_>>();
    let sources = [
        flat(|x| x < 16),
        flat(|x| x % 4 == 1),
        flat(|x| x.count_ones() <= 2),
        flat(|x| x % 7 != 0),
        (0..64).map(|x| chance(x, n, 0.4)).collect(),
    ];
    for (family, _, m) in
        small_families(n, 12).into_iter().filter(|case| case.1 == n && case.2 <= 4)
    {
        let stated = family.universality(n, m).unwrap();
        let Some(delta) = stated.dual_epsilon else { continue };
        let seeds = words(family.seed_bits(n, m).unwrap());
        let values: Vec<_> = seeds.map(|seed| values(family, n, m, &seed)).collect();
        for source in &sources {
            let outcomes = values.iter().enumerate().flat_map(|(seed, keys)| {
                keys.iter().zip(source).map(move |(&key, &weight)| (seed, key, weight))
            });
            let (_, distance) = knowledge(m, outcomes);
            let min_entropy =
                (source.iter().sum::<f64>() / source.iter().copied().fold(0.0, f64::max)).log2();
            // Lemma 3, which for delta = 1 is the leftover hash lemma.
            let bound = (delta as f64 * (m as f64 - min_entropy).exp2()).sqrt() / 2.0;
            assert!(distance <= bound, "{family} to {m} bits: {distance} > {bound}");
            if delta == 1 && bound < 0.5 {
                let allowed = [0.99, 1.001]
                    .map(|scale| leftover_hash_bits(min_entropy, scale * bound).unwrap());
                assert_eq!(allowed, [m as u64 - 1, m as u64]);
            }
        }
    }
}

#[test]
fn eve_knows_no_more_than_bennett_brassard_and_robert_allow() {
    let family = Family::FiniteField;
    let n = 6;
    let eves: [fn(usize) -> usize; 3] =
        [|x| x % 4, |x| x.count_ones().min(3) as usize, |x| x * x / 7 % 4];
    for safety in 1..=3 {
        let bound = BennettBrassardRobert::new(n as u64, 2, safety).unwrap();
        let m = bound.secret_bits as usize;
        let values: Vec<_> = words(n + m).map(|seed| values(family, n, m, &seed)).collect();
        for eve in eves {
            let outcomes = values.iter().enumerate().flat_map(|(seed, keys)| {
                keys.iter().enumerate().map(move |(x, &key)| (4 * seed + eve(x), key, 1.0))
            });
            assert!(knowledge(m, outcomes).0 < bound.information);
        }
    }
}

#[test]
fn the_mean_decoding_error_is_within_theorem_7() {
    let mut families: Vec<_> = (small_families(8, 9).into_iter())
        .map(|(family, n, m)| (CodeFamily::of_hash(family, n, m).unwrap(), n, m))
        .collect();
    families.push((CodeFamily::of_hash(Family::ModifiedToeplitz, 12, 9).unwrap(), 12, 9));
    families.push((CodeFamily::tight(6, 4, 1.3).unwrap(), 6, 4));
    let mut least_bound = 1.0f64;
    for (family, n, m) in families {
        let epsilon = family.audit().epsilon;
        for p in [0.001, 0.05, 0.2] {
            let bound = decoding_error_bound(n as u64, (n - m) as u64, epsilon, p).unwrap();
            assert!(family.decoding_error(p).unwrap() <= bound + 1e-12, "{family:?} at {p}");
            least_bound = least_bound.min(if m < n { bound } else { 1.0 });
        }
    }
    assert!(least_bound < 0.01);

    // The figure is that of the decoder itself. The Hamming code corrects one error and no more.
    let hamming: Code = HAMMING.parse().unwrap();
    let p: f64 = 0.1;
    let wrong = words(7).filter(|pattern| hamming.decode(pattern).unwrap().count_ones() > 0);
    let wrong: f64 = wrong.map(|pattern| chance(number(&pattern), 7, p)).sum();
    assert!(close(wrong, hamming.decoding_error(p).unwrap()));
    assert!(close(wrong, 1.0 - chance(0, 7, p) - 7.0 * chance(1, 7, p)));
}

#[test]
fn the_offset_syndrome_and_wiretap_forms_leave_eve_the_same_information() {
    let hamming: Code = HAMMING.parse().unwrap();
    let n = 7;
    let subcodes = [hamming.dual(), "1000110,0100101".parse().unwrap(), "0000000".parse().unwrap()];
    for (subcode, p) in subcodes.into_iter().zip([0.1, 0.2, 0.3]) {
        let pair = NestedCodes::new(hamming.clone(), subcode).unwrap();
        let bits = pair.secret_bits();
        // Each case is Alice's bits, what she announces, and the secret. Eve sees the first with errors.
        let eve = |cases: Vec<[Bits; 3]>| {
            let cases = cases.iter().map(|case| case.each_ref().map(number));
            knowledge(
                bits,
                cases.flat_map(|[sent, public, key]| {
                    (0..1 << n)
                        .map(move |flips| (public << n | sent ^ flips, key, chance(flips, n, p)))
                }),
            )
        };
        let choices = |a, b| words(a).flat_map(move |a| words(b).map(move |b| (a.clone(), b)));
        let offset = choices(n, 4).map(|(sifted, randomness)| {
            let (offset, key) = pair.announce(&sifted, &randomness).unwrap();
            let one_error =
                sifted.iter().enumerate().map(|(at, bit)| bit ^ (at == number(&offset) % n));
            assert_eq!(pair.recover(&one_error.collect(), &offset).unwrap(), key);
            [sifted, offset, key]
        });
        let syndrome =
            words(n).map(|x| [x.clone(), hamming.syndrome(&x).unwrap(), pair.hash(&x).unwrap()]);
        let wiretap = choices(bits, 4 - bits).map(|(message, randomness)| {
            let sent = pair.encode(&message, &randomness).unwrap();
            assert_eq!(pair.decode(&sent).unwrap(), message);
            [sent, Bits::default(), message]
        });
        let (information, distance) = eve(offset.collect());
        assert!(information > 0.01 && close(information, pair.leaked_bits(p).unwrap()));
        for other in [eve(syndrome.collect()), eve(wiretap.collect())] {
            assert!(close(other.0, information) && close(other.1, distance), "{other:?}");
        }
    }
}

#[test]
fn lemmas_4_and_5_agree_with_all_permutations() {
    let n = 5;
    let orders =
        (0..5usize.pow(5)).map(|index| [1, 5, 25, 125, 625].map(|place| index / place % 5));
    let orders: Vec<_> =
        orders.filter(|order| (0..n).all(|place| order.contains(&place))).collect();
    let by_counting = |code: &Code, subcode: &Code| {
        let holds = |code: &Code, word: &Bits| code.syndrome(word).unwrap().count_ones() == 0;
        let count = |x: usize| {
            let moved =
                orders.iter().map(|order| order.iter().map(|place| x >> place & 1 == 1).collect());
            moved.filter(|word| holds(code, word) && !holds(subcode, word)).count()
        };
        ((1..1 << n).map(count).max().unwrap() << (n - code.dimension())) as f64 / 120.0
    };
    let zero: Code = "00000".parse().unwrap();
    for (code, subcode) in [("11000,01110,00011", "10110"), ("11111,10100", "11111")] {
        let [code, subcode]: [Code; 2] = [code, subcode].map(|rows| rows.parse().unwrap());
        let alone = Permuted::code(&code);
        assert!(close(alone.epsilon, by_counting(&code, &zero)));
        assert!(close(alone.dual_epsilon, by_counting(&code.dual(), &zero)));
        let pair = Permuted::pair(&NestedCodes::new(code.clone(), subcode.clone()).unwrap());
        assert!(close(pair.epsilon, by_counting(&code, &subcode)));
        assert!(close(pair.dual_epsilon, by_counting(&subcode.dual(), &code.dual())));
    }
}

#[test]
fn the_search_finds_the_codes_of_theorems_5_and_6() {
    for (n, t) in (1..=12).flat_map(|n| (1..=n).map(move |t| (n, t))) {
        let code = search_code(n, t).unwrap();
        let most = (n + 1) as f64;
        assert!(code.dimension() == t && Permuted::code(&code).epsilon <= most);
        // Equation 47.
        assert!(
            code.decoding_error(0.01).unwrap()
                <= decoding_error_bound(n as u64, t as u64, most, 0.01).unwrap()
        );
        let pair = search_subcode(&code, t.div_ceil(2)).unwrap();
        assert!(pair.secret_bits() == t.div_ceil(2) && Permuted::pair(&pair).dual_epsilon <= most);
    }
}

#[test]
fn the_pauli_bounds_follow_from_the_exponent_of_equation_46() {
    let h = |p: f64| entropy([p, 1.0 - p]);
    for (sacrificed, p, epsilon) in
        [(400, 0.05, 1.0), (900, 0.02, 1001.0), (600, 0.1, 2.0), (100, 0.05, 1.0)]
    {
        let bounds = PauliBounds::new(1000, sacrificed, 100, p, epsilon).unwrap();
        let share = sacrificed as f64 / 1000.0;
        let grid = (1..400_000).map(|step| f64::from(step) / 400_000.0);
        let divergence = |q: f64| -h(q) - q * p.log2() - (1.0 - q) * (1.0 - p).log2();
        let by_types = grid.clone().map(|q| divergence(q / 2.0) + (share - h(q / 2.0)).max(0.0));
        assert!((by_types.fold(1.0, f64::min) - bounds.exponent).abs() < 1e-5, "{bounds:?}");
        assert_eq!(bounds.exponent > 0.0, share > h(p));

        let eta = |bits: f64, x: f64| {
            bits * x
                + if x > 0.5 { 1.0 } else { -x * x.log2() - (1.0 - x) * (-x).ln_1p() / 2f64.ln() }
        };
        let failure = (-1000.0 * bounds.exponent).exp2();
        let biased = (4.0 + (1001.0 * epsilon).sqrt()) * failure.sqrt();
        let renyi = grid.map(|s| {
            s / (2.0 - s) * (share - (p.powf(1.0 - s) + (1.0 - p).powf(1.0 - s)).log2() / s)
        });
        let renyi = renyi.fold(0.0, f64::max);
        let u = epsilon * 1001.0 / (4.0 * 2f64.ln()) + 1000.0;
        for (found, expected) in [
            (bounds.phase_error_distance, 2f64.powf(1.5) * (epsilon * failure).sqrt()),
            (bounds.phase_error_holevo, eta(100.0, epsilon * failure)),
            (bounds.delta_biased_distance, biased),
            (bounds.delta_biased_holevo, eta(1000.0, biased)),
            (bounds.delta_biased_holevo_renyi, 2.0 * eta(u, (1.0 - 1000.0 * renyi).exp2())),
        ] {
            assert!((found / expected - 1.0).abs() < 1e-4, "{found} is not {expected}");
        }
    }
}
