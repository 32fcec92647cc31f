//! One block on several cores.

use super::*;
use crate::cores::{FORCED_PARTS, sharing};
use crate::reconcile::Reconciler;
use crate::sim::SiftedChannel;

#[test]
fn a_long_block_gives_the_same_messages_and_key_however_it_is_cut() {
    // More frames than LDPC keeps decoders for.
    const BITS: usize = 4_500_000;
    let sifted = SiftedChannel { error_rate: 0.02, intercepted: 0.0 }.transmit(BITS, 1);
    for reconciler in Reconciler::ALL {
        let [whole, cut] = [1, 7].map(|parts| {
            FORCED_PARTS.set(Some(parts));
            let plan = Plan::alone(Settings { reconciler, ..Settings::default() }, BITS, 100_000);
            let mut sent = Vec::new();
            let tap = |sender: Role, output: Output| {
                if let Output::Message(bytes) = &output {
                    sent.push(bytes.clone());
                }
                vec![(sender.peer(), output)]
            };
            let run = || run_tapped(plan, sifted.clone().map(Into::into), &Seeded::shared(5), tap);
            let [alice, bob] = if parts > 1 { sharing(run) } else { run() }.unwrap();
            assert_eq!(key_of(&alice), key_of(&bob));
            (sent, key_of(&alice).to_vec(), alice.report)
        });
        assert!(whole == cut, "{reconciler:?}");
        assert!(
            reconciler == Reconciler::Cascade
                || whole.2.round_trips <= 20 && whole.2.efficiency < Some(1.1)
        );
    }
}
