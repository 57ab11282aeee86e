//! Root keys in a real OpenBao and in moto. Each server is the test's own, on loopback, behind a proxy
//! that can throttle, deny or hang.

use std::sync::{Arc, Mutex};

use dbcrypt_test_support::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::process::Child;

use crate::application::{self, ROWS, reach, stop};
use crate::{Cli, dbcrypt, list, seed};

database_tests!(openbao_holds_the_root_key: sqlite where tools, aws_kms_holds_the_root_key: sqlite where tools);

/// What the proxy does with a connection.
#[derive(Clone, Copy)]
enum Mood {
    Forward,
    /// It gives this status and body so many times, and then forwards.
    Answer(u16, &'static str, u32),
    Hang,
}

struct Proxy {
    port: u16,
    mood: Arc<Mutex<Mood>>,
}

impl Proxy {
    async fn before(server: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let proxy = Self {
            port: listener.local_addr().unwrap().port(),
            mood: Arc::new(Mutex::new(Mood::Forward)),
        };
        let shared = proxy.mood.clone();
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                let mut current = shared.lock().unwrap();
                tokio::spawn(serve(client, server, *current));
                if let Mood::Answer(status, body, times) = *current {
                    *current = if times > 1 {
                        Mood::Answer(status, body, times - 1)
                    } else {
                        Mood::Forward
                    };
                }
            }
        });
        proxy
    }

    fn set(&self, mood: Mood) {
        *self.mood.lock().unwrap() = mood;
    }
}

async fn serve(mut client: TcpStream, server: u16, mood: Mood) -> std::io::Result<()> {
    if let Mood::Forward = mood {
        let mut server = TcpStream::connect(("127.0.0.1", server)).await?;
        return tokio::io::copy_bidirectional(&mut client, &mut server).await.map(drop);
    }
    if let Mood::Answer(status, body, _) = mood {
        client.read_u8().await?;
        let head =
            format!("HTTP/1.1 {status} No\r\nconnection: close\r\ncontent-length: {}", body.len());
        client.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).await?;
    }
    client.read_to_end(&mut Vec::new()).await.map(drop)
}

async fn start_server(program: &str, arguments: impl Fn(u16) -> String) -> (Child, u16) {
    let port = TcpListener::bind("127.0.0.1:0").await.unwrap().local_addr().unwrap().port();
    let script =
        format!("exec {}/{program} {} > /dev/null 2>&1", provided("TOOLS"), arguments(port));
    let server = Cli::new("sh").args(["-c", &script]).spawn();
    eventually(async || TcpStream::connect(("127.0.0.1", port)).await.is_ok()).await;
    (server, port)
}

/// `configured` adds the store's variables. `throttled` and `denied` are its answers.
async fn try_store(
    db: &TestDb,
    proxy: &Proxy,
    configured: impl Fn(Cli) -> Cli,
    [throttled, denied]: [(u16, &'static str); 2],
) {
    let run = |arguments| configured(dbcrypt(arguments).env("DATABASE_URL", &db.url));
    seed(db, ROWS).await;
    run("manage").env("DBCRYPT_KEYS", list(&[&db.key])).expect(0, &[]).await;
    let mut running =
        configured(application::command("web-0").env("DATABASE_URL", &db.url)).spawn();
    reach(&mut running, "ready").await;
    proxy.set(Mood::Answer(throttled.0, throttled.1, 2));
    run("rotate --generate --yes").expect(0, &["proven to be out of use"]).await;

    proxy.set(Mood::Answer(throttled.0, throttled.1, u32::MAX));
    run("verify").expect(1, &["cannot open managed key", "answered", "exceeded"]).await;
    proxy.set(Mood::Answer(denied.0, denied.1, u32::MAX));
    run("rotate --generate --yes").expect(1, &["answered", "denied"]).await;
    proxy.set(Mood::Hang);
    run("rotate --generate --yes")
        .env("DBCRYPT_COMMAND_TIMEOUT", "1")
        .expect(1, &["gave no key within 1 s"])
        .await;
    assert_eq!(db.count("dbcrypt_managed_keys").await, 2);
    stop(running, &mut Default::default()).await;

    proxy.set(Mood::Forward);
    let local = key();
    run("rewrap").env("DBCRYPT_NEW_ROOT_KEY", list(&[&local])).expect(0, &[]).await;
    run("verify").expect(1, &["Its row names root key", local.checksum().as_str()]).await;
    crate::rooted(db, &local, "verify").expect(0, &["values decrypt"]).await;
}

async fn openbao_holds_the_root_key(db: TestDb) {
    let arguments = |port| {
        format!(
            "server -dev -dev-no-store-token -dev-root-token-id=test -dev-listen-address=127.0.0.1:{port}"
        )
    };
    let (_server, port) = start_server("bao", arguments).await;
    let bao = |arguments: &str| {
        let command = Cli::new(format!("{}/bao", provided("TOOLS")))
            .args(arguments.split(' '))
            .env("HOME", &db.name);
        command.env("BAO_ADDR", format!("http://127.0.0.1:{port}")).env("BAO_TOKEN", "test")
    };
    eventually(async || {
        bao("secrets enable -path=team/transit transit").with_input("").await.code == 0
    })
    .await;
    bao("write -f team/transit/keys/app").expect(0, &[]).await;
    let proxy = Proxy::before(port).await;
    let configured = |command: Cli| {
        let command = command
            .env("VAULT_ADDR", format!("http://127.0.0.1:{}", proxy.port))
            .env("VAULT_TOKEN", "test");
        command.env(
            "DBCRYPT_ROOT_KEY_URI",
            format!("hcvault://127.0.0.1:{}/team/transit/keys/app", proxy.port),
        )
    };

    // A token whose policy lacks the key, and one that cannot stand in a header.
    let token = bao("token create -policy=default -field=token").expect(0, &[]).await.stdout;
    for (token, part) in [(&*token, "permission denied"), ("a\nb", "not allowed")] {
        let manage = configured(dbcrypt("manage").env("DATABASE_URL", &db.url));
        manage.env("VAULT_TOKEN", token).expect(1, &[part]).await;
    }
    let answers = [
        (429, r#"{"errors":["rate limit quota exceeded"]}"#),
        (403, r#"{"errors":["permission denied"]}"#),
    ];
    try_store(&db, &proxy, configured, answers).await;
}

async fn aws_kms_holds_the_root_key(db: TestDb) {
    let (_server, port) =
        start_server("moto_server", |port| format!("-H 127.0.0.1 -p {port}")).await;
    let at = |port, command: Cli| {
        let command = command.env("AWS_ENDPOINT_URL", format!("http://127.0.0.1:{port}"));
        command
            .env("AWS_EC2_METADATA_DISABLED", "true")
            .env("AWS_ACCESS_KEY_ID", "test")
            .env("AWS_SECRET_ACCESS_KEY", "test")
    };
    let create = "kms create-key --region eu-west-1 --query KeyMetadata.Arn --output text";
    let create = Cli::new(format!("{}/aws", provided("TOOLS"))).args(create.split(' '));
    let arn = at(port, create).expect(0, &["arn:"]).await.stdout;
    let proxy = Proxy::before(port).await;
    let configured =
        |command| at(proxy.port, command).env("DBCRYPT_ROOT_KEY_URI", format!("aws-kms://{arn}"));
    let answers = [
        (400, r#"{"__type":"ThrottlingException","message":"Rate exceeded"}"#),
        (400, r#"{"__type":"AccessDeniedException","message":"access is denied"}"#),
    ];
    try_store(&db, &proxy, configured, answers).await;
}
