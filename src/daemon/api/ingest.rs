//! `qdistill.v1.Ingest`: batches from devices.

use std::collections::HashMap;
use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use prost::bytes::Bytes;
use tokio::time::{Instant, sleep, timeout};
use tonic::{Code, Request, Response, Status, Streaming};

use super::gateway::Gateway;
use super::grpc::{caller, optional};
use super::uploads::{FREE_BYTES, Slot, Uploads};
use crate::api::grpc::status_of;
use crate::links::Route;
use crate::links::driver::LinkHandle;
use crate::net::listener::{Caller, SLOW_CLIENT};
use qdistill_core::bits::{Bits, Builder, MAX_BLOCK_BITS, SecretBits, WipedBytes};
use qdistill_core::events::{Form, Provenance, Raw, Unpacker};
use qdistill_core::proto::{
    BatchHeader, EventsHeader, FlushRequest, FlushResponse, SubmitRequest, SubmitResponse,
    TagsHeader,
};
use qdistill_core::protocol::{Report, Role, Source};
use qdistill_core::timing::INGEST_BYTES;
use qdistill_formats::tags::Tags;
use qdistill_link as link;
use qdistill_link::{Offer, Refusal};
use qdistill_site::Kind;
use qdistill_site::config::Ready;
use qdistill_site::grpc::ingest_server;

/// How long a batch waits for room before it is refused.
const ROOM_WAIT: Duration = Duration::from_secs(5);
const MAX_FINDINGS: usize = 64;

pub(super) struct Service {
    gateway: Arc<Gateway>,
    uploads: HashMap<String, Uploads>,
}

impl Service {
    pub(super) fn new(gateway: Arc<Gateway>) -> Self {
        let permits = |route: &Route| (route.config.name.clone(), Uploads::new());
        Self { uploads: gateway.routes().iter().map(permits).collect(), gateway }
    }
}

#[tonic::async_trait]
impl ingest_server::Ingest for Service {
    async fn submit(
        &self,
        request: Request<Streaming<SubmitRequest>>,
    ) -> Result<Response<SubmitResponse>, Status> {
        let caller = caller(&request)?;
        self.gateway.admit(&caller, &[Kind::Device])?;
        let mut stream = request.into_inner();
        let first = next(&mut stream).await?.unwrap_or_default();
        let data = first.data;
        let header = first
            .header
            .ok_or_else(|| Status::invalid_argument("the first message must have the header"))?;
        let route = self.gateway.route_named(optional(&header.link)).map_err(status_of)?;
        let answer = match self.receive(route, &caller, header, data, stream).await {
            Err(status) if status.code() == Code::InvalidArgument => {
                Err(Refusal::Invalid(status.message().into()))
            }
            answer => answer?,
        };
        route.monitor.note_batch(answer.as_ref().err());
        Ok(Response::new(SubmitResponse { report: answer.map_err(status_of)? }))
    }

    async fn flush(
        &self,
        request: Request<FlushRequest>,
    ) -> Result<Response<FlushResponse>, Status> {
        self.gateway.admit(&caller(&request)?, &[Kind::Device])?;
        let route =
            self.gateway.route_named(optional(&request.get_ref().link)).map_err(status_of)?;
        Ok(Response::new(FlushResponse {
            batches: route.link.ask(link::Request::Flush).await.map_err(status_of)?,
        }))
    }
}

impl Service {
    /// Reads the rest of a batch, and gives the link's answer to it.
    async fn receive(
        &self,
        route: &Route,
        caller: &Caller,
        header: BatchHeader,
        mut data: Bytes,
        mut stream: Streaming<SubmitRequest>,
    ) -> Result<Result<Option<Report>, Refusal>, Status> {
        let may_be_empty = header.events.is_some() && route.config.role == Role::Bob;
        if !(u64::from(!may_be_empty)..=MAX_BLOCK_BITS as u64).contains(&header.bits) {
            let bits = header.bits;
            return Err(Status::invalid_argument(format!(
                "the batch has {bits} bits, but must have 1 to {MAX_BLOCK_BITS}"
            )));
        }
        if header.findings.len() > MAX_FINDINGS {
            return Err(Status::invalid_argument(format!(
                "a header may have at most {MAX_FINDINGS} findings"
            )));
        }
        let mut received = Provenance::default();
        received.note_received(header.findings);
        let source = header
            .source
            .map(|given| Source::new(&given.source, &given.intensities, &given.probabilities));
        let offer = Offer {
            number: header.number,
            wait: header.wait,
            is_retry: header.retry,
            token: header.token,
            source: source
                .transpose()
                .map_err(|_| Status::invalid_argument("the header's source is no possible one"))?,
            ..Offer::default()
        };
        let mut first = WipedBytes::default();
        while first.len() + data.len() < FREE_BYTES
            && let Some(more) = next_data(&mut stream).await?
        {
            first.push(&std::mem::replace(&mut data, more));
        }
        // Room is checked in the slot, so only that many batches can overshoot the queue.
        let mut slot = self.uploads[&route.config.name].slot(&caller.identity.fingerprint).await?;
        if let Err(refusal) = wait_for_room(&route.link, &offer).await {
            return Ok(Err(refusal));
        }
        let len = header.bits as usize;
        let upload = Upload { first, second: data, stream: &mut stream, slot: &mut slot };
        let preparation = route.preparation.clone();
        let entropy = self.gateway.entropy.clone();
        let mut ready = match (header.events, header.tags) {
            (None, None) => {
                let bits = upload.read_bits(len).await?;
                preparation
                    .batch(bits.into(), Provenance::default(), &entropy)
                    .map_err(Status::invalid_argument)?
            }
            (Some(EventsHeader { intensities, rows, planes }), None) => {
                let mut unpacker =
                    Unpacker::new(if planes { Form::Planes } else { Form::Runs }, Some(len));
                upload
                    .read(|bytes| unpacker.push(bytes).map_err(|error| error.to_string()))
                    .await?;
                prepare(move || {
                    let events = unpacker.finish(intensities, (rows > 0).then_some(rows));
                    preparation.batch(
                        Raw::Events(events.map_err(|error| error.to_string())?),
                        Provenance::default(),
                        &entropy,
                    )
                })
                .await?
            }
            (None, Some(TagsHeader { channels, gaps })) => {
                let records = upload.read_tags(len).await?;
                prepare(move || {
                    let channels = optional(&channels)
                        .map(str::parse)
                        .transpose()
                        .map_err(|error: qdistill_core::timing::SetupError| error.to_string())?;
                    preparation.tags(Tags::of_ingest(&records, gaps), channels, &entropy)
                })
                .await?
            }
            (Some(_), Some(_)) => {
                return Err(Status::invalid_argument("a batch holds events or tags, not both"));
            }
        };
        ready.provenance.note(received.findings);
        let Ready { raw: bits, provenance, nonce } = ready;
        let offer = Offer { provenance, nonce, ..offer };
        // The upload may have outlasted the certificate.
        self.gateway.admit(caller, &[Kind::Device])?;
        let answer = route.link.tell(|reply| link::Request::Submit { offer, bits, reply }).await;
        // The batch takes memory until the link has written it.
        route.link.release(slot.permit).await;
        Ok(answer.await)
    }
}

