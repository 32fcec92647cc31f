//! ETSI GS QKD 014 v1.1.1.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::Method;
use axum::routing::any;
use base64::prelude::*;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::rest::{Answer, Call, Document, Fault, no_such_route};
use crate::link::{Key, limits};
use crate::node::Custody;
use crate::node::custody::Wanted;

pub(super) fn routes() -> Router<Arc<Custody>> {
    Router::new().route("/api/v1/keys/{*tail}", any(dispatch))
}

/// Unknown fields are ignored, since real clients send some.
#[derive(Default, Deserialize)]
struct KeyRequest {
    number: Option<u64>,
    size: Option<u64>,
    #[serde(rename = "additional_slave_SAE_IDs")]
    additional_slaves: Option<Vec<String>>,
    #[serde(default)]
    extension_mandatory: Value,
}

#[derive(Default, Deserialize)]
struct KeyIds {
    #[serde(rename = "key_IDs")]
    ids: Vec<KeyId>,
}

#[derive(Deserialize)]
struct KeyId {
    #[serde(rename = "key_ID")]
    id: String,
}

async fn dispatch(State(custody): State<Arc<Custody>>, call: Call) -> Answer {
    // Some clients leave a slash in an ID unescaped, so the ID is all before the last one.
    match call.tail.trim_end_matches('/').rsplit_once('/') {
        Some((slave, "status")) => status(&custody, &call, slave).await,
        Some((slave, "enc_keys")) => enc_keys(&custody, &call, slave).await,
        Some((master, "dec_keys")) => dec_keys(&custody, &call, master).await,
        _ => Err(no_such_route().await),
    }
}

async fn status(custody: &Custody, call: &Call, slave: &str) -> Answer {
    call.allow(&[Method::GET])?;
    let (route, _) = custody.route_to(Some(slave))?;
    // The last block may take the store past its limit, and clients insist on counts that fit and are ordered.
    let most = (route.config.max_stored_bits / limits::DEFAULT_KEY_BITS).clamp(1, i32::MAX as u64);
    let stored = route.status().await?.stored_bits / limits::DEFAULT_KEY_BITS;
    Ok(Document(json!({
        "source_KME_ID": custody.name,
        "target_KME_ID": route.config.peer_name,
        "master_SAE_ID": call.application.id(),
        "slave_SAE_ID": slave,
        "key_size": limits::DEFAULT_KEY_BITS,
        "stored_key_count": stored.min(most),
        "max_key_count": most,
        "max_key_per_request": limits::MAX_KEYS,
        "max_key_size": limits::MAX_KEY_BITS,
        "min_key_size": limits::MIN_KEY_BITS,
        "max_SAE_ID_count": limits::MAX_ADDITIONAL_SLAVES,
    })))
}

async fn enc_keys(custody: &Custody, call: &Call, slave: &str) -> Answer {
    call.allow(&[Method::GET, Method::POST])?;
    let request: KeyRequest = body(call)?;
    if names_an_extension(&request.extension_mandatory) {
        return Err(Fault::bad("not all extension_mandatory parameters are supported"));
    }
    let wanted = Wanted {
        peer: Some(slave.into()),
        additional: request.additional_slaves.unwrap_or_default(),
        number: request.number.or(call.number("number")?),
        size_bits: request.size.or(call.number("size")?),
        wait_ms: 0,
    };
    Ok(container(&custody.draw(&call.application, wanted).await?))
}

async fn dec_keys(custody: &Custody, call: &Call, master: &str) -> Answer {
    call.allow(&[Method::GET, Method::POST])?;
    let listed = body::<KeyIds>(call)?.ids.into_iter().map(|entry| entry.id);
    let ids: Vec<String> = listed.chain(call.parameters("key_ID").map(String::from)).collect();
    Ok(container(&custody.fetch(&call.application, Some(master), &ids).await?))
}

/// An empty body asks for the defaults.
fn body<T: DeserializeOwned + Default>(call: &Call) -> Result<T, Fault> {
    match call.body.trim_ascii().strip_prefix(b"\xef\xbb\xbf").unwrap_or(call.body.trim_ascii()) {
        [] => Ok(T::default()),
        text @ [b'{', ..] => serde_json::from_slice(text).map_err(|error| {
            // The parser's own message would repeat the client's text, at any length.
            let (line, column) = (error.line(), error.column());
            Fault::bad(match error.is_data() {
                true => format!(
                    "a field is missing or has a wrong value, at line {line}, column {column}"
                ),
                false => format!("the body is not valid JSON, at line {line}, column {column}"),
            })
        }),
        _ => Err(Fault::bad("the body must be a JSON object")),
    }
}

/// None is supported. The standard has a list of objects, and some clients send one bare object.
fn names_an_extension(value: &Value) -> bool {
    match value {
        Value::Null => false,
        Value::Array(entries) => entries.iter().any(names_an_extension),
        Value::Object(names) => !names.is_empty(),
        _ => true,
    }
}

fn container(keys: &[Key]) -> Document {
    let entry = |key: &Key| json!({ "key_ID": key.id.to_string(), "key": BASE64_STANDARD.encode(&*key.bytes) });
    Document(json!({ "keys": keys.iter().map(entry).collect::<Vec<_>>() }))
}
