//! The gRPC services, from a client generated from `proto/`.

use tonic::Code;
use tonic_health::pb::health_client::HealthClient;
use tonic_reflection::pb::v1 as reflection;

use crate::clients::grpc_as;
use crate::clients::proto::ingest_client::IngestClient;
use crate::clients::proto::keys_client::KeysClient;
use crate::clients::proto::status_client::StatusClient;
use crate::clients::proto::*;
use crate::support::Pair;

fn batch(number: u64, bits: u64, chunks: &[&[u8]]) -> Vec<SubmitRequest> {
    let header = Some(BatchHeader { number, bits, ..Default::default() });
    let chunks = chunks
        .iter()
        .map(|data| SubmitRequest { data: data.to_vec().into(), ..Default::default() });
    [SubmitRequest { header, ..Default::default() }].into_iter().chain(chunks).collect()
}

#[tokio::test]
async fn each_certificate_has_only_its_role() {
    let pair = Pair::with_key();
    let stored = pair.stored_bits();
    for stem in ["application", "node"] {
        let mut ingest = IngestClient::new(grpc_as(&pair.alice, stem).await);
        let refused = ingest.submit(tokio_stream::iter(batch(2, 8, &[&[1]]))).await.unwrap_err();
        assert_eq!(refused.code(), Code::PermissionDenied);
    }
    for stem in ["device", "node"] {
        let mut keys = KeysClient::new(grpc_as(&pair.alice, stem).await);
        assert_eq!(
            keys.get(GetRequest::default()).await.unwrap_err().code(),
            Code::PermissionDenied
        );
        assert_eq!(
            keys.stream(GetRequest::default()).await.unwrap_err().code(),
            Code::PermissionDenied
        );
        assert_eq!(
            keys.fetch(FetchRequest::default()).await.unwrap_err().code(),
            Code::PermissionDenied
        );
    }
    let status =
        StatusClient::new(grpc_as(&pair.alice, "device").await).get(StatusRequest {}).await;
    assert_eq!(status.unwrap().into_inner().links[0].stored_bits, stored);
}

#[tokio::test]
async fn a_malformed_stream_is_refused_whole() {
    let pair = Pair::running();
    let mut ingest = IngestClient::new(grpc_as(&pair.alice, "device").await);
    let mut misdirected = batch(1, 8, &[&[1]]);
    misdirected[0].header.as_mut().unwrap().link = "elsewhere".into();
    let cases = [
        (vec![], "must have the header"),
        (batch(1, 0, &[]), "must have 1 to"),
        (batch(1, u64::MAX, &[&[1]]), "must have 1 to"),
        (batch(1, 1 << 30, &[&[1]]), "only 1 came"),
        (batch(1, 16, &[&[1], &[2, 3]]), "more came"),
        (batch(1, 12, &[&[1, 0xf8]]), "not padded"),
        (batch(u64::MAX, 8, &[&[1]]), "below 2^63"),
        ([batch(1, 16, &[&[1]]), batch(2, 8, &[&[1]])].concat(), "only the first"),
        (misdirected, "one of: alice-bob"),
    ];
    for (messages, cause) in cases {
        let refused = ingest.submit(tokio_stream::iter(messages)).await.unwrap_err();
        assert!(
            refused.code() == Code::InvalidArgument && refused.message().contains(cause),
            "{refused}"
        );
    }
    ingest.submit(tokio_stream::iter(batch(1, 12, &[&[1], &[], &[0xf0]]))).await.unwrap();
    assert_eq!(pair.alice.status()["queued_bits"], 12);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_can_wait_for_key_or_take_a_stream_of_it() {
    let pair = Pair::running();
    let mut alice = KeysClient::new(grpc_as(&pair.alice, "application").await);
    let mut bob = KeysClient::new(grpc_as(&pair.bob, "application").await);
    let brief = alice.get(GetRequest { wait_ms: 150, ..Default::default() }).await.unwrap_err();
    assert_eq!(brief.code(), Code::ResourceExhausted);
    let mut invalid =
        alice.stream(GetRequest { size_bits: 7, ..Default::default() }).await.unwrap();
    assert_eq!(invalid.get_mut().message().await.unwrap_err().code(), Code::InvalidArgument);

    let mut patient = alice.clone();
    let waiting = tokio::spawn(async move {
        patient.get(GetRequest { wait_ms: 100_000, ..Default::default() }).await
    });
    let request = GetRequest { number: 2, size_bits: 4096, ..Default::default() };
    let mut stream = alice.stream(request).await.unwrap().into_inner();
    pair.distil(1, 100_000, 0.01);
    let mut keys = waiting.await.unwrap().unwrap().into_inner().keys;
    // The second block is needed for the last of these.
    pair.distil(2, 100_000, 0.01);
    for _ in 0..12 {
        keys.extend(stream.message().await.unwrap().unwrap().keys);
    }
    let key_ids = keys.iter().map(|key| key.key_id.clone()).collect();
    let fetched = bob.fetch(FetchRequest { key_ids, ..Default::default() }).await.unwrap();
    assert_eq!((keys.len(), fetched.into_inner().keys), (25, keys));
}

#[tokio::test]
async fn health_and_reflection_describe_the_services() {
    let pair = Pair::running();
    let channel = grpc_as(&pair.bob, "device").await;
    for service in ["", "qdistill.v1.Keys"] {
        let request = tonic_health::pb::HealthCheckRequest { service: service.into() };
        let health = HealthClient::new(channel.clone()).check(request).await.unwrap();
        assert_eq!(health.get_ref().status().as_str_name(), "SERVING");
    }
    let list = reflection::server_reflection_request::MessageRequest::ListServices(String::new());
    let request =
        reflection::ServerReflectionRequest { host: String::new(), message_request: Some(list) };
    let mut client = reflection::server_reflection_client::ServerReflectionClient::new(channel);
    let mut replies = client.server_reflection_info(tokio_stream::once(request)).await.unwrap();
    let listed = format!("{:?}", replies.get_mut().message().await.unwrap());
    assert!(
        ["Ingest", "Keys", "Status"]
            .iter()
            .all(|name| listed.contains(&format!("qdistill.v1.{name}")))
    );
}
