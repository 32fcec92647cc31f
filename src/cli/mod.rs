//! The command line: a file for each command.

mod audit;
mod auth;
mod cert;
mod daemon;
mod demo;
mod distill;
mod failure;
mod hash;
mod init;
mod key;
mod keylength;
mod output;
mod plan;
mod progress;
mod serve;
mod simulate;
mod status;
mod submit;

use std::io::{IsTerminal, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

use failure::Failure;
use output::Output;

/// Turns the sifted bits of a quantum key distribution link into secret keys.
#[derive(Parser)]
#[command(
    name = "qdistill",
    version,
    after_help = "Exit codes: 0 done; 1 failure; 2 bad usage, configuration or input; \
                  3 the protocol ran and gave no key."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print exactly one JSON document instead of a table
    #[arg(long, global = true, display_order = 900)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// See it work: two daemons, simulated blocks, a key, and Eve
    Demo,
    /// Write the configuration, certificates and pre-shared key for a pair of nodes
    Init(init::Args),
    /// Run a node
    Serve(serve::Args),
    /// Give a daemon a batch of raw bits
    Submit(submit::Args),
    /// Show the state of a daemon's links
    Status(daemon::ConfigArg),
    /// Take keys from a daemon
    #[command(subcommand)]
    Key(key::Command),
    /// Issue and revoke certificates
    #[command(subcommand)]
    Cert(cert::Command),
    /// Make and install pre-shared authentication keys
    #[command(subcommand)]
    Auth(auth::Command),
    /// After a restore or damage: discard a stopped node's keys, and install a new pre-shared key
    Recover(auth::InstallArgs),
    /// Turn Alice's and Bob's files into a key, on this machine
    Distill(Box<distill::Args>),
    /// Simulate a link, into files or for two running daemons
    Simulate(Box<simulate::Args>),
    /// Apply a privacy-amplification hash
    Hash(hash::Args),
    /// Measure how universal and dual universal a small hash family or code is
    Audit(audit::Args),
    /// Compute a key length from a block's counts
    Keylength(keylength::Args),
    /// Predict the key rate of a link, and choose its settings
    Plan(plan::Args),
}

/// Runs the `qdistill` command on this process's arguments.
pub fn run_command_line() -> ExitCode {
    let Cli { command, json } = Cli::parse();
    let output = Output::new(json);
    let Err(failure) = run(command, output) else { return ExitCode::SUCCESS };
    if let Some(message) = failure.message() {
        // With both streams closed, the exit code is all that can be said.
        let _ = writeln!(std::io::stderr(), "error: {message}");
        let _ = output.print(&serde_json::json!({ "error": message }), String::new);
    }
    failure.exit_code()
}

fn run(command: Command, output: Output) -> Result<(), Failure> {
    crate::sys::forbid_core_dumps()
        .map_err(|error| Failure::Failed(format!("core dumps cannot be turned off: {error}")))?;
    start_logging(match command {
        Command::Serve(_) => LevelFilter::INFO,
        // Its table already says what the daemons would warn of.
        Command::Demo => LevelFilter::ERROR,
        _ => LevelFilter::WARN,
    });
    match command {
        Command::Demo => demo::run(output),
        Command::Init(args) => init::run(&args, output),
        Command::Serve(args) => serve::run(&args),
        Command::Submit(args) => submit::run(&args, output),
        Command::Status(config) => status::run(&config, output),
        Command::Key(command) => key::run(command, output),
        Command::Cert(command) => cert::run(&command, output),
        Command::Auth(command) => auth::run(&command, output),
        Command::Recover(args) => auth::install(&args, true, output),
        Command::Distill(args) => distill::run(&args, output),
        Command::Simulate(args) => simulate::run(&args, output),
        Command::Hash(args) => hash::run(&args, output),
        Command::Audit(args) => audit::run(&args, output),
        Command::Plan(args) => plan::run(&args, output),
        Command::Keylength(args) => keylength::run(&args, output),
    }
}

/// Logs to standard error, at `level` unless `QDISTILL_LOG` names another.
///
/// Only this crate's events pass: the libraries' own traces can hold the bytes that they carry.
fn start_logging(level: LevelFilter) {
    let level = std::env::var("QDISTILL_LOG").ok().and_then(|n| n.parse().ok()).unwrap_or(level);
    let layer = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .with_target(false)
        .log_internal_errors(false);
    let filter = Targets::new().with_target("qdistill", level);
    // A program that embeds the command line may have set up its own logging.
    let _ = tracing_subscriber::registry().with(layer).with(filter).try_init();
}
