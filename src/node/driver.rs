//! Runs one link on its own thread, so that disk waits and computation stay off the async ones.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant, SystemTime};

use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot};

use super::{Journal, Monitor, NodeError, Workers};
use crate::link::{Action, Event, Job, Link, Now, Refusal, Reply, Request};
use crate::proto::{Frame, LinkStatus};

/// Inputs that may wait. The driver takes all that are waiting as one group, with one commit.
const QUEUE: usize = 256;
/// Frames that may wait for a peer. It is above the most that a greeting and all blocks in flight can bring.
const OUTBOUND_FRAMES: usize = 1 << 16;
/// This many light jobs are worth waking a worker for. Fewer run on the link's own thread.
const BUNDLE: usize = 8;
const TICK: Duration = Duration::from_millis(100);

pub(super) struct Driver {
    handle: LinkHandle,
    finished: oneshot::Receiver<()>,
}

#[derive(Clone)]
pub(super) struct LinkHandle(mpsc::Sender<Input>);

/// The network's end of one connection to the peer.
pub(super) struct Attachment {
    link: LinkHandle,
    token: Token,
    /// Resolves when the link has let go of the connection.
    pub(super) released: oneshot::Receiver<()>,
}

/// Tells one connection's frames from those of an earlier one.
type Token = u64;

enum Input {
    Event(Event),
    Worked(Vec<Event>),
    /// Dropped once the inputs before it have been handled.
    Barrier(OwnedSemaphorePermit),
    Attach(Connection),
    FromPeer(Token, Event),
    Stop,
}

struct Connection {
    token: Token,
    outbound: mpsc::Sender<Frame>,
    _released: oneshot::Sender<()>,
}

struct Running {
    name: String,
    /// After a store error, only its message is left.
    link: Result<Link, String>,
    connection: Option<Connection>,
    inputs: mpsc::WeakSender<Input>,
    workers: Arc<Workers>,
    journal: Journal,
    monitor: Arc<Monitor>,
    started: Instant,
}

impl Driver {
    pub(super) fn start(
        name: String,
        link: Link,
        journal: Journal,
        monitor: Arc<Monitor>,
        workers: Arc<Workers>,
    ) -> Result<Self, NodeError> {
        let (sender, receiver) = mpsc::channel(QUEUE);
        let (done, finished) = oneshot::channel();
        let inputs = sender.downgrade();
        tokio::spawn(tick(inputs.clone()));
        let thread = std::thread::Builder::new().name(format!("link {name}"));
        let running = Running {
            name,
            link: Ok(link),
            connection: None,
            inputs,
            workers,
            journal,
            monitor,
            started: Instant::now(),
        };
        let body = move || {
            running.run(receiver);
            drop::<oneshot::Sender<()>>(done);
        };
        thread.spawn(body).map_err(NodeError::cannot("start a thread"))?;
        Ok(Self { handle: LinkHandle(sender), finished })
    }

    pub(super) fn handle(&self) -> LinkHandle {
        self.handle.clone()
    }

    /// Returns once the store is closed.
    pub(super) async fn stop(self) {
        self.handle.send(Input::Stop).await;
        let _ = self.finished.await;
    }
}

impl LinkHandle {
    #[cfg(fuzzing)]
    pub(super) fn stopped() -> Self {
        Self(mpsc::channel(1).0)
    }

    pub(super) async fn ask<T>(
        &self,
        request: impl FnOnce(Reply<T>) -> Request,
    ) -> Result<T, Refusal> {
        self.tell(request).await.await
    }

    /// Queues a request. The future that this gives has its answer.
    pub(super) async fn tell<T>(
        &self,
        request: impl FnOnce(Reply<T>) -> Request,
    ) -> impl Future<Output = Result<T, Refusal>> {
        let answer = self.post(request).await;
        async move {
            if let Ok(answer) = answer.await {
                return answer;
            }
            // The request went down with the link, whose status now has the cause.
            let status = self.post(Request::Status).await.await.ok().and_then(Result::ok);
            let problem = status.and_then(|status| status.problem);
            Err(Refusal::Stopped(problem.unwrap_or_else(|| "the daemon is shutting down".into())))
        }
    }

    /// Gives up `permit` once the link has handled the requests queued so far.
    pub(super) async fn release(&self, permit: OwnedSemaphorePermit) {
        self.send(Input::Barrier(permit)).await;
    }

    /// Makes this the link's connection, in place of any other. Also gives the frames to send on it.
    pub(super) async fn attach(&self) -> (Attachment, mpsc::Receiver<Frame>) {
        static TOKENS: AtomicU64 = AtomicU64::new(0);
        let token = TOKENS.fetch_add(1, Ordering::Relaxed);
        let (outbound, frames) = mpsc::channel(OUTBOUND_FRAMES);
        let (_released, released) = oneshot::channel();
        self.send(Input::Attach(Connection { token, outbound, _released })).await;
        (Attachment { link: self.clone(), token, released }, frames)
    }

    /// Returns once no block is in flight. None begins after this.
    pub(super) async fn drain(self) {
        self.send(Input::Event(Event::Drain)).await;
        while self.ask(Request::Status).await.is_ok_and(|status| status.blocks_in_flight > 0) {
            tokio::time::sleep(TICK / 10).await;
        }
    }

