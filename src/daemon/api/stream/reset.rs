//! Ends a response by resetting its HTTP/2 stream, which makes gRPC's C core drop what it has
//! buffered. Before an ordinary error status, it would deliver all of that.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};

use axum::body::{Body, Bytes};
use axum::response::Response;
use hyper::body::Frame;

/// An extension of a response. Once it is triggered, the next part of the body is a reset.
#[derive(Clone, Default)]
pub(super) struct Reset(Arc<AtomicBool>);

/// A response's body, which fails once its [`Reset`] is triggered.
struct Resettable {
    body: Body,
    reset: Reset,
}

impl Reset {
    pub(super) fn trigger(&self) {
        self.0.store(true, Ordering::Release);
    }
}

/// Makes a response obey its [`Reset`]. This is a layer above the gRPC services, because tonic
/// turns every error within them into a status.
pub(in crate::api) async fn apply_resets(mut response: Response) -> Response {
    match response.extensions_mut().remove::<Reset>() {
        Some(reset) => response.map(|body| Body::new(Resettable { body, reset })),
        None => response,
    }
}

impl hyper::body::Body for Resettable {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        if self.reset.0.load(Ordering::Acquire) {
            return Poll::Ready(Some(Err(axum::Error::new("the reader fell behind"))));
        }
        Poll::Ready(frame)
    }
}
