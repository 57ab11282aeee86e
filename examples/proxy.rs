//! A proxy with no database access verifies the application's tokens. It gets the keys over the
//! application's own authenticated channel, every 15 seconds.
//!
//! Run it with `cargo run --example proxy --features password,schedule`. Both sides are in this process,
//! and the channel is a loopback socket; between machines it must be encrypted too.

use std::net::SocketAddr;
use std::time::Duration;

use dbcrypt::password::token;
use dbcrypt::schedule::{Feature, KeyCache, Schedule, ScheduledKey, Source};
use sea_orm::{Database, DatabaseConnection};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// The application's side: it answers a proxy's credential and a feature's name with the keys.
async fn answer(
    mut stream: TcpStream,
    db: DatabaseConnection,
    credential_hash: String,
) -> Result<()> {
    let mut request = String::new();
    tokio::time::timeout(
        Duration::from_secs(5),
        (&mut stream).take(256).read_to_string(&mut request),
    )
    .await??;
    let (credential, feature) = request.split_once(' ').ok_or("malformed request")?;
    token::verify(credential, &credential_hash)?;
    // A proxy gets the keys that it needs, and no others.
    let keys = if feature == "app_token" { db.fetch(feature).await? } else { Vec::new() };
    Ok(stream.write_all(&serde_json::to_vec(&keys)?).await?)
}

/// The proxy's side.
struct Channel {
    application: SocketAddr,
    credential: String,
}

#[dbcrypt::async_trait]
impl Source for Channel {
    async fn fetch(&self, feature: &str) -> Result<Vec<ScheduledKey>> {
        let mut stream = TcpStream::connect(self.application).await?;
        stream.write_all(format!("{} {feature}", self.credential).as_bytes()).await?;
        stream.shutdown().await?;
        let mut reply = Vec::new();
        stream.read_to_end(&mut reply).await?;
        serde_json::from_slice(&reply).map_err(|_| "the application sent no keys".into())
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    let feature = Feature::signing("app_token", Duration::from_secs(60))?;
    let db = Database::connect("sqlite::memory:").await?;
    dbcrypt::init(&db, dbcrypt::Key::generate()?.into()).await?;
    Schedule::new([feature.clone()])?.start(&db).await?;
    let issuer = KeyCache::new(feature.clone(), db.clone());

    let (listener, credential) = (TcpListener::bind("127.0.0.1:0").await?, token::generate()?);
    let (application, credential_hash) = (listener.local_addr()?, token::hash(&credential));
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(answer(stream, db.clone(), credential_hash.clone()));
        }
    });

    let proxy = KeyCache::new(feature.clone(), Channel { application, credential })
        .refresh_every(Duration::from_secs(15))?;
    tokio::spawn(proxy.clone().keep_fresh());
    let token = issuer.sign(&json!({ "sub": "user-1" })).await?;
    println!("The proxy verified: {}", proxy.verify::<Value>(&token).await?);

    let stranger = KeyCache::new(feature, Channel { application, credential: "a-guess".into() });
    println!(
        "Without the credential: {:?}",
        stranger.refresh().await.err().ok_or("a stranger got the keys")?
    );
    Ok(())
}
