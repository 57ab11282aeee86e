//! The first release's command and application, beside this one's on the same database.

use dbcrypt::Key;
use dbcrypt_test_support::entities::link;
use dbcrypt_test_support::*;

use crate::application::{self, ROWS, reach};
use crate::{Cli, list, on, released, seed};

database_tests!(an_upgrade_can_roll where releases, its_rotation_sees_an_idle_application where releases);

/// On SQLite the application's row has expired by then, and only its file is renewed.
async fn its_rotation_sees_an_idle_application(db: TestDb) {
    seed(&db, 3).await;
    let with =
        |cli: Cli, keys: &[&Key]| cli.env("DATABASE_URL", &db.url).env("DBCRYPT_KEYS", list(keys));
    let mut idle = with(application::command("idle"), &[&db.key]).spawn();
    reach(&mut idle, "ready").await;
    tokio::time::sleep(std::time::Duration::from_secs(4)).await;
    let rotate = Cli::new(released("first", "dbcrypt")).args(["rotate", "--yes"]);
    with(rotate, &[&key(), &db.key]).expect(1, &["idle lacks key"]).await;
    db.assert_links(3, &[&db.key]).await;
}

async fn an_upgrade_can_roll(db: TestDb) {
    let with =
        |cli: Cli, keys: &[&Key]| cli.env("DATABASE_URL", &db.url).env("DBCRYPT_KEYS", list(keys));
    let earlier = |keys: &[&Key], arguments: &str| {
        with(Cli::new(released("first", "dbcrypt")).args(arguments.split_whitespace()), keys)
    };
    let start_earlier = async |keys: &[&Key]| {
        let mut child =
            with(application::command_of(released("first", "application"), "web-0"), keys).spawn();
        reach(&mut child, "ready").await;
        child
    };
    seed(&db, ROWS).await;
    let mut expected = (1..=ROWS).map(|id| (id, link::sample(id))).collect();
    let backup = db.value("SELECT oauth_access_token FROM user_links WHERE id = 1").await;
    let (first, second, third) = (&db.key, &key(), &key());
    earlier(&[first], "guard").expect(0, &[]).await;

    let outdated = start_earlier(&[first]).await;
    on(&db, &[second, first], "rotate --yes").expect(1, &["web-0 lacks key"]).await;
    application::stop(outdated, &mut expected).await;
    let both = [
        start_earlier(&[second, first]).await,
        application::start(&db.url, 1, &[second, first]).await,
    ];
    on(&db, &[second, first], "rotate --yes").expect(0, &["safe to delete", "keeps key"]).await;
    earlier(&[second], "status").expect(0, &["web-0", "web-1", "guarded", "safe to delete"]).await;
    for child in both {
        application::stop(child, &mut expected).await;
    }

    // On MySQL its own guard and its rotation can deadlock a writer.
    on(&db, &[second], "guard").expect(0, &[]).await;
    // It rotates without carrying a kept key forward, which then takes the key in between.
    let both = [
        start_earlier(&[third, second]).await,
        application::start(&db.url, 1, &[third, second]).await,
    ];
    earlier(&[third, second], "rotate --yes").expect(0, &["safe to delete"]).await;
    for child in both {
        application::stop(child, &mut expected).await;
    }
    on(&db, &[third], "guard --remove").expect(0, &[]).await;
    db.bind(
        "INSERT INTO user_links VALUES (9000, 'github', ?, ?)",
        [backup.into(), None::<String>.into()],
    )
    .await;
    expected.insert(9000, link::Model { id: 9000, oauth_refresh_token: None, ..link::sample(1) });
    on(&db, &[third, second], "recover --yes").expect(0, &["1 changed"]).await;
    earlier(&[third], "verify").expect(0, &[]).await;
    earlier(&[third], "audit").expect(0, &["recover"]).await;

    let found = dbcrypt::testing::with_keys(
        third.clone().into(),
        <link::Entity as sea_orm::EntityTrait>::find().all(db.db()),
    )
    .await;
    assert!(expected == found.unwrap().into_iter().map(|link| (link.id, link)).collect());
}
