//! A rotation moves a unique column in batches, and each value has one form throughout.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use dbcrypt::Key;
use sea_orm::QueryTrait;
use sea_orm::sea_query::OnConflict;

use crate::prelude::*;
use crate::queries::searching::{email, with_users};
use crate::queries::unique_values::seat;

database_tests!(
    also(oracle_mysql, postgres18);
    a_stopped_rotation_leaves_each_value_one_form,
    an_open_write_holds_up_the_rotation_and_no_other_write: postgres | mysql,
    a_composite_index_gets_a_temporary_one,
    an_open_reader_holds_up_the_temporary_index_and_no_write: mysql,
    an_open_write_holds_up_the_closing_of_its_key_and_no_other_write: mysql,
    the_columns_collation_does_not_matter,
    the_databases_collation_does_not_matter: postgres,
);
database_tests!(
    many_rows_with_one_value_move_together,
    a_rejected_row_stops_the_mark,
    one_transaction_is_announced_with_its_reason,
    a_write_binds_one_parameter_for_each_key_and_one_more,
    a_change_of_padding_can_stop_half_way,
    a_value_that_would_not_fit_stops_the_mark: postgres | mysql,
    a_write_that_stays_open_ends_the_run_after_a_minute: postgres,
    an_inherited_column_takes_one_transaction: postgres,
    an_index_that_cannot_be_built_means_one_transaction: postgres,
);

crate::entity!(alias, "aliases", {
    #[encrypted(searchable, write_plaintext)] #[sea_orm(unique)] pub name: String,
});
crate::entity!(voter, "voters", {
    #[encrypted(searchable, pad = 32)] #[sea_orm(unique)] pub email: String,
});

/// Rotates in small batches, and stops once this many rows of the table are done.
pub async fn rotate_partly(db: &TestDb, table: &'static str, rows: u64) {
    let stop = Arc::new(AtomicBool::new(false));
    let rotate =
        RotateKeys::new("test").batch_size(rows.div_ceil(4) as u32).stop_when(stop.clone());
    let rotate = rotate.on_progress(move |progress| {
        let is_there = (progress.phase, progress.subject) == (Phase::Rewriting, table)
            && progress.done >= rows;
        stop.fetch_or(is_there, Ordering::Relaxed);
    });
    assert_fails(rotate.run(db).await, &["interrupted"]);
}

async fn pin(db: &TestDb, table: &str, column: &str) -> String {
    db.value(&format!(
        "SELECT pin FROM dbcrypt_columns WHERE table_name = '{table}' AND column_name = '{column}'"
    ))
    .await
}

async fn assert_half_way(db: &TestDb, (table, column): (&str, &str), new: &Key) {
    let moving = pin(db, table, column).await;
    assert!(
        moving.starts_with("moving ") && moving.ends_with(&format!(" to {}", new.checksum())),
        "{moving}"
    );
    assert!(
        db.count_under(table, column, &db.key).await > 0
            && db.count_under(table, column, new).await > 0
    );
}

async fn assert_taken(db: &TestDb, numbers: std::ops::RangeInclusive<i64>) {
    for n in numbers {
        assert_duplicate(user::new(&email(n)).insert(db.db()).await);
    }
}

async fn finish(db: &TestDb, (table, column): (&str, &str), new: &Key) -> Report {
    let report = RotateKeys::new("test").run(db).await.unwrap();
    assert_eq!(report.safe_to_delete, [db.key.checksum()]);
    assert_eq!(pin(db, table, column).await, new.checksum().as_str());
    db.assert_under(table, column, new).await;
    report
}

/// The other tests' entities have no tables here.
fn codes(report: &Report) -> Vec<&str> {
    report.obstacles.iter().map(|own| &*own.code).filter(|code| *code != "skipped").collect()
}

const EMAIL: (&str, &str) = ("users", "email");
const HOLDER: (&str, &str) = ("seats", "holder");

