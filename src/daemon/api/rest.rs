//! What the two REST interfaces share: reading a request, and answering in JSON whatever happens.

use std::sync::Arc;

use axum::Json;
use axum::body::Bytes;
use axum::extract::{FromRequest, FromRequestParts, Path, Query, Request};
use axum::http::{Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

use super::MAX_REQUEST_BYTES;
use super::gateway::Gateway;
use super::gateway::{Application, Barred};
use crate::net::listener::{Caller, SLOW_CLIENT};
use qdistill_link::Refusal;
use qdistill_site::brief;
use qdistill_site::trust::Denied;

/// How every 405 begins. The methods follow, and its `Allow` header repeats them.
const TAKES_ONLY: &str = "this route takes only ";

/// A whole request from an application.
pub(super) struct Call {
    pub(super) application: Application,
    pub(super) method: Method,
    /// The route's variable part, decoded.
    pub(super) tail: String,
    query: Vec<(String, String)>,
    pub(super) body: Bytes,
}

pub(super) type Answer = Result<Document, Fault>;

pub(super) struct Document(pub(super) Value);

pub(super) struct Fault(pub(super) StatusCode, pub(super) String);

impl FromRequest<Arc<Gateway>> for Call {
    type Rejection = Fault;

    async fn from_request(request: Request, gateway: &Arc<Gateway>) -> Result<Self, Fault> {
        let (mut parts, body) = request.into_parts();
        let caller = parts.extensions.get::<Caller>().cloned();
        let caller = caller.ok_or(Barred::Denied(Denied::Revoked))?;
        gateway.application(&caller)?;
        let Path(mut tail) = Path::<Vec<String>>::from_request_parts(&mut parts, gateway)
            .await
            .map_err(Fault::bad)?;
        let Query(query) = Query::try_from_uri(&parts.uri).map_err(Fault::bad)?;
        let body =
            tokio::time::timeout(SLOW_CLIENT, axum::body::to_bytes(body, MAX_REQUEST_BYTES)).await;
        let body = body.map_err(|_| Fault::bad("the body did not come in time"))?;
        let body = body.map_err(|_| {
            Fault::bad(format!("the body is cut short, or above {MAX_REQUEST_BYTES} bytes"))
        })?;
        Ok(Self {
            // The body may have outlasted the certificate.
            application: gateway.application(&caller)?,
            method: parts.method,
            tail: tail.pop().unwrap_or_default(),
            query,
            body,
        })
    }
}

impl Call {
    /// HEAD is never among them: it would use a key up and then not show it.
    pub(super) fn allow(&self, methods: &[Method]) -> Result<(), Fault> {
        if methods.contains(&self.method) {
            return Ok(());
        }
        let names: Vec<&str> = methods.iter().map(Method::as_str).collect();
        Err(Fault(StatusCode::METHOD_NOT_ALLOWED, format!("{TAKES_ONLY}{}", names.join(" and "))))
    }

    pub(super) fn parameters(&self, name: &str) -> impl Iterator<Item = &str> {
        self.query.iter().filter(move |(key, _)| key == name).map(|(_, value)| value.as_str())
    }

    pub(super) fn parameter(&self, name: &str) -> Result<Option<&str>, Fault> {
        let mut values = self.parameters(name);
        match (values.next(), values.next()) {
            (value, None) => Ok(value),
            _ => Err(Fault::bad(format!("{name} is given twice"))),
        }
    }

    /// A key's size, from the caller's unit.
    pub(super) fn bits(&self, gateway: &Gateway, size: Option<u64>) -> Option<u64> {
        size.map(|size| {
            size.checked_mul(gateway.size_unit(&self.application)).unwrap_or(u64::MAX - 7)
        })
    }

    pub(super) fn number(&self, name: &str) -> Result<Option<u64>, Fault> {
        let parsed = self.parameter(name)?.map(str::parse).transpose();
        parsed.map_err(|_| Fault::bad(format!("{name} must be a positive whole number")))
    }
}

pub(super) async fn no_such_route() -> Fault {
    Fault(StatusCode::NOT_FOUND, "there is no such route".into())
}

impl Fault {
    pub(super) fn bad(cause: impl ToString) -> Self {
        Self(StatusCode::BAD_REQUEST, cause.to_string())
    }
}

impl From<Barred> for Fault {
    fn from(barred: Barred) -> Self {
        let code = match barred {
            Barred::Denied(Denied::Revoked | Denied::Distrusted(_) | Denied::WrongKind(_)) => {
                StatusCode::UNAUTHORIZED
            }
            Barred::Denied(Denied::Unsure(_)) | Barred::Crowded => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self(code, barred.to_string())
    }
}

impl From<Refusal> for Fault {
    fn from(refusal: Refusal) -> Self {
        let code = match refusal {
            // The wording is fixed by ETSI GS QKD 014.
            Refusal::KeyNotFound => {
                return Self::bad("one or more keys specified are not found on KME");
            }
            Refusal::Invalid(_) | Refusal::UnknownApplication(_) => StatusCode::BAD_REQUEST,
            Refusal::NotYourKey => StatusCode::UNAUTHORIZED,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self(code, refusal.to_string())
    }
}

impl IntoResponse for Document {
    fn into_response(self) -> Response {
        ([(header::CACHE_CONTROL, "no-store")], Json(self.0)).into_response()
    }
}

impl IntoResponse for Fault {
    /// Even a 401 has a body, since some clients fail without one.
    fn into_response(self) -> Response {
        let methods =
            self.1.strip_prefix(TAKES_ONLY).filter(|_| self.0 == StatusCode::METHOD_NOT_ALLOWED);
        let allow = methods.map(|methods| [(header::ALLOW, methods.replace(" and ", ", "))]);
        (self.0, allow, Document(json!({ "message": brief(&self.1) }))).into_response()
    }
}
