//! Hands the master key to a starting server, so that it is never on disk.
//!
//! The sender writes the key and a line break. The server answers `ok`, or `refused: ` and why.

use std::fmt;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;
use zeroize::Zeroizing;

use super::MasterKey;
use crate::keys::KeyError;

const MAX_LINE: usize = 4096;
const CLIENT_PATIENCE: Duration = Duration::from_secs(10);
/// The server may run a key command before it answers.
const ANSWER_PATIENCE: Duration = Duration::from_secs(60);
const MAX_CLIENTS: usize = 64;

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

/// Where a server waits: the path of a Unix socket (`/run/app/key.sock`, `unix:key.sock`), or a
/// loopback port (`127.0.0.1:7070`). No other address parses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address(Place);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Place {
    Tcp(SocketAddr),
    #[cfg(unix)]
    Unix(std::path::PathBuf),
}

impl FromStr for Address {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        #[cfg(unix)]
        if let Some(path) =
            text.strip_prefix("unix:").or(text.starts_with(['/', '.']).then_some(text))
        {
            return Ok(Self(Place::Unix(path.into())));
        }
        // No name is resolved: only the literal `localhost` is known to be this machine.
        let localhost = text.strip_prefix("localhost:").and_then(|port| port.parse().ok());
        localhost
            .map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port)))
            .or_else(|| text.parse().ok())
            .filter(|address| address.ip().is_loopback())
            .map(|address| Self(Place::Tcp(address)))
            .ok_or_else(|| {
                let reason = "must be a Unix socket's path or a loopback port such as \
                    127.0.0.1:7070; reach another machine through an SSH tunnel";
                KeyError::failed("the address", reason)
            })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Place::Tcp(address) => address.fmt(f),
            #[cfg(unix)]
            Place::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

/// Waits for `dbcrypt send-key`. Dropping it closes the port or removes the socket.
#[derive(Debug)]
pub struct KeyListener {
    socket: Socket,
    address: Address,
}

#[derive(Debug)]
enum Socket {
    Tcp(TcpListener),
    #[cfg(unix)]
    Unix(super::socket::OwnerOnly),
}

impl KeyListener {
    /// Starts listening.
    pub async fn bind(address: &Address) -> Result<Self, KeyError> {
        let bound = async {
            io::Result::Ok(match &address.0 {
                Place::Tcp(address) => {
                    let listener = TcpListener::bind(address).await?;
                    let address = Address(Place::Tcp(listener.local_addr()?));
                    Self { socket: Socket::Tcp(listener), address }
                }
                #[cfg(unix)]
                Place::Unix(path) => {
                    let socket = Socket::Unix(super::socket::OwnerOnly::bind(path)?);
                    Self { socket, address: address.clone() }
                }
            })
        };
        bound.await.map_err(|error| KeyError::failed(&address.to_string(), error))
    }

    /// Where it listens; for port 0, the port that was assigned.
    pub fn address(&self) -> &Address {
        &self.address
    }

    /// Waits for a master key that `unlock` accepts, and returns what `unlock` made of it, such as
    /// [`Keyring::from_env_with`](crate::Keyring::from_env_with). A refused key is reported to its
    /// sender, and the wait goes on.
    pub async fn wait<T>(
        self,
        limit: Duration,
        mut unlock: impl FnMut(&MasterKey) -> Result<T, KeyError>,
    ) -> Result<T, KeyError> {
        let origin = self.address.to_string();
        tracing::info!("waiting for `dbcrypt send-key {origin}`");
        let serve = async {
            let mut clients = JoinSet::new();
            let mut oldest_first = std::collections::VecDeque::new();
            loop {
                let (mut stream, line) = tokio::select! {
                    accepted = self.accept() => {
                        let Ok(mut stream) = accepted else {
                            tokio::time::sleep(Duration::from_millis(50)).await;
                            continue;
                        };
                        oldest_first.push_back(clients.spawn(async move {
                            let line = read_line(&mut stream, CLIENT_PATIENCE).await;
                            (stream, line)
                        }));
                        // Drop clients that send nothing, so that they cannot keep the operator out.
                        if oldest_first.len() > MAX_CLIENTS && let Some(oldest) = oldest_first.pop_front() {
                            oldest.abort();
                        }
                        continue;
                    }
                    Some(finished) = clients.join_next() => match finished {
                        Ok(client) => client,
                        Err(_) => continue,
                    },
                };
                let unlocked = line
                    .map_err(|error| KeyError::failed("the input", error))
                    .and_then(|line| unlock(&line.parse()?));
                let answer = match &unlocked {
                    Ok(_) => "ok\n".to_owned(),
                    Err(error) => format!("refused: {error}\n"),
                };
                // A sender that has left loses only the answer.
                let _ = timeout(Duration::from_secs(1), stream.write_all(answer.as_bytes())).await;
                match unlocked {
                    Ok(value) => return value,
                    Err(error) => tracing::warn!("a master key was refused: {error}"),
                }
            }
        };
        timeout(limit, serve).await.map_err(|_| KeyError::TimedOut { origin, after: limit })
    }

    async fn accept(&self) -> io::Result<Box<dyn Stream>> {
        Ok(match &self.socket {
            Socket::Tcp(listener) => Box::new(listener.accept().await?.0),
            #[cfg(unix)]
            Socket::Unix(socket) => Box::new(socket.listener.accept().await?.0),
        })
    }
}

/// Sends the master key to a waiting server. Fails if the server refuses it.
pub async fn send_key(address: &Address, master: &MasterKey) -> Result<(), KeyError> {
    let exchange = async {
        let mut stream: Box<dyn Stream> = match &address.0 {
            Place::Tcp(address) => Box::new(TcpStream::connect(address).await?),
            #[cfg(unix)]
            Place::Unix(path) => Box::new(tokio::net::UnixStream::connect(path).await?),
        };
        for key in master.0.keys() {
            stream.write_all(Zeroizing::new(key.expose_base64()).as_bytes()).await?;
            stream.write_all(b",").await?;
        }
        stream.write_all(b"\n").await?;
        read_line(&mut stream, ANSWER_PATIENCE).await
    };
    let origin = address.to_string();
    let answer = exchange.await.map_err(|error| KeyError::failed(&origin, error))?;
    match answer.trim() {
        "ok" => Ok(()),
        refusal if refusal.starts_with("refused: ") => Err(KeyError::failed(&origin, refusal)),
        // Some other service may echo what it was sent.
        _ => Err(KeyError::failed(&origin, "what answered is not a dbcrypt listener")),
    }
}

async fn read_line(
    stream: &mut Box<dyn Stream>,
    patience: Duration,
) -> io::Result<Zeroizing<String>> {
    let mut line = Zeroizing::new(vec![0; MAX_LINE]);
    let mut length = 0;
    let read = async {
        while !line[..length].contains(&b'\n') {
            if length == MAX_LINE {
                return Err(io::Error::other("the line is too long"));
            }
            match stream.read(&mut line[length..]).await? {
                0 => break,
                count => length += count,
            }
        }
        Ok(())
    };
    timeout(patience, read).await??;
    Ok(Zeroizing::new(String::from_utf8_lossy(&line[..length]).into_owned()))
}
