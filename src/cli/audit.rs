//! `qdistill audit`: how universal and dual universal a family is, by exhaustion.

use std::str::FromStr;

use clap::ArgGroup;

use super::hash::TrevisanArgs;
use super::output::Fields;
use super::{Failure, Output};
use crate::audit::{AuditError, CodeFamily, Permuted, search_code, search_subcode};
use crate::bounds::decoding_error_bound;
use crate::codes::{Code, NestedCodes, check_length};
use qdistill_core::hash::{Family, HashError};

#[derive(clap::Args)]
#[command(group = ArgGroup::new("subject").required(true).multiple(true))]
pub(super) struct Args {
    /// A family of `qdistill hash`, or `counterexample` (Theorem 9) or `tight` (Theorem 2)
    #[arg(long, value_name = "NAME", group = "subject", requires_all = ["input_bits", "output_bits"], conflicts_with_all = ["code", "search"])]
    family: Option<Subject>,
    /// The input's length
    #[arg(long, value_name = "N", conflicts_with = "code")]
    input_bits: Option<usize>,
    /// The output's length
    #[arg(long, value_name = "M")]
    output_bits: Option<usize>,
    /// The epsilon of the tight family [default: 1]
    #[arg(long, value_name = "E", allow_hyphen_values = true)]
    epsilon: Option<f64>,
    /// Audit the permutations of the code that these rows span, such as 1100,0110
    #[arg(long, value_name = "ROWS", group = "subject")]
    code: Option<Code>,
    /// Audit the permutations of the pair: this within --code
    #[arg(long, value_name = "ROWS", requires = "code", conflicts_with_all = ["search", "family"])]
    subcode: Option<Code>,
    /// Find a kernel with epsilon at most N + 1, or a subcode of --code with such a dual epsilon
    #[arg(long, group = "subject", requires = "output_bits")]
    search: bool,
    /// Also give what Eve learns, and the decoding error, where bits flip with this probability
    #[arg(long, value_name = "P", allow_hyphen_values = true)]
    error_rate: Option<f64>,
    #[command(flatten)]
    trevisan: TrevisanArgs,
}

#[derive(Clone, Copy)]
enum Subject {
    Hash(Family),
    Counterexample,
    Tight,
}

/// The name is neither a hash family's nor that of a family which only `audit` has.
#[derive(Debug, thiserror::Error)]
#[error("{0}, counterexample, tight")]
struct UnknownSubject(HashError);

impl FromStr for Subject {
    type Err = UnknownSubject;

    fn from_str(name: &str) -> Result<Self, UnknownSubject> {
        match name {
            "counterexample" => Ok(Self::Counterexample),
            "tight" => Ok(Self::Tight),
            _ => name.parse().map(Self::Hash).map_err(UnknownSubject),
        }
    }
}

pub(super) fn run(args: &Args, output: Output) -> Result<(), Failure> {
    let mut subject = args.family;
    match &mut subject {
        Some(Subject::Hash(family)) => *family = args.trevisan.parts()?.apply(*family)?,
        _ => args.trevisan.parts()?.refuse_any()?,
    }
    if args.epsilon.is_some() && !matches!(subject, Some(Subject::Tight)) {
        return Err(Failure::usage("--epsilon needs --family tight"));
    }
    let fields = match (subject, &args.code, args.input_bits, args.output_bits) {
        (Some(subject), _, Some(n), Some(m)) => of_family(args, subject, n, m),
        (None, Some(code), _, Some(m)) if args.search => {
            search_subcode(code, m).and_then(|pair| of_pair(args, &pair))
        }
        (None, Some(code), _, None) => match args.subcode.clone() {
            Some(subcode) => {
                of_pair(args, &NestedCodes::new(code.clone(), subcode).map_err(Failure::usage)?)
            }
            None => of_code(args, code),
        },
        (None, None, Some(n), Some(m)) => {
            check_length("the output", m, 1..=n.max(1)).map_err(Failure::usage)?;
            search_code(n, n.saturating_sub(m)).and_then(|code| of_code(args, &code))
        }
        (_, None, ..) => return Err(Failure::usage("--search needs --input-bits or --code")),
        _ => return Err(Failure::usage("with --code, --output-bits needs --search")),
    };
    output.print_fields(&fields.map_err(Failure::usage)?)
}

fn of_family(args: &Args, subject: Subject, n: usize, m: usize) -> Result<Fields, AuditError> {
    let (name, family) = match subject {
        Subject::Hash(family) => (family.name(), CodeFamily::of_hash(family, n, m)?),
        Subject::Counterexample => ("counterexample", CodeFamily::counterexample(n, m)?),
        Subject::Tight => ("tight", CodeFamily::tight(n, m, args.epsilon.unwrap_or(1.0))?),
    };
    // These cost the most, so a refusal comes before any work.
    let means = |p| Ok::<_, AuditError>((p, family.leaked_bits(p)?, family.decoding_error(p)?));
    let means = args.error_rate.map(means).transpose()?;
    let audit = family.audit();
    let mut fields = vec![
        ("family", name.into()),
        ("input_bits", n.into()),
        ("output_bits", m.into()),
        ("members", audit.members.into()),
        ("epsilon", audit.epsilon.into()),
        ("dual_epsilon", audit.dual_epsilon.into()),
        ("dual_epsilon_bound", audit.dual_epsilon_bound.into()),
        ("delta_bias", audit.delta_bias.into()),
    ];
    if let Some((p, leaked_bits, decoding_error)) = means {
        fields.extend(on_a_channel(leaked_bits, decoding_error, [n, n - m], audit.epsilon, p));
    }
    Ok(fields)
}

fn of_code(args: &Args, code: &Code) -> Result<Fields, AuditError> {
    let permuted = Permuted::code(code);
    let n = code.length();
    let t = code.dimension();
    let mut fields = vec![("code", code.to_string().into())];
    fields.extend(of_permuted(permuted, n, n - t));
    if let Some(p) = args.error_rate {
        fields.extend(on_a_channel(
            code.leaked_bits(p)?,
            code.decoding_error(p)?,
            [n, t],
            permuted.epsilon,
            p,
        ));
    }
    Ok(fields)
}

fn of_pair(args: &Args, pair: &NestedCodes) -> Result<Fields, AuditError> {
    let mut fields = vec![
        ("code", pair.code().to_string().into()),
        ("subcode", pair.subcode().to_string().into()),
    ];
    fields.extend(of_permuted(Permuted::pair(pair), pair.code().length(), pair.secret_bits()));
    if let Some(p) = args.error_rate {
        fields.push(("leaked_bits", pair.leaked_bits(p)?.into()));
    }
    Ok(fields)
}

fn of_permuted(permuted: Permuted, n: usize, m: usize) -> Fields {
    vec![
        ("input_bits", n.into()),
        ("output_bits", m.into()),
        ("epsilon", permuted.epsilon.into()),
        ("dual_epsilon", permuted.dual_epsilon.into()),
        ("delta_bias", permuted.delta_bias.into()),
    ]
}

fn on_a_channel(
    leaked_bits: f64,
    decoding_error: f64,
    [n, t]: [usize; 2],
    epsilon: f64,
    p: f64,
) -> Fields {
    let bound = decoding_error_bound(n as u64, t as u64, epsilon, p).ok();
    vec![
        ("leaked_bits", leaked_bits.into()),
        ("decoding_error", decoding_error.into()),
        ("decoding_error_bound", bound.into()),
    ]
}
