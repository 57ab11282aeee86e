//! The types that are encrypted as their SeaORM value, with nothing implemented for them.

use dbcrypt::{Secret, StatementError};
use proptest::prelude::*;
use sea_orm::QueryTrait;
use sea_orm::value::{ChronoUnixTimestamp, TimeUnixTimestampMillis};

use crate::prelude::*;

database_tests!(
    frozen_vectors_open_and_are_what_is_written,
    they_leave_and_return_to_their_native_columns: postgres,
    the_portable_ones_are_adopted_everywhere,
    a_vector_is_adopted: postgres | postgres18,
    those_with_one_spelling_are_searchable,
    a_newtype_of_a_float_is_not_searchable: sqlite,
);

#[derive(Clone, Debug, PartialEq, Eq, EnumIter, DeriveActiveEnum)]
#[sea_orm(rs_type = "Enum", db_type = "Enum", enum_name = "tea")]
pub enum Tea {
    #[sea_orm(string_value = "Earl Grey")]
    EarlGrey,
    #[sea_orm(string_value = "green")]
    Green,
}

#[derive(Clone, Debug, PartialEq, DeriveValueType)]
pub struct Iban(String);

#[derive(Clone, Debug, PartialEq, DeriveValueType)]
pub struct Cents(i64);

#[derive(Clone, Debug, PartialEq, DeriveValueType)]
pub struct Tags(Vec<String>);

#[derive(Clone, Debug, PartialEq, DeriveValueType)]
pub struct Kilos(f64);

const ID: Uuid = uuid::uuid!("67e55044-10b1-426f-9247-bb680e5fe0c8");

