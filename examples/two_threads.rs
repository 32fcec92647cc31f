//! Alice and Bob make keys on two threads, over channels of their own. It needs no `daemon` feature.
//!
//! The first block is authenticated by a pre-shared secret, and each later one by bytes of the key before it.

use std::error::Error;
use std::fs::File;
use std::io::{self, Read};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Duration;

use qdistill::bits::Bits;
use qdistill::party::{AuthKey, Party, Transport};
use qdistill::{Estimate, Input, Key, Options, Reconciler, Role};

const BITS: usize = 100_000;

struct Channels(Sender<Vec<u8>>, Receiver<Vec<u8>>);

impl Transport for Channels {
    fn send(&mut self, message: Vec<u8>) -> io::Result<()> {
        self.0.send(message).map_err(io::Error::other)
    }

    fn receive(&mut self, _limit: usize) -> io::Result<Vec<u8>> {
        self.1.recv_timeout(Duration::from_secs(60)).map_err(io::Error::other)
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let secret = random(AuthKey::BYTES)?;
    let [hers, his] = [AuthKey::from_bytes(&secret)?, AuthKey::from_bytes(&secret)?];
    let (alices, bobs) = [record()?, record()?, record()?].into_iter().unzip();
    let (to_bob, from_alice) = channel();
    let (to_alice, from_bob) = channel();

    let bob =
        std::thread::spawn(move || side(Role::Bob, bobs, his, Channels(to_alice, from_alice)));
    let keys = side(Role::Alice, alices, hers, Channels(to_bob, from_bob))?;
    assert_eq!(keys, bob.join().expect("Bob's thread has panicked")?);
    let bytes: usize = keys.iter().map(|key| key.expose()[AuthKey::BYTES..].len()).sum();
    println!("Both sides have the same {} secret bits.", 8 * bytes);
    Ok(())
}

/// The first bytes of each key are spent here. A real link keeps a stock of them, to outlast blocks that fail.
fn side(
    role: Role,
    blocks: Vec<Bits>,
    mut auth: AuthKey,
    mut line: Channels,
) -> Result<Vec<Key>, qdistill::Error> {
    let mut party = Party::new(
        role,
        &Options::new().estimate(Estimate::Whole).reconciler(Reconciler::Cascade),
    )?;
    let mut keys = Vec::new();
    for bits in blocks {
        let key = party.distill(Input::bits(bits), auth, &mut line)?.key;
        auth = AuthKey::from_bytes(key.expose().get(..AuthKey::BYTES).unwrap_or_default())?;
        keys.push(key);
    }
    Ok(keys)
}

/// Stands in for the devices: sifted bits with about 2% errors.
fn record() -> io::Result<(Bits, Bits)> {
    let values = random(BITS)?;
    let noise = random(BITS)?;
    let alices = values.iter().map(|value| value % 2 == 1);
    Ok((
        alices.clone().collect(),
        alices.zip(noise).map(|(bit, noise)| bit ^ (noise < 5)).collect(),
    ))
}

fn random(count: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; count];
    File::open("/dev/urandom")?.read_exact(&mut bytes).map(|()| bytes)
}
