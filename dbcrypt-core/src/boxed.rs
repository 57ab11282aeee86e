//! Hides a large future's type.

use futures_util::future::BoxFuture;

/// Like `Box::pin`, it keeps the future off the stack. It also has the compiler prove once that the future
/// is `Send`. Otherwise it does so anew for every caller's caller, which takes minutes.
pub fn boxed<'a, T>(future: impl Future<Output = T> + Send + 'a) -> BoxFuture<'a, T> {
    Box::pin(future)
}
