use super::*;

database_tests!(also(galera, oracle_mysql, postgres13);
    keys_move_in_and_out_while_applications_run,
    a_retired_key_stays_until_it_is_forgotten,
    a_rewrap_needs_no_restart,
    a_rotation_is_due_by_age_or_by_writes,
    a_refused_rotation_makes_no_key,
    a_preview_holds_for_a_new_key: sqlite,
);

async fn keys_move_in_and_out_while_applications_run(db: TestDb) {
    db.create(link::Entity).await;
    let (root, spare) = (key(), key());
    let configured =
        async |keys| Init::new().lease(Duration::from_secs(3)).open_scope(&db, keys).await.unwrap();
    let old = configured(db.keys()).await;
    write(&old, 1).await.unwrap();
    let value = db.value("SELECT oauth_access_token FROM user_links").await;
    let manage = |keys: &[&Key]| ManageKeys::new().keys(ring(keys)).root_key(root.clone());
    assert_fails(manage(&[&spare]).run(&db).await, &["still needs key"]);
    refusal(manage(&[&spare, &db.key]).run(&db).await, "instance");
    for _ in 0..2 {
        assert_eq!(manage(&[&db.key, &spare]).run(&db).await.unwrap().stored.len(), 2);
    }
    assert_eq!(db.value("SELECT oauth_access_token FROM user_links").await, value);
    write(&old, 2).await.unwrap();
    let new = instance(&db, init(root.clone())).await;
    assert_reads(&new, 2).await;

    assert_has(
        &refusal(generate(root.clone()).run(&db).await, "instance").message,
        &["does not follow"],
    );
    old.close().await;
    let report = generate(root.clone()).run(&db).await.unwrap();
    assert_eq!(report.retired, [db.key.checksum(), spare.checksum()]);

    let keys = export(&db, root.clone()).await;
    assert_eq!(keys.expose_base64().parse::<Keyring>().unwrap().checksums(), keys.checksums());
    let remove = |keys| ManageKeys::new().remove().keys(keys);
    assert_eq!(
        refusal(remove(keys.first().clone().into()).run(&db).await, "only_stored").allow.unwrap(),
        "lost-keys"
    );
    refusal(remove(keys.clone()).run(&db).await, "instance");
    new.close().await;
    remove(keys.clone()).run(&db).await.unwrap();
    assert_eq!(
        (stored(&db).await.len(), db.value("SELECT version FROM dbcrypt_schema").await),
        (0, "1".into())
    );
    assert_reads(&configured(keys.with_first(key()).unwrap()).await, 2).await;
}

async fn a_retired_key_stays_until_it_is_forgotten(db: TestDb) {
    let root = key();
    let instance = started(&db, init(root.clone())).await;
    let (old, value) = (
        write_key(&db, root.clone()).await,
        db.value("SELECT oauth_access_token FROM user_links WHERE id = 1").await,
    );
    let restore = async || {
        db.sql(&format!("UPDATE user_links SET oauth_access_token = '{value}' WHERE id = 1")).await
    };
    let forget = |key: &Key| ForgetKey::new(key.checksum()).root_key(root.clone());
    refusal(forget(&old).run(&db).await, "not_kept");
    refusal(
        generate(root.clone()).keep_for(Duration::ZERO).run(&db).await,
        "stored_until_forgotten",
    );
    let report = generate(root.clone()).run(&db).await.unwrap();
    assert_eq!((report.safe_to_delete, report.kept.len()), (vec![old.checksum()], 0));
    let new = write_key(&db, root.clone()).await;
    db.assert_under("user_links", TOKEN, &new).await;
    assert_eq!(export(&db, root.clone()).await.checksums(), [new.checksum(), old.checksum()]);

    // Applications do not hold it, and a purge does not take it for lost.
    restore().await;
    let read =
        async || instance.run(async { link::Entity::find_by_id(1).one(instance.db()).await }).await;
    eventually(async || read().await.is_err()).await;
    assert!(
        PurgeUnreadable::new("test")
            .root_key(root.clone())
            .run(&db)
            .await
            .unwrap()
            .losses
            .is_empty()
    );
    let status = Status::new().root_key(root.clone()).run(&db).await.unwrap();
    assert_has(&status.keys[1].to_string(), &["dbcrypt recover", "stores it until"]);
    assert_eq!(
        RecoverValues::new("test").root_key(root.clone()).run(&db).await.unwrap().changed(),
        1
    );
    assert_reads(&instance, 3).await;

    assert!(
        forget(&old).run(&db).await.unwrap().obstacles.iter().all(|own| own.code != "unproven")
    );
    assert_eq!(export(&db, root.clone()).await.checksums(), [new.checksum()]);
    restore().await;
    assert_eq!(
        RecoverValues::new("test")
            .root_key(root)
            .dry_run()
            .run(&db)
            .await
            .map_or(0, |own| own.changed()),
        0
    );
    assert!(db.count("dbcrypt_audit WHERE operation = 'export-keys'").await >= 3);
}

