use std::io::Write;

use super::*;
use crate::reconcile::ldpc::code::{Code, Edge};
use crate::reconcile::randomness::PublicRandomness;

/// The SIMD paths that this CPU has. It says which it lacks, past the harness's capture of output.
fn simd_paths() -> Vec<Path> {
    for name in ["avx512", "avx2", "neon"] {
        if DecoderPath::available().all(|path| path.name() != name) {
            writeln!(std::io::stderr(), "NOT TESTED: this CPU lacks the decoder's {name} path")
                .unwrap();
        }
    }
    DecoderPath::available().filter(|path| path.name() != "portable").map(|path| path.0).collect()
}

/// Everything that a decoder shows while it is fed its least reliable bits until it is done.
fn history(
    path: Path,
    columns: usize,
    rows: usize,
    rate: f64,
    keeps: bool,
) -> Vec<(DecoderResult, Vec<Lanes>)> {
    let mut randomness = PublicRandomness::new([3; 32], rows as u64);
    let mut bit = || u64::from((randomness.below(1 << 20) as f64) < rate * f64::from(1 << 20));
    let errors: Vec<u64> = (0..columns).map(|_| (0..64).fold(0, |w, _| w << 1 | bit())).collect();
    let code = Code::shared(columns, rows);
    let parities = Zeroizing::new((0..rows).map(|row| code.parities(row, &errors)).collect());
    let graph = Graph::new(columns, (0..rows).map(|row| code.layer(row, rows)).collect());
    let mut decoder = Decoder::new(DecoderPath(path), graph.into(), parities, rate, !keeps);

    let mut known_bits = Vec::new();
    let mut found = vec![0; columns];
    let mut history = Vec::new();
    while history.len() < 100 {
        decoder.acquire_buffers(Buffers::default);
        let outcome = decoder.run(&known_bits, 0.02, &mut found);
        let solved = outcome == DecoderResult::Solved;
        history.push((outcome, [&decoder.buffers.beliefs[..], &decoder.buffers.messages].concat()));
        if solved {
            break;
        }
        for position in decoder.least_reliable(rows).into_iter().map(|position| position as usize) {
            known_bits
                .push(KnownBit::new(position, errors[position / 64] >> (position % 64) & 1 == 1));
        }
        if !keeps {
            decoder.release_buffers();
        }
    }
    assert_eq!(found, errors);
    history
}

#[test]
fn every_path_decodes_alike_bit_for_bit() {
    let paths = simd_paths();
    for (columns, rows, rate) in [(9, 4, 0.05), (400, 12, 0.003), (300, 56, 0.03), (150, 70, 0.1)] {
        for keeps in [true, false] {
            let expected = history(Path::Portable, columns, rows, rate, keeps);
            assert!(columns < 100 || expected.len() > 1, "the case should stall at least once");
            for &path in &paths {
                assert!(
                    history(path, columns, rows, rate, keeps) == expected,
                    "{columns} by {rows} differs"
                );
            }
        }
    }
}

#[test]
fn a_check_follows_the_tanh_rule_to_within_a_step_or_so() {
    let mut randomness = PublicRandomness::new([4; 32], 0);
    for (degree, floor) in
        [(2, 0), (3, 0), (10, 5), (16, 0), (17, 15), (40, 15), (44, 15), (65, 22), (300, 25)]
    {
        let mut belief =
            |_| (floor + randomness.below(40 - floor)) as i8 * [1, -1][randomness.below(2)];
        let inputs: Vec<[i8; 64]> = (0..degree).map(|_| std::array::from_fn(&mut belief)).collect();
        let edges = (0..degree).map(|column| Edge { column: column as u16, shift: 0 });
        let parities = randomness.word();
        let graph = Graph::new(degree, vec![edges]);
        let mut buffers = Buffers::default();
        buffers.beliefs.extend(inputs.iter().map(|lanes| Lanes(lanes.map(|lane| lane as u8))));
        buffers.messages.resize(degree, Lanes::default());
        Path::Portable.run(SweepLayers {
            graph: &graph,
            parities: &[parities],
            buffers: &mut buffers,
            summary: None,
        });

        for lane in 0..64 {
            let inputs: Vec<_> = inputs.iter().map(|lanes| lanes[lane]).collect();
            let weakest = (0..degree).min_by_key(|&column| inputs[column].abs()).unwrap();
            let others = (0..degree).filter(|&column| column != weakest);
            let tanh = |column: usize| (f64::from(inputs[column]) / STEPS_PER_NAT / 2.0).tanh();
            let sign = if parities >> lane & 1 == 1 { -1.0 } else { 1.0 };
            let exact = 2.0 * (sign * others.map(tanh).product::<f64>()).atanh() * STEPS_PER_NAT;
            let message = f64::from(buffers.messages[weakest].0[lane] as i8);
            // A narrow check has a coarser sum, and claims no more than 33 steps.
            let (exact, slack) = match (degree < 44, exact.abs() < 25.0) {
                (true, true) => (exact, 1.3 + exact.abs() / 8.0),
                (true, false) => (exact.clamp(-33.0, 33.0), 5.0),
                (false, weak) => (exact, if weak { 1.3 } else { 5.0 }),
            };
            assert!((message - exact).abs() < slack, "{message} for {exact} at degree {degree}");
        }
    }
}
