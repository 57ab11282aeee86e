//! A server's error, sorted by whether its message can quote a value.

use sea_orm::DbErr;
use sea_orm::sqlx::Error as SqlxError;
use sea_orm::sqlx::error::DatabaseError;

use super::failure::driver_error;

pub(crate) struct Reported<'a> {
    error: &'a dyn DatabaseError,
    /// PostgreSQL's SQLSTATE, MySQL's error number, or SQLite's extended result code.
    code: String,
    pub message: &'a str,
}

impl<'a> Reported<'a> {
    pub fn of(error: &'a DbErr) -> Option<Self> {
        let SqlxError::Database(error) = driver_error(error)? else { return None };
        let (state, text) = (error.code().unwrap_or_default(), error.to_string());
        // MySQL's text starts with its number, and then has the SQLSTATE.
        let number = text.split_once(&format!(" ({state}): ")).map(|(number, _)| number);
        let number = number.filter(|number| number.parse::<u16>().is_ok());
        Some(Self {
            error: &**error,
            code: number.unwrap_or(&state).into(),
            message: error.message(),
        })
    }

    /// Whether a function, a table or a column is unknown. Such a message quotes only names.
    pub fn is_about_a_name(&self) -> bool {
        match self.code.as_str() {
            "1" => {
                self.message.starts_with("no such function: ")
                    || self.message.starts_with("no such column: ")
            }
            code => ["42883", "42P01", "1054", "1305", "1370"].contains(&code),
        }
    }

    /// Whether it is of the kind that this database's `Assertions` raise.
    pub fn is_an_assertions_kind(&self) -> bool {
        ["1", "1690"].contains(&self.code.as_str())
            || self.code.len() == 5 && self.code.starts_with("22")
    }

    /// PostgreSQL gives text that is not JSON only as its first word, in the detail.
    pub fn is_bad_json_token(&self, word: &str) -> bool {
        self.code == "22P02"
            && self.message.ends_with("json")
            && format!("{:?}", self.error).contains(&format!("{word}:"))
    }

    /// Whether a trigger has raised it.
    pub fn is_raised(&self) -> bool {
        ["P0001", "23514", "1644", "1811"].contains(&self.code.as_str())
    }
}
