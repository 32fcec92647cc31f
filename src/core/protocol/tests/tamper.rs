//! Eve on the classical channel, past TLS.

use rand::{RngExt, SeedableRng};

use super::*;
use crate::reconcile::Reconciler;

fn copy(output: &Output) -> Output {
    match output {
        Output::Message(bytes) => Output::Message(bytes.clone()),
        Output::Tag(tag) => Output::Tag(*tag),
    }
}

/// Attacks each message in turn. A key that survives must be the one made without Eve.
fn attack_each_message(attack: impl FnMut(Role, Output) -> Vec<(Role, Output)>) -> Vec<[bool; 2]> {
    attack_each_message_of(&plan(20_000), attack)
}

fn attack_each_message_of(
    plan: &Plan,
    mut attack: impl FnMut(Role, Output) -> Vec<(Role, Output)>,
) -> Vec<[bool; 2]> {
    let sifted = noisy(plan.sifted_bits(), 0.02);
    let tapped = |tap: &mut dyn FnMut(Role, Output) -> Vec<(Role, Output)>| {
        run_tapped(plan.clone(), sifted.clone().map(Into::into), &Seeded::shared(5), tap).unwrap()
    };
    let mut total = 0;
    let honest = tapped(&mut |sender, output| {
        total += 1;
        vec![(sender.peer(), output)]
    });
    let attack_one = |target| {
        let mut seen = 0;
        let outcomes = tapped(&mut |sender, output| {
            seen += 1;
            if seen == target { attack(sender, output) } else { vec![(sender.peer(), output)] }
        });
        outcomes.map(|outcome| {
            assert_eq!(outcome.report.is_ok(), outcome.key.is_some());
            outcome.key.inspect(|key| assert_eq!(key.expose_key(), key_of(&honest[0]))).is_some()
        })
    };
    (1..=total).map(attack_one).collect()
}

/// Nobody has a key, except that Bob keeps his when only the last message, his tag, was hit.
fn assert_all_caught(keys: &[[bool; 2]]) {
    let (last, earlier) = keys.split_last().unwrap();
    assert!(earlier.len() >= 9 && earlier.iter().all(|keys| keys == &[false, false]), "{keys:?}");
    assert_eq!(last, &[false, true]);
}

#[test]
fn an_altered_message_gives_no_key() {
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(9);
    let whole = Settings { estimate: Estimate::Whole, ..Settings::default() };
    let paired = Settings { b_step: true, reconciler: Reconciler::Cascade, ..whole.clone() };
    let plans = [plan(20_000), Plan::alone(whole, 4000, 128), Plan::alone(paired, 6000, 0)];
    for (round, plan) in (0..40).flat_map(|round| plans.iter().map(move |plan| (round, plan))) {
        assert_all_caught(&attack_each_message_of(plan, |sender, output| {
            let output = match output {
                Output::Message(mut bytes) => {
                    // The first bytes hold the kind and the lengths, so they get extra attention.
                    let reach = if round % 2 == 0 { bytes.len() } else { bytes.len().min(12) };
                    let position = rng.random_range(0..reach);
                    match round % 5 {
                        0 => bytes.truncate(position),
                        // An unknown field: the message still means the same.
                        1 => bytes.extend([0xf8, 0x01, 0x00]),
                        _ => bytes[position] ^= 1 << rng.random_range(0..8),
                    }
                    Output::Message(bytes)
                }
                Output::Tag(tag) => {
                    let mut wire = tag.to_wire();
                    match round % 17 {
                        16 => wire.pad.as_mut().unwrap().offset += 1,
                        byte => wire.value[byte] ^= 1,
                    }
                    Output::Tag(Tag::from_wire(Some(wire)).unwrap())
                }
            };
            vec![(sender.peer(), output)]
        }));
    }
}

#[test]
fn a_dropped_message_gives_no_key() {
    assert_all_caught(&attack_each_message(|_, _| vec![]));
}

