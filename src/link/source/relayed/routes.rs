//! A relayed link's routes: which to try next, with how large a parcel, and what stands in the way of each.

use super::RelayedPolicy;
use crate::handoff::ProbeReply;
use crate::limits::MAX_RELAY_MESSAGE_BYTES;
use crate::relay::{LEAST_BYTES, explain};

use crate::problem::{Cause, Condition};
use qdistill_core::message;
use qdistill_core::proto::{Obstacle, Passages, RelayStatus};

/// Parcels grow while the lines add less than this to their journey, since they hold up draws.
const QUICK_MS: u64 = 500;

/// Before a route that refused a probe gets the next.
const PROBE_PAUSE_MS: u64 = 250;
/// After a loss of key or of an answer. It doubles each time, up to the next.
const LOSS_PAUSE_MS: u64 = 500;
const MAX_PAUSE_MS: u64 = 120_000;

pub(super) struct Routes {
    routes: Vec<Route>,
    /// That of the latest parcel, and its key's eps.
    latest: Option<(usize, f64)>,
    /// What Bob has been told on this connection.
    told: Option<Passages>,
}

struct Route {
    path: Vec<String>,
    /// What stood in its way when it was last tried.
    answer: ProbeReply,
    resume_ms: u64,
    losses: u32,
    most_bytes: u32,
}

impl Routes {
    pub(super) fn new(paths: Vec<Vec<String>>) -> Self {
        let route = |path| Route {
            path,
            answer: ProbeReply::default(),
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

    /// A route stays in use until it fails. Then the one that has rested longest follows.
    pub(super) fn due(&self, now: u64) -> Option<usize> {
        let places = 0..self.routes.len();
        places
            .min_by_key(|&route| self.routes[route].resume_ms)
            .filter(|&route| self.routes[route].resume_ms <= now)
    }

    /// The least and the most that the next parcel should have.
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

    /// `is_loss` says that key or time was lost.
    pub(super) fn fail(&mut self, route: usize, answer: ProbeReply, is_loss: bool, now: u64) {
        let route = &mut self.routes[route];
        route.answer = answer;
        route.resume_ms = now + PROBE_PAUSE_MS;
        if is_loss {
            route.resume_ms = now + (LOSS_PAUSE_MS << route.losses.min(16)).min(MAX_PAUSE_MS);
            route.losses = route.losses.saturating_add(1);
            route.most_bytes = LEAST_BYTES;
        }
    }

    /// A parcel of `bytes` has arrived, and its size delayed it by `extra_ms`.
    pub(super) fn resize(&mut self, route: usize, bytes: u32, extra_ms: u64) {
        let most = &mut self.routes[route].most_bytes;
        let fitting = if extra_ms < QUICK_MS { (2 * bytes).max(*most) } else { bytes / 2 };
        *most = fitting.clamp(LEAST_BYTES, MAX_RELAY_MESSAGE_BYTES);
    }

    pub(super) fn succeed(&mut self, route: usize, eps: f64) {
        self.routes[route].answer = ProbeReply::default();
        self.routes[route].losses = 0;
        self.latest = Some((route, eps));
    }

    /// What is known of a route goes stale once it could have been tried for `untried_ms`, and has not.
    pub(super) fn forget_stale(&mut self, untried_ms: u64, now: u64) {
        let stale = self.routes.iter_mut().filter(|route| route.resume_ms + untried_ms <= now);
        stale.for_each(|route| route.answer = ProbeReply::default());
    }

    /// Alice: how they stand, if Bob has yet to hear that.
    pub(super) fn news(&mut self) -> Option<Passages> {
        let word = |route: &Route| route.answer.to_wire(None);
        let words = Passages { routes: self.routes.iter().map(word).collect() };
        (self.told.as_ref() != Some(&words)).then(|| self.told.insert(words).clone())
    }

    pub(super) fn hear(&mut self, news: &Passages) {
        for (route, word) in self.routes.iter_mut().zip(&news.routes) {
            route.answer = ProbeReply::from_wire(word);
        }
    }

    pub(super) fn forget_peer(&mut self, now: u64) {
        self.told = None;
        self.forget_stale(0, now);
    }

    /// It is the link's problem if every route has a fault.
    pub(super) fn describe(&self, status: &mut Condition) {
        let word = |route: &Route| {
            format!(
                "on the route {}, {}",
                route.path.join(", "),
                explain(route.answer, &route.path)
            )
        };
        let is_faulty = |route: &&Route| route.answer.is_fault();
        let faults: Vec<_> = self.routes.iter().filter(is_faulty).map(word).collect();
        let wanted = if faults.is_empty() { "more key" } else { "a route" };
        if faults.len() == self.routes.len() {
            status.add_problem(Cause::Route, faults.join("; "));
        } else {
            status.notices.extend(faults);
        }
        let is_blocked = self.routes.iter().all(|route| route.answer.obstacle != Obstacle::None);
        status.relay = Some(message!(RelayStatus {
            route: self.path(self.latest.map_or(0, |(route, _)| route)).into(),
            waiting_for: is_blocked.then(|| {
                format!("{wanted}: {}", self.routes.iter().map(word).collect::<Vec<_>>().join("; "))
            }),
            eps: self.latest.map(|(_, eps)| eps),
        }));
    }
}
