use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::*;
use qdistill_core::bits::Bits;
use qdistill_core::events::Basis::{X, Z};
use qdistill_core::length::binary_entropy;
use qdistill_core::protocol::Estimate;
use qdistill_core::reconcile::Reconciler;
use qdistill_sim::SiftedChannel;

fn noisy(bits: usize, error_rate: f64) -> [Bits; 2] {
    SiftedChannel { error_rate, intercepted: 0.0 }.transmit(bits, bits as u64)
}

#[test]
fn bits_in_memory_and_a_file_s_contents_make_a_key_together() {
    let [alices, bobs] = noisy(50_000, 0.02);
    let errors = alices.distance(&bobs);
    let options = Options::new().estimate(Estimate::Whole);
    let Distilled { key, report } =
        distill(Input::bits(alices), Input::contents("bob.txt", bobs.to_string()), &options)
            .unwrap();
    assert_eq!(
        (report.corrected_errors, report.secret_bits),
        (errors as u64, 8 * key.expose().len() as u64)
    );
    assert_eq!(format!("{key:?}"), format!("Key({} bytes hidden)", key.expose().len()));

    let [alices, bobs] = noisy(50_000, 0.25).map(Input::bits);
    assert!(
        matches!(distill(alices, bobs, &options), Err(Error::NoKey(report)) if report.reason() == "error-rate")
    );
}

#[test]
fn each_slip_of_a_caller_is_named() {
    let bits = || Input::bits(noisy(1000, 0.0)[0].clone());
    let events = |list: &[Event]| Input::events(list.iter().copied());
    let plain = |index| Event::new(index, true, Z);
    let pulse = |index, level| Event::pulse(index, true, X, level);
    let tags = || Input::tags([(1, 1)]);
    let usual = Options::new;
    let map = "1=Z0,2=Z1,3=X0,4=X1";
    let laser = || usual().decoy(&[0.5, 0.1], &[0.5, 0.5]);
    let cases = [
        (Input::bits(Bits::default()), bits(), usual(), "there are 0 bits"),
        (Input::bits(Bits::zeros(999)), bits(), usual(), "Alice has 999 bits and Bob 1000"),
        (bits(), bits(), laser(), "a decoy source needs events"),
        (bits(), bits(), usual().decoy(&[0.1, 0.5], &[0.5, 0.5]), "intensit"),
        (bits(), bits(), usual().eps_sec(f64::NAN), "eps_sec"),
        (bits(), bits(), usual().x_share(0.6, 0.4), "x_share"),
        (bits(), bits(), usual().bit_bias(0.01), "only under the estimate"),
        (
            bits(),
            bits(),
            usual().estimate(Estimate::Whole).passive_splitter(0.5, f64::NAN),
            "dark_count",
        ),
        (bits(), bits(), usual().test_bits(1000), "test-bits is 1000"),
        (bits(), bits(), usual().invert_basis(X), "only in events"),
        (bits(), bits(), usual().pulsed(1e8, 4096), "only Bob has time tags"),
        (bits(), bits().format("wav"), usual(), "unknown format"),
        (bits(), bits().channels(map), usual().pulsed(1e8, 4096), "time tags are expected"),
        (bits(), Input::file("/no/such/file"), usual(), "/no/such/file"),
        (tags(), tags(), usual(), "need their channel map"),
        (tags().channels(map), tags(), usual(), "only Alice's input has channels"),
        (tags().channels("1=Z0"), tags().channels(map), usual(), "no channel for Z1"),
        (events(&[]), events(&[]), usual(), "no events"),
        (
            events(&[plain(2), plain(2)]),
            events(&[]),
            usual(),
            "event 1, counted from 0: the indices must rise",
        ),
        (events(&[plain(u64::MAX)]), events(&[]), usual(), "below 2^63"),
        (events(&[plain(0), pulse(1, 0)]), events(&[]), usual(), "or none"),
        (events(&[pulse(0, 3)]), events(&[]), laser(), "0, 1 or 2"),
        (events(&[pulse(0, 2)]), events(&[]), laser(), "numbered 0 to 1"),
        (events(&[plain(0)]), events(&[]), laser(), "the intensity of each"),
        (
            events(&[Event::double_click(0, Z)]),
            events(&[]),
            usual(),
            "only Bob lists double clicks",
        ),
        (events(&[plain(0)]), events(&[pulse(0, 1)]), usual(), "only Alice's events"),
        (events(&[plain(0)]), events(&[Event::cross_click(0)]), usual(), "passive_splitter"),
        (events(&[plain(0), plain(2)]), events(&[plain(1)]), usual(), "no such pulse"),
        (events(&[plain(0)]), bits(), usual(), "the same kind"),
    ];
    for (alice, bob, options, cause) in cases {
        let error = distill(alice, bob, &options).unwrap_err();
        assert!(
            matches!(&error, Error::Input(message) if message.contains(cause)),
            "{cause}: {error:?}"
        );
    }
}

#[test]
fn reconciling_alone_gives_alice_s_bits_and_leaks_no_less_than_it_must() {
    for reconciler in Reconciler::ALL {
        for (bits, rate, hint) in [
            (1, 0.0, None),
            (63, 0.1, Some(0.0)),
            (300, 0.05, Some(0.5)),
            (60_000, 0.03, None),
            (60_000, 0.03, Some(0.03)),
        ] {
            let [alices, bobs] = noisy(bits, rate);
            let done = reconcile(&alices, &bobs, reconciler, hint).unwrap();
            let errors = alices.distance(&bobs);
            assert!(*done.bits.expose() == alices && done.corrected_errors == errors as u64);
            let ideal = bits as f64 * binary_entropy(errors as f64 / bits as f64);
            assert!(
                (ideal + 52.0..1.25 * ideal + 600.0).contains(&(done.leak_bits as f64)),
                "{done:?}"
            );
        }
        let [alices, bobs] = noisy(20_000, 0.5);
        match reconcile(&alices, &bobs, reconciler, None) {
            Ok(done) => assert!(*done.bits.expose() == alices && done.leak_bits >= 20_000),
            Err(error) => assert!(matches!(error, Error::NoKey(report) if report.leak_bits > 0)),
        }
        assert!(matches!(
            reconcile(&alices, &Bits::zeros(1), reconciler, None),
            Err(Error::Input(_))
        ));
        assert!(matches!(
            reconcile(&alices, &bobs, reconciler, Some(f64::NAN)),
            Err(Error::Input(_))
        ));
    }
}

#[test]
fn a_thread_that_is_told_to_stop_gives_no_key() {
    let stopped = std::thread::spawn(|| {
        qdistill_core::cores::stop_when(Arc::new(AtomicBool::new(true)));
        let [alices, bobs] = noisy(50_000, 0.02).map(Input::bits);
        distill(alices, bobs, &Options::new())
    });
    assert!(stopped.join().is_err());
}
