//! The peer state machines under a fuzzer: its bytes say what Eve does to which frame.

use prost::Message;

use super::workload::Workload;
use super::*;

/// Each move is: frames to let pass, a kind, a place of two bytes, a length, and that many bytes.
pub fn play(script: &[u8]) {
    let Some((&seed, mut script)) = script.split_first() else { return };
    let mut workload = Workload::new(seed.into());
    workload.honest_wire = false;
    workload.pair.distill(101, 4000);
    let mut since = 0;
    workload.run(|workload| {
        let [wait, kind, low, high, length, rest @ ..] = script else { return };
        let inbox = &mut workload.pair.sides[usize::from(kind & 1)].inbox;
        let Some(Some(frame)) =
            inbox.front().filter(|_| workload.frames_delivered >= since + usize::from(wait % 32))
        else {
            return;
        };
        let (patch, rest) = rest.split_at(rest.len().min(usize::from(*length % 64)));
        script = rest;
        since = workload.frames_delivered;
        let mut forged = frame.clone();
        let alter = |bytes: &mut Vec<u8>| {
            let place = usize::from(u16::from_le_bytes([*low, *high])) % (bytes.len() + 1);
            match kind >> 4 & 1 {
                0 => {
                    bytes[place..].iter_mut().zip(patch).for_each(|(byte, change)| *byte ^= change)
                }
                _ => drop(bytes.splice(place.., patch.iter().copied())),
            }
        };
        match (kind >> 1 & 7, &mut forged.kind) {
            (0, _) => return drop(inbox.pop_front()),
            (1, _) => return inbox.push_front(Some(forged)),
            (2, _) => return workload.pair.cut(),
            (3..6, Some(Kind::Chunk(chunk))) => {
                let mut data = chunk.data.to_vec();
                alter(&mut data);
                chunk.data = data.into();
            }
            _ => {
                let mut bytes = forged.encode_to_vec();
                alter(&mut bytes);
                forged = proto::Frame::decode(&bytes[..]).unwrap_or(forged);
            }
        }
        inbox[0] = Some(forged);
    });
    workload.pair.heal();
    workload.fetch_all();
}

#[test]
fn random_scripts_break_no_promise() {
    for seed in 0..100 {
        play(&qdistill_sim::Seeded::shared(seed).bits(8 * 300).unwrap().to_packed());
    }
}
