//! `IndexColumns`, and that each database uses what it creates.

use super::patient::Column;
use super::{date, ids, rotate_name_to, search, with_patients};
use crate::prelude::*;

database_tests!(
    also(oracle_mysql, postgres13, postgres18);
    the_database_uses_the_index,
    it_follows_the_fields,
    it_is_a_migration,
    an_interrupted_build_is_replaced: postgres,
    partitions_and_children_get_it_too: postgres,
);

async fn indexes(db: &TestDb) -> Vec<String> {
    db.rows(db.pick(
        "SELECT name FROM sqlite_master WHERE name LIKE 'dbcrypt_index%' ORDER BY 1",
        "SELECT indexname::text FROM pg_indexes WHERE indexname LIKE 'dbcrypt_index%' ORDER BY 1",
        "SELECT index_name FROM information_schema.statistics WHERE table_schema = database() AND index_name LIKE 'dbcrypt_index%' ORDER BY 1",
    ))
    .await
}

async fn lacking(db: &TestDb) -> usize {
    let status = Status::new().run(db).await.unwrap();
    let count = status.columns.iter().filter(|column| column.needs_database_index).count();
    assert_eq!(
        status.attention.iter().filter(|line| line.contains("dbcrypt index")).count(),
        count
    );
    count
}

async fn the_database_uses_the_index(db: TestDb) {
    with_patients(&db, 3000).await;
    IndexColumns::new("test").run(&db).await.unwrap();
    db.sql(db.pick("SELECT 1", "SELECT 1", "ANALYZE TABLE patients")).await;
    // A second key adds ranges to the condition.
    db.init(&[&db.key, &key()]).await;
    for (query, found) in [
        (search().starts_with(Column::Name, "cba-10"), vec![1012]),
        (search().ignore_case().is_in(Column::Name, ["CBA-12", "baa-1"]), vec![1, 12]),
        (search().ends_with(Column::Phone, "0000444"), vec![12]),
        (
            search().between(Column::Born, date(1931, 1, 1), date(1932, 12, 31)).limit(2),
            vec![11, 12],
        ),
    ] {
        assert_eq!(ids(&db, query.clone().budget(300)).await, found);
        let mut statement = query.candidates(db.backend()).unwrap();
        let explain = db.pick("EXPLAIN QUERY PLAN", "EXPLAIN", "EXPLAIN FORMAT=JSON");
        statement.sql = format!("{explain} {}", statement.sql);
        let line =
            |row: &sea_orm::QueryResult| row.try_get_by_index::<String>(db.pick(3, 0, 0)).unwrap();
        let plan: String = db.query_all_raw(statement).await.unwrap().iter().map(line).collect();
        assert_has(
            &plan,
            &[db.pick(
                "USING INDEX dbcrypt_index_",
                "Index Scan on dbcrypt_index_",
                r#""key": "dbcrypt_index_"#,
            )],
        );
        assert!(
            !plan.contains(db.pick("SCAN patients", "Seq Scan", r#""access_type": "ALL""#)),
            "{plan}"
        );
    }
}

async fn it_follows_the_fields(db: TestDb) {
    with_patients(&db, 5).await;
    let index = IndexColumns::new("test").catalog_only();
    assert_has(
        &index.clone().dry_run().run(&db).await.unwrap().to_string(),
        &["patients.name would be indexed"],
    );
    assert_eq!((lacking(&db).await, indexes(&db).await.len()), (4, 0));
    index.run(&db).await.unwrap();
    let created = indexes(&db).await;
    assert_eq!((lacking(&db).await, created.len()), (0, 4));
    assert_has(
        &index.run(&db).await.unwrap().to_string(),
        &["patients.name is indexed, as before"],
    );
    assert_eq!(indexes(&db).await, created);

    rotate_name_to(&db, db.keys(), None).await;
    assert_has(&index.run(&db).await.unwrap().to_string(), &["patients.name is no longer indexed"]);
    assert_eq!(indexes(&db).await.len(), 3);
    DecryptColumns::new("test").column("patients.phone").run(&db).await.unwrap();
    assert_eq!(indexes(&db).await.len(), 2);

    // The renamed table keeps its indexes' names.
    db.sql("ALTER TABLE patients RENAME TO former").await;
    db.create(super::patient::Entity).await;
    IndexColumns::new("test").run(&db).await.unwrap();
    assert_eq!((lacking(&db).await, indexes(&db).await.len()), (0, 6));
}

async fn it_is_a_migration(db: TestDb) {
    with_patients(&db, 5).await;
    let (migration, transaction) =
        (IndexColumns::new("test").column("patients.name"), db.plain().begin().await.unwrap());
    migration.up(&SchemaManager::new(&transaction)).await.unwrap();
    transaction.commit().await.unwrap();
    assert_eq!(indexes(&db).await.len(), 1);
    migration.down(&SchemaManager::new(db.plain())).await.unwrap();
    assert_eq!(indexes(&db).await.len(), 0);
}

async fn an_interrupted_build_is_replaced(db: TestDb) {
    with_patients(&db, 5).await;
    IndexColumns::new("test").run(&db).await.unwrap();
    db.sql("UPDATE pg_index SET indisvalid = false WHERE indrelid = 'patients'::regclass AND NOT indisprimary").await;
    assert_eq!(lacking(&db).await, 4);
    IndexColumns::new("test").run(&db).await.unwrap();
    assert_eq!((lacking(&db).await, indexes(&db).await.len()), (0, 4));
}

async fn partitions_and_children_get_it_too(db: TestDb) {
    let columns = "(id integer PRIMARY KEY, clinic integer, name text, born text, phone text, weight text, note text)";
    for (more, child) in [
        ("PARTITION BY RANGE (id)", "PARTITION OF patients DEFAULT"),
        ("", "() INHERITS (patients)"),
    ] {
        db.sql(&format!("CREATE TABLE patients {columns} {more}; CREATE TABLE child {child}"))
            .await;
        for _ in 0..2 {
            IndexColumns::new("test").run(&db).await.unwrap();
            assert_eq!(db.count("pg_indexes WHERE indexdef LIKE '%substr(%'").await, 8);
        }
        assert_eq!(lacking(&db).await, 0);
        IndexColumns::new("test").remove().run(&db).await.unwrap();
        assert_eq!(db.count("pg_indexes WHERE indexdef LIKE '%substr(%'").await, 0);
        db.sql("DROP TABLE patients CASCADE").await;
    }
}
