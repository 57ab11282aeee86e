//! Statements whose meaning or output depends on the session's settings.

use sea_orm::DbErr;

use crate::database::{Db, Table};

/// Under this mode a value that does not fit is an error, and quotes and backslashes are as
/// `SHOW CREATE TABLE` prints them.
pub(super) const STRICT: &str = "SET SESSION sql_mode = 'STRICT_ALL_TABLES,NO_ENGINE_SUBSTITUTION'";

/// A statement that sets each setting that dbcrypt changes to the value it has now.
const RESTORING: &str = "
    SELECT CAST(CONCAT('SET sql_mode = ', QUOTE(@@sql_mode), ', time_zone = ', QUOTE(@@time_zone),
        ', sql_quote_show_create = ', @@sql_quote_show_create + 0, ', lock_wait_timeout = ', @@lock_wait_timeout,
        ', innodb_lock_wait_timeout = ', @@innodb_lock_wait_timeout) AS CHAR)";

/// Awaits `work`, which may change the settings of the transaction `db`, and then puts them back.
/// The connection goes on to the application or to a pooler's next client.
pub(super) async fn restoring<T>(
    db: Db<'_>,
    work: impl Future<Output = Result<T, DbErr>>,
) -> Result<T, DbErr> {
    let restore: Option<Option<String>> = db.query(RESTORING, vec![]).await?.pop();
    let restore = restore
        .flatten()
        .ok_or_else(|| DbErr::Custom("cannot read the session's settings".into()))?;
    let outcome = work.await;
    let restored = db.run(&restore).await;
    outcome.and_then(|value| restored.map(|()| value))
}

/// `SHOW CREATE TABLE`. Under `ANSI` it would leave out character sets, among other things.
pub(super) async fn definition(db: Db<'_>, table: &Table) -> Result<String, DbErr> {
    let transaction = db.begin().await?;
    let db = Db::from(&transaction);
    let shown = restoring(db, async {
        db.run(&format!("{STRICT}, sql_quote_show_create = 1")).await?;
        let rows = db.fetch(db.sql(format!("SHOW CREATE TABLE {}", table.quoted))).await?;
        rows.first().map(|row| row.try_get_by_index::<Vec<u8>>(1)).transpose()
    })
    .await?;
    transaction.commit().await?;
    Ok(as_text(&shown.unwrap_or_default()))
}

/// Makes a printed definition fit to parse, to show and to send back.
///
/// MariaDB prints a binary default as raw bytes, so a string that is not UTF-8 becomes a
/// hex literal. Both servers print some properties inside a versioned comment, which is unwrapped.
fn as_text(mut rest: &[u8]) -> String {
    let mut text = Vec::new();
    while let Some(&first) = rest.first() {
        let length = match rest {
            [b'\'' | b'`', ..] => quoted_length(rest),
            [b'/', b'*', b'!', ..] | [b'/', b'*', b'M', b'!', ..] => {
                rest.iter().position(u8::is_ascii_whitespace).unwrap_or(rest.len())
            }
            [b'*', b'/', ..] => 2,
            _ => 1,
        };
        let (token, after) = rest.split_at(length);
        match first {
            b'/' | b'*' if length > 1 => {}
            b'\'' if str::from_utf8(token).is_err() => {
                text.extend(format!("x'{}'", hex::encode(unescaped(token))).bytes());
            }
            _ => text.extend(token),
        }
        rest = after;
    }
    String::from_utf8_lossy(&text).into()
}

/// The bytes of a string literal, given with its quotes.
pub(super) fn unescaped(literal: &[u8]) -> Vec<u8> {
    let mut rest = literal.get(1..literal.len().saturating_sub(1)).unwrap_or_default();
    let mut bytes = Vec::new();
    loop {
        let (byte, after) = match rest {
            [b'\\', b'0', after @ ..] => (0, after),
            [b'\\', b'n', after @ ..] => (b'\n', after),
            [b'\\', b'r', after @ ..] => (b'\r', after),
            [b'\\', b'Z', after @ ..] => (0x1a, after),
            [b'\\' | b'\'', byte, after @ ..] | [byte, after @ ..] => (*byte, after),
            [] => return bytes,
        };
        bytes.push(byte);
        rest = after;
    }
}

fn quoted_length(text: &[u8]) -> usize {
    crate::database::tokens::quoted_length(text, text[0] == b'\'')
}

#[cfg(test)]
mod tests {
    #[test]
    fn raw_bytes_become_hex_and_versioned_comments_open() {
        let shown = b"`a'*/` binary(5) /*!80023 INVISIBLE */ DEFAULT '\xff\\0\\\\''n' COMMENT '/*! \xc3\xa9'";
        assert_eq!(
            super::as_text(shown),
            "`a'*/` binary(5)  INVISIBLE  DEFAULT x'ff005c276e' COMMENT '/*! é'"
        );
    }
}
