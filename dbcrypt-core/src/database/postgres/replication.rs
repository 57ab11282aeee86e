//! Standbys and subscriptions. Any role may read what is asked here, except where it says so.

use std::sync::Arc;

use async_trait::async_trait;
use sea_orm::DbErr;

use super::Postgres;
use crate::database::jobs::{Feed, Replica, Replication};
use crate::database::{Db, TableName};

/// For each subscribed table: the subscription, its publications, the table (or its root), whether
/// that is in the default schema, and whether this server passes its changes on. PostgreSQL 13 hides
/// `pg_subscription.oid` from ordinary roles, and `pg_stat_subscription` shows it.
const SUBSCRIBED: &str = "
    SELECT DISTINCT s.subname::text, array_to_string(s.subpublications, ', '), n.nspname::text, c.relname::text, pg_table_is_visible(c.oid),
        EXISTS (SELECT 1 FROM pg_publication_tables p, LATERAL (SELECT o.oid FROM pg_class o JOIN pg_namespace m ON m.oid = o.relnamespace
                WHERE m.nspname = p.schemaname AND o.relname = p.tablename) t WHERE coalesce(pg_partition_root(t.oid), t.oid) = c.oid)
            AND EXISTS (SELECT 1 FROM pg_replication_slots WHERE database = current_database())
    FROM pg_subscription_rel r JOIN pg_stat_subscription w ON w.subid = r.srsubid
    JOIN pg_subscription s ON s.subname = w.subname AND s.subdbid = (SELECT oid FROM pg_database WHERE datname = current_database())
    JOIN pg_class c ON c.oid = coalesce(pg_partition_root(r.srrelid), r.srrelid) JOIN pg_namespace n ON n.oid = c.relnamespace
    ORDER BY 1, 6";

/// A slot also tells of a replica that is not connected. What a standby has replayed shows only to
/// `pg_monitor`; a program that merely stores the log replays nothing.
const BEHIND: &str = "
    SELECT 'standby', r.application_name, r.state IS NOT NULL, false
    FROM pg_stat_replication r JOIN pg_stat_activity a ON a.pid = r.pid
    WHERE a.datid IS NULL AND r.state IS DISTINCT FROM 'backup' AND r.application_name NOT IN ('pg_basebackup', 'pg_receivewal')
    AND (r.state IS NULL OR r.replay_lsn < ?::text::pg_lsn)
    UNION SELECT 'subscriber', slot_name::text, true, NOT active FROM pg_replication_slots
    WHERE database = current_database() AND (confirmed_flush_lsn >= ?::text::pg_lsn) IS NOT TRUE
    UNION SELECT 'standby', slot_name::text, true, true FROM pg_replication_slots
    WHERE slot_type = 'physical' AND NOT active AND (restart_lsn >= ?::text::pg_lsn) IS NOT TRUE";

#[async_trait]
impl Replication for Postgres {
    async fn is_standby(&self, db: Db<'_>) -> Result<bool, DbErr> {
        Ok(db.number("SELECT pg_is_in_recovery()::int::bigint").await? != 0)
    }

    async fn primary(&self, db: Db<'_>) -> Result<Option<String>, DbErr> {
        if !self.is_standby(db).await? {
            return Ok(None);
        }
        let query = "SELECT sender_host || ':' || sender_port FROM pg_stat_wal_receiver WHERE sender_host IS NOT NULL";
        let address = db.query(query, vec![]).await?.pop();
        Ok(Some(address.unwrap_or_else(|| "the server in its primary_conninfo".into())))
    }

    async fn feeds(&self, db: Db<'_>) -> Result<Vec<Feed>, DbErr> {
        let query =
            "SELECT extname::text FROM pg_extension WHERE extname IN ('bdr', 'spock', 'pgactive')
            UNION SELECT '' FROM pg_subscription_rel";
        let mut feeds = Vec::new();
        for name in db.query::<String>(query, vec![]).await? {
            if name.is_empty() {
                feeds.extend(subscriptions(db).await?);
            } else {
                let (source, remedy) = (name.clone(), String::new());
                feeds.push(Feed {
                    name,
                    source,
                    remedy,
                    is_two_way: true,
                    tables: Arc::new(|_| true),
                });
            }
        }
        Ok(feeds)
    }

