//! How an operation can fall short.

use dbcrypt_core::database::Db;
use dbcrypt_core::{KeyError, escape};
use sea_orm::DbErr;

use super::obstacle::key_fields;
use super::{Obstacle, ObstacleReport, Report};

/// An operation did not reach its goal. Every value is as readable as it was before.
#[derive(thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Keys, state tables or the database failed. What the server said is stripped of values.
    #[error(transparent)]
    Core(#[from] dbcrypt_core::Error),
    /// The operation is not safe or not possible as things are.
    #[error("{reason}")]
    #[non_exhaustive]
    Refused {
        /// Why, and what to do.
        reason: String,
        /// The same, as codes with fields.
        obstacles: Vec<ObstacleReport>,
    },
    /// Columns cannot hold ciphertext yet. Nothing was changed.
    #[error("{}", needs_alter(.columns, .statements))]
    #[non_exhaustive]
    NeedsAlter {
        /// The columns.
        columns: String,
        /// The statements that convert them.
        statements: Vec<String>,
    },
    /// It ran, and the data is not in the state asked for. The report says where.
    #[error("{0}")]
    Incomplete(Box<Report>),
    /// It was asked to stop. The report has what was committed; run it again to finish.
    #[error("interrupted; every value is readable, and running it again does what is left")]
    Interrupted(Box<Report>),
}

dbcrypt_core::debug_as_display!(Error);

pub(crate) fn needs_alter(columns: &str, statements: &[String]) -> String {
    escape::lines(&format!(
        "{columns} cannot hold ciphertext as declared, so nothing was changed. Run this first, or pass --alter (`alter_columns` in a migration):\n{};",
        statements.join(";\n")
    ))
}

impl Error {
    /// The operation's own arguments make no sense.
    pub(crate) fn bad_request(why: impl Into<String>) -> Self {
        Obstacle::BadRequest { why: why.into() }.into()
    }

    /// What kept the operation from its goal, as codes with fields. It is empty if the database failed.
    pub fn obstacles(&self) -> Vec<ObstacleReport> {
        match self {
            Self::Refused { obstacles, .. } => obstacles.clone(),
            Self::NeedsAlter { columns, statements } => {
                let (columns, statements) = (columns.clone(), statements.clone());
                vec![Obstacle::NeedsAlter { columns, statements }.report(true)]
            }
            Self::Core(dbcrypt_core::Error::Database(_)) | Self::Interrupted(_) => Vec::new(),
            Self::Core(error) => vec![ObstacleReport {
                code: "keys".into(),
                fields: key_fields(error).as_object().cloned().unwrap_or_default(),
                message: error.to_string(),
                allow: None,
                blocks: true,
            }],
            Self::Incomplete(report) => {
                report.obstacles.iter().filter(|obstacle| obstacle.blocks).cloned().collect()
            }
        }
    }

    /// Whether another operation was in the way.
    pub(crate) fn is_about_a_rival(&self) -> bool {
        self.obstacles()
            .iter()
            .any(|obstacle| ["operation", "lease_lost"].contains(&&*obstacle.code))
    }

    /// Every error passes this on its way out.
    pub(crate) fn scrubbed(self, db: Db<'_>) -> Self {
        match self {
            Self::Core(dbcrypt_core::Error::Database(error)) => db.scrub(error).into(),
            other => other,
        }
    }

    /// The report, if the operation got far enough to have one.
    pub fn report(&self) -> Option<&Report> {
        match self {
            Self::Incomplete(report) | Self::Interrupted(report) => Some(report),
            _ => None,
        }
    }

    pub(crate) fn as_database(&self) -> Option<&DbErr> {
        match self {
            Self::Core(error) => error.as_database(),
            _ => None,
        }
    }
}

impl From<DbErr> for Error {
    fn from(error: DbErr) -> Self {
        Self::Core(error.into())
    }
}

impl From<KeyError> for Error {
    fn from(error: KeyError) -> Self {
        Self::Core(error.into())
    }
}

impl From<Error> for DbErr {
    fn from(error: Error) -> Self {
        Self::Migration(error.to_string())
    }
}

/// Awaits `$step` again while it fails with a passing database error.
macro_rules! retrying {
    ($db:expr, $step:expr) => {
        dbcrypt_core::retrying!($db, $step, $crate::Error)
    };
}
pub(crate) use retrying;
