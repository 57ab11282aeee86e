use dbcrypt::Key;

use crate::operations::rotation::SNAPSHOT;
use crate::prelude::*;

database_tests!(
    only_what_the_lost_key_held_goes,
    the_action_can_be_chosen,
    a_blocking_constraint_is_named,
    forgotten_keys_never_mean_everything,
    a_key_that_an_instance_holds_is_not_lost,
    children_go_before_their_parents,
    the_preview_names_database_keys_causes_and_triggers,
    a_dry_run_only_reads,
    the_preview_follows_cycles_and_composite_keys,
    a_cascade_that_cannot_be_counted_is_named: postgres | mysql,
    a_retired_first_key_is_refused,
    a_damaged_value_goes_and_a_copied_one_stays,
    a_column_that_fails_whole_takes_a_flag,
    errors_offer_it_last,
    foreign_keys_that_are_off_take_a_flag,
);

/// Links 1 and 2 are under the lost key. Link 3 is half under it, and link 4 is under the returned key.
async fn after_a_loss(db: &TestDb) -> Key {
    let kept = with_keys(db.keys(), async {
        db.with_links(3).await;
        let kept = db.promote().await;
        link::sample(4).into_active_model().insert(db.db()).await.unwrap();
        link::ActiveModel {
            id: Set(3),
            oauth_access_token: Set("kept".into()),
            ..Default::default()
        }
        .update(db.db())
        .await
        .unwrap();
        kept
    });
    let kept = kept.await;
    db.sql(
        "CREATE TABLE accounts (id integer PRIMARY KEY, link_id integer, FOREIGN KEY (link_id) REFERENCES user_links (id) ON DELETE SET NULL);
         CREATE TABLE grants (id integer PRIMARY KEY, link_id integer, FOREIGN KEY (link_id) REFERENCES user_links (id) ON DELETE CASCADE);
         CREATE TABLE scopes (id integer PRIMARY KEY, grant_id integer, FOREIGN KEY (grant_id) REFERENCES grants (id) ON DELETE CASCADE);
         INSERT INTO accounts VALUES (1, 1), (2, 4);
         INSERT INTO grants VALUES (1, 1), (2, 4);
         INSERT INTO scopes VALUES (1, 1), (2, 1), (3, 1), (4, 2)",
    )
    .await;
    kept
}

fn purge(kept: &Key) -> PurgeUnreadable {
    PurgeUnreadable::new("test").keys(kept.clone().into())
}

fn effects(report: &Report) -> Vec<String> {
    report
        .tables
        .iter()
        .map(|table| format!("{} {} {}", table.table, table.deleted, table.detached))
        .collect()
}

async fn only_what_the_lost_key_held_goes(db: TestDb) {
    let kept = after_a_loss(&db).await;
    let before = db.rows(SNAPSHOT).await;
    let preview = purge(&kept).dry_run().run(&db).await.unwrap();
    assert_eq!(effects(&preview), ["accounts 0 1", "grants 1 0", "scopes 3 0", "user_links 2 0"]);
    assert_eq!((db.rows(SNAPSHOT).await, db.count("scopes").await), (before, 4));

    let report = purge(&kept).run(&db).await.unwrap();
    assert_eq!((effects(&report), report.retired), (effects(&preview), vec![db.key.checksum()]));
    db.init(&[&kept]).await;
    let half = link::Model {
        oauth_access_token: "kept".into(),
        oauth_refresh_token: None,
        ..link::sample(3)
    };
    assert_eq!(
        link::Entity::find().order_by_id_asc().all(db.db()).await.unwrap(),
        [half, link::sample(4)]
    );
    assert_eq!((db.count("accounts").await, db.count("scopes").await), (2, 1));
}

async fn the_action_can_be_chosen(db: TestDb) {
    let kept = after_a_loss(&db).await;
    assert_fails(
        purge(&kept).action("user_links.oauth_access_token", PurgeAction::SetNull).run(&db).await,
        &["NOT NULL"],
    );
    assert_fails(
        purge(&kept).action("user_links.provider", PurgeAction::DeleteRow).run(&db).await,
        &["not an encrypted column"],
    );
    purge(&kept)
        .action("user_links.oauth_refresh_token", PurgeAction::DeleteRow)
        .run(&db)
        .await
        .unwrap();
    assert_eq!(db.rows("SELECT id FROM user_links").await, ["4"]);
}

