//! `dbcrypt_managed_keys`: the data keys of a managed database, each wrapped by a root key.
//!
//! A row authenticates itself, under its own key, so an instance can put one back without the others.
//! The newest key that has begun to write is the *writer*, and its row lists the older keys that are
//! still in use. So no older row can bring a retired key back.

use sea_orm::{DbErr, Value};

use super::{Lock, keys};
use crate::cipher::Authenticator;
use crate::database::Db;
use crate::{Checksum, Error, Key, KeyError, Keyring};

pub const TABLE: &str = "dbcrypt_managed_keys";

/// A key is due for rotation after this many writes to one column. Random nonces are safe up to 2^32.
pub const WRITES_UNTIL_DUE: u64 = 1 << 30;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredKey {
    pub checksum: Checksum,
    /// Its place among the keys. It is also inside `wrapped`, where only the root key can change it.
    pub number: i64,
    /// How often the row has been signed.
    pub generation: i64,
    /// When it began to write.
    pub writes_since: Option<i64>,
    /// The other keys that are in use while it writes.
    pub also_reads: Vec<Checksum>,
    /// The root key's name, for messages.
    pub root: String,
    pub wrapped: String,
    tag: String,
}

impl StoredKey {
    /// The row of a key that does not write yet. `wrapping` is the root key's name and the wrapped key.
    pub fn staged(key: &Key, number: i64, (root, wrapped): (String, String)) -> Self {
        let (checksum, also_reads, tag) = (key.checksum(), Vec::new(), String::new());
        Self { checksum, number, generation: 0, writes_since: None, also_reads, root, wrapped, tag }
            .changed(key, |_| ())
    }

    /// The row's next generation. Call it only on a row that is authentic.
    pub fn changed(&self, key: &Key, change: impl FnOnce(&mut Self)) -> Self {
        let mut next = Self { generation: self.generation.saturating_add(1), ..self.clone() };
        change(&mut next);
        Self { tag: next.authenticator(key).tag(), ..next }
    }

    pub fn is_authentic(&self, key: &Key) -> bool {
        self.checksum == key.checksum() && self.authenticator(key).accepts(&self.tag)
    }

    fn authenticator(&self, key: &Key) -> Authenticator {
        let Self { checksum, number, generation, writes_since, also_reads, root, wrapped, tag: _ } =
            self;
        let fields = (checksum, number, generation, writes_since, also_reads, root, wrapped);
        Authenticator::new(key, "managed key", &serde_json::to_string(&fields).unwrap_or_default())
    }
}

/// The table's rows, oldest first. None is authenticated yet.
#[derive(Clone, Debug, Default)]
pub struct StoredKeys {
    pub rows: Vec<StoredKey>,
    /// No column has had more writes under the writer than this, as far as instances have reported.
    pub writes: u64,
}

impl StoredKeys {
    pub fn find(&self, checksum: Checksum) -> Option<&StoredKey> {
        self.rows.iter().find(|row| row.checksum == checksum)
    }

    pub fn checksums(&self) -> Vec<Checksum> {
        self.rows.iter().map(|row| row.checksum).collect()
    }

    pub fn writer(&self) -> Result<&StoredKey, KeyError> {
        self.rows
            .iter()
            .rfind(|row| row.writes_since.is_some())
            .ok_or_else(|| damaged("has no key that writes, or this role may not read it".into()))
    }

    /// The writer, and the older keys that are in use.
    pub fn in_use(&self) -> Vec<Checksum> {
        let with_older = |writer: &StoredKey| [&[writer.checksum], &writer.also_reads[..]].concat();
        self.writer().map(with_older).unwrap_or_default()
    }

    /// The keys that instances hold in advance.
    pub fn staged(&self) -> Vec<Checksum> {
        let from = self.writer().map_or(i64::MAX, |writer| writer.number);
        let staged =
            self.rows.iter().filter(|row| row.writes_since.is_none() && row.number >= from);
        staged.map(|row| row.checksum).collect()
    }

    /// The staged key that is to write next.
    pub fn next(&self) -> Option<&StoredKey> {
        self.rows
            .last()
            .filter(|last| self.writer().is_ok_and(|writer| writer.number < last.number))
    }

    /// The keys that an instance holds, with the writer first. The others are retired.
    pub fn live(&self) -> Vec<Checksum> {
        [self.in_use(), self.staged()].concat()
    }

    /// Whether a rotation has made a key, and has not yet retired the older ones.
    pub fn is_mid_rotation(&self) -> bool {
        let has_older = |writer: &StoredKey| writer.number > 1 && !writer.also_reads.is_empty();
        self.next().is_some() || self.writer().is_ok_and(has_older)
    }

    /// Whether the writer is older than `age` at the time `now`, or has written too much.
    pub fn is_due(&self, age: std::time::Duration, now: i64) -> bool {
        let since = self.writer().ok().and_then(|writer| writer.writes_since).unwrap_or(now);
        let is_old =
            u128::try_from(now.saturating_sub(since)).is_ok_and(|own| own >= age.as_millis());
        is_old || self.writes >= WRITES_UNTIL_DUE
    }

    /// Refuses a first key other than the writer. A role that cannot read the table goes by `records`.
    pub fn check_first(&self, first: Checksum, records: &[keys::Record]) -> Result<(), Error> {
        match self.writer().ok().map(|writer| writer.checksum) {
            Some(writer) if writer == first => Ok(()),
            None if records.iter().any(|record| record.checksum == first) => Ok(()),
            _ => Err(Error::NotTheManagedKey { checksum: first }),
        }
    }
}

