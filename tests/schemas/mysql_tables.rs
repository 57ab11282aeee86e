//! MySQL's character sets, defaults and storage engines stop nothing.

use crate::operations::adopting::encrypt;
use crate::prelude::*;

database_tests!(also(oracle_mysql); a_checked_write_is_converted_to_a_wide_character_set: mysql);
database_tests!(also(oracle_mysql);
    any_character_set_goes_there_and_back: mysql,
    a_binary_default_stops_nothing: mysql,
    another_engines_table_is_searched: mysql,
);

async fn any_character_set_goes_there_and_back(db: TestDb) {
    let sets = ["ucs2", "utf16", "utf16le", "utf32", "latin1", "utf8mb3", "gbk"];
    let columns = sets.map(|set| format!("in_{set} text CHARACTER SET {set}"));
    db.sql(&format!("CREATE TABLE t (id integer PRIMARY KEY, {})", columns.join(", "))).await;
    db.sql(&format!("INSERT INTO t VALUES (1{})", ", 'café'".repeat(sets.len()))).await;
    let stored = format!("SELECT {} FROM t", sets.map(|set| format!("hex(in_{set})")).join(", "));
    let before = db.rows(&stored).await;
    let all =
        sets.iter().fold(EncryptColumns::new("test"), |all, set| all.column(format!("t.in_{set}")));
    assert_eq!(all.run(&db).await.unwrap().changed(), 7);
    let (new, report) = db.rotate().await;
    assert_eq!(report.safe_to_delete, [db.key.checksum()]);
    db.assert_under("t", "in_utf32", &new).await;
    DecryptColumns::new("test").run(&db).await.unwrap();
    assert_eq!(db.rows(&stored).await, before);
}

async fn a_binary_default_stops_nothing(db: TestDb) {
    db.sql("CREATE TABLE t (id integer PRIMARY KEY, secret varchar(20), mask binary(4) NOT NULL DEFAULT x'ffffff00')").await;
    db.sql("INSERT INTO t (id, secret) VALUES (1, 'a')").await;
    encrypt("t.secret").alter_columns().run(&db).await.unwrap();
    db.rotate().await;
    DecryptColumns::new("test").run(&db).await.unwrap();
    assert_eq!(db.rows("SELECT secret, mask FROM t").await, ["a|ffffff00"]);
}

async fn another_engines_table_is_searched(db: TestDb) {
    db.with_links(3).await;
    let own = if db.is_oracle_mysql().await { "CSV" } else { "Aria" };
    let engines = ["MyISAM", "MEMORY", own];
    for engine in engines {
        db.sql(&format!(
            "CREATE TABLE in_{engine} (token varchar(200) NOT NULL) ENGINE = {engine}"
        ))
        .await;
        db.sql(&format!("INSERT INTO in_{engine} SELECT oauth_access_token FROM user_links")).await;
    }
    let new = db.promote().await;
    assert_eq!(incomplete(RotateKeys::new("test").run(&db).await).findings.len(), 3);
    for engine in engines {
        db.sql(&format!("DELETE FROM in_{engine}")).await;
    }
    assert_eq!(RotateKeys::new("test").run(&db).await.unwrap().safe_to_delete, [db.key.checksum()]);
    db.assert_links(3, &[&new]).await;
}

/// Without a lease, a write stands inside a check of its key.
async fn a_checked_write_is_converted_to_a_wide_character_set(db: TestDb) {
    db.with_links(0).await;
    db.sql("ALTER TABLE user_links MODIFY oauth_access_token text CHARACTER SET utf16 NOT NULL")
        .await;
    with_keys(db.keys(), async {
        dbcrypt::init_read_only(&db, db.keys()).await.unwrap();
        link::sample(1).into_active_model().insert(db.db()).await.unwrap();
    })
    .await;
    db.assert_under("user_links", "oauth_access_token", &db.key).await;
    db.assert_links(1, &[&db.key]).await;
}
