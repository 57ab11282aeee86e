//! Pages through one table. It holds no lock or snapshot while the reader of its output is busy.

use std::ops::ControlFlow;
use std::time::Duration;

use dbcrypt_core::database::{Cell, Column, Db, Table};
use dbcrypt_core::plural::Count;
use dbcrypt_core::{Cause, ColumnName};

use super::filter::{self, Among};
use super::{Shown, Sink, Summary};
use crate::plan::changes::{self, Beside, Secrets, Task, Verdict, Wanted};
use crate::plan::plain_type::{PlainType, Plaintexts};
use crate::plan::{PlannedTable, Subject};
use crate::report::{Obstacle, Unfit, retrying};
use crate::run::Run;
use crate::walk::{Page, out_of_order, push_range};
use crate::{Error, FaultCause};

pub(super) struct Reader<'a> {
    table: &'a Table,
    names: &'a [String],
    /// What the query selects.
    selected: Vec<Column>,
    shown: Vec<Source<'a>>,
    conditions: Vec<Among<'a>>,
    /// The encrypted columns that decide, each with the plaintext that it must have.
    tests: Vec<(Source<'a>, Vec<u8>)>,
}

/// Where in a row one column is, and how it is read.
struct Source<'a> {
    name: ColumnName,
    place: usize,
    plain_type: PlainType,
    /// For an encrypted column.
    task: Option<Task<'a>>,
    owner: Option<usize>,
}

/// For each column and cause, how many values could not be read.
#[derive(Default)]
struct Faults(Vec<(ColumnName, FaultCause, u64)>);

impl Source<'_> {
    fn owner<'r>(&self, cells: &'r [Cell]) -> &'r Cell {
        self.owner.map_or(&Cell::Null, |place| &cells[place])
    }

    /// The plaintext, or what stands in its place.
    fn open(&self, cells: &[Cell], secrets: &Secrets, faults: &mut Faults) -> Result<Cell, Shown> {
        let cell = &cells[self.place];
        let Some(task) = self.task.as_ref().filter(|_| !cell.is_null()) else {
            return Ok(cell.clone());
        };
        let cause = match (task.visit)(
            cell,
            Beside { sibling: &Cell::Null, owner: self.owner(cells), secrets },
        ) {
            Verdict::Set(plaintext) => return Ok(plaintext),
            Verdict::Erased => return Err(Shown::Erased),
            Verdict::Fault(cause, _) => cause,
            _ => FaultCause::Unreadable(Cause::Malformed),
        };
        match faults.0.iter_mut().find(|(name, known, _)| (name, *known) == (&self.name, cause)) {
            Some((.., count)) => *count += 1,
            None => faults.0.push((self.name.clone(), cause, 1)),
        }
        Err(Shown::Unreadable(cause))
    }
}

impl<'a> Reader<'a> {
    pub fn new(
        db: Db<'_>,
        subject: &'a Subject<'_>,
        planned: &'a PlannedTable,
        names: &'a [String],
        filters: &[(&str, &str)],
    ) -> Result<Self, Error> {
        let table = &planned.table;
        if table.key.is_empty() {
            return Err(Obstacle::NoPrimaryKey { table: table.short_name() }.into());
        }
        let find = |name: &str| {
            let missing =
                || Error::bad_request(format!("there is no column {}", table.name_of(name)));
            let own = planned.columns.iter().find(|own| own.column.name == name);
            table.column(name).map(|column| (column, own)).ok_or_else(missing)
        };
        let mut selected = Vec::new();
        let mut source = |name: &str| {
            let (column, own) = find(name)?;
            let mut select = |column: Column| {
                selected.push(column);
                selected.len() - 1
            };
            let as_text = || Column::computed(db.values().as_text(column));
            Ok::<_, Error>(Source {
                name: table.name_of(name),
                place: select(if column.holds_values() { column.clone() } else { as_text() }),
                plain_type: own.map_or(PlainType::of_column(column), |own| {
                    Plaintexts::of(subject, own).plain_type
                }),
                task: own.and_then(|own| changes::task(db, subject, table, own)),
                owner: own.and_then(|own| own.owner.clone()).map(select),
            })
        };
        let shown = names.iter().map(|name| source(name)).collect::<Result<_, _>>()?;
        let (mut conditions, mut tests) = (Vec::new(), Vec::new());
        for &(name, text) in filters {
            let unfit = |plain_type: PlainType| Obstacle::Unfit {
                verb: "filter by",
                column: table.name_of(name),
                why: Unfit::ValueType(plain_type.noun()),
            };
            match find(name)? {
                (column, None) => conditions.push(
                    Among::plain(column, text)
                        .ok_or_else(|| unfit(PlainType::of_column(column)))?,
                ),
                (_, Some(own)) => {
                    let plaintexts = Plaintexts::of(subject, own);
                    let wanted =
                        plaintexts.parse(text).ok_or_else(|| unfit(plaintexts.plain_type))?;
                    conditions.extend(Among::encrypted(subject, own, &wanted));
                    tests.push((source(name)?, wanted));
                }
            }
        }
        Ok(Self { table, names, selected, shown, conditions, tests })
    }

