//! Generates a schema, its rows and a sequence of operations, and checks the table against a model
//! after every step, whether that succeeded or was refused.
//!
//! `DBCRYPT_TEST_SCHEMAS=1000` is the full count.

use std::collections::BTreeMap;

use dbcrypt::erasure::{Erase, ErasureStore};
use dbcrypt::migration::show::Shown;
use dbcrypt::{Key, Keyring};

use crate::by_the_format;
use crate::prelude::*;

database_tests!(also(oracle_mysql); no_sequence_of_operations_loses_a_value);

const SECRETS: [&str; 10] = [
    "Alice@Example.com",
    "alice@example.com ",
    "007",
    "1.50",
    "",
    "é🔐",
    r"it's \ %",
    "dbcrypt-",
    "NULL?",
    "1e3",
];

struct World<'a> {
    db: &'a TestDb,
    store: &'a TestDb,
    /// The rows of this owner are out of the model. The column `j` is the owner of erasable values.
    erased: Option<&'static str>,
    /// What the operations run on.
    pool: DatabaseConnection,
    random: Seeded,
    /// The present names of the two secret columns.
    columns: [String; 2],
    /// Every name that a secret column has had.
    labels: Vec<String>,
    /// The keys that an operator who believes the reports still has, the first key first.
    keys: Vec<Key>,
    /// By row number: the other columns, and the two secrets.
    model: BTreeMap<String, (String, [String; 2])>,
    triggers: Vec<&'static str>,
    story: Vec<String>,
    values_changed: u64,
}

