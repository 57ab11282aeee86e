use dbcrypt::StatementError;

use super::*;

database_tests!(also(oracle_mysql, postgres13);
    no_request_fails_with_or_without_a_lease,
    a_sleeping_instance_fetches_the_key_with_its_pool_and_thread_taken,
    an_outage_of_the_store_stops_no_instance,
);

async fn find(instance: &KeyScope, email: &str) -> Option<user::Model> {
    let by_email = async {
        user::Entity::find().filter(user::Column::Email.eq(email)).one(instance.db()).await
    };
    instance.run(by_email).await.unwrap()
}

async fn add(instance: &KeyScope, email: &str) -> Result<user::Model, DbErr> {
    instance.run(async { user::new(email).insert(instance.db()).await }).await
}

async fn no_request_fails_with_or_without_a_lease(db: TestDb) {
    let root = key();
    db.create(user::Entity).await;
    let leased = started(&db, init(root.clone())).await;
    let quiet = instance(&db, init(root.clone()).quiet_when_idle()).await;
    let reader =
        instance(&db, init(root.clone()).read_only().lease(Duration::from_secs(3600))).await;
    let is_done = AtomicBool::new(false);
    let traffic = async {
        let mut rounds = 0;
        while !is_done.load(Ordering::Relaxed) {
            let email = format!("{rounds}@example.com");
            add(&leased, &email).await.unwrap();
            assert_duplicate(add(&leased, "0@example.com").await);
            assert!(
                find(&reader, &email).await.is_some()
                    && find(&reader, "0@example.com").await.is_some()
            );
            assert_reads(&reader, 3).await;
            assert_reads(&quiet, 3).await;
            rounds += 1;
            tokio::time::sleep(Duration::from_millis(40)).await;
        }
        rounds
    };
    let rotation = async {
        let report = Box::pin(generate(root.clone()).run(&db)).await;
        is_done.store(true, Ordering::Relaxed);
        report.unwrap()
    };
    let (rounds, report) = tokio::join!(Box::pin(traffic), rotation);
    assert_eq!((report.safe_to_delete.len(), db.count("users").await), (1, rounds));
    db.assert_under("users", "email", &write_key(&db, root).await).await;
}

async fn a_sleeping_instance_fetches_the_key_with_its_pool_and_thread_taken(db: TestDb) {
    let root = key();
    db.create(user::Entity).await;
    let leased = started(&db, init(root.clone())).await;
    add(&leased, "a@example.com").await.unwrap();
    leased.close().await;
    let (rotated, awaited) = tokio::sync::oneshot::channel::<()>();
    let (url, own_root) = (db.url.clone(), root.clone());
    let sleepers = std::thread::spawn(move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(Box::pin(async {
            let mut all = Vec::new();
            for _ in 0..3 {
                let pool = sea_orm::ConnectOptions::new(&url).max_connections(1).to_owned();
                let pool = sea_orm::Database::connect(pool).await.unwrap();
                all.push(
                    init(own_root.clone())
                        .quiet_when_idle()
                        .open_scope_from_env(&pool)
                        .await
                        .unwrap(),
                );
            }
            awaited.await.unwrap();
            let transaction = all[0].db().begin().await.unwrap();
            let read = all[0].run(async { link::Entity::find_by_id(1).one(&transaction).await });
            assert_eq!(read.await.unwrap(), Some(link::sample(1)));
            transaction.commit().await.unwrap();
            assert!(find(&all[1], "a@example.com").await.is_some());
            write(&all[2], 4).await.unwrap();
            assert_duplicate(add(&all[2], "a@example.com").await);
        }));
    });
    eventually(async || db.count("dbcrypt_instances").await == 3).await;
    let old = write_key(&db, root.clone()).await;
    generate(root.clone()).run(&db).await.unwrap();
    ForgetKey::new(old.checksum()).root_key(root.clone()).run(&db).await.unwrap();
    rotated.send(()).unwrap();
    tokio::task::spawn_blocking(|| sleepers.join().unwrap()).await.unwrap();
    db.assert_under("user_links", TOKEN, &write_key(&db, root).await).await;
    assert_eq!(stored(&db).await.len(), 1);
}

async fn an_outage_of_the_store_stops_no_instance(db: TestDb) {
    let kms = Kms::new();
    let running = started(&db, init(&kms).name("web")).await;
    kms.set_down(true);
    let calls = kms.calls.load(Ordering::Relaxed);
    tokio::time::sleep(Duration::from_secs(2)).await;
    write(&running, 4).await.unwrap();
    assert_eq!(kms.calls.load(Ordering::Relaxed), calls);
    assert_fails(init(&kms).open_scope_from_env(&db).await, &["the store is down"]);
    assert_fails(generate(&kms).run(&db).await, &["the store is down"]);
    assert_eq!(stored(&db).await.len(), 1);

    // Only the instance is cut off, so the new key stays staged.
    let refused = refusal(generate(kms.elsewhere()).run(&db).await, "instance");
    assert_has(&refused.message, &["web has not taken up key"]);
    let outcome = write(&running, 5).await;
    assert_eq!(outcome.as_ref().err().and_then(StatementError::from_db_err), None);
    kms.set_down(false);
    assert_eq!(generate(kms.elsewhere()).run(&db).await.unwrap().retired.len(), 1);
    assert_eq!(stored(&db).await.len(), 2);
    assert_reads(&running, 5).await;
}
