//! SKIP, the Secure Key Integration Protocol, with certificates.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::{Method, StatusCode};
use axum::routing::any;
use serde_json::json;
use zeroize::Zeroizing;

use super::rest::{Answer, Call, Document, Fault};
use crate::link::{Key, limits};
use crate::node::Custody;
use crate::node::custody::Wanted;

const MAX_ENTROPY_BITS: u64 = 1 << 16;

pub(super) fn routes() -> Router<Arc<Custody>> {
    Router::new()
        .route("/capabilities", any(capabilities))
        .route("/key", any(new_key))
        .route("/key/{id}", any(key_by_id))
        .route("/entropy", any(entropy))
}

async fn capabilities(State(custody): State<Arc<Custody>>, call: Call) -> Answer {
    call.allow(&[Method::GET])?;
    let peers: Vec<&String> =
        custody.routes().iter().map(|route| &route.config.peer_name).collect();
    Ok(Document(json!({
        "entropy": true,
        "key": true,
        "algorithm": "BB84",
        "localSystemID": custody.name,
        "remoteSystemID": peers,
    })))
}

async fn new_key(State(custody): State<Arc<Custody>>, call: Call) -> Answer {
    call.allow(&[Method::GET])?;
    let peer = peer_application(&custody, &call)?.map(String::from);
    let wanted = Wanted { peer, size_bits: call.number("size")?, ..Wanted::default() };
    Ok(document(&custody.draw(&call.application, wanted).await?[0]))
}

async fn key_by_id(State(custody): State<Arc<Custody>>, call: Call) -> Answer {
    call.allow(&[Method::GET])?;
    let (master, ids) = (peer_application(&custody, &call)?, std::slice::from_ref(&call.tail));
    Ok(document(&custody.fetch(&call.application, master, ids).await?[0]))
}

async fn entropy(State(custody): State<Arc<Custody>>, call: Call) -> Answer {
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
        let mut bytes = Zeroizing::new(vec![0; bits.div_ceil(8) as usize]);
        custody.entropy.fill(&mut bytes).map(|()| bytes).map_err(|error| error.to_string())
    });
    let bytes = drawn.await.unwrap_or_else(|error| Err(error.to_string()));
    let bytes = bytes.map_err(|cause| Fault(StatusCode::SERVICE_UNAVAILABLE, cause))?;
    Ok(Document(json!({ "randomStr": hex::encode(&*bytes), "minentropy": 8 * bytes.len() })))
}

/// A system ID names a peer node, and stands for its link's default application. It may also name an application.
fn peer_application<'a>(custody: &'a Custody, call: &'a Call) -> Result<Option<&'a str>, Fault> {
    let Some(system) = call.parameter("remoteSystemID")? else { return Ok(None) };
    match custody.routes().iter().find(|route| route.config.peer_name == system) {
        Some(route) => Ok(Some(route.default_application())),
        None => Ok(Some(custody.route_to(Some(system))?.1)),
    }
}

fn document(key: &Key) -> Document {
    Document(json!({ "keyId": key.id.simple().to_string(), "key": hex::encode(&*key.bytes) }))
}
