//! A dbcrypt root key in AWS KMS. Use the `aws-kms` feature of `dbcrypt`.
//!
//! The SDK logs each request's body at the trace level, so no secret goes into a request. KMS makes a
//! key for each wrapping, which is then done here.

use std::error::Error;
use std::time::Duration;

use aws_config::retry::RetryConfig;
use aws_config::timeout::TimeoutConfig;
use aws_config::{BehaviorVersion, Region};
use aws_sdk_kms::Client;
use aws_sdk_kms::error::ProvideErrorMetadata;
use aws_sdk_kms::primitives::Blob;
use aws_sdk_kms::types::DataKeySpec;
use aws_smithy_http_client::tls::Provider;
use aws_smithy_http_client::tls::rustls_provider::CryptoMode;
use dbcrypt_core::managed::{Scheme, StoreError};
use dbcrypt_core::{Key, RootKey, RootKeyStore, async_trait};
use tokio::sync::OnceCell;

dbcrypt_core::__private::inventory::submit!(Scheme { name: "aws-kms", open: Kms::open });

const PREFIX: &str = "aws-kms://";
const ATTEMPTS: u32 = 5;
/// For one request, so that there is time for another.
const TIMEOUT: Duration = Duration::from_secs(5);
/// The encryption context, which policies can ask for and CloudTrail shows.
const CONTEXT: (&str, &str) = ("dbcrypt", "managed key");

struct Kms {
    /// An ARN, an ID or an alias.
    key: String,
    client: OnceCell<Client>,
}

impl Kms {
    fn open(uri: &str) -> Result<RootKey, StoreError> {
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || ":/_-".contains(c);
        let key = (uri.strip_prefix(PREFIX).map(|key| key.trim_start_matches('/')))
            .filter(|key| !key.is_empty() && key.chars().all(is_allowed))
            .ok_or("must be aws-kms://arn:aws:kms:REGION:ACCOUNT:key/ID")?;
        Ok(RootKey::new(Self { key: key.into(), client: OnceCell::new() }))
    }

    async fn client(&self) -> &Client {
        let connect = async || {
            let https = aws_smithy_http_client::Builder::new()
                .tls_provider(Provider::Rustls(CryptoMode::Ring));
            let mut config = aws_config::defaults(BehaviorVersion::latest())
                .http_client(https.build_https())
                .retry_config(
                    RetryConfig::standard()
                        .with_max_attempts(ATTEMPTS)
                        .with_initial_backoff(Duration::from_millis(400)),
                )
                .timeout_config(
                    TimeoutConfig::builder().operation_attempt_timeout(TIMEOUT).build(),
                );
            if let Some(region) =
                self.key.strip_prefix("arn:").and_then(|arn| arn.split(':').nth(2))
            {
                config = config.region(Region::new(region.to_owned()));
            }
            Client::new(&config.load().await)
        };
        self.client.get_or_init(connect).await
    }
}

fn describe(error: impl Error + ProvideErrorMetadata + 'static) -> String {
    if let Some(code) = error.code() {
        return format!("KMS answered {code}: {}", error.message().unwrap_or("no reason given"));
    }
    let causes = std::iter::successors(Some(&error as &dyn Error), |own| (*own).source());
    format!("the request failed: {}", causes.last().map(ToString::to_string).unwrap_or_default())
}

fn as_key(plaintext: Option<&Blob>) -> Result<Key, StoreError> {
    let bytes = plaintext.and_then(|blob| blob.as_ref().try_into().ok());
    Ok(Key::from_bytes(bytes.ok_or("KMS gave no key of 32 bytes")?))
}

#[async_trait]
impl RootKeyStore for Kms {
    fn name(&self) -> String {
        format!("{PREFIX}{}", self.key)
    }

    /// The result is the length of KMS's blob in two bytes, that blob, and the secret under its key.
    async fn wrap(&self, secret: &[u8]) -> Result<Vec<u8>, StoreError> {
        let request = self.client().await.generate_data_key().key_id(&self.key);
        let request =
            request.key_spec(DataKeySpec::Aes256).encryption_context(CONTEXT.0, CONTEXT.1);
        let answer = request.send().await.map_err(describe)?;
        let blob = answer.ciphertext_blob().ok_or("KMS gave no wrapped key")?.as_ref();
        let wrapped = as_key(answer.plaintext())?.wrap(secret).await?;
        Ok([&u16::try_from(blob.len())?.to_be_bytes(), blob, &wrapped].concat())
    }

    async fn unwrap(&self, wrapped: &[u8]) -> Result<Vec<u8>, StoreError> {
        let (blob, rest) = (wrapped.split_first_chunk())
            .and_then(|(length, rest)| rest.split_at_checked(u16::from_be_bytes(*length).into()))
            .ok_or("another kind of root key has wrapped it")?;
        let request =
            self.client().await.decrypt().key_id(&self.key).ciphertext_blob(Blob::new(blob));
        let answer =
            request.encryption_context(CONTEXT.0, CONTEXT.1).send().await.map_err(describe)?;
        as_key(answer.plaintext())?.unwrap(rest).await
    }
}
