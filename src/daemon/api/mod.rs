//! The interfaces for devices and applications, with a file for each. They all go through
//! [`Gateway`].

mod etsi;
mod gateway;
mod grpc;
mod health;
mod ingest;
mod keys;
mod rest;
mod skip;
mod status;
mod stream;
mod submit_error;
mod uploads;

use std::sync::Arc;

use axum::Router;
use axum::middleware::map_response;
use tonic::service::Routes;
use tonic_health::pb::health_server::HealthServer;

pub(super) use gateway::Gateway;

use qdistill_site::NodeError;
use qdistill_site::grpc::DESCRIPTORS;
use qdistill_site::grpc::ingest_server::IngestServer;
use qdistill_site::grpc::keys_server::KeysServer;
use qdistill_site::grpc::status_server::StatusServer;

/// The largest request for keys or status, over gRPC or REST. The longest allowed list of key IDs
/// takes a quarter of it.
const MAX_REQUEST_BYTES: usize = 1 << 20;

pub(super) fn grpc_router(gateway: &Arc<Gateway>) -> Result<Router, NodeError> {
    const SERVICES: [&str; 3] = [
        qdistill_site::grpc::ingest_server::SERVICE_NAME,
        qdistill_site::grpc::keys_server::SERVICE_NAME,
        qdistill_site::grpc::status_server::SERVICE_NAME,
    ];
    let reflection = || {
        let builder = tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET);
        let listed = SERVICES.into_iter().chain([tonic_health::pb::health_server::SERVICE_NAME]);
        listed.fold(builder, |builder, service| builder.with_service_name(service))
    };
    let failed = NodeError::cannot("describe the gRPC services");
    let routes = Routes::new(HealthServer::new(health::Service(gateway.clone())))
        .add_service(reflection().build_v1().map_err(&failed)?)
        .add_service(reflection().build_v1alpha().map_err(&failed)?)
        .add_service(IngestServer::new(ingest::Service::new(gateway.clone())))
        .add_service(
            KeysServer::new(keys::Service(gateway.clone()))
                .max_decoding_message_size(MAX_REQUEST_BYTES),
        )
        .add_service(
            StatusServer::new(status::Service(gateway.clone()))
                .max_decoding_message_size(MAX_REQUEST_BYTES),
        );
    Ok(routes.prepare().into_axum_router().layer(map_response(stream::apply_resets)))
}

pub(super) fn rest_router(gateway: &Arc<Gateway>) -> Router {
    etsi::routes().merge(skip::routes()).fallback(rest::no_such_path).with_state(gateway.clone())
}

#[cfg(feature = "psk")]
pub(super) fn skip_router(gateway: &Arc<Gateway>) -> Router {
    skip::routes().fallback(rest::no_such_path).with_state(gateway.clone())
}