impl World<'_> {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.below(choices.len() as u64) as usize]
    }

    fn one_in(&mut self, odds: u64) -> bool {
        self.random.below(odds) == 0
    }

    /// A statement that the schema so far may well refuse.
    async fn attempt(&mut self, statement: String) -> bool {
        let worked = self.db.try_sql(&statement).await.is_ok();
        self.story.push(format!("{statement}: {worked}"));
        worked
    }

    async fn create(&mut self) {
        let db = self.db;
        let folded =
            db.pick("text COLLATE NOCASE", "citext", "varchar(30) COLLATE utf8mb4_general_ci");
        let key = format!("k {}, j integer", self.pick(&["integer", folded]));
        let (primary, mut columns) = (self.pick(&["k", "j, k", "k, j"]), Vec::new());
        // Oracle's MySQL gives text a default only in parentheses.
        let default = db.pick(" DEFAULT 'none'", " DEFAULT 'none'", " DEFAULT ('none')");
        for name in ["a", "b"] {
            let own = db.pick(
                ["decimal(9, 2)", "blob", "clob"],
                ["varchar(90)", "varchar(300)", "short_text"],
                ["varchar(300) COLLATE utf8mb4_bin", "tinytext", "text CHARACTER SET utf16"],
            );
            let kind = self.pick(&["text", "text", "varchar(30)", folded, own[0], own[1], own[2]]);
            let more = self.pick(&["", "", "", " NOT NULL", default]);
            columns.push(format!("{name} {kind}{more}"));
        }
        columns.extend(self.one_in(4).then(|| {
            db.pick(
                "mask blob DEFAULT x'ff00'",
                r"mask bytea DEFAULT '\xff00'",
                "mask binary(2) DEFAULT x'ff00'",
            )
            .into()
        }));
        let stamp = db.pick("", "", " ON UPDATE CURRENT_TIMESTAMP");
        let check = self.pick(&[
            "",
            "",
            "",
            ", CONSTRAINT short CHECK (length(a) < 40)",
            ", CONSTRAINT filled CHECK (length(b) >= 0)",
        ]);
        let options = if self.one_in(3) {
            db.pick(" WITHOUT ROWID", "", " ROW_FORMAT = COMPACT")
        } else {
            ""
        };
        let table = format!(
            "CREATE TABLE t ({key}, n integer, {}, seen timestamp DEFAULT '2020-01-01 00:00:00'{stamp}, PRIMARY KEY ({primary}){check}){options}",
            columns.join(", ")
        );
        assert!(self.attempt(table).await, "{:?}", self.story);
        db.sql("CREATE TABLE log (n integer)").await;
        let index = self.pick(&[
            "",
            "",
            "UNIQUE INDEX i ON t (a)",
            "INDEX i ON t (j, b)",
            "UNIQUE INDEX i ON t (j, a)",
            db.pick(
                "UNIQUE INDEX i ON t (lower(b))",
                "UNIQUE INDEX i ON t (lower(b))",
                "UNIQUE INDEX i ON t (b(4))",
            ),
        ]);
        if !index.is_empty() {
            self.attempt(format!("CREATE {index}")).await;
        }
        for n in 0..self.random.below(12) {
            let k = if key.starts_with("k integer") {
                format!("{}", n as i64 * 7 % 12 - 5)
            } else {
                format!("'{}{n}'", self.pick(&["a", "B", "c"]))
            };
            let values = [(); 2].map(|()| (!self.one_in(6)).then(|| self.pick(&SECRETS)));
            let statement = format!(
                "INSERT INTO t (k, j, n, a, b) VALUES ({k}, {}, {n}, {})",
                n % 3,
                db.pick("?, ?", "$1::text, $2::text", "?, ?")
            );
            // A constraint may refuse the row.
            let _ = db
                .execute_raw(sea_orm::Statement::from_sql_and_values(
                    db.backend(),
                    statement,
                    values.map(Into::into),
                ))
                .await;
        }
        self.model = self.rows().await;
    }

    async fn rows(&self) -> BTreeMap<String, (String, [String; 2])> {
        let text =
            |column: &str| format!("CAST({column} AS {})", self.db.pick("text", "text", "char"));
        let [a, b] = self.columns.each_ref().map(|column| text(column));
        // The comment keeps PostgreSQL from reusing a statement that was prepared for other types.
        let rows = self
            .db
            .rows(&format!(
                "SELECT n, {}, j, {}, {a}, {b} FROM t /* {} */",
                text("k"),
                text("seen"),
                key().checksum()
            ))
            .await;
        let row = |line: &String| {
            let [n, k, j, seen, a, b] = line.split('|').collect::<Vec<_>>()[..] else {
                panic!("{line}")
            };
            (n.into(), (format!("{k} {j} {seen}"), [a.into(), b.into()]))
        };
        rows.iter().map(row).collect()
    }

    async fn owners_secrets(&self) -> Vec<Vec<u8>> {
        if !self.store.has_table("dbcrypt_secrets").await {
            return Vec::new();
        }
        let hex = self.store.pick("hex(secret)", "encode(secret, 'hex')", "hex(secret)");
        let rows = self.store.rows(&format!("SELECT {hex} FROM dbcrypt_secrets")).await;
        rows.iter().map(|secret| hex::decode(secret).unwrap()).collect()
    }

    fn open(&self, stored: &str, secrets: &[Vec<u8>]) -> Option<String> {
        let under =
            |key| self.labels.iter().find_map(|label| by_the_format::envelope(key, label, stored));
        match self.keys.iter().find_map(under)? {
            (26, envelope) => secrets
                .iter()
                .find_map(|secret| by_the_format::open_inner(secret, &envelope))
                .map(|inner| inner.1),
            (_, plaintext) => String::from_utf8(plaintext).ok(),
        }
    }

    async fn check(&self) {
        let (mut rows, mut model) = (self.rows().await, self.model.clone());
        for side in [&mut rows, &mut model] {
            side.retain(|_, (others, _)| others.split(' ').nth(1) != self.erased);
        }
        let secrets = self.owners_secrets().await;
        for value in rows.values_mut().flat_map(|(_, values)| values) {
            *value = self.open(value, &secrets).unwrap_or_else(|| value.clone());
        }
        assert_eq!(rows, model, "{:#?}", self.story);
    }

    async fn state(&self) -> Option<Vec<String>> {
        let is_installed = self.db.has_table("dbcrypt_columns").await;
        if is_installed {
            Some(self.db.rows("SELECT column_name FROM dbcrypt_columns UNION SELECT checksum FROM dbcrypt_keys ORDER BY 1").await)
        } else {
            None
        }
    }

    async fn change_the_schema(&mut self) {
        let (db, index) = (self.db, self.random.below(2) as usize);
        let column = self.columns[index].clone();
        let name = self.pick(&["lowers", "blanks", "cuts", "copies", "logs", "rename"]);
        self.story.push(format!("{name} {column}"));
        if self.triggers.contains(&name) {
            self.triggers.retain(|known| *known != name);
            return db.drop_trigger(name, "t").await;
        }
        let value = match name {
            "lowers" => format!("lower(NEW.{column})"),
            "blanks" => format!("CASE WHEN length(NEW.{column}) < 40 THEN NEW.{column} END"),
            "cuts" => format!("substr(NEW.{column}, 1, 50)"),
            "copies" => format!("NEW.{}", self.columns[1 - index]),
            "logs" => String::new(),
            _ => {
                if self.attempt(format!("ALTER TABLE t RENAME COLUMN {column} TO {column}x")).await
                {
                    self.columns[index] += "x";
                    self.labels.push(format!("t.{column}x"));
                }
                return;
            }
        };
        self.triggers.push(name);
        match name {
            "logs" => {
                db.running_trigger(name, "UPDATE", "t", "INSERT INTO log VALUES (NEW.n)").await
            }
            // It changes the value of a row on any update, so it spares plaintext, which is the
            // application's business.
            _ => {
                db.setting_trigger(
                    name,
                    "UPDATE",
                    "t",
                    &column,
                    &format!(
                        "CASE WHEN length(NEW.{column}) > 40 THEN {value} ELSE NEW.{column} END"
                    ),
                )
                .await
            }
        }
    }

    /// As the start of a program would whose field has another `index`.
    async fn declare_an_index(&mut self, column: usize) {
        let details = self.pick(&[
            "text",
            "text, index 11200000003",
            "text, index 20500000001",
            "text, index 30800000010",
        ]);
        let name = &self.columns[column];
        self.attempt(format!("UPDATE dbcrypt_columns SET stored_as = '{details}' WHERE column_name = '{name}' AND searchable = 0")).await;
    }

    fn keyring(&self) -> Keyring {
        Keyring::new(self.keys[0].clone(), self.keys[1..].iter().cloned()).unwrap()
    }

    /// Whatever `show` prints as a value is the model's.
    async fn show(&self) {
        let columns = vec!["n".into(), self.columns[0].clone(), self.columns[1].clone()];
        let query =
            show::Query { table: "t".into(), filters: Vec::new(), columns, allowed: Vec::new() };
        let mut shown = Vec::new();
        let mut collect = |_: &[String], rows| {
            shown.extend(rows);
            std::ops::ControlFlow::Continue(())
        };
        if Box::pin(with_keys(self.keyring(), query.run(&self.pool, &mut collect))).await.is_err() {
            return;
        }
        assert_eq!(shown.len(), self.model.len(), "{:#?}", self.story);
        let text = |cell: &Shown| match cell {
            Shown::Text(text) | Shown::Json(text) => Some(text.clone()),
            _ => None,
        };
        for row in shown.iter().map(|row: &Vec<Shown>| Vec::from_iter(row.iter().map(text))) {
            for (cell, value) in row[1..].iter().zip(&self.model[row[0].as_ref().unwrap()].1) {
                // A renamed column is not known to be encrypted. SQLite spells its numbers in its own way.
                let is_right = |cell: &String| {
                    [value.clone(), format!("\\x{}", hex::encode(value))].contains(cell)
                        || cell.starts_with("dbcrypt-")
                        || cell.parse::<f64>().is_ok_and(|number| value.parse() == Ok(number))
                };
                assert!(
                    cell.as_ref().is_none_or(is_right),
                    "{cell:?} for {value}: {:#?}",
                    self.story
                );
            }
        }
    }

    /// Either nothing changes, or each value of the catalog's columns does. NULL stays NULL.
    async fn mask(&mut self) {
        let (staging, before) = (key(), self.rows().await);
        let mask = MaskValues::new(self.db.pick("test.sqlite", &self.db.name, &self.db.name))
            .catalog_only();
        let mask =
            mask.keys(staging.clone().into()).erasure_store(ErasureStore::new(&self.store.url));
        let outcome = Box::pin(mask.allow("own-keys").run(&self.pool)).await;
        self.story.push(format!(
            "mask: {}",
            outcome.as_ref().map_or_else(ToString::to_string, ToString::to_string)
        ));
        let Ok(report) = outcome else {
            return assert_eq!(self.rows().await, before, "{:#?}", self.story);
        };
        self.keys = vec![staging];
        let secrets = self.owners_secrets().await;
        for (number, (others, values)) in self.rows().await {
            let (old_others, old_values) = &before[&number];
            assert_eq!(others, *old_others, "{:#?}", self.story);
            for ((name, new), old) in self.columns.iter().zip(values).zip(old_values) {
                let is_masked =
                    old != "NULL" && report.columns.iter().any(|own| own.column.column == *name);
                let is_right = if is_masked {
                    new != *old && self.open(&new, &secrets).is_some()
                } else {
                    new == *old
                };
                assert!(is_right, "{name} of row {number}: {:#?}", self.story);
            }
        }
    }

    async fn operate(&mut self) {
        let index = self.random.below(2) as usize;
        let (column, choice, batch) =
            (format!("t.{}", self.columns[index]), self.random.below(15), self.pick(&[1, 2, 5000]));
        if choice == 12 {
            self.declare_an_index(index).await;
        }
        if (4..7).contains(&choice) {
            self.keys.insert(0, key());
        }
        let mut keyring = self.keyring();
        // A slip. Purging with it would be a request to lose the values.
        if choice != 10 && self.one_in(12) {
            keyring = key().into();
            self.keys.push(keyring.first().clone());
        }
        let (before, dry, bold) =
            ((self.rows().await, self.state().await), self.one_in(8), self.one_in(2));
        let (is_confirmed, mut is_predicted) = (!dry && self.one_in(2), false);
        let allowed = [
            "lowers",
            "blanks",
            "cuts",
            "copies",
            "short",
            "filled",
            "i",
            "NOCASE",
            "citext",
            "utf8mb4_general_ci",
            "utf8mb4_0900_ai_ci",
        ];
        let store = ErasureStore::new(&self.store.url);
        macro_rules! run {
            ($operation:expr) => {
                run!($operation.keys(keyring), as_it_is)
            };
            ($operation:expr, as_it_is) => {{
                let operation = $operation.catalog_only();
                let operation = if dry { operation.dry_run() } else { operation };
                match is_confirmed {
                    false => operation.run(&self.pool).await,
                    true => match operation.preview(&self.pool).await {
                        Ok(preview) => {
                            is_predicted = preview.is_complete();
                            preview.run().await
                        }
                        Err(error) => Err(error),
                    },
                }
            }};
        }
        let outcome = match choice {
            0..4 => {
                let encrypt = EncryptColumns::new("test")
                    .column(&column)
                    .batch_size(batch)
                    .alter_columns()
                    .erasure_store(store);
                let encrypt = match self.random.below(4) {
                    0 => encrypt.searchable(),
                    1 => encrypt.bound_to("j").erasable("row"),
                    _ => encrypt,
                };
                run!(
                    allowed
                        .iter()
                        .filter(|_| bold)
                        .fold(encrypt, |encrypt, name| encrypt.allow(*name))
                )
            }
            4 => run!(RotateKeys::new("test").batch_size(batch)),
            5 => run!(RotateKeys::new("test").batch_size(batch).repair()),
            6 => run!(RotateKeys::new("test").batch_size(batch).atomic()),
            7 => run!(
                DecryptColumns::new("test").erasure_store(store).column(&column).batch_size(batch)
            ),
            8 | 9 => {
                let from = self.random.below(self.labels.len() as u64) as usize;
                run!(RelabelColumn::new("test", &column, &self.labels[from]).batch_size(batch))
            }
            10 if bold => run!(PurgeUnreadable::new("test").erased().erasure_store(store)),
            10 => run!(PurgeUnreadable::new("test")),
            14 => run!(Erase::new("row", 2).erasure_store(store), as_it_is),
            12 => {
                run!(RotateKeys::new("test").batch_size(batch).allow(format!("catalog:{column}")))
            }
            13 => run!(IndexColumns::new("test")),
            _ => run!(if bold {
                GuardColumns::new("test")
            } else {
                GuardColumns::new("test").remove()
            }),
        };
        self.story.push(format!(
            "{choice} {column} dry={dry} bold={bold} confirmed={is_confirmed}: {}",
            outcome.as_ref().map_or_else(ToString::to_string, ToString::to_string)
        ));
        // What a trigger does, or a check that was allowed, cannot be predicted.
        let is_predictable = self.triggers.is_empty() && !bold;
        assert!(outcome.is_ok() || !(is_predicted && is_predictable), "{:#?}", self.story);
        if let Ok(report) = &outcome {
            self.keys.retain(|key| !report.retired.contains(&key.checksum()));
            self.values_changed += if dry { 0 } else { report.changed() };
        }
        if choice == 14 && !dry && outcome.is_ok() {
            self.erased = Some("2");
        }
        let is_unchanged = self.rows().await == before.0;
        assert!(is_unchanged || !dry, "{:#?}", self.story);
        if dry || outcome.is_err() && is_unchanged && choice < 4 {
            assert_eq!(
                self.state().await,
                before.1,
                "something was left behind: {:#?}",
                self.story
            );
        }
    }
}