async fn a_stopped_rotation_leaves_each_value_one_form(db: TestDb) {
    with_users(&db, 120).await;
    let new = db.promote().await;
    rotate_partly(&db, "users", 40).await;
    assert_half_way(&db, EMAIL, &new).await;
    let mark = pin(&db, "users", "email").await;
    let status = Status::new().run(&db).await.unwrap();
    assert_has(&status.notes.join("\n"), &["users.email is unique, and is on its way to key"]);

    // An instance that starts now follows the mark too, whichever key it has first.
    for (keys, added) in [([&db.key, &new], 121..=150), ([&new, &db.key], 151..=180)] {
        db.init(&keys).await;
        let users = added.clone().map(|n| user::new(&email(n)));
        user::Entity::insert_many(users).exec_without_returning(db.db()).await.unwrap();
        assert_taken(&db, 1..=*added.end()).await;
    }
    let upsert =
        OnConflict::column(user::Column::Email).update_column(user::Column::Name).to_owned();
    let renamed = (1..=180)
        .map(|n| user::ActiveModel { name: Set("renamed".into()), ..user::new(&email(n)) });
    user::Entity::insert_many(renamed)
        .on_conflict(upsert)
        .exec_without_returning(db.db())
        .await
        .unwrap();
    assert_eq!(db.rows("SELECT name, count(*) FROM users GROUP BY name").await, ["renamed|180"]);
    assert_eq!(pin(&db, "users", "email").await, mark);

    let left = db.count_under("users", "email", &db.key).await;
    let report = finish(&db, EMAIL, &new).await;
    let changed = report.columns.iter().find(|own| own.column.to_string() == "users.email");
    assert_eq!((changed.unwrap().changed, codes(&report)), (left, vec![]));
    assert_taken(&db, 1..=180).await;
}

async fn an_open_write_holds_up_the_rotation_and_no_other_write(db: TestDb) {
    with_users(&db, 50).await;
    let new = db.promote().await;
    rotate_partly(&db, "users", 10).await;
    let (mark, open) = (pin(&db, "users", "email").await, db.db().begin().await.unwrap());
    user::new(&email(51)).insert(&open).await.unwrap();
    let others = async {
        eventually(async || db.count("dbcrypt_audit WHERE outcome = 'started'").await == 2).await;
        for n in 52..=70 {
            user::new(&email(n)).insert(db.db()).await.unwrap();
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
        }
        assert_eq!(pin(&db, "users", "email").await, mark);
        user::ActiveModel { id: Set(1), ..user::new(&email(71)) }.update(&open).await.unwrap();
        open.commit().await.unwrap();
    };
    tokio::join!(finish(&db, EMAIL, &new), others);
    assert_taken(&db, 2..=71).await;
}

/// Every third holder has a badge.
fn seat(id: i32, tenant: i32, holder: i32) -> seat::ActiveModel {
    let badge = (holder % 3 == 0).then(|| holder.to_be_bytes().into());
    seat::Model { id, tenant: tenant.to_string(), holder: format!("holder {holder}"), badge }.into()
}

/// Both encrypted columns are unique within a tenant. Returns the new key.
async fn with_seats(db: &TestDb, rows: i32, holders: i32) -> Key {
    db.sql(&format!(
        "CREATE TABLE seats (id integer PRIMARY KEY, tenant varchar(9), holder varchar(200), badge {},
        UNIQUE (tenant, holder), UNIQUE (tenant, badge))",
        db.pick("blob", "bytea", "varbinary(200)")
    ))
    .await;
    fill_seats(db, rows, holders).await
}

async fn fill_seats(db: &TestDb, rows: i32, holders: i32) -> Key {
    db.init(&[&db.key]).await;
    for ids in Vec::from_iter(0..rows).chunks(1000) {
        let seats = ids.iter().map(|id| seat(*id, id / holders, id % holders));
        seat::Entity::insert_many(seats).exec_without_returning(db.plain()).await.unwrap();
    }
    db.promote().await
}

