//! Key whose secrecy is not established keeps its label, and authenticates nothing that is called
//! established.

use super::greeting::meet_as;
use super::pair::{answered, batch, flawless_batch, ids};
use super::*;
use qdistill_core::protocol::Report;

const BITS: usize = 10_000;

fn distill_unestablished(pair: &mut Pair, number: u64) -> Report {
    let report = pair.distill_bits(number, flawless_batch(number, BITS));
    assert!(report.is_ok() && report.secrecy() == Secrecy::NotEstablished, "{report:?}");
    report
}

fn blames_the_auth_key(report: &Report) -> bool {
    report.findings.iter().any(|finding| finding.code == "unestablished-authentication")
}

/// The blocks whose pads have made a tag.
fn pad_origins(pair: &Pair) -> Vec<u64> {
    let origin = |(_, kind): &(Role, Kind)| match kind {
        Kind::Seal(proto::Seal { tag, .. }) | Kind::Cede(proto::Cede { tag, .. }) => {
            Some(tag.as_ref()?.pad?.origin)
        }
        _ => None,
    };
    pair.tap.iter().flatten().filter_map(origin).collect()
}

fn without_labels(hello: &mut proto::Hello) {
    hello.features.retain(|name| name != "labels");
}

/// Each side takes the other for a daemon that keeps all pads.
fn pair_of_older_peers() -> Pair {
    let mut pair = Pair::new(1);
    meet_as(&mut pair, without_labels);
    Role::BOTH.into_iter().for_each(|role| health(&mut pair, role).peer_has_labels = false);
    pair
}

fn health(pair: &mut Pair, role: Role) -> &mut crate::store::AuthKeyHealth {
    &mut pair.side(role).link.as_mut().unwrap().cx.store.state.auth_health
}

#[test]
fn a_key_has_the_worst_label_of_its_bytes_through_restarts_transfers_and_holding() {
    let mut pair = Pair::new(1);
    let stored = |report: Report| report.secret_bits - report.auth_bits;
    let good_bits = stored(pair.distill(1, BITS));
    let bad_bits = stored(distill_unestablished(&mut pair, 2));
    pair.distill(3, BITS);
    Role::BOTH.into_iter().for_each(|role| pair.reconfigure(role, |_| {}));
    for role in Role::BOTH {
        let status = pair.status(role);
        assert_eq!((status.security(), status.not_established_bits), ("not-established", bad_bits));
        assert_eq!(status.computational_bits, 0);
    }

    // Bob must transfer his whole share for this, so the keys take the three blocks in order.
    let count = pair.agreed_bits() / 72;
    let keys = pair.request_keys(Alice, count, 72).unwrap();
    pair.reconfigure(Bob, |_| {});
    let fetched = answered(pair.begin_fetch(Bob, "bob", &ids(&keys))).unwrap();
    let expected = (0..count).map(|place| {
        let overlaps = 72 * place < good_bits + bad_bits && good_bits < 72 * (place + 1);
        overlaps.then_some("not-established")
    });
    assert!(keys.iter().map(Key::label).eq(expected.clone()));
    assert!(fetched.iter().map(Key::label).eq(expected));
    assert_eq!(Role::BOTH.map(|role| pair.status(role).security), [None, None]);
}

#[test]
fn a_short_streak_gives_no_pad_and_the_auth_key_heals_by_itself() {
    for unestablished_streak in [1, 2, 7] {
        let mut pair = Pair::new(1);
        pair.tap = Some(Vec::new());
        (1..=unestablished_streak)
            .for_each(|number| drop(distill_unestablished(&mut pair, number)));
        let notices = pair.status(Bob).notices.concat();
        assert_eq!(
            notices.contains("have not refilled the authentication pool"),
            unestablished_streak > 1
        );
        for number in unestablished_streak + 1..unestablished_streak + 20 {
            assert_eq!(pair.distill(number, BITS).secrecy(), Secrecy::Established);
        }
        let origins = pad_origins(&pair);
        assert!(
            origins.iter().all(|origin| !(1..=unestablished_streak).contains(origin)),
            "{origins:?}"
        );
        assert!(origins.iter().any(|&origin| origin > unestablished_streak));
        assert_eq!(pair.status(Alice).auth_bits, pair.status(Bob).auth_level_bits);
    }
}

