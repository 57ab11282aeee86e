use crate::prelude::*;

database_tests!(
    any_primary_key_pages_correctly,
    awkward_names_work,
    a_table_without_a_primary_key,
    partitions_and_inheritance: postgres,
);

/// Encrypts, rotates and decrypts in batches of two. A skipped, repeated or swapped row shows.
async fn cycle(db: &TestDb, table: &str, column: &str, keys: &mut dbcrypt::Keyring) {
    let quoted =
        |name: &str| db.pick(format!("\"{name}\""), format!("\"{name}\""), format!("`{name}`"));
    let snapshot = format!("SELECT n, {} FROM {} ORDER BY n", quoted(column), quoted(table));
    let (before, name) =
        (db.rows(&snapshot).await, dbcrypt::ColumnName::new(None, table, column).to_string());
    let encrypted =
        EncryptColumns::new("test").column(&name).batch_size(2).keys(keys.clone()).run(db).await;
    assert_eq!(
        encrypted.unwrap_or_else(|error| panic!("{table}: {error}")).changed(),
        before.len() as u64,
        "{table}"
    );
    let new = key();
    let report = RotateKeys::new("test")
        .batch_size(2)
        .keys(keys.with_first(new.clone()).unwrap())
        .run(db)
        .await
        .unwrap();
    assert_eq!(
        (report.changed(), report.verified()),
        (before.len() as u64, before.len() as u64),
        "{table}"
    );
    db.assert_under(&quoted(table), &quoted(column), &new).await;
    *keys = new.into();
    DecryptColumns::new("test")
        .column(&name)
        .batch_size(2)
        .keys(keys.clone())
        .run(db)
        .await
        .unwrap();
    assert_eq!(db.rows(&snapshot).await, before, "{table}");
}

async fn any_primary_key_pages_correctly(db: TestDb) {
    let list = |text: &str| text.split(';').map(String::from).collect::<Vec<_>>();
    let bytes = ["", "00", "0000", "27", "80", "ff", "ff00"]
        .map(|hex| db.pick(format!("x'{hex}'"), format!("'\\x{hex}'"), format!("x'{hex}'")));
    let uuids = (0..40_u128).map(|n| {
        format!("'{}'", Uuid::from_u128(n.wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c834)))
    });
    let pairs = (0..40).map(|n| {
        format!(
            "{}, '{}'",
            n % 3 - 1,
            ["a", "B", "c"][n as usize / 3 % 3].repeat(n as usize / 9 + 1)
        )
    });
    let mut shapes = vec![
        (
            "a bigint",
            list(
                "-9223372036854775807;-1;0;9007199254740992;9007199254740993;9223372036854775806;9223372036854775807",
            ),
        ),
        ("a varchar(20)", list("'';'10';'9';'a';'B';'é1';'it''s';'?';'$1';'z z'")),
        (db.pick("a blob", "a bytea", "a varbinary(8)"), bytes.into()),
        (db.pick("a text", "a uuid", "a char(36)"), uuids.collect()),
        ("a integer, b varchar(9)", pairs.collect()),
        ("a double precision", list("-1e300;0.1;0.30000000000000004;0.3;1e-300")),
        (
            db.pick("a text", "a timestamptz", "a datetime(6)"),
            list("'2020-01-01 00:00:00.000001';'2020-01-01 00:00:00.000002';'1999-12-31 23:59:59'"),
        ),
    ];
    let decimals = (
        "a decimal(30, 2)",
        list("1000000000000000000000.01;1000000000000000000000.02;1000000000000000000000.03;-1"),
    );
    shapes.extend(db.pick(
        vec![("a", list("1;'1';x'31';1.5;-2"))],
        vec![decimals.clone(), ("a char(4), b integer[]", list("'a','{1}';'a','{1,2}';'b','{}'"))],
        vec![
            decimals,
            (
                "a bigint unsigned",
                list("0;9223372036854775808;18446744073709551614;18446744073709551615"),
            ),
            ("a enum('z', 'a', 'm'), b float", list("'z',0.1;'z',0.2;'a',0.1;'m',1.1;'m',-3")),
            ("a varchar(9) CHARACTER SET latin1", list("'é';'z';'ö';'A'")),
        ],
    ));
    let mut keys = db.keys();
    for (index, (columns, values)) in shapes.into_iter().enumerate() {
        let (table, key) =
            (format!("keyed_{index}"), if columns.contains(", b ") { "a, b" } else { "a" });
        db.sql(&format!(
            "CREATE TABLE {table} ({columns}, n integer, secret text, PRIMARY KEY ({key})){}",
            db.pick(" WITHOUT ROWID", "", "")
        ))
        .await;
        let rows: Vec<_> = values
            .iter()
            .enumerate()
            .map(|(n, key)| format!("({key}, {n}, 'secret {}')", "x".repeat(n * 7)))
            .collect();
        db.sql(&format!("INSERT INTO {table} VALUES {}", rows.join(", "))).await;
        cycle(&db, &table, "secret", &mut keys).await;
    }
}

async fn awkward_names_work(db: TestDb) {
    db.sql(r#"CREATE TABLE "Order Items.v2?" ("select" integer PRIMARY KEY, n integer, "it's $1 ?" text, t text, u text, head text)"#).await;
    db.sql(r#"INSERT INTO "Order Items.v2?" ("select", n, "it's $1 ?") VALUES (1, 1, 'a'), (2, 2, 'b'), (3, 3, 'c')"#).await;
    cycle(&db, "Order Items.v2?", "it's $1 ?", &mut db.keys()).await;
}

async fn a_table_without_a_primary_key(db: TestDb) {
    db.sql("CREATE TABLE user_links (id integer, provider text, oauth_access_token text, oauth_refresh_token text)").await;
    db.init(&[&db.key]).await;
    link::Entity::insert(link::sample(1).into_active_model())
        .exec_without_returning(db.db())
        .await
        .unwrap();
    let new = db.promote().await;
    let outcome = RotateKeys::new("test").run(&db).await;
    if db.pick(true, false, false) {
        outcome.unwrap();
        db.assert_links(1, &[&new]).await;
    } else {
        assert_fails(outcome, &["user_links has no primary key"]);
    }
}

async fn partitions_and_inheritance(db: TestDb) {
    db.sql(
        "CREATE TABLE parted (n integer PRIMARY KEY, secret text) PARTITION BY HASH (n);
         CREATE TABLE even PARTITION OF parted FOR VALUES WITH (MODULUS 2, REMAINDER 0);
         CREATE TABLE odd PARTITION OF parted FOR VALUES WITH (MODULUS 2, REMAINDER 1);
         INSERT INTO parted SELECT n, 'secret ' || n FROM generate_series(1, 9) n;
         CREATE TABLE parent (n integer PRIMARY KEY, secret text);
         CREATE TABLE child () INHERITS (parent);
         INSERT INTO parent VALUES (1, 'of the parent');
         INSERT INTO child VALUES (1, 'of the child')",
    )
    .await;
    let mut keys = db.keys();
    cycle(&db, "parted", "secret", &mut keys).await;
    EncryptColumns::new("test").column("parent.secret").keys(keys.clone()).run(&db).await.unwrap();
    db.assert_under("child", "secret", keys.first()).await;
}
