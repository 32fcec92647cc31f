//! How much of each reply an HTTP/2 client has read, as its flow control tells.
//!
//! hyper fills whatever window the client opens, and tells nobody how much of it is unread. So the
//! client's frames are watched on their way to hyper. Nothing in them is changed.

use std::collections::HashMap;
use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf, Take};
use tokio::sync::watch;

use super::handshake::Secured;

// From RFC 9113.
const PREFACE_BYTES: usize = 24;
const HEADER_BYTES: usize = 9;
const FIRST_WINDOW: u64 = 65_535;
const HEADERS: u8 = 1;
const SETTINGS: u8 = 4;
const WINDOW_UPDATE: u8 = 8;
const CONTINUATION: u8 = 9;
const END_HEADERS: u8 = 4;
const SETTING_BYTES: usize = 6;
const INITIAL_WINDOW_SIZE: [u8; 2] = [0, 4];
const RESERVED_BIT: u32 = 1 << 31;

/// What a client has allowed on one stream.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Credit {
    /// The bytes that may be sent before the client reads any.
    pub(crate) window: u64,
    /// The further bytes that it has allowed since, which it does as it reads.
    pub(crate) returned: u64,
    /// The smallest amount of credit that it has returned at once, if it has returned any.
    pub(crate) least_step: Option<u64>,
}

/// One request's credit, as it changes. It is followed for as long as a copy is kept.
#[derive(Clone)]
pub(crate) struct Flow(Arc<watch::Sender<Credit>>);

/// The flows of one connection.
#[derive(Clone)]
pub(super) struct Flows(Arc<Mutex<Streams>>);

struct Streams {
    window: u64,
    /// The stream that the client opened last.
    latest: u32,
    followed: HashMap<u32, Weak<watch::Sender<Credit>>>,
}

/// A connection whose incoming frames are watched.
pub(super) struct FlowObserver {
    /// Each read is limited to the present part.
    stream: Take<Secured>,
    flows: Flows,
    part: Part,
    /// The bytes so far of the frame header, setting or window update that is being read.
    field: Vec<u8>,
    /// A request's head is complete, and hyper has yet to pass it on.
    must_pause: bool,
}

/// The part of an HTTP/2 frame that is being read.
enum Part {
    Header,
    Payload { header: Header, left: usize },
}

#[derive(Clone, Copy, Default)]
struct Header {
    kind: u8,
    flags: u8,
    stream: u32,
}

impl Flow {
    pub(crate) fn changes(&self) -> watch::Receiver<Credit> {
        self.0.subscribe()
    }
}

impl Flows {
    /// The flow of the request that hyper is passing on. That is the latest, since reading pauses
    /// after the head of each.
    pub(super) fn of_new_request(&self) -> Flow {
        let mut streams = self.lock();
        let credit = Credit { window: streams.window, ..Credit::default() };
        let flow = Arc::new(watch::Sender::new(credit));
        let latest = streams.latest;
        streams.followed.retain(|_, flow| flow.strong_count() > 0);
        streams.followed.insert(latest, Arc::downgrade(&flow));
        Flow(flow)
    }

    fn set_window(&self, window: u64) {
        let mut streams = self.lock();
        streams.window = window;
        for flow in streams.followed.values().filter_map(Weak::upgrade) {
            flow.send_modify(|credit| credit.window = window);
        }
    }

    fn add_credit(&self, stream: u32, step: u64) {
        let Some(flow) = self.lock().followed.get(&stream).and_then(Weak::upgrade) else { return };
        flow.send_modify(|credit| {
            credit.returned = credit.returned.saturating_add(step);
            credit.least_step = Some(credit.least_step.map_or(step, |least| least.min(step)));
        });
    }

    fn lock(&self) -> MutexGuard<'_, Streams> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl FlowObserver {
    pub(super) fn new(stream: Secured) -> (Self, Flows) {
        let streams = Streams { window: FIRST_WINDOW, latest: 0, followed: HashMap::new() };
        let flows = Flows(Arc::new(Mutex::new(streams)));
        // The preface passes as the payload of a frame that is of no interest.
        let part = Part::Payload { header: Header::default(), left: PREFACE_BYTES };
        (
            Self {
                stream: stream.take(0),
                flows: flows.clone(),
                part,
                field: Vec::new(),
                must_pause: false,
            },
            flows,
        )
    }

    /// The bytes that are left of the present part.
    fn wanted(&self) -> usize {
        match self.part {
            Part::Header => HEADER_BYTES - self.field.len(),
            Part::Payload { left, .. } => left,
        }
    }

    /// Takes note of `bytes`, which are no more than are [wanted](Self::wanted).
    fn observe(&mut self, bytes: &[u8]) {
        match self.part {
            Part::Header => {
                self.field.extend_from_slice(bytes);
                let [l0, l1, l2, kind, flags, s0, s1, s2, s3] = self.field[..] else { return };
                let stream = u32::from_be_bytes([s0, s1, s2, s3]) & !RESERVED_BIT;
                let left = u32::from_be_bytes([0, l0, l1, l2]) as usize;
                self.field.clear();
                self.go_on(Header { kind, flags, stream }, left);
            }
            Part::Payload { header, left } => {
                if matches!(header.kind, SETTINGS | WINDOW_UPDATE) {
                    bytes.iter().for_each(|byte| self.observe_in_field(header, *byte));
                }
                self.go_on(header, left - bytes.len());
            }
        }
    }

    fn observe_in_field(&mut self, header: Header, byte: u8) {
        self.field.push(byte);
        match (header.kind, &self.field[..]) {
            (SETTINGS, &[n0, n1, v0, v1, v2, v3]) if [n0, n1] == INITIAL_WINDOW_SIZE => {
                self.flows.set_window(u32::from_be_bytes([v0, v1, v2, v3]).into());
            }
            (WINDOW_UPDATE, &[v0, v1, v2, v3]) => {
                let step = u32::from_be_bytes([v0, v1, v2, v3]) & !RESERVED_BIT;
                self.flows.add_credit(header.stream, step.into());
            }
            (_, field) if field.len() < SETTING_BYTES => return,
            _ => {}
        }
        self.field.clear();
    }

    /// Moves on within a frame of which so many bytes are `left`, or past its end.
    fn go_on(&mut self, header: Header, left: usize) {
        if left > 0 {
            self.part = Part::Payload { header, left };
            return;
        }
        self.part = Part::Header;
        self.field.clear();
        if matches!(header.kind, HEADERS | CONTINUATION) && header.flags & END_HEADERS != 0 {
            let mut streams = self.flows.lock();
            streams.latest = streams.latest.max(header.stream);
            self.must_pause = true;
        }
    }
}

impl AsyncRead for FlowObserver {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if std::mem::take(&mut self.must_pause) {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let wanted = self.wanted() as u64;
        let before = buffer.filled().len();
        self.stream.set_limit(wanted);
        ready!(Pin::new(&mut self.stream).poll_read(cx, buffer))?;
        self.observe(&buffer.filled()[before..]);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for FlowObserver {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(self.stream.get_mut()).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        pieces: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(self.stream.get_mut()).poll_write_vectored(cx, pieces)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.get_ref().is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(self.stream.get_mut()).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(self.stream.get_mut()).poll_shutdown(cx)
    }
}
