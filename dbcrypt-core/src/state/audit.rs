//! `dbcrypt_audit`: who did what, when, and how it ended. Never a key or a value.

use sea_orm::DbErr;
use serde::Serialize;

use crate::database::Db;

/// One entry of the audit trail.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct AuditEntry {
    /// When, by the database's clock.
    pub at: chrono::DateTime<chrono::Utc>,
    /// The system user, program, machine and database role.
    pub actor: String,
    /// What was run, such as `rotate`.
    pub operation: String,
    /// `started`, `done`, `incomplete`, `refused`, `interrupted` or `failed`.
    pub outcome: String,
    /// Checksums, counts and options.
    pub details: serde_json::Value,
}

/// Emits the tracing event of an entry. [`record`] does so too.
pub fn trace(operation: &str, outcome: &str, details: &serde_json::Value) -> String {
    let user = ["SUDO_USER", "USER", "USERNAME"].iter().find_map(|name| std::env::var(name).ok());
    let actor =
        format!("{}{}", user.map(|user| user + " via ").unwrap_or_default(), super::this_process());
    tracing::info!(target: "dbcrypt::audit", operation, outcome, actor, %details);
    actor
}

pub async fn record(
    db: Db<'_>,
    operation: &str,
    outcome: &str,
    details: &serde_json::Value,
) -> Result<(), DbErr> {
    let mut actor = trace(operation, outcome, details);
    let role: Vec<String> =
        db.query(&format!("SELECT {}", db.state_tables().role()), vec![]).await?;
    actor.extend(role.iter().filter(|role| !role.is_empty()).map(|role| format!(" as {role}")));
    let (tables, columns) = (db.state_tables(), "happened_at, actor, operation, outcome, details");
    let values = vec![actor.into(), operation.into(), outcome.into(), details.to_string().into()];
    let insert =
        format!("INSERT INTO dbcrypt_audit ({columns}) VALUES ({}, ?, ?, ?, ?)", tables.now());
    let Some(catch_up) = tables.catch_up_sequence() else {
        return db.execute(&insert, values).await.map(drop);
    };
    if db.execute(&format!("{insert} ON CONFLICT DO NOTHING"), values.clone()).await? == 0 {
        let next = "(SELECT max(id) + 1 FROM dbcrypt_audit)";
        let insert = format!(
            "INSERT INTO dbcrypt_audit (id, {columns}) OVERRIDING SYSTEM VALUE VALUES ({next}, {}, ?, ?, ?, ?)",
            tables.now()
        );
        db.execute(&insert, values).await?;
        db.run(catch_up).await?;
    }
    Ok(())
}

/// The latest entries, oldest first.
pub async fn load(db: Db<'_>, limit: u32) -> Result<Vec<AuditEntry>, DbErr> {
    let query = format!(
        "SELECT happened_at, actor, operation, outcome, details FROM dbcrypt_audit ORDER BY happened_at DESC, id DESC LIMIT {limit}"
    );
    let rows: Vec<(i64, String, String, String, String)> = db.query(&query, vec![]).await?;
    let entries =
        rows.into_iter().rev().map(|(at, actor, operation, outcome, details)| AuditEntry {
            at: super::time(at),
            actor,
            operation,
            outcome,
            details: serde_json::from_str(&details).unwrap_or(details.into()),
        });
    Ok(entries.collect())
}

/// How many operations have started.
pub async fn starts(db: Db<'_>) -> Result<u64, DbErr> {
    db.number("SELECT count(*) FROM dbcrypt_audit WHERE outcome = 'started'").await
}
