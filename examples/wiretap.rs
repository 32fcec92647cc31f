//! Wire-tap coset coding (Tsurumaru and Hayashi, section VII): a secret message with no key.
//!
//! Each bit is sent as a random word of its coset of C2 in the Hamming code C1 of 15 bits. Bob's
//! channel flips one bit of a word, and Eve's a quarter. Run it with `cargo run --example wiretap`.

use std::error::Error;

use qdistill::audit::search_subcode;
use qdistill::bits::Bits;
use qdistill::codes::Code;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

const MESSAGE: &[u8] = b"Attack at dawn";
const EVES_ERROR_RATE: f64 = 0.25;

fn main() -> Result<(), Box<dyn Error>> {
    let checks: Code = "101010101010101,011001100110011,000111100001111,000000011111111".parse()?;
    let pair = search_subcode(&checks.dual(), 1)?;

    // A seeded generator makes the run repeatable. Real randomness would be uniform and secret.
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let message = Bits::from_packed(MESSAGE, 8 * MESSAGE.len())?;
    let mut bobs = Vec::new();
    let mut eves = Vec::new();
    for bit in message.iter() {
        let randomness: Bits =
            (0..pair.subcode().dimension()).map(|_| rng.random_bool(0.5)).collect();
        let sent = pair.encode(&Bits::from_iter([bit]), &randomness)?;

        let wrong = rng.random_range(0..sent.len());
        let heard = sent.iter().enumerate().map(|(place, bit)| bit ^ (place == wrong)).collect();
        let overheard = sent.iter().map(|bit| bit ^ rng.random_bool(EVES_ERROR_RATE)).collect();
        bobs.extend(pair.decode(&heard)?.iter());
        eves.extend(pair.decode(&overheard)?.iter());
    }

    let [bobs, eves] = [bobs, eves].map(|bits| Bits::from_iter(bits).to_packed());
    let leaked = pair.leaked_bits(EVES_ERROR_RATE)?;
    println!("Bob reads {}", bobs.escape_ascii());
    println!("Eve reads {}", eves.escape_ascii());
    println!("However she decodes, she learns {leaked:.4} of each bit");
    assert!(bobs == MESSAGE && leaked < 0.05);
    Ok(())
}

#[test]
fn it_runs() {
    main().unwrap();
}
