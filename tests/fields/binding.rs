//! `bound_to`: every way to write and to read a value that belongs to its row's owner.

use dbcrypt::{Cause, DecryptedJson, IntoDecryptedJson, OrAbsent, ReadError, StatementError};
use sea_orm::sea_query::OnConflict;
use sea_orm::{ActiveValue::Unchanged, DerivePartialModel, FromQueryResult, NotSet};

use crate::by_the_format;
use crate::prelude::*;

database_tests!(
    the_owner_is_inside_the_stored_bytes,
    frozen_values_open,
    a_copied_value_fails_on_every_read_path,
    a_projection_needs_the_owner,
    every_write_path_binds,
    a_loaded_model_takes_its_values_to_a_new_owner,
    a_write_that_cannot_know_the_owner_is_refused,
    an_update_cannot_leave_a_value_behind,
    strings_and_uuids_own_values,
    a_collation_does_not_make_two_owners_one,
    an_unreadable_value_is_not_overwritten_by_a_move,
);

pub mod holder {
    use sea_orm::entity::prelude::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
    #[sea_orm(table_name = "holders")]
    pub struct Model {
        #[sea_orm(primary_key)]
        pub id: i32,
        pub name: String,
        #[sea_orm(has_many)]
        pub cards: HasMany<super::card::Entity>,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

/// One bound field stands before its owner, and one after it.
pub mod card {
    use sea_orm::entity::prelude::*;

    #[dbcrypt::model]
    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
    #[sea_orm(table_name = "cards")]
    pub struct Model {
        #[sea_orm(primary_key)]
        pub id: i32,
        #[encrypted(bound_to = "holder_id")]
        pub number: String,
        pub holder_id: i32,
        #[encrypted(bound_to = "holder_id", pad = 16, absent_if_unreadable)]
        pub note: Option<String>,
        #[sea_orm(belongs_to, from = "holder_id", to = "id")]
        pub holder: HasOne<super::holder::Entity>,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

pub mod vault {
    use sea_orm::entity::prelude::*;

    #[dbcrypt::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
    #[sea_orm(table_name = "vaults")]
    pub struct Model {
        #[sea_orm(primary_key, auto_increment = false)]
        pub id: Uuid,
        #[sea_orm(column_name = "loginName")]
        pub login: Option<String>,
        #[encrypted(bound_to = "id")]
        pub secret: String,
        #[encrypted(bound_to = "login")]
        pub blob: Option<Vec<u8>>,
    }

    #[derive(Copy, Clone, Debug, EnumIter, DeriveRelation)]
    pub enum Relation {}

