//! The settings that the `vault` and `bao` commands take from the environment.

use std::time::Duration;
use std::{env, fs};

use dbcrypt_core::managed::StoreError;
use url::Url;
use vaultrs::client::{VaultClient, VaultClientSettingsBuilder};

/// For one request, so that there is time for another.
const TIMEOUT: Duration = Duration::from_secs(5);

fn variable(name: &str) -> Option<String> {
    let value =
        |prefix| env::var(format!("{prefix}_{name}")).ok().filter(|value| !value.is_empty());
    value("BAO").or_else(|| value("VAULT"))
}

/// The server that a URI names. It speaks HTTPS, unless `VAULT_ADDR` names the same server otherwise.
/// A URI without a host means `VAULT_ADDR`.
pub fn address(authority: &str) -> Result<Url, StoreError> {
    let configured = variable("ADDR").and_then(|address| Url::parse(&address).ok());
    match configured.filter(|url| authority.is_empty() || url.authority() == authority) {
        Some(url) => Ok(url),
        None => Ok(Url::parse(&format!("https://{authority}"))
            .map_err(|_| "names no server, and VAULT_ADDR has no URL")?),
    }
}

/// The client panics on text that cannot stand in a header.
fn for_header(text: &str, name: &str) -> Result<String, StoreError> {
    match text.trim() {
        text if text.bytes().all(|byte| byte.is_ascii_graphic()) => Ok(text.into()),
        _ => Err(format!("the {name} has a character that is not allowed").into()),
    }
}

pub fn client(address: &Url) -> Result<VaultClient, StoreError> {
    let token = variable("TOKEN")
        .or_else(|| fs::read_to_string(env::home_dir()?.join(".vault-token")).ok());
    let mut settings = VaultClientSettingsBuilder::default();
    // An agent's proxy needs no token.
    settings.address(address).token(for_header(&token.unwrap_or_default(), "token")?);
    settings
        .namespace(variable("NAMESPACE").map(|name| for_header(&name, "namespace")).transpose()?);
    settings.ca_certs(variable("CACERT").into_iter().collect()).verify(true).timeout(Some(TIMEOUT));
    // The client has no provider of its own. This fails if the application has picked one, which serves too.
    #[allow(deprecated, reason = "the other provider would build a second cryptography library")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    Ok(VaultClient::new(settings.build()?)?)
}
