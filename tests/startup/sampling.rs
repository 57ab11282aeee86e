//! Which stored values a start gets to see.

use std::collections::BTreeSet;
use std::ops::Range;

use dbcrypt_core::cipher::KeyCipher;
use dbcrypt_core::cipher::envelope::Form;
use dbcrypt_core::cipher::format::Storage;
use dbcrypt_core::database::{Db, TableName};
use dbcrypt_core::state::samples::{self, Sample};
use sea_orm::{ConnectOptions, Database};

use crate::prelude::*;

database_tests!(also(oracle_mysql); a_sample_has_the_first_encrypted_values_however_sparse);

const WITHIN: u32 = 100;
const MOST: u32 = 8;

#[derive(Clone, Copy, PartialEq)]
enum Held {
    Null,
    Plaintext,
    Encrypted,
    /// Encrypted, and too long for a sample.
    Long,
}

/// What a column holds, by the row's number.
type Pattern = fn(u32) -> Held;

const PATTERNS: [Pattern; 10] = {
    use Held::*;
    [
        |_| Null,
        |_| Plaintext,
        |_| Encrypted,
        |row| if row % 3 == 0 { Encrypted } else { Null },
        |row| if row == MOST { Plaintext } else { Encrypted },
        |row| if row == MOST + 1 { Encrypted } else { Plaintext },
        |row| if row == WITHIN { Encrypted } else { Null },
        |row| if row == WITHIN + 1 { Encrypted } else { Null },
        |row| [Encrypted, Long, Encrypted].get(row as usize - 1).copied().unwrap_or(Null),
        |row| if row % 20 == 1 { Long } else { Null },
    ]
};

/// A column's cells: what each holds, and its bytes.
type Cells = Vec<(Held, Vec<u8>)>;

/// Makes a table with a column for each pattern, and returns those.
async fn fill(db: &TestDb, table: &str, rows: u32, storage: Storage) -> Vec<Cells> {
    let cipher = KeyCipher::new(&db.key, table);
    let sealed = |length| cipher.seal_as(Form::default(), storage, &vec![b'x'; length]).unwrap();
    let cell = |held| match held {
        Held::Null | Held::Plaintext => (held, b"plain".to_vec()),
        Held::Encrypted => (held, sealed(5)),
        Held::Long => (held, sealed(5000)),
    };
    let columns = PATTERNS.map(|pattern| (1..=rows).map(pattern).map(cell).collect::<Cells>());

    let own_type = if storage == Storage::Text { "text" } else { "BYTES" };
    let definitions: String = (0..columns.len()).map(|n| format!(", c{n} {own_type}")).collect();
    db.sql(&format!("CREATE TABLE {table} (id integer PRIMARY KEY{definitions})")).await;
    let value = |(held, bytes): &(Held, Vec<u8>)| {
        let bytes = (*held != Held::Null).then(|| bytes.clone());
        match storage {
            Storage::Text => Value::from(bytes.map(|bytes| String::from_utf8(bytes).unwrap())),
            Storage::Binary => Value::from(bytes),
        }
    };
    for row in 0..rows as usize {
        let insert = format!("INSERT INTO {table} VALUES ({row}{})", ", ?".repeat(columns.len()));
        db.bind(&insert, columns.iter().map(|cells| value(&cells[row]))).await;
    }
    // PostgreSQL fills gaps with later rows, and this puts them in order.
    db.sql(db.pick("SELECT 1", &format!("CLUSTER {table} USING {table}_pkey"), "SELECT 1")).await;
    columns.into()
}

/// A server may pick any of the values within reach, in any order.
fn is_sample_of(sample: Option<Sample>, cells: &Cells) -> bool {
    let within_reach = |wanted| {
        let first = cells.iter().take(WITHIN as usize);
        first.filter(|(held, _)| *held == wanted).map(|(_, bytes)| bytes).collect::<BTreeSet<_>>()
    };
    let (short, long) = (within_reach(Held::Encrypted), within_reach(Held::Long));
    let has_only_long = short.is_empty() && !long.is_empty();
    sample.map_or(has_only_long, |sample| {
        let found: BTreeSet<_> = sample.iter().map(|(_, bytes)| bytes).collect();
        let counts = [sample.len(), found.len()];
        !has_only_long && found.is_subset(&short) && counts == [short.len().min(MOST as usize); 2]
    })
}

/// The text columns are more than one query takes, and have more values than a session's row limit.
async fn a_sample_has_the_first_encrypted_values_however_sparse(db: TestDb) {
    let text = [0, MOST - 1, MOST, MOST + 1, WITHIN + 1].map(|rows| (rows, Storage::Text));
    let (mut names, mut stored) = (Vec::new(), Vec::new());
    for (rows, storage) in [(WITHIN + 2, Storage::Binary)].into_iter().chain(text) {
        let name = format!("rows_{rows}");
        stored.extend(fill(&db, &name, rows, storage).await);
        names.push(TableName::unqualified(&name));
    }
    let limited =
        db.connect_with(db.pick("SELECT 1", "SELECT 1", "SET sql_select_limit = 20")).await;
    let limited = Db::from(&limited);
    let tables = limited.schema().describe_all(limited, &names).await.unwrap();
    let columns: Vec<_> = (tables.iter().flatten())
        .flat_map(|table| table.columns[1..].iter().map(move |column| (table, column)))
        .collect();
    assert_eq!(columns.len(), stored.len());

    let assert_samples = async |db: Db<'_>, places: Range<usize>| {
        let (columns, stored) = (&columns[places.clone()], &stored[places]);
        let samples = samples::sample_all(db, columns, (WITHIN, MOST)).await.unwrap();
        assert_eq!(samples.len(), columns.len());
        for ((sample, cells), (table, column)) in samples.into_iter().zip(stored).zip(columns) {
            assert!(is_sample_of(sample, cells), "{}.{}", table.name, column.name);
        }
    };
    for place in 0..columns.len() {
        assert_samples(limited, place..place + 1).await;
    }
    let of_one = ConnectOptions::new(&db.url).max_connections(1).to_owned();
    let (of_one, transaction) =
        (Database::connect(of_one).await.unwrap(), db.begin().await.unwrap());
    for db in [limited, Db::from(&of_one), Db::from(&transaction)] {
        assert_samples(db, 0..columns.len()).await;
    }
}