    /// Records why the peer cannot be reached. No connection may be attached.
    pub(super) async fn report_down(&self, reason: String) {
        self.send(Input::Event(Event::Disconnected(reason))).await;
    }

    async fn post<T>(
        &self,
        request: impl FnOnce(Reply<T>) -> Request,
    ) -> oneshot::Receiver<Result<T, Refusal>> {
        let (reply, answer) = oneshot::channel();
        self.send(Input::Event(Event::Request(request(reply)))).await;
        answer
    }

    async fn send(&self, input: Input) {
        // Once the driver has stopped, the input is dropped and whoever waits on it sees that.
        let _ = self.0.send(input).await;
    }
}

impl Attachment {
    pub(super) async fn pass(&self, event: Event) {
        self.link.send(Input::FromPeer(self.token, event)).await;
    }
}

impl Running {
    fn run(mut self, mut receiver: mpsc::Receiver<Input>) {
        let _link = tracing::error_span!("link", link = self.name).entered();
        let (mut inputs, mut events, mut permits) = (Vec::new(), Vec::new(), Vec::new());
        while receiver.blocking_recv_many(&mut inputs, QUEUE) > 0 {
            for input in inputs.drain(..) {
                match input {
                    Input::Event(event) => events.push(event),
                    Input::Worked(worked) => events.extend(worked),
                    Input::Barrier(permit) => permits.push(permit),
                    Input::FromPeer(token, event) => {
                        let current = |connection: &Connection| connection.token == token;
                        if matches!(event, Event::Disconnected(_)) {
                            events.extend(self.connection.take_if(|c| current(c)).map(|_| event));
                        } else if self.connection.as_ref().is_some_and(current) {
                            events.push(event);
                        }
                    }
                    Input::Attach(connection) => {
                        // What answers the old connection must not go out on the new one.
                        self.step(&mut events);
                        self.connection = Some(connection);
                        events.push(Event::Connected);
                    }
                    Input::Stop => return self.step(&mut events),
                }
            }
            self.step(&mut events);
            permits.clear();
        }
    }

    fn step(&mut self, events: &mut Vec<Event>) {
        let now = self.now();
        let link = match &mut self.link {
            Ok(link) => link,
            Err(problem) => {
                self.connection = None;
                return events.drain(..).for_each(|event| refuse(event, &self.name, problem));
            }
        };
        match link.handle(events.drain(..), now) {
            Ok(actions) => self.carry_out(actions, events),
            Err(error) => {
                let problem = format!("{error}. Restart the daemon once that is mended");
                tracing::error!("the link has stopped: {problem}");
                (self.link, self.connection) = (Err(problem), None);
            }
        }
        if !events.is_empty() {
            self.step(events);
        }
    }

    fn carry_out(&mut self, actions: Vec<Action>, follow_up: &mut Vec<Event>) {
        let (mut records, mut replies, mut light) = (Vec::new(), Vec::new(), Vec::new());
        for action in actions {
            match action {
                Action::Send(frame) => {
                    // A stream with a gap is of no use, so the connection ends with the first frame lost.
                    if self.connection.take_if(|c| c.outbound.try_send(frame).is_err()).is_some() {
                        follow_up
                            .push(Event::Disconnected("the peer takes no more messages".into()));
                    }
                }
                Action::Disconnect => self.connection = None,
                Action::Work(job) if job.is_light => light.push(job),
                Action::Work(job) => self.spawn(vec![job]),
                Action::Record(record) => records.push(record),
                Action::Reply(reply) => replies.push(reply),
            }
        }
        // No key leaves before the journal has its ID.
        if !records.is_empty() {
            self.journal.append(&records);
            records.into_iter().for_each(|record| self.monitor.note(record));
        }
        replies.into_iter().for_each(|reply| reply());

        let threads = (light.len() / BUNDLE).min(self.workers.count());
        for left in (1..=threads).rev() {
            self.spawn(light.split_off(light.len() - light.len() / left));
        }
        follow_up.extend(light.into_iter().map(Job::run));
    }

    fn spawn(&self, jobs: Vec<Job>) {
        let (inputs, span) = (self.inputs.clone(), tracing::Span::current());
        let Some(seniority) = jobs.iter().map(|job| job.seniority).min() else { return };
        self.workers.run(seniority, move || {
            let events = span.in_scope(|| jobs.into_iter().map(Job::run).collect());
            // If the link has stopped, the blocks go with it.
            if let Some(inputs) = inputs.upgrade() {
                let _ = inputs.blocking_send(Input::Worked(events));
            }
        });
    }

    fn now(&self) -> Now {
        let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Now {
            wall_ms: wall.as_millis() as u64,
            steady_ms: self.started.elapsed().as_millis() as u64,
        }
    }
}

/// Answers for a link that has stopped.
fn refuse(event: Event, name: &str, problem: &str) {
    match event {
        Event::Request(Request::Status(reply)) => {
            drop(reply.send(Ok(LinkStatus::of_stopped(name, problem))));
        }
        Event::Request(request) => request.refuse(Refusal::Stopped(problem.into())),
        _ => {}
    }
}

async fn tick(inputs: mpsc::WeakSender<Input>) {
    while let Some(inputs) = inputs.upgrade()
        && inputs.send(Input::Event(Event::Tick)).await.is_ok()
    {
        drop(inputs);
        tokio::time::sleep(TICK).await;
    }
}
