//! The SELinux context that a mount gives to all its files, which spares relabelling each of them.

use std::fmt;

/// Such as `system_u:object_r:container_file_t:s0:c1,c2`. It displays as a mount option.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SelinuxContext(String);

impl SelinuxContext {
    /// `None` unless `text` has the form of a context. So no text can end the option, and begin another.
    pub fn new(text: &str) -> Option<Self> {
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-.:,".contains(&byte);
        (text.bytes().all(is_allowed) && text.split(':').count() >= 3).then(|| Self(text.into()))
    }
}

impl fmt::Display for SelinuxContext {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "context=\"{}\"", self.0)
    }
}
