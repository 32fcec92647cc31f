//! What both kinds of client have.

use tonic::transport::Channel;

use super::Error;
use crate::node::{Config, Endpoint, Kind, describe};
use crate::proto::status_client::StatusClient;
use crate::proto::{StatusRequest, StatusResponse};

#[derive(Debug, Clone)]
pub(crate) struct Connection(pub(super) Channel);

impl Connection {
    pub(super) async fn open(endpoint: &Endpoint) -> Result<Self, Error> {
        endpoint.dial().await.map_err(Error::of_setup)?.map(Self).map_err(|error| {
            Error::Unavailable(format!(
                "cannot reach the daemon at {}: {}. Is `qdistill serve` running?",
                endpoint.address,
                describe(&error)
            ))
        })
    }

    pub(crate) async fn of(config: &Config, kind: Kind) -> Result<Self, Error> {
        Self::open(&Endpoint::of(config, kind).map_err(Error::of_setup)?).await
    }

    pub(crate) async fn status(&self) -> Result<StatusResponse, Error> {
        let reply = StatusClient::new(self.0.clone()).get(StatusRequest {}).await;
        Ok(reply.map_err(Error::of_status)?.into_inner())
    }
}
