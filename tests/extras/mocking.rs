//! Tests on `MockDatabase`.

use dbcrypt::StatementError;
use dbcrypt::testing::mock;
use sea_orm::{DbBackend, MockDatabase, MockExecResult, Transaction};

use crate::prelude::*;

database_tests!(a_real_connection_gets_no_plaintext);

#[derive(Clone, Debug, PartialEq, EnumIter, DeriveActiveEnum)]
#[sea_orm(rs_type = "String", db_type = "Enum", enum_name = "tea")]
pub enum Tea {
    #[sea_orm(string_value = "green")]
    Green,
}

crate::entity!(guest, "guests", { #[encrypted(searchable)] pub email: String, #[encrypted] pub tea: Option<Tea> });
crate::entity!(plain_guest, "guests", { pub email: String, pub tea: Option<Tea> });

/// A test as an application has it. Returns the transaction log.
macro_rules! existing_test {
    ($entity:ident, $backend:expr, $connect:expr) => {{
        let model = $entity::Model { id: 1, email: "a@example.com".into(), tea: Some(Tea::Green) };
        let other = $entity::Model { tea: None, ..model.clone() };
        let database = MockDatabase::new($backend)
            .append_query_results([[model.clone()], [other.clone()], [model.clone()]])
            .append_exec_results(vec![MockExecResult { last_insert_id: 1, rows_affected: 1 }; 2]);
        let (db, email) = ($connect(database), $entity::Column::Email);
        let found = $entity::Entity::find()
            .filter(email.eq("a@example.com"))
            .filter(email.is_not_in(["x", "y"]));
        assert_eq!(found.one(&db).await.unwrap(), Some(model.clone()));
        let transaction = db.begin().await.unwrap();
        assert_eq!(other.clone().into_active_model().insert(&transaction).await.unwrap(), other);
        transaction.commit().await.unwrap();
        assert_eq!(model.clone().into_active_model().reset_all().update(&db).await.unwrap(), model);
        let log: Vec<Transaction> = db.into_transaction_log();
        log
    }};
}

#[tokio::test]
async fn an_existing_test_passes_without_a_key() {
    for backend in [DbBackend::Postgres, DbBackend::MySql, DbBackend::Sqlite] {
        let expected = existing_test!(plain_guest, backend, MockDatabase::into_connection);
        assert_eq!(existing_test!(guest, backend, mock), expected);
    }
}

#[tokio::test]
async fn what_cannot_work_fails_on_a_mock_too() {
    let db = mock(MockDatabase::new(DbBackend::Postgres).append_query_results([[link::sample(1)]]));
    let find = link::Entity::find().filter(link::Column::OauthAccessToken.eq("x"));
    assert_refused(find.one(&db).await, StatementError::NotSearchable);
}

async fn a_real_connection_gets_no_plaintext(db: TestDb) {
    db.with_links(1).await;
    let mocked = mock(MockDatabase::new(db.backend()));
    let add = async || link::sample(2).into_active_model().insert(db.plain()).await;
    assert_refused(add().await, StatementError::MockInUse);
    assert_eq!(link::Entity::find().all(db.db()).await.unwrap(), [link::sample(1)]);
    db.sql("UPDATE user_links SET oauth_refresh_token = 'plain'").await;
    assert_fails(link::Entity::find().all(db.db()).await, &["plaintext"]);

    drop(mocked);
    add().await.unwrap();
    db.assert_under("user_links", "oauth_access_token", &db.key).await;
}
