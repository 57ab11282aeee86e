//! Cuts a table into disjoint key ranges, and hands them to workers.
//!
//! For a shared pass the cursor and the unfinished ranges are rows of `dbcrypt_work`. A range has
//! no owner: working on it twice is harmless, so whoever runs out of new ones takes over the rest.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use dbcrypt_core::database::Table;
use dbcrypt_core::database::{Cell, Db, Sql};
use sea_orm::{DbErr, Value};
use sha2::{Digest, Sha256};

use super::Pass;

/// The row of a job that holds its cursor in `lower_key`, and in `upper_key` the next range's
/// number, or NULL once the table is handed out.
const CURSOR: i64 = 0;
/// How long a range's worker gets to finish before another joins in.
const GRACE: (u32, Duration) = (10, Duration::from_millis(100));

/// One part in so many of a range is counted off, if that is at least `LEAST_SAMPLE` rows.
const SAMPLED_SHARE: u64 = 16;
const LEAST_SAMPLE: u64 = 50;
/// A range that is worked out has at most this many times the rows that were meant.
const MOST_KEYS_PER_ROW: u64 = 4;

type Key = Vec<Cell>;

/// The rows with `after < key <= until`.
pub(super) struct KeyRange {
    number: i64,
    pub after: Option<Key>,
    pub until: Option<Key>,
}

pub(super) struct Ranges<'a> {
    db: Db<'a>,
    table: &'a Table,
    rows: u64,
    job: Option<String>,
    local: tokio::sync::Mutex<Local>,
    abandoned: AtomicBool,
}

#[derive(Default)]
struct Local {
    cursor: Option<Key>,
    handed_out: bool,
    /// Ranges that this process has taken.
    taken: Vec<i64>,
}

/// Appends a `WHERE` clause for `after < key <= until`.
pub(crate) fn push_range(
    sql: &mut Sql,
    db: Db<'_>,
    table: &Table,
    after: Option<&[Cell]>,
    until: Option<&[Cell]>,
) {
    sql.push(" WHERE 1 = 1");
    for (operator, bound) in [(">", after), ("<=", until)] {
        if let Some(key) = bound {
            db.rewriting().compare_key(sql.push(" AND "), table, operator, key);
        }
    }
}

/// The key of the row that is `rows` rows on from `after`, or `None` if the table ends first.
pub(super) async fn boundary(
    db: Db<'_>,
    table: &Table,
    after: Option<&[Cell]>,
    rows: u64,
) -> Result<Option<Key>, DbErr> {
    let mut sql =
        db.sql(format!("SELECT {} FROM {}", table.key_list(|part| &part.select), table.source));
    push_range(&mut sql, db, table, after, None);
    sql.push(&format!(
        " ORDER BY {} LIMIT 1 OFFSET {}",
        table.key_list(|part| &part.sql),
        rows - 1
    ));
    db.fetch(sql).await?.first().map(|row| table.read_key(row)).transpose()
}

/// The end of a range of about `rows` rows, or `None` if the table ends first. Where integer keys have few
/// gaps, it is worked out from the range's first rows, which spares the server a pass over the index.
async fn end_of_range(
    db: Db<'_>,
    table: &Table,
    after: Option<&[Cell]>,
    rows: u64,
) -> Result<Option<Key>, DbErr> {
    let sample = rows / SAMPLED_SHARE;
    let start = match after {
        _ if sample < LEAST_SAMPLE || !table.has_integer_key() => None,
        Some(after) => Some(after.to_vec()),
        None => boundary(db, table, None, 1).await?,
    };
    if let Some(after @ [Cell::Int(start)]) = start.as_deref() {
        let Some(sampled) = boundary(db, table, Some(after), sample).await? else {
            return Ok(None);
        };
        if let [Cell::Int(end)] = sampled[..]
            && let span = end.abs_diff(*start)
            && span <= sample * MOST_KEYS_PER_ROW
            && let Some(until) = start.checked_add_unsigned(span * SAMPLED_SHARE)
        {
            let until = vec![Cell::Int(until)];
            return Ok(boundary(db, table, Some(&until), 1).await?.map(|_| until));
        }
    }
    boundary(db, table, after, rows).await
}

fn store(key: Option<&Key>) -> Value {
    key.and_then(|key| serde_json::to_string(key).ok()).into()
}

/// A bound that cannot be read widens the range, which is safe.
fn restore(text: Option<String>) -> Option<Key> {
    serde_json::from_str(&text?).ok()
}