async fn a_composite_index_gets_a_temporary_one(db: TestDb) {
    let new = with_seats(&db, 10_001, 10_001).await;
    let temporary = db.pick(
        "sqlite_master WHERE name LIKE 'dbcrypt_moving%'",
        "pg_indexes WHERE indexname LIKE 'dbcrypt_moving%'",
        "information_schema.statistics WHERE table_schema = DATABASE() AND index_name LIKE 'dbcrypt_moving%'",
    );
    let preview = RotateKeys::new("test").dry_run().run(&db).await.unwrap();
    assert_eq!((codes(&preview), db.count(temporary).await), (vec!["temporary_index"; 2], 0));

    rotate_partly(&db, "seats", 1000).await;
    assert!(pin(&db, "seats", "badge").await.starts_with("moving "));
    for holder in (0..120).step_by(3) {
        let same_badge =
            seat::ActiveModel { holder: Set("other".into()), ..seat(30_000, 0, holder) };
        assert_duplicate(same_badge.insert(db.db()).await);
    }

    rotate_partly(&db, "seats", 4000).await;
    assert_half_way(&db, HOLDER, &new).await;
    assert!(db.count(temporary).await > 0);
    for holder in 0..60 {
        let same_holder = seat::ActiveModel { badge: Set(None), ..seat(30_000, 0, holder) };
        assert_duplicate(same_holder.insert(db.db()).await);
        seat(20_000 + holder, 1, holder).insert(db.db()).await.unwrap();
    }
    finish(&db, HOLDER, &new).await;
    assert_eq!(db.count(temporary).await, 0);
}

/// The table's lock is not waited for until the server's own limit, and the run takes no single transaction instead.
async fn an_open_reader_holds_up_the_temporary_index_and_no_write(db: TestDb) {
    let new = with_seats(&db, 10_001, 10_001).await;
    let open = db.db().begin().await.unwrap();
    open.execute_unprepared("SELECT 1 FROM seats LIMIT 1").await.unwrap();
    let others = async {
        for id in 20_000..20_100 {
            seat(id, 1, id).insert(db.db()).await.unwrap();
            tokio::time::sleep(std::time::Duration::from_millis(200)).await;
        }
    };
    let rotate = RotateKeys::new("test");
    let report = incomplete(tokio::join!(rotate.run(&db), others).0);
    assert_has(&report.to_string(), &["temporary index was not built", "was interrupted"]);
    assert_eq!(db.count_under("seats", "holder", &new).await, 0);
    open.commit().await.unwrap();
    finish(&db, HOLDER, &new).await;
}

/// A write without a lease has this lock on its key's row, and so has one that passes a guard.
async fn an_open_write_holds_up_the_closing_of_its_key_and_no_other_write(db: TestDb) {
    with_users(&db, 5).await;
    let (new, old) = (db.promote().await, db.key.checksum());
    let is_open = format!("dbcrypt_keys WHERE checksum = '{old}' AND closed_by IS NULL");
    let share = format!("SELECT 1 FROM {is_open} LOCK IN SHARE MODE");
    let open = db.begin().await.unwrap();
    open.execute_unprepared(&share).await.unwrap();
    let others = async {
        eventually(async || db.count("dbcrypt_audit WHERE outcome = 'started'").await == 1).await;
        let impatient = db.connect_with("SET innodb_lock_wait_timeout = 1").await;
        for _ in 0..30 {
            impatient.execute_unprepared(&share).await.unwrap();
            tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        }
        assert_eq!(db.count(&is_open).await, 1);
        open.commit().await.unwrap();
    };
    tokio::join!(finish(&db, EMAIL, &new), others);
}

