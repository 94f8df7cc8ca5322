//! Walking a directory tree of a volume, depth first.

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::join_path;
use crate::{Attributes, Entry, Error, ErrorKind, Kind, Result, Target, View};

/// A file or directory below the directory that is being walked.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Found {
    /// The path from the walked directory. It never leads out of that directory, whatever the server says.
    pub path: Vec<u8>,
    pub attributes: Attributes,
}

/// Everything below a directory, sorted by name, with each directory before its contents.
pub fn walk(view: &View, directory: impl Into<Target>) -> BoxStream<'static, Result<Found>> {
    let top = OpenDirectory { path: Vec::new(), entries: view.entries(directory) };
    stream::try_unfold(TreeWalk { view: view.clone(), stack: vec![top] }, TreeWalk::next).boxed()
}

struct TreeWalk {
    view: View,
    stack: Vec<OpenDirectory>,
}

struct OpenDirectory {
    path: Vec<u8>,
    entries: BoxStream<'static, Result<Entry>>,
}

impl TreeWalk {
    async fn next(mut self) -> Result<Option<(Found, Self)>> {
        while let Some(directory) = self.stack.last_mut() {
            let Some(Entry { name, attributes }) = directory.entries.try_next().await? else {
                self.stack.pop();
                continue;
            };
            let path = join_path(&directory.path, check_name(&name)?);
            if attributes.kind == Kind::Directory {
                self.stack.push(OpenDirectory { path: path.clone(), entries: self.view.entries(attributes.inode) });
            }
            return Ok(Some((Found { path, attributes }, self)));
        }
        Ok(None)
    }
}

/// Refuses a name that could make a local copy leave its directory.
fn check_name(name: &[u8]) -> Result<&[u8]> {
    if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0) {
        let name = String::from_utf8_lossy(name);
        let message = format!("the version manager lists {name:?}, which cannot be a file's name: check the endpoint");
        return Err(Error::new(ErrorKind::Corrupt, message));
    }
    Ok(name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_lead_out_of_its_directory() {
        for name in ["", ".", "..", "../x", "/x", "a/b", "a\0"] {
            assert!(check_name(name.as_bytes()).is_err(), "{name:?}");
        }
        assert!(check_name(b"... @\n\xff").is_ok());
    }
}
