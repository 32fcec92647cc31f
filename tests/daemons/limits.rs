//! Past a limit comes a quick, clear refusal, and other clients are not held up.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::clients::{Rest, handshake, read_reply};
use crate::etsi::ENC;
use crate::support::*;

#[test]
fn connections_past_the_limit_are_told_so_and_strangers_hold_no_seat() {
    let mut pair = Pair::init(&[]);
    pair.alice.configure("store = ", "max_connections = 4\nstore = ");
    pair.start();
    let alice = Rest::new(&pair.alice, "application");
    let _silent: Vec<_> = (0..550).map(|_| TcpStream::connect(&alice.address).unwrap()).collect();
    assert_eq!(alice.get("/capabilities").code, 200);
    let mut seated = Vec::new();
    wait_until("all seats are taken", || {
        seated.push(handshake(&alice.address, alice.tls.clone()).unwrap());
        seated.len() >= 4 && alice.get("/capabilities").code != 200
    });
    alice.get("/capabilities").fails(503, "too many connections");
    drop(seated);
    wait_until("a seat is free", || alice.get("/capabilities").code == 200);
}

#[test]
fn slow_and_oversized_requests_are_ended() {
    let pair = Pair::running();
    let alice = Rest::new(&pair.alice, "application");
    let begin = |text: &str| {
        let mut stream = handshake(&alice.address, alice.tls.clone()).unwrap();
        stream.write_all(text.as_bytes()).unwrap();
        stream
    };
    let post = |length: usize| {
        format!("POST {ENC} HTTP/1.1\r\nConnection: close\r\nContent-Length: {length}\r\n\r\n")
    };
    let (mut slow_head, mut slow_body) = (begin("GET /capab"), begin(&(post(10) + "{")));
    let mut large = begin(&(post((1 << 20) + 1) + &" ".repeat((1 << 20) + 1)));
    read_reply(&mut large).unwrap().fails(400, "above 1048576 bytes");
    read_reply(&mut slow_body).unwrap().fails(400, "did not come in time");
    let ending = slow_head.read_to_end(&mut Vec::new()).err().map(|error| error.kind());
    assert_ne!(ending, Some(std::io::ErrorKind::WouldBlock), "the connection was left open");
}

#[test]
fn a_full_store_pushes_back_and_uncollected_keys_are_limited_and_expire() {
    let mut pair = Pair::init(&[]);
    pair.alice.configure_link("max_stored_bits = 50000");
    pair.bob.configure_link("max_uncollected_keys = 2\nexpiry_seconds = 4");
    pair.start();
    pair.distil(1, 100_000, 0.01);
    let files = pair.simulate(2, 50_000, 0.01);
    pair.alice.submit(2, &files[0], &[]).fails(1, "the key store is full");

    let alice = Rest::new(&pair.alice, "application");
    alice.get(&format!("{ENC}?number=3")).fails(503, "too many uncollected keys");
    let keys = pair.alice.draw(&["--number", "2", "--size", "16000"]);
    wait_until("the keys expire", || pair.bob.status()["uncollected_keys"] == 0);
    pair.bob.fetch(&keys).fails(1, "expired");
    pair.alice.submit(2, &files[0], &[]).json(0);
}