async fn a_blocking_constraint_is_named(db: TestDb) {
    let kept = after_a_loss(&db).await;
    db.sql("CREATE TABLE invoices (link_id integer, CONSTRAINT invoices_link FOREIGN KEY (link_id) REFERENCES user_links (id) ON DELETE RESTRICT)").await;
    db.sql("INSERT INTO invoices VALUES (2)").await;
    let before = db.rows(SNAPSHOT).await;
    for purge in [purge(&kept).dry_run(), purge(&kept)] {
        assert_fails(
            purge.run(&db).await,
            &[db.pick("invoices(link_id)", "invoices_link", "invoices_link")],
        );
    }
    assert_eq!((db.rows(SNAPSHOT).await, db.count("scopes").await), (before, 4));
    assert_eq!(db.count("dbcrypt_keys WHERE retired_at IS NOT NULL").await, 0);
}

async fn forgotten_keys_never_mean_everything(db: TestDb) {
    after_a_loss(&db).await;
    db.sql("INSERT INTO user_links VALUES (5, 'p', 'plaintext', 'dbcrypt-lookalike')").await;
    let keyless = |purge: PurgeUnreadable| {
        let db = db.clone();
        tokio::spawn(async move { purge.run(&db).await })
    };
    assert_fails(keyless(PurgeUnreadable::new("test")).await.unwrap(), &["DBCRYPT_KEYS", "--all"]);
    assert_eq!(db.count("user_links").await, 5);
    assert_eq!(
        keyless(PurgeUnreadable::new("test").all()).await.unwrap().unwrap().retired.len(),
        2
    );
    assert_eq!(db.rows(SNAPSHOT).await, ["5|p|plaintext|dbcrypt-lookalike"]);
    db.init(&[&key()]).await;
}

async fn a_key_that_an_instance_holds_is_not_lost(db: TestDb) {
    db.with_links(1).await;
    dbcrypt::Init::new()
        .lease(std::time::Duration::from_secs(2))
        .name("web-1")
        .run(&db, db.keys())
        .await
        .unwrap();
    assert_fails(
        with_keys(key().into(), PurgeUnreadable::new("test").run(&db)).await,
        &["web-1", "not lost"],
    );
}

async fn children_go_before_their_parents(db: TestDb) {
    db.create(user::Entity).await;
    db.sql("CREATE TABLE zones (id integer PRIMARY KEY, secret text NOT NULL, owner integer, FOREIGN KEY (owner) REFERENCES users (id))").await;
    db.init(&[&db.key]).await;
    user::new("a@example.com").insert(db.db()).await.unwrap();
    db.sql("INSERT INTO zones VALUES (1, 'z', 1)").await;
    EncryptColumns::new("test").column("zones.secret").run(&db).await.unwrap();
    let new = key();
    assert_eq!(effects(&purge(&new).run(&db).await.unwrap()), ["users 1 0", "zones 1 0"]);
    // The unique column was pinned to the lost key.
    db.init(&[&new]).await;
    user::new("a@example.com").insert(db.db()).await.unwrap();
}

async fn the_preview_names_database_keys_causes_and_triggers(db: TestDb) {
    let kept = after_a_loss(&db).await;
    db.sql("UPDATE user_links SET oauth_refresh_token = substr(oauth_access_token, 1, 30) WHERE id = 4; CREATE TABLE gone (id integer)").await;
    db.running_trigger("farewell", "DELETE", "scopes", "INSERT INTO gone VALUES (OLD.id)").await;
    let (lost, text) =
        (db.key.checksum(), purge(&kept).dry_run().run(&db).await.unwrap().to_string());
    assert_has(
        &text,
        &[
            &db.name,
            &format!("Keys to be given up: {lost}"),
            &format!(
                "user_links.oauth_access_token: 2 values of key {lost} will go: the key is not configured"
            ),
            &format!(
                "user_links.oauth_refresh_token: 1 value of key {} will go: truncated",
                kept.checksum()
            ),
            "trigger farewell on scopes",
        ],
    );
}

async fn a_dry_run_only_reads(db: TestDb) {
    let kept = after_a_loss(&db).await;
    let read_only = db
        .connect_with(db.pick(
            "PRAGMA query_only = ON",
            "SET default_transaction_read_only = on",
            "SET SESSION TRANSACTION READ ONLY",
        ))
        .await;
    assert_eq!(effects(&purge(&kept).dry_run().run(&read_only).await.unwrap()).len(), 4);
}

