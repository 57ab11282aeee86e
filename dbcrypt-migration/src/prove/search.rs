//! Searches one table, or the definitions, for a key's values.

use dbcrypt_core::cipher::format::Storage;
use dbcrypt_core::database::{Class, Column, Db, Definition, FOREIGN_TABLE, Table, TableName};
use dbcrypt_core::{Checksum, ColumnName, escape};
use sea_orm::DbErr;

use super::needles;
use crate::Finding;
use crate::plan::columns::{Columns, SkippedColumn, covers};
use crate::report::{Doubt, Skip};
use crate::walk::RowCounts;

/// PostgreSQL allows 1,664 expressions in a query.
const COUNTS_PER_QUERY: usize = 500;

pub(super) struct Search<'a> {
    pub columns: &'a Columns,
    pub keys: &'a [Checksum],
    /// `TABLE.COLUMN`, `TABLE.*` or `SCHEMA.*.*`.
    pub ignored: Vec<ColumnName>,
    /// Whether every value in the plan has just been decrypted, so that nothing can be hidden in one.
    pub verified: bool,
    /// The configured keys.
    pub held: Vec<Checksum>,
    /// The retired keys that the database keeps.
    pub kept: Vec<Checksum>,
}

/// What a search has found.
#[derive(Default)]
pub(super) struct Searched {
    pub doubts: Vec<Doubt>,
    /// Of the tables that it has read.
    pub rows: RowCounts,
}

impl Searched {
    pub fn doubting(doubt: Doubt) -> Self {
        Self { doubts: vec![doubt], ..Self::default() }
    }

    pub fn add(&mut self, other: Self) {
        self.doubts.extend(other.doubts);
        self.rows.extend(other.rows);
    }
}

/// One key in one column.
struct Probe<'a> {
    column: &'a Column,
    finding: Finding,
    condition: String,
    is_ignored: bool,
}

