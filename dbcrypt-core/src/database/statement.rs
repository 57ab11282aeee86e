//! Building a statement.

use std::fmt::Write;
use std::time::Duration;

use sea_orm::{DbBackend, Statement, Value};

use crate::{ColumnName, escape};

/// It ends each statement that dbcrypt prepares.
const OWN: &str = " /* dbcrypt */";

pub fn is_own_statement(sql: &str) -> bool {
    sql.ends_with(OWN)
}

/// A name as SQL spells it.
pub(super) fn quote(backend: DbBackend, name: &str) -> String {
    match backend {
        DbBackend::Postgres if let Some(printable) = escape::unicode_name(name) => printable,
        DbBackend::MySql => format!("`{}`", name.replace('`', "``")),
        _ => format!("\"{}\"", name.replace('"', "\"\"")),
    }
}

/// A column with its table, as a query of SeaORM's can refer to it.
pub(super) fn qualified(backend: DbBackend, name: &ColumnName) -> String {
    format!("{}.{}", quote(backend, &name.table), quote(backend, &name.column))
}

/// A statement under construction. Text is never searched for placeholders, so names may contain
/// anything.
#[derive(Clone)]
pub struct Sql {
    backend: DbBackend,
    text: String,
    values: Vec<Value>,
    patience: Patience,
}

/// How long a statement may take on MySQL. PostgreSQL is told that for a whole transaction.
#[derive(Clone, Copy)]
enum Patience {
    Usual,
    Endless,
    Within(Duration),
    /// It waits for no lock. Only MariaDB can do that.
    GivesWay,
}

impl Sql {
    pub fn new(backend: DbBackend, text: impl Into<String>) -> Self {
        Self { backend, text: text.into(), values: Vec::new(), patience: Patience::Usual }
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

    pub(super) fn unhurried(self) -> Self {
        Self { patience: Patience::Endless, ..self }
    }

    /// For a query.
    pub(crate) fn within(self, time: Duration) -> Self {
        Self { patience: Patience::Within(time), ..self }
    }

    /// For an update.
    pub fn giving_way(self) -> Self {
        Self { patience: Patience::GivesWay, ..self }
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
        let text = match sql.backend {
            DbBackend::MySql => without_session_limits(sql.text, sql.patience),
            _ => sql.text,
        };
        Self {
            sql: format!("{text}{OWN}"),
            values: Some(sea_orm::Values(sql.values)),
            db_backend: sql.backend,
        }
    }
}

/// `sql_select_limit` drops rows without a word, and these could be keys, leases or foreign keys.
/// MariaDB takes a query's settings before it, and Oracle's MySQL as hints after its first word.
fn without_session_limits(text: String, patience: Patience) -> String {
    const ALL_ROWS: &str = "sql_select_limit = 18446744073709551615";
    let (opening, query) = text.split_at(text.find(char::is_alphabetic).unwrap_or(0));
    let limit = |seconds: f64, milliseconds: u128| {
        (
            format!(", max_statement_time = {seconds}"),
            format!(" MAX_EXECUTION_TIME({milliseconds})"),
        )
    };
    let (setting, hint) = match patience {
        Patience::Usual => Default::default(),
        Patience::Endless => limit(0.0, 2_147_483_647),
        Patience::Within(time) => limit(time.as_secs_f64(), time.as_millis()),
        Patience::GivesWay => {
            return format!("/*M! SET STATEMENT innodb_lock_wait_timeout = 0 FOR */ {text}");
        }
    };
    let Some(rest) = query.strip_prefix("SELECT") else { return text };
    format!(
        "/*M! SET STATEMENT {ALL_ROWS}{setting} FOR */ {opening}SELECT /*+ SET_VAR({ALL_ROWS}){hint} */{rest}"
    )
}