    impl ActiveModelBehavior for ActiveModel {}
}

fn sample(id: i32, holder_id: i32) -> card::Model {
    card::Model { id, holder_id, number: format!("4111-{id}"), note: Some(format!("note {id}")) }
}

/// Holders 7, 8 and 9, and cards 1 and 2 of the first two.
pub async fn with_cards(db: &TestDb) {
    db.create(holder::Entity).await;
    db.create(card::Entity).await;
    db.init(&[&db.key]).await;
    db.sql("INSERT INTO holders VALUES (7, 'a'), (8, 'b'), (9, 'c')").await;
    for card in [sample(1, 7), sample(2, 8)] {
        card.into_active_model().insert(db.db()).await.unwrap();
    }
}

/// Puts card 1's number into card 2.
pub async fn steal(db: &TestDb) {
    let stolen = db.value("SELECT number FROM cards WHERE id = 1").await;
    db.bind("UPDATE cards SET number = ? WHERE id = 2", [stolen.into()]).await;
}

pub async fn find(db: &TestDb, id: i32) -> Result<card::Model, DbErr> {
    card::Entity::find_by_id(id).one(db.db()).await.map(Option::unwrap)
}

#[track_caller]
pub fn assert_unreadable<T>(outcome: Result<T, DbErr>, cause: Cause) {
    let error = outcome.err().expect("it was read");
    assert_eq!(ReadError::from_db_err(&error).map(|error| error.cause), Some(cause), "{error}");
    assert!(!error.to_string().contains("4111"));
}

async fn the_owner_is_inside_the_stored_bytes(db: TestDb) {
    with_cards(&db).await;
    let envelope = async |column: &str| {
        let stored = db.value(&format!("SELECT {column} FROM cards WHERE id = 1")).await;
        by_the_format::envelope(&db.key, &format!("cards.{column}"), &stored).unwrap()
    };
    assert_eq!(envelope("number").await, (6, b"\0\x0174111-1".to_vec()));
    assert_eq!(envelope("note").await, (7, b"\0\x017note 1\x80\0\0\0\0\0\0\0\0\0".to_vec()));
}

async fn frozen_values_open(db: TestDb) {
    db.create(holder::Entity).await;
    db.create(card::Entity).await;
    db.create(vault::Entity).await;
    db.sql("INSERT INTO holders VALUES (7, 'a')").await;
    db.bind(
        "INSERT INTO cards VALUES (1, ?, 7, ?)",
        [frozen("cards.number").into(), frozen("cards.note").into()],
    )
    .await;
    let id: Uuid = "67e55044-10b1-426f-9247-bb680e5fe0c8".parse().unwrap();
    db.bind(
        "INSERT INTO vaults (id, secret) VALUES (?, ?)",
        [id.into(), frozen("vaults.secret").into()],
    )
    .await;
    db.init(&[&frozen_key()]).await;
    let card = find(&db, 1).await.unwrap();
    assert_eq!((&*card.number, card.note.as_deref()), ("4111", Some("gift")));
    assert_eq!(vault::Entity::find().one(db.db()).await.unwrap().unwrap().secret, "gold");
    assert_eq!(Verify::new().run(&db).await.unwrap().verified(), 3);
}

#[dbcrypt::partial]
#[derive(DerivePartialModel)]
#[sea_orm(entity = "card::Entity")]
struct Owned {
    #[sea_orm(from_col = "holder_id")]
    owner: i32,
    #[encrypted]
    number: String,
}

#[dbcrypt::partial]
#[derive(DerivePartialModel)]
#[sea_orm(entity = "card::Entity")]
struct Unowned {
    #[encrypted]
    note: Option<String>,
}

#[derive(DerivePartialModel)]
#[sea_orm(entity = "holder::Entity")]
struct Nesting {
    #[sea_orm(nested)]
    card: Option<Owned>,
}

#[derive(FromQueryResult)]
struct Typed {
    number: card::decrypted::Number,
}

/// Card 2's number, by each path that can read it.
async fn readings(db: &DatabaseConnection) -> Vec<Result<String, DbErr>> {
    use card::Column::{HolderId, Number};
    let second = || card::Entity::find_by_id(2);
    let joined = || holder::Entity::find_by_id(8).find_also_related(card::Entity);
    let text = |json: &Json| json["number"].as_str().unwrap().to_owned();
    let loaded =
        holder::Entity::load().filter(holder::Column::Id.eq(8)).with(card::Entity).one(db).await;
    let aliased = second().select_only().column_as(Number, "number").column_as(HolderId, "who");
    let tuple = second()
        .select_only()
        .columns([HolderId, Number])
        .into_tuple::<(i32, card::decrypted::Number)>();
    let nesting =
        holder::Entity::find_by_id(8).left_join(card::Entity).into_partial_model::<Nesting>();
    vec![
        second().one(db).await.map(|card| card.unwrap().number),
        second().paginate(db, 5).fetch().await.map(|cards| cards[0].number.clone()),
        joined().one(db).await.map(|row| row.unwrap().1.unwrap().number),
        loaded.map(|holder| holder.unwrap().cards[0].number.clone()),
        second().into_partial_model::<Owned>().one(db).await.map(Option::unwrap).map(|card| {
            assert_eq!(card.owner, 8);
            card.number
        }),
        nesting.one(db).await.map(|row| row.unwrap().card.unwrap().number),
        second().into_model::<Typed>().one(db).await.map(|row| row.unwrap().number.into_inner()),
        tuple.one(db).await.map(|row| row.unwrap().1.into_inner()),
        second()
            .into_model::<DecryptedJson<card::Entity>>()
            .one(db)
            .await
            .map(|row| text(&row.unwrap())),
        aliased.into_decrypted_json().one(db).await.map(|row| text(&row.unwrap())),
        joined().into_decrypted_json().one(db).await.map(|row| text(&row.unwrap().1.unwrap())),
    ]
}

async fn a_copied_value_fails_on_every_read_path(db: TestDb) {
    with_cards(&db).await;
    for reading in Box::pin(readings(&db)).await {
        assert_eq!(reading.unwrap(), "4111-2");
    }
    steal(&db).await;
    for reading in Box::pin(readings(&db)).await {
        assert_unreadable(reading, Cause::WrongOwner);
    }
    assert_eq!(find(&db, 1).await.unwrap(), sample(1, 7));

    let replayed = by_the_format::seal(&db.key, "cards.number", "4111-old");
    db.bind("UPDATE cards SET number = ? WHERE id = 2", [replayed.into()]).await;
    for reading in Box::pin(readings(&db)).await {
        assert_unreadable(reading, Cause::Unbound);
    }
}

async fn a_projection_needs_the_owner(db: TestDb) {
    with_cards(&db).await;
    let (db, cause) = (db.db(), Cause::OwnerNotSelected);
    let alone = || card::Entity::find().select_only().column(card::Column::Number);
    assert_unreadable(
        alone().into_tuple::<card::decrypted::Number>().one(db).await.or_absent(),
        cause,
    );
    assert_unreadable(alone().into_model::<Typed>().one(db).await, cause);
    assert_unreadable(alone().into_model::<DecryptedJson<card::Entity>>().one(db).await, cause);
    assert_unreadable(alone().into_decrypted_json().one(db).await, cause);
    let unowned = card::Entity::find().into_partial_model::<Unowned>().one(db).await;
    assert_unreadable(unowned.map(|row| row.unwrap().note), cause);
    let twice = alone().column(card::Column::HolderId).column_as(card::Column::Id, "holder_id");
    assert_unreadable(twice.into_model::<Typed>().one(db).await, cause);
}

async fn every_write_path_binds(db: TestDb) {
    with_cards(&db).await;
    let active = |id, holder| sample(id, holder).into_active_model();
    card::Entity::insert_many([active(3, 9), active(4, 7), active(5, 8)])
        .exec(db.db())
        .await
        .unwrap();
    use card::Column::{HolderId, Id, Note, Number};
    let upsert = OnConflict::column(Id).update_columns([Number, HolderId, Note]).to_owned();
    card::Entity::insert_many([active(4, 9), active(6, 7)])
        .on_conflict(upsert)
        .exec(db.db())
        .await
        .unwrap();
    let changed = card::ActiveModel { number: Set("new".into()), ..active(5, 8) };
    changed.save(db.db()).await.unwrap();
    let for_all = card::ActiveModel {
        holder_id: Unchanged(7),
        note: Set(Some("seven".into())),
        ..Default::default()
    };
    card::Entity::update_many().set(for_all).filter(HolderId.eq(7)).exec(db.db()).await.unwrap();
    let all = card::Entity::find().order_by_asc(Id).all(db.db()).await.unwrap();
    let seven = |id| card::Model { note: Some("seven".into()), ..sample(id, 7) };
    let fifth = card::Model { number: "new".into(), ..sample(5, 8) };
    assert_eq!(all, [seven(1), sample(2, 8), sample(3, 9), sample(4, 9), fifth, seven(6)]);

    db.sql("DELETE FROM cards").await;
    let child = card::ActiveModel::builder().set_number("nested");
    let parent =
        holder::ActiveModel::builder().set_name("d").add_card(child).save(db.db()).await.unwrap();
    let child = card::ActiveModel::builder()
        .set_number("upwards")
        .set_holder(holder::ActiveModel::builder().set_name("e"));
    child.save(db.db()).await.unwrap();
    let all = card::Entity::find().order_by_asc(Id).all(db.db()).await.unwrap();
    assert_eq!([&all[0].number, &all[1].number], ["nested", "upwards"]);
    assert_eq!(all[0].holder_id, parent.id.unwrap());
}

async fn a_loaded_model_takes_its_values_to_a_new_owner(db: TestDb) {
    with_cards(&db).await;
    let mut loaded = find(&db, 1).await.unwrap().into_active_model();
    loaded.holder_id = Set(9);
    assert!(loaded.get(card::Column::Number).is_unchanged());
    assert_eq!(loaded.update(db.db()).await.unwrap(), sample(1, 9));

    let holder = holder::Entity::find_by_id(7)
        .one(db.db())
        .await
        .unwrap()
        .unwrap()
        .into_active_model()
        .into_ex();
    holder.add_card(find(&db, 2).await.unwrap().into_active_model()).save(db.db()).await.unwrap();
    assert_eq!(find(&db, 2).await.unwrap(), sample(2, 7));
}

async fn a_write_that_cannot_know_the_owner_is_refused(db: TestDb) {
    with_cards(&db).await;
    let before = db.rows("SELECT * FROM cards ORDER BY id").await;
    let ownerless = |id| card::ActiveModel {
        holder_id: NotSet,
        ..sample(id, 7).into_active_model().reset_all()
    };
    let cause = StatementError::NoOwner;
    assert_refused(ownerless(3).insert(db.db()).await, cause);
    assert_refused(ownerless(1).update(db.db()).await, cause);
    // The row before it has an owner.
    assert_refused(
        card::Entity::insert_many([sample(3, 7).into(), ownerless(4)]).exec(db.db()).await,
        cause,
    );
    assert_refused(
        card::Entity::update_many()
            .set(card::ActiveModel { id: NotSet, ..ownerless(1) })
            .exec(db.db())
            .await,
        cause,
    );
    // Looking at a model hands nothing over.
    assert!(sample(1, 7).into_active_model().reset_all().get(card::Column::Number).is_set());
    let bare = card::Column::Number.save_as(Expr::val("4111-1"));
    assert_refused(
        card::Entity::update_many().col_expr(card::Column::Number, bare).exec(db.db()).await,
        cause,
    );
    assert_eq!(db.rows("SELECT * FROM cards ORDER BY id").await, before);

    card::ActiveModel { id: Set(1), note: Set(None), ..Default::default() }
        .update(db.db())
        .await
        .unwrap();
}

async fn an_update_cannot_leave_a_value_behind(db: TestDb) {
    with_cards(&db).await;
    let (before, cause) =
        (db.rows("SELECT * FROM cards ORDER BY id").await, StatementError::OwnerDiffers);
    let moved = |holder_id| card::ActiveModel {
        id: Set(1),
        holder_id: Set(holder_id),
        ..Default::default()
    };
    assert_refused(moved(9).update(db.db()).await, cause);
    assert_refused(
        card::ActiveModel { number: Set("x".into()), ..moved(9) }.update(db.db()).await,
        cause,
    );
    assert_refused(card::Entity::update_many().set(moved(9).into_ex()).exec(db.db()).await, cause);
    // One row's values must not be written to all the others.
    let loaded = card::ActiveModel { holder_id: Set(9), ..sample(1, 7).into() };
    assert_refused(card::Entity::update_many().set(loaded).exec(db.db()).await, cause);
    let stale = || card::ActiveModel { number: Set("x".into()), ..sample(2, 7).into() };
    assert_refused(stale().update(db.db()).await, cause);
    assert_refused(card::Entity::update_many().set(stale()).exec(db.db()).await, cause);
    assert_eq!(moved(7).update(db.db()).await.unwrap(), sample(1, 7));
    assert_eq!(db.rows("SELECT * FROM cards ORDER BY id").await, before);

    db.sql("UPDATE cards SET note = NULL").await;
    let whole = card::ActiveModel { number: Set("x".into()), ..moved(9) };
    assert_eq!(whole.update(db.db()).await.unwrap().holder_id, 9);
}

/// Its owner's column has another name than the field.
#[dbcrypt::partial]
#[derive(DerivePartialModel)]
#[sea_orm(entity = "vault::Entity")]
struct Login {
    login: Option<String>,
    #[encrypted]
    blob: Option<Vec<u8>>,
}

async fn strings_and_uuids_own_values(db: TestDb) {
    db.create(vault::Entity).await;
    db.init(&[&db.key]).await;
    let vault = |id, login: &str| vault::Model {
        id: Uuid::from_u128(id),
        login: Some(login.into()),
        secret: format!("secret {id}"),
        blob: Some(vec![0, 0x80, 0]),
    };
    let all = [
        vault(1, "ada"),
        vault(2, "sixteen bytes é"),
        vault(3, "67E55044-10B1-426F-9247-BB680E5FE0C8"),
    ];
    vault::Entity::insert_many(all.clone().map(vault::ActiveModel::from))
        .exec(db.db())
        .await
        .unwrap();
    assert_eq!(
        vault::Entity::find().order_by_asc(vault::Column::Id).all(db.db()).await.unwrap(),
        all
    );
    assert_eq!(Verify::new().run(&db).await.unwrap().verified(), 6);

    let login =
        vault::Entity::find_by_id(all[0].id).into_partial_model::<Login>().one(db.db()).await;
    let Login { login, blob } = login.unwrap().unwrap();
    assert_eq!((&login, &blob), (&all[0].login, &all[0].blob));

    let first = || vault::ActiveModel { id: Set(all[0].id), ..Default::default() };
    let changed = vault::ActiveModel { secret: Set("other".into()), ..first() }
        .update(db.db())
        .await
        .unwrap();
    assert_eq!(changed.secret, "other");
    for login in [Some("Ada".into()), Some("ada ".into()), None] {
        let renamed = vault::ActiveModel { login: Set(login), ..first() };
        assert_refused(renamed.update(db.db()).await, StatementError::OwnerDiffers);
    }
    vault::ActiveModel { login: Set(Some("ada".into())), ..first() }.update(db.db()).await.unwrap();
    let orphan = vault::ActiveModel { login: Set(None), ..changed.into() };
    assert_refused(orphan.update(db.db()).await, StatementError::NoOwner);
    let renumbered = vault::ActiveModel { id: Set(Uuid::from_u128(9)), ..Default::default() };
    let update =
        vault::Entity::update_many().set(renumbered).filter(vault::Column::Login.eq("ada"));
    assert_refused(update.exec(db.db()).await, StatementError::OwnerDiffers);

    db.sql(r#"UPDATE vaults SET "loginName" = NULL WHERE "loginName" = 'ada'"#).await;
    assert_unreadable(vault::Entity::find().all(db.db()).await, Cause::WrongOwner);
}

pub mod locker {
    use sea_orm::entity::prelude::*;

    #[dbcrypt::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
    #[sea_orm(table_name = "lockers")]
    pub struct Model {
        #[sea_orm(primary_key)]
        pub login: String,
        #[encrypted(bound_to = "login")]
        pub code: String,
    }

    #[derive(Copy, Clone, Debug, EnumIter, DeriveRelation)]
    pub enum Relation {}

    impl ActiveModelBehavior for ActiveModel {}
}

async fn a_collation_does_not_make_two_owners_one(db: TestDb) {
    let (login, alike) = db.pick(
        ("text COLLATE NOCASE", "Zoë"),
        ("char(3)", "zoë "),
        ("varchar(8) CHARACTER SET latin1", "ZOE"),
    );
    db.sql(&format!("CREATE TABLE lockers (login {login} PRIMARY KEY, code text)")).await;
    db.init(&[&db.key]).await;
    let locker = |login: &str, code: &str| locker::ActiveModel {
        login: Set(login.into()),
        code: Set(code.into()),
    };
    locker("zoë", "1").insert(db.db()).await.unwrap();
    locker("zoë", "2").update(db.db()).await.unwrap();
    let before = db.rows("SELECT * FROM lockers").await;

    // PostgreSQL finds no row by that spelling.
    assert!(locker(alike, "3").update(db.db()).await.is_err());
    let respelled = locker::ActiveModel { code: NotSet, ..locker(alike, "") };
    let update = locker::Entity::update_many().set(respelled);
    assert_refused(update.exec(db.db()).await, StatementError::OwnerDiffers);
    assert_eq!(db.rows("SELECT * FROM lockers").await, before);
}

async fn an_unreadable_value_is_not_overwritten_by_a_move(db: TestDb) {
    with_cards(&db).await;
    let note = db.value("SELECT note FROM cards WHERE id = 1").await;
    db.bind("UPDATE cards SET note = ? WHERE id = 2", [note.clone().into()]).await;
    let loaded = find(&db, 2).await.unwrap();
    assert_eq!(loaded.note, None);
    let moved = card::ActiveModel { holder_id: Set(9), ..loaded.into() };
    assert_refused(moved.update(db.db()).await, StatementError::OwnerDiffers);
    assert_eq!(db.value("SELECT note FROM cards WHERE id = 2").await, note);
}

#[tokio::test]
async fn a_mock_sees_the_statements_of_a_plain_entity() {
    let mock = sea_orm::MockDatabase::new(sea_orm::DbBackend::Postgres)
        .append_query_results([[sample(1, 9)]]);
    let db = dbcrypt::testing::mock(mock);
    let moved = card::ActiveModel { holder_id: Set(9), ..sample(1, 7).into() };
    assert_eq!(moved.update(&db).await.unwrap(), sample(1, 9));
    let log = db.into_transaction_log();
    assert!(log[0].statements()[0].sql.starts_with(r#"UPDATE "cards" SET "holder_id" = $1 WHERE"#));
}