async fn the_preview_follows_cycles_and_composite_keys(db: TestDb) {
    let kept = after_a_loss(&db).await;
    db.sql(
        "CREATE TABLE posts (link_id integer, n integer, parent_link integer, parent_n integer, PRIMARY KEY (link_id, n),
            FOREIGN KEY (link_id) REFERENCES user_links (id) ON DELETE CASCADE,
            FOREIGN KEY (parent_link, parent_n) REFERENCES posts (link_id, n) ON DELETE CASCADE);
         CREATE TABLE views (link_id integer, FOREIGN KEY (link_id) REFERENCES user_links (id) ON DELETE CASCADE);
         INSERT INTO posts VALUES (1, 1, NULL, NULL), (4, 1, NULL, NULL), (4, 2, 1, 1), (4, 3, 4, 2), (2, 1, 4, 3), (4, 4, 4, 1);
         INSERT INTO views VALUES (1), (1), (4)",
    )
    .await;
    let preview = effects(&purge(&kept).dry_run().run(&db).await.unwrap());
    assert!(
        preview.contains(&"posts 4 0".into()) && preview.contains(&"views 2 0".into()),
        "{preview:?}"
    );
    assert_eq!(effects(&purge(&kept).run(&db).await.unwrap()), preview);
}

async fn a_cascade_that_cannot_be_counted_is_named(db: TestDb) {
    let kept = after_a_loss(&db).await;
    db.sql("DELETE FROM dbcrypt_columns WHERE table_name <> 'user_links'").await;
    let (_, limited) = crate::proof::scanning::limited(&db).await;
    let preview = purge(&kept).catalog_only().dry_run().run(&limited).await;
    let text = preview.map_or_else(|error| error.to_string(), |report| report.to_string());
    assert_has(
        &text,
        &[db.pick("", "grants(link_id)", "this role cannot see"), "cannot be counted"],
    );
}

async fn a_retired_first_key_is_refused(db: TestDb) {
    db.with_links(2).await;
    let (new, _) = db.rotate().await;
    dbcrypt::shutdown().await;
    assert_fails(purge(&db.key).run(&db).await, &["is retired"]);
    db.assert_links(2, &[&new]).await;
}

async fn a_damaged_value_goes_and_a_copied_one_stays(db: TestDb) {
    db.with_links(3).await;
    let stored = db.value("SELECT oauth_access_token FROM user_links WHERE id = 1").await;
    let altered = format!(
        "{}{}{}",
        &stored[..40],
        if &stored[40..41] == "A" { "B" } else { "A" },
        &stored[41..]
    );
    db.bind("UPDATE user_links SET oauth_access_token = ? WHERE id = 1", [altered.into()]).await;
    db.sql("UPDATE user_links SET oauth_access_token = oauth_refresh_token WHERE id = 2").await;
    let report = purge(&db.key).run(&db).await.unwrap();
    assert_has(
        &report.to_string(),
        &["dbcrypt relabel user_links.oauth_access_token --from user_links.oauth_refresh_token"],
    );
    assert_eq!(db.rows("SELECT id FROM user_links ORDER BY id").await, ["2", "3"]);
}

async fn a_column_that_fails_whole_takes_a_flag(db: TestDb) {
    crate::schemas::dependents::people(&db, "NOT NULL").await;
    EncryptColumns::new("test")
        .column("people.email")
        .label("long.forgotten")
        .run(&db)
        .await
        .unwrap();
    db.sql("UPDATE dbcrypt_columns SET label = 'people.email' WHERE table_name = 'people'").await;
    assert_fails(purge(&db.key).run(&db).await, &["looks like a rename", "--allow people.email"]);
    assert_eq!(db.count("people").await, 2);
    purge(&db.key).allow("people.email").run(&db).await.unwrap();
    assert_eq!(db.count("people").await, 0);
}

async fn errors_offer_it_last(db: TestDb) {
    db.with_links(1).await;
    let other = key();
    let texts = [
        dbcrypt::init(&db, ring(&[&other])).await.unwrap_err().to_string(),
        with_keys(ring(&[&other]), link::Entity::find().one(db.db()))
            .await
            .unwrap_err()
            .to_string(),
        Verify::new().keys(ring(&[&other])).run(&db).await.unwrap_err().to_string(),
    ];
    for text in texts {
        let place = |part: &str| text.find(part).unwrap_or_else(|| panic!("no {part} in {text}"));
        assert!(
            place(other.checksum().as_str()) < place("DBCRYPT_KEYS")
                && place("DBCRYPT_KEYS") < place("dbcrypt purge"),
            "{text}"
        );
    }
}

async fn foreign_keys_that_are_off_take_a_flag(db: TestDb) {
    let purge = purge(&after_a_loss(&db).await);
    let off = db.pick(
        "PRAGMA foreign_keys = OFF",
        "SET session_replication_role = replica",
        "SET foreign_key_checks = 0",
    );
    let pool = db.connect_with(off).await;
    refusal(purge.clone().dry_run().run(&pool).await, "foreign_keys_off");
    refusal(purge.run(&pool).await, "foreign_keys_off");
    assert_eq!(db.count("user_links").await, 4);
    purge.allow("foreign-keys-off").run(&pool).await.unwrap();
    assert_eq!((db.count("user_links").await, db.count("grants").await), (2, 2));
}
