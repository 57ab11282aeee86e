//! Binding a column that has values, and what the bulk operations make of bound values.

use std::time::Duration;

use dbcrypt::{Cause, Init};

use crate::by_the_format;
use crate::fields::binding::{assert_unreadable, find, steal, with_cards};
use crate::prelude::*;

database_tests!(
    an_existing_column_is_bound_while_it_is_in_use,
    no_operation_blesses_a_copied_value,
    rows_that_were_moved_on_purpose_are_rebound,
    plaintext_is_bound_as_it_is_encrypted,
    what_cannot_be_bound_is_refused,
    instances_that_could_not_read_each_other_do_not_start,
    a_repair_does_not_unwrap_another_owners_value,
    a_large_object_is_refused: postgres,
);

crate::entity!(diary, "diaries", { pub writer: i64, #[encrypted(bound_to = "writer", accept_unbound)] pub page: String });

/// Two pages from before the field was bound.
async fn with_diaries(db: &TestDb) {
    db.create(diary::Entity).await;
    for id in [1, 2] {
        let page = by_the_format::seal(&db.key, "diaries.page", "x".repeat(id as usize));
        db.bind(
            "INSERT INTO diaries VALUES (?, ?, ?)",
            [id.into(), i64::from(-id).into(), page.into()],
        )
        .await;
    }
}

fn causes(outcome: Result<Report, migration::Error>) -> Vec<(String, FaultCause)> {
    incomplete(outcome).faults.into_iter().map(|fault| (fault.row, fault.cause)).collect()
}

async fn unbound(db: &TestDb) -> u64 {
    Status::new().run(db).await.unwrap().columns.iter().map(|column| column.unbound).sum()
}

async fn an_existing_column_is_bound_while_it_is_in_use(db: TestDb) {
    with_diaries(&db).await;
    db.init(&[&db.key]).await;
    diary::Model { id: 3, writer: 3, page: "new".into() }
        .into_active_model()
        .insert(db.db())
        .await
        .unwrap();
    let pages = diary::Entity::find().order_by_asc(diary::Column::Id).all(db.db()).await.unwrap();
    assert_eq!(unbound(&db).await, 2);
    assert_fails(Verify::new().run(&db).await, &["id=1", "not bound", "dbcrypt bind"]);
    let (new, _) = db.rotate().await;
    assert_eq!(unbound(&db).await, 2);
    assert_eq!(RebindValues::all("test", "diaries.page").run(&db).await.unwrap().changed(), 0);

    assert_eq!(BindValues::new("test").dry_run().run(&db).await.unwrap().changed(), 2);
    let report = BindValues::new("test").catalog_only().run(&db).await.unwrap();
    assert_eq!((report.changed(), report.verified(), unbound(&db).await), (2, 3, 0));
    let stored = db.value("SELECT page FROM diaries WHERE id = 2").await;
    assert_eq!(
        by_the_format::envelope(&new, "diaries.page", &stored).unwrap(),
        (6, b"\0\x02-2xx".to_vec())
    );
    assert_eq!(
        diary::Entity::find().order_by_asc(diary::Column::Id).all(db.db()).await.unwrap(),
        pages
    );
    assert_eq!(BindValues::new("test").run(&db).await.unwrap().changed(), 0);
    Verify::new().run(&db).await.unwrap();
}

async fn no_operation_blesses_a_copied_value(db: TestDb) {
    with_cards(&db).await;
    GuardColumns::new("test").run(&db).await.unwrap();
    steal(&db).await;
    let backup = db.value("SELECT number FROM cards WHERE id = 2").await;
    let mismatch = [("id=2".to_owned(), FaultCause::Unreadable(Cause::WrongOwner))];
    let check = async || {
        assert_eq!(causes(Verify::new().catalog_only().run(&db).await), mismatch);
        assert_unreadable(find(&db, 2).await, Cause::WrongOwner);
        assert_eq!(find(&db, 1).await.unwrap().number, "4111-1");
    };
    check().await;
    let (new, report) = db.rotate().await;
    assert_eq!((report.changed(), report.safe_to_delete.len()), (4, 1));
    db.assert_under("cards", "number", &new).await;
    check().await;
    assert_eq!(causes(BindValues::new("test").run(&db).await), mismatch);
    assert_eq!(
        EncryptColumns::new("test").column("cards.number").run(&db).await.unwrap().changed(),
        0
    );
    assert_eq!(PurgeUnreadable::new("test").run(&db).await.unwrap().changed(), 0);
    check().await;

    GuardColumns::new("test").remove().run(&db).await.unwrap();
    db.bind("UPDATE cards SET number = ? WHERE id = 2", [backup.into()]).await;
    assert_eq!(RecoverValues::new("test").run(&db).await.unwrap().changed(), 1);
    check().await;

    // The note of card 1, as the number of card 2.
    db.sql("CREATE TABLE copy AS SELECT note FROM cards WHERE id = 1").await;
    db.sql("UPDATE cards SET number = (SELECT note FROM copy) WHERE id = 2").await;
    assert_eq!(
        RelabelColumn::new("test", "cards.number", "cards.note").run(&db).await.unwrap().changed(),
        1
    );
    check().await;

    assert_eq!(
        causes(
            DecryptColumns::new("test").column("cards.number").column("cards.note").run(&db).await
        ),
        mismatch
    );
    let rows = db.rows("SELECT number, note FROM cards ORDER BY id").await;
    assert!(rows[0] == "4111-1|note 1" && rows[1].starts_with("dbcrypt-"), "{rows:?}");
}

async fn rows_that_were_moved_on_purpose_are_rebound(db: TestDb) {
    with_cards(&db).await;
    steal(&db).await;
    db.sql("UPDATE cards SET holder_id = 9 WHERE id = 1").await;
    assert_eq!(
        RebindValues::new("test", "cards.number", 8, 9).run(&db).await.unwrap().changed(),
        0
    );
    for column in ["cards.number", "cards.note"] {
        assert_eq!(RebindValues::new("merge", column, 7, 9).run(&db).await.unwrap().changed(), 1);
    }
    assert_eq!(find(&db, 1).await.unwrap().note.unwrap(), "note 1");
    assert_unreadable(find(&db, 2).await, Cause::WrongOwner);
    let entry = audit(&db, 1).await.unwrap().remove(0);
    assert_eq!((&*entry.operation, &*entry.outcome), ("rebind", "done"));
    assert_has(&entry.details.to_string(), &["merge", "cards.note", "from owner 7 to owner 9"]);

    assert_eq!(RebindValues::all("test", "cards.number").run(&db).await.unwrap().changed(), 1);
    Verify::new().run(&db).await.unwrap();
}

async fn plaintext_is_bound_as_it_is_encrypted(db: TestDb) {
    let owner = db.pick("text", "char(8)", "varchar(8) CHARACTER SET latin1");
    db.sql(&format!("CREATE TABLE letters (id integer PRIMARY KEY, reader {owner}, body text)"))
        .await;
    db.sql("INSERT INTO letters VALUES (1, 'zoë', 'hello'), (2, NULL, 'orphan'), (3, NULL, NULL)")
        .await;
    let encrypt = EncryptColumns::new("test").column("letters.body").bound_to("reader").pad(8);
    assert_eq!(causes(encrypt.run(&db).await), [("id=2".to_owned(), FaultCause::NoOwner)]);
    let rows = db.rows("SELECT body FROM letters ORDER BY id").await;
    let owner = db.value("SELECT reader FROM letters WHERE id = 1").await;
    let expected = [&[0, owner.len() as u8], owner.as_bytes(), b"hello\x80\0\0"].concat();
    assert_eq!(by_the_format::envelope(&db.key, "letters.body", &rows[0]).unwrap(), (7, expected));
    assert_eq!(rows[1..], ["orphan", "NULL"]);
    let status = Status::new().run(&db).await.unwrap().columns.remove(0);
    assert_eq!(
        (status.bound_to.as_deref(), status.pad, status.needs_rotation),
        (Some("reader"), Some(8), false)
    );
}

async fn what_cannot_be_bound_is_refused(db: TestDb) {
    db.with_links(1).await;
    db.sql("CREATE TABLE diaries (id integer PRIMARY KEY, writer bigint, page varchar(60))").await;
    db.bind(
        "INSERT INTO diaries VALUES (1, 1234567, ?)",
        [by_the_format::seal(&db.key, "diaries.page", "x").into()],
    )
    .await;
    let before = db.rows("SELECT * FROM diaries").await;
    let encrypt = |column| EncryptColumns::new("test").column(column);
    assert_fails(
        BindValues::new("test").column("user_links.oauth_access_token").run(&db).await,
        &["not bound", "accept_unbound"],
    );
    assert_fails(
        encrypt("diaries.writer").alter_columns().run(&db).await,
        &["an owner must be plain"],
    );
    assert_fails(encrypt("diaries.page").bound_to("id").run(&db).await, &["another `bound_to`"]);
    assert_fails(
        encrypt("user_links.provider").bound_to("nobody").run(&db).await,
        &["\"nobody\"", "lacks"],
    );
    assert_fails(
        encrypt("user_links.provider").bound_to("oauth_access_token").run(&db).await,
        &["owner is encrypted"],
    );
    assert_fails(
        encrypt("user_links.provider").bound_to("provider").run(&db).await,
        &["an owner must be plain"],
    );
    assert_fails(
        encrypt("user_links.provider").bound_to("id").searchable().run(&db).await,
        &["cannot be searchable"],
    );
    assert_fails(encrypt("user_links.provider").pad(1).run(&db).await, &["from 2 to"]);
    if db.backend() != sea_orm::DbBackend::Sqlite {
        assert_fails(
            BindValues::new("test").run(&db).await,
            &["diaries.page", "too narrow", "ALTER TABLE"],
        );
    }
    assert_eq!(db.rows("SELECT * FROM diaries").await, before);
}

/// Leaves the lease of an instance whose fields are this program's after `change`.
pub async fn other_instance(db: &TestDb, table: &str, lease: Duration, change: impl Fn(&mut Json)) {
    let id = format!("other-{}", key().checksum());
    let fields = with_keys(db.keys(), async {
        db.init(&[&db.key]).await;
        db.value("SELECT fields FROM dbcrypt_instances").await
    });
    let mut usages: Vec<Json> = serde_json::from_str(&fields.await).unwrap();
    usages.iter_mut().filter(|usage| usage["column"].to_string().contains(table)).for_each(change);
    let expiry = chrono::Utc::now().timestamp_millis() + lease.as_millis() as i64;
    let values = [
        id.into(),
        db.key.checksum().to_string().into(),
        Json::from(usages).to_string().into(),
        expiry.into(),
    ];
    db.bind("INSERT INTO dbcrypt_instances VALUES (?, 'other', 'web-0', ?, ?, 0, ?)", values).await;
}

/// Runs `future` while that instance renews its lease.
pub async fn beside_other<T>(db: &TestDb, future: impl Future<Output = T>) -> T {
    let db = db.clone();
    let renewing = tokio::spawn(async move {
        loop {
            tokio::time::sleep(Duration::from_millis(150)).await;
            db.sql("UPDATE dbcrypt_instances SET expires_at = expires_at + 2 WHERE name = 'web-0'")
                .await;
        }
    });
    let output = Box::pin(future).await;
    renewing.abort();
    output
}

async fn instances_that_could_not_read_each_other_do_not_start(db: TestDb) {
    with_diaries(&db).await;
    with_keys(db.keys(), with_cards(&db)).await;
    let (start, long) = (async || Init::new().run(&db, db.keys()).await, Duration::from_secs(600));
    let leave = async || db.sql("DELETE FROM dbcrypt_instances").await;
    let unbind = |usage: &mut Json| usage["binding"] = Json::Null;

    other_instance(&db, "diaries", long, |usage| usage["reads_bound_values"] = false.into()).await;
    assert_fails(
        beside_other(&db, start()).await,
        &["web-0", "upgrade every instance", "diaries.page"],
    );
    leave().await;
    other_instance(&db, "cards", long, unbind).await;
    assert_fails(beside_other(&db, start()).await, &["web-0", "accept_unbound", "cards.n"]);
    leave().await;
    // One that has stopped is waited out.
    other_instance(&db, "cards", Duration::from_secs(1), unbind).await;
    with_keys(db.keys(), start()).await.unwrap();
    leave().await;

    other_instance(&db, "diaries", long, unbind).await;
    start().await.unwrap();
    assert_fails(
        beside_other(&db, BindValues::new("test").run(&db)).await,
        &["web-0 does not bind diaries.page"],
    );
    assert_eq!(unbound(&db).await, 2);
}

async fn a_repair_does_not_unwrap_another_owners_value(db: TestDb) {
    with_cards(&db).await;
    dbcrypt::Init::new().allow("ciphertext-values").run(&db, db.keys()).await.unwrap();
    let mut own = find(&db, 2).await.unwrap().into_active_model();
    own.note = Set(Some(db.value("SELECT number FROM cards WHERE id = 1").await));
    own.update(db.db()).await.unwrap();
    db.promote().await;
    assert_eq!(
        causes(RotateKeys::new("test").repair().run(&db).await),
        [("id=2".to_owned(), FaultCause::EncryptedTwice)]
    );
    assert!(find(&db, 2).await.unwrap().note.unwrap().starts_with("dbcrypt-"));
}

async fn a_large_object_is_refused(db: TestDb) {
    db.sql("CREATE DOMAIN picture AS oid; CREATE TABLE scans (id integer PRIMARY KEY, a oid, b picture)").await;
    db.sql("INSERT INTO scans VALUES (1, lo_from_bytea(0, 'x'), lo_from_bytea(0, 'y'))").await;
    for column in ["scans.a", "scans.b"] {
        let encrypt = EncryptColumns::new("test").column(column).alter_columns();
        assert_fails(encrypt.run(&db).await, &[column, "large object", "FileKey", "docs/files.md"]);
    }
    assert_eq!(db.rows("SELECT lo_get(a), lo_get(b) FROM scans").await, ["x|y"]);
}
