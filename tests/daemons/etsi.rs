//! ETSI GS QKD 014, with the faults that users have reported of other servers.

use std::time::Duration;

use serde_json::json;

use crate::clients::Rest;
use crate::proxy::Proxy;
use crate::support::*;

pub const ENC: &str = "/api/v1/keys/bob/enc_keys";
pub const DEC: &str = "/api/v1/keys/alice/dec_keys";
const NOT_FOUND: &str = "one or more keys specified are not found on KME";

fn clients(pair: &Pair) -> [Rest; 2] {
    pair.sites().map(|site| Rest::new(site, "application"))
}

fn id_list(keys: &[Key]) -> String {
    json!({ "key_IDs": keys.iter().map(|key| json!({ "key_ID": key.id })).collect::<Vec<_>>() })
        .to_string()
}

#[test]
fn status_has_its_eleven_fields_and_never_counts_above_its_maximum() {
    let mut pair = Pair::init(&[]);
    pair.alice.configure_link("max_stored_bits = 25600");
    pair.start();
    pair.distil(1, 100_000, 0.01);
    let [alice, bob] = clients(&pair);
    let expected = json!({
        "source_KME_ID": "alice-node", "target_KME_ID": "bob-node",
        "master_SAE_ID": "alice", "slave_SAE_ID": "bob",
        "key_size": 256, "stored_key_count": 100, "max_key_count": 100, "max_key_per_request": 4096,
        "max_key_size": 8_388_608, "min_key_size": 64, "max_SAE_ID_count": 16,
    });
    assert_eq!(alice.get("/api/v1/keys/bob/status").body, expected);
    assert_eq!(
        bob.get("/api/v1/keys/%61lice/status").body["stored_key_count"],
        pair.stored_bits() / 256
    );
}