async fn many_rows_with_one_value_move_together(db: TestDb) {
    let new = with_seats(&db, 600, 12).await;
    // The 200 badges come first.
    rotate_partly(&db, "seats", 201).await;
    assert_half_way(&db, HOLDER, &new).await;
    assert_eq!(db.rows("SELECT count(*) FROM seats GROUP BY holder").await, ["50"; 12]);
    for holder in 0..12 {
        assert_duplicate(seat(600, 7, holder).insert(db.db()).await);
    }
    finish(&db, HOLDER, &new).await;
}

/// Stops a rotation at several marks, and tries every value at each.
async fn assert_unique_at_each_mark(db: &TestDb) {
    let new = db.promote().await;
    for _ in 0..2 {
        rotate_partly(db, "users", 20).await;
        assert_half_way(db, EMAIL, &new).await;
        assert_taken(db, 1..=100).await;
    }
    finish(db, EMAIL, &new).await;
}

async fn the_columns_collation_does_not_matter(db: TestDb) {
    let collations = db.pick(
        &["text COLLATE NOCASE"][..],
        &["text COLLATE \"POSIX\""],
        &["varchar(200) COLLATE utf8mb4_czech_ci", "varchar(200) COLLATE utf16_bin"],
    );
    for declared in collations {
        let db = db.sibling().await;
        with_keys(db.keys(), async {
            let id = db.pick("integer", "serial", "integer AUTO_INCREMENT");
            db.sql(&format!("CREATE TABLE users (id {id} PRIMARY KEY, name text, email {declared} UNIQUE, phone text)")).await;
            db.init(&[&db.key]).await;
            let users = (1..=100).map(|n| user::new(&email(n)));
            user::Entity::insert_many(users).exec_without_returning(db.db()).await.unwrap();
            assert_unique_at_each_mark(&db).await;
        })
        .await;
    }
}

/// One ignores `+` and `/`, and sorts digits as numbers. The other sorts `aa` after `z`.
async fn the_databases_collation_does_not_matter(db: TestDb) {
    for locale in ["en-u-ka-shifted-kn", "da"] {
        let other = db.sibling().await;
        db.sql(&format!("DROP DATABASE {} WITH (FORCE)", other.name)).await;
        db.sql(&format!(
            "CREATE DATABASE {} TEMPLATE template0 LOCALE_PROVIDER icu ICU_LOCALE '{locale}'",
            other.name
        ))
        .await;
        with_keys(other.keys(), async {
            with_users(&other, 100).await;
            assert_unique_at_each_mark(&other).await;
        })
        .await;
    }
}

async fn a_rejected_row_stops_the_mark(db: TestDb) {
    with_users(&db, 60).await;
    let refusal = db.pick(
        "CREATE TRIGGER locked BEFORE UPDATE ON users WHEN NEW.id = 33 BEGIN SELECT RAISE(ABORT, 'locked'); END",
        "ALTER TABLE users ADD CONSTRAINT locked CHECK (id <> 33) NOT VALID",
        "CREATE TRIGGER locked BEFORE UPDATE ON users FOR EACH ROW IF NEW.id = 33 THEN SIGNAL SQLSTATE '45000'; END IF",
    );
    db.sql(refusal).await;
    let new = db.promote().await;
    let report = incomplete(RotateKeys::new("test").run(&db).await);
    assert_has(
        &report.to_string(),
        &["users.email is unique, so its values change in order", "id=33"],
    );
    assert!(report.retired.is_empty());
    assert_taken(&db, 1..=60).await;

    db.sql(db.pick(
        "DROP TRIGGER locked",
        "ALTER TABLE users DROP CONSTRAINT locked",
        "DROP TRIGGER locked",
    ))
    .await;
    finish(&db, EMAIL, &new).await;
}

/// Why writes have to wait, or nothing.
fn reason(report: Report) -> String {
    let found = report.obstacles.into_iter().find(|own| own.code == "writes_wait");
    found.map(|own| own.message).unwrap_or_default()
}