async fn a_rewrap_needs_no_restart(db: TestDb) {
    let (old, new) = (key(), Kms::new());
    let both = || RootKey::from(old.clone()).or((&new).into());
    let running = started(&db, init(both())).await;
    let (before, rewrap) = (stored(&db).await, RewrapKeys::new(&new).root_key(old.clone()));
    new.set_down(true);
    assert_fails(rewrap.run(&db).await, &["test://kms", "the store is down"]);
    new.set_down(false);
    rewrap.clone().dry_run().run(&db).await.unwrap();
    assert_eq!(stored(&db).await, before);

    assert_has(
        &rewrap.run(&db).await.unwrap().to_string(),
        &["Earlier backups need the old root key"],
    );
    assert_fails(
        init(old.clone()).open_scope_from_env(&db).await,
        &["wrong root key", "test://kms"],
    );
    // The old root key stands first, and must not wrap the next key.
    generate(both()).run(&db).await.unwrap();
    assert_eq!(db.rows("SELECT DISTINCT root_key FROM dbcrypt_managed_keys").await, ["test://kms"]);
    write(&running, 4).await.unwrap();
    assert_reads(&instance(&db, init(&new)).await, 4).await;
}

async fn a_rotation_is_due_by_age_or_by_writes(db: TestDb) {
    let (root, day) = (key(), Duration::from_secs(86_400));
    started(&db, init(root.clone())).await.close().await;
    let status =
        async |age| Status::new().root_key(root.clone()).max_key_age(age).run(&db).await.unwrap();
    let young = status(day).await;
    assert_eq!((young.attention, young.keys[0].writes), (vec![], Some(3)));
    assert_has(&status(Duration::from_millis(1)).await.attention[0], &["over the limit"]);

    let (entries, rotate) =
        (db.count("dbcrypt_audit").await, |age| generate(root.clone()).if_older_than(age));
    assert!(rotate(day).run(&db).await.unwrap().not_due);
    assert_eq!((stored(&db).await.len(), db.count("dbcrypt_audit").await), (1, entries));
    db.sql("UPDATE dbcrypt_managed_keys SET writes = 1073741824").await;
    assert_has(&status(day).await.attention[0], &["has written too much"]);
    assert_eq!(rotate(day).run(&db).await.unwrap().retired.len(), 1);
    let rotated = status(day).await;
    assert_eq!((rotated.attention, rotated.keys[0].writes), (vec![], Some(3)));
    assert_eq!(rotate(Duration::from_millis(1)).run(&db).await.unwrap().retired.len(), 1);
}

async fn a_refused_rotation_makes_no_key(db: TestDb) {
    let root = key();
    let instance = started(&db, init(root.clone())).await;
    refusal(generate(root.clone()).atomic().run(&db).await, "instance");
    let dry = generate(root.clone()).dry_run().run(&db).await.unwrap();
    assert_eq!((dry.changed(), dry.key, stored(&db).await.len()), (link::values(3), None, 1));

    // A failed proof leaves the old key in use, and the rerun makes no further key.
    db.sql("CREATE TABLE archive (id integer PRIMARY KEY, token text); INSERT INTO archive SELECT id, oauth_access_token FROM user_links").await;
    assert_eq!(incomplete(generate(root.clone()).run(&db).await).findings.len(), 1);
    let status = Status::new().root_key(root.clone()).run(&db).await.unwrap();
    assert_has(&status.attention.join("; "), &["unfinished"]);
    assert_reads(&instance, 3).await;
    db.sql("DROP TABLE archive").await;
    assert_eq!(generate(root).run(&db).await.unwrap().retired.len(), 1);
    assert_eq!(stored(&db).await.len(), 2);
}

async fn a_preview_holds_for_a_new_key(db: TestDb) {
    let root = key();
    started(&db, init(root.clone())).await.close().await;
    let rotate = generate(root).atomic();
    let (first, second) = (rotate.preview(&db).await.unwrap(), rotate.preview(&db).await.unwrap());
    assert_eq!(first.run().await.unwrap().changed(), link::values(3));
    refusal(second.run().await, "not_as_shown");
    assert_eq!(stored(&db).await.len(), 2);
}
