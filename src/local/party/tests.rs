use std::io::{self, Cursor};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::distill::Event;
use qdistill_core::events::Basis;
use qdistill_core::protocol::Estimate::Whole;
use qdistill_core::reconcile::Reconciler::Cascade;
use qdistill_sim::SiftedChannel;
use qdistill_sim::fixtures::{SOURCE, record, taggers};
use qdistill_sim::tags::{Entangled, Tagger};

type Meddler = Box<dyn FnMut(usize, &mut Vec<u8>) -> io::Result<()> + Send>;
type Results = [Result<Distilled, Error>; 2];

/// One end of a line. `meddle` sees each message that is sent there, with its number.
struct End {
    sender: Sender<Vec<u8>>,
    receiver: Receiver<Vec<u8>>,
    meddle: Meddler,
    sent: usize,
}

struct Link([(Party, End); 2]);

impl Transport for End {
    fn send(&mut self, mut message: Vec<u8>) -> io::Result<()> {
        self.sent += 1;
        // A cut line ends the peer's wait too.
        (self.meddle)(self.sent - 1, &mut message).inspect_err(|_| self.sender = channel().0)?;
        self.sender.send(message).map_err(io::Error::other)
    }

    fn receive(&mut self, _: usize) -> io::Result<Vec<u8>> {
        self.receiver.recv_timeout(Duration::from_secs(60)).map_err(io::Error::other)
    }
}

impl Link {
    fn new(options: &Options) -> Self {
        Self::of(Role::BOTH.map(|role| Party::new(role, options).unwrap()))
    }

    fn of([alice, bob]: [Party; 2]) -> Self {
        let (to_bob, from_alice) = channel();
        let (to_alice, from_bob) = channel();
        let end =
            |sender, receiver| End { sender, receiver, meddle: Box::new(|_, _| Ok(())), sent: 0 };
        Self([(alice, end(to_bob, from_bob)), (bob, end(to_alice, from_alice))])
    }

    fn run(&mut self, inputs: [Input; 2], secrets: [u64; 2]) -> Results {
        let [(alice, hers), (bob, his)] = &mut self.0;
        let [alices, bobs] = inputs;
        std::thread::scope(|scope| {
            let bob = scope.spawn(|| bob.distill(bobs, auth(secrets[1]), his));
            [alice.distill(alices, auth(secrets[0]), hers), bob.join().unwrap()]
        })
    }
}

fn auth(seed: u64) -> AuthKey {
    AuthKey::from_bytes(&ChaCha8Rng::seed_from_u64(seed).random::<[u8; 64]>()).unwrap()
}

fn sifted(error_rate: f64, seed: u64) -> [Input; 2] {
    SiftedChannel { error_rate, intercepted: 0.0 }.transmit(20_000, seed).map(Input::bits)
}

fn agreed([alice, bob]: Results) -> Distilled {
    let alice = alice.unwrap();
    let bob = bob.unwrap();
    assert!(alice.key == bob.key && alice.report.leak_bits == bob.report.leak_bits);
    assert_eq!(8 * alice.key.expose().len() as u64, alice.report.secret_bits);
    alice
}

fn errors(results: Results) -> [String; 2] {
    results.map(|result| result.unwrap_err().to_string())
}

#[test]
fn one_transport_carries_on_after_every_kind_of_failure() {
    for options in [Options::new(), Options::new().estimate(Whole).reconciler(Cascade)] {
        let mut link = Link::new(&options);
        agreed(link.run(sifted(0.02, 1), [1; 2]));
        let short = || Input::bits(qdistill_core::bits::Bits::zeros(5));
        let with = |side: usize, input| {
            let mut inputs = sifted(0.02, 9);
            inputs[side] = input;
            inputs
        };
        let mut resembling =
            SiftedChannel { error_rate: 0.02, intercepted: 0.0 }.transmit(20_000, 1);
        resembling.iter_mut().for_each(|bits| bits.flip(19_999));
        let resembling = resembling.map(Input::bits);
        let failures = [
            (sifted(0.3, 2), [2, 2], ["error-rate"; 2]),
            (sifted(0.02, 1), [3, 3], ["gave up before", "input was given before"]),
            (resembling, [10, 10], ["source-health"; 2]),
            (sifted(0.02, 3), [4, 5], ["its reason was authentication", "(authentication)"]),
            (sifted(0.02, 4), [1, 1], ["was given before"; 2]),
            (sifted(0.02, 4), [6, 5], ["gave up before", "was given before"]),
            (with(1, short()), [7, 7], ["Alice has 20000 bits and Bob 5"; 2]),
            (with(0, Input::file("/no/such/file")), [8, 8], ["/no/such/file", "gave up before"]),
            (with(1, short().format("wav")), [9, 9], ["gave up before", "unknown format"]),
        ];
        for (round, (inputs, secrets, causes)) in (100..).zip(failures) {
            let errors = errors(link.run(inputs, secrets));
            assert!(
                errors.iter().zip(causes).all(|(error, cause)| error.contains(cause)),
                "{errors:?}"
            );
            agreed(link.run(sifted(0.02, round), [round; 2]));
        }
    }
}