impl<'a> Ranges<'a> {
    pub async fn open(db: Db<'a>, pass: &Pass<'a>, rows: u64) -> Result<Self, DbErr> {
        let job = (pass.writing.is_some_and(|writing| writing.shared)
            && !db.is_transaction()
            && !db.is_embedded())
        .then(|| {
            let key: Vec<_> = pass
                .table
                .primary_key()
                .iter()
                .map(|column| (&column.name, &column.declared))
                .collect();
            let work: Vec<_> = pass.tasks.iter().map(|task| &task.candidates).collect();
            hex::encode(&Sha256::digest(format!("{} {key:?} {work:?}", pass.table.quoted))[..16])
        });
        if let Some(job) = &job {
            let statement = format!(
                "INSERT INTO dbcrypt_work VALUES (?, {CURSOR}, NULL, '1') {}",
                db.state_tables().if_absent("job")
            );
            db.execute(&statement, vec![job.into()]).await?;
        }
        Ok(Self {
            db,
            table: pass.table,
            rows,
            job,
            local: Default::default(),
            abandoned: AtomicBool::new(false),
        })
    }

    /// Makes the other workers stop after their batch.
    pub fn abandon(&self) {
        self.abandoned.store(true, Ordering::Relaxed);
    }

    pub fn is_abandoned(&self) -> bool {
        self.abandoned.load(Ordering::Relaxed)
    }

    pub async fn claim(&self) -> Result<Option<KeyRange>, DbErr> {
        let mut local = self.local.lock().await;
        if self.is_abandoned() {
            return Ok(None);
        }
        let Some(job) = &self.job else {
            if local.handed_out {
                return Ok(None);
            }
            let until =
                end_of_range(self.db, self.table, local.cursor.as_deref(), self.rows).await?;
            local.handed_out = until.is_none();
            let after = std::mem::replace(&mut local.cursor, until.clone());
            return Ok(Some(KeyRange { number: 0, after, until }));
        };
        let range = match self.cut(job).await? {
            Some(range) => Some(range),
            None => self.take_over(job, &local.taken).await?,
        };
        local.taken.extend(range.as_ref().map(|range| range.number));
        Ok(range)
    }

    pub async fn finish(&self, range: &KeyRange) -> Result<(), DbErr> {
        let Some(job) = &self.job else { return Ok(()) };
        self.db
            .execute(
                "DELETE FROM dbcrypt_work WHERE job = ? AND share = ?",
                vec![job.into(), range.number.into()],
            )
            .await
            .map(drop)
    }

    async fn forget(&self, job: &str) -> Result<(), DbErr> {
        let statement = format!(
            "DELETE FROM dbcrypt_work WHERE job = ? AND share = {CURSOR} AND upper_key IS NULL"
        );
        self.db.execute(&statement, vec![job.into()]).await.map(drop)
    }

    /// Moves the job's cursor on by one range.
    async fn cut(&self, job: &str) -> Result<Option<KeyRange>, DbErr> {
        let transaction = self.db.begin().await?;
        let db = Db::from(&transaction);
        let query = format!(
            "SELECT lower_key, upper_key FROM dbcrypt_work WHERE job = ? AND share = {CURSOR} FOR UPDATE"
        );
        let cursor: Option<(Option<String>, Option<String>)> =
            db.query(&query, vec![job.into()]).await?.pop();
        let mut range = None;
        if let Some((after, Some(number))) = cursor {
            let (after, number) = (restore(after), number.parse::<i64>().unwrap_or(1));
            let until = end_of_range(db, self.table, after.as_deref(), self.rows).await?;
            let insert = format!(
                "INSERT INTO dbcrypt_work VALUES (?, ?, ?, ?) {}",
                db.state_tables().if_absent("job")
            );
            db.execute(
                &insert,
                vec![job.into(), number.into(), store(after.as_ref()), store(until.as_ref())],
            )
            .await?;
            let next = until.as_ref().map(|_| (number + 1).to_string());
            let update = format!(
                "UPDATE dbcrypt_work SET lower_key = ?, upper_key = ? WHERE job = ? AND share = {CURSOR}"
            );
            db.execute(&update, vec![store(until.as_ref()), next.into(), job.into()]).await?;
            range = Some(KeyRange { number, after, until });
        }
        transaction.commit().await?;
        Ok(range)
    }

    /// A range that another process took and has not finished.
    async fn take_over(&self, job: &str, ours: &[i64]) -> Result<Option<KeyRange>, DbErr> {
        let query = format!(
            "SELECT share, lower_key, upper_key FROM dbcrypt_work WHERE job = ? AND share <> {CURSOR} ORDER BY share"
        );
        let mut waited = 0;
        loop {
            let left: Vec<(i64, Option<String>, Option<String>)> =
                self.db.query(&query, vec![job.into()]).await?;
            if left.is_empty() {
                self.forget(job).await?;
            }
            let Some((number, after, until)) =
                left.into_iter().find(|range| !ours.contains(&range.0))
            else {
                return Ok(None);
            };
            if waited == GRACE.0 {
                return Ok(Some(KeyRange { number, after: restore(after), until: restore(until) }));
            }
            waited += 1;
            tokio::time::sleep(GRACE.1).await;
        }
    }
}
