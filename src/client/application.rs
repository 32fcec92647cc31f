//! Taking keys from a daemon.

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

/// Which keys to draw. By default, one of 256 bits for the link's usual application, at once or not at all.
#[derive(Debug, Clone)]
#[must_use]
pub struct Request(GetRequest);

/// A key, and the name by which the other side fetches it.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DeliveredKey {
    /// A UUID, which may be sent in the clear.
    pub id: String,
    /// The daemon has erased its own copy.
    pub key: Key,
    /// The worst label of any block that it came from.
    pub secrecy: Secrecy,
    /// It is at best computationally secret: `secrecy` is anything but [`Secrecy::Established`].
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

    /// Draws new keys, all or none. The other side can fetch them as soon as this returns.
    pub async fn get(&self, request: &Request) -> Result<Vec<DeliveredKey>, Error> {
        if request.0.number == 0 || request.0.size_bits == 0 {
            return Err(Error::Rejected(
                "the number of keys and their size must be at least 1".into(),
            ));
        }
        delivered(self.keys().get(request.0.clone()).await)
    }

    /// Takes keys that an application on the other node drew: `from`, or else the link's usual one.
    /// Each is served once, so a key whose reply was lost is gone.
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

    /// A reply that was too long to read would lose its keys.
    fn keys(&self) -> KeysClient<Channel> {
        KeysClient::new(self.0.0.clone()).max_decoding_message_size(usize::MAX)
    }
}

impl Request {
    /// The defaults.
    pub fn new() -> Self {
        Self(GetRequest { number: 1, size_bits: 256, ..GetRequest::default() })
    }

    /// How many keys.
    pub fn number(self, number: u32) -> Self {
        Self(GetRequest { number, ..self.0 })
    }

    /// The size of each, a multiple of 8.
    pub fn size_bits(self, size_bits: u32) -> Self {
        Self(GetRequest { size_bits, ..self.0 })
    }

    /// An application on the other node that may fetch them. Repeat it for several.
    pub fn peer(mut self, application: &str) -> Self {
        match self.0.peer_application.is_empty() {
            true => self.0.peer_application = application.into(),
            false => self.0.additional_applications.push(application.into()),
        }
        self
    }

    /// How long to wait for key, or for the link.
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
