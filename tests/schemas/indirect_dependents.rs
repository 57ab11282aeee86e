//! What uses a column from elsewhere, or through other objects, and what only seems to.

use crate::operations::adopting::encrypt;
use crate::prelude::*;
use crate::schemas::dependents::{EMAILS, PLAIN, people};

database_tests!(also(oracle_mysql, postgres13, postgres18);
    a_view_of_a_view_is_named,
    a_trigger_that_copies_through_a_view_is_refused,
    a_function_that_a_trigger_calls_is_read: postgres | mysql,
    what_keeps_or_decides_by_plaintext_is_refused: postgres,
    code_that_builds_its_statements_stops_only_encrypt: postgres,
    a_word_that_only_looks_like_the_column_stops_nothing,
    an_obstacle_has_a_code_and_fields,
);

/// Asserts that `name` stands in the way of encrypting `people.email`, and that nothing changed.
async fn assert_in_the_way(db: &TestDb, name: &str) -> ObstacleReport {
    let obstacle = refusal(encrypt("people.email").run(db).await, "dependent");
    assert_eq!(
        (obstacle.fields["name"].as_str(), obstacle.allow.as_deref()),
        (Some(name), Some(name))
    );
    assert_eq!(db.rows(EMAILS).await, PLAIN);
    obstacle
}

async fn a_view_of_a_view_is_named(db: TestDb) {
    people(&db, "").await;
    db.sql("CREATE VIEW contacts AS SELECT id, email AS address FROM people").await;
    db.sql("CREATE VIEW mailing AS SELECT address FROM contacts; CREATE VIEW numbers AS SELECT id FROM people").await;
    let report = encrypt("people.email").run(&db).await.unwrap().to_string();
    assert_has(&report, &["view contacts", "view mailing"]);
    assert!(!report.contains("numbers"), "{report}");
}

async fn a_trigger_that_copies_through_a_view_is_refused(db: TestDb) {
    people(&db, "").await;
    db.sql("CREATE TABLE history (was text); CREATE VIEW contacts AS SELECT id, email AS address FROM people").await;
    db.running_trigger(
        "remember",
        "UPDATE",
        "people",
        "INSERT INTO history SELECT address FROM contacts",
    )
    .await;
    assert_in_the_way(&db, "remember").await;
    assert_eq!(db.count("history").await, 0);
}

async fn a_function_that_a_trigger_calls_is_read(db: TestDb) {
    people(&db, "").await;
    db.sql("CREATE TABLE history (was text)").await;
    let routines = db.pick(
        ["", ""],
        [
            "CREATE FUNCTION copy_row(int) RETURNS void LANGUAGE sql AS 'INSERT INTO history SELECT to_jsonb(people) FROM people WHERE id = $1'",
            "CREATE FUNCTION pass_on(int) RETURNS void LANGUAGE plpgsql AS 'BEGIN PERFORM copy_row($1); END'",
        ],
        [
            "CREATE PROCEDURE copy_row(n int) INSERT INTO history SELECT email FROM people WHERE id = n",
            "CREATE PROCEDURE pass_on(n int) CALL copy_row(n)",
        ],
    );
    for routine in routines {
        db.sql(routine).await;
    }
    let call = format!("{} pass_on(OLD.id)", db.pick("", "PERFORM", "CALL"));
    db.running_trigger("remember", "UPDATE", "people", &call).await;
    assert_in_the_way(&db, "remember").await;
    assert_eq!(db.count("history").await, 0);
}

async fn what_keeps_or_decides_by_plaintext_is_refused(db: TestDb) {
    people(&db, "").await;
    db.sql("CREATE TABLE orders (id integer PRIMARY KEY); CREATE VIEW contacts AS SELECT id, email AS address FROM people").await;
    db.sql("ALTER TABLE people REPLICA IDENTITY FULL").await;
    // Publications have row filters from PostgreSQL 15.
    let has_filters =
        db.value("SELECT current_setting('server_version_num')::int / 150000").await != "0";
    for (name, statement) in [
        ("nightly", "CREATE MATERIALIZED VIEW nightly AS SELECT * FROM contacts"),
        ("whole", "CREATE MATERIALIZED VIEW whole AS SELECT to_jsonb(people) FROM people"),
        (
            "own",
            "CREATE POLICY own ON orders USING (id IN (SELECT id FROM people WHERE email = current_user))",
        ),
        (
            "far",
            "CREATE POLICY far ON orders USING (id IN (SELECT id FROM contacts WHERE address = current_user))",
        ),
        ("some_rows", "CREATE PUBLICATION some_rows FOR TABLE people WHERE (email <> 'x')"),
    ] {
        if name == "some_rows" && !has_filters {
            continue;
        }
        db.sql(statement).await;
        let obstacle = assert_in_the_way(&db, name).await;
        db.sql(obstacle.fields["remedy"].as_str().unwrap()).await;
    }
    encrypt("people.email").run(&db).await.unwrap();
}

async fn code_that_builds_its_statements_stops_only_encrypt(db: TestDb) {
    people(&db, "").await;
    db.running_trigger("dynamic", "UPDATE", "people", "EXECUTE 'SELECT ' || NEW.id").await;
    assert_has(&assert_in_the_way(&db, "dynamic").await.message, &["builds its statements"]);
    encrypt("people.email").allow("dynamic").run(&db).await.unwrap();
    let (new, _) = db.rotate().await;
    db.assert_under("people", "email", &new).await;
}

async fn a_word_that_only_looks_like_the_column_stops_nothing(db: TestDb) {
    // The columns are named like a type, a function, a string and another table's column.
    db.sql(
        "CREATE TABLE messages (id integer PRIMARY KEY, state varchar(10), \"text\" text, \"lower\" text, draft text, body text,
            CONSTRAINT known CHECK (lower(state) IN ('draft', 'sent')));
         CREATE TABLE log (body text);
         INSERT INTO messages VALUES (1, 'sent', 'a', 'b', 'c', 'd')",
    )
    .await;
    db.running_trigger(
        "logs",
        "UPDATE",
        "messages",
        "/* not NEW.draft */ INSERT INTO log (body) VALUES ('draft')",
    )
    .await;
    let all = encrypt("messages.text")
        .column("messages.lower")
        .column("messages.draft")
        .column("messages.body");
    assert_eq!(all.run(&db).await.unwrap().changed(), 4);
}

async fn an_obstacle_has_a_code_and_fields(db: TestDb) {
    people(&db, ", CONSTRAINT long_enough CHECK (length(email) > 3)").await;
    let error = encrypt("people.email").column("people.nope").run(&db).await.unwrap_err();
    let found: Vec<_> = (error.obstacles().iter())
        .map(|own| {
            format!(
                "{} {} {:?} {}",
                own.code, own.fields["column"]["column"], own.allow, own.blocks
            )
        })
        .collect();
    assert_eq!(
        found,
        [r#"no_column "nope" None true"#, r#"dependent "email" Some("long_enough") true"#]
    );
    // One that was allowed is still reported.
    let report = encrypt("people.email").allow("long_enough").run(&db).await.unwrap();
    assert!(report.obstacles.iter().any(|own| own.code == "dependent" && !own.blocks));
}
