//! Takes a statement out of the queue for a table's lock, where every later query waits behind it.
//!
//! The server's own limit is a whole second at least. So a second connection watches the statement, and ends it sooner.
//! That takes no grant, since both connections have one account.

use std::pin::pin;
use std::time::{Duration, Instant};

use futures_util::future::{Either, join, select};
use sea_orm::DbErr;

use crate::database::Db;

/// How long a statement may stand in a queue, and how often that is looked at.
pub(super) const LONGEST: Duration = Duration::from_millis(200);
const INTERVAL: Duration = Duration::from_millis(40);

/// Behind a proxy, the id alone could be that of a connection to another server.
const QUEUED_TEXT: &str = "
    SELECT CAST(info AS BINARY) FROM information_schema.processlist
    WHERE id = ? AND state = 'Waiting for table metadata lock'";

/// Runs a statement in the transaction `own`. It fails as interrupted if it has to queue for long. If `pool` has no
/// connection to spare, only the session's limit holds.
pub(super) async fn run_briefly(pool: Db<'_>, own: Db<'_>, statement: &str) -> Result<(), DbErr> {
    if pool.is_transaction() {
        return own.run(statement).await;
    }
    let id = own.number("SELECT CAST(CONNECTION_ID() AS SIGNED)").await?;
    let (running, watching) = (pin!(own.run(statement)), pin!(until_overdue(pool, id, statement)));
    match select(running, watching).await {
        Either::Left((outcome, _)) => outcome,
        // Both are awaited, so that a late `KILL` finds the connection idle.
        Either::Right(((), running)) => join(running, interrupt(pool, id, statement)).await.0,
    }
}

async fn is_queued(db: Db<'_>, id: u64, statement: &str) -> bool {
    let texts = db.query::<Vec<u8>>(QUEUED_TEXT, vec![id.into()]).await.unwrap_or_default();
    // Of several statements that were sent as one, the server may show only the first.
    texts.iter().any(|text| statement.as_bytes().starts_with(text))
}

async fn until_overdue(pool: Db<'_>, id: u64, statement: &str) {
    let mut last_free = Instant::now();
    while last_free.elapsed() < LONGEST {
        tokio::time::sleep(INTERVAL).await;
        if !is_queued(pool, id, statement).await {
            last_free = Instant::now();
        }
    }
}

async fn interrupt(pool: Db<'_>, id: u64, statement: &str) -> Result<(), DbErr> {
    let transaction = pool.begin().await?;
    let db = Db::from(&transaction);
    if is_queued(db, id, statement).await {
        db.run(&format!("KILL QUERY {id}")).await?;
    }
    transaction.commit().await
}
