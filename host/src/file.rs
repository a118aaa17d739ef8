//! Writing a file so that it is never seen half written.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

/// Puts `bytes` in place of a file's contents in one step, and returns the file, open at its end.
/// `mode` is for a file that is new. A link is followed, and a pipe or a device is just written to.
pub fn replace(path: &Path, bytes: &[u8], mode: u32) -> io::Result<File> {
    let old = fs::metadata(path).ok();
    if old.as_ref().is_some_and(|old| !old.is_file()) {
        let mut stream = File::options().write(true).open(path)?;
        return stream.write_all(bytes).map(|()| stream);
    }
    let path = fs::canonicalize(path).unwrap_or_else(|_| path.into());
    let draft = path.with_added_extension(format!("{}.new", std::process::id()));
    let write = || {
        let mut file =
            File::options().write(true).create(true).truncate(true).mode(mode).open(&draft)?;
        old.map(|old| file.set_permissions(old.permissions())).transpose()?;
        file.write_all(bytes)?;
        file.sync_all()?;
        fs::rename(&draft, &path).map(|()| file)
    };
    let file = write().inspect_err(|_| _ = fs::remove_file(&draft))?;
    File::open(path.parent().filter(|folder| *folder != "").unwrap_or(Path::new(".")))?
        .sync_all()?;
    Ok(file)
}
