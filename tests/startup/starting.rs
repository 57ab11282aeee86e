use dbcrypt::{Error, Key};
use futures_util::future::join_all;
use sea_orm::Database;

use crate::keys::key_spellings::TWINS;
use crate::prelude::*;

database_tests!(
    many_servers_start_at_once,
    keys_must_fit_the_database,
    a_wrong_key_with_the_right_checksum_is_refused,
    a_rename_points_to_label,
    a_role_without_ddl_rights_starts: postgres | mysql,
    the_read_only_form_writes_nothing,
    foreign_state_is_refused,
    keys_reload_without_a_restart,
    an_encrypted_foreign_key_is_refused: sqlite,
);

crate::entity!(before, "old_name", { #[encrypted] pub token: String });
crate::entity!(renamed, "new_name", { #[encrypted] pub token: String });
crate::entity!(labelled, "labelled", { #[encrypted(label = "old_name.token")] pub secret: String });

mod joined {
    use sea_orm::entity::prelude::*;

    #[dbcrypt::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
    #[sea_orm(table_name = "joined")]
    pub struct Model {
        #[sea_orm(primary_key)]
        pub id: i32,
        #[encrypted]
        pub parent_id: i32,
    }

    #[derive(Copy, Clone, Debug, EnumIter, DeriveRelation)]
    pub enum Relation {
        #[sea_orm(belongs_to = "Entity", from = "Column::ParentId", to = "Column::Id")]
        Parent,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

async fn many_servers_start_at_once(db: TestDb) {
    let servers = (0..8).map(|_| {
        with_keys(db.keys(), async { dbcrypt::init(&db.connect().await, db.keys()).await })
    });
    join_all(servers).await.into_iter().for_each(Result::unwrap);
    assert_eq!(db.rows("SELECT checksum FROM dbcrypt_keys").await, [db.key.checksum().to_string()]);
    assert_eq!(db.rows("SELECT version FROM dbcrypt_schema").await, ["1"]);
    assert_eq!(db.count("dbcrypt_columns").await, dbcrypt::registry::fields().len() as u64);
    assert_eq!(
        db.value("SELECT label FROM dbcrypt_columns WHERE table_name = 'labelled'").await,
        "old_name.token"
    );
}

async fn keys_must_fit_the_database(db: TestDb) {
    db.with_links(1).await;
    let other = key();
    let error = assert_fails(
        dbcrypt::init(&db, ring(&[&other])).await,
        &[db.key.checksum().as_str(), "DBCRYPT_KEYS"],
    );
    assert!(matches!(error, Error::MissingKey { .. }));
    // Neither a refused key nor a staged one becomes needed, and the keys in force stay.
    assert!(link::Entity::find().one(db.db()).await.is_ok());
    db.init(&[&db.key, &other]).await;
    db.init(&[&db.key]).await;

    let (new, _) = db.rotate().await;
    assert!(matches!(
        dbcrypt::init(&db, ring(&[&db.key, &new])).await,
        Err(Error::RetiredKey { .. })
    ));
    db.init(&[&new, &db.key]).await;
}

async fn a_wrong_key_with_the_right_checksum_is_refused(db: TestDb) {
    let [right, wrong] = TWINS.map(|text| text.parse::<Key>().unwrap());
    db.init(&[&right]).await;
    assert!(matches!(dbcrypt::init(&db, wrong.into()).await, Err(Error::WrongKey { .. })));
}

async fn a_rename_points_to_label(db: TestDb) {
    db.create(before::Entity).await;
    db.init(&[&db.key]).await;
    before::Model { id: 1, token: "t".into() }.into_active_model().insert(db.db()).await.unwrap();

    db.sql("ALTER TABLE old_name RENAME TO new_name").await;
    let hint = [r#"#[encrypted(label = "old_name.token")]"#, "new_name.token"];
    assert_fails(dbcrypt::init(&db, db.keys()).await, &hint);
    assert_fails(RotateKeys::new("test").run(&db).await, &hint);
    assert_fails(PurgeUnreadable::new("test").run(&db).await, &hint);
    assert!(renamed::Entity::find().one(db.db()).await.is_err());

    db.sql("ALTER TABLE new_name RENAME TO labelled; ALTER TABLE labelled RENAME COLUMN token TO secret").await;
    db.rotate().await;
    assert_eq!(labelled::Entity::find().one(db.db()).await.unwrap().unwrap().secret, "t");
}

async fn a_role_without_ddl_rights_starts(db: TestDb) {
    db.create(link::Entity).await;
    CreateStateTables::new("test").up(&SchemaManager::new(db.plain())).await.unwrap();
    let (role, url) = db.role().await;
    let everything = db.pick("", "ALL TABLES IN SCHEMA public", "*");
    db.sql(&format!("GRANT SELECT, INSERT, UPDATE, DELETE ON {everything} TO {role}")).await;
    let limited = Database::connect(url).await.unwrap();
    dbcrypt::init(&limited, db.keys()).await.unwrap();
    link::sample(1).into_active_model().insert(&limited).await.unwrap();
    db.assert_links(1, &[&db.key]).await;
}

async fn the_read_only_form_writes_nothing(db: TestDb) {
    assert_fails(dbcrypt::init_read_only(&db, db.keys()).await, &["state tables do not exist"]);
    with_keys(db.keys(), db.with_links(1)).await;
    let url = if db.pick(true, false, false) {
        db.url.replace("mode=rwc", "mode=ro")
    } else {
        let (role, url) = db.role().await;
        db.sql(&format!(
            "GRANT SELECT ON {} TO {role}",
            db.pick("", "ALL TABLES IN SCHEMA public", "*")
        ))
        .await;
        url
    };
    let replica = Database::connect(url).await.unwrap();
    assert!(matches!(
        dbcrypt::init_read_only(&replica, key().into()).await,
        Err(Error::MissingKey { .. })
    ));
    dbcrypt::init_read_only(&replica, db.keys()).await.unwrap();
    assert_eq!(link::Entity::find().all(&replica).await.unwrap(), [link::sample(1)]);
    assert_eq!(db.count("dbcrypt_instances").await, 0);
}

async fn foreign_state_is_refused(db: TestDb) {
    db.sql("CREATE TABLE dbcrypt_keys (number integer PRIMARY KEY, test text)").await;
    assert_fails(dbcrypt::init(&db, db.keys()).await, &["another program", "RENAME TO"]);
    db.sql("ALTER TABLE dbcrypt_keys RENAME TO coder_dbcrypt_keys").await;
    db.init(&[&db.key]).await;
    db.sql("UPDATE dbcrypt_schema SET version = 2").await;
    assert_fails(dbcrypt::init(&db, db.keys()).await, &["version 2", "upgrade"]);
}

async fn keys_reload_without_a_restart(db: TestDb) {
    assert_fails(dbcrypt::reload(db.keys()).await, &["init"]);
    db.with_links(2).await;
    let new = key();
    assert!(matches!(dbcrypt::reload(ring(&[&new])).await, Err(Error::MissingKey { .. })));
    dbcrypt::reload(ring(&[&new, &db.key])).await.unwrap();
    link::sample(3).into_active_model().insert(db.db()).await.unwrap();
    assert_eq!(db.count_under("user_links", "oauth_access_token", &new).await, 1);
    RotateKeys::new("test").run(&db).await.unwrap();
    dbcrypt::reload(ring(&[&new])).await.unwrap();
    assert_eq!(link::Entity::find().all(db.db()).await.unwrap().len(), 3);
    assert_eq!(
        db.rows("SELECT held_keys FROM dbcrypt_instances").await,
        [new.checksum().to_string()]
    );
}

async fn an_encrypted_foreign_key_is_refused(db: TestDb) {
    db.create(joined::Entity).await;
    assert_fails(dbcrypt::init(&db, db.keys()).await, &["joined.parent_id", "relation"]);
}
