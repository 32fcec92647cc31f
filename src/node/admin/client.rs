//! An ordinary gRPC client of a node, for the commands.

use std::time::Duration;

use prost::bytes::Bytes;
use tonic::transport::Channel;
use tonic::{Code, Status};

use crate::bits::WipedBytes;
use crate::events::{Form, Raw};
use crate::node::net::dial;
use crate::node::trust::{describe, tls};
use crate::node::{Config, Identity, Kind, NodeError};
use crate::proto::ingest_client::IngestClient;
use crate::proto::keys_client::KeysClient;
use crate::proto::status_client::StatusClient;
use crate::proto::{self, BatchHeader, SubmitRequest};
use crate::protocol::Report;

const CHUNK_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub(crate) struct Client(Channel);

#[derive(Debug, thiserror::Error)]
pub(crate) enum ClientError {
    #[error(transparent)]
    Setup(#[from] NodeError),
    /// The request itself is at fault, and would be refused again.
    #[error("{0}")]
    Rejected(String),
    #[error("{0}")]
    Failed(String),
}

impl Client {
    /// Connects to the node that `config` describes, as its configured application or device.
    pub(crate) async fn connect(config: &Config, kind: Kind) -> Result<Self, ClientError> {
        let pair =
            if kind == Kind::Device { &config.client.device } else { &config.client.application };
        let pair = pair.as_ref().ok_or_else(|| {
            NodeError::Config(format!("the configuration has no client.{} to act as", kind.name()))
        })?;
        let tls = tls::for_command(&pair.cert, &pair.key, &config.tls.ca)?;
        let node = Identity::read(&config.tls.cert)?.name;
        let address = match config.listen.grpc.rsplit_once(':') {
            Some(("0.0.0.0", port)) => format!("127.0.0.1:{port}"),
            Some(("[::]", port)) => format!("[::1]:{port}"),
            _ => config.listen.grpc.clone(),
        };
        match dial::connect(tls, &address, &node, Duration::from_secs(5)).await {
            Ok((channel, _)) => Ok(Self(channel)),
            Err(error) => Err(ClientError::Failed(format!(
                "cannot reach the daemon at {address}: {}. Is `qdistill serve` running?",
                describe(&error)
            ))),
        }
    }

    /// Gives the block's report if the header asks to wait for it. The batch fills in its own length and kind.
    pub(crate) async fn submit(
        &self,
        mut header: BatchHeader,
        batch: &Raw,
        form: Form,
    ) -> Result<Option<Report>, ClientError> {
        let shape = batch.shape();
        header.bits = shape.len as u64;
        if let (Raw::Events(events), Some(span)) = (batch, shape.span) {
            let (rows, planes) =
                (if span.by_position { span.end } else { 0 }, form == Form::Planes);
            header.events =
                Some(proto::EventsHeader { intensities: events.has_intensities(), rows, planes });
        }
        let packed = match (batch, form) {
            (Raw::Events(events), Form::Runs) => events.to_runs(),
            _ => batch.to_packed(),
        };
        self.submit_packed(header, packed).await
    }

    /// The header must describe the bytes.
    pub(crate) async fn submit_packed(
        &self,
        header: BatchHeader,
        packed: WipedBytes,
    ) -> Result<Option<Report>, ClientError> {
        let (bytes, packed) = (packed.len(), Bytes::from_owner(packed));
        let chunk = move |start: usize| SubmitRequest {
            header: None,
            data: packed.slice(start..bytes.min(start + CHUNK_BYTES)),
        };
        let chunks = (0..bytes).step_by(CHUNK_BYTES).map(chunk);
        let first = SubmitRequest { header: Some(header), data: Bytes::new() };
        let requests = tokio_stream::iter(std::iter::once(first).chain(chunks));
        Ok(IngestClient::new(self.0.clone()).submit(requests).await?.into_inner().report)
    }

    /// Says how many batches were erased.
    pub(crate) async fn flush(&self, link: String) -> Result<u64, ClientError> {
        let request = proto::FlushRequest { link };
        Ok(IngestClient::new(self.0.clone()).flush(request).await?.into_inner().batches)
    }

    pub(crate) async fn status(&self) -> Result<proto::StatusResponse, ClientError> {
        Ok(StatusClient::new(self.0.clone()).get(proto::StatusRequest {}).await?.into_inner())
    }

    pub(crate) async fn get(
        &self,
        request: proto::GetRequest,
    ) -> Result<Vec<proto::Key>, ClientError> {
        Ok(KeysClient::new(self.0.clone()).get(request).await?.into_inner().keys)
    }

    pub(crate) async fn fetch(
        &self,
        request: proto::FetchRequest,
    ) -> Result<Vec<proto::Key>, ClientError> {
        Ok(KeysClient::new(self.0.clone()).fetch(request).await?.into_inner().keys)
    }
}

impl From<Status> for ClientError {
    fn from(status: Status) -> Self {
        match status.code() {
            Code::InvalidArgument | Code::AlreadyExists | Code::FailedPrecondition => {
                Self::Rejected(status.message().into())
            }
            _ if std::error::Error::source(&status).is_some() => {
                Self::Failed(format!("the connection to the daemon failed: {}", describe(&status)))
            }
            _ => Self::Failed(status.message().into()),
        }
    }
}
