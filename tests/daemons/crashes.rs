//! `kill -9` and a cut link, while devices feed and applications draw at both ends.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use base64::prelude::*;
use rand::{RngExt, SeedableRng};

use crate::clients::Rest;
use crate::proxy::Proxy;
use crate::support::*;

/// Draws at one end and fetches at the other until told to stop. Gives the keys not yet fetched.
pub fn draw_and_fetch(
    ends: [(&Rest, &str); 2],
    going: &impl Fn() -> bool,
    delivered: &Mutex<Vec<Key>>,
) -> Vec<Key> {
    let [(master, master_id), (slave, slave_id)] = ends;
    let mut left = Vec::new();
    while going() {
        std::thread::sleep(Duration::from_millis(3));
        let drawn = master.send("GET", &format!("/api/v1/keys/{slave_id}/enc_keys?number=2"), "");
        let Some(keys) = drawn.ok().filter(|reply| reply.code == 200).map(|reply| reply.keys())
        else {
            continue;
        };
        left.push(keys[1].clone());
        // A fetch that the crash cuts off may have spent its key, so that one is not asked for again.
        if let Ok(reply) = slave.send(
            "GET",
            &format!("/api/v1/keys/{master_id}/dec_keys?key_ID={}", keys[0].id),
            "",
        ) {
            assert_eq!(reply.keys(), keys[..1]);
            delivered.lock().unwrap().push(keys[0].clone());
        }
    }
    left
}

/// How many of the keys have their first 12 bytes in some file, raw or encoded.
pub fn keys_on_disk(folder: &Path, keys: &[Key]) -> usize {
    let forms = |key: &Key| {
        [
            key.bytes.clone(),
            hex::encode(&key.bytes).into(),
            BASE64_STANDARD.encode(&key.bytes).into(),
        ]
    };
    let wanted: HashSet<Vec<u8>> =
        keys.iter().flat_map(forms).map(|form| form[..12].to_vec()).collect();
    let files = files_under(folder).into_iter().filter_map(|path| std::fs::read(path).ok());
    files.map(|file| file.windows(12).filter(|window| wanted.contains(*window)).count()).sum()
}

pub fn assert_distinct(keys: &[Key]) {
    let mut runs = HashSet::new();
    assert!(
        keys.iter().flat_map(|key| key.bytes.windows(8)).all(|run| runs.insert(run)),
        "key was repeated"
    );
}

#[test]
fn keys_are_delivered_once_and_then_are_in_no_file() {
    let mut pair = Pair::init(&[]);
    let proxy = Proxy::to(pair.alice.get("peer"), Duration::ZERO);
    pair.alice.start(&[]);
    pair.bob.start(&["--peer", &proxy.address]);
    pair.distil(1, 600_000, 0.01);
    let [alice, bob] = pair.sites().map(|site| Rest::new(site, "application"));
    let stop = AtomicBool::new(false);
    let delivered = Mutex::new(Vec::new());
    let started = Instant::now();
    let going = || !stop.load(Ordering::Relaxed) && started.elapsed() < PATIENCE;
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(4);

    let [for_bob, for_alice] = std::thread::scope(|scope| {
        let clients =
            [[(&alice, "alice"), (&bob, "bob")], [(&bob, "bob"), (&alice, "alice")]].map(|ends| {
                let going = &going;
                let delivered = &delivered;
                scope.spawn(move || draw_and_fetch(ends, going, delivered))
            });
        for batch in 2..14 {
            pair.wait_for_link();
            for (site, file) in pair.sites().into_iter().zip(pair.simulate(batch, 1_000_000, 0.02))
            {
                site.submit(batch, &file, &[]).json(0);
            }
            std::thread::sleep(Duration::from_millis(rng.random_range(0..120)));
            let (victim, options) = match batch % 3 {
                0 => (&mut pair.alice, vec![]),
                1 => (&mut pair.bob, vec!["--peer", &proxy.address]),
                _ => {
                    proxy.cut();
                    continue;
                }
            };
            victim.kill();
            victim.start(&options);
        }
        stop.store(true, Ordering::Relaxed);
        clients.map(|client| client.join().unwrap())
    });
    pair.wait_for_link();
    pair.distil(14, 50_000, 0.02);
    pair.stored_bits();

    let held = [for_bob.clone(), for_alice.clone()].concat();
    assert!(
        keys_on_disk(pair.folder.path(), &held) > held.len() / 2,
        "the search must find keys that are there"
    );
    for_bob.chunks(1000).for_each(|keys| pair.bob.collect(keys));
    for_alice.chunks(1000).for_each(|keys| pair.alice.collect(keys));
    let all = [held, delivered.into_inner().unwrap()].concat();
    assert_distinct(&all);
    assert!(all.len() > 40, "only {} keys were drawn", all.len());
    assert_eq!(keys_on_disk(pair.folder.path(), &all), 0);
}