/// Declares each group of fields encrypted, and again as it was before.
macro_rules! kinds {
    ($($encrypted:ident $plain:ident $table:literal { $($name:ident: $type:ty = $value:expr),* })*) => {$(
        crate::entity!($encrypted, $table, { $(#[encrypted] pub $name: Option<$type>,)* });
        crate::entity!($plain, $table, { $(pub $name: Option<$type>,)* });

        fn $encrypted() -> [$encrypted::Model; 2] {
            [$encrypted::Model { id: 1, $($name: Some($value),)* }, $encrypted::Model { id: 2, $($name: None,)* }]
        }

        fn $plain() -> [$plain::Model; 2] {
            [$plain::Model { id: 1, $($name: Some($value),)* }, $plain::Model { id: 2, $($name: None,)* }]
        }
    )*};
}

kinds! {
    portable plain_portable "portable" {
        tea: Tea = Tea::EarlGrey,
        big: BigDecimal = "-1234".parse().unwrap(),
        braced: uuid::fmt::Braced = ID.braced(),
        hyphenated: uuid::fmt::Hyphenated = ID.hyphenated(),
        simple: uuid::fmt::Simple = ID.simple(),
        urn: uuid::fmt::Urn = ID.urn(),
        seconds: ChronoUnixTimestamp = DateTimeUtc::from_timestamp(1_709_251_198, 0).unwrap().into(),
        millis: TimeUnixTimestampMillis = time::macros::datetime!(2024-02-29 23:59:58.123 UTC).into(),
        iban: Iban = Iban("NO93 8601 1117 947".into()),
        cents: Cents = Cents(-42)
    }
    special plain_special "special" {
        words: Vec<String> = ["", "NULL", "a,b", "{\"\\}", " é "].map(String::from).into(),
        empty: Vec<i32> = vec![],
        flags: Vec<bool> = vec![true, false],
        blobs: Vec<Vec<u8>> = vec![vec![0, 255], vec![]],
        times: Vec<DateTimeUtc> = vec!["2024-02-29T23:59:58.123456Z".parse().unwrap()],
        documents: Vec<Json> = vec![serde_json::json!({ "a": "\"" })],
        teas: Vec<Tea> = vec![Tea::Green, Tea::EarlGrey],
        tags: Tags = Tags(vec!["x".into()]),
        exact: BigDecimal = "12345678901234567890123456789012345678.9012".parse().unwrap(),
        network: IpNetwork = "2001:db8::1/64".parse().unwrap()
    }
}

crate::entity!(embedding, "embeddings", { #[encrypted] pub vector: PgVector, #[encrypted] pub wrapped: Secret<Iban> });
crate::entity!(order, "orders", {
    #[encrypted(searchable)] pub tea: Tea,
    #[encrypted(searchable)] pub cents: Cents,
    #[encrypted(searchable)] pub reference: uuid::fmt::Simple,
    #[encrypted(searchable)] pub origin: Option<IpNetwork>,
});
crate::entity!(parcel, "parcels", { #[encrypted(searchable)] pub weight: Kilos });

fn embedding() -> embedding::Model {
    embedding::Model {
        id: 1,
        vector: vec![0.1, -2.0, 1e-30].into(),
        wrapped: Iban("x".into()).into(),
    }
}

async fn all<E: EntityTrait>(db: &TestDb, _: E) -> Vec<E::Model> {
    E::find().order_by_id_asc().all(db.db()).await.unwrap()
}

async fn frozen_vectors_open_and_are_what_is_written(db: TestDb) {
    db.create(portable::Entity).await;
    db.create(special::Entity).await;
    db.create(embedding::Entity).await;
    db.init(&[&frozen_key()]).await;
    portable::Entity::insert_many(portable().map(portable::ActiveModel::from))
        .exec(db.db())
        .await
        .unwrap();
    special::Entity::insert_many(special().map(special::ActiveModel::from))
        .exec(db.db())
        .await
        .unwrap();
    embedding().into_active_model().insert(db.db()).await.unwrap();

    let file: Json = serde_json::from_str(include_str!("../fixtures/native_types.json")).unwrap();
    let vectors = file["vectors"].as_array().unwrap();
    assert_eq!(vectors.len(), 22);
    for vector in vectors {
        let [label, plaintext, stored] =
            ["label", "plaintext", "stored"].map(|part| vector[part].as_str().unwrap());
        let (table, column) = label.split_once('.').unwrap();
        let written = db.value(&format!(r#"SELECT "{column}" FROM {table} WHERE id = 1"#)).await;
        assert_eq!(crate::by_the_format::open(&frozen_key(), label, &written).unwrap(), plaintext);
        db.bind(&format!(r#"UPDATE {table} SET "{column}" = ? WHERE id = 1"#), [stored.into()])
            .await;
    }
    assert_eq!(all(&db, portable::Entity).await, portable());
    assert_eq!(all(&db, special::Entity).await, special());
    assert_eq!(all(&db, embedding::Entity).await, [embedding()]);

    let unknown = crate::by_the_format::seal(&frozen_key(), "special.teas", "{coffee}");
    db.bind("UPDATE special SET teas = ?", [unknown.into()]).await;
    assert_fails(special::Entity::find().one(db.db()).await, &["special.teas", "field's type"]);
}

fn encryption_of(table: &str) -> EncryptColumns {
    let fields = dbcrypt::registry::fields().iter().filter(|field| field.name().table == table);
    fields.fold(EncryptColumns::new("test").alter_columns(), |encrypt, field| {
        encrypt.column(field.name().to_string())
    })
}

async fn with_portable_rows(db: &TestDb) {
    if db.pick(false, true, false) {
        db.sql("CREATE TYPE tea AS ENUM ('Earl Grey', 'green')").await;
    }
    db.create(plain_portable::Entity).await;
    let rows = plain_portable().map(plain_portable::ActiveModel::from);
    plain_portable::Entity::insert_many(rows).exec(db.plain()).await.unwrap();
}

async fn the_portable_ones_are_adopted_everywhere(db: TestDb) {
    with_portable_rows(&db).await;
    assert_eq!(encryption_of("portable").run(&db).await.unwrap().changed(), 10);
    db.assert_under("portable", "tea", &db.key).await;
    assert_eq!(all(&db, portable::Entity).await, portable());
    DecryptColumns::new("test").run(&db).await.unwrap();
    assert_eq!(
        db.value("SELECT tea, seconds FROM portable WHERE id = 1").await,
        "Earl Grey|1709251198"
    );
    if db.pick(true, false, false) {
        assert_eq!(all(&db, plain_portable::Entity).await, plain_portable());
    }
}

async fn they_leave_and_return_to_their_native_columns(db: TestDb) {
    with_portable_rows(&db).await;
    db.create(plain_special::Entity).await;
    let rows = plain_special().map(plain_special::ActiveModel::from);
    plain_special::Entity::insert_many(rows).exec(db.plain()).await.unwrap();
    let casts = db
        .rows(
            "SELECT format('ALTER TABLE %s ALTER %I TYPE %s USING %2$I::%3$s', attrelid::regclass, attname, format_type(atttypid, atttypmod))
             FROM pg_attribute WHERE attrelid IN ('portable'::regclass, 'special'::regclass) AND attnum > 1",
        )
        .await;
    for table in ["portable", "special"] {
        assert_eq!(encryption_of(table).run(&db).await.unwrap().changed(), 10);
    }
    assert_eq!(all(&db, special::Entity).await, special());
    // What goes back is then our spelling, and not the server's.
    portable()[0].clone().into_active_model().reset_all().update(db.db()).await.unwrap();
    special()[0].clone().into_active_model().reset_all().update(db.db()).await.unwrap();

    DecryptColumns::new("test").run(&db).await.unwrap();
    db.sql(&casts.join(";")).await;
    let fresh = db.connect().await;
    assert_eq!(
        plain_portable::Entity::find().order_by_id_asc().all(&fresh).await.unwrap(),
        plain_portable()
    );
    assert_eq!(
        plain_special::Entity::find().order_by_id_asc().all(&fresh).await.unwrap(),
        plain_special()
    );
}

async fn a_vector_is_adopted(db: TestDb) {
    // Without the extension, the column has the text that it would print.
    let native =
        if db.try_sql("CREATE EXTENSION vector").await.is_ok() { "vector(3)" } else { "text" };
    println!("the column is of type {native}");
    db.sql(&format!(
        "CREATE TABLE embeddings (id integer PRIMARY KEY, vector {native}, wrapped text)"
    ))
    .await;
    db.sql("INSERT INTO embeddings VALUES (1, '[0.1,-2,1e-30]', 'x')").await;
    encryption_of("embeddings").run(&db).await.unwrap();
    assert_eq!(all(&db, embedding::Entity).await, [embedding()]);
    embedding().into_active_model().reset_all().update(db.db()).await.unwrap();
    DecryptColumns::new("test").run(&db).await.unwrap();
    db.sql(&format!("ALTER TABLE embeddings ALTER vector TYPE {native} USING vector::{native}"))
        .await;
    assert_eq!(
        db.value("SELECT vector::text FROM embeddings").await.replace(".0,", ","),
        "[0.1,-2,1e-30]"
    );
}

async fn those_with_one_spelling_are_searchable(db: TestDb) {
    use order::Column;
    db.create(order::Entity).await;
    db.init(&[&db.key]).await;
    let origin: IpNetwork = "10.0.0.1".parse().unwrap();
    let model = order::Model {
        id: 1,
        tea: Tea::Green,
        cents: Cents(5),
        reference: ID.simple(),
        origin: Some(origin),
    };
    model.into_active_model().insert(db.db()).await.unwrap();
    let count = async |filter| order::Entity::find().filter(filter).count(db.db()).await;
    for filter in [
        Column::Tea.eq(Tea::Green),
        Column::Tea.eq("green"),
        Column::Tea.ne(Tea::EarlGrey),
        Column::Cents.is_in([4, 5]),
        Column::Reference.eq(ID.to_string().to_uppercase()),
        Column::Origin.eq(origin),
    ] {
        assert_eq!(count(filter).await.unwrap(), 1);
    }
    assert_refused(count(Column::Tea.eq("coffee")).await, StatementError::WrongType);
}

async fn a_newtype_of_a_float_is_not_searchable(db: TestDb) {
    db.create(parcel::Entity).await;
    assert_fails(dbcrypt::init(&db, db.keys()).await, &["parcels.weight cannot be searchable"]);
    let find = parcel::Entity::find().filter(parcel::Column::Weight.eq(Kilos(0.0)));
    assert_refused(find.one(db.db()).await, StatementError::NotSearchable);
}

proptest! {
    #![proptest_config(proptest::test_runner::Config { cases: 40, ..seeded() })]

    #[test]
    fn any_words_round_trip(words in prop::collection::vec(r#"[{}",\\ NUL=\[é]{0,6}"#, 0..4)) {
        dbcrypt_test_support::run("sqlite", async |db| {
            db.create(special::Entity).await;
            let model = special::Model { words: Some(words), ..special()[1].clone() };
            db.execute_raw(special::Entity::insert(model.clone().into_active_model()).build(db.backend())).await.unwrap();
            assert_eq!(all(&db, special::Entity).await, [model]);
        });
    }
}
