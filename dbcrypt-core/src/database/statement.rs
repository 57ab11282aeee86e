//! Building a statement.

use std::fmt::Write;

use sea_orm::{DbBackend, Statement, Value};

use crate::escape;

/// A name as SQL spells it.
pub(super) fn quote(backend: DbBackend, name: &str) -> String {
    match backend {
        DbBackend::Postgres if let Some(printable) = escape::unicode_name(name) => printable,
        DbBackend::MySql => format!("`{}`", name.replace('`', "``")),
        _ => format!("\"{}\"", name.replace('"', "\"\"")),
    }
}

/// A statement under construction. Text is never searched for placeholders, so names may contain
/// anything.
#[derive(Clone)]
pub struct Sql {
    backend: DbBackend,
    text: String,
    values: Vec<Value>,
}

impl Sql {
    pub fn new(backend: DbBackend, text: impl Into<String>) -> Self {
        Self { backend, text: text.into(), values: Vec::new() }
    }

    pub fn push(&mut self, text: &str) -> &mut Self {
        self.text.push_str(text);
        self
    }

    /// Puts text without parameters in front.
    pub fn after(mut self, text: &str) -> Self {
        self.text.insert_str(0, text);
        self
    }

    pub(super) fn replacing_select(mut self, text: &str) -> Self {
        self.text = self.text.replacen("SELECT", text, 1);
        self
    }

    /// Pushes `separator` before every item but the first.
    pub fn separate(&mut self, index: usize, separator: &str) -> &mut Self {
        self.push(if index == 0 { "" } else { separator })
    }

    pub fn bind(&mut self, value: impl Into<Value>) -> &mut Self {
        let value = value.into();
        // MariaDB's EMPTY_STRING_IS_NULL turns an empty parameter into NULL.
        match (&value, self.backend) {
            (Value::String(Some(text)), DbBackend::MySql) if text.is_empty() => {
                return self.push("SPACE(0)");
            }
            (Value::Bytes(Some(bytes)), DbBackend::MySql) if bytes.is_empty() => {
                return self.push("x''");
            }
            _ => self.values.push(value),
        }
        if self.backend == DbBackend::Postgres {
            // Writing to a `String` cannot fail.
            let _ = write!(self.text, "${}", self.values.len());
        } else {
            self.text.push('?');
        }
        self
    }
}

impl From<Sql> for Statement {
    fn from(sql: Sql) -> Self {
        Self { sql: sql.text, values: Some(sea_orm::Values(sql.values)), db_backend: sql.backend }
    }
}
