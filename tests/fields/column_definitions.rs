//! What SeaORM's schema tools, and others, make of an encrypted column.

use sea_orm::Iterable;

use crate::prelude::*;

database_tests!(schema_sync_accepts_its_own_columns);

crate::entity!(report, "reports", {
    #[encrypted] pub title: String,
    #[encrypted] #[sea_orm(column_type = "Text")] pub body: String,
    #[encrypted] pub details: Option<Json>,
    #[encrypted] pub tags: Option<Vec<String>>,
    #[encrypted] pub scan: Option<Vec<u8>>,
    #[encrypted(searchable)] #[sea_orm(unique)] pub serial: Option<String>,
    #[encrypted(searchable)] #[sea_orm(indexed)] pub digest: Option<Vec<u8>>,
});

#[test]
fn a_definition_has_a_standard_type() {
    let types = || report::Column::iter().map(|column| column.def().get_column_type().clone());
    assert!(!types().any(|own| matches!(own, ColumnType::Custom(_))));
    sea_orm::Schema::new(sea_orm::DbBackend::MySql).create_table_from_entity(report::Entity);
    assert_eq!(types().filter(|own| *own == ColumnType::Text).count(), 4);
}

async fn schema_sync_accepts_its_own_columns(db: TestDb) {
    db.init(&[&db.key]).await;
    let logs = Logs::capture();
    for _ in 0..2 {
        db.get_schema_builder().register(report::Entity).sync(db.plain()).await.unwrap();
    }
    let text = logs.text();
    assert_eq!(
        text.lines().filter(|line| line.contains("schema sync:")).collect::<Vec<_>>(),
        [""; 0]
    );
    let long = report::ActiveModel {
        id: Set(1),
        title: Set("t".into()),
        body: Set("x".repeat(100_000)),
        ..Default::default()
    };
    assert_eq!(long.insert(db.db()).await.unwrap().body.len(), 100_000);
}
