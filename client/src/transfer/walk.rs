//! Walking a directory of a volume.

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::join;
use crate::{Attributes, Entry, Error, ErrorKind, Kind, Result, Target, View};

/// Something below the directory that is being walked.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Found {
    /// From that directory. It never leads out of it, whatever the server says.
    pub path: Vec<u8>,
    pub attributes: Attributes,
}

/// All that is below a directory, by name, with each directory before what it holds.
pub fn walk(view: &View, directory: impl Into<Target>) -> BoxStream<'static, Result<Found>> {
    let open = vec![(Vec::new(), view.entries(directory))];
    let found = stream::try_unfold((view.clone(), open), |(view, mut open)| async move {
        while let Some((directory, entries)) = open.last_mut() {
            let Some(Entry { name, attributes }) = entries.try_next().await? else {
                open.pop();
                continue;
            };
            let path = join(directory, check_name(&name)?);
            if attributes.kind == Kind::Directory {
                open.push((path.clone(), view.entries(attributes.inode)));
            }
            return Ok(Some((Found { path, attributes }, (view, open))));
        }
        Ok(None)
    });
    found.boxed()
}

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
