//! How far deleting rows reaches through foreign keys, worked out by reading alone.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use dbcrypt_core::database::{Cell, Db, ForeignKey, OnDelete, Table, TableName};

use crate::plan::PlannedTable;
use crate::{Error, TableReport};

const KEYS_PER_QUERY: usize = 200;

type Key = Vec<Cell>;

/// The tables that deleting from some tables can change.
pub(crate) struct Reach {
    pub foreign_keys: Vec<ForeignKey>,
    /// The tables whose rows this role can count, by name.
    pub tables: Vec<Table>,
}

/// What deleting certain rows would do.
#[derive(Default)]
pub(crate) struct Effects {
    pub tables: Vec<TableReport>,
    /// Foreign keys that would refuse.
    pub blocking: Vec<ForeignKey>,
    /// Foreign keys that could not be followed.
    pub uncounted: Vec<ForeignKey>,
}

/// Rows of one table: their keys, or just their count if the table has no key.
#[derive(Default)]
struct Rows {
    keys: HashSet<String>,
    unnamed: u64,
}

impl Rows {
    /// Returns those that are new.
    fn add(&mut self, mut keys: Vec<Key>) -> Vec<Key> {
        keys.retain(|key| self.keys.insert(serde_json::to_string(key).unwrap_or_default()));
        keys
    }

    fn count_without(&self, others: Option<&Self>) -> u64 {
        let own =
            self.keys.iter().filter(|key| others.is_none_or(|others| !others.keys.contains(*key)));
        own.count() as u64 + self.unnamed.saturating_sub(others.map_or(0, |others| others.unnamed))
    }
}

impl Reach {
    pub async fn of(db: Db<'_>, starts: &[PlannedTable]) -> Result<Self, Error> {
        let mut reach =
            Self { foreign_keys: db.schema().foreign_keys(db).await?, tables: Vec::new() };
        let own: Vec<_> = starts.iter().map(|planned| &planned.table.name).collect();
        let names: BTreeSet<_> =
            reach.descendants(own.clone()).into_iter().chain(own).cloned().collect();
        for name in names {
            let table = match starts.iter().find(|planned| planned.table.name == name) {
                Some(planned) => Some(planned.table.clone()),
                None => db.schema().describe(db, &name).await?,
            };
            let is_seen = |table: &Table| {
                let keys = reach.foreign_keys.iter().filter(|key| key.child == name);
                let mut needed =
                    keys.flat_map(|key| &key.columns).map(|(column, _)| table.column(column));
                table.hidden.is_none()
                    && table.primary_key().iter().all(|column| column.readable)
                    && needed.all(|column| column.is_some_and(|column| column.readable))
            };
            let table = table.filter(is_seen);
            reach.tables.extend(table);
        }
        Ok(reach)
    }

    /// The tables that refer to `open`, directly or through tables that a delete cascades to.
    fn descendants<'a>(&'a self, mut open: Vec<&'a TableName>) -> BTreeSet<&'a TableName> {
        let (mut found, mut followed) = (BTreeSet::new(), BTreeSet::new());
        while let Some(parent) = open.pop() {
            if followed.insert(parent) {
                for key in self.foreign_keys.iter().filter(|key| key.parent == *parent) {
                    found.insert(&key.child);
                    open.extend((key.on_delete == OnDelete::Cascade).then_some(&key.child));
                }
            }
        }
        found
    }

