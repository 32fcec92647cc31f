//! Families of codes that can be gone through one by one.

use super::subspaces::{count_subspaces, each_subspace};
use super::{Audit, AuditError, MAX_LG_STEPS};
use crate::theory::codes::{Code, CodeError, MAX_LENGTH, check_length};
use qdistill_core::bits::Bits;
use qdistill_core::gf2::Path;
use qdistill_core::hash::Family;

/// The steps that one small hash costs.
const HASH_STEPS: f64 = 512.0;

/// The kernels of a family of linear maps from n bits to m, small enough to go through.
#[derive(Debug, Clone)]
pub struct CodeFamily {
    n: usize,
    m: usize,
    kind: Kind,
}

#[derive(Debug, Clone)]
enum Kind {
    Hash {
        family: Family,
        seed_bits: usize,
    },
    Counterexample {
        seed_bits: usize,
    },
    /// `share` is equation 16's p: how often the code is orthogonal to the word 10...0.
    Tight {
        share: f64,
    },
}

impl CodeFamily {
    /// A hash family, with a member for each seed. Each matrix is found by hashing unit vectors.
    pub fn of_hash(
        family: Family,
        input_bits: usize,
        output_bits: usize,
    ) -> Result<Self, AuditError> {
        let seed_bits = family.seed_bits(input_bits, output_bits)?;
        Self { n: input_bits, m: output_bits, kind: Kind::Hash { family, seed_bits } }.affordable()
    }

    /// Theorem 9's family, which is 2-almost universal and yet insecure: modified Toeplitz on all
    /// but the last bit, which it passes on as it is.
    pub fn counterexample(input_bits: usize, output_bits: usize) -> Result<Self, AuditError> {
        check_lengths(input_bits, output_bits)?;
        let seed_bits = if output_bits == 1 { 0 } else { input_bits - 2 };
        Self { n: input_bits, m: output_bits, kind: Kind::Counterexample { seed_bits } }
            .affordable()
    }

    /// Theorem 2's family, which has this `epsilon` and meets Theorem 1 with equality.
    pub fn tight(input_bits: usize, output_bits: usize, epsilon: f64) -> Result<Self, AuditError> {
        check_lengths(input_bits, output_bits)?;
        let half_to = |bits: usize| libm::exp2(-(bits as f64));
        let n = input_bits;
        let t = input_bits - output_bits;
        // No family is below equation 2's least, and above the most p would exceed 1.
        let least = (1.0 - half_to(t)) / (1.0 - half_to(n));
        let most = (2.0 - half_to(t - 1)) / (1.0 - half_to(n - 1));
        if !(least..=most).contains(&epsilon) {
            return Err(AuditError::Epsilon { value: epsilon, least, most });
        }
        let share =
            ((1.0 - half_to(output_bits) * epsilon) * half_to(t - 1) + epsilon - 1.0).min(1.0);
        Self { n, m: output_bits, kind: Kind::Tight { share } }.affordable()
    }

    /// Counts, for every word, the members whose kernel and whose row space hold it.
    pub fn audit(&self) -> Audit {
        let mut chances = [vec![0.0; 1 << self.n], vec![0.0; 1 << self.n]];
        let mut members = 0;
        self.each_member(&mut |chance, kernel| {
            members += 1;
            for (code, chances) in [kernel, &kernel.dual()].into_iter().zip(&mut chances) {
                code.words().for_each(|word| chances[word as usize] += chance);
            }
        });
        let [in_kernel, in_dual] = chances.map(|all| all[1..].iter().copied().fold(0.0, f64::max));
        Audit::new(members, self.n, self.m, in_kernel, in_dual)
    }

    /// Returns the mean of [`Code::leaked_bits`], which is what Eve knows of the hash of a uniform input.
    pub fn leaked_bits(&self, error_rate: f64) -> Result<f64, AuditError> {
        self.mean(|kernel| kernel.leaked_bits(error_rate))
    }

    /// Returns the mean of [`Code::decoding_error`], which Theorem 7 bounds.
    pub fn decoding_error(&self, error_rate: f64) -> Result<f64, AuditError> {
        self.mean(|kernel| kernel.decoding_error(error_rate))
    }