async fn wait_for_room(link: &LinkHandle, offer: &Offer) -> Result<(), Refusal> {
    let deadline = Instant::now() + ROOM_WAIT;
    loop {
        match link.ask(|reply| link::Request::Admit { offer: offer.clone(), reply }).await {
            Err(Refusal::QueueFull | Refusal::StoreFull) if Instant::now() < deadline => {
                sleep(Duration::from_millis(20)).await;
            }
            verdict => return verdict,
        }
    }
}

/// A batch's data. Memory grows with the bytes that arrive, not with the length that the header claims.
struct Upload<'a, 'b> {
    /// These two came before it had a slot.
    first: WipedBytes,
    second: Bytes,
    stream: &'a mut Streaming<SubmitRequest>,
    slot: &'a mut Slot<'b>,
}

impl Upload<'_, '_> {
    /// Gives `take` each piece as it comes.
    async fn read(self, mut take: impl FnMut(&[u8]) -> Result<(), String>) -> Result<(), Status> {
        let Self { first, second, stream, slot } = self;
        take(&first).and_then(|()| take(&second)).map_err(Status::invalid_argument)?;
        // The transport's buffer is used again only once nothing holds a piece of it.
        drop(second);
        while let Some(more) = next_data(stream).await? {
            slot.received(more.len())?;
            take(&more).map_err(Status::invalid_argument)?;
        }
        Ok(())
    }

    async fn read_bits(self, bits: usize) -> Result<SecretBits, Status> {
        let mut builder = Builder::default();
        let bytes = bits.div_ceil(8);
        builder.expect(8 * bytes);
        let wrong =
            |fault: &str| format!("a batch of {bits} bits takes {bytes} bytes, but {fault}");
        self.read(|data| {
            let fits = builder.len() / 8 + data.len() <= bytes;
            fits.then(|| builder.push_packed(data)).ok_or_else(|| wrong("more came"))
        })
        .await?;
        if builder.len() / 8 < bytes {
            return Err(Status::invalid_argument(wrong(&format!(
                "only {} came",
                builder.len() / 8
            ))));
        }
        let padded = SecretBits::from(builder.finish());
        if padded.expose().word_at(bits) != 0 {
            return Err(Status::invalid_argument(wrong("the last is not padded with zeros")));
        }
        Ok(if padded.len() == bits { padded } else { Bits::slice(padded.expose(), 0..bits).into() })
    }

    async fn read_tags(self, tags: usize) -> Result<WipedBytes, Status> {
        let mut records = WipedBytes::default();
        let most = (tags * INGEST_BYTES).min(u32::MAX as usize);
        let wrong = |bytes: &dyn Display| {
            format!("the header announces {tags} tags, but {bytes} bytes came")
        };
        self.read(|data| {
            let fits = records.len() + data.len() <= most;
            fits.then(|| records.push(data)).ok_or_else(|| wrong(&format!("over {most}")))
        })
        .await?;
        match records.len() {
            bytes if bytes == tags * INGEST_BYTES => Ok(records),
            bytes => Err(Status::invalid_argument(wrong(&bytes))),
        }
    }
}

/// Makes the batch on a thread that may take its time.
async fn prepare(
    work: impl FnOnce() -> Result<Ready, String> + Send + 'static,
) -> Result<Ready, Status> {
    let made = tokio::task::spawn_blocking(work).await;
    made.map_err(|_| Status::internal("the batch could not be checked"))?
        .map_err(Status::invalid_argument)
}

async fn next_data(stream: &mut Streaming<SubmitRequest>) -> Result<Option<Bytes>, Status> {
    let Some(SubmitRequest { header, data }) = next(stream).await? else { return Ok(None) };
    match header {
        None => Ok(Some(data)),
        Some(_) => Err(Status::invalid_argument("only the first message may have a header")),
    }
}

async fn next(stream: &mut Streaming<SubmitRequest>) -> Result<Option<SubmitRequest>, Status> {
    let late = |_| Status::deadline_exceeded("the next part of the batch did not come in time");
    timeout(SLOW_CLIENT, stream.message()).await.map_err(late)?
}
