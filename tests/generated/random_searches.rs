//! Random searches give what filtering and sorting the rows in Rust gives, whatever state the table is in.
//!
//! `DBCRYPT_TEST_SEARCHES=5000` is the full count, for each state.

use std::cmp::Ordering;
use std::ops::Range;

use dbcrypt::search::{Search, SearchQuery};
use futures_util::TryStreamExt;
use sea_orm::sea_query::NullOrdering;

use crate::prelude::*;
use crate::search::patient::{self, Column, Model};
use crate::search::{add, date, rotate_name_to};

database_tests!(also(oracle_mysql); results_are_exact_through_rotations, results_are_exact_through_an_adoption);

/// Each piece of a text, without its case, without its accents, and without both.
const PIECES: [[&str; 4]; 12] = [
    ["a", "a", "a", "a"],
    ["A", "a", "A", "a"],
    ["n", "n", "n", "n"],
    ["s", "s", "s", "s"],
    ["ß", "ss", "ß", "ss"],
    ["Á", "á", "A", "a"],
    ["\u{301}", "\u{301}", "", ""],
    ["Σ", "σ", "Σ", "σ"],
    ["ς", "σ", "ς", "σ"],
    ["%", "%", "%", "%"],
    ["_", "_", "_", "_"],
    [" ", " ", " ", " "],
];

fn fold(text: &str, mode: usize) -> String {
    let piece = |own: char| PIECES.iter().find(|piece| piece[0].starts_with(own)).unwrap()[mode];
    text.chars().map(piece).collect()
}

struct Dice(Seeded);

impl Dice {
    fn below(&mut self, bound: usize) -> usize {
        self.0.below(bound as u64) as usize
    }

    fn text(&mut self, longest: usize) -> String {
        let variety = [4, PIECES.len()][self.below(2)];
        (0..self.below(longest + 1)).map(|_| PIECES[self.below(variety)][0]).collect()
    }

    fn date(&mut self) -> Date {
        let (month, day) = [(1, 1), (6, 15), (12, 31)][self.below(3)];
        date(1966 + self.below(8) as i32, month, day)
    }

    fn weight(&mut self) -> f32 {
        [-200.0, -100.0, -0.0, 0.0, 99.999_99, 100.0, 100.5, 300.0, 1e30][self.below(9)]
    }

    fn maybe<T>(&mut self, make: impl FnOnce(&mut Self) -> T) -> Option<T> {
        (self.below(5) > 0).then(|| make(self))
    }

    fn patient(&mut self, id: i32) -> Model {
        Model {
            id: id * 37 % 211,
            clinic: self.maybe(|dice| dice.below(3) as i32),
            name: self.text(6),
            born: self.maybe(Self::date),
            phone: self.maybe(|dice| dice.text(7)),
            weight: self.maybe(Self::weight),
            note: self.maybe(|dice| dice.text(3)),
        }
    }
}

/// A search, and the rows that it has to give before its limit and offset.
struct Case {
    query: SearchQuery<patient::Entity>,
    rows: Vec<Model>,
    mode: usize,
}

fn text_of(patient: &Model, column: Column) -> Option<&String> {
    match column {
        Column::Name => Some(&patient.name),
        Column::Phone => patient.phone.as_ref(),
        _ => patient.note.as_ref(),
    }
}

impl Case {
    fn with_text_condition(mut self, dice: &mut Dice) -> Self {
        let (column, mode) =
            ([Column::Name, Column::Name, Column::Phone, Column::Note][dice.below(4)], self.mode);
        let taken =
            self.rows.get(dice.below(self.rows.len() + 2)).and_then(|row| text_of(row, column));
        let whole: Vec<_> = taken.cloned().unwrap_or_else(|| dice.text(4)).chars().collect();
        let (kind, cut, other) = (dice.below(7), dice.below(3).min(whole.len()), dice.text(3));
        let text = String::from_iter(match kind {
            0 => &whole[..whole.len() - cut],
            1 | 2 => &whole[cut..],
            _ => &whole[..],
        });
        let (own, others) = (fold(&text, mode), fold(&other, mode));
        self.rows.retain(|row| match (kind, text_of(row, column).map(|text| fold(text, mode))) {
            (_, None) => kind == 4,
            (0, Some(text)) => text.starts_with(&own),
            (1, Some(text)) => text.ends_with(&own),
            (2, Some(text)) => text.contains(&own),
            (3, Some(text)) => text == own,
            (4, Some(text)) => text != own,
            (5, Some(text)) => text == own || text == others,
            (_, Some(text)) => text <= own,
        });
        self.query = match kind {
            0 => self.query.starts_with(column, text),
            1 => self.query.ends_with(column, text),
            2 => self.query.contains(column, text),
            3 => self.query.eq(column, text),
            4 => self.query.ne(column, text),
            5 => self.query.is_in(column, [text, other]),
            _ => self.query.lte(column, text),
        };
        self
    }

