//! A Unix socket that no other user can connect to, from the moment it exists.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use tokio::net::UnixListener;

#[derive(Debug)]
pub(super) struct OwnerOnly {
    pub listener: UnixListener,
    path: PathBuf,
}

impl OwnerOnly {
    pub fn bind(path: &Path) -> io::Result<Self> {
        let is_socket = fs::symlink_metadata(path).is_ok_and(|meta| meta.file_type().is_socket());
        let refuses = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
        if is_socket && UnixStream::connect(path).is_err_and(refuses) {
            // Left behind by a server that was killed.
            fs::remove_file(path)?;
        }
        // `bind` applies the umask, so the socket gets its mode out of reach and is then linked
        // into place. Unlike a rename, a link never replaces a file.
        let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
        let private = tempfile::Builder::new()
            .prefix(".")
            .permissions(Permissions::from_mode(0o700))
            .tempdir_in(parent.unwrap_or(Path::new(".")))?;
        let hidden = private.path().join("s");
        let listener = UnixListener::bind(&hidden)?;
        fs::set_permissions(&hidden, Permissions::from_mode(0o600))?;
        fs::hard_link(&hidden, path)?;
        Ok(Self { listener, path: path.to_owned() })
    }
}

impl Drop for OwnerOnly {
    fn drop(&mut self) {
        // If this fails, the next `bind` clears it.
        let _ = fs::remove_file(&self.path);
    }
}
