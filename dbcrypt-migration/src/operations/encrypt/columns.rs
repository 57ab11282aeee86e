//! Whether the named columns can be encrypted, and making them wide enough.

use dbcrypt_core::cipher::format::Storage;
use dbcrypt_core::database::Db;
use dbcrypt_core::database::{Class, Column, ForeignKey, Table};
use dbcrypt_core::state::catalog::Entry;
use dbcrypt_core::{Keyring, MAX_VALUE_BYTES};

use super::EncryptColumns;
use crate::Error;
use crate::columns::{self as plan, Columns, EncryptedColumn, EncryptedTable};
use crate::engine::Pass;
use crate::run::Run;

/// A change of type may show that the column is also too narrow.
const ALTER_ROUNDS: u32 = 2;

impl EncryptColumns {
    pub(super) async fn plan(&self, run: &Run<'_>) -> Result<Columns, Error> {
        self.plan_on(run, run.db).await
    }

    pub(super) async fn plan_on(&self, run: &Run<'_>, db: Db<'_>) -> Result<Columns, Error> {
        let (known, foreign_keys) =
            (Columns::load(db, &self.settings).await?, db.schema().foreign_keys(db).await?);
        let mut plan = Columns::default();
        for name in &self.columns {
            let name = name.parse()?;
            let (table, column) = plan::locate(db, &name).await?;
            let own_name = table.name_of(&column.name);
            let declared =
                known.find(&table.name, &column.name).map(|target| &target.entry).or_else(|| {
                    known
                        .skipped
                        .iter()
                        .map(|(entry, _)| entry)
                        .find(|entry| entry.name == name || entry.name == own_name)
                });
            let label = self.label.clone().unwrap_or_else(|| own_name.default_label());
            let entry =
                declared.cloned().unwrap_or_else(|| Entry::new(own_name, label, self.searchable));
            if let Some(why) = self.obstacle(&table, &column, &entry, &foreign_keys) {
                return Err(Error::refused(format!("cannot encrypt {}: {why}", entry.name)));
            }
            plan.add(&table, EncryptedColumn { entry, column, aliases: Vec::new() })?;
        }
        plan.require_transactions("a rewrite could lose a concurrent write")?;
        plan.announce(run, db).await?;
        Ok(plan)
    }

    fn obstacle(
        &self,
        table: &Table,
        column: &Column,
        entry: &Entry,
        foreign_keys: &[ForeignKey],
    ) -> Option<String> {
        let joins = |key: &ForeignKey| {
            key.columns.iter().any(|(child, parent)| {
                [(&key.child, child), (&key.parent, parent)].contains(&(&table.name, &column.name))
            })
        };
        let why = if dbcrypt_core::state::TABLES.contains(&table.name.table.as_str()) {
            "it belongs to dbcrypt"
        } else if column.primary > 0 {
            "it is part of the primary key"
        } else if table.key.is_empty() {
            "its table has no primary key; add one"
        } else if foreign_keys.iter().any(joins) {
            "it is part of a foreign key"
        } else if column.generated {
            "it is generated"
        } else if self.label.as_ref().is_some_and(|label| *label != entry.label) {
            return Some(format!("it is declared with the label \"{}\"", entry.label));
        } else if self.searchable && !entry.searchable {
            "it is declared without `searchable`"
        } else if column.unique && !entry.searchable {
            "its unique index would stop working; make it searchable (--searchable), or drop the index"
        } else {
            return None;
        };
        Some(why.into())
    }

    /// Returns the plan for the columns as they then are, or `None` if a dry run cannot go on.
    pub(super) async fn make_room(
        &self,
        run: &Run<'_>,
        mut plan: Columns,
        keyring: Option<&Keyring>,
    ) -> Result<Option<Columns>, Error> {
        let db = run.db;
        for round in 0.. {
            let (mut names, mut statements) = (Vec::new(), Vec::new());
            for unit in &plan.units {
                for (target, needed) in
                    unit.targets.iter().zip(self.widths(run, unit, keyring).await?)
                {
                    let column = &target.column;
                    let by_class =
                        if column.class == Class::Binary { Storage::Binary } else { Storage::Text };
                    let storage =
                        target.entry.stored_as.map_or(by_class, |stored_as| stored_as.storage());
                    let needed = needed.max(storage.stored_len(0) as u64);
                    if !db.altering().accepts(column, storage)
                        || column.capacity.is_some_and(|capacity| capacity < needed)
                    {
                        names.push(format!("{} ({})", target.entry.name, column.declared));
                        statements.extend(
                            db.altering()
                                .widen(
                                    db,
                                    &unit.table,
                                    &[dbcrypt_core::database::Widening { column, storage, needed }],
                                )
                                .await?,
                        );
                    } else if let Some(capacity @ ..4096) = column.capacity {
                        let room = (0..capacity).rfind(|length| {
                            storage.stored_len(*length as usize) as u64 <= capacity
                        });
                        run.note(format!(
                            "{} ({}) holds at most {} bytes of plaintext",
                            target.entry.name,
                            column.declared,
                            room.unwrap_or(0)
                        ));
                    }
                }
            }
            if statements.is_empty() {
                break;
            }
            if !self.alter || round == ALTER_ROUNDS {
                return Err(Error::NeedsAlter { columns: names.join(", "), statements });
            }
            if self.settings.dry_run {
                statements.iter().for_each(|statement| run.note(format!("would run: {statement}")));
                return Ok(None);
            }
            db.altering().run(db, &statements).await?;
            statements.iter().for_each(|statement| run.note(format!("ran: {statement}")));
            plan = self.plan(run).await?;
        }
        Ok(Some(plan))
    }

    /// The longest value that each column will have to hold. It is 0 where that cannot matter.
    async fn widths(
        &self,
        run: &Run<'_>,
        unit: &EncryptedTable,
        keyring: Option<&Keyring>,
    ) -> Result<Vec<u64>, Error> {
        let ample = Storage::Text.stored_len(MAX_VALUE_BYTES) as u64;
        let is_bounded = |target: &EncryptedColumn| {
            target.column.holds_values()
                && target.column.capacity.is_some_and(|capacity| capacity < ample)
        };
        let mut widths = vec![0; unit.targets.len()];
        if let Some(keyring) = keyring {
            let conversion = self.conversion(run.db, unit, keyring)?;
            let bounded =
                conversion.work.iter().map(|(work, _)| work).filter(|work| is_bounded(work.target));
            let tally =
                Pass::reading(&unit.table, bounded.collect::<Vec<_>>()).tally(run, run.db).await?;
            let slots =
                widths.iter_mut().zip(&unit.targets).filter(|(_, target)| is_bounded(target));
            slots.zip(tally.counts).for_each(|((width, _), counts)| *width = counts.longest);
        }
        Ok(widths)
    }
}