async fn one_transaction_is_announced_with_its_reason(db: TestDb) {
    db.sql("CREATE TABLE names (id integer PRIMARY KEY, name varchar(200) UNIQUE); INSERT INTO names VALUES (1, 'a')").await;
    let encrypt = EncryptColumns::new("test")
        .column("names.name")
        .searchable()
        .allow(db.default_collation().await);
    let preview = encrypt.dry_run().run(&db).await.unwrap();
    assert_has(
        &reason(preview),
        &["names.name", "order of its plaintext", "Writes to its table wait"],
    );

    with_users(&db, 60).await;
    let decrypt = DecryptColumns::new("test").column("users.email").dry_run();
    assert_has(&reason(decrypt.run(&db).await.unwrap()), &["only an online rotation"]);
    let second = db.promote().await;
    let preview = async |rotate: RotateKeys| reason(rotate.dry_run().run(&db).await.unwrap());
    assert_eq!(preview(RotateKeys::new("test")).await, "");
    assert_has(&preview(RotateKeys::new("test").allow("waiting-writes")).await, &["asks for that"]);
    assert_has(&preview(RotateKeys::new("test").repair()).await, &["`--repair`"]);

    rotate_partly(&db, "users", 20).await;
    let third = key();
    db.init(&[&third, &second, &db.key]).await;
    assert_has(&preview(RotateKeys::new("test")).await, &["an unfinished rotation"]);
    assert_has(
        &reason(RotateKeys::new("test").run(&db).await.unwrap()),
        &["an unfinished rotation"],
    );
    db.assert_under("users", "email", &third).await;
    assert_taken(&db, 1..=60).await;
}

async fn a_write_binds_one_parameter_for_each_key_and_one_more(db: TestDb) {
    db.create(alias::Entity).await;
    with_users(&db, 1).await;
    let alias = |id| alias::Model { id, name: "a".into() }.into_active_model();
    let parameters = || alias::Entity::insert(alias(1)).build(db.backend()).values.unwrap().0.len();
    let with_one_key = parameters();
    db.promote().await;
    let statement = user::Entity::insert(user::new(&email(2))).build(db.backend());
    // One is the name.
    assert_eq!(statement.values.unwrap().0.len(), 1 + 3);

    assert_eq!(parameters(), with_one_key + 1);
    alias(1).insert(db.db()).await.unwrap();
    assert_duplicate(alias(2).insert(db.db()).await);
}

/// Sixty voters, as a program without `pad` has left them.
async fn with_unpadded_voters(db: &TestDb, width: u32) {
    let rows: Vec<_> = (1..=60).map(|id| format!("({id}, '{}')", email(id))).collect();
    db.sql(&format!("CREATE TABLE voters (id integer PRIMARY KEY, email varchar({width}) UNIQUE)"))
        .await;
    db.sql(&format!("INSERT INTO voters VALUES {}", rows.join(", "))).await;
    let encrypt = EncryptColumns::new("test").catalog_only().column("voters.email").searchable();
    encrypt.allow(db.default_collation().await).run(db).await.unwrap();
    db.init(&[&db.key]).await;
}

async fn vote(db: &TestDb, id: i32, email: String) -> Result<voter::Model, DbErr> {
    voter::Model { id, email }.into_active_model().insert(db.db()).await
}

async fn a_change_of_padding_can_stop_half_way(db: TestDb) {
    with_unpadded_voters(&db, 200).await;
    rotate_partly(&db, "voters", 20).await;
    let padded = db.count("voters WHERE length(email) = 100").await;
    assert!((20..60).contains(&padded), "{padded}");
    for is_finished in [false, true] {
        for n in 1..=60 {
            assert_duplicate(vote(&db, 100, email(n)).await);
        }
        let report = RotateKeys::new("test").run(&db).await.unwrap();
        assert_eq!(report.changed(), if is_finished { 0 } else { 60 - padded });
    }
    assert_eq!(pin(&db, "voters", "email").await, format!("{} pad 32", db.key.checksum()));
}

