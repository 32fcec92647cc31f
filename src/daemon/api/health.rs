//! `grpc.health.v1.Health`, from the same statuses as `/readyz`.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse, health_server};

use super::gateway::Gateway;
use qdistill_link::Cause;
use qdistill_link::Condition;
use qdistill_site::grpc::{ingest_server, keys_server, status_server};

const WATCH_EVERY: Duration = Duration::from_millis(500);

pub(super) struct Service(pub(super) Arc<Gateway>);

#[tonic::async_trait]
impl health_server::Health for Service {
    type WatchStream = ReceiverStream<Result<HealthCheckResponse, Status>>;

    async fn check(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>, Status> {
        match serving_status(&request.get_ref().service, &self.0.statuses().await) {
            ServingStatus::ServiceUnknown => Err(Status::not_found("there is no such service")),
            status => Ok(Response::new(HealthCheckResponse { status: status.into() })),
        }
    }

    async fn watch(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        let (sender, receiver) = mpsc::channel(1);
        let gateway = self.0.clone();
        let service = request.into_inner().service;
        tokio::spawn(async move {
            let mut last = None;
            while let Ok(slot) = sender.reserve().await {
                let status = serving_status(&service, &gateway.statuses().await);
                if last.replace(status) != Some(status) {
                    slot.send(Ok(HealthCheckResponse { status: status.into() }));
                }
                tokio::time::sleep(WATCH_EVERY).await;
            }
        });
        Ok(Response::new(ReceiverStream::new(receiver)))
    }
}

/// The health of one service. `Keys` and `Ingest` count as serving through most problems, because a
/// client should still come to request, fetch or submit while a link makes no key.
fn serving_status(service: &str, links: &[Condition]) -> ServingStatus {
    let any_without = |causes: &[Cause]| {
        links.iter().any(|link| causes.iter().all(|cause| link.cause() != Some(*cause)))
    };
    let named = |name: &str| links.iter().find(|link| link.name == name);
    let is_serving = match service {
        "" => links.iter().all(|link| link.problem.is_none()),
        status_server::SERVICE_NAME => any_without(&[Cause::Stopping]),
        keys_server::SERVICE_NAME | ingest_server::SERVICE_NAME => {
            any_without(&[Cause::Stopping, Cause::Store, Cause::Restored, Cause::Certificates])
        }
        _ => match service.strip_prefix("link/").and_then(named) {
            Some(link) => link.problem.is_none(),
            None => return ServingStatus::ServiceUnknown,
        },
    };
    if is_serving { ServingStatus::Serving } else { ServingStatus::NotServing }
}
