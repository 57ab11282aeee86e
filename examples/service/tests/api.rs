use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::http::Request;
use dbcrypt::migration::RotateKeys;
use dbcrypt::testing::{
    assert_encrypted, inherit, install_guards, mock, rehearse_rotation, with_keys,
};
use dbcrypt::{Key, Keyring};
use entity::{oauth_token, user};
use migration::{Migrator, MigratorTrait};
use sea_orm::{Database, DatabaseConnection, DbBackend, MockDatabase};
use serde_json::{Value, json};
use tower::ServiceExt;

/// Runs a test against a service with a database and a key of its own.
async fn with_service(test: impl AsyncFnOnce(Router, DatabaseConnection, Key)) {
    let (directory, key) = (tempfile::tempdir().unwrap(), Key::generate().unwrap());
    with_keys(key.clone().into(), async {
        let db = Database::connect(format!("sqlite://{}/db?mode=rwc", directory.path().display()))
            .await
            .unwrap();
        dbcrypt::init(&db, key.clone().into()).await.unwrap();
        Migrator::up(&db, None).await.unwrap();
        install_guards(&db).await.unwrap();
        test(example_service::router(db.clone()), db, key).await;
    })
    .await;
}

async fn call(app: &Router, method: &str, path: &str, body: Value) -> (u16, Value) {
    let request =
        Request::builder().method(method).uri(path).header("content-type", "application/json");
    let response =
        app.clone().oneshot(request.body(Body::from(body.to_string())).unwrap()).await.unwrap();
    let (status, body) =
        (response.status().as_u16(), to_bytes(response.into_body(), 1 << 20).await.unwrap());
    (status, serde_json::from_slice(&body).unwrap_or_default())
}

/// One user's whole visit. Every step must succeed.
async fn visit(app: &Router, name: &str) {
    let new = json!({ "name": name, "email": format!("{name}@Example.com") });
    let (status, user) = call(app, "POST", "/users", new.clone()).await;
    assert_eq!(status, 201);
    let (path, tokens) = (
        format!("/users/{}/tokens/github", user["id"]),
        json!({ "access_token": name, "refresh_token": null }),
    );
    assert_eq!(call(app, "PUT", &path, tokens.clone()).await.0, 204);
    assert_eq!(call(app, "POST", "/users", new).await.0, 409);
    assert_eq!(
        call(app, "GET", &format!("/users?email={name}@EXAMPLE.COM"), Value::Null).await,
        (200, user)
    );
    assert_eq!(call(app, "GET", &path, Value::Null).await, (200, tokens));
}

#[tokio::test]
async fn secrets_are_encrypted_at_rest_and_would_survive_a_rotation() {
    with_service(async |app, db, _| {
        visit(&app, "first").await;
        assert_encrypted(&db, user::Column::Email).await;
        assert_encrypted(&db, oauth_token::Column::AccessToken).await;
        assert_eq!(rehearse_rotation(&db).await.unwrap().verified(), 2);
    })
    .await;
}

#[tokio::test]
async fn an_unreadable_token_asks_for_a_new_sign_in() {
    with_service(async |app, _, _| {
        visit(&app, "first").await;
        let read = call(&app, "GET", "/users/1/tokens/github", Value::Null);
        assert_eq!(with_keys(Key::generate().unwrap().into(), read).await.0, 404);
    })
    .await;
}

#[tokio::test]
async fn the_key_rotates_while_requests_are_served() {
    with_service(async |app, db, old| {
        for n in 0..40 {
            visit(&app, &format!("early{n}")).await;
        }
        let done = Arc::new(AtomicBool::new(false));
        let clients = ["a", "b", "c"].map(|client| {
            let (app, done) = (app.clone(), done.clone());
            tokio::spawn(inherit(async move {
                let mut visits = 0;
                while !done.load(Ordering::Relaxed) {
                    visit(&app, &format!("{client}{visits}")).await;
                    visits += 1;
                }
                visits
            }))
        });

        let new = Key::generate().unwrap();
        dbcrypt::reload(Keyring::new(new.clone(), [old.clone()]).unwrap()).await.unwrap();
        assert_eq!(
            RotateKeys::new("test").batch_size(5).run(&db).await.unwrap().retired,
            [old.checksum()]
        );
        done.store(true, Ordering::Relaxed);
        for client in clients {
            assert!(client.await.unwrap() > 0);
        }

        dbcrypt::reload(new.into()).await.unwrap();
        assert_encrypted(&db, user::Column::Email).await;
        assert_eq!(
            call(&app, "GET", "/users/1/tokens/github", Value::Null).await.1["access_token"],
            "early0"
        );
    })
    .await;
}

#[tokio::test]
async fn a_handler_runs_on_a_mock_without_a_key() {
    let ada = user::Model { id: 7, name: "Ada".into(), email: "ada@example.com".into() };
    let db = mock(MockDatabase::new(DbBackend::Postgres).append_query_results([[ada]]));
    let app = example_service::router(db.clone());
    assert_eq!(
        call(&app, "GET", "/users?email=ada@example.com", Value::Null).await,
        (200, json!({ "id": 7, "name": "Ada", "email": "ada@example.com" }))
    );
    let log = db.into_transaction_log();
    assert!(log[0].statements()[0].to_string().contains(r#""email" = 'ada@example.com'"#));
}

#[tokio::test]
async fn a_search_pages_through_the_matching_addresses() {
    with_service(async |app, _, _| {
        for number in (0..50).rev() {
            let email = format!("{number:02}@{}.example", ["even", "odd"][number % 2]);
            call(&app, "POST", "/users", json!({ "name": "A", "email": email })).await;
        }
        let (_, first) = call(&app, "GET", "/users/search?email=@ODD", Value::Null).await;
        let next = format!("/users/search?email=@ODD&after={}", first[19]["id"]);
        let (_, second) = call(&app, "GET", &next, Value::Null).await;
        let found = [&first, &second].into_iter().flat_map(|page| page.as_array().unwrap());
        let expected = (1..50).step_by(2).map(|number| json!(format!("{number:02}@odd.example")));
        assert_eq!(
            Vec::from_iter(found.map(|user| user["email"].clone())),
            Vec::from_iter(expected)
        );
    })
    .await;
}