#[test]
fn bob_refuses_input_that_he_showed_to_a_false_alice() {
    let mut link = Link::new(&Options::new());
    let errors_of_eve = errors(link.run(sifted(0.02, 1), [7, 1]));
    assert!(errors_of_eve[1].contains("authentication"), "{errors_of_eve:?}");
    let [_, (bob, _)] = link.0;
    let mut link = Link::of([Party::new(Role::Alice, &Options::new()).unwrap(), bob]);
    assert!(errors(link.run(sifted(0.02, 1), [2; 2]))[1].contains("input was given before"));
}

#[test]
fn a_message_that_its_block_does_not_justify_is_refused() {
    for place in 0..5 {
        let mut link = Link::new(&Options::new());
        link.0[0].1.meddle = Box::new(move |number, message| {
            message.splice(..0, vec![0; usize::from(number == place) << 22]);
            Ok(())
        });
        assert!(errors(link.run(sifted(0.02, 1), [1; 2]))[1].contains("cannot be read"), "{place}");
    }
}

#[test]
fn other_options_and_equal_roles_are_named_on_both_sides() {
    let party = |role, options| Party::new(role, &options).unwrap();
    for (bob, cause) in [
        (party(Role::Bob, Options::new().eps_sec(1e-9)), "eps_sec is"),
        (party(Role::Bob, Options::new().pulsed(1e8, 4096)), "sync_pulses is"),
        (party(Role::Alice, Options::new()), "both sides have the role alice"),
    ] {
        let errors = errors(
            Link::of([party(Role::Alice, Options::new()), bob]).run(sifted(0.02, 1), [1; 2]),
        );
        assert!(errors.iter().all(|error| error.contains(cause)), "{errors:?}");
    }
}

#[test]
fn an_altered_or_lost_message_gives_alice_no_key_and_bob_one_only_if_it_was_his_tag() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    for (side, is_cut, place) in (0..120).map(|case| (case % 2, case % 4 < 2, case / 4)) {
        let mut link = Link::new(&Options::new());
        let random = rng.random::<u32>() as usize;
        let (sender, touched) = channel();
        link.0[side].1.meddle = Box::new(move |number, message| {
            // The greeting and the outline are not under the tags, and are read but loosely.
            if number != place || (number < 2 && !is_cut) {
                return Ok(());
            }
            sender.send(message[message.len() - 1] == 4).unwrap();
            let at = random / 8 % (message.len() - 1);
            message[at] ^= 1 << (random % 8);
            if is_cut { Err(io::ErrorKind::BrokenPipe.into()) } else { Ok(()) }
        });
        match (link.run(sifted(0.02, 1), [1; 2]), touched.try_recv()) {
            (results, Err(_)) => drop(agreed(results)),
            ([alice, bob], Ok(is_tag)) => {
                // A tag's encoding has spare bits, which decide nothing.
                let is_harmless = is_tag
                    && alice
                        .as_ref()
                        .ok()
                        .is_some_and(|hers| bob.as_ref().is_ok_and(|his| hers.key == his.key));
                assert!(
                    is_harmless
                        || (alice.is_err() && bob.is_ok() == (side == 1 && is_tag && !is_cut)),
                    "{side} {place}: {alice:?} {bob:?}"
                );
            }
        }
    }
}