#[test]
fn a_message_or_tag_reflected_to_its_sender_fails() {
    assert_all_caught(&attack_each_message(|sender, output| vec![(sender, output)]));
    let [alice, _] = tapped(&noisy(20_000, 0.02), |sender, output| match output {
        Output::Tag(_) => vec![(sender, output)],
        Output::Message(_) => vec![(sender.peer(), output)],
    });
    assert_eq!(alice.report.reason(), "authentication");
}

#[test]
fn a_tag_names_its_sender_even_under_equal_keys_and_pads() {
    let mut transcript = Transcript::new(Purpose::Block, &HashKeys::from_bytes(&[7; 32]).unwrap());
    transcript.absorb(Role::Alice, b"open");
    let pad = || Pad::new(PadName::default(), &[9; 16]).unwrap();
    let tag = transcript.sign(Role::Alice, pad());
    assert!(transcript.check(Role::Alice, &tag, pad()).is_some());
    assert!(transcript.check(Role::Bob, &tag, pad()).is_none());
}

#[test]
fn a_tag_covers_order_direction_lengths_and_purpose() {
    use Role::{Alice, Bob};
    let tag = |purpose, messages: &[(Role, &[u8])]| {
        let mut transcript = Transcript::new(purpose, &HashKeys::from_bytes(&[7; 32]).unwrap());
        messages.iter().for_each(|(sender, bytes)| transcript.absorb(*sender, bytes));
        transcript.sign(Alice, Pad::new(PadName::default(), &[0; 16]).unwrap()).to_wire().value
    };
    let tags = std::collections::HashSet::from([
        tag(Purpose::Block, &[(Alice, b"ab"), (Bob, b"c")]),
        tag(Purpose::Rebalancing, &[(Alice, b"ab"), (Bob, b"c")]),
        tag(Purpose::Block, &[(Bob, b"c"), (Alice, b"ab")]),
        tag(Purpose::Block, &[(Bob, b"ab"), (Alice, b"c")]),
        tag(Purpose::Block, &[(Alice, b"a"), (Bob, b"bc")]),
        tag(Purpose::Block, &[(Alice, b"ab"), (Bob, b"c\0")]),
        tag(Purpose::Block, &[(Alice, b""), (Alice, b"ab"), (Bob, b"c")]),
    ]);
    assert_eq!(tags.len(), 7);
}

#[test]
fn a_replayed_message_gives_no_other_key() {
    let keys = attack_each_message(|sender, output| {
        vec![(sender.peer(), copy(&output)), (sender.peer(), output)]
    });
    // A second verdict reaches Alice after she has signed, and a second tag after its receiver is done.
    let (early, late) = keys.split_at(keys.len() - 4);
    assert!(early.iter().all(|keys| keys == &[false, false]), "{keys:?}");
    assert_eq!(late, [[false, true], [false, false], [true, true], [true, true]]);
}

#[test]
fn a_wrong_correction_fails_verification_and_is_mended() {
    // One flipped hash bit looks to Bob like a wrong frame. He recovers, and P8 then catches Eve.
    let mut verifies = 0;
    let [_, bob] = tapped(&noisy(20_000, 0.01), |sender, output| {
        let Some(Wire::Verify(mut verify)) = decode(&output) else {
            return vec![(sender.peer(), output)];
        };
        verifies += 1;
        verify.hash[0] ^= u8::from(verifies == 1);
        vec![(sender.peer(), encode(Wire::Verify(verify)))]
    });
    assert_eq!((verifies, bob.report.reason()), (2, "authentication"));
}

#[test]
fn verification_gives_up_after_its_last_attempt() {
    let outcomes = tapped(&noisy(200_000, 0.01), |sender, output| match decode(&output) {
        Some(Wire::Verify(mut verify)) => {
            verify.hash[0] ^= 1;
            vec![(sender.peer(), encode(Wire::Verify(verify)))]
        }
        _ => vec![(sender.peer(), output)],
    });
    for outcome in outcomes {
        assert_eq!(outcome.report.reason(), "verification");
        let attempts = outcome.record.messages.iter().filter(|message| message.kind == "verify");
        assert_eq!(attempts.map(|message| message.leak_bits).collect::<Vec<_>>(), [52; 4]);
    }
}