    async fn behind(&self, db: Db<'_>, earlier: &[Replica]) -> Result<Vec<Replica>, DbErr> {
        let now = "SELECT pg_current_wal_flush_lsn()::text WHERE NOT pg_is_in_recovery()
            AND (EXISTS (SELECT 1 FROM pg_stat_replication) OR EXISTS (SELECT 1 FROM pg_replication_slots))";
        let goal = match earlier.first() {
            Some(replica) => Some(replica.goal.clone()),
            None => db.query(now, vec![]).await?.pop(),
        };
        let Some(goal) = goal else { return Ok(Vec::new()) };
        let replica = |(kind, name, is_in_sight, is_away): (String, String, bool, bool)| {
            let remedy = match (is_in_sight, is_away) {
                (false, _) => "grant this role pg_monitor".into(),
                (_, true) => format!(
                    "start it or, if it is gone for good, run `SELECT pg_drop_replication_slot('{name}')`"
                ),
                _ => "wait for it".into(),
            };
            Replica { kind, name, is_in_sight, remedy, goal: goal.clone() }
        };
        Ok(db
            .query(BEHIND, vec![goal.as_str().into(); 3])
            .await?
            .into_iter()
            .map(replica)
            .collect())
    }
}

async fn subscriptions(db: Db<'_>) -> Result<Vec<Feed>, DbErr> {
    type Row = (String, String, String, String, bool, bool);
    let (rows, mut feeds): (Vec<Row>, _) = (db.query(SUBSCRIBED, vec![]).await?, Vec::new());
    for rows in rows.chunk_by(|a, b| (&a.0, a.5) == (&b.0, b.5)) {
        let (name, publications, .., is_passed_on) = &rows[0];
        let mut tables = Vec::new();
        for (_, _, schema, table, is_visible, _) in rows {
            tables.push(TableName::new(schema.clone(), table.clone()));
            tables.extend(is_visible.then(|| TableName::unqualified(table)));
        }
        let address = setting(db, name, "subconninfo").await?.as_deref().and_then(address);
        let place = address.map(|address| format!(" at {address}")).unwrap_or_default();
        feeds.push(Feed {
            name: name.clone(),
            source: format!("the publisher of {publications}{place}, by subscription {name}"),
            remedy: format!("run `DROP SUBSCRIPTION {}`", db.quote(name)),
            // Without `origin = none` a change that went back would circle for ever, so this is a chain.
            is_two_way: *is_passed_on
                && setting(db, name, "suborigin").await?.as_deref() == Some("none"),
            tables: Arc::new(move |table| tables.contains(table)),
        });
    }
    Ok(feeds)
}

/// A column of `pg_subscription`, if this version has it and this role may read it.
async fn setting(db: Db<'_>, subscription: &str, column: &str) -> Result<Option<String>, DbErr> {
    let is_readable = format!(
        "SELECT count(*) FROM pg_attribute WHERE attrelid = 'pg_subscription'::regclass AND attname = '{column}'
        AND has_column_privilege(attrelid, attnum, 'SELECT')"
    );
    if db.number(is_readable).await? == 0 {
        return Ok(None);
    }
    let query = format!(
        "SELECT {column} FROM pg_subscription
        WHERE subname = ?::name AND subdbid = (SELECT oid FROM pg_database WHERE datname = current_database())"
    );
    Ok(db.query(&query, vec![subscription.into()]).await?.pop())
}

/// The host and the port of a connection string, which may also hold a password.
fn address(connection: &str) -> Option<String> {
    if let Ok(url) = url::Url::parse(connection) {
        return Some(format!("{}:{}", url.host_str()?, url.port().unwrap_or(5432)));
    }
    // What follows a quote or an escape may be part of a password.
    let plain = connection.split(['\'', '\\']).next()?;
    let value = |key| plain.split_whitespace().find_map(|pair| pair.strip_prefix(key));
    let port = value("port=").map(|port| format!(":{port}")).unwrap_or_default();
    Some(format!("{}{port}", value("host=").filter(|host| !host.is_empty())?))
}

#[cfg(test)]
mod tests {
    #[test]
    fn an_address_has_no_password() {
        for (connection, address) in [
            ("postgres://me:secret@db.internal/app", Some("db.internal:5432")),
            ("password=secret host=db port=6432", Some("db:6432")),
            ("password='a host=secret' host=db", None),
        ] {
            assert_eq!(super::address(connection).as_deref(), address);
        }
    }
}
