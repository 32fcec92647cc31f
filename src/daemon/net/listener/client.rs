//! Serving HTTP on one connection, for as long as its certificate counts.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use axum::{Extension, Router};
use hyper::Request;
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::sync::{oneshot, watch};
use tokio::time::{sleep, timeout};
use tower::Layer;

use super::handshake::Secured;
use super::windows::Watched;
use super::{Caller, Judge, KEEP_ALIVE, KEEP_ALIVE_TIMEOUT, MAX_FRAME, SLOW_CLIENT, STREAM_WINDOW};
use qdistill_site::trust::{Gate, Identity};

const MAX_STREAMS: u32 = 256;
/// The connection's window holds every stream's, so uploads that wait cannot starve those that run.
const CLIENT_WINDOW: u32 = 256 << 10;
/// How long a connection may go on after it has been told to end.
const GRACE: Duration = Duration::from_secs(2);

pub(super) struct Client {
    pub(super) stream: Secured,
    pub(super) identity: Arc<Identity>,
    pub(super) judge: Judge,
    /// Resolves when the seat is taken away.
    pub(super) seat: Option<oneshot::Receiver<()>>,
    pub(super) gate: Gate,
}

impl Client {
    pub(super) async fn converse(self, router: Router, mut stopping: watch::Receiver<bool>) {
        let surplus = self.seat.is_none();
        let caller = Extension(Caller { identity: self.identity.clone(), surplus });
        let service = caller.layer(router);
        let time_is_up = async {
            let Some(seat) = self.seat else { return sleep(GRACE).await };
            let while_welcome = async {
                while timeout(KEEP_ALIVE, stopping.changed()).await.is_err()
                    && (self.judge)(&self.identity).is_ok()
                {}
            };
            tokio::select! {
                _ = seat => {}
                () = while_welcome => {}
            }
        };
        if self.gate == Gate::Rest {
            let connection = http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(SLOW_CLIENT)
                .keep_alive(!surplus)
                .max_buf_size(64 << 10)
                .serve_connection(TokioIo::new(self.stream), TowerToHyperService::new(service));
            run_until(connection, time_is_up, |connection| connection.graceful_shutdown()).await;
        } else {
            // Only applications take streams of keys, and only those need their reading followed.
            let (stream, flows): (Secured, _) = if self.gate == Gate::Grpc {
                let (stream, flows) = Watched::new(self.stream);
                (Box::new(stream), Some(flows))
            } else {
                (self.stream, None)
            };
            let service = TowerToHyperService::new(service);
            let service = service_fn(move |mut request: Request<Incoming>| {
                if let Some(flows) = &flows {
                    request.extensions_mut().insert(flows.of_new_request());
                }
                service.call(request)
            });
            let connection = http2::Builder::new(TokioExecutor::new())
                .timer(TokioTimer::new())
                .keep_alive_interval(KEEP_ALIVE)
                .keep_alive_timeout(KEEP_ALIVE_TIMEOUT)
                .max_concurrent_streams(MAX_STREAMS)
                .max_frame_size(MAX_FRAME)
                .initial_stream_window_size(if matches!(self.gate, Gate::Peer(_)) {
                    STREAM_WINDOW
                } else {
                    CLIENT_WINDOW
                })
                .initial_connection_window_size(MAX_STREAMS * CLIENT_WINDOW)
                .serve_connection(TokioIo::new(stream), service);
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
