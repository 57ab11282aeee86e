//! Reads `./.env`, as SeaORM's tools do. The real environment wins.

use std::ffi::OsString;
use std::{env, fs, io};

use dbcrypt::__private::{decode_dotenv, keys_in_dotenv};

use crate::Failure;

const FILE: &str = "./.env";
/// Each has several forms, of which only one may be set.
const KEY_SOURCES: [&str; 5] = [
    "DBCRYPT_KEYS",
    "DBCRYPT_MASTER_KEY",
    "DBCRYPT_NEW_MASTER_KEY",
    "DBCRYPT_ROOT_KEY",
    "DBCRYPT_NEW_ROOT_KEY",
];

/// Sets the variables, and returns what to say of that. Call it before any thread starts.
pub fn load() -> Result<Vec<String>, Failure> {
    let text = &match fs::read(FILE).and_then(|file| decode_dotenv(&file).map_err(io::Error::other))
    {
        Ok(text) => text,
        // A directory of this name is usually Python's.
        Err(error)
            if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::IsADirectory) =>
        {
            return Ok(Vec::new());
        }
        Err(error) => return Ok(vec![format!("warning: {FILE} was not read: {error}")]),
    };
    let (mut wanted, mut own, mut remarks) = (String::new(), Vec::new(), Vec::new());
    for item in dotenvy::from_read_iter(text.as_bytes()) {
        match item {
            Ok((name, _)) if is_overridden(&name) => {}
            Ok((name, value)) if value.contains(char::REPLACEMENT_CHARACTER) => {
                remarks.push(format!("warning: {name} in {FILE} is not UTF-8, and was skipped"))
            }
            Ok((name, value)) if !value.contains('\0') => {
                if KEY_SOURCES.contains(&name.as_str()) {
                    keys_in_dotenv(FILE, text, &name)?;
                }
                wanted += &format!("{name}=\"{}\"\n", escaped(&value));
                own.extend(
                    (name.starts_with("DBCRYPT_") || name.starts_with("DATABASE_")).then_some(name),
                );
            }
            // The error quotes the line, which may hold a key.
            failed => remarks.push(format!(
                "warning: {} of {FILE} is not NAME=value, and was skipped",
                place(text, failed.err())
            )),
        }
    }
    dotenvy::from_read(wanted.as_bytes())
        .map_err(|_| Failure::new(format!("{FILE} could not be loaded")))?;
    remarks.extend((!own.is_empty()).then(|| format!("Read {} from {FILE}.", own.join(", "))));
    Ok(remarks)
}

/// A source of keys in the environment overrides all its forms in the file.
fn is_overridden(name: &str) -> bool {
    let forms =
        |source: &str| ["", "_FILE", "_COMMAND", "_URI"].map(|suffix| format!("{source}{suffix}"));
    let mut rivals = KEY_SOURCES
        .into_iter()
        .map(forms)
        .filter(|forms| forms.iter().any(|form| form == name))
        .flatten();
    let is_url_flag = |argument: OsString| {
        ["-u", "--database-url"].iter().any(|flag| argument.to_string_lossy().starts_with(flag))
    };
    name == "DATABASE_URL" && env::args_os().any(is_url_flag)
        || env::var_os(name).is_some()
        || rivals.any(|form| env::var_os(form).is_some_and(|value| !value.is_empty()))
}

fn escaped(value: &str) -> String {
    value.replace('\\', "\\\\").replace('"', "\\\"").replace('$', "\\$").replace('\n', "\\n")
}

fn place(text: &str, error: Option<dotenvy::Error>) -> String {
    let Some(dotenvy::Error::LineParse(part, _)) = error else { return "a line".into() };
    text.find(part.trim()).map_or("a line".into(), |start| {
        format!("line {}", text[..start].matches('\n').count() + 1)
    })
}
