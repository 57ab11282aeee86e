//! Why the command ends with a status other than 0.

use std::any::Any;
use std::fmt;
use std::process::ExitCode;

use dbcrypt::migration::ObstacleReport;
use dbcrypt::{KeyError, migration, schedule};
use sea_orm::DbErr;
use serde::Serialize;
use serde_json::{Value, json};

pub struct Failure {
    code: Code,
    message: String,
    /// What was found or done before it, for `--json`.
    report: Option<Box<Value>>,
    obstacles: Vec<ObstacleReport>,
}

/// Scripts rely on these names. `docs/cli.md` lists them.
#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Code {
    Usage,
    Keys,
    Connection,
    Database,
    Refused,
    NeedsAlter,
    Incomplete,
    Postponed,
    Interrupted,
    Cancelled,
    NeedsAttention,
    Failed,
}

impl Failure {
    pub fn of(code: Code, message: impl ToString) -> Self {
        Self { code, message: message.to_string(), report: None, obstacles: Vec::new() }
    }

    pub fn new(message: impl ToString) -> Self {
        Self::of(Code::Failed, message)
    }

    pub fn usage(message: impl ToString) -> Self {
        Self::of(Code::Usage, message)
    }

    pub fn with_report(self, report: &impl Serialize) -> Self {
        Self { report: serde_json::to_value(report).ok().map(Box::new), ..self }
    }

    pub fn with_obstacles(self, obstacles: Vec<ObstacleReport>) -> Self {
        Self { obstacles, ..self }
    }

    pub fn exit_code(&self) -> ExitCode {
        ExitCode::from(if self.code == Code::Usage { 2 } else { 1 })
    }

    /// One object: the report's fields, if there is one, and `error`.
    pub fn to_json(&self) -> Value {
        let mut fields =
            self.report.as_deref().and_then(Value::as_object).cloned().unwrap_or_default();
        let Self { code, message, obstacles, .. } = self;
        fields.insert(
            "error".into(),
            json!({ "code": code, "message": message, "obstacles": obstacles }),
        );
        fields.into()
    }
}

impl Code {
    fn of(error: &dyn Any) -> Self {
        if let Some(error) = error.downcast_ref::<migration::Error>() {
            match error {
                migration::Error::Core(error) => Self::of(error),
                migration::Error::NeedsAlter { .. } => Self::NeedsAlter,
                migration::Error::Incomplete(_) => Self::Incomplete,
                migration::Error::Interrupted(_) => Self::Interrupted,
                _ => Self::Refused,
            }
        } else if let Some(error) = error.downcast_ref::<dbcrypt::Error>() {
            use dbcrypt::Error::{
                Database, Key, MissingKey, NotTheManagedKey, RetiredKey, WrongKey,
            };
            match error {
                Key(_)
                | MissingKey { .. }
                | WrongKey { .. }
                | RetiredKey { .. }
                | NotTheManagedKey { .. } => Self::Keys,
                Database(_) => Self::Database,
                _ => Self::Refused,
            }
        } else if let Some(schedule::Error::Core(error)) = error.downcast_ref() {
            Self::of(error)
        } else if error.is::<KeyError>() {
            Self::Keys
        } else if error.is::<DbErr>() {
            Self::Database
        } else {
            Self::Failed
        }
    }
}

impl<E: std::error::Error + 'static> From<E> for Failure {
    fn from(error: E) -> Self {
        let obstacles = (&error as &dyn Any).downcast_ref().map(migration::Error::obstacles);
        Self::of(Code::of(&error), error).with_obstacles(obstacles.unwrap_or_default())
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}
