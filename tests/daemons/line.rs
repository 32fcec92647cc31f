//! Slow lines, and resets by someone who has no credentials.

use std::time::{Duration, Instant};

use crate::proxy::Proxy;
use crate::support::*;

/// Queues a backlog, and then opens a line with a round trip of 40 ms. Both ends draw meanwhile.
fn cross(
    blocks: u64,
    block_bits: u64,
    bits_a_second: f64,
    options: &str,
    settings: impl Fn(&Site),
) {
    let mut pair = Pair::init(&[]);
    for site in pair.sites() {
        site.configure("block_bits = 1000000", &format!("block_bits = {block_bits}"));
        settings(site);
    }
    let proxy = Proxy::limited(pair.alice.get("peer"), Duration::from_millis(20), bits_a_second);
    pair.alice.start(&[]);
    // Alice's own address for clients is no peer, so the link stays down.
    pair.bob.start(&["--peer", pair.alice.get("rest")]);
    let pads = pair.alice.status()["auth_bits"].clone();
    pair.feed(&format!("--batches {blocks} --seed 1 {options}"), 0);
    pair.bob.stop();
    pair.bob.start(&["--peer", &proxy.address]);
    pair.wait_for_link();

    let start = Instant::now();
    let mut draws = Vec::new();
    let mut done = 0;
    while done < blocks {
        wait_until("another block is done", || {
            let status = pair.bob.status();
            assert_eq!(status["blocks_aborted"], 0, "{status}");
            std::thread::sleep(Duration::from_millis(200));
            std::mem::replace(&mut done, status["blocks_ok"].as_u64().unwrap()) < done
        });
        for (master, slave) in [(&pair.alice, &pair.bob), (&pair.bob, &pair.alice)] {
            let began = Instant::now();
            let keys = master.draw(&[]);
            draws.push(began.elapsed());
            slave.collect(&keys);
        }
    }
    let seconds = start.elapsed().as_secs_f64();
    let carried = proxy.carried();
    pair.stored_bits();
    assert!(pair.sites().iter().all(|site| site.status()["auth_bits"] == pads));
    draws.sort();
    println!(
        "{blocks} blocks ({options}) at {bits_a_second} bit/s: {seconds:.0} s; {carried:?} bytes from Alice and Bob; \
         {} bits of key; {} draws, median {:.2?}, slowest {:.2?}",
        pair.stored_bits(),
        draws.len(),
        draws[draws.len() / 2],
        draws[draws.len() - 1]
    );
}

#[test]
fn a_backlog_that_takes_many_time_outs_to_cross_loses_nothing() {
    cross(16, 100_000, 3e5, "--bits 100000 --qber 0.02", |site| {
        site.configure_link("peer_timeout_seconds = 3")
    });
}

#[test]
#[ignore = "takes 4 minutes"]
fn long_backlog_at_1_mbit() {
    cross(150, 1_000_000, 1e6, "--bits 1000000 --qber 0.02", |_| {});
}

#[test]
#[ignore = "takes 20 minutes"]
fn long_backlog_at_200_kbit() {
    cross(150, 1_000_000, 2e5, "--bits 1000000 --qber 0.02", |_| {});
}

#[test]
#[ignore = "takes 2 minutes"]
fn long_backlog_of_laser_events() {
    cross(8, 1_000_000, 1e6, "--events --pulses 9500000", |site| {
        crate::events::use_laser(site, "0.5, 0.1, 0")
    });
}

#[test]
fn resets_during_the_seed_cost_no_pad_and_are_reported() {
    let mut pair = Pair::init(&["--auth-pads", "16"]);
    let proxy = Proxy::limited(pair.alice.get("peer"), Duration::ZERO, 5e5);
    pair.sites().iter().for_each(|site| site.configure("\"auto\"\n", "\"ldpc\"\n"));
    pair.alice.start(&[]);
    pair.bob.start(&["--peer", &proxy.address]);
    let pads = pair.alice.status()["auth_bits"].clone();
    for batch in 1..=4 {
        pair.wait_for_link();
        let files = pair.simulate(batch, 1_000_000, 0.001);
        let before = proxy.carried()[0];
        let runs = std::thread::scope(|scope| {
            let runs = scope.spawn(|| pair.submit(batch, &files));
            // The test and the parities take about 50 kB, and the seed 120 kB.
            wait_until("the seed is under way", || proxy.carried()[0] > before + 90_000);
            proxy.cut();
            runs.join().unwrap()
        });
        assert!(runs.iter().all(|run| run.json(3)["reason"] == "connection"));
    }
    pair.wait_for_link();
    assert!(pair.sites().iter().all(|site| site.status()["auth_bits"] == pads));
    pair.distil(5, 50_000, 0.01);
}
