//! Turns a socket into an encrypted stream, and finds out who is at its other end.

use std::io;
use std::pin::Pin;
use std::sync::Arc;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

use qdistill_site::trust::{Identity, Interface, Trust, tls};

pub(crate) trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

pub(super) type Secured = Box<dyn Duplex>;

/// The result of a handshake. A fault of TLS itself has the kind `InvalidData`. The inner error is
/// for a client that passed TLS, but whose certificate has no usable name.
type Outcome = io::Result<(Secured, io::Result<Identity>)>;

pub(crate) type Handshake =
    Arc<dyn Fn(TcpStream) -> Pin<Box<dyn Future<Output = Outcome> + Send>> + Send + Sync>;

pub(crate) fn by_certificate(trust: Arc<Trust>, interface: Interface) -> Handshake {
    Arc::new(move |socket| {
        let config = trust.listening(interface);
        Box::pin(async {
            let stream =
                TlsAcceptor::from(config.map_err(io::Error::other)?).accept(socket).await?;
            let identity = tls::peer_identity(stream.get_ref().1);
            Ok((Box::new(stream) as Secured, identity))
        })
    })
}
