//! The statements that `encrypt` prints take the plaintext out of the database's files.

use std::path::Path;

use crate::operations::adopting::encrypt;
use crate::prelude::*;

database_tests!(
    no_file_keeps_plaintext: sqlite | postgres,
    no_file_of_mariadb_keeps_plaintext: mysql where mysql_files,
);

async fn no_file_of_mariadb_keeps_plaintext(db: TestDb) {
    no_file_keeps_plaintext(db).await;
}

fn search(directory: &Path, prefix: &str, needle: &str) -> Vec<String> {
    let has_it = |path: &Path| {
        let bytes = std::fs::read(path).unwrap_or_default();
        bytes.windows(needle.len()).any(|window| window == needle.as_bytes())
    };
    let files = std::fs::read_dir(directory).unwrap().map(|entry| entry.unwrap());
    let found = files.filter(|file| {
        file.file_name().to_string_lossy().starts_with(prefix) && has_it(&file.path())
    });
    found.map(|file| file.file_name().into_string().unwrap()).collect()
}

/// The names of the data files that hold `needle`, once the server has written its pages.
async fn files_with(db: &TestDb, needle: &str) -> Vec<String> {
    match db.backend() {
        sea_orm::DbBackend::Sqlite => search(Path::new(&db.name), "", needle),
        sea_orm::DbBackend::Postgres => {
            db.sql("CHECKPOINT").await;
            db.rows(&format!(
                "SELECT coalesce(pg_filenode_relation(0, substring(file FROM '^[0-9]+')::oid)::text, file)
                 FROM (SELECT 'base/' || oid AS folder FROM pg_database WHERE datname = current_database()) own, pg_ls_dir(folder) file
                 WHERE position('{needle}'::bytea IN pg_read_binary_file(folder || '/' || file, 0, 1 << 26, true)) > 0"
            ))
            .await
        }
        _ => {
            db.sql("FLUSH TABLES t FOR EXPORT; UNLOCK TABLES; FLUSH TABLES mysql.column_stats")
                .await;
            let data = Path::new(&provided("MYSQL_FILES")).to_owned();
            [
                search(&data.join(&db.name), "", needle),
                search(&data.join("mysql"), "column_stats", needle),
            ]
            .concat()
        }
    }
}

async fn no_file_keeps_plaintext(db: TestDb) {
    let needle = format!("hunter{}", key().checksum());
    db.sql("CREATE TABLE t (id integer PRIMARY KEY, kind integer, secret varchar(400)); CREATE INDEX by_secret ON t (secret)").await;
    let rows: Vec<_> =
        (1..=20).map(|id| format!("({id}, {}, '{needle}-{}')", id % 2, id % 15)).collect();
    db.sql(&format!("INSERT INTO t VALUES {}", rows.join(", "))).await;
    db.sql(db.pick(
        "ANALYZE",
        "CREATE STATISTICS together (mcv) ON kind, secret FROM t; ANALYZE t",
        "ANALYZE TABLE t PERSISTENT FOR ALL",
    ))
    .await;
    let report = encrypt("t.secret").run(&db).await.unwrap();
    let statistics = db.pick("test.sqlite", "pg_statistic", "column_stats");
    assert_has(&files_with(&db, &needle).await.join(" "), &[statistics]);

    // PostgreSQL keeps the old rows while any transaction from before is open, such as another test's.
    eventually(async || {
        for statement in &report.clearing {
            assert_has(&report.to_string(), &[statement]);
            db.execute_unprepared(statement).await.unwrap();
        }
        files_with(&db, &needle).await.is_empty()
    })
    .await;
    assert_eq!(Verify::new().run(&db).await.unwrap().verified(), 20);
}
