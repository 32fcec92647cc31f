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
/// HTTP/2's default of 16 KiB would cut every batch and seed into many frames.
pub(super) const MAX_FRAME: u32 = 256 << 10;
/// For a handshake, a request's head, its body, or a chunk of a batch.
pub(super) const SLOW_CLIENT: Duration = Duration::from_secs(20);

/// Past this the oldest is dropped, so strangers who only open sockets cannot keep clients out.
const MAX_HANDSHAKES: usize = 512;
const MAX_STREAMS: u32 = 256;
/// The connection's window holds every stream's, so uploads that wait cannot starve those that run.
const CLIENT_WINDOW: u32 = 256 << 10;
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
    /// The connection has no seat. It lives only long enough to be told so.
    pub(super) surplus: bool,
}

/// The terms on which one listener lets clients in.
pub(super) struct Door {
    pub(super) protocol: Protocol,
    pub(super) seats: usize,
    /// Asked for each connection, since certificates can be reloaded.
    pub(super) tls: Box<dyn Fn() -> Arc<ServerConfig> + Send>,
    /// A certificate that is of no use here gets no seat, and loses the one that it has.
    pub(super) is_welcome: Judge,
}

type Judge = Arc<dyn Fn(&Identity) -> bool + Send + Sync>;

/// Tasks of which only so many may be unfinished. Past that, the oldest is ended.
pub(super) struct Queue {
    tasks: VecDeque<AbortHandle>,
    limit: usize,
}

pub(super) async fn bind(
    address: &str,
    purpose: &str,
) -> Result<(TcpListener, SocketAddr), NodeError> {
    let failed = NodeError::cannot(format!("listen on {address} for {purpose}"));
    let socket = TcpListener::bind(address).await.map_err(&failed)?;
    let address = socket.local_addr().map_err(&failed)?;
    tracing::info!("listening on {address} for {purpose}");
    Ok((socket, address))
}

/// Outlasts errors, such as running out of file handles.
pub(super) async fn accept(socket: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match socket.accept().await {
            Ok(accepted) => return accepted,
            Err(error) => tracing::warn!("cannot accept a connection: {error}"),
        }
        sleep(Duration::from_millis(100)).await;
    }
}

impl Door {
    pub(super) async fn serve(
        self,
        socket: TcpListener,
        router: Router,
        mut stopping: watch::Receiver<bool>,
    ) {
        let (mut handshakes, mut connections) = (JoinSet::new(), JoinSet::new());
        let (seats, mut pending, mut seatless) = (
            Arc::new(Semaphore::new(self.seats)),
            Queue::new(MAX_HANDSHAKES),
            Queue::new(MAX_HANDSHAKES),
        );
        loop {
            tokio::select! {
                _ = stopping.changed() => break,
                Some(_) = connections.join_next() => {}
                Some(handshake) = handshakes.join_next() => {
                    let Ok(Some((stream, identity))) = handshake else { continue };
                    let welcome = (self.is_welcome)(&identity);
                    let seat = welcome.then(|| seats.clone().try_acquire_owned().ok()).flatten();
                    let (seated, protocol, judge) = (seat.is_some(), self.protocol, self.is_welcome.clone());
                    let client = Client { stream, identity: Arc::new(identity), seat, protocol, judge };
                    let task = connections.spawn(client.converse(router.clone(), stopping.clone()));
                    if !seated {
                        seatless.push(task);
                    }
                }
                (stream, from) = accept(&socket) => {
                    pending.push(handshakes.spawn(shake_hands((self.tls)().into(), stream, from)));
                }
            }
        }
        drop(socket);
        while connections.join_next().await.is_some() {}
    }
}

impl Queue {
    pub(super) fn new(limit: usize) -> Self {
        Self { tasks: VecDeque::new(), limit }
    }

    pub(super) fn push(&mut self, task: AbortHandle) {
        self.tasks.retain(|task| !task.is_finished());
        if self.tasks.len() >= self.limit
            && let Some(oldest) = self.tasks.pop_front()
        {
            oldest.abort();
        }
        self.tasks.push_back(task);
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
    identity: Arc<Identity>,
    judge: Judge,
    seat: Option<OwnedSemaphorePermit>,
    protocol: Protocol,
}

impl Client {
    async fn converse(self, router: Router, mut stopping: watch::Receiver<bool>) {
        let surplus = self.seat.is_none();
        let caller = Extension(Caller { identity: self.identity.clone(), surplus });
        let (io, service) =
            (TokioIo::new(self.stream), TowerToHyperService::new(caller.layer(router)));
        let time_is_up = async {
            if surplus {
                return sleep(GRACE).await;
            }
            while timeout(KEEP_ALIVE, stopping.changed()).await.is_err()
                && (self.judge)(&self.identity)
            {}
        };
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
                .max_frame_size(MAX_FRAME)
                .initial_stream_window_size(if self.protocol == Protocol::Peer {
                    STREAM_WINDOW
                } else {
                    CLIENT_WINDOW
                })
                .initial_connection_window_size(MAX_STREAMS * CLIENT_WINDOW)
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
