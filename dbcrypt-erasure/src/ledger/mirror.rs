//! Reaches the database's record of the store while a hook waits.
//!
//! The hook's caller may hold the pool's last connection, so a server gets a connection of its own. On SQLite
//! any second connection could wait for the caller's transaction, or fail it. There a file beside the
//! database stands in, and each start copies it into the table.

use std::path::PathBuf;
use std::{fs, io};

use dbcrypt_core::database::Db;
use dbcrypt_core::startup::quietly;
use dbcrypt_core::{Error, retrying};
use sea_orm::DatabaseConnection;

use super::Record;
use crate::fault::Fault;
use crate::state::Mark;

pub(crate) enum Mirror {
    Server(DatabaseConnection),
    File(PathBuf),
    /// The database is in memory, or all that there is of it is a transaction.
    None,
}

fn failed(error: impl std::fmt::Display) -> Fault {
    Fault::Unreachable(format!(
        "the application's database failed to keep its record of it: {error}"
    ))
}

fn parse(text: &str) -> Option<Record> {
    let (id, numbers) = text.trim().split_once(' ')?;
    let numbers: Vec<_> =
        numbers.split(' ').map(|number| number.parse().ok()).collect::<Option<_>>()?;
    Some(Record { id: id.into(), mark: Mark::of(numbers.try_into().ok()?) })
}

impl Mirror {
    /// `file` is the database's, if it is one. A connection belongs to the current runtime.
    pub fn new(pool: Option<&DatabaseConnection>, file: Option<PathBuf>) -> Self {
        if let Some(mut path) = file.map(PathBuf::into_os_string) {
            path.push("-dbcrypt-secrets");
            return Self::File(path.into());
        }
        let server = pool.filter(|pool| !Db::from(*pool).is_embedded());
        server.and_then(dbcrypt_core::twin).map_or(Self::None, Self::Server)
    }

    /// Whether every erasure shows here before it returns. Writers of the file may overtake each other.
    pub fn shows_every_erasure(&self) -> bool {
        matches!(self, Self::Server(_))
    }

    pub async fn read(&self) -> Result<Option<Record>, Fault> {
        match self {
            Self::Server(pool) => quietly(super::select(pool.into())).await.map_err(failed),
            Self::File(path) => match fs::read(path) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
                bytes => Ok(parse(&String::from_utf8_lossy(&bytes.map_err(failed)?))),
            },
            Self::None => Ok(None),
        }
    }

    /// Removes the file, if there is one.
    pub fn discard(self) -> Result<(), Fault> {
        match self {
            Self::File(path) if path.exists() => fs::remove_file(path).map_err(failed),
            _ => Ok(()),
        }
    }

    pub async fn advance(&self, record: &Record) -> Result<(), Fault> {
        let is_behind = |own: Record| own.id != record.id || own.mark < record.mark;
        match self {
            Self::Server(pool) => {
                retrying!(pool.into(), quietly(super::advance(pool.into(), record)), Error)
                    .map_err(failed)
            }
            Self::File(path) if self.read().await?.is_none_or(is_behind) => {
                // A rename works on a file that another user has made, and leaves no half of one.
                let mut draft = path.clone().into_os_string();
                draft.push(format!("-{:x}", getrandom::u64().map_err(failed)?));
                let numbers = record.mark.numbers().map(|number| number.to_string()).join(" ");
                fs::write(&draft, format!("{} {numbers}\n", record.id))
                    .and_then(|()| fs::rename(&draft, path))
                    .map_err(failed)
            }
            _ => Ok(()),
        }
    }
}