    fn with_range<T: PartialOrd + Copy + Into<Value>>(
        mut self,
        kind: usize,
        (column, get): (Column, fn(&Model) -> Option<T>),
        [low, high]: [T; 2],
    ) -> Self {
        self.rows.retain(|row| {
            get(row).is_some_and(|own| {
                [low <= own && own <= high, low < own && own < high, low <= own, low == own][kind]
            })
        });
        self.query = match kind {
            0 => self.query.between(column, low, high),
            1 => self.query.gt(column, low).lt(column, high),
            2 => self.query.gte(column, low),
            _ => self.query.eq(column, low),
        };
        self
    }

    fn with_condition(mut self, dice: &mut Dice) -> Self {
        let kind = dice.below(4);
        match dice.below(8) {
            0 => self.with_range(kind, (Column::Born, |row| row.born), [dice.date(), dice.date()]),
            1 => self.with_range(
                kind,
                (Column::Weight, |row| row.weight),
                [dice.weight(), dice.weight()],
            ),
            2 => self.with_range(kind, (Column::Clinic, |row| row.clinic), [0, 2]),
            3 => {
                let test = |row: &Model| row.name.len() > row.note.as_ref().map_or(2, String::len);
                self.rows.retain(test);
                Self { query: self.query.matching(test), ..self }
            }
            _ => self.with_text_condition(dice),
        }
    }

    fn with_order(mut self, dice: &mut Dice) -> Self {
        let columns = [
            Column::Id,
            Column::Clinic,
            Column::Clinic,
            Column::Name,
            Column::Born,
            Column::Weight,
            Column::Note,
        ];
        let keys: Vec<_> = (0..dice.below(4))
            .map(|_| (columns[dice.below(7)], dice.below(2) == 0, dice.below(2) == 0))
            .collect();
        for &(column, is_descending, nulls_first) in &keys {
            self.query = if is_descending {
                self.query.order_by_desc(column)
            } else {
                self.query.order_by_asc(column)
            };
            if nulls_first == is_descending {
                self.query = self.query.nulls(if nulls_first {
                    NullOrdering::First
                } else {
                    NullOrdering::Last
                });
            }
        }
        let by =
            |a: &Model, b: &Model, &(column, is_descending, nulls_first): &(Column, bool, bool)| {
                let text = |row| text_of(row, column).map(|text| fold(text, self.mode));
                let order = match column {
                    Column::Id => a.id.cmp(&b.id),
                    Column::Clinic => a.clinic.cmp(&b.clinic),
                    Column::Born => a.born.cmp(&b.born),
                    Column::Weight => a.weight.partial_cmp(&b.weight).unwrap(),
                    _ => text(a).cmp(&text(b)),
                };
                let has_null = !a.get(column).is_some() || !b.get(column).is_some();
                if (has_null && !nulls_first) || (!has_null && is_descending) {
                    order.reverse()
                } else {
                    order
                }
            };
        let compare = |a: &Model, b: &Model| {
            keys.iter()
                .fold(Ordering::Equal, |order, key| order.then(by(a, b, key)))
                .then(a.id.cmp(&b.id))
        };
        self.rows.sort_by(compare);
        if dice.below(4) == 0 {
            let id = dice.below(200) as i32;
            let last = dice.patient(id);
            self.rows.retain(|row| compare(row, &last).is_gt());
            self.query = self.query.after(&last);
        }
        self
    }
}

async fn check(db: &TestDb, rows: &[Model], seeds: Range<u64>) {
    let (count, mut found) = (seeds.end - seeds.start, 0);
    for seed in seeds {
        let dice = &mut Dice(Seeded(seed));
        let (mode, first_id) = (dice.below(4), dice.below(2) as i32 * 50);
        let query = patient::Entity::find().filter(Column::Id.gte(first_id)).search();
        let query = if mode & 1 > 0 { query.ignore_case() } else { query };
        let query = if mode & 2 > 0 { query.ignore_accents() } else { query };
        let case = Case {
            query,
            rows: rows.iter().filter(|row| row.id >= first_id).cloned().collect(),
            mode,
        };
        let Case { query, rows, .. } =
            (0..dice.below(3)).fold(case, |case, _| case.with_condition(dice)).with_order(dice);
        let (limit, offset) = (dice.maybe(|dice| dice.below(6)), dice.below(2) * dice.below(4));
        let query = query.limit(limit.map(|limit| limit as u64)).offset(offset as u64);
        let page: Vec<_> =
            rows.iter().skip(offset).take(limit.unwrap_or(usize::MAX)).cloned().collect();
        assert_eq!(query.clone().all(db.db()).await.unwrap(), page, "seed {seed}");
        match seed % 3 {
            0 => assert_eq!(query.count(db.db()).await.unwrap(), rows.len() as u64, "seed {seed}"),
            1 => {
                assert_eq!(query.one(db.db()).await.unwrap().as_ref(), page.first(), "seed {seed}")
            }
            _ => assert_eq!(
                query.stream(db.db()).await.unwrap().try_collect::<Vec<_>>().await.unwrap(),
                page,
                "seed {seed}"
            ),
        }
        found += u64::from(!page.is_empty());
    }
    assert!(found * 3 > count, "only {found} of {count} searches found a row");
}