#[test]
fn events_and_time_tags_make_keys() {
    let mut rng = ChaCha8Rng::seed_from_u64(2);
    let mut sent = Vec::new();
    let mut detected = Vec::new();
    for index in 0..100_000 {
        let bit = rng.random();
        let [hers, his] = [(); 2].map(|()| Basis::BOTH[rng.random_range(0..2)]);
        sent.push(Event::new(index, bit, hers));
        match rng.random_range(0..200) {
            0 => detected.push(Event::double_click(index, his)),
            1..100 => detected.push(Event::new(
                index,
                !bit ^ rng.random_bool(if his == hers { 0.01 } else { 0.5 }),
                his,
            )),
            _ => {}
        }
    }
    let count = detected.len() as u64;
    let options = Options::new().estimate(Whole).invert_bob();
    assert_eq!(
        agreed(Link::new(&options).run([sent, detected].map(Input::events), [1; 2]))
            .report
            .detections,
        count
    );

    let mut tags = [Vec::new(), Vec::new()];
    let taggers = [0.0, 1e-3].map(|offset| Tagger {
        offset,
        drift: offset / 100.0,
        jitter: 2e-10,
        ..Tagger::default()
    });
    let source = Entangled { pairs: 2e4, singles: 1e4, error_rate: 0.02 };
    let pairs = source.run(taggers, 1.0, 1, |sides| {
        tags.iter_mut()
            .zip(sides)
            .for_each(|(all, more)| all.extend(more.iter().map(|tag| (tag.time, tag.channel))));
        Ok::<_, ()>(())
    });
    let inputs =
        tags.map(|tags| Input::tags(tags).channels("1=Z0,2=Z1,3=X0,4=X1").dead_time_ns(50.0));
    let options = Options::new().estimate(Whole).offset_ns(1e6);
    let outcomes = Link::new(&options).run(inputs, [1; 2]);
    let names_hint = outcomes.each_ref().map(|outcome| {
        outcome
            .as_ref()
            .unwrap()
            .report
            .warnings
            .iter()
            .any(|warning| warning.contains("no effect on this side"))
    });
    assert_eq!(names_hint, [false, true]);
    let report = agreed(outcomes).report;
    let pairs = pairs.unwrap();
    let offset_ns = report.clocks.unwrap().offset_ns;
    assert!(
        report.detections.abs_diff(pairs) < 500 && (offset_ns - 1e6).abs() < 5.0,
        "{} of {pairs} at {offset_ns}",
        report.detections
    );
}

#[test]
fn passive_receivers_tell_no_size_before_both_nonces_and_a_forged_one_voids_secrecy() {
    const NONCE: u8 = 6;
    let (tags, _) = record(SOURCE, taggers(), 1.0, 1);
    let inputs = || {
        tags.each_ref().map(|tags| {
            let tags = tags.iter().map(|tag| (tag.time, tag.channel));
            Input::tags(tags).channels("1=Z0,2=Z1,3=X0,4=X1").dead_time_ns(50.0)
        })
    };
    let options = Options::new().estimate(Whole).x_share(0.5, 0.5).passive_splitter(0.5, 0.0);
    for (is_forged, secrecy) in [(false, "established"), (true, "not-established")] {
        let mut link = Link::new(&options);
        let (sender, sent) = channel();
        for (side, (_, end)) in link.0.iter_mut().enumerate() {
            let sender = sender.clone();
            end.meddle = Box::new(move |_, message| {
                let kind = message[message.len() - 1];
                message[0] ^= u8::from(is_forged && side == 0 && kind == NONCE);
                sender.send(kind).map_err(io::Error::other)
            });
        }
        let reports = link.run(inputs(), [1; 2]).map(|result| result.unwrap().report);
        assert!(reports.iter().all(|report| report.secrecy == secrecy), "{reports:?}");
        // Only the two greetings come before them.
        assert_eq!(sent.try_iter().skip(2).take(2).collect::<Vec<_>>(), [NONCE; 2]);
    }
}

#[test]
fn an_authentication_key_that_is_plainly_not_random_is_refused() {
    let mut half = [0xa7; 64];
    ChaCha8Rng::seed_from_u64(1).fill(&mut half[16..]);
    for bytes in [&[0; 64][..], &half, "0123456789abcdef".repeat(4).as_bytes(), &half[16..]] {
        assert!(matches!(AuthKey::from_bytes(bytes), Err(Error::Input(_))));
    }
}

#[test]
fn a_stream_gives_whole_messages_or_an_error() {
    let mut bytes = Vec::new();
    Framed::new(Cursor::new(&mut bytes)).send(vec![7, 8, 9]).unwrap();
    assert_eq!(bytes, [0, 0, 0, 0, 0, 0, 0, 3, 7, 8, 9]);
    let receive = |bytes: &[u8]| {
        Framed::new(Cursor::new(bytes.to_vec())).receive(1000).map_err(|error| error.kind())
    };
    assert_eq!(receive(&bytes), Ok(vec![7, 8, 9]));
    assert_eq!(receive(&bytes[..10]), Err(io::ErrorKind::UnexpectedEof));
    assert_eq!(receive(b"GET / HTTP/1.1\r\n"), Err(io::ErrorKind::InvalidData));
}
