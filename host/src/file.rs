//! Writing a file so that it is never seen half written.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

/// Checks, before any work is done, that a result can go to `path` and would destroy no input.
pub fn check_target(path: &Path, inputs: &[impl AsRef<Path>]) -> io::Result<()> {
    let is_input = |real: std::path::PathBuf| {
        inputs.iter().any(|it| it.as_ref().canonicalize().is_ok_and(|it| it == real))
    };
    let fault = match path.parent().filter(|folder| *folder != "") {
        _ if path.canonicalize().is_ok_and(is_input) => {
            "is one of the inputs; write to another file"
        }
        _ if path.is_dir() => "is a folder; name a file",
        Some(folder) if !folder.is_dir() => "is in a folder that does not exist; make that first",
        _ => return Ok(()),
    };
    Err(io::Error::other(format!("{} {fault}", path.display())))
}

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