async fn no_sequence_of_operations_loses_a_value(db: TestDb) {
    let seeds = seeds("DBCRYPT_TEST_SCHEMAS", 20);
    let schemas = seeds.end - seeds.start;
    let types =
        "CREATE EXTENSION citext; CREATE DOMAIN short_text AS varchar(30) NOT NULL DEFAULT 'none'";
    db.sql(db.pick("SELECT 1", types, "SELECT 1")).await;
    let settings: &[&str] = db.pick(
        &[
            "PRAGMA synchronous = OFF",
            "PRAGMA synchronous = OFF; PRAGMA reverse_unordered_selects = ON",
        ],
        &[
            "SELECT 1",
            "SET search_path = public, pg_catalog; SET standard_conforming_strings = off",
        ],
        &[
            "SELECT 1",
            "SET sql_mode = ''",
            "SET sql_safe_updates = 1, sql_mode = 'ANSI' /*M! , sql_mode = 'ANSI,EMPTY_STRING_IS_NULL' */",
            "SET autocommit = 0, sql_mode = 'NO_BACKSLASH_ESCAPES'",
        ],
    );
    let (store, mut values_changed) = (db.sibling().await, 0);
    for seed in seeds {
        let mut random = Seeded(seed);
        let setting = settings[random.below(settings.len() as u64) as usize];
        let mut world = World {
            db: &db,
            store: &store,
            erased: None,
            pool: db.connect_with(setting).await,
            random,
            columns: ["a".into(), "b".into()],
            labels: vec!["t.a".into(), "t.b".into()],
            keys: vec![key()],
            model: BTreeMap::new(),
            triggers: Vec::new(),
            story: vec![format!("seed {seed}: {setting}")],
            values_changed: 0,
        };
        world.create().await;
        for _ in 0..9 {
            if world.one_in(4) {
                world.change_the_schema().await
            } else {
                world.operate().await
            }
            world.check().await;
        }
        world.show().await;
        world.mask().await;
        values_changed += world.values_changed;
        world.pool.close().await.unwrap();
        db.sql("DROP TABLE IF EXISTS t; DROP TABLE IF EXISTS log").await;
        db.drop_state().await;
    }
    println!("{schemas} schemas; operations that succeeded changed {values_changed} values");
    assert!(values_changed > schemas, "nearly every operation was refused");
}
