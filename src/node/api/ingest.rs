//! `qdistill.v1.Ingest`: batches from devices.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};
use tonic::{Request, Response, Status, Streaming};
use zeroize::Zeroizing;

use super::grpc::{caller, optional};
use crate::bits::{Bits, Builder, MAX_BLOCK_BITS, SecretBits};
use crate::link::{self, Refusal};
use crate::node::driver::LinkHandle;
use crate::node::listener::SLOW_CLIENT;
use crate::node::{Custody, Kind};
use crate::proto::{SubmitRequest, SubmitResponse, ingest_server};

/// Batches being read into memory at once. Others wait, held back by HTTP/2's flow control.
const MAX_UPLOADS: usize = 8;

/// How long a batch waits for room before it is refused.
const ROOM_WAIT: Duration = Duration::from_secs(5);

pub(super) struct Service {
    custody: Arc<Custody>,
    uploads: Semaphore,
}

impl Service {
    pub(super) fn new(custody: Arc<Custody>) -> Self {
        Self { custody, uploads: Semaphore::new(MAX_UPLOADS) }
    }
}

#[tonic::async_trait]
impl ingest_server::Ingest for Service {
    async fn submit(
        &self,
        request: Request<Streaming<SubmitRequest>>,
    ) -> Result<Response<SubmitResponse>, Status> {
        self.custody.admit(&caller(&request)?, &[Kind::Device])?;
        let mut stream = request.into_inner();
        let first = next(&mut stream).await?.unwrap_or_default();
        let data = Zeroizing::new(first.data);
        let header = first
            .header
            .ok_or_else(|| Status::invalid_argument("the first message must have the header"))?;
        if !(1..=MAX_BLOCK_BITS as u64).contains(&header.bits) {
            let bits = header.bits;
            return Err(Status::invalid_argument(format!(
                "the batch has {bits} bits, but must have 1 to {MAX_BLOCK_BITS}"
            )));
        }
        let route = self.custody.route_named(optional(&header.link))?;
        let (number, wait) = (header.number, header.wait);
        wait_for_room(&route.link, number).await?;

        let upload = self.uploads.acquire().await;
        let mut bits = read_bits(data, &mut stream, header.bits as usize).await?;
        if route.config.invert_bob {
            bits.expose_mut().invert();
        }
        let answer =
            route.link.tell(|reply| link::Request::Submit { number, bits, wait, reply }).await;
        // The link answers in order, so after this it has written the batch and freed its memory.
        drop(route.status().await);
        drop(upload);
        Ok(Response::new(SubmitResponse { report: answer.await? }))
    }
}

async fn wait_for_room(link: &LinkHandle, number: u64) -> Result<(), Refusal> {
    let deadline = Instant::now() + ROOM_WAIT;
    loop {
        match link.ask(|reply| link::Request::Admit { number, reply }).await {
            Err(Refusal::QueueFull | Refusal::StoreFull) if Instant::now() < deadline => {
                sleep(Duration::from_millis(20)).await;
            }
            verdict => return verdict,
        }
    }
}

/// Memory grows with the bytes that arrive, not with the length that the header claims.
async fn read_bits(
    mut data: Zeroizing<Vec<u8>>,
    stream: &mut Streaming<SubmitRequest>,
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
        let Some(message) = next(stream).await? else { break };
        data = Zeroizing::new(message.data);
        if message.header.is_some() {
            return Err(Status::invalid_argument("only the first message may have a header"));
        }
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

async fn next(stream: &mut Streaming<SubmitRequest>) -> Result<Option<SubmitRequest>, Status> {
    let late = |_| Status::deadline_exceeded("the next part of the batch did not come in time");
    timeout(SLOW_CLIENT, stream.message()).await.map_err(late)?
}
