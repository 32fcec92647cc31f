//! Eve with TLS credentials, on the frames that carry no tag. She may stop the link, and no more.

use prost::Message;
use rand::RngExt;

use super::pair::{answered, refusal};
use super::workload::Workload;
use super::*;
use qdistill_core::protocol::Plan;

#[test]
fn no_meddling_repeats_a_key_or_pad_or_gives_the_ends_different_keys() {
    let mut delivered = 0;
    for seed in 0..400 {
        let mut workload = Workload::new(seed);
        workload.honest_wire = false;
        // Eve begins once there is key to go after.
        (101..104).for_each(|number| assert!(workload.pair.distill(number, 4000).is_ok()));
        let mut recorded: Vec<proto::Frame> = Vec::new();
        workload.run(|workload| {
            let pair = &mut workload.pair;
            // A cut now and then stands in for the time-out that ends a stall.
            if pair.rng.random_ratio(1, 400) {
                pair.cut();
            }
            let inbox = &mut pair.sides[pair.rng.random_range(0..2)].inbox;
            let Some(Some(frame)) = inbox.front().cloned() else { return };
            recorded.push(frame.clone());
            // Block messages have their own tests, and harming them leaves no key to steal.
            let odds = if matches!(frame.kind, Some(Kind::Chunk(_))) { 400 } else { 30 };
            match pair.rng.random_range(0..odds) {
                0 => drop(inbox.pop_front()),
                1 => inbox.rotate_left(1),
                2 => inbox
                    .push_front(Some(recorded[pair.rng.random_range(0..recorded.len())].clone())),
                3..6 => {
                    // The serial is left alone, since altering it just stops the link.
                    let mut bytes = proto::Frame { serial: 0, ..frame }.encode_to_vec();
                    let place = pair.rng.random_range(0..bytes.len().max(1));
                    bytes
                        .get_mut(place)
                        .into_iter()
                        .for_each(|byte| *byte ^= 1 << pair.rng.random_range(0..8));
                    let altered = proto::Frame::decode(&bytes[..]).ok();
                    inbox[0] =
                        altered.map(|altered| proto::Frame { serial: frame.serial, ..altered });
                }
                _ => {}
            }
        });
        workload.pair.heal();
        workload.fetch_all();
        delivered += workload.delivered_bits;
    }
    assert!(delivered > 400 * 2000, "too little key was at stake: {delivered}");
}

fn forge(pair: &mut Pair, to: Role, kind: Kind) {
    pair.side(to).inbox.clear();
    pair.handle(to, vec![Event::Frame(proto::Frame { serial: 0, kind: Some(kind) })]);
}

#[test]
fn a_forged_grant_cannot_reach_into_the_peers_share() {
    let mut pair = Pair::new(1);
    pair.distill(1, 4000);
    let bytes = pair.agreed_bits() / 8;
    let answer = pair.begin_request(Alice, &["bob"], 1, 8 * bytes, 0);
    let spans = proto::Spans { blocks: vec![1], offsets: vec![0], lengths: vec![bytes as u32] };
    forge(
        &mut pair,
        Alice,
        Kind::Grant(proto::Grant { request: 0, spans: Some(spans), ..Default::default() }),
    );
    assert!(refusal(answer).to_string().contains("not this side's to draw"));
    assert_eq!(pair.status(Alice).stored_bits, 8 * bytes);
}

#[test]
fn a_forged_transfer_moves_no_key_and_spends_its_pad() {
    let mut pair = Pair::new(1);
    pair.distill(1, 4000);
    let before = pair.status(Alice);
    let pad = pair.side(Alice).link.as_ref().unwrap().cx.store.next_pad(Bob);
    let shares = proto::Shares { blocks: vec![1], given: vec![1000] }.encode_to_vec();
    let tag = Some(proto::Tag { pad: Some(pad.into()), value: vec![0; 16] });
    forge(&mut pair, Alice, Kind::Cede(proto::Cede { shares, tag }));
    let after = pair.status(Alice);
    assert!(after.problem.unwrap().contains("wrong tag"));
    assert_eq!(after.auth_bits, before.auth_bits - 128);
    let block = pair.side(Alice).link.as_ref().unwrap().cx.store.block(1).unwrap().unwrap();
    assert_eq!(block.transferred, [0, 0]);
}

#[test]
fn a_redirected_order_gives_the_other_application_no_usable_id() {
    let mut pair = Pair::new(1);
    pair.distill(1, 4000);
    let answer = pair.begin_request(Alice, &["bob"], 1, 256, 0);
    for frame in pair.side(Bob).inbox.iter_mut().flatten() {
        if let Some(Kind::Draw(proto::Draw { order: Some(order), .. })) = &mut frame.kind {
            order.slaves = vec!["eve".into()];
        }
    }
    pair.settle();
    let id = answered(answer).unwrap()[0].id;
    assert_eq!(pair.status(Bob).uncollected_keys, 1);
    assert_eq!(refusal(pair.begin_fetch(Bob, "eve", &[id])), Refusal::KeyNotFound);
}

#[test]
fn the_link_heals_after_forged_block_numbers() {
    let mut pair = Pair::new(1);
    for _ in 0..3 {
        pair.cut();
        pair.connect();
        let Some(Some(proto::Frame { kind: Some(Kind::Hello(hello)), .. })) =
            pair.side(Alice).inbox.front_mut()
        else {
            panic!("Bob begins with a greeting")
        };
        hello.next_block = u64::MAX;
        pair.deliver(Alice, 1);
    }
    for _ in 0..3 {
        pair.cut();
        pair.heal();
    }
    assert!(pair.distill(1, 4000).is_ok());
}

#[test]
fn a_silent_peer_is_dropped_and_its_block_ends() {
    let mut pair = Pair::new(1);
    let [alices, _bobs] = pair.submit_both(1, 4000, true);
    while pair.side(Alice).jobs.is_empty() {
        pair.deliver(Bob, 1);
        pair.deliver(Alice, 1);
    }
    pair.work(Alice);
    pair.side(Bob).inbox.clear();
    pair.pass_time(61_000);
    assert!(answered(alices).unwrap().unwrap().message().contains("did not answer in time"));
    pair.heal();
    assert!(pair.distill(2, 4000).is_ok());
    assert_eq!(Role::BOTH.map(|role| pair.status(role).blocks_aborted), [1, 1]);
}

#[test]
fn a_message_cannot_grow_past_what_its_block_justifies() {
    let mut pair = Pair::new(1);
    for _ in 0..=Plan::SMALL_MESSAGE_BYTES / (256 << 10) {
        forge(
            &mut pair,
            Bob,
            Kind::Chunk(proto::Chunk {
                block: 1,
                data: vec![0; 256 << 10].into(),
                last: false,
                message_bytes: u64::MAX,
            }),
        );
    }
    assert!(pair.status(Bob).problem.unwrap().contains("too large"));
}
