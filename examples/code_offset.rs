//! BB84 by code offset (Tsurumaru and Hayashi, section VI), on blocks of 23 sifted bits.
//!
//! The Golay code C1 corrects three errors, and the key is the coset of a subcode C2 that a search
//! finds. Run it with `cargo run --example code_offset`.

use std::error::Error;

use qdistill::audit::{Permuted, search_subcode};
use qdistill::bits::Bits;
use qdistill::codes::Code;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

const BLOCKS: usize = 2000;
const BOBS_ERROR_RATE: f64 = 0.03;
const EVES_ERROR_RATE: f64 = 0.25;

fn main() -> Result<(), Box<dyn Error>> {
    let shifts = (0..12).map(|shift| format!("{:0<23}", "0".repeat(shift) + "110001110101"));
    let golay: Code = shifts.collect::<Vec<_>>().join(",").parse()?;
    let pair = search_subcode(&golay, 2)?;
    println!("C2 = {}", pair.subcode());
    println!("dual epsilon {:.2}, where n + 1 is 24", Permuted::pair(&pair).dual_epsilon);

    // A seeded generator makes the run repeatable. Real randomness would be uniform and secret.
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let mut differing = 0;
    for _ in 0..BLOCKS {
        let alices: Bits = (0..23).map(|_| rng.random_bool(0.5)).collect();
        let bobs: Bits = alices.iter().map(|bit| bit ^ rng.random_bool(BOBS_ERROR_RATE)).collect();
        let randomness: Bits = (0..12).map(|_| rng.random_bool(0.5)).collect();

        let (offset, alices_key) = pair.announce(&alices, &randomness)?;
        differing += usize::from(pair.recover(&bobs, &offset)? != alices_key);
    }

    let expected = BLOCKS as f64 * golay.decoding_error(BOBS_ERROR_RATE)?;
    println!("{differing} of {BLOCKS} keys differ; C1 fails on {expected:.1} on average");
    println!("Eve knows {:.3} of each key's 2 bits", pair.leaked_bits(EVES_ERROR_RATE)?);
    assert!((differing as f64) < 2.0 * expected);
    Ok(())
}

#[test]
fn it_runs() {
    main().unwrap();
}