impl Search<'_> {
    pub async fn table(&self, db: Db<'_>, name: &TableName) -> Result<Searched, DbErr> {
        let Some(table) = db.schema().describe(db, name).await? else {
            return Ok(Searched::default());
        };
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
        let Counts { found: current, rows } = count(db, &table.source, &probes).await?;
        let all = match table.keeps_history {
            true => {
                count(db, &format!("{} FOR SYSTEM_TIME ALL AS t", table.quoted), &probes)
                    .await?
                    .found
            }
            false => current.clone(),
        };
        for ((Probe { column, finding, is_ignored, .. }, rows), all) in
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
            if rows > 0 {
                doubts.push(self.found(db, &table, column, Finding { rows, ..finding }).await?);
            }
        }
        Ok(Searched { doubts, rows: rows.map(|rows| (table.source, rows)).into_iter().collect() })
    }

    /// Gives a finding the remedy that works for it.
    async fn found(
        &self,
        db: Db<'_>,
        table: &Table,
        column: &Column,
        finding: Finding,
    ) -> Result<Doubt, DbErr> {
        let (key, name) = (finding.checksum, escape::argument(&finding.column));
        let move_them = match (self.held.contains(&key), self.kept.contains(&key)) {
            (true, _) => "run `dbcrypt rotate`".into(),
            (_, true) => "run `dbcrypt recover`".into(),
            _ => format!("run `dbcrypt rotate` with key {key} among the keys"),
        };
        let give_up = format!("give them up with `--ignore {name}`");
        if table.shows_only.is_some() {
            let refresh = format!("REFRESH MATERIALIZED VIEW {}", table.quoted);
            let remedy = format!(
                "Once the rotation has committed, run `{refresh}`, and run this again. Or {give_up}"
            );
            return Ok(Doubt::Stale(Finding { remedy, ..finding }));
        }
        let is_inside = format!(
            "({}) AND NOT ({})",
            needles::has_value(db, column, key, finding.cataloged),
            needles::starts_as_value(db, column, [Storage::Text, Storage::Binary], key)
        );
        let can_move = column.holds_values()
            && column.primary == 0
            && !db.any(&table.source, &is_inside).await?;
        let remedy = match (can_move, finding.cataloged) {
            (true, true) => format!("Stop whatever still writes with that key, and {move_them}"),
            (false, true) => "Some are damaged, or inside other content; correct those rows".into(),
            (true, false) => format!(
                "Run `dbcrypt register {name} --label LABEL` with the label of the column they came from, and then {move_them}. Or {give_up}"
            ),
            (false, false) => {
                format!("They cannot be rotated where they are. Remove them, or {give_up}")
            }
        };
        Ok(Doubt::Found(Finding { remedy, ..finding }))
    }

    /// The defaults, views, triggers and the like that have a value in their text.
    pub async fn definitions(&self, db: Db<'_>) -> Result<Vec<Doubt>, DbErr> {
        let definitions = db.schema().definitions(db, &self.columns.schemas()).await?;
        let mut doubts = Vec::new();
        for &key in self.keys {
            let is_in = needles::finder(key);
            for Definition { kind, name, home, .. } in
                definitions.iter().filter(|own| is_in(&own.text)).collect::<Vec<_>>()
            {
                let table = db.schema().describe(db, home).await?;
                let full = ColumnName::new(home.schema.as_deref(), &home.table, name);
                let short = table.map_or(full.clone(), |table| table.name_of(name));
                if !self
                    .ignored
                    .iter()
                    .any(|pattern| covers(pattern, &full) || covers(pattern, &short))
                {
                    let name = if kind == "default" { short.to_string() } else { name.clone() };
                    doubts.push(Doubt::InDefinition { kind: kind.clone(), name, key });
                }
            }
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
        let counts = count(db, &view.source, &probes).await?.found;
        let shown = probes.iter().zip(counts).filter(|(_, rows)| *rows > 0);
        Ok(shown
            .map(|(probe, rows)| Doubt::InView {
                column: name.clone(),
                key: probe.finding.checksum,
                rows,
            })
            .collect())
    }

    fn probes<'c>(&self, db: Db<'_>, table: &Table, column: &'c Column) -> Vec<Probe<'c>> {
        let own = self.columns.find(&table.name, &column.name);
        let name = own.map_or_else(|| table.name_of(&column.name), |own| own.name.clone());
        let probe = |&checksum: &Checksum| Probe {
            column,
            finding: Finding {
                column: name.clone(),
                checksum,
                rows: 0,
                cataloged: own.is_some(),
                remedy: String::new(),
            },
            condition: match own
                .filter(|own| self.verified && !own.entry.accept_plaintext && !table.keeps_history)
            {
                Some(own) => needles::is_value(db, own, checksum),
                None => needles::has_value(db, column, checksum, own.is_some()),
            },
            is_ignored: self.is_ignored(table, column),
        };
        let with_content = |probe: Probe<'c>| Probe {
            condition: format!("{} AND ({})", db.values().has_content(column), probe.condition),
            ..probe
        };
        self.keys.iter().map(probe).map(with_content).collect()
    }

    fn is_ignored(&self, table: &Table, column: &Column) -> bool {
        let full = ColumnName::new(table.name.schema.as_deref(), &table.name.table, &column.name);
        self.ignored
            .iter()
            .any(|pattern| covers(pattern, &full) || covers(pattern, &table.name_of(&column.name)))
    }
}

struct Counts {
    /// For each probe, the rows that it finds.
    found: Vec<u64>,
    /// All rows. Without a probe, none is read.
    rows: Option<u64>,
}

/// A condition that the server could not work out counts as a find. It stands straight after `WHEN`, since
/// SQLite evaluates all of a function's argument.
async fn count(db: Db<'_>, source: &str, probes: &[Probe<'_>]) -> Result<Counts, DbErr> {
    let mut counts = Counts { found: Vec::new(), rows: None };
    for probes in probes.chunks(COUNTS_PER_QUERY) {
        let list: Vec<_> = probes
            .iter()
            .map(|probe| format!("count(CASE WHEN NOT ({}) THEN NULL ELSE 1 END)", probe.condition))
            .collect();
        let rows = db
            .fetch_unhurried(db.sql(format!("SELECT {}, count(*) FROM {source}", list.join(", "))))
            .await?;
        let row =
            rows.first().ok_or_else(|| DbErr::Custom(format!("counting {source} gave no row")))?;
        let number = |index| row.try_get_by_index(index).map(i64::unsigned_abs);
        for index in 0..probes.len() {
            counts.found.push(number(index)?);
        }
        counts.rows = Some(number(probes.len())?);
    }
    Ok(counts)
}