/// An error for rows that are not as dbcrypt left them.
pub fn damaged(what: String) -> KeyError {
    KeyError::failed(
        TABLE,
        format!(
            "{what}. A running instance puts its keys back; otherwise restore the table from a backup. No key was made in its place"
        ),
    )
}

pub fn missing(key: Checksum) -> KeyError {
    damaged(format!("lacks key {key}, which the database needs"))
}

/// Returns `None` if the database is not managed.
pub async fn load(db: Db<'_>) -> Result<Option<StoredKeys>, DbErr> {
    // In this order, since the rows and the mark are committed together.
    let is_marked = super::is_marked_managed(db).await?;
    let mut stored = StoredKeys::default();
    if db.schema().exists(db, TABLE).await? {
        // A failure must not end a caller's transaction.
        let transaction = db.snapshot().await?;
        let selected = select((&transaction).into()).await;
        transaction.rollback().await?;
        stored = super::unless_unavailable(db, selected)?.unwrap_or_default();
    }
    Ok((is_marked || !stored.rows.is_empty()).then_some(stored))
}

/// Reads a table that is known to exist.
pub async fn select(db: Db<'_>) -> Result<StoredKeys, DbErr> {
    type Row = (String, i64, i64, Option<i64>, String, String, String, String, i64);
    let query = format!(
        "SELECT checksum, key_number, generation, writes_since, also_reads, root_key, wrapped, tag, writes \
         FROM {TABLE} ORDER BY key_number, checksum"
    );
    let parse = |text: &str| text.parse().map_err(|_| super::corrupt(TABLE));
    let mut stored = StoredKeys::default();
    for (checksum, number, generation, writes_since, older, root, wrapped, tag, writes) in
        db.query::<Row>(&query, vec![]).await?
    {
        let also_reads = older.split_terminator(',').map(parse).collect::<Result<_, _>>()?;
        if writes_since.is_some() {
            stored.writes = writes.unsigned_abs();
        }
        let checksum = parse(&checksum)?;
        stored.rows.push(StoredKey {
            checksum,
            number,
            generation,
            writes_since,
            also_reads,
            root,
            wrapped,
            tag,
        });
    }
    Ok(stored)
}

/// Creates this table and the other state tables, if they are absent.
pub async fn install(db: Db<'_>) -> Result<(), Error> {
    super::install(db).await?;
    if db.schema().exists(db, TABLE).await? {
        return Ok(());
    }
    let types = db.state_tables().state_types();
    let (name, text) = (types.name, types.text);
    let columns = format!(
        "checksum {name} NOT NULL PRIMARY KEY, key_number bigint NOT NULL, generation bigint NOT NULL, \
         writes_since bigint, also_reads {text} NOT NULL, root_key {text} NOT NULL, wrapped {text} NOT NULL, \
         tag {name} NOT NULL, writes bigint NOT NULL"
    );
    Ok(super::create_tables(db, vec![(TABLE, columns)]).await?.commit().await?)
}

/// Adds or replaces a row, and marks the database as managed.
pub async fn save(lock: &Lock, row: &StoredKey) -> Result<(), DbErr> {
    let db = lock.db();
    let older: Vec<_> = row.also_reads.iter().map(Checksum::as_str).collect();
    let values: Vec<Value> = vec![
        row.number.into(),
        row.generation.into(),
        row.writes_since.into(),
        older.join(",").into(),
        row.root.as_str().into(),
        row.wrapped.as_str().into(),
        row.tag.as_str().into(),
        row.checksum.as_str().into(),
    ];
    let statement = match select(db).await?.find(row.checksum) {
        Some(_) => format!(
            "UPDATE {TABLE} SET key_number = ?, generation = ?, writes_since = ?, also_reads = ?, \
             root_key = ?, wrapped = ?, tag = ? WHERE checksum = ?"
        ),
        None => format!(
            "INSERT INTO {TABLE} (key_number, generation, writes_since, also_reads, root_key, wrapped, tag, checksum, writes) \
             VALUES (?, ?, ?, ?, ?, ?, ?, ?, 0)"
        ),
    };
    lock.overwrite(&statement, values).await?;
    super::mark_managed(lock, true).await
}

pub async fn remove(lock: &Lock, checksum: Checksum) -> Result<(), DbErr> {
    let statement = format!("DELETE FROM {TABLE} WHERE checksum = ?");
    lock.overwrite(&statement, vec![checksum.as_str().into()]).await
}

/// Takes `retired` off the writer's list. Returns `false`, and changes nothing, unless the writer is
/// the keyring's first key and its row is authentic.
pub async fn retire(lock: &Lock, keyring: &Keyring, retired: &[Checksum]) -> Result<bool, Error> {
    let (stored, key) = (select(lock.db()).await?, keyring.first());
    let writer = stored.writer()?;
    if !writer.is_authentic(key) {
        return Ok(false);
    }
    if writer.also_reads.iter().any(|older| retired.contains(older)) {
        let shorten = |row: &mut StoredKey| row.also_reads.retain(|key| !retired.contains(key));
        save(lock, &writer.changed(key, shorten)).await?;
    }
    Ok(true)
}

pub async fn add_writes(db: Db<'_>, key: Checksum, writes: u64) -> Result<(), DbErr> {
    let statement = format!("UPDATE {TABLE} SET writes = writes + ? WHERE checksum = ?");
    let writes = i64::try_from(writes).unwrap_or(i64::MAX);
    db.execute(&statement, vec![writes.into(), key.as_str().into()]).await.map(drop)
}
