//! Clients of our own making, built on the libraries rather than on the product's code.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::sync::Arc;

use hyper_util::rt::TokioIo;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use serde_json::Value;
use tonic::transport::{Channel, Endpoint};

use crate::support::{Key, PATIENCE, Site, keys_in};

/// The code that is generated from `proto/`.
pub mod proto {
    pub use qdistill_core::proto::*;
    pub use qdistill_site::grpc::*;
}

pub fn roots(ca: &Path) -> RootCertStore {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(ca).unwrap()).unwrap();
    roots
}

/// The certificate and key in `stem`.pem and `stem`.key.
pub fn key_pair(stem: &Path) -> (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>) {
    let chain = CertificateDer::pem_file_iter(stem.with_extension("pem")).unwrap();
    (
        chain.map(Result::unwrap).collect(),
        PrivateKeyDer::from_pem_file(stem.with_extension("key")).unwrap(),
    )
}

pub fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

pub fn trusting(
    site: &Site,
) -> rustls::ConfigBuilder<ClientConfig, rustls::client::WantsClientCert> {
    let builder =
        ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    builder.unwrap().with_root_certificates(roots(site.get("ca").as_ref()))
}

/// Trusts `site`, and presents the certificate `stem` from its folder.
pub fn tls_as(site: &Site, stem: &str) -> ClientConfig {
    let (chain, key) = key_pair(&site.home.join(stem));
    let builder = trusting(site);
    builder.with_client_auth_cert(chain, key).unwrap()
}

pub async fn channel(
    address: &str,
    mut tls: ClientConfig,
) -> Result<Channel, tonic::transport::Error> {
    tls.alpn_protocols = vec![b"h2".to_vec()];
    let connector = tokio_rustls::TlsConnector::from(Arc::new(tls));
    let address = address.to_owned();
    let connect = tower::service_fn(move |_| {
        let connector = connector.clone();
        let address = address.clone();
        async move {
            let socket = tokio::net::TcpStream::connect(address).await?;
            socket.set_nodelay(true)?;
            connector.connect("127.0.0.1".try_into().unwrap(), socket).await.map(TokioIo::new)
        }
    });
    Endpoint::from_static("http://127.0.0.1").connect_with_connector(connect).await
}

pub async fn grpc_as(site: &Site, stem: &str) -> Channel {
    channel(site.get("grpc"), tls_as(site, stem)).await.unwrap()
}

pub type TlsStream = StreamOwned<ClientConnection, TcpStream>;

pub fn handshake(address: &str, tls: ClientConfig) -> io::Result<TlsStream> {
    let mut socket = TcpStream::connect(address)?;
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.set_nodelay(true)?;
    let mut connection =
        ClientConnection::new(Arc::new(tls), "127.0.0.1".try_into().unwrap()).unwrap();
    connection.complete_io(&mut socket)?;
    Ok(StreamOwned::new(connection, socket))
}

/// HTTP/1.1, with a connection for each request.
#[derive(Clone)]
pub struct Rest {
    pub address: String,
    pub tls: ClientConfig,
}

#[derive(Debug)]
pub struct Reply {
    pub code: u16,
    pub head: String,
    pub body: Value,
}

impl Rest {
    pub fn new(site: &Site, stem: &str) -> Self {
        Self { address: site.get("rest").into(), tls: tls_as(site, stem) }
    }

    pub fn get(&self, path: &str) -> Reply {
        self.send("GET", path, "").unwrap()
    }

    pub fn post(&self, path: &str, body: &str) -> Reply {
        self.send("POST", path, body).unwrap()
    }

    pub fn send(&self, method: &str, path: &str, body: &str) -> io::Result<Reply> {
        let mut stream = handshake(&self.address, self.tls.clone())?;
        let head = format!(
            "{method} {path} HTTP/1.1\r\nHost: kme\r\nConnection: close\r\nContent-Length: {}",
            body.len()
        );
        stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes())?;
        read_reply(&mut stream)
    }
}

/// The sample whose name and labels begin with `start`, after the prefix `qdistill_`.
#[track_caller]
pub fn metric(site: &Site, start: &str) -> f64 {
    let mut socket = TcpStream::connect(site.get("metrics")).unwrap();
    socket.write_all(b"GET /metrics HTTP/1.1\r\nHost: node\r\n\r\n").unwrap();
    let text = io::read_to_string(socket).unwrap();
    let line = text.lines().find(|line| line.starts_with(&format!("qdistill_{start}")));
    line.unwrap_or_else(|| panic!("no {start} in {text}"))
        .rsplit(' ')
        .next()
        .unwrap()
        .parse()
        .unwrap()
}

pub fn read_reply(stream: &mut impl Read) -> io::Result<Reply> {
    let mut text = String::new();
    stream.read_to_string(&mut text)?;
    let (head, body) = text.split_once("\r\n\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
    assert!(head.contains("content-length") && head.contains("application/json"), "{text}");
    Ok(Reply {
        code: head[9..12].parse().unwrap(),
        head: head.into(),
        body: serde_json::from_str(body).unwrap_or_default(),
    })
}

impl Reply {
    #[track_caller]
    pub fn keys(&self) -> Vec<Key> {
        assert_eq!(self.code, 200, "{}", self.body);
        keys_in(&self.body)
    }

    /// Every error has a JSON body with a message.
    #[track_caller]
    pub fn fails(&self, code: u16, cause: &str) {
        let message = self.body["message"].as_str();
        assert!(
            self.code == code && message.is_some_and(|message| message.contains(cause)),
            "{self:?}"
        );
    }
}
