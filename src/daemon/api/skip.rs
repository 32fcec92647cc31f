//! SKIP, the Secure Key Integration Protocol.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::{Method, StatusCode};
use axum::routing::any;
use serde_json::json;

use super::gateway::Gateway;
use super::gateway::{Master, Wanted};
use super::rest::{Answer, Call, Document, Fault};
use crate::links::Route;
use qdistill_core::bits::WipedBytes;
use qdistill_link::{Key, Refusal, limits};
use qdistill_site::config::SKIP_ID_BYTES;

const MAX_ENTROPY_BITS: u64 = 1 << 16;

pub(super) fn routes() -> Router<Arc<Gateway>> {
    Router::new()
        .route("/capabilities", any(capabilities))
        .route("/key", any(new_key))
        .route("/key/{id}", any(key_by_id))
        .route("/entropy", any(entropy))
}

async fn capabilities(State(gateway): State<Arc<Gateway>>, call: Call) -> Answer {
    call.allow(&[Method::GET])?;
    let peers: Vec<&String> =
        gateway.routes().iter().map(|route| &route.config.peer_name).collect();
    Ok(Document(json!({
        "entropy": true,
        "key": true,
        "algorithm": "BB84",
        "localSystemID": gateway.name,
        "remoteSystemID": peers,
    })))
}

async fn new_key(State(gateway): State<Arc<Gateway>>, call: Call) -> Answer {
    call.allow(&[Method::GET])?;
    let (peer, for_node) = match system(&gateway, &call)? {
        Master::Application(id) => (id, false),
        Master::Node(name) => (route_to_node(&gateway, name).map(Route::default_application), true),
    };
    let wanted = Wanted {
        peer: peer.map(String::from),
        for_node,
        size_bits: call.bits(&gateway, call.number("size")?),
        ..Wanted::default()
    };
    Ok(document(&gateway.draw(&call.application, wanted).await.map_err(fault)?[0]))
}

async fn key_by_id(State(gateway): State<Arc<Gateway>>, call: Call) -> Answer {
    call.allow(&[Method::GET])?;
    let master = system(&gateway, &call)?;
    let ids = std::slice::from_ref(&call.tail);
    Ok(document(&gateway.fetch(&call.application, master, ids).await.map_err(fault)?[0]))
}

async fn entropy(State(gateway): State<Arc<Gateway>>, call: Call) -> Answer {
    call.allow(&[Method::GET])?;
    let bits = call.number("minentropy")?.unwrap_or(limits::DEFAULT_KEY_BITS);
    if !(1..=MAX_ENTROPY_BITS).contains(&bits) {
        return Err(Fault::bad(format!(
            "minentropy is {bits}, but must be from 1 to {MAX_ENTROPY_BITS}"
        )));
    }
    // A hardware generator may be slow, and the blocks need it more than any number of callers do.
    static TURN: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());
    let turn = TURN.lock().await;
    let drawn = tokio::task::spawn_blocking(move || {
        let _turn = turn;
        let mut bytes = WipedBytes::zeros(bits.div_ceil(8) as usize);
        gateway.entropy.fill(&mut bytes).map(|()| bytes).map_err(|error| error.to_string())
    });
    let bytes = drawn.await.unwrap_or_else(|error| Err(error.to_string()));
    let bytes = bytes.map_err(|cause| Fault(StatusCode::SERVICE_UNAVAILABLE, cause))?;
    Ok(Document(json!({ "randomStr": hex::encode(&*bytes), "minentropy": 8 * bytes.len() })))
}

/// A system ID names a peer node, whichever of its applications the router is. It may also name one of them.
fn system<'a>(gateway: &'a Gateway, call: &'a Call) -> Result<Master<'a>, Fault> {
    let Some(id) = call.parameter("remoteSystemID")? else { return Ok(Master::Application(None)) };
    if route_to_node(gateway, id).is_some() {
        return Ok(Master::Node(id));
    }
    match gateway.route_to(Some(id)) {
        Ok((_, application)) => Ok(Master::Application(Some(application))),
        Err(unknown) => whole_name(gateway, id).map(Master::Node).ok_or(unknown.into()),
    }
}

/// The one peer node of whose longer name a client has kept only the part that it must.
fn whole_name<'a>(gateway: &'a Gateway, part: &str) -> Option<&'a str> {
    let names = gateway.routes().iter().map(|route| &route.config.peer_name[..]);
    let mut fitting = names.filter(|name| part.len() == SKIP_ID_BYTES && name.starts_with(part));
    let first = fitting.next()?;
    fitting.all(|other| other == first).then_some(first)
}

/// SKIP has a code of its own for a key that could not be read or erased.
fn fault(refusal: Refusal) -> Fault {
    match refusal {
        Refusal::Stopped(_) => Fault(StatusCode::INTERNAL_SERVER_ERROR, refusal.to_string()),
        other => other.into(),
    }
}

fn route_to_node<'a>(gateway: &'a Gateway, name: &str) -> Option<&'a Route> {
    gateway.routes().iter().find(|route| route.config.peer_name == name)
}

fn document(key: &Key) -> Document {
    Document(json!({ "keyId": key.id.simple().to_string(), "key": hex::encode(&*key.bytes) }))
}