async fn results_are_exact_through_rotations(db: TestDb) {
    let (dice, all) = (&mut Dice(Seeded(1)), seeds("DBCRYPT_TEST_SEARCHES", 100));
    let rows: Vec<_> = (0..120).map(|id| dice.patient(id)).collect();
    let later = |round: u64| all.start + (round << 32)..all.end + (round << 32);
    db.create(patient::Entity).await;
    db.init(&[&db.key]).await;
    // The names have no index, another index, and their own under two keys.
    add(&db, rows[..30].to_vec()).await;
    rotate_name_to(&db, db.keys(), Some("10400000001")).await;
    db.sql("CREATE TABLE aside AS SELECT id, name FROM patients").await;
    db.init(&[&db.key]).await;
    add(&db, rows[30..60].to_vec()).await;
    rotate_name_to(&db, db.keys(), None).await;
    db.sql("UPDATE patients SET name = coalesce((SELECT name FROM aside WHERE aside.id = patients.id), name); DROP TABLE aside").await;
    db.init(&[&db.key]).await;
    add(&db, rows[60..90].to_vec()).await;
    db.promote().await;
    add(&db, rows[90..].to_vec()).await;
    check(&db, &rows, later(0)).await;

    IndexColumns::new("test").run(&db).await.unwrap();
    let rotation = RotateKeys::new("test").batch_size(3).rate_limit(100);
    let (report, ()) = tokio::join!(Box::pin(rotation.run(&db)), check(&db, &rows, later(1)));
    assert!(report.unwrap().changed() > 300);
    check(&db, &rows, later(2)).await;
}

crate::entity!(adopted, "adopted_patients", {
    #[encrypted(accept_plaintext, index(prefix = 2))] pub name: String,
    #[encrypted(accept_plaintext, index(bucket = 365))] pub born: Option<Date>,
});

async fn results_are_exact_through_an_adoption(db: TestDb) {
    let dice = &mut Dice(Seeded(2));
    let mut rows: Vec<_> = (0..60)
        .map(|id| adopted::Model { id, name: dice.text(5), born: dice.maybe(Dice::date) })
        .collect();
    db.sql("CREATE TABLE adopted_patients (id integer PRIMARY KEY, name text NOT NULL, born date)")
        .await;
    for row in &rows {
        db.bind(
            "INSERT INTO adopted_patients VALUES (?, ?, ?)",
            [row.id.into(), row.name.clone().into(), row.born.into()],
        )
        .await;
    }
    rows.sort_by_key(|row| (std::cmp::Reverse(row.born), row.id));
    db.init(&[&db.key]).await;
    let check = async |pool: &DatabaseConnection| {
        for seed in seeds("DBCRYPT_TEST_SEARCHES", 100).step_by(3) {
            let dice = &mut Dice(Seeded(seed));
            let (start, range) = (dice.text(2), dice.date()..=dice.date());
            let query = adopted::Entity::find().search().starts_with(adopted::Column::Name, &start);
            let query = query.between(adopted::Column::Born, *range.start(), *range.end());
            let is_match = |row: &&adopted::Model| {
                row.name.starts_with(&start) && row.born.is_some_and(|born| range.contains(&born))
            };
            let found = query.order_by_desc(adopted::Column::Born).all(pool).await.unwrap();
            assert_eq!(found, Vec::from_iter(rows.iter().filter(is_match).cloned()), "seed {seed}");
        }
    };
    check(&db.connect().await).await;
    db.sql(db.pick(
        "SELECT 1",
        "ALTER TABLE adopted_patients ALTER born TYPE text",
        "ALTER TABLE adopted_patients MODIFY born text",
    ))
    .await;
    let encrypt =
        EncryptColumns::new("test").column("adopted_patients.name").column("adopted_patients.born");
    let (encrypt, pool) = (encrypt.batch_size(2).rate_limit(100), db.connect().await);
    let (report, ()) = tokio::join!(Box::pin(encrypt.run(&db)), check(&pool));
    assert!(report.unwrap().changed() > 60);
    check(&pool).await;
    assert_eq!(
        db.rows("SELECT DISTINCT substr(name, 21, 11) FROM adopted_patients").await,
        ["10800000002"]
    );
}
