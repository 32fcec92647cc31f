//! The keys that put a node in a chain: `relay_for`, and its links' `routes`, sizes and reserves.

use std::collections::HashSet;

use super::{Config, LinkConfig, in_range};
use crate::NodeError;
use qdistill_core::protocol::Role;
use qdistill_link::limits::{MAX_HOPS, MAX_RELAY_MESSAGE_BYTES, MIN_RELAY_MESSAGE_BYTES};
use qdistill_link::{HopPolicy, Policy, RelayedPolicy, check_application_id};

const DEFAULT_FILL_BITS: u64 = 1 << 26;
const MAX_ROUTES: usize = 16;

impl LinkConfig {
    /// Gives the link's routes and sizes, if it is relayed.
    pub fn relayed_policy(&self) -> Option<RelayedPolicy> {
        Some(RelayedPolicy {
            routes: self.routes.clone()?,
            fill_bytes: self.fill_bits.unwrap_or(DEFAULT_FILL_BITS).div_ceil(8),
            message_bytes: self.parcel_bytes.map(|bytes| bytes as u32),
            strict: self.is_strict(),
        })
    }
}

impl Config {
    /// Gives all that a link needs of the configuration. `node` is this node's name.
    pub fn policy(&self, link: &LinkConfig, node: &str) -> Result<Policy, NodeError> {
        link.policy(node, self.hop_policy(link))
    }

    /// Gives a link's part in carrying the key of relayed links.
    pub fn hop_policy(&self, link: &LinkConfig) -> HopPolicy {
        HopPolicy {
            relay_for: self.relay_for.clone(),
            is_in_chain: self.is_hop(link),
            reserve_bytes: link.reserve_bits.unwrap_or(0).div_ceil(8),
        }
    }

    /// What can be checked only with the certificate's name.
    pub fn check_own_name(&self, node: &str) -> Result<(), String> {
        let is_in =
            |link: &&LinkConfig| link.routes.iter().flatten().flatten().any(|relay| relay == node);
        self.links.iter().find(is_in).map_or(Ok(()), |link| {
            Err(format!(
                "link {:?}: routes has a loop: it lists only the relays, and {node:?} is this node",
                link.name
            ))
        })
    }

    pub(super) fn check_relay_for(&self) -> Result<(), String> {
        self.relay_for
            .iter()
            .flatten()
            .try_for_each(|name| check_application_id(name))
            .map_err(|fault| format!("relay_for: {fault}"))?;
        match self.relay_for.iter().find(|[first, last]| first == last) {
            Some([name, _]) => Err(format!("relay_for pairs {name:?} with itself")),
            None => Ok(()),
        }
    }

    pub(super) fn check_relaying(&self, link: &LinkConfig) -> Result<(), String> {
        let Some(routes) = &link.routes else {
            if link.fill_bits.is_some() || link.parcel_bytes.is_some() {
                return Err("fill_bits and parcel_bytes are for a link with routes".into());
            }
            let is_twin =
                |other: &&LinkConfig| self.is_hop(other) && other.peer_name == link.peer_name;
            if self.links.iter().filter(is_twin).count() > 1 {
                return Err(format!("in a chain, a node has only one hop to {:?}", link.peer_name));
            }
            // A full store must have a parcel to spare.
            let parcel_bits = 8 * u64::from(MAX_RELAY_MESSAGE_BYTES);
            if self.is_hop(link) && link.max_stored_bits < parcel_bits {
                return Err(format!("on a hop, max_stored_bits must be at least {parcel_bits}"));
            }
            let most = link.max_stored_bits.saturating_sub(parcel_bits);
            return Ok(in_range("reserve_bits", link.reserve_bits.unwrap_or(0), 0..=most)?);
        };
        if link.watch.is_some() || link.reserve_bits.is_some() {
            return Err(
                "watch and reserve_bits are for the hops, and not for a link with routes".into()
            );
        }
        if self
            .links
            .iter()
            .filter(|other| other.is_relayed() && other.peer_name == link.peer_name)
            .count()
            > 1
        {
            return Err(format!("only one link to {:?} may have routes", link.peer_name));
        }
        in_range("fill_bits", link.fill_bits.unwrap_or(1), 1..=link.max_stored_bits)?;
        let sizes = MIN_RELAY_MESSAGE_BYTES.into()..=MAX_RELAY_MESSAGE_BYTES.into();
        link.parcel_bytes.map_or(Ok(()), |bytes| in_range("parcel_bytes", bytes, sizes))?;
        if !(1..=MAX_ROUTES).contains(&routes.len())
            || routes.iter().collect::<HashSet<_>>().len() < routes.len()
        {
            return Err(format!("routes must have 1 to {MAX_ROUTES} different routes"));
        }
        routes.iter().try_for_each(|route| {
            self.check_route(link, route).map_err(|fault| format!("the route {route:?} {fault}"))
        })
    }

    pub(crate) fn is_hop(&self, link: &LinkConfig) -> bool {
        let begins_here = |end: &LinkConfig| {
            end.routes
                .iter()
                .flatten()
                .any(|relays| relays.get(nearest(end, relays)) == Some(&link.peer_name))
        };
        !link.is_relayed() && (!self.relay_for.is_empty() || self.links.iter().any(begins_here))
    }

    fn check_route(&self, link: &LinkConfig, relays: &[String]) -> Result<(), String> {
        if !(1..MAX_HOPS).contains(&relays.len()) {
            return Err(format!("must have 1 to {} relays", MAX_HOPS - 1));
        }
        let names = || relays.iter().chain([&link.peer_name]);
        names()
            .try_for_each(|name| check_application_id(name))
            .map_err(|fault| format!("has a wrong name: {fault}"))?;
        if names().collect::<HashSet<_>>().len() <= relays.len() {
            return Err("has a loop: it must list each relay once, and neither end".into());
        }
        let next = &relays[nearest(link, relays)];
        if !self.links.iter().any(|hop| !hop.is_relayed() && hop.peer_name == *next) {
            return Err(format!(
                "needs a link whose peer_name is {next:?}. Both ends list the relays from Alice's end"
            ));
        }
        Ok(())
    }
}

/// The place of the relay that is next to this end.
fn nearest(end: &LinkConfig, relays: &[String]) -> usize {
    if end.role == Role::Alice { 0 } else { relays.len().saturating_sub(1) }
}
