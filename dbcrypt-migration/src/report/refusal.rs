//! How obstacles reach the caller: as an error, and as codes with fields.

use std::fmt;

use dbcrypt_core::escape::{self, argument};
use serde::Serialize;
use serde_json::{Map, Value};

use super::{Error, Obstacle};

/// Something that stands in an operation's way, or that it warns of.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ObstacleReport {
    /// Its kind, such as `dependent` or `instance`. A code never changes its meaning.
    pub code: String,
    /// What it is about, by name, such as `column`, `table` or `key`. Each code has its own fields.
    pub fields: Map<String, Value>,
    /// The sentence for people. It may change between releases.
    pub message: String,
    /// The name by which `allow` accepts it, if it can be accepted.
    pub allow: Option<String>,
    /// Whether it keeps the operation from its goal. If not, it is a warning, or was allowed.
    pub blocks: bool,
}

impl ObstacleReport {
    /// `obstacle` serializes as its `code` and its `fields`.
    pub(super) fn of(
        obstacle: &(impl Serialize + fmt::Display),
        allow: Option<String>,
        blocks: bool,
    ) -> Self {
        let json = serde_json::to_value(obstacle).unwrap_or_default();
        Self {
            code: json["code"].as_str().unwrap_or_default().into(),
            fields: json["fields"].as_object().cloned().unwrap_or_default(),
            message: escape::lines(&obstacle.to_string()),
            allow,
            blocks,
        }
    }
}

/// An obstacle that stands alone keeps an error of its own type, which programs can match.
pub(crate) fn refusal(obstacles: Vec<Obstacle>) -> Error {
    let obstacles = match <[Obstacle; 1]>::try_from(obstacles) {
        Ok([Obstacle::Keys(error)]) => return error.into(),
        Ok([Obstacle::NeedsAlter { columns, statements }]) => {
            return Error::NeedsAlter { columns, statements };
        }
        Ok(one) => one.into(),
        Err(several) => several,
    };
    let mut lines: Vec<String> = Vec::new();
    for obstacle in &obstacles {
        let line = match obstacle.name() {
            Some(name) if matches!(obstacle, Obstacle::Operation { .. }) => {
                format!("{obstacle}. Or stop it with `--allow {}`", argument(name))
            }
            Some(name) => {
                format!("{obstacle}. Or accept that with `--allow {}`", argument(name))
            }
            None => obstacle.to_string(),
        };
        if !lines.contains(&line) {
            lines.push(line);
        }
    }
    let reason = match &lines[..] {
        [only] => only.clone(),
        _ => format!(
            "{} things stand in the way, so nothing was changed:\n- {}",
            lines.len(),
            lines.join("\n- ")
        ),
    };
    let obstacles = obstacles.iter().map(|obstacle| obstacle.report(true)).collect();
    Error::Refused { reason: escape::lines(&reason), obstacles }
}

impl From<Obstacle> for Error {
    fn from(obstacle: Obstacle) -> Self {
        refusal(vec![obstacle])
    }
}
