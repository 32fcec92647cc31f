//! Running links: each one's thread, store, connection to its peer and watched folder, the workers
//! that they share, and the records that they leave.

pub(super) mod contact;
pub(super) mod driver;
pub(super) mod folder;
pub(super) mod journal;
pub(super) mod monitor;
pub(super) mod peer;
pub(super) mod stores;
pub(super) mod workers;

use std::sync::Arc;

use contact::Contact;
use driver::LinkHandle;
use monitor::Monitor;

use qdistill_site::LinkConfig;
use qdistill_site::config::Preparation;

/// A running link, as the rest of the daemon knows it.
pub(super) struct Route {
    pub(super) config: LinkConfig,
    pub(super) preparation: Arc<Preparation>,
    pub(super) link: LinkHandle,
    pub(super) monitor: Arc<Monitor>,
    pub(super) contact: Arc<Contact>,
}

impl Route {
    pub(super) fn default_application(&self) -> &str {
        &self.config.peer_applications[0]
    }
}
