//! Steps and assertions that the tests of single cases share.

use super::*;

pub(super) const THREE_HOPS: &[&[&str]] = &[&["b", "c"]];

pub(super) fn stocked(seed: u64, adjust: impl Fn(&mut Policy)) -> Chain {
    let mut chain = Chain::new(seed, THREE_HOPS, adjust);
    chain.stock_all(1000);
    chain
}

impl Chain {
    /// Asserts that both ends have no key, and give this cause.
    #[track_caller]
    pub(super) fn is_blocked_by(&mut self, cause: &str) {
        for role in Role::BOTH {
            let status = self.pair(ENDS).status(role);
            assert_eq!((status.stored_bits, status.cause()), (0, "route"), "{status:?}");
            assert!(status.problem().contains(cause), "{}", status.problem());
            assert!(status.relay.unwrap().waiting_for().contains(cause));
        }
    }

    pub(super) fn hop_bytes(&mut self) -> Vec<u64> {
        (1..self.links.len()).map(|hop| self.pair(hop).agreed_bits() / 8).collect()
    }

    /// Runs until a relay message is the next frame to cross `hop`.
    pub(super) fn stop_relay_message(&mut self, hop: usize) -> &mut proto::Parcel {
        let to = self.receiver(hop);
        let is_parcel = |frame: &proto::Frame| matches!(frame.kind, Some(Kind::Parcel(_)));
        assert!(self.settle_until(|chain| {
            chain.side(to).inbox.front().is_some_and(|frame| frame.as_ref().is_some_and(is_parcel))
        }));
        let Some(Kind::Parcel(parcel)) = self.head(to) else { unreachable!() };
        parcel
    }

    #[track_caller]
    pub(super) fn serves_a_key(&mut self) {
        let keys = self.pair(ENDS).request_keys(Bob, 1, 256).unwrap();
        self.pair(ENDS).collect(Alice, &keys);
    }
}
