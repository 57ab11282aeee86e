//! How far a purge reaches through foreign keys, measured by counting before and after.

use std::collections::BTreeSet;

use dbcrypt_core::database::Db;
use dbcrypt_core::database::{ForeignKey, OnDelete, Table, TableName};

use crate::columns::{self as plan, Columns, EncryptedTable};
use crate::{Error, TableReport};

/// The tables that deleting from the plan's tables can change.
pub(super) struct Reach {
    foreign_keys: Vec<ForeignKey>,
    tables: Vec<Table>,
}

pub(super) struct Measure {
    /// For each table: its rows, and the NULLs in foreign keys that a delete sets to NULL.
    counts: Vec<(u64, u64)>,
    violations: Vec<(String, u64)>,
}

impl Reach {
    pub async fn of(db: Db<'_>, plan: &Columns) -> Result<Self, Error> {
        let mut reach =
            Self { foreign_keys: db.schema().foreign_keys(db).await?, tables: Vec::new() };
        let starts = plan.units.iter().map(|unit| &unit.table.name);
        for name in reach
            .descendants(starts.clone())
            .into_iter()
            .chain(starts)
            .cloned()
            .collect::<BTreeSet<_>>()
        {
            let Some(table) = db.schema().describe(db, &name).await? else { continue };
            plan::require_transactions(&table, "a purge could not be rolled back")?;
            if let Some(why) = table.hidden {
                return Err(Error::refused(format!(
                    "cannot count what a purge does to {}: {why}",
                    table.short_name()
                )));
            }
            reach.tables.push(table);
        }
        Ok(reach)
    }

    /// The tables that refer to `starts`, directly or through tables that a delete cascades to.
    fn descendants<'a>(
        &'a self,
        starts: impl Iterator<Item = &'a TableName>,
    ) -> BTreeSet<&'a TableName> {
        let mut open: Vec<_> = starts.collect();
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

    /// So that a row which is purged anyway does not block its parent.
    pub fn children_first<'a>(&self, plan: &'a Columns) -> Vec<&'a EncryptedTable> {
        let (mut left, mut ordered): (Vec<_>, _) = (plan.units.iter().collect(), Vec::new());
        while !left.is_empty() {
            let is_leaf = |unit: &&EncryptedTable| {
                let below = self.descendants([&unit.table.name].into_iter());
                !left.iter().any(|other| {
                    other.table.name != unit.table.name && below.contains(&other.table.name)
                })
            };
            let next = left.iter().position(is_leaf).unwrap_or(0);
            ordered.push(left.remove(next));
        }
        ordered
    }

    pub async fn measure(&self, db: Db<'_>) -> Result<Measure, Error> {
        let violations = db.rewriting().violations(db).await?;
        let mut counts = Vec::new();
        for table in &self.tables {
            let detaching = self
                .foreign_keys
                .iter()
                .filter(|key| key.child == table.name && key.on_delete == OnDelete::Detach);
            let nulls: Vec<_> =
                detaching.map(|key| format!("t.{} IS NULL", db.quote(&key.columns[0].0))).collect();
            let rows = db.number(format!("SELECT count(*) FROM {}", table.source)).await?;
            let mut detached = 0;
            for condition in nulls {
                detached += db
                    .number(format!("SELECT count(*) FROM {} WHERE {condition}", table.source))
                    .await?;
            }
            counts.push((rows, detached));
        }
        Ok(Measure { counts, violations })
    }

    pub fn compare(&self, before: &Measure, after: &Measure) -> Result<Vec<TableReport>, Error> {
        if let Some((constraint, _)) = after.violations.iter().find(|(constraint, rows)| {
            !before
                .violations
                .iter()
                .any(|(known, known_rows)| known == constraint && known_rows >= rows)
        }) {
            return Err(Error::refused(format!(
                "{constraint} blocks the purge; nothing was changed"
            )));
        }
        let reports = self.tables.iter().zip(before.counts.iter().zip(&after.counts)).map(
            |(table, (before, after))| TableReport {
                table: table.short_name().to_string(),
                deleted: before.0.saturating_sub(after.0),
                detached: after.1.saturating_sub(before.1),
            },
        );
        Ok(reports.filter(|report| report.deleted + report.detached > 0).collect())
    }
}
