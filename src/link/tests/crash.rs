//! Each node is crashed at every durable write and every message of seeded workloads.

use rand::RngExt;

use super::workload::Workload;
use super::*;

#[derive(Debug, Clone, Copy)]
enum Fault {
    /// The node's disk fails, and its power with it, at this write or sync.
    Disk(Role, u32),
    /// The node loses power once this many groups of frames have been delivered.
    Power(Role, usize),
    /// The connection is lost at that point.
    Cut(usize),
}

/// Says whether the workload got as far as the fault.
fn run_schedule(seed: u64, fault: Fault) -> bool {
    let mut workload = Workload::new(seed);
    if let Fault::Disk(role, operations) = fault {
        workload.pair.side(role).machine.fail_after(Some(operations));
    }
    let mut struck = false;
    workload.run(|workload| {
        let pair = &mut workload.pair;
        match fault {
            _ if struck => return,
            Fault::Disk(role, _) if pair.side(role).link.is_none() => {}
            Fault::Power(role, at) if at == workload.frames_delivered => pair.crash(role),
            Fault::Cut(at) if at == workload.frames_delivered => pair.cut(),
            _ => return,
        }
        struck = true;
        // Half of the time a second crash follows, in the recovery from the first.
        if pair.rng.random() {
            let side = pair.rng.random_range(0..2);
            let operations = pair.rng.random_range(0..12);
            pair.sides[side].machine.fail_after(Some(operations));
        }
    });
    workload.conclude();
    assert_eq!(workload.pair.hang_ups, 0, "an honest peer was dropped");
    struck
}

/// Tries every `stride`-th point of each kind of fault, and says how many schedules that was.
fn explore(seed: u64, stride: usize) -> usize {
    let kinds: [fn(usize) -> Fault; 5] = [
        |at| Fault::Disk(Alice, at as u32),
        |at| Fault::Disk(Bob, at as u32),
        |at| Fault::Power(Alice, at),
        |at| Fault::Power(Bob, at),
        Fault::Cut,
    ];
    let run = |fault: &Fault| {
        let outcome = std::panic::catch_unwind(|| run_schedule(seed, *fault));
        outcome.unwrap_or_else(|_| panic!("a promise broke with seed {seed} and {fault:?}"))
    };
    let points = || (seed as usize % stride..).step_by(stride);
    kinds.iter().map(|kind| points().map(kind).take_while(run).count()).sum()
}

#[test]
fn without_faults_both_ends_request_at_once_and_no_key_is_lost() {
    let mut pads_for_transfers = 0;
    for seed in 0..60 {
        let mut workload = Workload::new(seed);
        let mut made = BTreeMap::new();
        workload.run(|workload| {
            let waiting = workload.pair.side(Alice).link.as_ref().unwrap().commits.unconfirmed();
            made.extend(
                waiting.map(|report| (report.block, report.secret_bits - report.auth_bits)),
            );
        });
        assert_eq!(
            workload.pair.agreed_bits() + workload.delivered_bits,
            made.values().sum::<u64>(),
            "seed {seed}"
        );
        assert!(workload.delivered_bits > 4000, "the workload must come near emptying the pool");
        pads_for_transfers += 32 - workload.pair.status(Alice).auth_bits / 128;
        workload.conclude();
        assert_eq!(workload.pair.hang_ups, 0, "seed {seed}");
    }
    assert!(pads_for_transfers > 30, "the workloads must move key between the shares");
}

#[test]
fn the_promises_hold_through_a_sample_of_crashes() {
    assert!((0..4).map(|seed| explore(seed, 7)).sum::<usize>() > 150);
}

#[test]
#[ignore = "takes minutes; .ci/run runs it"]
fn the_promises_hold_through_ten_thousand_crashes() {
    let half = |first: u64| {
        let mut seeds = (first..).step_by(2);
        let mut schedules = 0;
        while schedules < 5_000 {
            schedules += explore(seeds.next().unwrap(), 1);
        }
        schedules
    };
    let schedules = std::thread::scope(|scope| {
        let other = scope.spawn(|| half(101));
        half(100) + other.join().unwrap()
    });
    println!("{schedules} schedules");
    assert!(schedules >= 10_000);
}
