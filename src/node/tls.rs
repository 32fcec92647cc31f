//! Mutual TLS. There is no plaintext mode, and no connection without a client certificate.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use hyper_util::rt::TokioIo;
use rustls::client::danger::ServerCertVerifier;
use rustls::client::{Resumption, WebPkiServerVerifier};
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{
    CertificateDer, CertificateRevocationListDer, PrivateKeyDer, ServerName, UnixTime,
};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, CommonState, RootCertStore, ServerConfig, SupportedProtocolVersion};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tonic::transport::{Channel, Endpoint};

use super::listener::{KEEP_ALIVE, KEEP_ALIVE_TIMEOUT, MAX_FRAME, STREAM_WINDOW};
use super::{Config, Identity, Kind, LinkConfig, NodeError, Protocol, Registry};

/// All of a node's TLS settings, which are replaced together when they are reloaded.
pub(super) struct Bundle {
    pub(super) name: String,
    pub(super) grpc: Arc<ServerConfig>,
    pub(super) rest: Arc<ServerConfig>,
    pub(super) links: Vec<LinkTls>,
    /// Each certificate file in use, and when its first certificate expires.
    pub(super) expiries: Vec<(PathBuf, i64)>,
}

pub(super) struct LinkTls {
    pub(super) listening: Arc<ServerConfig>,
    pub(super) dialling: Arc<ClientConfig>,
}

impl Bundle {
    pub(super) fn load(config: &Config) -> Result<Self, NodeError> {
        let tls = &config.tls;
        let own = Credentials::load(&tls.cert, &tls.key)?;
        let link = |link: &LinkConfig| {
            let (ca, crl) = (&link.peer_ca, link.peer_crl.as_deref());
            Ok(LinkTls {
                listening: own.server(ca, crl, Protocol::Peer)?,
                dialling: own.client(ca, crl, Protocol::Peer)?,
            })
        };
        let expiry = |path: &PathBuf| {
            let parsed = |der: &CertificateDer| {
                Some(
                    x509_parser::parse_x509_certificate(der)
                        .ok()?
                        .1
                        .validity()
                        .not_after
                        .timestamp(),
                )
            };
            Ok((path.clone(), read_all(path)?.iter().filter_map(parsed).min().unwrap_or_default()))
        };
        let files =
            [&tls.cert, &tls.ca].into_iter().chain(config.links.iter().map(|link| &link.peer_ca));
        Ok(Self {
            name: identity_in(&tls.cert)?.name,
            grpc: own.server(&tls.ca, tls.crl.as_deref(), Protocol::Grpc)?,
            rest: own.server(&tls.ca, tls.crl.as_deref(), Protocol::Rest)?,
            links: config.links.iter().map(link).collect::<Result<_, NodeError>>()?,
            expiries: files.map(expiry).collect::<Result<_, NodeError>>()?,
        })
    }
}

/// Checks a certificate of this node as a handshake with it would, and its role.
pub(super) fn verify(
    config: &Config,
    cert: &Path,
    key: &Path,
    kind: Kind,
) -> Result<(), NodeError> {
    Credentials::load(cert, key)?;
    let (identity, chain) = (identity_in(cert)?, read_all::<CertificateDer>(cert)?);
    let (ca, crl, now) = (&config.tls.ca, config.tls.crl.as_deref(), UnixTime::now());
    let refused = |error: rustls::Error| {
        NodeError::in_file(cert)(format!("{} does not vouch for it ({error})", ca.display()))
    };
    client_verifier(ca, crl)?.verify_client_cert(&chain[0], &chain[1..], now).map_err(refused)?;
    if kind == Kind::Node {
        let name =
            ServerName::try_from(identity.name.as_str()).map_err(NodeError::in_file(cert))?;
        server_verifier(ca, crl)?
            .verify_server_cert(&chain[0], &chain[1..], &name, &[], now)
            .map_err(refused)?;
    }
    Registry::new(&config.tls).authorize(&identity, &[kind]).map_err(NodeError::in_file(cert))
}

/// A certificate chain with its private key.
pub(super) struct Credentials {
    key: Arc<SingleCertAndKey>,
}

impl Credentials {
    pub(super) fn load(cert: &Path, key: &Path) -> Result<Self, NodeError> {
        let chain = read_all::<CertificateDer>(cert)?;
        let private = PrivateKeyDer::from_pem_file(key).map_err(NodeError::in_file(key))?;
        let certified = CertifiedKey::from_der(chain, private, &aws_lc_rs::default_provider())
            .map_err(|error| format!("it is no usable key for {} ({error})", cert.display()))
            .map_err(NodeError::in_file(key))?;
        Ok(Self { key: Arc::new(certified.into()) })
    }

    /// For a listener whose clients `ca` vouches for.
    fn server(
        &self,
        ca: &Path,
        crl: Option<&Path>,
        protocol: Protocol,
    ) -> Result<Arc<ServerConfig>, NodeError> {
        let mut config = ServerConfig::builder_with_provider(provider(protocol))
            .with_protocol_versions(versions(protocol))
            .map_err(NodeError::cannot("set up TLS"))?
            .with_client_cert_verifier(client_verifier(ca, crl)?)
            .with_cert_resolver(self.key.clone());
        config.alpn_protocols = alpn(protocol);
        // A resumed session would skip the check of the certificate.
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        Ok(Arc::new(config))
    }