    /// Children go first, so that a row which is purged anyway does not block its parent.
    pub fn children_first<'a>(&self, tables: &'a [PlannedTable]) -> Vec<&'a PlannedTable> {
        let (mut left, mut ordered): (Vec<_>, _) = (tables.iter().collect(), Vec::new());
        while !left.is_empty() {
            let is_leaf = |own: &&PlannedTable| {
                let below = self.descendants(vec![&own.table.name]);
                !left.iter().any(|other| {
                    other.table.name != own.table.name && below.contains(&other.table.name)
                })
            };
            let next = left.iter().position(is_leaf).unwrap_or(0);
            ordered.push(left.remove(next));
        }
        ordered
    }

    pub fn table(&self, name: &TableName) -> Option<&Table> {
        self.tables.iter().find(|table| table.name == *name)
    }

    /// Follows the foreign keys from the rows that are `doomed`. It keeps each row's key in memory.
    pub async fn effects(
        &self,
        db: Db<'_>,
        doomed: Vec<(&TableName, Vec<Key>)>,
    ) -> Result<Effects, Error> {
        let (mut deleted, mut referring) =
            (BTreeMap::<&TableName, Rows>::new(), BTreeMap::<usize, Rows>::new());
        let (mut open, mut uncounted) = (doomed, BTreeSet::new());
        while let Some((name, keys)) = open.pop() {
            let keys = deleted.entry(name).or_default().add(keys);
            for (index, key) in self.keys_to(name).filter(|_| !keys.is_empty()).collect::<Vec<_>>()
            {
                let tables = self.table(&key.child).zip(self.table(name));
                let Some((child, parent)) = tables.filter(|_| key.on_delete != OnDelete::Unknown)
                else {
                    uncounted.insert(index);
                    continue;
                };
                let (named, unnamed) = rows_referring(db, key, child, parent, &keys).await?;
                if key.on_delete == OnDelete::Cascade {
                    deleted.entry(&key.child).or_default().unnamed += unnamed;
                    uncounted.extend(
                        self.keys_to(&key.child).filter(|_| unnamed > 0).map(|(index, _)| index),
                    );
                    open.push((&key.child, named));
                } else {
                    let rows = referring.entry(index).or_default();
                    rows.add(named);
                    rows.unnamed += unnamed;
                }
            }
        }
        let uncounted =
            uncounted.into_iter().map(|index| self.foreign_keys[index].clone()).collect();
        Ok(Effects { uncounted, ..self.sum_up(&deleted, &referring) })
    }

    fn keys_to(&self, parent: &TableName) -> impl Iterator<Item = (usize, &ForeignKey)> {
        self.foreign_keys.iter().enumerate().filter(move |(_, key)| key.parent == *parent)
    }

    /// `referring` has, by the index of each key that does not cascade, the rows that lose their parent.
    fn sum_up(
        &self,
        deleted: &BTreeMap<&TableName, Rows>,
        referring: &BTreeMap<usize, Rows>,
    ) -> Effects {
        let mut effects = Effects::default();
        for table in &self.tables {
            let (gone, mut detached) = (deleted.get(&table.name), 0);
            for (key, rows) in
                referring.iter().map(|(index, rows)| (&self.foreign_keys[*index], rows))
            {
                match (key.child == table.name, key.on_delete, rows.count_without(gone)) {
                    (true, OnDelete::Detach, left) => detached += left,
                    (true, _, 1..) => effects.blocking.push(key.clone()),
                    _ => {}
                }
            }
            let deleted = gone.map_or(0, |rows| rows.count_without(None));
            if deleted + detached > 0 {
                effects.tables.push(TableReport {
                    table: table.short_name().to_string(),
                    deleted,
                    detached,
                });
            }
        }
        effects
    }
}

/// The keys of the rows of `child` that refer to these rows of `parent` or, if it has no key, their number.
async fn rows_referring(
    db: Db<'_>,
    key: &ForeignKey,
    child: &Table,
    parent: &Table,
    keys: &[Key],
) -> Result<(Vec<Key>, u64), Error> {
    let list = |pick: fn(&(String, String)) -> &String| {
        key.columns
            .iter()
            .map(|pair| format!("t.{}", db.quote(pick(pair))))
            .collect::<Vec<_>>()
            .join(", ")
    };
    // This lookup needs the foreign key's index, and on SQLite `source` turns indexes off.
    let source =
        if db.is_embedded() { format!("{} AS t", child.quoted) } else { child.source.clone() };
    let start = format!(
        "{source} WHERE ({}) IN (SELECT {} FROM {} WHERE ",
        list(|pair| &pair.0),
        list(|pair| &pair.1),
        parent.source
    );
    let (mut named, mut unnamed) = (Vec::new(), 0);
    for keys in keys.chunks(KEYS_PER_QUERY) {
        let mut rows = db.sql(&start);
        parent.match_keys(&mut rows, keys.iter().map(Vec::as_slice));
        rows.push(")");
        if child.key.is_empty() {
            unnamed += db.count(rows).await?;
            continue;
        }
        for row in db
            .fetch_unhurried(
                rows.after(&format!("SELECT {} FROM ", child.key_list(|part| &part.select))),
            )
            .await?
        {
            named.push(child.read_key(&row)?);
        }
    }
    Ok((named, unnamed))
}