/// The long value comes after the inspection, which would have refused it.
async fn a_value_that_would_not_fit_stops_the_mark(db: TestDb) {
    with_unpadded_voters(&db, 120).await;
    let long = format!("{}@example.com", "a".repeat(28));
    let other = db.sibling().await;
    other.sql(&format!("CREATE TABLE voters (id integer PRIMARY KEY, email text); INSERT INTO voters VALUES (1, '{long}')")).await;
    let encrypt = EncryptColumns::new("test").catalog_only().column("voters.email").searchable();
    encrypt.allow(db.default_collation().await).run(&other).await.unwrap();
    let stored = other.value("SELECT email FROM voters").await;

    // The open insert has read the pin, so the first batch waits for it.
    let open = db.begin().await.unwrap();
    let hold = db.pick("", "FOR SHARE", "LOCK IN SHARE MODE");
    open.execute_unprepared(&format!("SELECT pin FROM dbcrypt_columns WHERE schema_name = '' AND table_name = 'voters' AND column_name = 'email' {hold}")).await.unwrap();
    open.execute_unprepared(&format!("INSERT INTO voters VALUES (61, '{stored}')")).await.unwrap();
    let commit = async {
        eventually(async || {
            db.count("dbcrypt_audit WHERE outcome = 'started' AND operation = 'rotate'").await == 1
        })
        .await;
        open.commit().await.unwrap();
    };
    let rotate = RotateKeys::new("test").batch_size(5);
    let report = incomplete(tokio::join!(rotate.run(&db), commit).0);
    assert_has(&report.to_string(), &["its values change in order", "id=61", "too long"]);
    for email in (1..=60).map(email).chain([long]) {
        assert!(vote(&db, 100, email).await.is_err());
    }
}

async fn a_write_that_stays_open_ends_the_run_after_a_minute(db: TestDb) {
    with_users(&db, 50).await;
    let new = db.promote().await;
    rotate_partly(&db, "users", 10).await;
    let open = db.db().begin().await.unwrap();
    user::new(&email(51)).insert(&open).await.unwrap();
    let (stop, rotate) = (Arc::new(AtomicBool::new(false)), RotateKeys::new("test"));
    // The next pass shows that the run has given the column up.
    let has_given_up = stop.clone();
    let rotate = rotate.on_progress(move |progress| {
        has_given_up.fetch_or(progress.phase == Phase::Waiting, Ordering::Relaxed);
    });
    let commit = async {
        while !stop.load(Ordering::Relaxed) {
            tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        }
        open.commit().await.unwrap();
    };
    let report = incomplete(tokio::join!(rotate.run(&db), commit).0);
    assert_has(&report.to_string(), &["in the way for a minute", "--allow waiting-writes"]);
    assert_taken(&db, 1..=51).await;
    finish(&db, EMAIL, &new).await;
}

async fn an_inherited_column_takes_one_transaction(db: TestDb) {
    with_users(&db, 5).await;
    db.sql("CREATE TABLE staff () INHERITS (users)").await;
    let new = db.promote().await;
    assert_has(&reason(finish(&db, EMAIL, &new).await), &["tables inherit it"]);
    assert_taken(&db, 1..=5).await;
}

/// PostgreSQL cannot index a partitioned table while it takes writes.
async fn an_index_that_cannot_be_built_means_one_transaction(db: TestDb) {
    db.sql(
        "CREATE TABLE seats (id integer, tenant text, holder text, badge bytea, PRIMARY KEY (tenant, id),
            UNIQUE (tenant, holder)) PARTITION BY LIST (tenant);
        CREATE TABLE all_seats PARTITION OF seats DEFAULT",
    )
    .await;
    let new = fill_seats(&db, 10_001, 10_001).await;
    assert_has(&reason(finish(&db, HOLDER, &new).await), &["none could be built"]);
    assert_duplicate(seat(30_000, 0, 7).insert(db.db()).await);
}
