//! `qdistill.v1.Ingest`: batches from devices.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};
use tonic::{Code, Request, Response, Status, Streaming};

use super::gateway::Gateway;
use super::grpc::{caller, optional};
use super::uploads::{FREE_BYTES, Slot, Uploads};
use crate::bits::{Bits, Builder, MAX_BLOCK_BITS, SecretBits, WipedBytes};
use crate::events::{Events, Raw};
use crate::input::tags::{INGEST_BYTES, Tags};
use crate::link::{self, Offer, Refusal};
use crate::node::Kind;
use crate::node::links::Route;
use crate::node::links::driver::LinkHandle;
use crate::node::net::listener::{Caller, SLOW_CLIENT};
use crate::proto::{
    BatchHeader, EventsHeader, FlushRequest, FlushResponse, SubmitRequest, SubmitResponse,
    TagsHeader, ingest_server,
};
use crate::protocol::{Report, Role, Source};

/// How long a batch waits for room before it is refused.
const ROOM_WAIT: Duration = Duration::from_secs(5);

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
        let data = WipedBytes::from(first.data);
        let header = first
            .header
            .ok_or_else(|| Status::invalid_argument("the first message must have the header"))?;
        let route = self.gateway.route_named(optional(&header.link))?;
        let answer = match self.receive(route, &caller, header, data, stream).await {
            Err(status) if status.code() == Code::InvalidArgument => {
                Err(Refusal::Invalid(status.message().into()))
            }
            answer => answer?,
        };
        route.monitor.note_batch(answer.as_ref().err());
        Ok(Response::new(SubmitResponse { report: answer? }))
    }

    async fn flush(
        &self,
        request: Request<FlushRequest>,
    ) -> Result<Response<FlushResponse>, Status> {
        self.gateway.admit(&caller(&request)?, &[Kind::Device])?;
        let route = self.gateway.route_named(optional(&request.get_ref().link))?;
        Ok(Response::new(FlushResponse { batches: route.link.ask(link::Request::Flush).await? }))
    }
}

