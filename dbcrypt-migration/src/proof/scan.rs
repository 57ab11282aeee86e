//! Searches the whole database for a key's values, wherever they have been copied to.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use dbcrypt_core::cipher::format::{Kind, MAGIC, Storage};
use dbcrypt_core::database::{Class, Column, Table, TableName};
use dbcrypt_core::database::{Db, Failure};
use dbcrypt_core::{Checksum, ColumnName, state};
use sea_orm::DbErr;

use super::Doubt;
use crate::columns::Columns;
use crate::error::retrying;
use crate::run::Run;
use crate::{Error, Finding, Phase};

/// PostgreSQL allows 1,664 expressions in a query.
const COUNTS_PER_QUERY: usize = 500;

pub(crate) struct Scan<'a> {
    pub columns: &'a Columns,
    pub keys: &'a [Checksum],
    /// `TABLE.COLUMN`, `TABLE.*` or `SCHEMA.*.*`.
    pub ignored: &'a [ColumnName],
    /// Whether every value in the plan has just been decrypted, so that nothing can be hidden in one.
    pub verified: bool,
}

pub(crate) fn parse_ignored(names: &[String]) -> Result<Vec<ColumnName>, Error> {
    Ok(names.iter().map(|name| name.parse()).collect::<Result<_, _>>()?)
}

impl Scan<'_> {
    /// Returns what it finds, and what it cannot look at.
    pub async fn run(&self, run: &Run<'_>, db: Db<'_>) -> Result<Vec<Doubt>, Error> {
        let mut findings = Vec::new();
        if self.keys.is_empty() {
            return Ok(findings);
        }
        for name in self.ignored {
            run.note(format!(
                "ignored {name} on request: any value of the old key in it is given up"
            ));
        }
        let schemas: Vec<_> =
            self.columns.tables.iter().filter_map(|unit| unit.table.name.schema.clone()).collect();
        let inventory = retrying!(db, db.schema().inventory(db, &schemas))?;
        for schema in inventory.unlisted {
            findings.push(Doubt::Unlisted(schema));
        }
        let hidden = self.columns.skipped.iter().filter(|skipped| skipped.why.hides_values());
        findings.extend(hidden.map(|skipped| Doubt::unexamined(&skipped.name, skipped.why)));
        for name in &inventory.tables {
            run.check_stop()?;
            run.progress(Phase::Scanning, &name.to_string(), 0, None);
            match retrying!(db, self.table(db, name)) {
                Ok(found) => findings.extend(found),
                Err(error) => match error.as_database().map(|error| Failure::of(db, error)) {
                    Some(Failure::Missing) => {}
                    Some(Failure::Denied) => {
                        findings.push(Doubt::unexamined(name, "this role may not read it"))
                    }
                    _ => return Err(error),
                },
            }
        }
        Ok(findings)
    }

    async fn table(&self, db: Db<'_>, name: &TableName) -> Result<Vec<Doubt>, DbErr> {
        // Sentinels are values of their keys, by design.
        if state::TABLES.contains(&name.table.as_str()) {
            return Ok(Vec::new());
        }
        let Some(table) = db.schema().describe(db, name).await? else { return Ok(Vec::new()) };
        let (mut searches, mut doubts) = (Vec::new(), Vec::new());
        for column in
            table.columns.iter().filter(|column| column.class != Class::Scalar && !column.generated)
        {
            let cataloged = self.columns.find(&table.name, &column.name);
            if cataloged.is_none() && self.is_ignored(&table, column) {
                continue;
            }
            if let Some(why) =
                table.hidden.or((!column.readable).then_some("this role may not read it"))
            {
                let all = table.name_of("*");
                doubts.push(Doubt::Unsearched { table: table.short_name(), why, all });
                continue;
            }
            let whole_values =
                self.verified && cataloged.is_some_and(|target| !target.entry.accept_plaintext);
            for &key in self.keys {
                let condition = match cataloged.filter(|_| whole_values) {
                    Some(target) => any(
                        target
                            .storages()
                            .into_iter()
                            .map(|storage| storage.key_prefix(key).into_bytes()),
                        |prefix| db.values().starts_with(column, prefix),
                    ),
                    None => any(needles(key, cataloged.is_some()), |needle| {
                        db.values().contains(column, needle)
                    }),
                };
                let name = cataloged
                    .map_or_else(|| table.name_of(&column.name), |target| target.name.clone());
                searches.push((
                    Finding {
                        column: name,
                        checksum: key,
                        rows: 0,
                        cataloged: cataloged.is_some(),
                    },
                    condition,
                ));
            }
        }
        let mut findings = Vec::new();
        for searches in searches.chunks(COUNTS_PER_QUERY) {
            let counts: Vec<_> = searches
                .iter()
                .map(|(_, condition)| format!("count(CASE WHEN {condition} THEN 1 END)"))
                .collect();
            let query = db.sql(format!(
                "SELECT {} FROM {}",
                counts.join(", "),
                if table.keeps_history {
                    format!("{} FOR SYSTEM_TIME ALL AS t", table.quoted)
                } else {
                    table.source.clone()
                }
            ));
            let rows = match db.writers().scan_isolation() {
                Some(level) => {
                    let transaction = db.begin_at(level).await?;
                    let rows = Db::from(&transaction).fetch(query).await?;
                    transaction.commit().await.map(|()| rows)?
                }
                None => db.fetch(query).await?,
            };
            for row in rows {
                for (index, (finding, _)) in searches.iter().enumerate() {
                    findings.push(Finding {
                        rows: row.try_get_by_index::<i64>(index)?.unsigned_abs(),
                        ..finding.clone()
                    });
                }
            }
        }
        doubts.extend(findings.into_iter().filter(|finding| finding.rows > 0).map(Doubt::Found));
        Ok(doubts)
    }

    fn is_ignored(&self, table: &Table, column: &Column) -> bool {
        self.ignored.iter().any(|name| {
            (name.schema == table.name.schema || name.schema.is_none() && table.in_default_schema)
                && (name.table == "*" || name.table == table.name.table)
                && (name.column == "*" || name.column == column.name)
        })
    }
}

fn any(patterns: impl IntoIterator<Item = Vec<u8>>, test: impl Fn(&[u8]) -> String) -> String {
    patterns.into_iter().map(|pattern| test(&pattern)).collect::<Vec<_>>().join(" OR ")
}

/// The ways in which a value of `key` shows inside other content.
fn needles(key: Checksum, cataloged: bool) -> Vec<Vec<u8>> {
    let text = Storage::Text.key_prefix(key).into_bytes();
    let binary = Storage::Binary.key_prefix(key).into_bytes();
    // In an encrypted column, a value whose first bytes are damaged still needs its key.
    let mut needles = vec![if cataloged { text[MAGIC.len()..].to_vec() } else { text }];
    needles.extend([Kind::Random, Kind::Searchable].map(|kind| Storage::Binary.prefix(key, kind)));
    // History triggers spell bytes as hex or, in MySQL's JSON, as base64.
    needles.extend([hex::encode(&binary).into_bytes(), hex::encode_upper(&binary).into_bytes()]);
    needles.push(STANDARD.encode(&binary[..15]).into_bytes());
    // MariaDB's JSON keeps the bytes, and escapes the kind.
    needles.push([&binary[..], br"\u000"].concat());
    needles
}
