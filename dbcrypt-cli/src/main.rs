//! The `dbcrypt` command. It parses arguments and shows results; the library does the work.

mod annotate;
mod arguments;
mod connect;
mod data;
mod display;
mod dotenv;
mod failure;
mod formats;
mod managed;
mod mask;
mod parsing;
mod progress;
mod schedule;
mod secrets;
mod show;
mod terminal;

use std::process::ExitCode;

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use arguments::{Cli, Command};
use failure::Failure;

fn main() -> ExitCode {
    keep_freed_memory();
    let environment = dotenv::load();
    let cli = match parsing::parse() {
        Ok(cli) => cli,
        Err(error) => {
            if error.use_stderr() && std::env::args_os().any(|argument| argument == "--json") {
                let _ = terminal::print(format_args!("{:#}", Failure::usage(&error).to_json()));
            }
            error.exit()
        }
    };
    let (wants_json, needs_nothing) =
        (cli.global.json, matches!(cli.command, Command::Keygen | Command::Completions { .. }));
    let prints_lines = matches!(cli.command, Command::Show(_));
    let outcome = (if needs_nothing { Ok(Vec::new()) } else { environment }).and_then(|remarks| {
        remarks.iter().for_each(terminal::tell);
        start_logging();
        run(cli)
    });
    let Err(failure) = outcome else { return ExitCode::SUCCESS };
    if wants_json {
        // Standard error has it too.
        let json = failure.to_json();
        let _ = terminal::print(if prints_lines { json.to_string() } else { format!("{json:#}") });
    }
    terminal::tell(format_args!("error: {failure}"));
    failure.exit_code()
}

/// glibc returns each batch's memory to the system, and faults it in again for the next. After it
/// has seen one block of this size freed, it keeps twice as much.
fn keep_freed_memory() {
    drop(std::hint::black_box(Vec::<u8>::with_capacity(8 << 20)));
}

fn start_logging() {
    // Only our own events: the drivers' can contain the database's password.
    let level =
        std::env::var("RUST_LOG").ok().and_then(|level| level.parse().ok()).unwrap_or(Level::WARN);
    let log = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .without_time()
        .with_target(false);
    tracing_subscriber::registry()
        .with(log)
        .with(Targets::new().with_target("dbcrypt", level))
        .init();
}

#[tokio::main(flavor = "current_thread")]
async fn run(Cli { global, command }: Cli) -> Result<(), Failure> {
    match command {
        Command::Keygen => secrets::keygen(),
        Command::Status { check, max_key_age } => data::status(&global, check, max_key_age).await,
        Command::Manage { remove, dry_run } => managed::manage(&global, remove, dry_run).await,
        Command::Rewrap { dry_run } => managed::rewrap(&global, dry_run).await,
        Command::ExportKeys => managed::export_keys(&global).await,
        Command::Verify(pace) => data::verify(&global, &pace).await,
        Command::Show(arguments) => show::run(&global, arguments).await,
        Command::Audit { limit } => data::audit(&global, limit).await,
        Command::Rotate(arguments) => data::rotate(&global, &arguments).await,
        Command::Retire { checksum, retiring } => data::retire(&global, &checksum, &retiring).await,
        Command::Recover(arguments) => data::recover(&global, &arguments).await,
        Command::Forget(arguments) => data::forget(&global, &arguments).await,
        Command::Register { column, label } => data::register(&global, &column, &label).await,
        Command::Relabel(arguments) => data::relabel(&global, &arguments).await,
        Command::Encrypt(arguments) => data::encrypt(&global, &arguments).await,
        Command::Bind(arguments) => data::bind(&global, &arguments).await,
        Command::Rebind(arguments) => data::rebind(&global, &arguments).await,
        Command::Decrypt(arguments) => data::decrypt(&global, &arguments).await,
        Command::Erase(arguments) => data::erase(&global, &arguments).await,
        Command::Reconcile(arguments) => data::reconcile(&global, &arguments).await,
        Command::Purge(arguments) => data::purge(&global, &arguments).await,
        Command::Mask(arguments) => mask::run(&global, arguments).await,
        Command::Guard(arguments) => data::guard(&global, &arguments).await,
        Command::Index(arguments) => data::index(&global, &arguments).await,
        Command::Annotate { directory, check } => annotate::run(&global, &directory, check).await,
        Command::Seal => secrets::seal(),
        Command::Unseal => secrets::unseal(),
        Command::Reseal { file } => secrets::reseal(&global, &file),
        Command::SendKey { address } => secrets::send_key(&address).await,
        Command::Schedule(command) => schedule::run(&global, command).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut parsing::grammar(), "dbcrypt", &mut script);
            terminal::print(String::from_utf8_lossy(&script))
        }
    }
}
