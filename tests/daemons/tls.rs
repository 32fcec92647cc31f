//! Who gets through TLS, and how.

use std::fs;
use std::io::{Read, Write};
use std::sync::Arc;

use rustls::crypto::aws_lc_rs::{default_provider, kx_group};
use rustls::{ClientConfig, NamedGroup, ProtocolVersion, SupportedProtocolVersion};

use crate::clients::proto::peer_client::PeerClient;
use crate::clients::*;
use crate::support::*;

const STATUS: &str = "/api/v1/keys/bob/status";

fn limited(pair: &Pair, stem: &str, version: &'static SupportedProtocolVersion) -> ClientConfig {
    let mut provider = default_provider();
    provider.kx_groups = vec![kx_group::X25519, kx_group::SECP256R1];
    let (chain, key) = key_pair(&pair.alice.home.join(stem));
    let builder =
        ClientConfig::builder_with_provider(Arc::new(provider)).with_protocol_versions(&[version]);
    let builder = builder.unwrap().with_root_certificates(roots(pair.alice.get("ca").as_ref()));
    builder.with_client_auth_cert(chain, key).unwrap()
}

#[test]
fn the_link_is_hybrid_tls_13_and_only_rest_takes_12() {
    let pair = Pair::running();
    let peer = pair.alice.get("peer");
    let stream = handshake(peer, tls_as(&pair.alice, "../bob/node")).unwrap();
    assert_eq!(stream.conn.protocol_version(), Some(ProtocolVersion::TLSv1_3));
    assert_eq!(
        stream.conn.negotiated_key_exchange_group().unwrap().name(),
        NamedGroup::X25519MLKEM768
    );
    assert!(handshake(peer, limited(&pair, "../bob/node", &rustls::version::TLS13)).is_err());

    let old = limited(&pair, "application", &rustls::version::TLS12);
    assert!(handshake(pair.alice.get("grpc"), old.clone()).is_err());
    assert_eq!(Rest { address: pair.alice.get("rest").into(), tls: old }.get(STATUS).code, 200);
}

#[test]
fn strangers_and_plaintext_get_nothing() {
    let pair = Pair::running();
    let anonymous = trusting(&pair.alice);
    for tls in [anonymous.with_no_client_auth(), tls_as(&pair.alice, "../bob/application")] {
        assert!(
            Rest { address: pair.alice.get("rest").into(), tls }.send("GET", STATUS, "").is_err()
        );
    }
    for listener in ["peer", "grpc", "rest"] {
        let mut socket = std::net::TcpStream::connect(pair.alice.get(listener)).unwrap();
        socket.write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();
        let mut answer = Vec::new();
        let _ = socket.read_to_end(&mut answer);
        assert!(answer.len() < 16, "more than a TLS alert came");
    }
}

#[tokio::test]
async fn each_side_accepts_only_its_configured_peer() {
    let mut pair = Pair::with_key();
    let out = pair.bob.home.to_str().unwrap();
    pair.bob.run(&["cert", "issue", "--role", "node", "--name", "other", "--out", out]).json(0);
    pair.bob.run(&["cert", "issue", "--name", "bob-node", "--out", out]).json(0);
    for stem in ["../bob/other", "../bob/bob-node", "../bob/application"] {
        let channel = channel(pair.alice.get("peer"), tls_as(&pair.alice, stem)).await.unwrap();
        let refused = PeerClient::new(channel).link(tokio_stream::pending()).await.unwrap_err();
        assert_eq!(refused.code(), tonic::Code::PermissionDenied);
    }
    pair.bob.collect(&pair.alice.draw(&[]));

    pair.bob.stop();
    pair.bob.configure("peer_name = \"alice-node\"", "peer_name = \"localhost\"");
    pair.bob.start(&[]);
    wait_until("Bob refuses Alice", || pair.bob.log().contains("peer_name is \"localhost\""));
}

#[tokio::test]
async fn revoking_takes_effect_at_once_even_on_an_open_connection() {
    let pair = Pair::with_key();
    let mut keys = proto::keys_client::KeysClient::new(grpc_as(&pair.alice, "application").await);
    keys.get(proto::GetRequest::default()).await.unwrap();
    let out = pair.alice.home.to_str().unwrap();
    pair.alice.run(&["cert", "issue", "--name", "alice", "--out", out]).json(0);
    pair.alice.run(&["cert", "revoke", pair.alice.get("cert")]).json(0);

    let refused = keys.get(proto::GetRequest::default()).await.unwrap_err();
    assert_eq!(refused.code(), tonic::Code::Unauthenticated);
    Rest::new(&pair.alice, "application").get(STATUS).fails(401, "revoked");
    assert_eq!(Rest::new(&pair.alice, "alice").get(STATUS).code, 200);

    pair.bob.run(&["cert", "revoke", pair.alice.home.join("node.pem").to_str().unwrap()]).json(0);
    wait_until("Bob drops Alice", || pair.bob.status()["problem"].to_string().contains("revoked"));
}

#[test]
fn an_operators_own_authority_works_with_its_revocation_list() {
    use rcgen::*;
    let mut pair = Pair::init(&[]);
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
    for (serial, name) in [(1u64, "gateway"), (2, "retired"), (3, "unlisted")] {
        let key = KeyPair::generate().unwrap();
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, name);
        params.serial_number = Some(serial.into());
        let stem = pair.alice.home.join(name);
        fs::write(stem.with_extension("pem"), params.signed_by(&key, &authority).unwrap().pem())
            .unwrap();
        fs::write(stem.with_extension("key"), key.serialize_pem()).unwrap();
    }
    let past = date_time_ymd(2020, 1, 1);
    let retired = RevokedCertParams {
        serial_number: 2u64.into(),
        revocation_time: past,
        reason_code: None,
        invalidity_date: None,
    };
    let list = CertificateRevocationListParams {
        this_update: past,
        next_update: date_time_ymd(2999, 1, 1),
        crl_number: 1u64.into(),
        issuing_distribution_point: None,
        revoked_certs: vec![retired],
        key_identifier_method: KeyIdMethod::Sha256,
    };
    fs::write(pair.alice.home.join("own.crl"), list.signed_by(&authority).unwrap().pem().unwrap())
        .unwrap();
    let both = fs::read_to_string(pair.alice.get("ca")).unwrap() + &authority.pem();
    fs::write(pair.alice.get("ca"), both).unwrap();
    pair.alice
        .configure("[tls]", "[tls]\ncrl = \"own.crl\"\napplications = [\"gateway\", \"retired\"]");
    pair.start();

    assert_eq!(Rest::new(&pair.alice, "gateway").get(STATUS).body["master_SAE_ID"], "gateway");
    Rest::new(&pair.alice, "unlisted").get(STATUS).fails(401, "role");
    assert!(Rest::new(&pair.alice, "retired").send("GET", STATUS, "").is_err());
}
