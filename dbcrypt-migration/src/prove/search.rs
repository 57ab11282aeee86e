//! Searches one table for a key's values.

use dbcrypt_core::database::{Class, Column, Db, FOREIGN_TABLE, Table, TableName};
use dbcrypt_core::{Checksum, ColumnName};
use sea_orm::DbErr;

use super::needles;
use crate::Finding;
use crate::plan::columns::{Columns, SkippedColumn, covers};
use crate::report::{Doubt, Skip};

/// PostgreSQL allows 1,664 expressions in a query.
const COUNTS_PER_QUERY: usize = 500;

pub(super) struct Search<'a> {
    pub columns: &'a Columns,
    pub keys: &'a [Checksum],
    /// `TABLE.COLUMN`, `TABLE.*` or `SCHEMA.*.*`.
    pub ignored: Vec<ColumnName>,
    /// Whether every value in the plan has just been decrypted, so that nothing can be hidden in one.
    pub verified: bool,
}

/// One key in one column.
struct Probe {
    finding: Finding,
    condition: String,
    is_ignored: bool,
}

impl Search<'_> {
    pub async fn table(&self, db: Db<'_>, name: &TableName) -> Result<Vec<Doubt>, DbErr> {
        let Some(table) = db.schema().describe(db, name).await? else { return Ok(Vec::new()) };
        let (mut probes, mut doubts) = (Vec::new(), Vec::new());
        for column in
            table.columns.iter().filter(|column| column.class != Class::Scalar && !column.generated)
        {
            if self.columns.find(&table.name, &column.name).is_none()
                && self.is_ignored(&table, column)
            {
                continue;
            }
            match table.hidden.or((!column.readable).then_some("this role may not read it")) {
                Some(why) => doubts.push(Doubt::Unsearched {
                    table: table.short_name(),
                    why,
                    all: table.name_of("*"),
                }),
                None => probes.extend(self.probes(db, &table, column)),
            }
        }
        let current = count(db, &table.source, &probes).await?;
        let all = match table.keeps_history {
            true => {
                count(db, &format!("{} FOR SYSTEM_TIME ALL AS t", table.quoted), &probes).await?
            }
            false => current.clone(),
        };
        for ((Probe { finding, is_ignored, .. }, rows), all) in
            probes.into_iter().zip(current).zip(all)
        {
            if all > rows && !is_ignored {
                let (column, key) = (finding.column.clone(), finding.checksum);
                doubts.push(Doubt::InHistory {
                    column,
                    table: table.quoted.clone(),
                    key,
                    rows: all - rows,
                });
            }
            doubts.extend((rows > 0).then_some(Doubt::Found(Finding { rows, ..finding })));
        }
        Ok(doubts)
    }

    /// A cataloged column that is in no table of the database's own.
    pub async fn skipped(&self, db: Db<'_>, skipped: &SkippedColumn) -> Result<Vec<Doubt>, DbErr> {
        let name = &skipped.name;
        let view = match skipped.why {
            _ if self.ignored.iter().any(|pattern| covers(pattern, name)) => None,
            why if why.hides_values() => return Ok(vec![Doubt::unexamined(name, why)]),
            Skip::Shown(FOREIGN_TABLE) => return Ok(vec![Doubt::Remote { column: name.clone() }]),
            Skip::Shown(_) => db.schema().describe(db, &TableName::of(name)).await?,
            _ => None,
        };
        let Some((view, column)) =
            view.as_ref().and_then(|view| Some((view, view.column(&name.column)?)))
        else {
            return Ok(Vec::new());
        };
        let probes = self.probes(db, view, column);
        let counts = count(db, &view.source, &probes).await?;
        let shown = probes.iter().zip(counts).filter(|(_, rows)| *rows > 0);
        Ok(shown
            .map(|(probe, rows)| Doubt::InView {
                column: name.clone(),
                key: probe.finding.checksum,
                rows,
            })
            .collect())
    }

    fn probes(&self, db: Db<'_>, table: &Table, column: &Column) -> Vec<Probe> {
        let own = self.columns.find(&table.name, &column.name);
        let name = own.map_or_else(|| table.name_of(&column.name), |own| own.name.clone());
        let probe = |&checksum: &Checksum| Probe {
            finding: Finding { column: name.clone(), checksum, rows: 0, cataloged: own.is_some() },
            condition: match own
                .filter(|own| self.verified && !own.entry.accept_plaintext && !table.keeps_history)
            {
                Some(own) => needles::is_value(db, own, checksum),
                None => needles::has_value(db, column, checksum, own.is_some()),
            },
            is_ignored: self.is_ignored(table, column),
        };
        let unless_null = |probe: Probe| Probe {
            condition: format!("{} IS NOT NULL AND ({})", column.sql, probe.condition),
            ..probe
        };
        self.keys.iter().map(probe).map(unless_null).collect()
    }

    fn is_ignored(&self, table: &Table, column: &Column) -> bool {
        let full = ColumnName::new(table.name.schema.as_deref(), &table.name.table, &column.name);
        self.ignored
            .iter()
            .any(|pattern| covers(pattern, &full) || covers(pattern, &table.name_of(&column.name)))
    }
}

/// How many rows of `source` each probe finds. A condition that the server could not work out counts
/// as a find. It stands straight after `WHEN`, since SQLite evaluates all of a function's argument.
async fn count(db: Db<'_>, source: &str, probes: &[Probe]) -> Result<Vec<u64>, DbErr> {
    let mut counts = Vec::new();
    for probes in probes.chunks(COUNTS_PER_QUERY) {
        let list: Vec<_> = probes
            .iter()
            .map(|probe| format!("count(CASE WHEN NOT ({}) THEN NULL ELSE 1 END)", probe.condition))
            .collect();
        let rows =
            db.fetch_unhurried(db.sql(format!("SELECT {} FROM {source}", list.join(", ")))).await?;
        let row =
            rows.first().ok_or_else(|| DbErr::Custom(format!("counting {source} gave no row")))?;
        for index in 0..probes.len() {
            counts.push(row.try_get_by_index::<i64>(index)?.unsigned_abs());
        }
    }
    Ok(counts)
}
