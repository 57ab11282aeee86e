//! A thread with a runtime of its own, for fetching keys and owners' secrets.
//!
//! SeaORM's hooks cannot await, so one that lacks a key blocks its thread. Nothing that it waits
//! for may need that thread's runtime.

use std::sync::LazyLock;

use tokio::runtime::{Builder, Handle};
use tokio::task::JoinHandle;

use crate::KeyError;

/// It starts on first use, and lasts as long as the process.
static RUNTIME: LazyLock<std::io::Result<Handle>> = LazyLock::new(|| {
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let handle = runtime.handle().clone();
    let thread = std::thread::Builder::new().name("dbcrypt-keys".into()).stack_size(8 << 20);
    thread.spawn(move || runtime.block_on(std::future::pending::<()>()))?;
    Ok(handle)
});

const ORIGIN: &str = "the thread that fetches keys";

pub fn spawn<T: Send + 'static>(
    task: impl Future<Output = T> + Send + 'static,
) -> Result<JoinHandle<T>, KeyError> {
    Ok(RUNTIME.as_ref().map_err(|error| KeyError::failed(ORIGIN, error))?.spawn(task))
}

/// A panic's message is left out, since it could hold a key.
pub async fn outcome<T>(task: &mut JoinHandle<Result<T, KeyError>>) -> Result<T, KeyError> {
    task.await.unwrap_or_else(|_| Err(KeyError::failed(ORIGIN, "the key store panicked")))
}
