//! A keyring for each database, in one process.

use std::time::Duration;

use dbcrypt::{Cause, Error, Init, Key, KeyScope, StatementError};
use sea_orm::{ConnectOptions, Database, Schema};

use crate::fields::binding::assert_unreadable;
use crate::prelude::*;

database_tests!(
    tenants_keep_their_keys_apart,
    a_statement_works_only_in_the_database_it_was_built_for,
each_batch_is_checked_once,
nor_does_it_work_in_another_kind_of_database: postgres | mysql,
    each_has_its_own_checks_reload_and_rotation,
    a_scope_ends_with_its_lease,
);

/// A schema on PostgreSQL, and a database elsewhere.
async fn tenant(db: &TestDb, name: &str) -> DatabaseConnection {
    let own = format!("{}_{name}", db.name);
    let mut options = ConnectOptions::new(db.pick(
        db.url.replace("test.sqlite", name),
        db.url.clone(),
        db.url.replace(&db.name, &own),
    ));
    db.sql(&db.pick(
        "SELECT 1".into(),
        format!("CREATE SCHEMA {name}"),
        format!("CREATE DATABASE {own}"),
    ))
    .await;
    db.afterwards(db.pick(String::new(), "SELECT 1".into(), format!("DROP DATABASE {own}")));
    options.set_schema_search_path(name);
    let connection = Database::connect(options).await.unwrap();
    connection
        .execute(&Schema::new(db.backend()).create_table_from_entity(link::Entity))
        .await
        .unwrap();
    connection
}

async fn two_tenants(db: &TestDb) -> [(KeyScope, Key); 2] {
    let open = async |name| {
        let key = key();
        (KeyScope::open(&tenant(db, name).await, key.clone().into()).await.unwrap(), key)
    };
    [open("a").await, open("b").await]
}

async fn add(db: DatabaseConnection, id: i32) -> Result<link::Model, DbErr> {
    link::sample(id).into_active_model().insert(&db).await
}

async fn all(db: &DatabaseConnection) -> Result<Vec<link::Model>, DbErr> {
    link::Entity::find().order_by_asc(link::Column::Id).all(db).await
}

async fn tenants_keep_their_keys_apart(db: TestDb) {
    let tenants = two_tenants(&db).await;
    let spawn = |id, scope: &KeyScope| tokio::spawn(scope.run(add(scope.db().clone(), id)));
    let tasks: Vec<_> =
        (1..=6).flat_map(|id| tenants.iter().map(move |(scope, _)| spawn(id, scope))).collect();
    for task in tasks {
        task.await.unwrap().unwrap();
    }
    for (scope, key) in &tenants {
        assert_eq!(
            scope.run(all(scope.db())).await.unwrap(),
            (1..=6).map(link::sample).collect::<Vec<_>>()
        );
        let stored =
            link::Entity::find_by_id(1).into_json().one(scope.db()).await.unwrap().unwrap();
        let opened = crate::by_the_format::open(
            key,
            "user_links.oauth_access_token",
            stored["oauth_access_token"].as_str().unwrap(),
        );
        assert_eq!(opened.unwrap(), link::sample(1).oauth_access_token);
    }

    let [(a, _), (b, _)] = tenants;
    assert_unreadable(a.run(all(b.db())).await, Cause::UnknownKey);
    assert_refused(a.run(add(b.db().clone(), 7)).await, StatementError::OtherDatabase);
    // This process has no keys of its own, and a spawned task is in no scope.
    let connection = a.db().clone();
    let outside = async move { (all(&connection).await, add(connection, 7).await) };
    let (read, written) = a.run(async { tokio::spawn(outside).await }).await.unwrap();
    assert_unreadable(read, Cause::NoKeys);
    assert_refused(written, StatementError::NoKeys);
}

async fn each_has_its_own_checks_reload_and_rotation(db: TestDb) {
    let ([(a, old), (b, other)], new) = (two_tenants(&db).await, key());
    for scope in [&a, &b] {
        scope.run(add(scope.db().clone(), 1)).await.unwrap();
    }
    assert!(matches!(
        KeyScope::open(a.db(), other.clone().into()).await,
        Err(Error::MissingKey { .. })
    ));
    assert!(matches!(a.reload(new.clone().into()).await, Err(Error::MissingKey { .. })));
    a.reload(ring(&[&new, &old])).await.unwrap();
    let report = a.run(RotateKeys::new("test").run(a.db())).await.unwrap();
    assert_eq!((report.changed(), &report.safe_to_delete[..]), (2, &[old.checksum()][..]));
    a.reload(new.clone().into()).await.unwrap();
    for (scope, key) in [(a, new), (b, other)] {
        assert_eq!(scope.run(all(scope.db())).await.unwrap(), [link::sample(1)]);
        let status = scope.run(Status::new().run(scope.db())).await.unwrap();
        assert_eq!(
            status.instances.iter().map(|instance| &instance.keys[..]).collect::<Vec<_>>(),
            [[key.checksum()]]
        );
        assert!(format!("{scope:?}").contains(key.checksum().as_str()));
    }
}

