//! Parses the command line, and never echoes what it rejects: that may be a misplaced key, password
//! or URL.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{Arg, ArgAction, CommandFactory, FromArgMatches};
use dbcrypt::{ColumnName, Keyring, schedule};

use crate::arguments::Cli;

/// These commands print no report. They accept `--json` for compatibility, and hide it from their help.
const WITHOUT_REPORT: [&str; 5] = ["keygen", "seal", "unseal", "send-key", "completions"];
const MISPLACED: &str =
    "it looks like a key or a URL; keys go in DBCRYPT_KEYS, and the URL after --database-url";

pub fn grammar() -> clap::Command {
    let unlisted =
        || Arg::new("json").long("json").action(ArgAction::SetTrue).global(true).hide(true);
    let mut command = Cli::command();
    let names: Vec<_> = command.get_subcommands().map(|own| own.get_name().to_owned()).collect();
    // Each moves to the end, so all are taken in turn to keep their order.
    for name in names {
        command = command.mut_subcommand(&name, |own| {
            if WITHOUT_REPORT.contains(&name.as_str()) { own.arg(unlisted()) } else { own }
        });
    }
    command
}

pub fn parse() -> Result<Cli, clap::Error> {
    grammar()
        .try_get_matches()
        .and_then(|matches| Cli::from_arg_matches(&matches))
        .map_err(without_input)
}

fn without_input(mut error: clap::Error) -> clap::Error {
    let is_flag = |text: &str| {
        text.len() <= 30
            && text.starts_with('-')
            && text.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'-')
    };
    let typed = match error.kind() {
        ErrorKind::UnknownArgument => ContextKind::InvalidArg,
        ErrorKind::InvalidSubcommand => ContextKind::InvalidSubcommand,
        _ => ContextKind::InvalidValue,
    };
    if matches!(error.get(typed), Some(ContextValue::String(text)) if !text.is_empty() && !is_flag(text))
    {
        error.insert(typed, ContextValue::String("<not shown>".into()));
        // Remove the tips that quote the rejected argument. Tips that suggest a similar name stay.
        error.remove(ContextKind::Suggested);
    }
    error
}

/// Refuses a secret where a name belongs, since later messages and the audit trail would show it.
pub fn name(text: &str) -> Result<String, &'static str> {
    let may_be_keys = text.split(',').all(|part| part.ends_with('=') || part.len() == 64);
    let is_secret = text.contains("://")
        || text.starts_with("ENC(")
        || may_be_keys && text.parse::<Keyring>().is_ok();
    if is_secret { Err(MISPLACED) } else { Ok(text.into()) }
}

pub fn column(text: &str) -> Result<ColumnName, &'static str> {
    name(text)?.parse().map_err(|_| "it is not TABLE.COLUMN or SCHEMA.TABLE.COLUMN")
}

/// What stands before the first `=`, and after it.
pub fn assignment(text: &str) -> Result<(String, String), &'static str> {
    let (column, value) = text
        .split_once('=')
        .filter(|(column, _)| !column.is_empty())
        .ok_or("expected a column, `=` and a value")?;
    // A key ends with `=` too.
    name(if value.is_empty() { text } else { column })?;
    Ok((column.into(), value.into()))
}

pub fn existing_path(text: &str) -> Result<PathBuf, &'static str> {
    if Path::new(text).exists() { Ok(text.into()) } else { name(text).map(Into::into) }
}

pub fn duration(text: &str) -> Result<Duration, &'static str> {
    humantime::parse_duration(text).map_err(|_| "expected a duration, such as 5m or 30d")
}

/// A pass is the same whether a feature signs or encrypts.
pub fn feature(text: &str) -> Result<schedule::Feature, Box<dyn std::error::Error + Send + Sync>> {
    let (own, lifetime) =
        text.rsplit_once(':').ok_or("expected NAME:TOKEN_LIFETIME, such as app_token:5m")?;
    Ok(schedule::Feature::signing(&name(own)?, duration(lifetime)?)?)
}