    fn mean(&self, figure: impl Fn(&Code) -> Result<f64, CodeError>) -> Result<f64, AuditError> {
        self.check_cost(self.n as f64 + 4.0)?;
        // A bad error rate is refused before the first member.
        figure(&Code::span(1, []))?;
        let mut mean = 0.0;
        self.each_member(&mut |chance, kernel| mean += chance * figure(kernel).unwrap_or(f64::NAN));
        Ok(mean)
    }

    fn affordable(self) -> Result<Self, AuditError> {
        let kernel_bits = match self.kind {
            // Nothing bounds the size of its kernels.
            Kind::Hash { family: Family::Trevisan(_), .. } => self.n,
            _ => self.n - self.m,
        };
        self.check_cost(kernel_bits.max(self.m) as f64 + 2.0)?;
        check_length("the input", self.n, 1..=MAX_LENGTH)?;
        Ok(self)
    }

    /// Refuses to spend 2^`lg_each` steps on each member, if that is too much.
    fn check_cost(&self, lg_each: f64) -> Result<(), AuditError> {
        let (lg_members, hashes) = match self.kind {
            Kind::Hash { seed_bits, .. } | Kind::Counterexample { seed_bits } => {
                (seed_bits as f64, self.n + 1)
            }
            Kind::Tight { .. } => (libm::log2(count_subspaces(self.n, self.m)), 1),
        };
        let lg_making = libm::log2(HASH_STEPS * hashes as f64);
        let lg_sum =
            lg_each.max(lg_making) + libm::log2(1.0 + libm::exp2(-(lg_each - lg_making).abs()));
        let lg_steps = lg_members + lg_sum;
        if lg_steps > MAX_LG_STEPS {
            Err(AuditError::TooLarge { lg_members, lg_steps })
        } else {
            Ok(())
        }
    }

    /// Visits each kernel with its probability.
    fn each_member(&self, visit: &mut dyn FnMut(f64, &Code)) {
        let n = self.n;
        let m = self.m;
        let mut each_seed = |seed_bits: usize, rows: &dyn Fn(&Bits) -> Vec<u32>| {
            let chance = libm::exp2(-(seed_bits as f64));
            for seed in (0..1u64 << seed_bits).map(|seed| Bits::from_words(vec![seed], seed_bits)) {
                visit(chance, &Code::span(n, rows(&seed)).dual());
            }
        };
        match self.kind {
            Kind::Hash { family, seed_bits } => {
                each_seed(seed_bits, &|seed| matrix(family, n, m, seed))
            }
            Kind::Counterexample { seed_bits } => each_seed(seed_bits, &|seed| {
                let rest = (m > 1).then(|| matrix(Family::ModifiedToeplitz, n - 1, m - 1, seed));
                [rest.unwrap_or_default(), vec![1 << (n - 1)]].concat()
            }),
            Kind::Tight { share } => {
                let within = count_subspaces(n - 1, n - m);
                let inside = share / within;
                let outside = (1.0 - share) / (count_subspaces(n, n - m) - within);
                each_subspace(n, n - m, &mut |rows| {
                    let orthogonal = rows.iter().all(|row| row & 1 == 0);
                    visit(
                        if orthogonal { inside } else { outside },
                        &Code::span(n, rows.iter().copied()),
                    );
                });
            }
        }
    }
}

fn check_lengths(input_bits: usize, output_bits: usize) -> Result<(), CodeError> {
    check_length("the input", input_bits, 2..=MAX_LENGTH)?;
    check_length("the output", output_bits, 1..=input_bits - 1)
}

/// The rows of the hash's linear part.
fn matrix(family: Family, n: usize, m: usize, seed: &Bits) -> Vec<u32> {
    let hash = |word: u64| {
        let output = family.hash_by(Path::Reference, &Bits::from_words(vec![word], n), seed, m);
        output.expect("the lengths are checked, and this path is exact").expose().word_at(0) as u32
    };
    let offset = hash(0);
    let mut rows = vec![0; m];
    for place in 0..n {
        let column = hash(1 << place) ^ offset;
        rows.iter_mut().enumerate().for_each(|(index, row)| *row |= (column >> index & 1) << place);
    }
    rows
}
