//! A hop's key for parcels. It is drawn and held as an application's is, but above the reserve and never for one.

use super::{Custody, HopKey, Requester};
use crate::context::Context;
use crate::fault::Result;
use crate::order::{Order, TRANSIT};
use crate::refusal::Verdict;
use crate::store::Span;
use qdistill_core::bits::WipedBytes;
use qdistill_core::secrecy::Secrecy;

/// Held bytes whose parcel never comes are erased after this.
pub(super) const EXPIRY_MS: u64 = 60_000;

/// The hops before have spent their key, so a short outage or another's draw is waited out.
const WAIT_MS: u64 = 5000;

impl Custody {
    /// What a parcel may take.
    pub(crate) fn spare_bytes(&self, cx: &Context) -> u64 {
        let taken = self.draws.outstanding_bytes() + cx.policy.hop.reserve_bytes;
        if cx.profile.can_be_hop { cx.store.stored_bytes().saturating_sub(taken) } else { 0 }
    }

    pub(crate) fn has_pad_for_probe(&self, cx: &Context) -> bool {
        cx.store.pads_left(cx.policy.role)
            > cx.pads_kept_from_relaying() + self.transfers.promised_pads
    }

    /// It asks less than its probe did: pads may have gone since, and the hops have spent their key.
    pub(crate) fn has_pad_for_relay_message(&self, cx: &Context) -> bool {
        self.transfers.has_pad_to_spare(cx)
    }

    /// [`Self::take_hop_keys`] will have its answer.
    pub(crate) fn request_hop_key(&mut self, cx: &mut Context, order: Order, ticket: u64) {
        self.draws.request(cx, order, WAIT_MS, Requester::Hop(ticket));
    }

    pub(crate) fn take_hop_keys(&mut self) -> Vec<(u64, Verdict<HopKey>)> {
        std::mem::take(&mut self.draws.hop_keys)
    }

    /// Erases and gives the bytes that the peer drew for a parcel, with their label, if exactly these are held for one.
    pub(crate) fn take_held_hop_key(
        &self,
        cx: &mut Context,
        order: &Order,
        spans: &[Span],
    ) -> Result<Option<(WipedBytes, Secrecy)>> {
        let is_sound = |span: &Span| span.offset.checked_add(span.len).is_some();
        if spans.iter().map(|span| u64::from(span.len)).sum::<u64>() != order.bytes()
            || !spans.iter().all(is_sound)
        {
            return Ok(None);
        }
        let ids: Vec<_> =
            order.cut(spans, &self.keys.naming_key, &[]).into_iter().map(|(id, _)| id).collect();
        let held = cx.store.held(&ids, cx.clock_ms)?;
        // The ID alone would be only computational proof.
        if !held.iter().any(|key| key.order().transit && key.spans().eq(spans.iter().copied())) {
            return Ok(None);
        }
        let bytes = cx.store.read_spans(spans)?;
        let secrecy = cx.store.labels(spans)?.of(spans.iter().copied());
        cx.store.hand_out(held, TRANSIT)?;
        Ok(Some((bytes, secrecy)))
    }
}
