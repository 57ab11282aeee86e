use std::env;
use std::net::Ipv4Addr;
use std::time::Duration;

use dbcrypt::{Init, Key};
use migration::{Migrator, MigratorTrait};
use sea_orm::{ConnectOptions, Database};
use tokio::net::TcpListener;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    tracing_subscriber::fmt().init();
    let init = Init::new().rotate_every(Duration::from_secs(90 * 24 * 3600));
    // A root key that is made up at start suits only a database that ends with the process.
    let (url, init) = match env::var_os("DATABASE_URL") {
        Some(_) => (dbcrypt::sealed::database_url()?, init),
        None => ("sqlite::memory:".to_owned(), init.root_key(Key::generate()?)),
    };
    let db = Database::connect(ConnectOptions::new(url).sqlx_logging(false).to_owned()).await?;
    Migrator::up(&db, None).await?;
    init.run_from_env(&db).await?;

    // The routes have no authentication, so they are served to this machine alone.
    let port = env::var("PORT").map_or(Ok(3000), |port| port.parse())?;
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await?;
    println!("listening on http://{}", listener.local_addr()?);
    let stop = async { tokio::signal::ctrl_c().await.unwrap_or_default() };
    axum::serve(listener, example_service::router(db)).with_graceful_shutdown(stop).await?;
    dbcrypt::shutdown().await;
    Ok(())
}
