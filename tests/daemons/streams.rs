//! `Keys.Stream` with a library that gives credit late. `tests/python` has grpcio, which gives it at once.

use std::time::{Duration, SystemTime};

use tonic::Code;

use crate::clients::grpc_as;
use crate::clients::proto::keys_client::KeysClient;
use crate::clients::proto::{FetchRequest, GetRequest};
use crate::support::*;

fn small_keys() -> GetRequest {
    GetRequest { size_bits: 64, ..Default::default() }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_that_is_not_read_stops_drawing_and_holds_up_no_other() {
    let pair = Pair::with_key();
    let mut alice = KeysClient::new(grpc_as(&pair.alice, "application").await);
    let mut idle = alice.stream(small_keys()).await.unwrap().into_inner();
    let mut busy = alice.stream(small_keys()).await.unwrap().into_inner();
    let mut keys = Vec::new();
    for _ in 0..300 {
        keys.extend(busy.message().await.unwrap().unwrap().keys);
    }
    drop(busy);
    let key_ids = keys.iter().map(|key| key.key_id.clone()).collect();
    let mut bob = KeysClient::new(grpc_as(&pair.bob, "application").await);
    let fetched = bob.fetch(FetchRequest { key_ids, ..Default::default() }).await.unwrap();
    assert_eq!(fetched.into_inner().keys, keys);
    // Left alone, the idle stream would have drawn all the rest.
    tokio::time::sleep(Duration::from_millis(500)).await;
    assert!(pair.stored_bits() > 10_000);
    assert!(pair.bob.status()["uncollected_keys"].as_u64().unwrap() <= 2 * 256);
    assert!(idle.message().await.unwrap().is_some());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_that_stays_full_is_reset_and_its_replies_show_their_age() {
    let mut pair = Pair::init(&[]);
    pair.sites().iter().for_each(|site| site.configure_link("expiry_seconds = 1"));
    pair.start();
    pair.distil(1, 50_000, 0.01);
    let mut alice = KeysClient::new(grpc_as(&pair.alice, "application").await);
    let mut stream = alice.stream(small_keys()).await.unwrap().into_inner();
    wait_until("the stream is reset", || pair.alice.log().contains("was reset"));
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64;
    let mut deadlines = Vec::new();
    let end = loop {
        match stream.message().await {
            Ok(reply) => deadlines.push(reply.unwrap().use_before_ms),
            Err(status) => break status,
        }
    };
    assert_eq!(end.code(), Code::Internal);
    assert!(deadlines.len() <= 256 && deadlines.first().is_none_or(|first| *first <= now));
}
