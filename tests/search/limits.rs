//! What a search reads, when it stops, and what it refuses.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use dbcrypt::search::{Search, SearchError};
use dbcrypt::{Cause, KeyScope, ReadError, StatementError};
use futures_util::TryStreamExt;

use super::patient::{self, Column};
use super::{date, ids, sample, search, with_patients};
use crate::prelude::*;

database_tests!(
    the_budget_gives_an_error_that_names_the_index,
    it_stops_early_where_the_order_allows,
    only_deciding_columns_are_decrypted,
    mistakes_are_errors_without_values,
    it_runs_in_transactions_scopes_and_tasks,
    a_result_is_from_one_snapshot: postgres | mysql,
);

async fn the_budget_gives_an_error_that_names_the_index(db: TestDb) {
    with_patients(&db, 40).await;
    for (query, remedy) in [
        (search().starts_with(Column::Note, "note 1"), "index(prefix = 3))] to patients.note"),
        (search().ends_with(Column::Note, "12"), "index(suffix = 2))] to patients.note"),
        (
            search().starts_with(Column::Name, "cb"),
            "patients.name has index(prefix = 3), which does not serve",
        ),
        (search().gt(Column::Born, date(1900, 1, 1)), "a narrower range with both ends"),
        (
            search().contains(Column::Note, "1").order_by_asc(Column::Name).limit(1),
            "no index can serve it",
        ),
    ] {
        let over = query.clone().budget(39);
        let error = assert_fails(over.clone().all(db.db()).await, &["more than 39 rows", remedy]);
        assert!(matches!(
            SearchError::from_db_err(&error),
            Some(SearchError::OverBudget { budget: 39, .. })
        ));
        assert_fails(over.clone().count(db.db()).await, &[remedy]);
        assert_fails(
            async { over.stream(db.db()).await?.try_collect::<Vec<_>>().await }.await,
            &[remedy],
        );
        assert!(!ids(&db, query.budget(40)).await.is_empty());
    }
}

async fn it_stops_early_where_the_order_allows(db: TestDb) {
    with_patients(&db, 700).await;
    let rare = || search().ends_with(Column::Note, "00").limit(2);
    assert_eq!(ids(&db, rare().budget(200)).await, [100, 200]);
    assert_eq!(ids(&db, rare().order_by_desc(Column::Id).budget(101)).await, [700, 600]);
    assert_eq!(ids(&db, rare().after(&sample(450)).budget(151)).await, [500, 600]);
    assert_eq!(ids(&db, search().between(Column::Weight, 300, 0).budget(699)).await, [0; 0]);
    // It reads the first clinic's rows, and one more to see that they have ended.
    let by_clinic = search().order_by_asc(Column::Clinic).order_by_desc(Column::Weight).limit(2);
    assert_eq!(ids(&db, by_clinic.clone().budget(100)).await, [700, 693]);
    assert_fails(by_clinic.budget(99).all(db.db()).await, &["more than 99 rows"]);
}

async fn only_deciding_columns_are_decrypted(db: TestDb) {
    with_patients(&db, 3).await;
    db.sql("UPDATE patients SET note = name WHERE id = 2").await;
    assert_eq!(ids(&db, search().contains(Column::Name, "-3")).await, [3]);
    assert_eq!(search().contains(Column::Name, "-").count(db.db()).await.unwrap(), 3);
    for query in [search().contains(Column::Name, "-2"), search().contains(Column::Note, "3")] {
        let error = assert_fails(query.all(db.db()).await, &["patients.note", "id=2"]);
        assert_eq!(ReadError::from_db_err(&error).unwrap().cause, Cause::Tampered);
    }
    db.sql("DELETE FROM patients WHERE id = 2; UPDATE patients SET id = 9 WHERE id = 1").await;
    let error = search().order_by_asc(Column::Born).limit(1).all(db.db()).await.unwrap_err();
    assert_eq!(ReadError::from_db_err(&error).unwrap().cause, Cause::WrongOwner);
}

async fn mistakes_are_errors_without_values(db: TestDb) {
    with_patients(&db, 0).await;
    let all = patient::Entity::find;
    for (query, message) in [
        (search().eq(Column::Born, "s3cret"), "not of the type of patients.born"),
        (search().eq(Column::Name, 53), "not of the type of patients.name"),
        (search().gt(Column::Clinic, 1.5), "not of the type of patients.clinic"),
        (search().lt(Column::Clinic, i64::MAX), "not of the type of patients.clinic"),
        (search().lt(Column::Note, None::<String>), "not of the type of patients.note"),
        (search().starts_with(Column::Weight, "s3cret"), "patients.weight is not text"),
        (all().order_by_asc(Column::Id).search(), "after `.search()`"),
        (all().limit(5).search(), "after `.search()`"),
    ] {
        let shown =
            format!("{query:?} {:?}", assert_fails(query.clone().all(db.db()).await, &[message]));
        assert!(!shown.contains("s3cret"), "{shown}");
    }
    let like = all().filter(Column::Name.like("a%")).all(db.db()).await;
    assert_has(
        &assert_refused(like, StatementError::UnsupportedOperator).to_string(),
        &["`.search()`"],
    );
    assert_fails(all().order_by_asc(Column::Name).all(db.db()).await, &["`.search()`"]);
}

async fn it_runs_in_transactions_scopes_and_tasks(db: TestDb) {
    with_patients(&db, 300).await;
    let transaction = db.db().begin().await.unwrap();
    sample(1012).into_active_model().insert(&transaction).await.unwrap();
    let query = search().starts_with(Column::Name, "cba");
    // The connection is usable after a search that stopped early.
    assert_eq!(
        search().contains(Column::Name, "-").one(&transaction).await.unwrap(),
        Some(sample(1))
    );
    assert_eq!(query.clone().all(&transaction).await.unwrap(), [sample(12), sample(1012)]);
    transaction.rollback().await.unwrap();

    let (scope, pool) = (KeyScope::open(db.plain(), db.keys()).await.unwrap(), db.plain().clone());
    let task = tokio::spawn(async move { scope.run(query.all(&pool)).await });
    assert_eq!(task.await.unwrap().unwrap(), [sample(12)]);
}

/// One transaction moves the only match from the end of the table to its start, while a search is under way.
async fn a_result_is_from_one_snapshot(db: TestDb) {
    with_patients(&db, 200).await;
    let (seen, other) = (Arc::new(AtomicU32::new(0)), db.clone());
    let swap =
        "UPDATE patients SET clinic = CASE id WHEN 1 THEN 99 ELSE 0 END WHERE id IN (1, 200)";
    db.sql("UPDATE patients SET clinic = 99 WHERE id = 200").await;
    let query = search().limit(1).matching(move |patient| {
        if seen.fetch_add(1, Ordering::Relaxed) == 4 {
            tokio::task::block_in_place(|| {
                tokio::runtime::Handle::current().block_on(other.sql(swap))
            });
        }
        patient.clinic == Some(99)
    });
    assert_eq!(ids(&db, query).await, [1]);
}