#[test]
fn a_stray_block_spoils_no_auth_key_that_transfers_have_drained() {
    let mut pair = Pair::new(1);
    for role in Role::BOTH {
        let store = &mut pair.side(role).link.as_mut().unwrap().cx.store;
        (0..12).for_each(|_| drop(store.spend_next_pad(Alice).unwrap()));
        store.commit().unwrap();
    }
    assert!(!blames_the_auth_key(&distill_unestablished(&mut pair, 1)));
    assert_eq!(pair.distill(2, BITS).secrecy(), Secrecy::Established);
}

#[test]
fn a_link_that_makes_nothing_better_keeps_running_and_says_what_its_auth_key_needs() {
    let mut pair = Pair::new(1);
    pair.tap = Some(Vec::new());
    for number in 1..=24 {
        let report = distill_unestablished(&mut pair, number);
        assert!(report.secret_bits > report.auth_bits);
        // Half of the 16 pads last for 8 blocks.
        assert_eq!(blames_the_auth_key(&report), number > 8, "{number}");
    }
    assert!(pad_origins(&pair).contains(&9));
    Role::BOTH.into_iter().for_each(|role| pair.reconfigure(role, |_| {}));
    let report = pair.distill(25, BITS);
    assert!(blames_the_auth_key(&report) && report.findings.len() == 1);
    assert_eq!(report.security(), "not-established");
    for role in Role::BOTH {
        let status = pair.status(role);
        assert_eq!((status.not_established_bits, status.problem), (status.stored_bits, None));
        assert!(status.notices.concat().contains("run `qdistill auth refill` on both nodes"));
    }

    for (number, strict) in (26..).zip(Role::BOTH) {
        pair.reconfigure(strict, |policy| policy.distilled().settings.strict = true);
        let stored = pair.agreed_bits();
        let answers = pair.submit_both(number, BITS, true);
        pair.settle();
        let reports = answers.map(|answer| answered(answer).unwrap().unwrap());
        assert_eq!(reports[strict.index()].reason(), "not-established");
        assert_eq!(pair.agreed_bits(), stored);
        assert_eq!(pair.status(strict).cause(), "pool-not-established");
        pair.reconfigure(strict, |policy| policy.distilled().settings.strict = false);
    }

    pair.replace_preshared(16, false);
    assert_eq!(pair.distill(28, BITS).secrecy(), Secrecy::Established);
}

#[test]
fn each_side_marks_its_auth_key_before_the_peer_can_have_such_pads() {
    let mut pair = Pair::new(1);
    (1..=8).for_each(|number| drop(distill_unestablished(&mut pair, number)));
    let bits = flawless_batch(9, BITS);
    let _waiting = Role::BOTH.map(|role| pair.submit(role, 9, &bits[role.index()], true));
    assert!(pair.settle_until(|pair| pair.is_coming(Bob, |kind| matches!(kind, Kind::Seal(_)))));
    pair.crash(Alice);
    pair.cut();
    pair.start(Alice);
    assert_eq!(Role::BOTH.map(|role| health(&mut pair, role).is_unestablished), [true, false]);
    pair.heal();
    assert!(blames_the_auth_key(&pair.distill(10, BITS)));
}

#[test]
fn an_older_peer_is_made_to_drop_a_short_streaks_pads() {
    for unestablished_streak in [1, 2, 5] {
        let mut pair = pair_of_older_peers();
        let last = (1..=unestablished_streak)
            .map(|number| distill_unestablished(&mut pair, number))
            .last();
        assert!(!blames_the_auth_key(&last.unwrap()));
        let mut number = unestablished_streak;
        while pair.hang_ups == 0 {
            number += 1;
            assert!(number < 12, "the peer is about to use the first block's pads");
            let bits = batch(number, BITS);
            let _waiting =
                Role::BOTH.map(|role| pair.submit(role, number, &bits[role.index()], true));
            pair.settle();
        }
        meet_as(&mut pair, without_labels);
        assert!(!blames_the_auth_key(&pair.distill(number + 1, BITS)));
    }
}

#[test]
fn a_store_learns_the_labels_of_its_blocks_that_only_the_peer_has_kept() {
    for forgetful in Role::BOTH {
        let mut pair = Pair::new(1);
        let block = distill_unestablished(&mut pair, 1).block;
        let store = &mut pair.side(forgetful).link.as_mut().unwrap().cx.store;
        store.label_block(block, Secrecy::Established).and_then(|()| store.commit()).unwrap();
        pair.reconfigure(forgetful, |policy| policy.distilled().settings.strict = true);
        assert_eq!(
            pair.request_keys(forgetful, 1, 64).unwrap()[0].label(),
            Some("not-established")
        );
        assert!(pair.status(forgetful).notices.concat().contains("still served"));
    }
}