#[test]
fn every_get_and_post_form_works_with_sizes_in_bits() {
    let pair = Pair::with_key();
    let [alice, bob] = clients(&pair);
    let lenient = r#"{"number": 2, "size": null, "extension_mandatory": [], "extension_optional": {"abc_x": 1},
                      "additional_slave_SAE_IDs": [], "additional_target_sae_ids": []}"#;
    let forms = [
        (alice.get(ENC), 1, 32),
        (alice.get(&format!("{ENC}?number=3&size=128")), 3, 16),
        (alice.post(ENC, ""), 1, 32),
        (alice.post(ENC, "{}"), 1, 32),
        (alice.post(ENC, r#"{"size": 1024}"#), 1, 128),
        (alice.post(ENC, lenient), 2, 32),
    ];
    // None has been collected yet, and no later request may discard an earlier one's keys.
    for (reply, number, bytes) in forms {
        let keys = reply.keys();
        assert!(keys.len() == number && keys.iter().all(|key| key.bytes.len() == bytes));
        assert!(
            keys.iter().all(|key| uuid::Uuid::parse_str(&key.id).unwrap().to_string() == key.id)
        );
        let fetched = match number {
            1 => bob.get(&format!("{DEC}?key_ID={}", keys[0].id.to_uppercase())),
            _ => bob.post(DEC, &id_list(&keys)),
        };
        assert_eq!(fetched.keys(), keys);
        bob.post(DEC, &id_list(&keys)).fails(400, NOT_FOUND);
    }
    // One custody core: what one interface drew, another fetches.
    pair.alice.collect(&bob.get("/api/v1/keys/alice/enc_keys").keys());
}

#[test]
fn every_error_has_a_json_body_and_costs_no_key() {
    let pair = Pair::with_key();
    let [alice, bob] = clients(&pair);
    let stored = pair.stored_bits();
    let bodies = [
        (r#"{"size": 257}"#, 400, "size shall be a multiple of 8"),
        (r#"{"size": 32}"#, 400, "is in bits"),
        (r#"{"size": 18446744073709551608}"#, 400, "size is"),
        (r#"{"number": 0}"#, 400, "number is 0"),
        (r#"{"number": 4097}"#, 400, "from 1 to 4096"),
        (r#"{"number": 4096, "size": 8192}"#, 400, "at most 16777216 bits"),
        (r#"{"number": -1}"#, 400, "wrong value"),
        (r#"{"number": "2"}"#, 400, "wrong value"),
        (r#"{"number": 2"#, 400, "not valid JSON"),
        ("[2, 256]", 400, "JSON object"),
        (
            r#"{"extension_mandatory": [{"abc_route": "x"}]}"#,
            400,
            "not all extension_mandatory parameters are supported",
        ),
        (r#"{"extension_mandatory": {"abc_route": "x"}}"#, 400, "not all extension_mandatory"),
        (r#"{"additional_slave_SAE_IDs": ["nobody"]}"#, 400, "nobody"),
        (r#"{"number": 4096}"#, 503, "too little key"),
    ];
    for (body, code, cause) in bodies {
        alice.post(ENC, body).fails(code, cause);
    }
    alice.get(&format!("{ENC}?size=big")).fails(400, "whole number");
    alice.get(&format!("{ENC}?size=64&size=128")).fails(400, "twice");
    alice.get("/api/v1/keys/nobody/enc_keys").fails(400, "nobody");
    alice.get("/api/v1/keys/%ff/status").fails(400, "UTF-8");
    alice.get("/api/v1/keys/bob/other").fails(404, "no such route");
    alice.get("/").fails(404, "no such route");
    alice.send("PUT", ENC, "").unwrap().fails(405, "GET and POST");
    for (path, allowed) in [(ENC, "GET, POST"), ("/key", "GET")] {
        let head = alice.send("DELETE", path, "").unwrap().head;
        assert!(head.lines().any(|line| line == format!("allow: {allowed}")), "{head}");
    }
    assert_eq!(alice.send("HEAD", ENC, "").unwrap().code, 405);
    Rest::new(&pair.alice, "device").get(ENC).fails(401, "role");
    bob.get(DEC).fails(400, "must name");
    bob.get(&format!("{DEC}?key_ID=x")).fails(400, "UUID");
    bob.get(&format!("{DEC}?key_ID={}", uuid::Uuid::nil())).fails(400, NOT_FOUND);
    assert_eq!(pair.stored_bits(), stored);
}

#[test]
fn a_key_goes_only_to_the_applications_it_was_drawn_for_once_each() {
    let mut pair = Pair::init(&[]);
    for (site, name) in [(&pair.bob, "site/carol"), (&pair.bob, "mallory"), (&pair.alice, "dave")] {
        site.run(&["cert", "issue", "--name", name, "--out", site.home.to_str().unwrap()]).json(0);
    }
    pair.alice.configure("[\"bob\"]", "[\"bob\", \"site/carol\", \"mallory\"]");
    pair.start();
    pair.distil(1, 100_000, 0.01);
    let [alice, bob] = clients(&pair);
    let [carol, mallory] = ["site_carol", "mallory"].map(|stem| Rest::new(&pair.bob, stem));

    let shared = alice.post(ENC, r#"{"additional_slave_SAE_IDs": ["site/carol"]}"#).keys();
    let carols = alice.get("/api/v1/keys/site/carol/enc_keys").keys();
    mallory.post(DEC, &id_list(&shared)).fails(401, "not drawn for this application");
    bob.post(DEC, &id_list(&[shared.clone(), carols.clone()].concat())).fails(401, "not drawn");
    bob.post("/api/v1/keys/dave/dec_keys", &id_list(&shared)).fails(401, "not drawn");
    alice.post("/api/v1/keys/bob/dec_keys", &id_list(&shared)).fails(400, NOT_FOUND);
    for (slave, keys) in [(&bob, &shared), (&carol, &shared), (&carol, &carols)] {
        assert_eq!(&slave.post(DEC, &id_list(keys)).keys(), keys);
        slave.post(DEC, &id_list(keys)).fails(400, NOT_FOUND);
    }
    // Bob's configuration has never heard of Dave.
    let daves = Rest::new(&pair.alice, "dave").get(ENC).keys();
    assert_eq!(bob.post("/api/v1/keys/dave/dec_keys", &id_list(&daves)).keys(), daves);
}

#[test]
fn a_key_can_be_fetched_at_once_over_a_slow_link_and_never_again_after_a_restart() {
    let mut pair = Pair::init(&[]);
    let proxy = Proxy::to(pair.alice.get("peer"), Duration::from_millis(60));
    pair.alice.start(&[]);
    pair.bob.start(&["--peer", &proxy.address]);
    pair.distil(1, 50_000, 0.001);
    let [alice, bob] = clients(&pair);
    let mut keys = Vec::new();
    for (master, slave, from, to) in
        [(&bob, &alice, "bob", "alice"), (&alice, &bob, "alice", "bob")]
    {
        keys = master.get(&format!("/api/v1/keys/{to}/enc_keys")).keys();
        assert_eq!(
            slave.post(&format!("/api/v1/keys/{from}/dec_keys"), &id_list(&keys)).keys(),
            keys
        );
    }
    pair.bob.kill();
    wait_until("Alice notices", || pair.alice.status()["connected"] == false);
    alice.get(ENC).fails(503, "the link is down");
    pair.bob.start(&[]);
    bob.post(DEC, &id_list(&keys)).fails(400, NOT_FOUND);
}

#[test]
fn an_application_can_be_set_to_give_sizes_in_bytes() {
    let mut pair = Pair::init(&[]);
    pair.alice.configure("\nstore = ", "\nsizes_in_bytes = [\"alice\"]\nstore = ");
    pair.start();
    pair.distil(1, 50_000, 0.01);
    let [alice, bob] = pair.sites().map(|site| Rest::new(site, "application"));
    assert_eq!(alice.get("/api/v1/keys/bob/status").body["key_size"], 32);
    for reply in [
        alice.get("/api/v1/keys/bob/enc_keys?size=32"),
        alice.get("/api/v1/keys/bob/enc_keys"),
        alice.post("/api/v1/keys/bob/enc_keys", r#"{"size": 32}"#),
        bob.get("/api/v1/keys/alice/enc_keys?size=256"),
    ] {
        assert_eq!(reply.keys()[0].bytes.len(), 32);
    }
    assert_eq!(alice.get("/key?size=32").body["key"].as_str().unwrap().len(), 64);
    alice.get(&format!("/api/v1/keys/bob/enc_keys?size={}", 1u64 << 61 | 32)).fails(400, "size");
    bob.get("/api/v1/keys/alice/enc_keys?size=32").fails(400, "size");
}
