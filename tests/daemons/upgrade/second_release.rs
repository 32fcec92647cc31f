//! Upgrading what the second release brought: sealed stores and chains.

use super::*;

fn released_chain() -> Chain {
    let mut chain = Chain::init();
    for site in &mut chain.sites {
        site.seal();
        start_released(site);
    }
    chain.wait_for_links();
    chain
}

fn upgrade_node(chain: &mut Chain, node: usize) {
    chain.sites[node].stop();
    chain.sites[node].start(&[]);
    chain.wait_for_links();
}

fn feed(chain: &Chain, hop: usize, batch: usize, error_rate: f64) {
    let options = format!(
        "--bits 200000 --qber {error_rate} --first-batch {batch} --seed {batch}{hop} --wait"
    );
    chain.feed(hop, &options);
}

#[test]
#[ignore = "tests/upgrade runs it"]
fn either_site_of_a_sealed_link_may_go_first() {
    for order in [[0, 1], [1, 0]] {
        upgrade(order, Site::seal, "--bits 300000 --qber 0.02");
    }
}

#[test]
#[ignore = "tests/upgrade runs it"]
fn a_sealed_chain_relays_and_serves_while_its_nodes_are_upgraded_from_either_end() {
    for order in [[0, 1, 2, 3], [3, 2, 1, 0]] {
        let mut chain = released_chain();
        (0..3).for_each(|hop| feed(&chain, hop, 1, 0.02));
        for (batch, node) in (2..).zip(order) {
            chain.relayed_bits();
            let held = chain.sites[0].draw(&[]);
            let stored = chain.relayed_bits();
            upgrade_node(&mut chain, node);
            assert_eq!(chain.relayed_bits(), stored);
            assert_eq!(chain.sites[node].status()["sealed"], true);

            (0..3).for_each(|hop| feed(&chain, hop, batch, 0.02));
            let [first, _, _, last] = &chain.sites;
            wait_until("more key has come", || {
                first.status()["stored_bits"].as_u64() > Some(stored)
            });
            last.collect(&held);
            first.collect(&last.draw(&["--size", &(chain.relayed_bits() / 32 * 24).to_string()]));
        }
        assert!(chain.sites.iter().all(|site| site.status()["security"].is_null()));
    }
}

#[test]
#[ignore = "tests/upgrade runs it"]
fn key_that_is_not_established_crosses_only_once_every_node_can_carry_its_label() {
    let mut chain = released_chain();
    [0, 1, 3].into_iter().for_each(|node| upgrade_node(&mut chain, node));
    // With no error at all, the first hop's block is not established.
    [0.0, 0.02, 0.02].into_iter().enumerate().for_each(|(hop, rate)| feed(&chain, hop, 1, rate));
    for end in [0, 3].map(|node| &chain.sites[node]) {
        wait_until("the hop is named", || {
            end.status()["problem"]
                .to_string()
                .contains("from a to b has key or pads whose secrecy")
        });
        assert_eq!(end.status()["stored_bits"], 0);
    }
    upgrade_node(&mut chain, 2);
    chain.relayed_bits();
    let drawn = chain.sites[0].run(&["key", "get"]).json(0);
    assert_eq!(drawn["keys"][0]["security"], "not-established");
    assert_eq!(chain.sites[3].fetch(&keys_in(&drawn)).json(0), drawn);
}