impl Service {
    /// Reads the rest of a batch, and gives the link's answer to it.
    async fn receive(
        &self,
        route: &Route,
        caller: &Caller,
        header: BatchHeader,
        mut data: WipedBytes,
        mut stream: Streaming<SubmitRequest>,
    ) -> Result<Result<Option<Report>, Refusal>, Status> {
        let may_be_empty = header.events.is_some() && route.config.role == Role::Bob;
        if !(u64::from(!may_be_empty)..=MAX_BLOCK_BITS as u64).contains(&header.bits) {
            let bits = header.bits;
            return Err(Status::invalid_argument(format!(
                "the batch has {bits} bits, but must have 1 to {MAX_BLOCK_BITS}"
            )));
        }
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
        while data.len() < FREE_BYTES
            && let Some(more) = next_data(&mut stream).await?
        {
            if data.is_empty() { data = more } else { data.push(&more) }
        }
        // Room is checked in the slot, so only that many batches can overshoot the queue.
        let mut slot = self.uploads[&route.config.name].slot(&caller.identity.fingerprint).await?;
        if let Err(refusal) = wait_for_room(&route.link, &offer).await {
            return Ok(Err(refusal));
        }
        let len = header.bits as usize;
        let (preparation, entropy) = (route.preparation.clone(), self.gateway.entropy.clone());
        let bits = match (header.events, header.tags) {
            (None, None) => {
                let bits = read_bits(data, &mut stream, &mut slot, len).await?;
                preparation.batch(bits.into()).map_err(Status::invalid_argument)?
            }
            (Some(header), None) => {
                let packed =
                    read_all(data, &mut stream, &mut slot, len, Events::most_bytes(len)).await?;
                prepare(move || preparation.batch(Raw::Events(events_of(packed, len, header)?)))
                    .await?
            }
            (None, Some(TagsHeader { channels, gaps })) => {
                let bytes = len.saturating_mul(INGEST_BYTES).min(u32::MAX as usize);
                let records = read_all(data, &mut stream, &mut slot, len, bytes).await?;
                prepare(move || {
                    if records.len() != len * INGEST_BYTES {
                        return Err(format!(
                            "the header announces {len} tags, but {} bytes came",
                            records.len()
                        ));
                    }
                    let channels = optional(&channels).map(str::parse).transpose()?;
                    preparation.tags(Tags::of_ingest(&records, gaps), channels, &entropy)
                })
                .await?
            }
            (Some(_), Some(_)) => {
                return Err(Status::invalid_argument("a batch holds events or tags, not both"));
            }
        };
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

/// Memory grows with the bytes that arrive, not with the length that the header claims.
async fn read_bits(
    mut data: WipedBytes,
    stream: &mut Streaming<SubmitRequest>,
    slot: &mut Slot<'_>,
    bits: usize,
) -> Result<SecretBits, Status> {
    let (mut builder, bytes) = (Builder::default(), bits.div_ceil(8));
    let wrong = |fault: &str| {
        Status::invalid_argument(format!("a batch of {bits} bits takes {bytes} bytes, but {fault}"))
    };
    loop {
        if builder.len() / 8 + data.len() > bytes {
            return Err(wrong("more came"));
        }
        builder.push_packed(&data);
        let Some(more) = next_data(stream).await? else { break };
        slot.received(more.len())?;
        data = more;
    }
    if builder.len() / 8 < bytes {
        return Err(wrong(&format!("only {} came", builder.len() / 8)));
    }
    let padded = SecretBits::from(builder.finish());
    if padded.expose().word_at(bits) != 0 {
        return Err(wrong("the last is not padded with zeros"));
    }
    Ok(if padded.len() == bits { padded } else { Bits::slice(padded.expose(), 0..bits).into() })
}

/// Shorter pieces of an upload are joined as they come.
const SMALL_PIECE_BYTES: usize = 1 << 12;

/// The bytes of `len` events or tags, which can take no more than `most`.
async fn read_all(
    mut data: WipedBytes,
    stream: &mut Streaming<SubmitRequest>,
    slot: &mut Slot<'_>,
    len: usize,
    most: usize,
) -> Result<WipedBytes, Status> {
    // Growing one buffer would copy and wipe each byte several times.
    let (mut pieces, mut total) = (Vec::<WipedBytes>::new(), 0);
    loop {
        total += data.len();
        if total > most {
            let fault = format!(
                "the header announces {len} events, but more bytes came than they can take"
            );
            return Err(Status::invalid_argument(fault));
        }
        match pieces.last_mut().filter(|last| last.len() < SMALL_PIECE_BYTES) {
            Some(last) => last.push(&data),
            None => pieces.push(data),
        }
        let Some(more) = next_data(stream).await? else { break };
        slot.received(more.len())?;
        data = more;
    }
    let mut all = WipedBytes::with_capacity(total);
    pieces.into_iter().for_each(|piece| all.push(&piece));
    Ok(all)
}

fn events_of(packed: WipedBytes, len: usize, header: EventsHeader) -> Result<Events, String> {
    let rows = (header.rows > 0).then_some(header.rows);
    let events =
        Events::from_packed(packed, header.intensities, rows).map_err(|error| error.to_string())?;
    match events.shape().len {
        count if count == len => Ok(events),
        count => Err(format!("the header announces {len} events, but {count} came")),
    }
}

/// Makes the batch on a thread that may take its time.
async fn prepare(
    work: impl FnOnce() -> Result<Raw, String> + Send + 'static,
) -> Result<Raw, Status> {
    let made = tokio::task::spawn_blocking(work).await;
    made.map_err(|_| Status::internal("the batch could not be checked"))?
        .map_err(Status::invalid_argument)
}

async fn next_data(stream: &mut Streaming<SubmitRequest>) -> Result<Option<WipedBytes>, Status> {
    let Some(SubmitRequest { header, data }) = next(stream).await? else { return Ok(None) };
    let data = WipedBytes::from(data);
    match header {
        None => Ok(Some(data)),
        Some(_) => Err(Status::invalid_argument("only the first message may have a header")),
    }
}

async fn next(stream: &mut Streaming<SubmitRequest>) -> Result<Option<SubmitRequest>, Status> {
    let late = |_| Status::deadline_exceeded("the next part of the batch did not come in time");
    timeout(SLOW_CLIENT, stream.message()).await.map_err(late)?
}
