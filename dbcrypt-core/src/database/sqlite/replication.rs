//! SQLite has no replication of its own.

impl crate::database::jobs::Replication for super::Sqlite {}
