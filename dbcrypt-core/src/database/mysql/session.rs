//! Statements whose meaning or output depends on the session's settings.

use sea_orm::DbErr;

use crate::database::{Db, Table};

/// Under this mode a value that does not fit is an error, and quotes and backslashes are as
/// `SHOW CREATE TABLE` prints them.
pub(super) const STRICT: &str = "SET SESSION sql_mode = 'STRICT_ALL_TABLES,NO_ENGINE_SUBSTITUTION'";

const SAVE: &str = "SET @dbcrypt_mode = @@sql_mode, @dbcrypt_zone = @@time_zone, @dbcrypt_quote = @@sql_quote_show_create, \
    @dbcrypt_wait = @@lock_wait_timeout, @dbcrypt_row_wait = @@innodb_lock_wait_timeout";
const RESTORE: &str = "SET sql_mode = @dbcrypt_mode, time_zone = @dbcrypt_zone, sql_quote_show_create = @dbcrypt_quote, \
    lock_wait_timeout = @dbcrypt_wait, innodb_lock_wait_timeout = @dbcrypt_row_wait";

/// Awaits `work`, which may change the settings of the transaction `db`, and then puts them back:
/// the connection returns to the application's pool.
pub(super) async fn restoring<T>(
    db: Db<'_>,
    work: impl Future<Output = Result<T, DbErr>>,
) -> Result<T, DbErr> {
    db.run(SAVE).await?;
    let outcome = work.await;
    let restored = db.run(RESTORE).await;
    outcome.and_then(|value| restored.map(|()| value))
}

/// `SHOW CREATE TABLE`. Under `ANSI` it would leave out character sets, among other things.
pub(super) async fn definition(db: Db<'_>, table: &Table) -> Result<String, DbErr> {
    let transaction = db.begin().await?;
    let db = Db::from(&transaction);
    let mut shown: Vec<(String, String)> = restoring(db, async {
        db.run(&format!("{STRICT}, sql_quote_show_create = 1")).await?;
        db.fetch_as(db.sql(format!("SHOW CREATE TABLE {}", table.quoted))).await
    })
    .await?;
    transaction.commit().await?;
    Ok(shown.pop().unwrap_or_default().1)
}
