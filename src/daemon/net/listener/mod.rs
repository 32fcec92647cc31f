//! Accepting TLS connections, within limits.

mod client;
mod handshake;
#[cfg(feature = "psk")]
mod psk;
mod queue;
mod seats;
mod tally;
mod throttle;
mod windows;

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use axum::Router;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{oneshot, watch};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep, timeout};

use client::Client;
use handshake::Secured;
pub(crate) use handshake::{Handshake, by_certificate};
#[cfg(feature = "psk")]
pub(crate) use psk::by_psk;
pub(crate) use queue::Queue;
use seats::{Offer, Seats};
pub(crate) use tally::{Tally, Turned};
use throttle::Throttle;
pub(crate) use windows::{Credit, Flow};

use qdistill_site::NodeError;
use qdistill_site::dial::{KEEP_ALIVE, KEEP_ALIVE_TIMEOUT, MAX_FRAME, STREAM_WINDOW};
use qdistill_site::trust::{Gate, Identity, describe};

/// For a handshake, a request's head, its body, or a chunk of a batch.
pub(crate) const SLOW_CLIENT: Duration = Duration::from_secs(20);

/// Also the most connections that may be waiting to be told that they have no seat.
const MAX_HANDSHAKES: usize = 512;

/// For troubles that are no one listener's.
static MISHAPS: LazyLock<[Throttle; 2]> = LazyLock::new(Default::default);

/// What every request knows about its connection.
#[derive(Clone)]
pub(crate) struct Caller {
    pub(crate) identity: Arc<Identity>,
    /// The connection has no seat. It lives only long enough to be told so.
    pub(crate) surplus: bool,
}

/// The terms on which one listener lets clients in.
pub(crate) struct Door {
    pub(crate) gate: Gate,
    pub(crate) seats: usize,
    pub(crate) handshake: Handshake,
    pub(crate) tally: Arc<Tally>,
    /// A certificate that is of no use here gets no seat, and loses the one that it has.
    pub(crate) judge: Judge,
}

pub(crate) type Judge = Arc<dyn Fn(&Identity) -> Result<(), String> + Send + Sync>;

/// A listener's connections, once they are through TLS.
struct Room {
    tasks: JoinSet<()>,
    seats: Seats<Seated>,
    seatless: Queue,
}

struct Seated {
    name: String,
    from: SocketAddr,
    task: AbortHandle,
    /// Dropping this tells the connection to end.
    _seat: oneshot::Sender<()>,
}

pub(crate) async fn bind(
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
pub(crate) async fn accept(socket: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match socket.accept().await {
            Ok(accepted) => return accepted,
            Err(error) => {
                if let Some(cause) = MISHAPS[0].pass(&error.to_string()) {
                    tracing::warn!("cannot accept a connection: {cause}");
                }
            }
        }
        sleep(Duration::from_millis(100)).await;
    }
}

impl Door {
    pub(crate) async fn serve(
        self,
        socket: TcpListener,
        router: Router,
        mut stopping: watch::Receiver<bool>,
    ) {
        let mut handshakes = JoinSet::new();
        let mut pending = Queue::new(MAX_HANDSHAKES);
        let mut room = Room {
            tasks: JoinSet::new(),
            seats: Seats::new(self.seats),
            seatless: Queue::new(MAX_HANDSHAKES),
        };
        loop {
            tokio::select! {
                // Accepting comes last, so that a flood cannot hold up those who are through.
                biased;
                _ = stopping.changed() => break,
                Some(ended) = room.tasks.join_next_with_id() => {
                    room.seats.leave(ended.map_or_else(|error| error.id(), |(task, ())| task));
                }
                Some(handshake) = handshakes.join_next() => {
                    if let Ok(Some(arrival)) = handshake {
                        self.admit(&mut room, arrival, router.clone(), stopping.clone());
                    }
                }
                (stream, from) = accept(&socket) => {
                    let tls = self.handshake.clone();
                    let tally = self.tally.clone();
                    let begin = |has_spoken| handshakes.spawn(shake_hands(tls, stream, from, has_spoken, tally));
                    if pending.push(from, begin) {
                        self.tally.note(Turned::Flood, from, "too many handshakes are unfinished");
                        // Lets the ended task close its socket before the next one is opened.
                        tokio::task::yield_now().await;
                    }
                }
            }
            self.tally.seated.store(room.seats.taken() as u64, Ordering::Relaxed);
        }
        drop(socket);
        while room.tasks.join_next().await.is_some() {}
    }

    fn admit(
        &self,
        room: &mut Room,
        (stream, identity, from): Arrival,
        router: Router,
        stopping: watch::Receiver<bool>,
    ) {
        let (sender, seat) = self.find_seat(room, &identity, from).then(oneshot::channel).unzip();
        let name = identity.name.clone();
        let fingerprint = identity.fingerprint.clone();
        let gate = self.gate;
        let judge = self.judge.clone();
        let client = Client { stream, identity: Arc::new(identity), seat, gate, judge };
        let task = room.tasks.spawn(client.converse(router, stopping));
        match sender {
            Some(_seat) => {
                room.seats.take(&fingerprint, task.id(), Seated { name, from, task, _seat })
            }
            None => drop(room.seatless.push(from, |_| task)),
        }
    }

    fn find_seat(&self, room: &mut Room, identity: &Identity, from: SocketAddr) -> bool {
        if let Err(fault) = (self.judge)(identity) {
            self.tally.note(Turned::Certificate, from, &format!("{:?}: {fault}", identity.name));
            return false;
        }
        let crowded = |name: &str, from| {
            let seats = self.seats;
            let cause =
                format!("too many connections: all {seats} are taken, and {name:?} has its share");
            self.tally.note(Turned::Share, from, &cause);
        };
        match room.seats.make_room(&identity.fingerprint) {
            Offer::Free => {}
            Offer::TakenFrom(loser) => {
                crowded(&loser.name, loser.from);
                room.seatless.push(loser.from, |_| loser.task);
            }
            Offer::None => {
                crowded(&identity.name, from);
                return false;
            }
        }
        true
    }
}

type Arrival = (Secured, Identity, SocketAddr);

async fn shake_hands(
    tls: Handshake,
    socket: TcpStream,
    from: SocketAddr,
    has_spoken: Arc<AtomicBool>,
    tally: Arc<Tally>,
) -> Option<Arrival> {
    let attempt = async {
        socket.set_nodelay(true)?;
        // A client that stops reading must not keep a reply, and the keys in it, in memory.
        #[cfg(target_os = "linux")]
        rustix::net::sockopt::set_tcp_user_timeout(&socket, SLOW_CLIENT.as_millis() as u32)?;
        // A socket that was just accepted counts as readable, even if nothing has come.
        socket.peek(&mut [0]).await?;
        has_spoken.store(true, Ordering::Relaxed);
        tls(socket).await
    };
    let note = |error: &io::Error| {
        if error.kind() == ErrorKind::InvalidData {
            tally.note(Turned::Handshake, from, &describe(error));
        } else if let Some(cause) = MISHAPS[1].pass(&describe(error)) {
            // Port probes are not worth a warning.
            tracing::debug!("lost a connection from {from}: {cause}");
        }
    };
    let shaken = timeout(SLOW_CLIENT, attempt).await.unwrap_or_else(|late| Err(late.into()));
    let (stream, identity) = shaken.inspect_err(note).ok()?;
    let nameless = |error: &io::Error| tally.note(Turned::Certificate, from, &error.to_string());
    let identity = identity.inspect_err(nameless).ok()?;
    Some((stream, identity, from))
}
