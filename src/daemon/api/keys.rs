//! `qdistill.v1.Keys`: keys for applications.

use std::sync::Arc;

use tonic::{Request, Response, Status};

use super::gateway::Gateway;
use super::gateway::{KeyRequest, Master};
use super::grpc::{caller, optional};
use super::stream;
use crate::api::grpc::status_of;
use qdistill_core::proto::{self, FetchRequest, GetRequest, KeyList};
use qdistill_link::Key;
use qdistill_site::grpc::keys_server;

pub(super) struct Service(pub(super) Arc<Gateway>);

#[tonic::async_trait]
impl keys_server::Keys for Service {
    type StreamStream = stream::Replies;

    async fn get(&self, request: Request<GetRequest>) -> Result<Response<KeyList>, Status> {
        let caller = caller(&request)?;
        let keys = self
            .0
            .request_keys(&self.0.application(&caller)?, key_request(request.into_inner()))
            .await
            .map_err(status_of)?;
        // The wait may have outlasted the certificate.
        self.0.application(&caller)?;
        Ok(Response::new(list(&keys)))
    }

    async fn fetch(&self, request: Request<FetchRequest>) -> Result<Response<KeyList>, Status> {
        let application = self.0.application(&caller(&request)?)?;
        let FetchRequest { peer_application, key_ids } = request.get_ref();
        Ok(Response::new(list(
            &self
                .0
                .fetch(&application, Master::Application(optional(peer_application)), key_ids)
                .await
                .map_err(status_of)?,
        )))
    }

    async fn stream(
        &self,
        request: Request<GetRequest>,
    ) -> Result<Response<Self::StreamStream>, Status> {
        stream::open(&self.0, &request, key_request(request.get_ref().clone()), list)
    }
}

fn key_request(request: GetRequest) -> KeyRequest {
    let given = |value: u32| (value != 0).then_some(value.into());
    KeyRequest {
        peer: optional(&request.peer_application).map(String::from),
        additional: request.additional_applications,
        for_node: false,
        number: given(request.number),
        size_bits: given(request.size_bits),
        wait_ms: request.wait_ms.into(),
    }
}

fn list(keys: &[Key]) -> KeyList {
    let key = |key: &Key| proto::Key {
        key_id: key.id.to_string(),
        key: key.bytes.to_vec(),
        security: key.label().map(String::from),
    };
    KeyList { keys: keys.iter().map(key).collect(), ..KeyList::default() }
}
