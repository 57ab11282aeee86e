//! What `init` notices of a database that no longer fits the program.

use std::time::Duration;

use dbcrypt::{Error, Init, StatementError};

use crate::prelude::*;

database_tests!(
    lost_attributes_are_refused,
    another_programs_column_is_a_warning,
    a_column_that_appears_is_checked_before_it_is_written,
    one_value_under_another_label_refuses_a_start,
    the_keys_of_stored_values_count,
    state_tables_come_back,
    a_relation_to_an_encrypted_column_is_refused,
    a_foreign_key_to_an_encrypted_column_is_refused,
    a_column_of_the_wrong_type_refuses_writes,
    a_default_in_the_database_is_named,
    a_restored_row_in_a_unique_column_is_noticed,
);

crate::entity!(account, "accounts", { #[encrypted] pub token: String });
crate::entity!(customer, "customers", { #[encrypted] pub token: String });
crate::entity!(misfit, "misfits", { #[encrypted] pub blob: Option<Vec<u8>>, #[encrypted] pub number: Option<i32> });
crate::entity!(inbox, "inboxes", { #[encrypted(searchable)] #[sea_orm(unique)] pub address: String });
crate::entity!(author, "authors", { #[encrypted(searchable)] pub email: String });

mod letter {
    use sea_orm::entity::prelude::*;

    #[dbcrypt::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
    #[sea_orm(table_name = "letters")]
    pub struct Model {
        #[sea_orm(primary_key)]
        pub id: i32,
        pub sender: String,
    }

    #[derive(Copy, Clone, Debug, EnumIter, DeriveRelation)]
    pub enum Relation {
        #[sea_orm(
            belongs_to = "super::author::Entity",
            from = "Column::Sender",
            to = "super::author::Column::Email"
        )]
        Author,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

fn brief() -> Init {
    Init::new().lease(Duration::from_secs(1))
}

async fn add_account(db: &TestDb, id: i32) -> Result<account::Model, DbErr> {
    account::Model { id, token: "t0ken".into() }.into_active_model().insert(db.db()).await
}

async fn add_customer(db: &TestDb, id: i32) -> Result<customer::Model, DbErr> {
    customer::Model { id, token: "t0ken".into() }.into_active_model().insert(db.db()).await
}

async fn with_account(db: &TestDb, start: Init) {
    db.create(account::Entity).await;
    start.run(db, db.keys()).await.unwrap();
    add_account(db, 1).await.unwrap();
}

async fn status(db: &TestDb) -> String {
    Status::new().run(db).await.unwrap().notes.join("\n")
}

/// Leaves what a build of `program` would that had an entity for `lost`, as this one has not.
async fn with_lost_column(db: &TestDb, program: Init) {
    with_account(db, program).await;
    dbcrypt::shutdown().await;
    db.sql("ALTER TABLE accounts RENAME TO lost").await;
    for state in ["dbcrypt_columns", "dbcrypt_fields"] {
        db.sql(&format!("UPDATE {state} SET table_name = 'lost' WHERE table_name = 'accounts'"))
            .await;
    }
}

async fn lost_attributes_are_refused(db: TestDb) {
    with_lost_column(&db, Init::new()).await;
    let remedies = ["lost.token", "#[encrypted]", "DBCRYPT_ALLOW_UNDECLARED=lost.token"];
    let error = assert_fails(dbcrypt::init(&db, db.keys()).await, &remedies);
    assert!(matches!(error, Error::Undeclared { .. }));
    assert_has(&format!("{error:?}"), &remedies);
    assert_fails(dbcrypt::init_read_only(&db, db.keys()).await, &remedies);
    assert_fails(Init::new().allow_undeclared("lost.id").run(&db, db.keys()).await, &remedies);

    Init::new().allow_undeclared("lost.token").run(&db, db.keys()).await.unwrap();
    assert_fails(dbcrypt::init(&db, db.keys()).await, &remedies);
    db.sql("UPDATE lost SET token = 'decrypted'").await;
    db.init(&[&db.key]).await;
    db.sql("DELETE FROM lost").await;
    assert_fails(dbcrypt::init(&db, db.keys()).await, &remedies);
}

async fn another_programs_column_is_a_warning(db: TestDb) {
    with_lost_column(&db, Init::new().program("web")).await;
    let logs = Logs::capture();
    Init::new().program("worker").allow_undeclared("*").run(&db, db.keys()).await.unwrap();
    assert!(!logs.text().contains("does not declare"));
    Init::new().program("worker").run(&db, db.keys()).await.unwrap();
    assert_has(&logs.text(), &["does not declare these encrypted columns: lost.token"]);
}

async fn a_column_that_appears_is_checked_before_it_is_written(db: TestDb) {
    with_account(&db, brief()).await;
    db.sql("ALTER TABLE accounts RENAME TO customers").await;
    eventually(async || {
        let transaction = db.begin().await.unwrap();
        let model = customer::Model { id: 2, token: "t0ken".into() };
        let error = model.into_active_model().insert(&transaction).await.err();
        transaction.rollback().await.unwrap();
        error.as_ref().and_then(StatementError::from_db_err) == Some(StatementError::Renamed)
    })
    .await;
    assert_eq!(db.count("customers").await, 1);

    RelabelColumn::new("test", "customers.token", "accounts.token").run(&db).await.unwrap();
    add_customer(&db, 2).await.unwrap();
    assert_eq!(customer::Entity::find().all(db.db()).await.unwrap().len(), 2);
}

async fn one_value_under_another_label_refuses_a_start(db: TestDb) {
    // So long a lease has no beat before the writes.
    with_account(&db, Init::new().lease(Duration::from_secs(3600))).await;
    db.sql("UPDATE accounts SET id = 5000; ALTER TABLE accounts RENAME TO customers").await;
    let rows = (1..=1200).map(|id| customer::Model { id, token: "new".into() }.into_active_model());
    customer::Entity::insert_many(rows).exec_without_returning(db.db()).await.unwrap();
    dbcrypt::shutdown().await;
    for _ in 0..2 {
        let remedy = "dbcrypt relabel customers.token --from accounts.token";
        assert_fails(dbcrypt::init(&db, db.keys()).await, &[remedy]);
    }
    RelabelColumn::new("test", "customers.token", "accounts.token").run(&db).await.unwrap();
    db.init(&[&db.key]).await;
    assert_eq!(customer::Entity::find().all(db.db()).await.unwrap().len(), 1201);
}

async fn the_keys_of_stored_values_count(db: TestDb) {
    with_account(&db, Init::new()).await;
    dbcrypt::shutdown().await;
    db.drop_state().await;
    let (other, own) = (key(), db.key.checksum().to_string());
    let error = assert_fails(dbcrypt::init(&db, ring(&[&other])).await, &[&own, "accounts.token"]);
    assert!(matches!(error, Error::MissingKey { .. }));
    assert!(!db.has_table("dbcrypt_keys").await);

    db.init(&[&other, &db.key]).await;
    assert_fails(dbcrypt::init(&db, ring(&[&other])).await, &[&own]);
    RotateKeys::new("test").run(&db).await.unwrap();
    db.init(&[&other]).await;
    db.assert_under("accounts", "token", &other).await;
}

async fn state_tables_come_back(db: TestDb) {
    db.create(inbox::Entity).await;
    with_account(&db, brief().lease(Duration::from_secs(4))).await;
    db.drop_state().await;
    add_account(&db, 2).await.unwrap();
    let inbox = |id| inbox::Model { id, address: "a@example.com".into() }.into_active_model();
    inbox(1).insert(db.db()).await.unwrap();
    assert_duplicate(inbox(2).insert(db.db()).await);

    eventually(async || {
        db.has_table("dbcrypt_instances").await && db.count("dbcrypt_instances").await == 1
    })
    .await;
    assert_eq!(db.rows("SELECT checksum FROM dbcrypt_keys").await, [db.key.checksum().to_string()]);
    assert_eq!(db.count("dbcrypt_columns WHERE table_name = 'accounts'").await, 1);
    let (new, _) = db.rotate().await;
    db.assert_under("inboxes", "address", &new).await;
}

async fn a_relation_to_an_encrypted_column_is_refused(db: TestDb) {
    db.create(author::Entity).await;
    assert_fails(dbcrypt::init(&db, db.keys()).await, &["authors.email", "relation"]);
}

async fn a_foreign_key_to_an_encrypted_column_is_refused(db: TestDb) {
    db.create(inbox::Entity).await;
    db.sql("CREATE TABLE mails (id integer PRIMARY KEY, inbox varchar(768), FOREIGN KEY (inbox) REFERENCES inboxes (address))").await;
    assert_fails(dbcrypt::init(&db, db.keys()).await, &["inboxes.address", "foreign key", "mails"]);
}

async fn a_column_of_the_wrong_type_refuses_writes(db: TestDb) {
    // SQLite's other tables hold anything in any column.
    let strict = db.pick(" STRICT", "", "");
    db.sql(&format!(
        r#"CREATE TABLE misfits (id integer PRIMARY KEY, "blob" text, number integer){strict}"#
    ))
    .await;
    let logs = Logs::capture();
    db.init(&[&db.key]).await;
    for text in [logs.text(), status(&db).await] {
        assert_has(&text, &["misfits.blob is of type", "misfits.number", "alter it"]);
    }
    let add = async |id, blob, number| {
        misfit::Model { id, blob, number }.into_active_model().insert(db.db()).await
    };
    let bytes =
        misfit::ActiveModel { id: Set(1), blob: Set(Some(vec![0xff])), ..Default::default() };
    assert_refused(bytes.insert(db.db()).await, StatementError::ColumnType);
    assert_refused(add(2, None, Some(7)).await, StatementError::ColumnType);
    assert_eq!(db.count("misfits").await, 0);

    // A migration that follows the start needs no second one.
    db.sql("DROP TABLE misfits").await;
    db.create(misfit::Entity).await;
    assert_eq!(add(3, Some(vec![0xff]), Some(7)).await.unwrap().number, Some(7));
}

async fn a_default_in_the_database_is_named(db: TestDb) {
    db.sql("CREATE TABLE accounts (id integer PRIMARY KEY, token varchar(200) DEFAULT 'none')")
        .await;
    db.sql("CREATE TABLE customers (id integer PRIMARY KEY, token varchar(200) DEFAULT NULL)")
        .await;
    let logs = Logs::capture();
    db.init(&[&db.key]).await;
    for text in [logs.text(), status(&db).await] {
        assert_has(&text, &["accounts.token has a default", "drop the default"]);
        assert!(!text.contains("customers.token has a default"));
    }
}

async fn a_restored_row_in_a_unique_column_is_noticed(db: TestDb) {
    db.create(inbox::Entity).await;
    db.init(&[&db.key]).await;
    let add = async |id, address: &str| {
        inbox::Model { id, address: address.into() }.into_active_model().insert(db.db()).await
    };
    add(1, "a@example.com").await.unwrap();
    add(2, "b@example.com").await.unwrap();
    let backup = db.value("SELECT address FROM inboxes WHERE id = 1").await;
    let (new, _) = db.rotate().await;
    db.bind("UPDATE inboxes SET address = ? WHERE id = 1", [backup.into()]).await;

    let words = ["inboxes.address", &*db.key.checksum().to_string(), "duplicate"];
    assert_has(&status(&db).await, &words);
    let logs = Logs::capture();
    db.init(&[&new, &db.key]).await;
    assert_has(&logs.text(), &words);
    assert_refused(add(3, "a@example.com").await, StatementError::RotationNeeded);

    RotateKeys::new("test").run(&db).await.unwrap();
    assert_duplicate(add(3, "a@example.com").await);
    add(3, "c@example.com").await.unwrap();
}
