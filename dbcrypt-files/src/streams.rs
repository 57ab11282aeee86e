//! Encrypting and decrypting streams, 64 KiB at a time.

use std::io::{self, Cursor, ErrorKind};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::{fmt, iter};

use age::{DecryptError, Decryptor, Encryptor};
use futures_util::AsyncWriteExt as _;
use tokio::io::{
    AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, BufWriter,
    ReadBuf,
};
use tokio_util::compat::{
    FuturesAsyncReadCompatExt, TokioAsyncReadCompatExt, TokioAsyncWriteCompatExt,
};

use crate::FileKey;

/// Tokio's files hand each read and write to another thread, so few and large ones are faster.
const BUFFER: usize = 1 << 20;
/// Ours is under 500 bytes. `age` would read any header into memory, however long.
const LONGEST_HEADER: u64 = 16 << 10;

type Source<'a> = Pin<Box<dyn AsyncRead + Send + 'a>>;
type Sink<'a> = Pin<&'a mut (dyn AsyncWrite + Send)>;

/// The plaintext of a file, from [`FileKey::open`]. Every byte that it gives is authentic, and it
/// ends without an error only if the file was whole.
pub struct FileReader<'a> {
    plaintext: Source<'a>,
    /// After an error it must not seem to end well.
    failure: Option<ErrorKind>,
}

impl FileKey {
    /// Encrypts all of `plaintext` into `file`, shuts that down, and returns the plaintext's length.
    ///
    /// After an error `file` is not shut down, and what it has got does not decrypt.
    pub async fn encrypt(
        &self,
        plaintext: impl AsyncRead + Send,
        file: impl AsyncWrite + Send,
    ) -> io::Result<u64> {
        self.encrypt_stream(Box::pin(plaintext), pin!(file)).await
    }

    /// Decrypts all of `file` into `plaintext`, shuts that down, and returns the plaintext's length.
    ///
    /// A truncated or altered file is an error. `plaintext` may have got the part before the damage by
    /// then, and is not shut down.
    pub async fn decrypt(
        &self,
        file: impl AsyncRead + Send,
        plaintext: impl AsyncWrite + Send,
    ) -> io::Result<u64> {
        let mut plaintext = pin!(BufWriter::with_capacity(BUFFER, plaintext));
        let length = tokio::io::copy(&mut self.open(file).await?, &mut plaintext).await?;
        plaintext.shutdown().await.map(|()| length)
    }

    /// Starts to decrypt `file`, as for the body of a response. It fails at once if the file is not
    /// this key's.
    pub async fn open<'a>(&self, file: impl AsyncRead + Send + 'a) -> io::Result<FileReader<'a>> {
        self.open_stream(Box::pin(file)).await
    }

    async fn encrypt_stream(&self, plaintext: Source<'_>, file: Sink<'_>) -> io::Result<u64> {
        let encryptor = Encryptor::with_recipients(iter::once(&self.0.to_public() as _))
            .map_err(io::Error::other)?;
        let file = BufWriter::with_capacity(BUFFER, file);
        let mut file = encryptor.wrap_async_output(file.compat_write()).await?;
        let (mut plaintext, mut length) = (BufReader::with_capacity(BUFFER, plaintext), 0);
        while let chunk @ [_, ..] = plaintext.fill_buf().await? {
            file.write_all(chunk).await?;
            let written = chunk.len();
            plaintext.consume(written);
            length += written as u64;
        }
        file.close().await.map(|()| length)
    }

    async fn open_stream<'a>(&self, mut file: Source<'a>) -> io::Result<FileReader<'a>> {
        let mut start = Vec::new();
        (&mut file).take(LONGEST_HEADER).read_to_end(&mut start).await?;
        if !start.windows(5).any(|bytes| bytes == b"\n--- ") {
            return Err(refusal(DecryptError::InvalidHeader));
        }
        let file = Cursor::new(start).chain(BufReader::with_capacity(BUFFER, file));
        let decryptor = Decryptor::new_async(file.compat()).await.map_err(refusal)?;
        let plaintext = decryptor.decrypt_async(iter::once(&self.0 as _)).map_err(refusal)?;
        Ok(FileReader { plaintext: Box::pin(plaintext.compat()), failure: None })
    }
}

fn refusal(error: DecryptError) -> io::Error {
    let message = match error {
        DecryptError::Io(error) => return error,
        DecryptError::NoMatchingKeys => {
            "the file was not encrypted with this key, or its header was altered"
        }
        _ => "this is not an encrypted file, or its header was altered or cut short",
    };
    io::Error::new(ErrorKind::InvalidData, message)
}

impl AsyncRead for FileReader<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if let Some(kind) = self.failure {
            return Poll::Ready(Err(io::Error::new(kind, "an earlier read of this file failed")));
        }
        // At the start of a chunk, `age` takes a read of no bytes for the chunk's end, and drops it.
        if buffer.remaining() == 0 {
            return Poll::Ready(Ok(()));
        }
        let outcome = ready!(self.plaintext.as_mut().poll_read(context, buffer));
        self.failure = outcome.as_ref().err().map(io::Error::kind);
        Poll::Ready(outcome)
    }
}

impl fmt::Debug for FileReader<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FileReader").finish_non_exhaustive()
    }
}
