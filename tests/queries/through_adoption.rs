//! Writes, lookups and uniqueness at each step of an adoption.

use dbcrypt::{Init, KeyScope, StatementError};
use serde_json::json;

use crate::prelude::*;

database_tests!(also(oracle_mysql, postgres13);
    a_lookup_fails_until_its_column_is_adopted,
    no_duplicate_gets_in_beside_plaintext,
    a_unique_expression_is_refused_or_pinned,
    a_column_that_ignores_case_is_refused,
    other_types_are_adopted_with_no_failed_request,
    the_altered_column_has_room_for_any_old_value,
    a_lookup_never_misses_a_new_key,
    a_value_in_another_spelling_is_an_error,
);

crate::entity!(strict, "strict_logins", { #[encrypted(searchable)] pub email: String });
crate::entity!(folding, "folding_logins", {
    #[encrypted(searchable, lowercase, accept_plaintext)] #[sea_orm(unique)] pub email: String
});
crate::entity!(typed, "typed_facts", {
    #[encrypted(searchable, accept_plaintext, write_plaintext)] pub born: Date,
    #[encrypted(accept_plaintext, write_plaintext)] pub height: Option<i32>,
    #[encrypted(accept_plaintext, write_plaintext)] pub facts: Json,
});
crate::entity!(code_as_text, "codes_as_text", { #[encrypted(searchable, label = "codes.code")] pub code: String });
crate::entity!(code_as_number, "codes", { #[encrypted(searchable)] pub code: i64 });

fn login(id: i32, email: &str) -> strict::ActiveModel {
    strict::Model { id, email: email.into() }.into_active_model()
}

async fn logins(db: &TestDb, email: &str) -> Result<u64, DbErr> {
    strict::Entity::find().filter(strict::Column::Email.eq(email)).count(db.db()).await
}

async fn a_lookup_fails_until_its_column_is_adopted(db: TestDb) {
    db.sql("CREATE TABLE strict_logins (id integer PRIMARY KEY, email text); INSERT INTO strict_logins VALUES (1, 'a')").await;
    db.init(&[&db.key]).await;
    assert_refused(logins(&db, "a").await, StatementError::NotAdopted);
    EncryptColumns::new("test").column("strict_logins.email").run(&db).await.unwrap();
    assert_eq!(logins(&db, "a").await.unwrap(), 1);
}

async fn no_duplicate_gets_in_beside_plaintext(db: TestDb) {
    let exact = db.pick("", "", "COLLATE utf8mb4_bin");
    db.sql(&format!("CREATE TABLE folding_logins (id integer PRIMARY KEY, email varchar(512) {exact} NOT NULL UNIQUE)")).await;
    db.sql("INSERT INTO folding_logins VALUES (1, 'Pat@Example.test')").await;
    db.init(&[&db.key]).await;
    let add = async |id, email: &str| {
        folding::Model { id, email: email.into() }.into_active_model().insert(db.db()).await
    };
    let holds = async |email: &str| {
        for spelling in [email.into(), email.to_lowercase(), email.to_uppercase()] {
            assert_duplicate(add(9, &spelling).await);
            let found = folding::Entity::find().filter(folding::Column::Email.eq(spelling));
            assert_eq!(found.count(db.db()).await.unwrap(), 1);
            let others = folding::Entity::find()
                .filter(folding::Column::Id.gt(0))
                .filter(folding::Column::Email.ne(email));
            assert_eq!(others.count(db.db()).await.unwrap(), db.count("folding_logins").await - 1);
        }
    };
    holds("Pat@Example.test").await;
    add(2, "Kim@Example.test").await.unwrap();
    holds("Kim@Example.test").await;
    let encrypt =
        async || EncryptColumns::new("test").column("folding_logins.email").run(&db).await.unwrap();
    encrypt().await;
    // A program without the attribute is still running.
    db.sql("INSERT INTO folding_logins VALUES (3, 'Late@Example.test')").await;
    assert!(add(9, "late@example.test").await.is_err());
    eventually(async || add(4, "other@example.test").await.is_ok()).await;
    holds("Late@Example.test").await;
    holds("Pat@Example.test").await;
    encrypt().await;
    holds("Late@Example.test").await;
    db.assert_under("folding_logins", "email", &db.key).await;
}

async fn a_unique_expression_is_refused_or_pinned(db: TestDb) {
    db.sql("CREATE TABLE strict_logins (id integer PRIMARY KEY, email varchar(512) NOT NULL)")
        .await;
    let index = "CREATE UNIQUE INDEX live ON strict_logins (lower(email))";
    db.sql(db.pick(index, index, "ALTER TABLE strict_logins ADD live varchar(512) AS (lower(email)) VIRTUAL, ADD UNIQUE live (live)")).await;
    assert_fails(
        dbcrypt::init(&db, db.keys()).await,
        &["live", "strict_logins.email", "lowercase"],
    );
    Init::new().allow("live").run(&db, db.keys()).await.unwrap();
    login(1, "a").insert(db.db()).await.unwrap();
    Init::new().allow("live").run(&db, ring(&[&key(), &db.key])).await.unwrap();
    assert_duplicate(login(2, "a").insert(db.db()).await);
}

async fn a_column_that_ignores_case_is_refused(db: TestDb) {
    db.sql(db.pick("SELECT 1", "CREATE EXTENSION citext", "SELECT 1")).await;
    let column =
        db.pick("text COLLATE NOCASE", "citext", "varchar(700) COLLATE utf8mb4_general_ci");
    db.sql(&format!("CREATE TABLE strict_logins (id integer PRIMARY KEY, email {column}); INSERT INTO strict_logins VALUES (1, 'Pat')")).await;
    let encrypt = EncryptColumns::new("test").column("strict_logins.email").keys(db.keys());
    assert_fails(encrypt.run(&db).await, &["another case", "lowercase"]);
    assert_eq!(db.value("SELECT concat(email, '') FROM strict_logins").await, "Pat");
}

async fn other_types_are_adopted_with_no_failed_request(db: TestDb) {
    let json = db.pick("json_text", "jsonb", "json");
    db.sql(&format!("CREATE TABLE typed_facts (id integer PRIMARY KEY, born date NOT NULL, height integer, facts {json} NOT NULL)")).await;
    db.init(&[&db.key]).await;
    let row = |id| typed::Model {
        id,
        born: "2024-02-29".parse().unwrap(),
        height: (id % 2 == 1).then_some(170 + id),
        facts: json!({ "a": [id] }),
    };
    let serve = async |id| {
        assert_eq!(row(id).into_active_model().insert(db.db()).await.unwrap(), row(id));
        let found =
            typed::Entity::find().filter(typed::Column::Born.eq(row(id).born)).order_by_id_asc();
        assert_eq!(found.all(db.db()).await.unwrap(), (1..=id).map(row).collect::<Vec<_>>());
    };
    serve(1).await;
    serve(2).await;
    let to_text = ["born", "height", "facts"].map(|name| match db.backend() {
        sea_orm::DbBackend::Postgres => format!("ALTER {name} TYPE text"),
        _ => format!("MODIFY {name} text"),
    });
    if db.pick(false, true, true) {
        db.sql(&format!("ALTER TABLE typed_facts {}", to_text.join(", "))).await;
    }
    serve(3).await;
    db.init(&[&db.key]).await;
    serve(4).await;
    assert_eq!(db.count("typed_facts WHERE born = '2024-02-29'").await, 4);
}

async fn the_altered_column_has_room_for_any_old_value(db: TestDb) {
    db.sql("CREATE TABLE titles (id integer PRIMARY KEY, title varchar(255)); CREATE INDEX by_title ON titles (title)").await;
    db.sql("INSERT INTO titles VALUES (1, 'short')").await;
    let encrypt =
        || EncryptColumns::new("test").column("titles.title").keys(db.keys()).alter_columns();
    encrypt().run(&db).await.unwrap();
    db.bind("INSERT INTO titles VALUES (2, ?)", ["🦀".repeat(255).into()]).await;
    encrypt().run(&db).await.unwrap();
    db.assert_under("titles", "title", &db.key).await;
    let declared = "SELECT column_type FROM information_schema.columns WHERE table_schema = DATABASE() AND column_name = 'title'";
    assert!(db.pick(true, true, false) || db.value(declared).await == "longtext");
}

async fn a_lookup_never_misses_a_new_key(db: TestDb) {
    db.create(strict::Entity).await;
    let old = KeyScope::open(&db, db.keys()).await.unwrap();
    let new = KeyScope::open(&db, ring(&[&key(), &db.key])).await.unwrap();
    new.run(async { login(1, "a").insert(db.db()).await }).await.unwrap();
    assert_refused(old.run(logins(&db, "a")).await, StatementError::KeyMissing);
    assert_eq!(new.run(logins(&db, "a")).await.unwrap(), 1);
}

async fn a_value_in_another_spelling_is_an_error(db: TestDb) {
    db.create(code_as_text::Entity).await;
    db.create(code_as_number::Entity).await;
    db.init(&[&db.key]).await;
    for (id, code) in [(1, "7"), (2, "007")] {
        code_as_text::Model { id, code: code.into() }
            .into_active_model()
            .insert(db.db())
            .await
            .unwrap();
    }
    db.db().execute_unprepared("INSERT INTO codes SELECT * FROM codes_as_text").await.unwrap();
    let read = async |id| {
        code_as_number::Entity::find_by_id(id).one(db.db()).await.map(|row| row.unwrap().code)
    };
    assert_eq!(read(1).await.unwrap(), 7);
    crate::fields::binding::assert_unreadable(read(2).await, dbcrypt::Cause::OtherSpelling);
    Init::new().allow("other-spellings").run(&db, db.keys()).await.unwrap();
    assert_eq!(read(2).await.unwrap(), 7);
}
