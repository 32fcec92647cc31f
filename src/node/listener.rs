//! Accepting TLS connections, within limits, and serving HTTP on them.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use axum::{Extension, Router};
use hyper::server::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use rustls::ServerConfig;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tower::Layer;

use super::{Identity, NodeError, tls};

pub(super) const KEEP_ALIVE: Duration = Duration::from_secs(5);
pub(super) const KEEP_ALIVE_TIMEOUT: Duration = Duration::from_secs(10);
/// Enough for 1 Gbit/s across a 60 ms round trip.
pub(super) const STREAM_WINDOW: u32 = 8 << 20;
/// For a handshake, a request's head, its body, or a chunk of a batch.
pub(super) const SLOW_CLIENT: Duration = Duration::from_secs(20);

/// Past this the oldest is dropped, so strangers who only open sockets cannot keep clients out.
const MAX_HANDSHAKES: usize = 512;
const MAX_STREAMS: u32 = 256;
/// How long a connection may go on after it has been told to end.
const GRACE: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Protocol {
    Peer,
    Grpc,
    Rest,
}

/// What every request knows about its connection.
#[derive(Clone)]
pub(super) struct Caller {
    pub(super) identity: Arc<Identity>,
    /// The connection is past the limit. It lives only long enough to be told so.
    pub(super) surplus: bool,
}

pub(super) struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    tls: TlsAcceptor,
    protocol: Protocol,
    seats: Arc<Semaphore>,
}

impl Listener {
    pub(super) async fn bind(
        address: &str,
        tls: Arc<ServerConfig>,
        protocol: Protocol,
        max_connections: u64,
    ) -> Result<Self, NodeError> {
        let failed = NodeError::cannot(format!("listen on {address}"));
        let socket = TcpListener::bind(address).await.map_err(&failed)?;
        let address = socket.local_addr().map_err(&failed)?;
        tracing::info!("listening on {address} ({protocol:?})");
        let seats = Arc::new(Semaphore::new(max_connections as usize));
        Ok(Self { socket, address, tls: tls.into(), protocol, seats })
    }

    pub(super) fn address(&self) -> SocketAddr {
        self.address
    }

    pub(super) async fn serve(self, router: Router, mut stopping: watch::Receiver<bool>) {
        let (mut handshakes, mut connections) = (JoinSet::new(), JoinSet::new());
        let mut pending: VecDeque<AbortHandle> = VecDeque::new();
        loop {
            tokio::select! {
                _ = stopping.changed() => break,
                Some(_) = connections.join_next() => {}
                Some(handshake) = handshakes.join_next() => {
                    if let Ok(Some((stream, identity))) = handshake {
                        let seat = self.seats.clone().try_acquire_owned().ok();
                        let client = Client { stream, identity, seat, protocol: self.protocol };
                        connections.spawn(client.converse(router.clone(), stopping.clone()));
                    }
                }
                accepted = self.socket.accept() => match accepted {
                    Ok((socket, from)) => {
                        pending.retain(|handshake| !handshake.is_finished());
                        if pending.len() >= MAX_HANDSHAKES && let Some(oldest) = pending.pop_front() {
                            oldest.abort();
                        }
                        pending.push_back(handshakes.spawn(shake_hands(self.tls.clone(), socket, from)));
                    }
                    Err(error) => {
                        tracing::warn!("cannot accept on {}: {error}", self.address);
                        sleep(Duration::from_millis(100)).await;
                    }
                },
            }
        }
        drop(self);
        while connections.join_next().await.is_some() {}
    }
}

async fn shake_hands(
    tls: TlsAcceptor,
    socket: TcpStream,
    from: SocketAddr,
) -> Option<(TlsStream<TcpStream>, Identity)> {
    let attempt = async {
        socket.set_nodelay(true)?;
        // A client that stops reading must not keep a reply, and the keys in it, in memory.
        #[cfg(target_os = "linux")]
        rustix::net::sockopt::set_tcp_user_timeout(&socket, SLOW_CLIENT.as_millis() as u32)?;
        let stream = timeout(SLOW_CLIENT, tls.accept(socket)).await??;
        let identity = tls::peer_identity(stream.get_ref().1)?;
        Ok::<_, std::io::Error>((stream, identity))
    };
    let note = |error: &std::io::Error| match error.kind() {
        // Port probes are not worth a warning.
        std::io::ErrorKind::InvalidData => {
            tracing::warn!("refused a connection from {from}: {error}")
        }
        _ => tracing::debug!("lost a connection from {from}: {error}"),
    };
    attempt.await.inspect_err(note).ok()
}

struct Client {
    stream: TlsStream<TcpStream>,
    identity: Identity,
    seat: Option<OwnedSemaphorePermit>,
    protocol: Protocol,
}

impl Client {
    async fn converse(self, router: Router, mut stopping: watch::Receiver<bool>) {
        let surplus = self.seat.is_none();
        let caller = Extension(Caller { identity: Arc::new(self.identity), surplus });
        let (io, service) =
            (TokioIo::new(self.stream), TowerToHyperService::new(caller.layer(router)));
        let time_is_up =
            async { if surplus { sleep(GRACE).await } else { drop(stopping.changed().await) } };
        if self.protocol == Protocol::Rest {
            let connection = http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(SLOW_CLIENT)
                .keep_alive(!surplus)
                .max_buf_size(64 << 10)
                .serve_connection(io, service);
            run_until(connection, time_is_up, |connection| connection.graceful_shutdown()).await;
        } else {
            let connection = http2::Builder::new(TokioExecutor::new())
                .timer(TokioTimer::new())
                .keep_alive_interval(KEEP_ALIVE)
                .keep_alive_timeout(KEEP_ALIVE_TIMEOUT)
                .max_concurrent_streams(MAX_STREAMS)
                .initial_stream_window_size(if self.protocol == Protocol::Peer {
                    STREAM_WINDOW
                } else {
                    1 << 20
                })
                .initial_connection_window_size(2 * STREAM_WINDOW)
                .serve_connection(io, service);
            run_until(connection, time_is_up, |connection| connection.graceful_shutdown()).await;
        }
    }
}

/// Runs a connection until it ends, or until `end` and a short grace have passed.
async fn run_until<C: Future>(
    connection: C,
    end: impl Future,
    wind_down: impl FnOnce(Pin<&mut C>),
) {
    let mut connection = pin!(connection);
    tokio::select! {
        _ = &mut connection => {}
        _ = end => {
            wind_down(connection.as_mut());
            // How a client's connection ends is the client's affair.
            let _ = timeout(GRACE, connection).await;
        }
    }
}
