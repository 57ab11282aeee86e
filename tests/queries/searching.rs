use sea_orm::{QueryTrait, Statement};

use crate::prelude::*;

database_tests!(
    lookups_work_as_written,
    lookups_use_the_index,
    lookups_span_keys_and_plaintext,
    case_insensitive_lookup_by_a_folded_column,
    switching_it_on_is_a_rotation,
    switching_it_off_is_a_rotation,
);

crate::entity!(device, "devices", { #[encrypted(searchable, accept_plaintext)] pub serial: Uuid });

mod member {
    use sea_orm::entity::prelude::*;

    #[dbcrypt::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
    #[sea_orm(table_name = "members")]
    pub struct Model {
        #[sea_orm(primary_key)]
        pub id: i32,
        #[encrypted]
        pub email: String,
        #[encrypted(searchable)]
        #[sea_orm(unique)]
        pub email_folded: String,
    }

    #[derive(Copy, Clone, Debug, EnumIter, DeriveRelation)]
    pub enum Relation {}

    #[async_trait::async_trait]
    impl ActiveModelBehavior for ActiveModel {
        async fn before_save<C: ConnectionTrait>(mut self, _: &C, _: bool) -> Result<Self, DbErr> {
            if let sea_orm::ActiveValue::Set(email) = &self.email {
                self.email_folded = sea_orm::Set(email.to_lowercase());
            }
            Ok(self)
        }
    }
}

pub fn email(n: impl std::fmt::Display) -> String {
    format!("user{n}@example.com")
}

pub async fn with_users(db: &TestDb, rows: i64) {
    db.create(user::Entity).await;
    db.init(&[&db.key]).await;
    let users: Vec<_> = (1..=rows)
        .map(|n| user::ActiveModel { phone: Set(Some(n / 2)), ..user::new(&email(n)) })
        .collect();
    for users in users.chunks(100) {
        user::Entity::insert_many(users.to_vec()).exec(db.db()).await.unwrap();
    }
}

async fn ids(db: &TestDb, filter: Expr) -> Result<Vec<i32>, DbErr> {
    Ok(user::Entity::find()
        .filter(filter)
        .order_by_id_asc()
        .all(db.db())
        .await?
        .iter()
        .map(|user| user.id)
        .collect())
}

async fn lookups_work_as_written(db: TestDb) {
    with_users(&db, 4).await;
    assert_eq!(db.count("(SELECT DISTINCT phone FROM users) phones").await, 3);
    let (column, pair) = (user::Column::Email, || [email(1), email(3)]);
    for (filter, expected) in [
        (column.eq(email(2)), vec![2]),
        (column.eq(email(2).to_uppercase()), vec![]),
        (column.ne(email(2)), vec![1, 3, 4]),
        (column.is_in(pair()), vec![1, 3]),
        (column.is_not_in(pair()), vec![2, 4]),
        (column.eq_any(pair()), vec![1, 3]),
        (column.ne_all(pair()), vec![2, 4]),
        (column.is_in(Vec::<String>::new()), vec![]),
        (user::COLUMN.email.eq(email(4)), vec![4]),
        (user::COLUMN.phone.is_in([1, 2]), vec![2, 3, 4]),
        (user::Column::Phone.eq(1_u8), vec![2, 3]),
    ] {
        assert!(!format!("{filter:?}").contains("example.com"));
        assert_eq!(ids(&db, filter).await.unwrap(), expected);
    }
    assert_fails(ids(&db, column.like("%@%")).await, &["dbcrypt_error_operator"]);
    assert_fails(
        ids(&db, user::Column::Phone.eq("one")).await,
        &["dbcrypt_error_value_of_wrong_type"],
    );
    assert_eq!(user::Entity::find_by_email(email(3)).one(db.db()).await.unwrap().unwrap().id, 3);
    assert_eq!(
        user::Entity::delete_by_email(email(3)).exec(db.db()).await.unwrap().rows_affected,
        1
    );
}

async fn lookups_use_the_index(db: TestDb) {
    with_users(&db, 1000).await;
    db.promote().await;
    db.sql(db.pick("ANALYZE", "ANALYZE users", "ANALYZE TABLE users")).await;
    for (filter, index) in [
        (
            user::Column::Email.eq(email(5)),
            db.pick("USING INDEX sqlite_autoindex_users", "users_email_key", "range|email|email"),
        ),
        (
            user::Column::Phone.is_in([5, 6]),
            db.pick(
                "USING INDEX idx-users-phone",
                "idx-users-phone",
                "range|idx-users-phone|idx-users-phone",
            ),
        ),
    ] {
        let Statement { sql, .. } = Statement::from_string(
            db.backend(),
            user::Entity::find().filter(filter).build(db.backend()).to_string(),
        );
        let explain = format!("{} {sql}", db.pick("EXPLAIN QUERY PLAN", "EXPLAIN", "EXPLAIN"));
        let rows = db.query_all_raw(Statement::from_string(db.backend(), explain)).await.unwrap();
        let cells = rows.iter().flat_map(|row| {
            (0..row.column_names().len()).filter_map(|at| row.try_get_by_index::<String>(at).ok())
        });
        assert_has(&cells.collect::<Vec<_>>().join("|"), &[index]);
    }
}

async fn lookups_span_keys_and_plaintext(db: TestDb) {
    let serial = Uuid::from_u128(7);
    db.sql("CREATE TABLE devices (id integer PRIMARY KEY, serial text)").await;
    // As SeaORM stored it, after the `ALTER` that the other two need.
    db.bind(
        "INSERT INTO devices VALUES (1, ?)",
        [db.pick(serial.into(), serial.to_string().into(), serial.to_string().into())],
    )
    .await;
    db.init(&[&db.key]).await;
    let insert = |id| device::Model { id, serial }.into_active_model().insert(db.db());
    insert(2).await.unwrap();
    db.promote().await;
    insert(3).await.unwrap();
    let found = |filter| device::Entity::find().filter(filter).count(db.db());
    assert_eq!(db.count("(SELECT DISTINCT serial FROM devices) forms").await, 3);
    assert_eq!(
        (
            found(device::Column::Serial.eq(serial)).await,
            found(device::Column::Serial.ne(serial)).await
        ),
        (Ok(3), Ok(0))
    );

    EncryptColumns::new("test").column("devices.serial").run(&db).await.unwrap();
    RotateKeys::new("test").run(&db).await.unwrap();
    assert_eq!(db.count("(SELECT DISTINCT serial FROM devices) forms").await, 1);
    assert_eq!(found(device::Column::Serial.eq(serial.to_string())).await, Ok(3));
}

async fn case_insensitive_lookup_by_a_folded_column(db: TestDb) {
    db.create(member::Entity).await;
    db.init(&[&db.key]).await;
    let join = |email: &str| {
        member::ActiveModel { email: Set(email.into()), ..Default::default() }.insert(db.db())
    };
    join("Åsa@Example.com").await.unwrap();
    assert!(join("åsa@example.COM").await.is_err());
    let found = member::Entity::find()
        .filter(member::Column::EmailFolded.eq("ÅSA@EXAMPLE.COM".to_lowercase()))
        .one(db.db())
        .await;
    assert_eq!(found.unwrap().unwrap().email, "Åsa@Example.com");
}

async fn switching_it_on_is_a_rotation(db: TestDb) {
    // As the previous version of the application left it.
    db.sql(&format!("CREATE TABLE users (id integer PRIMARY KEY, name text, email varchar(200), phone text); INSERT INTO users VALUES (1, 'n', '{}', NULL)", email(1))).await;
    EncryptColumns::new("test").column("users.email").catalog_only().run(&db).await.unwrap();
    db.sql("CREATE UNIQUE INDEX one_email ON users (email)").await;

    let logs = Logs::capture();
    db.init(&[&db.key]).await;
    assert_has(&logs.text(), &["WARN", "users.email, so it needs a rotation"]);
    assert!(Status::new().run(&db).await.unwrap().columns[0].needs_rotation);
    let duplicate = || user::ActiveModel { id: Set(2), ..user::new(&email(1)) }.insert(db.db());
    assert_fails(
        ids(&db, user::Column::Email.eq(email(1))).await,
        &["dbcrypt_error_rotation_needed"],
    );
    assert_fails(duplicate().await, &["dbcrypt_error_rotation_needed"]);

    assert_eq!(RotateKeys::new("test").run(&db).await.unwrap().changed(), 1);
    assert_eq!(ids(&db, user::Column::Email.eq(email(1))).await.unwrap(), [1]);
    assert!(matches!(
        duplicate().await.unwrap_err().sql_err(),
        Some(SqlErr::UniqueConstraintViolation(_))
    ));
}

async fn switching_it_off_is_a_rotation(db: TestDb) {
    db.create(link::Entity).await;
    db.sql("INSERT INTO user_links VALUES (1, 'p', 'same', NULL), (2, 'p', 'same', NULL)").await;
    EncryptColumns::new("test")
        .column("user_links.oauth_access_token")
        .searchable()
        .catalog_only()
        .run(&db)
        .await
        .unwrap();
    let distinct = "(SELECT DISTINCT oauth_access_token FROM user_links) forms";
    assert_eq!(db.count(distinct).await, 1);

    let logs = Logs::capture();
    db.init(&[&db.key]).await;
    assert_has(&logs.text(), &["user_links.oauth_access_token, so it needs a rotation"]);
    assert_eq!(
        link::Entity::find().one(db.db()).await.unwrap().unwrap().oauth_access_token,
        "same"
    );
    RotateKeys::new("test").run(&db).await.unwrap();
    assert_eq!(
        (db.count(distinct).await, db.count("dbcrypt_columns WHERE pending <> 0").await),
        (2, 0)
    );
}
