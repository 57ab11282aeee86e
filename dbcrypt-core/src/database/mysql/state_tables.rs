//! The SQL of dbcrypt's own tables.

use chrono::{DateTime, Utc};
use sea_orm::Value;

use super::MySql;
use crate::database::jobs::{StateTables, StateTypes};

impl StateTables for MySql {
    fn now(&self) -> &'static str {
        "(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(3)) DIV 1000)"
    }

    /// Send the time without a zone. With one it would be a `timestamp`, which becomes NULL from 2038.
    fn instant(&self, at: DateTime<Utc>) -> Value {
        at.naive_utc().into()
    }

    fn role(&self) -> &'static str {
        "CURRENT_USER()"
    }

    fn state_types(&self) -> StateTypes {
        StateTypes {
            name: "varchar(190)",
            text: "longtext",
            bytes: "blob",
            time: "datetime",
            serial_key: "bigint AUTO_INCREMENT PRIMARY KEY",
            table_options: "ENGINE = InnoDB CHARACTER SET utf8mb4 COLLATE utf8mb4_bin",
        }
    }

    /// Galera detects a conflict only on a row that has changed. So this changes the row, and then
    /// changes it back.
    fn lock(&self) -> &'static [&'static str] {
        &["UPDATE dbcrypt_schema SET version = -version WHERE id = 1"; 2]
    }

    /// `sql_safe_updates` wants a condition and a limit.
    fn delete_all(&self, table: &str, key: &str) -> String {
        format!("DELETE FROM {table} WHERE {key} IS NOT NULL LIMIT {}", i64::MAX)
    }

    fn if_absent(&self, column: &str) -> String {
        format!("ON DUPLICATE KEY UPDATE {column} = {column}")
    }
}
