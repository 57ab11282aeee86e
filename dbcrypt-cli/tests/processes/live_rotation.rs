use std::collections::BTreeMap;

use dbcrypt::Key;
use dbcrypt_test_support::entities::link;
use dbcrypt_test_support::*;
use sea_orm::EntityTrait;

use crate::application::{ROWS, start, stop};
use crate::{on, seed};

database_tests!(also(galera, postgres18); a_rolling_deploy_loses_no_read_and_no_write, a_killed_application_is_waited_out);

async fn a_rolling_deploy_loses_no_read_and_no_write(db: TestDb) {
    seed(&db, ROWS).await;
    let mut expected: BTreeMap<_, _> = (1..=ROWS).map(|id| (id, link::sample(id))).collect();
    let (old, new) = (&db.key, &key());
    let mut servers = vec![start(&db.url, 0, &[old]).await, start(&db.url, 1, &[old]).await];
    let mut restart = async |parity, keys: &[&Key]| {
        stop(servers.remove(0), &mut expected).await;
        servers.push(start(&db.url, parity, keys).await);
    };
    let rotate = || on(&db, &[new, old], "rotate --yes --batch-size 20 --rate-limit 800");

    restart(0, &[old, new]).await;
    rotate().expect(1, &["web-1 lacks key"]).await;
    restart(1, &[old, new]).await;
    restart(0, &[new, old]).await;
    rotate().expect(1, &["web-1 still writes"]).await;
    restart(1, &[new, old]).await;
    on(&db, &[new, old], "status").expect(0, &["web-0", "web-1", "still needed by"]).await;
    on(&db, &[new, old], "rotate --atomic --yes").expect(1, &["is running"]).await;
    rotate().expect(0, &["safe to delete"]).await;
    restart(0, &[new]).await;
    restart(1, &[new]).await;

    for server in servers {
        stop(server, &mut expected).await;
    }
    let stored =
        dbcrypt::testing::with_keys(ring(&[new]), link::Entity::find().all(db.db())).await.unwrap();
    assert!(
        stored.into_iter().map(|link| (link.id, link)).collect::<BTreeMap<_, _>>() == expected,
        "an update was lost"
    );
}

async fn a_killed_application_is_waited_out(db: TestDb) {
    seed(&db, ROWS).await;
    start(&db.url, 0, &[&db.key]).await.kill().await.unwrap();
    let new = key();
    on(&db, &[&new, &db.key], "rotate --yes").expect(0, &["safe to delete"]).await;
    db.assert_under("user_links", "oauth_access_token", &new).await;
}
