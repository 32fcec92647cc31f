//! The ends of a chain name what keeps key from them, and not the healthy hops that have run dry.

use super::steps::THREE_HOPS;
use super::*;
use qdistill_sim::SiftedChannel;

fn intercept(chain: &mut Chain, hop: usize, number: u64) {
    let bits = SiftedChannel { error_rate: 0.25, intercepted: 0.0 }.transmit(4000, number);
    assert_eq!(chain.pair(hop).distill_bits(number, bits).reason(), "error-rate");
}

#[test]
fn a_hop_that_aborts_is_named_with_its_cause_even_behind_hops_that_lack_key() {
    for (hop, nodes) in [(1, "a to b"), (2, "b to c"), (3, "c to d")] {
        let mut chain = Chain::new(0, THREE_HOPS, |_| {});
        chain.rest(1000);
        assert_eq!(chain.pair(ENDS).status(Bob).problem, None);
        intercept(&mut chain, hop, 1);
        chain.rest(10_000);
        chain.is_blocked_by(&format!(
            "from {nodes} has too little key above its reserve, and its status gives the cause \
             \"aborts\" (its last block was aborted for the reason \"error-rate\")"
        ));

        assert!(chain.pair(hop).distill(2, 4000).is_ok());
        chain.rest(10_000);
        assert_eq!(chain.pair(ENDS).status(Bob).problem, None);
    }
}

#[test]
fn no_relay_message_is_sent_to_an_end_whose_disk_is_nearly_full() {
    for role in Role::BOTH {
        let mut chain = Chain::new(0, THREE_HOPS, |_| {});
        chain.pair(ENDS).side(role).machine.report_free(Some(100_000));
        chain.stock_all(1000);
        chain.rest(10_000);
        assert_eq!(chain.pair(ENDS).status(role).cause(), "disk-full");
        assert_eq!(chain.hop_bytes(), [1000; 3]);
        chain.pair(ENDS).side(role).machine.report_free(None);
        chain.rest(15_000);
        chain.serves_a_key();
    }
}

#[test]
fn on_a_ring_the_ends_name_that_hop_and_call_no_other_faulty() {
    let mut chain = Chain::new(0, &[&["b"], &["e"]], |_| {});
    intercept(&mut chain, 2, 1);
    chain.rest(20_000);
    for role in Role::BOTH {
        let status = chain.pair(ENDS).status(role);
        let [notice] = &status.notices[..] else { panic!("{status:?}") };
        assert!(notice.contains("from b to d") && notice.contains("error-rate"), "{notice}");
        assert!(!status.relay.unwrap().waiting_for().contains("from a to b"));
    }
}
