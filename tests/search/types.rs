//! Values compare as their Rust type does, and text can ignore case and accents.

use dbcrypt::Secret;
use dbcrypt::search::{Search, SearchQuery};
use sea_orm::sea_query::NullOrdering;

use crate::prelude::*;

database_tests!(
    values_compare_as_their_type_does,
    text_can_ignore_case_and_accents,
    a_key_without_an_order_breaks_ties
);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, EnumIter, DeriveActiveEnum)]
#[sea_orm(rs_type = "String", db_type = "Text", rename_all = "lowercase")]
pub enum Urgency {
    Low,
    Medium,
    High,
}

crate::entity!(visit, "typed_visits", {
    #[encrypted] pub urgency: Urgency,
    #[encrypted(index(bucket = 10))] pub fee: Option<Decimal>,
    #[encrypted] pub level: f64,
    #[encrypted(index(bucket = "day"))] pub at: DateTimeWithTimeZone,
    #[encrypted(index(prefix = 2))] pub who: Secret<String>,
    #[encrypted(searchable, lowercase)] pub email: String,
    #[encrypted] pub extra: Json,
});

use visit::Column;

fn time(text: &str) -> DateTimeWithTimeZone {
    text.parse().unwrap()
}

async fn fill(db: &TestDb) -> impl AsyncFn(SearchQuery<visit::Entity>) -> Vec<i32> {
    db.create(visit::Entity).await;
    db.init(&[&db.key]).await;
    let rows = [
        (1, Urgency::High, Some("9.50"), f64::NAN, "2024-03-02T00:30:00+05:00", "ΟΣΑ"),
        (2, Urgency::Low, Some("10"), -0.0, "2024-03-01T20:00:00Z", "Łukasz_Straße"),
        (3, Urgency::Medium, None, 1e300, "2024-02-29T23:00:00-08:00", "e\u{301}mile 100%"),
        (4, Urgency::Low, Some("-100.0"), -3.0, "2024-03-02T00:00:00Z", "Émile"),
    ];
    for (id, urgency, fee, level, at, who) in rows {
        let (fee, email) = (fee.map(|fee| fee.parse().unwrap()), format!("A{id}@Example.com"));
        let visit = visit::Model {
            id,
            urgency,
            fee,
            level,
            at: time(at),
            who: who.into(),
            email,
            extra: id.into(),
        };
        visit.into_active_model().insert(db.db()).await.unwrap();
    }
    async |query| query.all(db.db()).await.unwrap().iter().map(|visit| visit.id).collect()
}

fn search() -> SearchQuery<visit::Entity> {
    visit::Entity::find().search()
}

async fn values_compare_as_their_type_does(db: TestDb) {
    let ids = fill(&db).await;
    assert_eq!(ids(search().order_by_desc(Column::Urgency).ignore_case()).await, [1, 3, 2, 4]);
    assert_eq!(ids(search().gte(Column::Urgency, Urgency::Medium)).await, [1, 3]);
    assert_eq!(ids(search().order_by_asc(Column::Fee)).await, [3, 4, 1, 2]);
    assert_eq!(
        ids(search().order_by_asc(Column::Fee).nulls(NullOrdering::Last)).await,
        [4, 1, 2, 3]
    );
    assert_eq!(ids(search().eq(Column::Fee, Decimal::new(1000, 2))).await, [2]);
    assert_eq!(ids(search().between(Column::Fee, 9.5, 10.0)).await, [1, 2]);
    assert_eq!(ids(search().eq(Column::Fee, None::<Decimal>)).await, [3]);
    assert_eq!(ids(search().ne(Column::Fee, 10)).await, [1, 3, 4]);
    assert_eq!(ids(search().order_by_asc(Column::Level)).await, [4, 2, 3, 1]);
    assert_eq!(ids(search().gte(Column::Level, 0)).await, [2, 3]);
    assert_eq!(ids(search().order_by_asc(Column::At)).await, [3, 1, 2, 4]);
    let day = search()
        .gte(Column::At, time("2024-03-01T00:00:00Z"))
        .lt(Column::At, time("2024-03-01T23:00:00+03:00"));
    assert_eq!(ids(day).await, [1, 3]);
    assert_eq!(ids(search().eq(Column::Extra, Json::from(2))).await, [2]);
    assert_fails(
        search().order_by_asc(Column::Extra).all(db.db()).await,
        &["typed_visits.extra", "PartialOrd"],
    );
}

async fn text_can_ignore_case_and_accents(db: TestDb) {
    let ids = fill(&db).await;
    let starting = |start| search().starts_with(Column::Who, start);
    assert_eq!(ids(starting("ος")).await, [0; 0]);
    assert_eq!(ids(starting("ος").ignore_case()).await, [1]);
    assert_eq!(ids(starting("émi").ignore_case()).await, [4]);
    assert_eq!(ids(starting("émi").ignore_accents()).await, [3]);
    assert_eq!(ids(starting("EMI").ignore_case().ignore_accents()).await, [3, 4]);
    assert_eq!(
        ids(search().eq(Column::Who, "lukasz_STRASSE").ignore_case().ignore_accents()).await,
        [2]
    );
    assert_eq!(ids(search().contains(Column::Who, "_")).await, [2]);
    assert_eq!(ids(search().ends_with(Column::Who, "%")).await, [3]);
    assert_eq!(ids(search().order_by_asc(Column::Who)).await, [3, 4, 2, 1]);
    assert_eq!(
        ids(search().order_by_asc(Column::Who).ignore_case().ignore_accents()).await,
        [4, 3, 2, 1]
    );
    assert_eq!(ids(search().starts_with(Column::Email, "A2@E")).await, [2]);
}

mod badge {
    use super::*;

    #[derive(Clone, Debug, PartialEq, Eq, DeriveValueType)]
    pub struct Number(pub i32);

    #[dbcrypt::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
    #[sea_orm(table_name = "numbered_badges")]
    pub struct Model {
        #[sea_orm(primary_key, auto_increment = false)]
        pub site: String,
        #[sea_orm(primary_key, auto_increment = false)]
        pub number: Number,
        #[encrypted]
        pub holder: String,
    }

    #[derive(Copy, Clone, Debug, EnumIter, DeriveRelation)]
    pub enum Relation {}

    impl ActiveModelBehavior for ActiveModel {}
}

async fn a_key_without_an_order_breaks_ties(db: TestDb) {
    db.create(badge::Entity).await;
    db.init(&[&db.key]).await;
    let badge = |(site, number): (&str, i32)| badge::Model {
        site: site.into(),
        number: badge::Number(number),
        holder: "x".into(),
    };
    // No collation that ignores case has this order.
    let sorted = [("B", 1), ("a", -20), ("a", 9), ("a", 10)].map(badge);
    let rows = sorted.iter().rev().cloned().map(badge::ActiveModel::from);
    badge::Entity::insert_many(rows).exec_without_returning(db.db()).await.unwrap();
    let query = badge::Entity::find().search().order_by_desc(badge::Column::Holder).ignore_case();
    assert_eq!(query.clone().all(db.db()).await.unwrap(), sorted);
    assert_eq!(query.after(&sorted[1]).all(db.db()).await.unwrap(), sorted[2..]);
}
