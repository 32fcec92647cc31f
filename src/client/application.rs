//! The client with which an application takes keys from a daemon.

use std::path::Path;
use std::time::Duration;

use tonic::transport::Channel;

use super::{Connection, Error};
use qdistill_core::proto::{FetchRequest, GetRequest, KeyList, StatusResponse};
use qdistill_core::secrecy::Secrecy;
use qdistill_local::distill::Key;
use qdistill_site::grpc::keys_client::KeysClient;
use qdistill_site::{Config, Endpoint, Kind};

/// A client with a certificate of the role `application`.
#[derive(Debug, Clone)]
pub struct Application(Connection);

/// Which keys to request. By default, it asks for one key of 256 bits for the link's default
/// application, and does not wait.
#[derive(Debug, Clone)]
#[must_use]
pub struct Request(GetRequest);

/// A key, and the ID by which the other side fetches it.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DeliveredKey {
    /// A UUID, which may be sent in the clear.
    pub id: String,
    /// The key itself. The daemon has erased its own copy.
    pub key: Key,
    /// The worst label of any block that it came from.
    pub secrecy: Secrecy,
    /// Whether the key is at best computationally secret, which is when `secrecy` is anything but
    /// [`Secrecy::Established`].
    pub is_computational: bool,
}

impl Application {
    /// Connects with these credentials.
    pub async fn connect(endpoint: &Endpoint) -> Result<Self, Error> {
        Connection::open(endpoint).await.map(Self)
    }

    /// Connects to the node of a `qdistill.toml`, as its `client.application`.
    pub async fn from_config(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::of(&Config::load(path.as_ref()).map_err(Error::of_setup)?).await
    }

    /// Requests new keys, and gets all of them or none. The other side can fetch them as soon as
    /// this returns.
    pub async fn get(&self, request: &Request) -> Result<Vec<DeliveredKey>, Error> {
        if request.0.number == 0 || request.0.size_bits == 0 {
            return Err(Error::Rejected(
                "the number of keys and their size must be at least 1".into(),
            ));
        }
        delivered(self.keys().get(request.0.clone()).await)
    }

    /// Fetches keys that an application on the other node requested. That is `from`, or else the
    /// link's default application. Each key is delivered once, so one whose reply was lost is gone.
    pub async fn fetch(
        &self,
        ids: impl IntoIterator<Item: Into<String>>,
        from: Option<&str>,
    ) -> Result<Vec<DeliveredKey>, Error> {
        let key_ids = ids.into_iter().map(Into::into).collect();
        let peer_application = from.unwrap_or_default().into();
        delivered(self.keys().fetch(FetchRequest { peer_application, key_ids }).await)
    }

    /// The state of the node's links.
    pub async fn status(&self) -> Result<StatusResponse, Error> {
        self.0.status().await
    }

    #[doc(hidden)]
    pub async fn of(config: &Config) -> Result<Self, Error> {
        Connection::of(config, Kind::Application).await.map(Self)
    }

    /// The gRPC client. It has no limit on a reply's size, since a reply that was too long to read
    /// would lose its keys.
    fn keys(&self) -> KeysClient<Channel> {
        KeysClient::new(self.0.0.clone()).max_decoding_message_size(usize::MAX)
    }
}

impl Request {
    /// Makes the default request.
    pub fn new() -> Self {
        Self(GetRequest { number: 1, size_bits: 256, ..GetRequest::default() })
    }

    /// Sets the number of keys. The default is 1.
    pub fn number(self, number: u32) -> Self {
        Self(GetRequest { number, ..self.0 })
    }

    /// Sets the size of each key, which must be a multiple of 8. The default is 256.
    pub fn size_bits(self, size_bits: u32) -> Self {
        Self(GetRequest { size_bits, ..self.0 })
    }

    /// Names an application on the other node that may fetch the keys. Call it again for each
    /// further one.
    pub fn peer(mut self, application: &str) -> Self {
        match self.0.peer_application.is_empty() {
            true => self.0.peer_application = application.into(),
            false => self.0.additional_applications.push(application.into()),
        }
        self
    }

    /// Sets how long to wait for key, or for the link to open. By default the request fails at
    /// once.
    pub fn wait(self, time: Duration) -> Self {
        Self(GetRequest { wait_ms: time.as_millis().try_into().unwrap_or(u32::MAX), ..self.0 })
    }
}

impl Default for Request {
    fn default() -> Self {
        Self::new()
    }
}

fn delivered(reply: tonic::Result<tonic::Response<KeyList>>) -> Result<Vec<DeliveredKey>, Error> {
    let keys = reply.map_err(Error::of_status)?.into_inner().keys.into_iter();
    Ok(keys
        .map(|key| DeliveredKey {
            id: key.key_id,
            key: Key::from_wiped(key.key.into()),
            secrecy: key.security.as_deref().map_or(Secrecy::Established, Secrecy::named),
            is_computational: key.security.is_some(),
        })
        .collect())
}