    pub async fn read(
        &self,
        run: &Run<'_>,
        sink: Sink<'_>,
        summary: &mut Summary,
    ) -> Result<ControlFlow<()>, Error> {
        let (db, mut faults) = (run.db, Faults::default());
        let (mut size, mut after) =
            (run.pace.size(db, false, self.selected.len()), None::<Vec<Cell>>);
        let flow = loop {
            let page =
                retrying!(db, self.page(db, after.as_deref(), size.rows, size.value_limit()))?;
            let rows = self.rows(&page, &mut faults).await?;
            summary.rows += rows.len() as u64;
            if !rows.is_empty() && sink(self.names, rows).is_break() {
                break ControlFlow::Break(());
            }
            let longest = match &page.oversized {
                Some(_) if size.rows == 1 => {
                    return Err(Error::bad_request(
                        "a value is over 64 MiB; leave its column out with --columns",
                    ));
                }
                Some(oversized) => oversized.length,
                None if (page.rows.len() as u64) < size.rows => break ControlFlow::Continue(()),
                None => {
                    page.rows.iter().flat_map(|row| row.cells).map(Cell::size).max().unwrap_or(0)
                        as u64
                }
            };
            size.adapt(longest, Duration::ZERO);
            if let Some(last) = page.rows.iter().next_back().map(|row| row.key.to_vec())
                && after.replace(last.clone()) == Some(last)
            {
                return Err(out_of_order(self.table));
            }
        };
        let problem = |(column, cause, values)| {
            format!("{} of {column} could not be read: {cause}", Count(values, "value"))
        };
        summary.problems.extend(faults.0.into_iter().map(problem));
        Ok(flow)
    }

    async fn page(
        &self,
        db: Db<'_>,
        after: Option<&[Cell]>,
        rows: u64,
        limit: u64,
    ) -> Result<Page, Error> {
        let (table, mut sql) = (self.table, db.sql(format!("FROM {}", self.table.source)));
        push_range(&mut sql, db, table, after, None);
        self.conditions.iter().for_each(|condition| condition.push(db, &mut sql));
        sql.push(&format!(" ORDER BY {} LIMIT {rows}", table.key_list(|part| &part.sql)));
        Ok(Page::fetch(db, (table, &Vec::from_iter(&self.selected)), sql, rows, limit, &[]).await?)
    }

    /// The page's rows that pass every test. One whose tested value is unreadable does not, and counts as a fault.
    async fn rows(&self, page: &Page, faults: &mut Faults) -> Result<Vec<Vec<Shown>>, Error> {
        let mut wanted = Wanted::default();
        for source in self.shown.iter().chain(self.tests.iter().map(|(source, _)| source)) {
            for (task, row) in
                source.task.iter().flat_map(|task| page.rows.iter().map(move |row| (task, row)))
            {
                wanted.add(task, &row.cells[source.place], source.owner(row.cells));
            }
        }
        let (secrets, mut rows) = (wanted.fetch(false).await?, Vec::new());
        for row in page.rows.iter() {
            let passes = self.tests.iter().all(|(source, wanted)| {
                let plaintext =
                    source.open(row.cells, &secrets, faults).ok().and_then(Cell::into_bytes);
                plaintext.is_some_and(|own| filter::matches(source.plain_type, &own, wanted))
            });
            let show = |source: &Source<'_>| {
                source
                    .open(row.cells, &secrets, faults)
                    .map_or_else(|shown| shown, |cell| Shown::of(&cell, source.plain_type))
            };
            if passes {
                rows.push(self.shown.iter().map(show).collect());
            }
        }
        Ok(rows)
    }
}
