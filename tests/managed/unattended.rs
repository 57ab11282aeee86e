use super::*;

database_tests!(also(oracle_mysql); one_instance_rotates_and_a_failure_shows);

async fn one_instance_rotates_and_a_failure_shows(db: TestDb) {
    let kms = Kms::new();
    started(&db, init(&kms)).await.close().await;
    // It is due at once, by its writes, and the next key is not.
    db.sql("UPDATE dbcrypt_managed_keys SET writes = 1073741824").await;
    db.sql("CREATE TABLE archive (id integer PRIMARY KEY, token text); INSERT INTO archive SELECT id, oauth_access_token FROM user_links").await;
    let rotating = || instance(&db, init(&kms).rotate_every(Duration::from_secs(90 * 86_400)));
    let instances = [rotating().await, rotating().await, rotating().await];
    let attention =
        async || Status::new().root_key(&kms).run(&db).await.unwrap().attention.join("; ");
    eventually(async || db.count("dbcrypt_audit WHERE outcome = 'incomplete'").await > 0).await;
    assert_has(&attention().await, &["own rotation has failed", "archive.token"]);
    assert_reads(&instances[0], 3).await;

    db.sql("DROP TABLE archive").await;
    eventually(async || {
        db.count("dbcrypt_audit WHERE operation = 'rotate' AND outcome = 'done'").await > 0
    })
    .await;
    assert_eq!((attention().await, stored(&db).await.len()), (String::new(), 2));
    for (id, instance) in (4..).zip(&instances) {
        write(instance, id).await.unwrap();
    }
    db.assert_under("user_links", TOKEN, &write_key(&db, &kms).await).await;
}
