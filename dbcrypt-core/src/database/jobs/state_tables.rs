//! The SQL of dbcrypt's own tables.

use chrono::{DateTime, Utc};
use sea_orm::Value;

/// Column types for the state tables.
pub struct StateTypes {
    /// Short, indexable and case-sensitive.
    pub name: &'static str,
    pub text: &'static str,
    pub bytes: &'static str,
    /// An instant, good beyond 2038.
    pub time: &'static str,
    pub serial_key: &'static str,
    pub table_options: &'static str,
}

pub trait StateTables: Send + Sync {
    /// The server's clock, in milliseconds since 1970.
    fn now(&self) -> &'static str;

    /// A value for a column of [`StateTypes::time`].
    fn instant(&self, at: DateTime<Utc>) -> Value {
        at.into()
    }

    /// The database role, as text.
    fn role(&self) -> &'static str;

    fn state_types(&self) -> StateTypes;

    /// Makes `CREATE TABLE IF NOT EXISTS` safe against itself, for one transaction.
    fn install_lock(&self) -> Option<&'static str> {
        None
    }

    /// The statements that take the state lock.
    fn lock(&self) -> &'static [&'static str] {
        &["UPDATE dbcrypt_schema SET version = version WHERE id = 1"]
    }

    /// A statement that moves the audit trail's sequence past its rows, if this role may. Logical
    /// replication copies the rows and not the sequence.
    fn catch_up_sequence(&self) -> Option<&'static str> {
        None
    }

    /// Deletes every row. `key` is a column of the primary key.
    fn delete_all(&self, table: &str, _key: &str) -> String {
        format!("DELETE FROM {table}")
    }

    /// Ends an `INSERT` so that it does nothing if the primary key, which includes `column`, is taken.
    fn if_absent(&self, _column: &str) -> String {
        "ON CONFLICT DO NOTHING".into()
    }
}
