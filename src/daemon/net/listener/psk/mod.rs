//! TLS with pre-shared keys, through OpenSSL, since rustls has none. With no certificate and no
//! resumption, only a key can finish a handshake.

#[allow(unsafe_code, reason = "the openssl crate lacks these calls")]
mod tls13;

use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::sync::{Arc, LazyLock};

use openssl::bn::BigNum;
use openssl::dh::Dh;
use openssl::error::ErrorStack;
use openssl::ex_data::Index;
use openssl::ssl::{
    ClientHelloResponse, Ssl, SslContext, SslMethod, SslOptions, SslRef, SslSessionCacheMode,
    SslVersion,
};
use tokio_openssl::SslStream;

use super::handshake::{Handshake, Secured};
use qdistill_site::NodeError;
use qdistill_site::trust::{Psk, Trust};

/// The cipher suites for TLS 1.2. Those with forward secrecy come first.
const TLS_1_2: &str = "DHE-PSK-AES256-GCM-SHA384:DHE-PSK-AES256-CBC-SHA384:DHE-PSK-AES256-CBC-SHA:PSK-AES256-GCM-SHA384:PSK-AES256-CBC-SHA384";
/// A key of TLS 1.3 is used with one hash, which only the length of the client's binder shows.
const WITH_SHA_384: &str = "TLS_AES_256_GCM_SHA384";
const WITH_SHA_256: &str = "TLS_CHACHA20_POLY1305_SHA256:TLS_AES_128_GCM_SHA256";

static LOOKUP: LazyLock<Index<Ssl, Lookup>> =
    LazyLock::new(|| Ssl::new_ex_index().expect("there is memory"));

/// The search for one connection's pre-shared key.
struct Lookup {
    trust: Arc<Trust>,
    /// OpenSSL checks the last key that it was given. Under TLS 1.3 it does not say whose that was.
    found: Option<Arc<Psk>>,
    was_asked: bool,
}

pub(crate) fn by_psk(trust: Arc<Trust>) -> Result<Handshake, NodeError> {
    let context = context().map_err(NodeError::cannot("set up TLS with pre-shared keys"))?;
    let lacking: Vec<_> = TLS_1_2.split(':').filter(|suite| is_lacking(suite)).collect();
    if !lacking.is_empty() {
        tracing::warn!(
            "this system's OpenSSL lacks the suites {}, so a router with a pre-shared key must offer another. Under TLS 1.2, only DHE-PSK has forward secrecy",
            lacking.join(", ")
        );
    }
    Ok(Arc::new(move |socket| {
        let ssl = Ssl::new(&context);
        let lookup = Lookup { trust: trust.clone(), found: None, was_asked: false };
        Box::pin(async {
            let mut ssl = ssl?;
            ssl.set_ex_data(*LOOKUP, lookup);
            let mut stream = SslStream::new(ssl, socket)?;
            let outcome = Pin::new(&mut stream).accept().await;
            let lookup = stream.ssl().ex_data(*LOOKUP).ok_or(ErrorKind::NotFound)?;
            let cause = match (outcome, &lookup.found) {
                (Ok(()), Some(psk)) => {
                    let identity = psk.identity();
                    return Ok((Box::new(stream) as Secured, Ok(identity)));
                }
                (Err(error), _) if error.ssl_error().is_none() && !lookup.was_asked => {
                    return Err(error.into_io_error().unwrap_or(ErrorKind::UnexpectedEof.into()));
                }
                (_, Some(psk)) => {
                    format!("the client's key is not that of the psk {:?}, or it gave up", psk.id)
                }
                (_, None) if lookup.was_asked => "the client names no id of a [[psk]]".into(),
                (_, None) => {
                    "the client offers no pre-shared key, or no suite that is taken here".into()
                }
            };
            Err(io::Error::new(ErrorKind::InvalidData, cause))
        })
    }))
}

fn context() -> Result<SslContext, ErrorStack> {
    let mut context = SslContext::builder(SslMethod::tls_server())?;
    context.set_min_proto_version(Some(SslVersion::TLS1_2))?;
    context.set_options(
        SslOptions::CIPHER_SERVER_PREFERENCE
            | SslOptions::NO_TICKET
            | SslOptions::NO_RENEGOTIATION
            | SslOptions::NO_COMPRESSION,
    );
    context.set_session_cache_mode(SslSessionCacheMode::OFF);
    context.set_num_tickets(0)?;
    context.set_cipher_list(TLS_1_2)?;
    // Older routers take no larger group.
    let group = Dh::from_pqg(BigNum::get_rfc3526_prime_2048()?, None, BigNum::from_u32(2)?)?;
    context.set_tmp_dh(&group)?;
    context.set_psk_server_callback(|ssl, id, out| {
        let psk = look_up(ssl, id.unwrap_or_default());
        let copy = |psk: Arc<Psk>| {
            out.get_mut(..psk.key.len())?.copy_from_slice(&psk.key);
            Some(psk.key.len())
        };
        Ok(psk.and_then(copy).unwrap_or(0))
    });
    context.set_client_hello_callback(|ssl, _| {
        let is_384 = tls13::offered_keys(ssl).and_then(first_binder_len) == Some(48);
        tls13::set_suites(ssl, if is_384 { WITH_SHA_384 } else { WITH_SHA_256 })?;
        Ok(ClientHelloResponse::SUCCESS)
    });
    tls13::find_keys_with::<Finder>(&mut context);
    Ok(context.build())
}

/// Whether this system's OpenSSL lacks a suite. A hardened one may, and then drops it from a longer
/// list in silence.
fn is_lacking(suite: &str) -> bool {
    SslContext::builder(SslMethod::tls_server())
        .is_ok_and(|mut context| context.set_cipher_list(suite).is_err())
}

struct Finder;

impl tls13::Find for Finder {
    fn find(ssl: &mut SslRef, id: &[u8]) -> Option<Arc<Psk>> {
        look_up(ssl, id)
    }
}

fn look_up(ssl: &mut SslRef, id: &[u8]) -> Option<Arc<Psk>> {
    let lookup = ssl.ex_data_mut(*LOOKUP)?;
    lookup.found = lookup.trust.psk(id);
    lookup.was_asked = true;
    lookup.found.clone()
}

/// The extension has the IDs and then the binders, each list after its length in two bytes.
fn first_binder_len(extension: &[u8]) -> Option<u8> {
    let (ids_len, rest) = extension.split_first_chunk()?;
    rest.get(usize::from(u16::from_be_bytes(*ids_len)) + 2).copied()
}
