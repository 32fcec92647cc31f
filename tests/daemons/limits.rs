//! Past a limit comes a quick, clear refusal, and other clients are not held up.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use tokio_stream::StreamExt;
use tokio_stream::wrappers::IntervalStream;

use crate::clients::proto::ingest_client::IngestClient;
use crate::clients::proto::status_client::StatusClient;
use crate::clients::proto::{BatchHeader, StatusRequest, SubmitRequest};
use crate::clients::{Rest, grpc_as, handshake, metric, read_reply};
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
    wait_until("the connection limit is reached", || {
        seated.push(handshake(&alice.address, alice.tls.clone()).unwrap());
        seated.len() >= 4 && alice.get("/capabilities").code != 200
    });
    alice.get("/capabilities").fails(503, "too many connections");
    drop(seated);
    wait_until("a connection is admitted again", || alice.get("/capabilities").code == 200);
}

#[tokio::test(flavor = "multi_thread")]
async fn one_certificate_may_take_every_seat_but_keeps_no_other_out() {
    let mut pair = Pair::init(&[]);
    pair.alice.configure("store = ", "max_connections = 16\nstore = ");
    pair.alice.start(&[]);
    let site = &pair.alice;
    let mut idle = Vec::new();
    let mut served = 0;
    for _ in 0..22 {
        let mut client = StatusClient::new(grpc_as(site, "device").await);
        served += usize::from(client.get(StatusRequest {}).await.is_ok());
        idle.push(client);
    }
    assert!((15..=16).contains(&served), "{served}");
    site.status();
    for _ in 0..6 {
        let mut client = StatusClient::new(grpc_as(site, "application").await);
        client.get(StatusRequest {}).await.unwrap();
        idle.push(client);
    }
    assert!(metric(site, "connections_refused_total{listener=\"grpc\",reason=\"share\"}") >= 12.0);
    assert_eq!(metric(site, "node_notices"), 1.0);
    assert_eq!(site.log().matches("\"alice-device\" has its share").count(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn trickling_holds_no_upload_back_and_a_slow_upload_still_ends() {
    let pair = Pair::running();
    let site = &pair.alice;
    let out = site.home.to_str().unwrap();
    site.run(&["cert", "issue", "--role", "device", "--name", "slow", "--out", out]).json(0);
    // After `burst` bytes, one more comes every 100 ms until there are `bytes`.
    let upload = |channel, number: u64, burst: usize, bytes: usize| {
        let header = Some(BatchHeader { number, bits: 8 * bytes as u64, ..Default::default() });
        let ticks = IntervalStream::new(tokio::time::interval(Duration::from_millis(100)));
        let rest =
            ticks.take(bytes - burst).map(|_| SubmitRequest { header: None, data: vec![7].into() });
        let all =
            tokio_stream::once(SubmitRequest { header, data: vec![7; burst].into() }).chain(rest);
        let mut client = IngestClient::<tonic::transport::Channel>::new(channel);
        tokio::spawn(async move { client.submit(all).await })
    };
    let slow = upload(grpc_as(site, "slow").await, 100, 100_000, 100_080);
    for number in 0..20 {
        let burst = if number < 10 { 100_000 } else { 1 };
        upload(grpc_as(site, "device").await, 200 + number, burst, 1 << 20);
    }
    site.submit(1, &pair.simulate(1, 1_000_000, 0.01)[0], &[]).json(0);
    slow.await.unwrap().unwrap();
}

#[test]
fn strangers_neither_push_out_a_slow_handshake_nor_fill_the_log() {
    let mut pair = Pair::init(&[]);
    pair.alice.start(&[]);
    let peer = pair.alice.get("peer");
    for _ in 0..100 {
        let mut socket = TcpStream::connect(peer).unwrap();
        socket.write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();
        let _ = socket.read_to_end(&mut Vec::new());
    }
    assert_eq!(pair.alice.log().matches("refused a connection").count(), 1);

    // The peer's greetings are answered, and more strangers than there is room for come before its replies.
    let tls = std::sync::Arc::new(crate::clients::tls_as(&pair.alice, "../bob/node"));
    let greet = |_| {
        let mut socket = TcpStream::connect(peer).unwrap();
        let name = "127.0.0.1".try_into().unwrap();
        let mut bob = rustls::ClientConnection::new(tls.clone(), name).unwrap();
        bob.write_tls(&mut socket).unwrap();
        socket.peek(&mut [0]).unwrap();
        (socket, bob)
    };
    // The losers are drawn by lot, so one greeting might survive by luck.
    let mut greetings: Vec<_> = (0..40).map(greet).collect();
    let _silent: Vec<_> = (0..600).map(|_| TcpStream::connect(peer).unwrap()).collect();
    wait_until("strangers are pushed out", || pair.alice.log().contains("too many handshakes"));
    let (mut socket, mut bob) = greetings.pop().unwrap();
    bob.complete_io(&mut socket).unwrap();
    wait_until("the peer is admitted", || {
        metric(&pair.alice, "connections{listener=\"peer/") == 1.0
    });
    for (socket, _) in &mut greetings {
        socket.set_nonblocking(true).unwrap();
        let ending = socket.read_to_end(&mut Vec::new()).map_err(|error| error.kind());
        assert_eq!(ending, Err(std::io::ErrorKind::WouldBlock), "a greeting was pushed out");
    }
}

#[test]
#[ignore = "slow; .ci/run runs it"]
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
    let mut slow_head = begin("GET /capab");
    let mut slow_body = begin(&(post(10) + "{"));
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
