//! Rows whose update the database rejects.

use crate::operations::adopting::encrypt;
use crate::prelude::*;

database_tests!(also(oracle_mysql, postgres13, postgres18);
    an_online_run_names_them_and_does_the_others,
    a_single_transaction_names_one_and_changes_nothing,
    a_dry_run_finds_those_of_a_check_that_is_not_valid: postgres,
);

/// Thirty encrypted rows, of which 7 and 21 have no name.
async fn thirty(db: &TestDb) -> (dbcrypt::Key, RotateKeys) {
    db.sql("CREATE TABLE t (id integer PRIMARY KEY, name text, secret text)").await;
    let rows: Vec<_> = (1..=30).map(|id| format!("({id}, 'named', 'hunter2')")).collect();
    db.sql(&format!(
        "INSERT INTO t VALUES {}; UPDATE t SET name = NULL WHERE id IN (7, 21)",
        rows.join(", ")
    ))
    .await;
    encrypt("t.secret").run(db).await.unwrap();
    let new = key();
    let rotate = RotateKeys::new("test").keys(ring(&[&new, &db.key])).batch_size(10);
    (new, rotate)
}

async fn reject_the_nameless(db: &TestDb) {
    let statement = db.pick(
        "SELECT RAISE(ABORT, 'no name') WHERE NEW.name IS NULL",
        "IF NEW.name IS NULL THEN RAISE 'no name'; END IF",
        "IF NEW.name IS NULL THEN SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'no name'; END IF",
    );
    db.running_trigger("named", "UPDATE", "t", statement).await;
}

async fn an_online_run_names_them_and_does_the_others(db: TestDb) {
    let (new, rotate) = thirty(&db).await;
    reject_the_nameless(&db).await;
    let report = incomplete(rotate.run(&db).await);
    let mut faults: Vec<_> =
        report.faults.iter().map(|fault| (fault.row.as_str(), fault.cause)).collect();
    faults.sort_by_key(|(row, _)| *row);
    assert_eq!(faults, [("id=21", FaultCause::Rejected), ("id=7", FaultCause::Rejected)]);
    assert_eq!((db.count_under("t", "secret", &new).await, report.retired.len()), (28, 0));

    db.sql("UPDATE t SET name = 'named'").await;
    assert_eq!(rotate.run(&db).await.unwrap().changed(), 2);
    db.assert_under("t", "secret", &new).await;
}

async fn a_single_transaction_names_one_and_changes_nothing(db: TestDb) {
    let (_, rotate) = thirty(&db).await;
    reject_the_nameless(&db).await;
    assert_fails(rotate.atomic().run(&db).await, &["id=7"]);
    db.assert_under("t", "secret", &db.key).await;
}

async fn a_dry_run_finds_those_of_a_check_that_is_not_valid(db: TestDb) {
    let (new, rotate) = thirty(&db).await;
    db.sql("ALTER TABLE t ADD CONSTRAINT named CHECK (name IS NOT NULL) NOT VALID").await;
    let preview = rotate.preview(&db).await.unwrap();
    assert!(!preview.is_complete());
    assert_has(&preview.report().to_string(), &["check named would reject 2 rows of t"]);
    let report = incomplete(preview.run().await).to_string();
    assert_has(&report, &["id=7", "id=21"]);
    assert!(!report.contains("dbcrypt-"), "{report}");
    assert_eq!(db.count_under("t", "secret", &new).await, 28);
}
