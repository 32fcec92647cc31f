//! A hop's label reaches the chain's ends, or its key does not cross.

use prost::Message;

use super::steps::stocked;
use super::*;

fn label(chain: &mut Chain, hop: usize, sides: &[Role]) {
    for &role in sides {
        let store = chain.store((hop, role));
        store.label_block(1, Secrecy::NotEstablished).and_then(|()| store.commit()).unwrap();
    }
}

#[track_caller]
fn assert_ends_have(chain: &mut Chain, secrecy: Secrecy, findings: &[&str]) {
    let ends = chain.pair(ENDS);
    let keys = ends.request_keys(Alice, 1, 64).unwrap();
    let fetched = pair::answered(ends.begin_fetch(Bob, "bob", &pair::ids(&keys))).unwrap();
    assert_eq!([keys[0].secrecy, fetched[0].secrecy], [secrecy; 2]);
    for (_, record) in &ends.records {
        if let Record::Block(report) = record {
            assert_eq!(report.secrecy(), secrecy);
            assert!(report.findings.iter().map(|finding| &finding.code).eq(findings), "{report:?}");
        }
    }
}

#[test]
fn the_ends_get_the_worst_label_that_either_side_of_any_hop_knows() {
    let mut chain = stocked(0, |_| {});
    chain.settle();
    assert_ends_have(&mut chain, Secrecy::Established, &[]);
    for (hop, role) in (1..=3).flat_map(|hop| Role::BOTH.map(|role| (hop, role))) {
        for is_of_the_pool in [false, true] {
            let mut chain = stocked(0, |_| {});
            if is_of_the_pool {
                chain.store((hop, role)).state.auth_health.is_unestablished = true;
            } else {
                label(&mut chain, hop, &[role]);
            }
            chain.settle();
            assert_ends_have(&mut chain, Secrecy::NotEstablished, &["unestablished-hop"]);
        }
    }
}

#[test]
fn a_label_that_is_taken_off_on_the_way_gives_no_key() {
    let mut chain = stocked(0, |_| {});
    label(&mut chain, 1, &Role::BOTH);
    let parcel = chain.stop_relay_message(2);
    let body = proto::ParcelBody::decode(&parcel.body[..]).unwrap();
    assert!(body.is_unestablished);
    parcel.body = proto::ParcelBody { is_unestablished: false, ..body }.encode_to_vec();
    chain.settle();
    chain.is_blocked_by("altered or sent before");

    let mut chain = stocked(0, |_| {});
    label(&mut chain, 3, &Role::BOTH);
    let is_arrival = |kind: &Kind| matches!(kind, Kind::Arrived(_));
    assert!(chain.settle_until(|chain| chain.links[ENDS].pair.is_coming(Alice, is_arrival)));
    for frame in chain.pair(ENDS).side(Alice).inbox.iter_mut().flatten() {
        if let Some(Kind::Arrived(arrived)) = &mut frame.kind {
            arrived.is_unestablished = false;
        }
    }
    chain.settle();
    chain.is_blocked_by("did not confirm");
}

#[test]
fn a_strict_end_gets_no_such_key_and_wastes_none() {
    for (strict, hop) in [(Alice, 3), (Bob, 1)] {
        let mut chain = stocked(0, |policy| {
            let is_strict = policy.common.role == strict;
            policy.if_relayed(|relayed| relayed.strict = is_strict)
        });
        label(&mut chain, hop, &Role::BOTH);
        chain.rest(1000);
        let nodes = ["", "a to b", "", "c to d"][hop];
        chain.is_blocked_by(&format!(
            "from {nodes} has key or pads whose secrecy is not established"
        ));
        assert_eq!(chain.hop_bytes(), [1000; 3]);

        let keys = chain.pair(hop).request_keys(Alice, 1, 8000).unwrap();
        assert_eq!(keys[0].secrecy, Secrecy::NotEstablished);
        chain.stock(hop, 1000);
        chain.rest(1000);
        assert_ends_have(&mut chain, Secrecy::Established, &[]);
    }
}

#[test]
fn such_key_crosses_no_route_on_which_a_node_drops_the_fields_that_it_does_not_know() {
    for (older, hop) in [(1, 3), (3, 1)] {
        let mut chain = stocked(0, |_| {});
        label(&mut chain, hop, &Role::BOTH);
        let to = chain.receiver(older);
        let is_probe = |kind: &Kind| matches!(kind, Kind::Probe(_));
        assert!(chain.settle_until(|chain| chain.links[older].pair.is_coming(to.1, is_probe)));
        for frame in chain.pair(older).side(to.1).inbox.iter_mut().flatten() {
            if let Some(Kind::Probe(probe)) = &mut frame.kind {
                probe.takes_unestablished = false;
            }
        }
        chain.settle();
        chain.is_blocked_by("too old to carry that label");
        assert_eq!(chain.hop_bytes(), [1000; 3]);
    }
}

#[test]
fn ends_that_get_nothing_better_keep_running_on_a_marked_auth_key() {
    let mut chain = stocked(0, |policy| policy.if_relayed(|relayed| relayed.fill_bytes = 1 << 16));
    chain.store((2, Alice)).state.auth_health.is_unestablished = true;
    for _ in 0..5 {
        chain.rest(1000);
        chain.stock_all(1000);
    }
    for role in Role::BOTH {
        let status = chain.pair(ENDS).status(role);
        assert!(status.blocks_ok > 32 && status.blocks_aborted == 0, "{status:?}");
        assert_eq!(status.not_established_bits, status.stored_bits);
        assert!(status.notices.concat().contains("run `qdistill auth refill` on both nodes"));
    }
}
