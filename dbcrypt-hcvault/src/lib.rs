//! A dbcrypt root key in Vault's or OpenBao's transit engine. Use the `hcvault` feature of `dbcrypt`.

mod settings;

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use dbcrypt_core::managed::{Scheme, StoreError};
use dbcrypt_core::{RootKey, RootKeyStore, async_trait};
use url::Url;
use vaultrs::client::VaultClient;
use vaultrs::error::ClientError;
use vaultrs::transit::data;
use zeroize::Zeroizing;

dbcrypt_core::__private::inventory::submit!(Scheme { name: "hcvault", open: Transit::open });

/// The waits before the second attempt and the later ones.
const RETRY_MILLISECONDS: [u64; 4] = [200, 600, 1500, 3000];

struct Transit {
    uri: String,
    address: Url,
    mount: String,
    key: String,
}

impl Transit {
    fn open(uri: &str) -> Result<RootKey, StoreError> {
        const SHAPE: &str = "must be hcvault://HOST:PORT/MOUNT/keys/NAME";
        let url = Url::parse(uri).map_err(|_| SHAPE)?;
        // The URI is stored and shown, so it must have no room for a token.
        let is_plain = !url.authority().contains('@') && url.query().or(url.fragment()).is_none();
        let (mount, key) = (url.path().trim_matches('/').rsplit_once("/keys/"))
            .filter(|(_, key)| is_plain && !key.contains('/'))
            .ok_or(SHAPE)?;
        let address = settings::address(url.authority())?;
        Ok(RootKey::new(Self { uri: uri.into(), address, mount: mount.into(), key: key.into() }))
    }

    /// Sends a request, and sends it again while the server is throttling or restarting.
    async fn send<T, F: Future<Output = Result<T, ClientError>>>(
        &self,
        request: impl Fn(VaultClient) -> F,
    ) -> Result<T, StoreError> {
        let mut waits = RETRY_MILLISECONDS.into_iter();
        loop {
            // A new client reads the token again, which an agent may have renewed.
            let error = match request(settings::client(&self.address)?).await {
                Ok(answer) => return Ok(answer),
                Err(error) => error,
            };
            let is_passing = match &error {
                ClientError::APIError { code, .. } => [412, 429, 500, 502, 503, 504].contains(code),
                error => matches!(error, ClientError::RestClientError { .. }),
            };
            match waits.next().filter(|_| is_passing) {
                Some(wait) => tokio::time::sleep(Duration::from_millis(wait)).await,
                None => return Err(describe(&error).into()),
            }
        }
    }
}

fn describe(error: &ClientError) -> String {
    if let ClientError::APIError { code, errors } = error {
        let said: Vec<_> = errors.iter().flat_map(|error| error.split_whitespace()).collect();
        return format!("the server answered {code}: {}", said.join(" "));
    }
    match error {
        // A parser's error can quote the answer.
        ClientError::RestClientError { source } if source.to_string().contains("pars") => {
            "the server's answer is not that of a transit engine".into()
        }
        error => {
            let causes =
                std::iter::successors(Some(error as &dyn std::error::Error), |own| own.source());
            format!(
                "the request failed: {}",
                causes.last().map(ToString::to_string).unwrap_or_default()
            )
        }
    }
}

#[async_trait]
impl RootKeyStore for Transit {
    fn name(&self) -> String {
        self.uri.clone()
    }

    async fn wrap(&self, secret: &[u8]) -> Result<Vec<u8>, StoreError> {
        let secret = &Zeroizing::new(STANDARD.encode(secret));
        let encrypt = |client| async move {
            data::encrypt(&client, &self.mount, &self.key, secret, None).await
        };
        Ok(self.send(encrypt).await?.ciphertext.into())
    }

    async fn unwrap(&self, wrapped: &[u8]) -> Result<Vec<u8>, StoreError> {
        let wrapped =
            str::from_utf8(wrapped).map_err(|_| "another kind of root key has wrapped it")?;
        let decrypt = |client| async move {
            data::decrypt(&client, &self.mount, &self.key, wrapped, None).await
        };
        let secret = Zeroizing::new(self.send(decrypt).await?.plaintext);
        Ok(STANDARD.decode(&secret).map_err(|_| "the server's answer is not base64")?)
    }
}
