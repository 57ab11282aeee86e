//! The SQL of dbcrypt's own tables.

use super::Sqlite;
use crate::database::jobs::{StateTables, StateTypes};

impl StateTables for Sqlite {
    fn now(&self) -> &'static str {
        "CAST((julianday('now') - 2440587.5) * 86400000 AS INTEGER)"
    }

    fn role(&self) -> &'static str {
        "''"
    }

    fn state_types(&self) -> StateTypes {
        StateTypes {
            name: "text",
            text: "text",
            bytes: "blob",
            time: "timestamp_with_timezone_text",
            serial_key: "integer PRIMARY KEY",
            table_options: "",
        }
    }
}
