//! SKIP.

use serde_json::json;

use crate::clients::Rest;
use crate::support::*;

#[test]
fn keys_pass_once_between_the_system_ids_that_capabilities_names() {
    let pair = Pair::with_key();
    let [alice, bob] = pair.sites().map(|site| Rest::new(site, "application"));
    let capabilities = alice.get("/capabilities").body;
    assert_eq!(
        (&capabilities["localSystemID"], &capabilities["remoteSystemID"]),
        (&json!("alice-node"), &json!(["bob-node"]))
    );
    assert!(capabilities["key"] == true && capabilities["entropy"] == true);

    for (query, digits) in
        [("?remoteSystemID=bob-node", 64), ("?remoteSystemID=bob&size=128", 32), ("", 64)]
    {
        let drawn = alice.get(&format!("/key{query}")).body;
        let id = drawn["keyId"].as_str().unwrap();
        assert_eq!(
            (hex::decode(id).unwrap().len(), drawn["key"].as_str().unwrap().len()),
            (16, digits)
        );
        let path = format!("/key/{}?remoteSystemID=alice-node", id.to_uppercase());
        assert_eq!(bob.get(&path).body, drawn);
        bob.get(&path).fails(400, "not found");
    }
    alice.get("/key?remoteSystemID=nobody").fails(400, "nobody");
    alice.get("/key?size=100").fails(400, "multiple of 8");
    alice.post("/key", "").fails(405, "only GET");
    bob.get("/key/xyz").fails(400, "UUID");
    Rest::new(&pair.alice, "device").get("/key").fails(401, "role");
}

#[test]
fn entropy_is_fresh_and_costs_no_key() {
    let pair = Pair::with_key();
    let alice = Rest::new(&pair.alice, "application");
    let stored = pair.stored_bits();
    assert_ne!(alice.get("/entropy").body["randomStr"], alice.get("/entropy").body["randomStr"]);
    let reply = alice.get("/entropy?minentropy=121").body;
    assert_eq!(
        (reply["randomStr"].as_str().unwrap().len(), &reply["minentropy"]),
        (32, &json!(128))
    );
    alice.get("/entropy?minentropy=99999999999").fails(400, "from 1 to");
    assert_eq!(pair.stored_bits(), stored);
}

#[test]
fn routers_that_are_not_the_default_applications_share_each_key_once() {
    let mut pair = Pair::init(&[]);
    for (site, name) in
        [(&pair.alice, "router-a"), (&pair.bob, "router-b"), (&pair.bob, "outsider")]
    {
        site.run(&["cert", "issue", "--name", name, "--out", site.home.to_str().unwrap()]).json(0);
    }
    pair.alice.configure("[\"bob\"]", "[\"bob\", \"router-b\"]");
    pair.start();
    pair.distil(1, 50_000, 0.01);
    let drawer = Rest::new(&pair.alice, "router-a");
    let router = Rest::new(&pair.bob, "router-b");
    let remote = |rest: &Rest| {
        rest.get("/capabilities").body["remoteSystemID"][0].as_str().unwrap().to_owned()
    };
    let path = |id: &str| format!("/key/{id}?remoteSystemID={}", remote(&router));

    let drawn = drawer.get(&format!("/key?remoteSystemID={}", remote(&drawer))).body;
    let fetch = path(drawn["keyId"].as_str().unwrap());
    Rest::new(&pair.bob, "outsider").get(&fetch).fails(401, "peer_applications");
    assert_eq!(router.get(&fetch).body, drawn);
    Rest::new(&pair.bob, "application").get(&fetch).fails(400, "not found");
    // A key that was drawn for one application by name is that one's alone.
    router.get(&path(&pair.alice.draw(&[])[0].id)).fails(401, "not drawn for this application");
}
