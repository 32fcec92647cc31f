//! `qdistill.v1.Keys`: keys for applications.

use std::pin::Pin;
use std::sync::Arc;

use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tokio_stream::{Stream, StreamExt};
use tonic::{Request, Response, Status};

use super::gateway::Gateway;
use super::gateway::{Master, Wanted};
use super::grpc::{caller, optional};
use crate::link::{Key, Refusal};
use crate::node::net::listener::Caller;
use crate::proto::{self, FetchRequest, GetRequest, KeyList, keys_server};

/// A stream's caller is checked again after each wait of this length, so that revoking ends it.
const STREAM_WAIT_MS: u64 = 1000;

pub(super) struct Service(pub(super) Arc<Gateway>);

#[tonic::async_trait]
impl keys_server::Keys for Service {
    type StreamStream = Pin<Box<dyn Stream<Item = Result<KeyList, Status>> + Send>>;

    async fn get(&self, request: Request<GetRequest>) -> Result<Response<KeyList>, Status> {
        let caller = caller(&request)?;
        let keys = self.0.draw(&self.0.application(&caller)?, wanted(request.into_inner())).await?;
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
                .await?,
        )))
    }

    async fn stream(
        &self,
        request: Request<GetRequest>,
    ) -> Result<Response<Self::StreamStream>, Status> {
        let caller = caller(&request)?;
        self.0.application(&caller)?;
        let wanted = Wanted { wait_ms: STREAM_WAIT_MS, ..wanted(request.into_inner()) };
        let (sender, receiver) = mpsc::channel(1);
        let (gateway, holder) = (self.0.clone(), caller.clone());
        // Keys that were drawn ahead may have outlasted the certificate.
        let checked = ReceiverStream::new(receiver).map(move |keys| {
            gateway.application(&holder)?;
            keys
        });
        let gateway = self.0.clone();
        tokio::spawn(async move {
            while let Ok(slot) = sender.reserve().await {
                let keys = tokio::select! {
                    () = sender.closed() => return,
                    keys = draw_patiently(&gateway, &caller, &wanted) => keys,
                };
                let failed = keys.is_err();
                slot.send(keys);
                if failed {
                    return;
                }
            }
        });
        Ok(Response::new(Box::pin(checked)))
    }
}

async fn draw_patiently(
    gateway: &Gateway,
    caller: &Caller,
    wanted: &Wanted,
) -> Result<KeyList, Status> {
    loop {
        match gateway.draw(&gateway.application(caller)?, wanted.clone()).await {
            Err(
                Refusal::TooLittleKey { .. } | Refusal::TooManyUncollected | Refusal::LinkDown(_),
            ) => {}
            keys => return Ok(list(&keys?)),
        }
    }
}

fn wanted(request: GetRequest) -> Wanted {
    let given = |value: u32| (value != 0).then_some(value.into());
    Wanted {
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
    KeyList { keys: keys.iter().map(key).collect() }
}