    /// For dialling a server that `ca` vouches for.
    pub(super) fn client(
        &self,
        ca: &Path,
        crl: Option<&Path>,
        protocol: Protocol,
    ) -> Result<Arc<ClientConfig>, NodeError> {
        let mut config = ClientConfig::builder_with_provider(provider(protocol))
            .with_protocol_versions(versions(protocol))
            .map_err(NodeError::cannot("set up TLS"))?
            .with_webpki_verifier(server_verifier(ca, crl)?)
            .with_client_cert_resolver(self.key.clone());
        config.alpn_protocols = alpn(protocol);
        config.resumption = Resumption::disabled();
        Ok(Arc::new(config))
    }
}

/// Opens one gRPC connection to the node called `name`, whatever `address` leads there.
pub(super) async fn connect(
    config: Arc<ClientConfig>,
    address: &str,
    name: &str,
    patience: Duration,
) -> io::Result<(Channel, Identity)> {
    let name = ServerName::try_from(name.to_owned()).map_err(io::Error::other)?;
    let socket = tokio::time::timeout(patience, TcpStream::connect(address)).await??;
    socket.set_nodelay(true)?;
    let handshake = TlsConnector::from(config).connect(name, socket);
    let stream = tokio::time::timeout(KEEP_ALIVE_TIMEOUT, handshake).await??;
    let identity = peer_identity(stream.get_ref().1)?;
    // The channel gets this one stream, and so cannot reconnect behind the caller's back.
    let mut stream = Some(TokioIo::new(stream));
    let connector = tower::service_fn(move |_| {
        std::future::ready(stream.take().ok_or(io::Error::from(io::ErrorKind::NotConnected)))
    });
    let endpoint = Endpoint::from_static("http://qdistill")
        .http2_keep_alive_interval(KEEP_ALIVE)
        .keep_alive_timeout(KEEP_ALIVE_TIMEOUT)
        .max_frame_size(MAX_FRAME)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(STREAM_WINDOW);
    Ok((endpoint.connect_with_connector(connector).await.map_err(io::Error::other)?, identity))
}

/// Whom a finished handshake has verified.
pub(super) fn peer_identity(connection: &CommonState) -> io::Result<Identity> {
    let certificate = connection.peer_certificates().and_then(<[_]>::first);
    certificate.and_then(Identity::of).ok_or_else(|| io::Error::other(NO_NAME))
}

/// Whom the first certificate in a PEM file names.
pub(super) fn identity_in(path: &Path) -> Result<Identity, NodeError> {
    let chain = read_all::<CertificateDer>(path)?;
    chain.first().and_then(Identity::of).ok_or(NO_NAME).map_err(NodeError::in_file(path))
}

const NO_NAME: &str = "the certificate must have exactly one common name";

/// The two daemons use only the hybrid post-quantum key exchange. Other clients may be older.
fn provider(protocol: Protocol) -> Arc<CryptoProvider> {
    let mut provider = aws_lc_rs::default_provider();
    if protocol == Protocol::Peer {
        provider.kx_groups = vec![aws_lc_rs::kx_group::X25519MLKEM768];
    }
    Arc::new(provider)
}

/// ETSI GS QKD 014 requires TLS 1.2 to work.
fn versions(protocol: Protocol) -> &'static [&'static SupportedProtocolVersion] {
    static VERSIONS: [&SupportedProtocolVersion; 2] = [&TLS13, &TLS12];
    if protocol == Protocol::Rest { &VERSIONS } else { &VERSIONS[..1] }
}

fn alpn(protocol: Protocol) -> Vec<Vec<u8>> {
    vec![if protocol == Protocol::Rest { "http/1.1" } else { "h2" }.into()]
}

fn client_verifier(
    ca: &Path,
    crl: Option<&Path>,
) -> Result<Arc<dyn ClientCertVerifier>, NodeError> {
    let builder = WebPkiClientVerifier::builder_with_provider(roots(ca)?, provider(Protocol::Grpc));
    (builder.with_crls(revocations(crl)?).allow_unknown_revocation_status().build())
        .map_err(NodeError::in_file(crl.unwrap_or(ca)))
}

fn server_verifier(ca: &Path, crl: Option<&Path>) -> Result<Arc<WebPkiServerVerifier>, NodeError> {
    let builder = WebPkiServerVerifier::builder_with_provider(roots(ca)?, provider(Protocol::Grpc));
    (builder.with_crls(revocations(crl)?).allow_unknown_revocation_status().build())
        .map_err(NodeError::in_file(crl.unwrap_or(ca)))
}

fn roots(path: &Path) -> Result<Arc<RootCertStore>, NodeError> {
    let mut roots = RootCertStore::empty();
    for certificate in read_all(path)? {
        roots.add(certificate).map_err(NodeError::in_file(path))?;
    }
    Ok(Arc::new(roots))
}

/// With several authorities, some may have no list; their certificates then count as not revoked.
fn revocations(
    path: Option<&Path>,
) -> Result<Vec<CertificateRevocationListDer<'static>>, NodeError> {
    path.map_or(Ok(Vec::new()), read_all)
}

fn read_all<T: PemObject>(path: &Path) -> Result<Vec<T>, NodeError> {
    let items: Vec<T> =
        T::pem_file_iter(path).and_then(Iterator::collect).map_err(NodeError::in_file(path))?;
    if items.is_empty() {
        return Err(NodeError::in_file(path)("it holds no PEM block of the expected kind"));
    }
    Ok(items)
}
