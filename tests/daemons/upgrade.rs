//! Upgrading one site at a time from the released binary, which `tests/upgrade` builds.

use std::process::Command;

use crate::support::*;

fn released() -> Command {
    Command::new(std::env::var_os("QDISTILL_RELEASED").expect("run tests/upgrade"))
}

fn start_released(site: &mut Site) {
    site.name_no_estimate();
    let mut command = released();
    command.args(["serve", "--config", site.get("config")]);
    site.start_with(command);
}

/// Both sides make key, and draw more than their own share of it.
fn make_and_serve(pair: &Pair, batch: u64) {
    pair.wait_for_link();
    let runs = pair.submit(batch, &pair.simulate(batch, 1_000_000, 0.02));
    assert!(runs.iter().all(|run| run.json(0)["status"] == "ok"));
    for (master, slave) in [(&pair.alice, &pair.bob), (&pair.bob, &pair.alice)] {
        slave.collect(&master.draw(&["--size", &(pair.stored_bits() / 32 * 24).to_string()]));
    }
}

fn upgrade(order: [usize; 2], settings: impl Fn(&Site), batch: &str) {
    let mut pair = Pair::init(&[]);
    pair.sites().into_iter().for_each(settings);
    start_released(&mut pair.alice);
    start_released(&mut pair.bob);
    pair.wait_for_link();
    pair.feed(&format!("{batch} --seed 1 --wait"), 0);

    for (step, side) in (1..).zip(order) {
        let (for_bob, for_alice) =
            (pair.alice.draw(&["--number", "3"]), pair.bob.draw(&["--number", "3"]));
        let first = 10 * step;
        pair.feed(&format!("{batch} --seed {first} --first-batch {first}"), 0);
        let (stored, queued) =
            (pair.stored_bits(), pair.sites()[side].status()["queued_bits"].clone());
        assert_ne!(queued, 0);

        let site = if side == 0 { &mut pair.alice } else { &mut pair.bob };
        site.stop();
        site.start(&[]);
        pair.wait_for_link();
        assert_eq!(
            (pair.stored_bits(), &pair.sites()[side].status()["queued_bits"]),
            (stored, &queued)
        );
        pair.bob.collect(&for_bob);
        pair.alice.collect(&for_alice);
        let next = first + 1;
        let made = pair.feed(&format!("{batch} --seed {next} --first-batch {next} --wait"), 0);
        assert_eq!(made["blocks"][0]["batches"], serde_json::json!([first, next]));
        if !batch.contains("events") {
            make_and_serve(&pair, first + 2);
        }
        pair.bob.collect(&pair.alice.draw(&[]));
        assert_eq!(pair.alice.status()["features"].as_array().unwrap().is_empty(), step == 1);
    }
    assert!(pair.sites().iter().all(|site| site.status()["blocks_aborted"] == 0));

    // The released commands still work with the new daemon, and the released daemon leaves its store alone.
    let config = pair.alice.get("config").to_owned();
    assert!(
        released().args(["key", "get", "--config", &config]).output().unwrap().status.success()
    );
    pair.alice.stop();
    let refused = released().args(["serve", "--config", &config]).output().unwrap();
    assert!(String::from_utf8_lossy(&refused.stderr).contains("format version 5"));
}

#[test]
#[ignore = "tests/upgrade runs it"]
fn either_site_may_go_first() {
    for order in [[0, 1], [1, 0]] {
        upgrade(order, |_| {}, "--bits 300000 --qber 0.02");
        upgrade(order, |site| crate::events::use_laser(site, "0.5, 0.1, 0"), "--events");
    }
}

#[test]
#[ignore = "tests/upgrade runs it"]
fn a_site_that_is_set_to_whole_makes_key_with_a_released_one_unless_it_declares_a_flaw() {
    for is_alice_new in [true, false] {
        let mut pair = Pair::init(&[]);
        let (new, old) = if is_alice_new {
            (&mut pair.alice, &mut pair.bob)
        } else {
            (&mut pair.bob, &mut pair.alice)
        };
        start_released(old);
        new.start(&[]);
        make_and_serve(&pair, 1);
        let new = if is_alice_new { &mut pair.alice } else { &mut pair.bob };
        assert_eq!(new.status()["estimate"], "sample");
        new.stop();
        new.configure_link("x_share = 0.5\nbit_bias = 0.01");
        new.start(&[]);
        assert!(new.wait_for_problem("settings").contains("bit_bias"));
        pair.feed("--bits 1000000 --qber 0.02 --first-batch 2", 0);
        std::thread::sleep(std::time::Duration::from_secs(2));
        assert!(pair.sites().iter().all(|site| site.status()["blocks_ok"] == 1 && site.status()["blocks_aborted"] == 0));
    }
}

#[test]
#[ignore = "tests/upgrade runs it"]
fn a_backup_from_before_the_upgrade_serves_no_key_again() {
    let mut pair = Pair::init(&[]);
    start_released(&mut pair.alice);
    start_released(&mut pair.bob);
    pair.wait_for_link();
    pair.feed("--bits 50000 --qber 0.01 --wait", 0);
    let keys = pair.alice.draw(&[]);
    pair.alice.stop();
    pair.bob.stop();
    pair.bob.shell("cp -pR store/alice-bob backup");
    pair.bob.start(&[]);
    pair.bob.collect(&keys);
    pair.bob.stop();
    pair.bob.shell("cp -pR backup/ledger.sqlite backup/vault store/alice-bob");
    pair.bob.start(&[]);
    pair.bob.fetch(&keys).fails(1, "already collected");
}

#[test]
#[ignore = "tests/upgrade runs it"]
fn keys_that_the_released_daemon_made_with_a_short_seed_get_their_label() {
    let mut pair = Pair::init(&[]);
    let mut labelled = 0;
    for (batch, setting) in [(1, "short_seed = true"), (2, "short_seed = false")] {
        for site in [&mut pair.alice, &mut pair.bob] {
            site.configure(["# short_seed = false", "short_seed = true"][batch - 1], setting);
            start_released(site);
        }
        pair.wait_for_link();
        pair.submit(batch as u64, &pair.simulate(batch as u64, 50_000, 0.01));
        labelled = if batch == 1 { pair.stored_bits() } else { labelled };
        pair.alice.stop();
        pair.bob.stop();
    }
    pair.start();
    assert!(pair.stored_bits() > labelled);
    assert!(pair.sites().iter().all(|site| site.status()["computational_bits"] == labelled));
}

#[test]
#[ignore = "tests/upgrade runs it"]
fn a_released_node_in_a_chain_is_named_and_its_own_links_go_on() {
    let mut chain = Chain::init();
    let old = &mut chain.sites[2];
    old.shell("sed -i -e /^relay_for/d -e /^reserve_bits/d qdistill.toml");
    start_released(old);
    [0, 1, 3].into_iter().for_each(|node| chain.sites[node].start(&[]));
    chain.wait_for_links();
    (0..3).for_each(|hop| drop(chain.feed(hop, "--bits 200000 --qber 0.02 --wait")));
    wait_until("the old node is named", || {
        chain.sites[0].wait_for_problem("route").contains("c is too old")
    });
    assert_eq!(
        chain.feed(1, "--bits 200000 --qber 0.02 --first-batch 2 --wait")["blocks"][0]["status"],
        "ok"
    );
}
