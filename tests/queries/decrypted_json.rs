//! `into_decrypted_json`, beside `into_json` on the same rows without encryption.

use dbcrypt::IntoDecryptedJson;
use sea_orm::JoinType;
use sea_orm::sea_query::Asterisk;
use serde_json::json;

use crate::fields::field_types::Colour;
use crate::prelude::*;
use crate::queries::reading::user_with_session;

database_tests!(
    each_type_is_as_without_encryption,
    arrays_are_as_without_encryption: postgres,
    an_array_is_an_array_by_entity_too,
    joins_and_chosen_columns_decrypt,
    a_plain_column_of_the_same_name_is_left_alone,
);

fn other() -> TimeDateTimeWithTimeZone {
    TimeDateTimeWithTimeZone::from_unix_timestamp(1_709_251_198).unwrap()
}

/// Makes a test that stores these values both ways, and compares the JSON.
macro_rules! compare {
    ($test:ident, $encrypted:ident $table:literal, $plain:ident $plain_table:literal, { $($name:ident: $type:ty = $value:expr),* }) => {
        crate::entity!($encrypted, $table, { $(#[encrypted] pub $name: Option<$type>,)* });
        crate::entity!($plain, $plain_table, { $(pub $name: Option<$type>,)* });

        async fn $test(db: TestDb) {
            db.create($encrypted::Entity).await;
            db.create($plain::Entity).await;
            let db = db.db();
            $encrypted::Model { id: 1, $($name: Some($value),)* }.into_active_model().insert(db).await.unwrap();
            $plain::Model { id: 1, $($name: Some($value),)* }.into_active_model().insert(db).await.unwrap();
            $encrypted::Model { id: 2, $($name: None,)* }.into_active_model().insert(db).await.unwrap();
            $plain::Model { id: 2, $($name: None,)* }.into_active_model().insert(db).await.unwrap();
            assert_eq!(
                json!($encrypted::Entity::find().order_by_id_asc().into_decrypted_json().all(db).await.unwrap()),
                json!($plain::Entity::find().order_by_id_asc().into_json().all(db).await.unwrap())
            );
        }
    };
}

compare!(each_type_is_as_without_encryption, scalars "scalars", plain_scalars "plain_scalars", {
    words: String = "Grüße".into(),
    bytes: Vec<u8> = vec![0, 255],
    number: i64 = -5,
    ratio: f32 = 0.1,
    flag: bool = true,
    reference: Uuid = Uuid::from_u128(7),
    amount: Decimal = 1234.into(),
    day: Date = "2024-02-29".parse().unwrap(),
    hour: Time = "23:59:58".parse().unwrap(),
    naive: DateTime = "2024-02-29T23:59:58".parse().unwrap(),
    zoned: DateTimeWithTimeZone = "2024-02-29T23:59:58+05:45".parse().unwrap(),
    other_day: TimeDate = other().date(),
    other_hour: TimeTime = other().time(),
    other_naive: TimeDateTime = TimeDateTime::new(other().date(), other().time()),
    other_zoned: TimeDateTimeWithTimeZone = other(),
    document: Json = json!({ "a": [1] }),
    colour: Colour = Colour::Red
});

compare!(arrays_are_as_without_encryption, lists "lists", plain_lists "plain_lists", {
    texts: Vec<String> = vec!["a,b".into()],
    numbers: Vec<i32> = vec![1, 2],
    network: IpNetwork = "10.0.0.0/8".parse().unwrap()
});

async fn an_array_is_an_array_by_entity_too(db: TestDb) {
    db.create(lists::Entity).await;
    let row =
        lists::ActiveModel { id: Set(1), numbers: Set(Some(vec![1, 2])), ..Default::default() };
    row.insert(db.db()).await.unwrap();
    let select = lists::Entity::find().into_model::<dbcrypt::DecryptedJson<lists::Entity>>();
    assert_eq!(select.one(db.db()).await.unwrap().unwrap()["numbers"], json!([1, 2]));
}

async fn joins_and_chosen_columns_decrypt(db: TestDb) {
    let (user, session) = user_with_session(&db).await;
    user::new("b@example.com").insert(db.db()).await.unwrap();
    let (test_db, db, users) = (&db, db.db(), || user::Entity::find().order_by_id_asc());
    let first = json!({ "id": user.id, "name": "someone", "email": user.email, "phone": null });

    let joined =
        async || users().find_also_related(session::Entity).into_decrypted_json().all(db).await;
    let rows = json!(joined().await.unwrap());
    let related =
        json!({ "id": session.id, "user_id": user.id, "token": "t0ken", "hint": session.hint });
    assert_eq!(rows[0], json!([first, related]));
    assert_eq!(
        (&rows[1][0]["email"], &rows[1][1]["token"]),
        (&json!("b@example.com"), &Json::Null)
    );

    let chosen = users()
        .select_only()
        .column_as(user::Column::Email, "login")
        .expr_as(Expr::col(("s", session::Column::Token)), "secret")
        .join_as(JoinType::InnerJoin, session::Relation::User.def().rev(), "s");
    let pages = chosen.into_decrypted_json().paginate(db, 5);
    assert_eq!(
        pages.fetch_page(0).await.unwrap(),
        [json!({ "login": user.email, "secret": "t0ken" })]
    );
    assert_eq!(pages.num_items().await.unwrap(), 1);

    let starred = users().select_only().expr(Expr::col(Asterisk)).into_decrypted_json();
    assert_eq!(starred.one(db).await.unwrap().unwrap(), first);
    let mut cursor = user::Entity::find().cursor_by(user::Column::Id).into_decrypted_json();
    assert_eq!(cursor.first(1).all(db).await.unwrap(), [first]);

    test_db.sql("UPDATE sessions SET token = hint").await;
    assert_fails(joined().await, &["sessions.token"]);
}

crate::entity!(copy, "copies", { pub email: String });

async fn a_plain_column_of_the_same_name_is_left_alone(db: TestDb) {
    user_with_session(&db).await;
    db.sql("CREATE TABLE copies AS SELECT id, email FROM users").await;
    let row = copy::Entity::find().into_decrypted_json().one(db.db()).await.unwrap().unwrap();
    assert_eq!(row["email"], db.value("SELECT email FROM users").await);
}