async fn a_scope_ends_with_its_lease(db: TestDb) {
    db.create(link::Entity).await;
    let open = async || {
        Init::new().lease(Duration::from_secs(1)).open_scope(&db, db.keys()).await.unwrap()
    };
    let scope = open().await;
    let clone = scope.clone();
    clone.run(add(db.plain().clone(), 1)).await.unwrap();
    scope.close().await;
    assert_eq!(db.count("dbcrypt_instances").await, 0);
    // The keys of the scope around it would fit.
    assert_unreadable(clone.run(all(&db)).await, Cause::NoKeys);
    assert_refused(clone.run(add(db.plain().clone(), 2)).await, StatementError::NoKeys);
    assert!(clone.reload(db.keys()).await.is_err());

    drop(open().await);
    eventually(async || db.count("dbcrypt_instances").await == 0).await;
}

async fn a_statement_works_only_in_the_database_it_was_built_for(db: TestDb) {
    let [(a, _), (b, key)] = two_tenants(&db).await;
    b.db()
        .execute(&Schema::new(db.backend()).create_table_from_entity(user::Entity))
        .await
        .unwrap();
    b.reload(key.into()).await.unwrap();
    b.run(user::new("kept").insert(b.db())).await.unwrap();
    let (email, plain) = (user::Column::Email, b.db());
    // Each of these is built before `b.run` is entered.
    let built_early = async {
        [
            b.run(user::Entity::insert(user::new("x")).exec(plain)).await.map(drop),
            b.run(link::Entity::insert(link::sample(1).into_active_model()).exec(plain))
                .await
                .map(drop),
            b.run(user::Entity::update_many().set(user::new("x")).exec(plain)).await.map(drop),
            b.run(user::Entity::find().filter(email.eq("kept")).all(plain)).await.map(drop),
            b.run(user::Entity::delete_many().filter(email.ne("kept")).exec(plain)).await.map(drop),
        ]
    };
    let (written, sought) = (StatementError::OtherDatabase, StatementError::KeyMissing);
    for (outcome, cause) in
        a.run(built_early).await.into_iter().zip([written, written, written, sought, sought])
    {
        assert_refused(outcome, cause);
    }
    assert_eq!(b.run(user::Entity::find().all(plain)).await.unwrap()[0].email, "kept");
    assert_eq!(b.run(all(plain)).await.unwrap(), []);
}

async fn nor_does_it_work_in_another_kind_of_database(db: TestDb) {
    let mut scopes = Vec::new();
    for connection in [Database::connect("sqlite::memory:").await.unwrap(), db.connect().await] {
        let table =
            Schema::new(connection.get_database_backend()).create_table_from_entity(link::Entity);
        connection.execute(&table).await.unwrap();
        let table =
            Schema::new(connection.get_database_backend()).create_table_from_entity(user::Entity);
        connection.execute(&table).await.unwrap();
        let scope = KeyScope::open(&connection, key().into()).await.unwrap();
        scope.run(user::new("kept").insert(&connection)).await.unwrap();
        scopes.push(scope);
    }
    for (own, other) in [(&scopes[0], scopes[1].db()), (&scopes[1], scopes[0].db())] {
        let astray = async {
            assert!(add(other.clone(), 1).await.is_err());
            let delete = user::Entity::delete_many().filter(user::Column::Email.ne("kept"));
            assert!(delete.exec(other).await.is_err());
        };
        own.run(astray).await;
        assert_eq!(user::Entity::find().count(other).await.unwrap(), 1);
        assert_eq!(link::Entity::find().count(other).await.unwrap(), 0);
    }
}

async fn each_batch_is_checked_once(db: TestDb) {
    let [(a, _), (b, _)] = two_tenants(&db).await;
    let rows = || (1..=50).map(|id| link::sample(id).into_active_model());
    let nesting = || rows().inspect(|_| drop(link::Entity::insert_many(rows().take(2))));
    let astray = async {
        for _ in 0..2 {
            let batch = link::Entity::insert_many(rows());
            let sql = sea_orm::QueryTrait::build(&batch, db.backend()).sql;
            assert_eq!(sql.matches("dbcrypt_keys").count(), 1);
            assert_refused(batch.exec(b.db()).await, StatementError::OtherDatabase);
        }
        assert_refused(
            link::Entity::insert_many(nesting()).exec(b.db()).await,
            StatementError::OtherDatabase,
        );
        link::Entity::insert_many(rows()).exec(a.db()).await.unwrap();
    };
    a.run(astray).await;
    assert_eq!(b.run(all(b.db())).await.unwrap(), []);
}
