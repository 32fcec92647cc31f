//! How the rest of the daemon talks to a link's thread, and notices when that hangs.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot};
use tokio::time::{sleep, timeout};

use super::TICK;
use qdistill_core::proto::{Frame, LinkStatus};
use qdistill_link::AddProblem;
use qdistill_link::{Cause, Event, Refusal, Reply, Request};

/// Frames that may wait for a peer. It is above the most that draws and the line's allowance can bring.
const OUTBOUND_FRAMES: usize = 1 << 18;

/// One group of events takes this long only if the disk hangs. It is below a client's usual patience.
const HUNG: Duration = Duration::from_secs(8);
/// After this long, the link's last figures stand in for fresh ones.
const STATUS_WAIT: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(crate) struct LinkHandle {
    pub(super) inputs: mpsc::Sender<Input>,
    pub(super) vitals: Arc<Mutex<Vitals>>,
}

/// What is known of a link without asking its thread.
#[derive(Default)]
pub(super) struct Vitals {
    pub(super) busy_since: Option<Instant>,
    pub(super) last_status: LinkStatus,
}

/// The network's end of one connection to the peer.
pub(crate) struct Attachment {
    link: LinkHandle,
    token: Token,
    /// Resolves when the link has let go of the connection.
    pub(crate) released: oneshot::Receiver<()>,
}

/// Tells one connection's frames from those of an earlier one.
pub(super) type Token = u64;

pub(super) enum Input {
    Event(Event),
    /// A job has ended, or another link has handed something over.
    Wake,
    /// Dropped once the inputs before it have been handled.
    Barrier(OwnedSemaphorePermit),
    Attach(Connection),
    FromPeer(Token, Event),
    Stop,
}

pub(super) struct Connection {
    pub(super) token: Token,
    pub(super) outbound: mpsc::Sender<Frame>,
    _released: oneshot::Sender<()>,
}

impl LinkHandle {
    #[cfg(fuzzing)]
    pub(crate) fn stopped() -> Self {
        Self { inputs: mpsc::channel(1).0, vitals: Arc::default() }
    }

    /// Gives up on a link that hangs, so it is not for a request that must be known to have failed.
    pub(crate) async fn ask<T>(
        &self,
        request: impl FnOnce(Reply<T>) -> Request,
    ) -> Result<T, Refusal> {
        tokio::select! {
            biased;
            problem = self.hangs() => Err(Refusal::Stopped(problem)),
            answer = async { self.tell(request).await.await } => answer,
        }
    }

    /// Queues a request. The future that this gives has its answer.
    pub(crate) async fn tell<T>(
        &self,
        request: impl FnOnce(Reply<T>) -> Request,
    ) -> impl Future<Output = Result<T, Refusal>> {
        let answer = self.post(request).await;
        async move {
            if let Ok(answer) = answer.await {
                return answer;
            }
            // The request went down with the link, whose status now has the cause.
            let problem = self.status().await.problem;
            Err(Refusal::Stopped(problem.unwrap_or_else(|| "it was restarted".into())))
        }
    }

    /// It always comes, and soon.
    pub(crate) async fn status(&self) -> LinkStatus {
        let patience = if self.hang().is_some() { Duration::ZERO } else { STATUS_WAIT };
        let fresh = timeout(patience, async { self.post(Request::Status).await.await }).await;
        if let Ok(Ok(Ok(status))) = fresh {
            return status;
        }
        let mut status = lock(&self.vitals).last_status.clone();
        if let Some(problem) = self.hang() {
            status.add_problem(Cause::Store, problem);
        } else if self.inputs.is_closed() {
            status.add_problem(Cause::Store, "the link's thread has ended");
        }
        status
    }

    /// Gives up `permit` once the link has handled the requests queued so far.
    pub(crate) async fn release(&self, permit: OwnedSemaphorePermit) {
        self.send(Input::Barrier(permit)).await;
    }

    /// Makes this the link's connection, in place of any other. Also gives the frames to send on it.
    pub(crate) async fn attach(&self) -> (Attachment, mpsc::Receiver<Frame>) {
        static TOKENS: AtomicU64 = AtomicU64::new(0);
        let token = TOKENS.fetch_add(1, Ordering::Relaxed);
        let (outbound, frames) = mpsc::channel(OUTBOUND_FRAMES);
        let (_released, released) = oneshot::channel();
        self.send(Input::Attach(Connection { token, outbound, _released })).await;
        (Attachment { link: self.clone(), token, released }, frames)
    }

    /// Returns once no block is in flight. None begins after this.
    pub(crate) async fn drain(self) {
        self.send(Input::Event(Event::Drain)).await;
        while self.ask(Request::Status).await.is_ok_and(|status| status.blocks_in_flight > 0) {
            sleep(TICK / 10).await;
        }
    }

    /// Records why the peer cannot be reached. No connection may be attached.
    pub(crate) async fn report_down(&self, reason: String) {
        self.send(Input::Event(Event::Disconnected(reason))).await;
    }

    /// Resolves, with the problem, once the link's thread is stuck.
    pub(super) async fn hangs(&self) -> String {
        loop {
            match self.hang() {
                Some(problem) => return problem,
                None => sleep(HUNG / 16).await,
            }
        }
    }

    pub(super) async fn send(&self, input: Input) {
        // Once the driver has stopped, the input is dropped and whoever waits on it sees that.
        let _ = self.inputs.send(input).await;
    }

    fn hang(&self) -> Option<String> {
        let busy = lock(&self.vitals).busy_since?.elapsed();
        (busy >= HUNG)
            .then(|| format!("the store's disk has not answered for {} s", busy.as_secs()))
    }

    async fn post<T>(
        &self,
        request: impl FnOnce(Reply<T>) -> Request,
    ) -> oneshot::Receiver<Result<T, Refusal>> {
        let (reply, answer) = oneshot::channel();
        self.send(Input::Event(Event::Request(request(reply)))).await;
        answer
    }
}

impl Attachment {
    pub(crate) async fn pass(&self, event: Event) {
        self.link.send(Input::FromPeer(self.token, event)).await;
    }
}

pub(super) fn lock(vitals: &Mutex<Vitals>) -> MutexGuard<'_, Vitals> {
    vitals.lock().unwrap_or_else(PoisonError::into_inner)
}
