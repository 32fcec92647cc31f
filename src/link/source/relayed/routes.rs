//! A relayed link's routes: which to try next, with how large a relay message, and what stands in
//! the way of each.

use super::RelayedPolicy;
use crate::handoff::ProbeReply;
use crate::limits::MAX_RELAY_MESSAGE_BYTES;
use crate::relay::{LEAST_BYTES, explain};

use crate::problem::{Cause, Condition};
use qdistill_core::message;
use qdistill_core::proto::{Obstacle, Passages, RelayStatus};

/// Relay messages grow only while their size adds less than this to their journey, since they hold
/// up key requests.
const QUICK_MS: u64 = 500;

/// The pause before a route that refused a probe gets the next.
const PROBE_PAUSE_MS: u64 = 250;
/// The pause after a loss of key or of a reply. It doubles each time, up to `MAX_PAUSE_MS`.
const LOSS_PAUSE_MS: u64 = 500;
const MAX_PAUSE_MS: u64 = 120_000;

pub(super) struct Routes {
    routes: Vec<Route>,
    /// The route of the latest relay message, and the failure probability of its key.
    latest: Option<LatestKey>,
    /// What Bob has been told on this connection.
    told: Option<Passages>,
}

#[derive(Clone, Copy)]
struct LatestKey {
    route: usize,
    eps: f64,
}

struct Route {
    path: Vec<String>,
    /// What stood in its way when it was last tried.
    reply: ProbeReply,
    resume_ms: u64,
    losses: u32,
    most_bytes: u32,
}

impl Routes {
    pub(super) fn new(paths: Vec<Vec<String>>) -> Self {
        let route = |path| Route {
            path,
            reply: ProbeReply::default(),
            resume_ms: 0,
            losses: 0,
            most_bytes: LEAST_BYTES,
        };
        Self { routes: paths.into_iter().map(route).collect(), latest: None, told: None }
    }

    pub(super) fn path(&self, route: usize) -> &[String] {
        &self.routes[route].path
    }

    pub(super) fn find(&self, path: &[String]) -> Option<usize> {
        self.routes.iter().position(|route| route.path == path)
    }

    /// Gives the route to try now. A route stays in use until it fails, and then the one that has
    /// rested longest follows.
    pub(super) fn due(&self, now: u64) -> Option<usize> {
        let positions = 0..self.routes.len();
        positions
            .min_by_key(|&route| self.routes[route].resume_ms)
            .filter(|&route| self.routes[route].resume_ms <= now)
    }

    /// Gives the least and the most bytes that the next relay message should have.
    pub(super) fn sizes(
        &self,
        policy: &RelayedPolicy,
        route: usize,
        missing_bytes: u64,
    ) -> (u32, u32) {
        let wanted =
            missing_bytes.clamp(LEAST_BYTES.into(), self.routes[route].most_bytes.into()) as u32;
        policy.message_bytes.map_or((LEAST_BYTES, wanted), |fixed| (fixed, fixed))
    }

    /// Lets a route rest, and for longer if `is_loss` says that key or time was lost.
    pub(super) fn fail(&mut self, route: usize, reply: ProbeReply, is_loss: bool, now: u64) {
        let route = &mut self.routes[route];
        route.reply = reply;
        route.resume_ms = now + PROBE_PAUSE_MS;
        if is_loss {
            route.resume_ms = now + (LOSS_PAUSE_MS << route.losses.min(16)).min(MAX_PAUSE_MS);
            route.losses = route.losses.saturating_add(1);
            route.most_bytes = LEAST_BYTES;
        }
    }

    /// Adapts a route's size of message, after one of `bytes` was delayed by `extra_ms` for its
    /// size.
    pub(super) fn resize(&mut self, route: usize, bytes: u32, extra_ms: u64) {
        let most = &mut self.routes[route].most_bytes;
        let fitting = if extra_ms < QUICK_MS { (2 * bytes).max(*most) } else { bytes / 2 };
        *most = fitting.clamp(LEAST_BYTES, MAX_RELAY_MESSAGE_BYTES);
    }

    pub(super) fn succeed(&mut self, route: usize, eps: f64) {
        self.routes[route].reply = ProbeReply::default();
        self.routes[route].losses = 0;
        self.latest = Some(LatestKey { route, eps });
    }

    /// Forgets what is known of each route that could have been tried for `untried_ms`, and has not
    /// been.
    pub(super) fn forget_stale(&mut self, untried_ms: u64, now: u64) {
        let stale = self.routes.iter_mut().filter(|route| route.resume_ms + untried_ms <= now);
        stale.for_each(|route| route.reply = ProbeReply::default());
    }

    /// Gives Alice the state of the routes, if Bob has yet to hear of it.
    pub(super) fn news(&mut self) -> Option<Passages> {
        let word = |route: &Route| route.reply.to_wire(None);
        let words = Passages { routes: self.routes.iter().map(word).collect() };
        (self.told.as_ref() != Some(&words)).then(|| self.told.insert(words).clone())
    }

    pub(super) fn hear(&mut self, news: &Passages) {
        for (route, word) in self.routes.iter_mut().zip(&news.routes) {
            route.reply = ProbeReply::from_wire(word);
        }
    }

    pub(super) fn forget_peer(&mut self, now: u64) {
        self.told = None;
        self.forget_stale(0, now);
    }

    /// Adds the routes' faults. They are the link's problem only if every route has one.
    pub(super) fn describe(&self, status: &mut Condition) {
        let word = |route: &Route| {
            format!("on the route {}, {}", route.path.join(", "), explain(route.reply, &route.path))
        };
        let is_faulty = |route: &&Route| route.reply.is_fault();
        let faults: Vec<_> = self.routes.iter().filter(is_faulty).map(word).collect();
        let wanted = if faults.is_empty() { "more key" } else { "a route" };
        if faults.len() == self.routes.len() {
            status.add_problem(Cause::Route, faults.join("; "));
        } else {
            status.notices.extend(faults);
        }
        let is_blocked = self.routes.iter().all(|route| route.reply.obstacle != Obstacle::None);
        status.relay = Some(message!(RelayStatus {
            route: self.path(self.latest.map_or(0, |latest| latest.route)).into(),
            waiting_for: is_blocked.then(|| {
                format!("{wanted}: {}", self.routes.iter().map(word).collect::<Vec<_>>().join("; "))
            }),
            eps: self.latest.map(|latest| latest.eps),
        }));
    }
}
