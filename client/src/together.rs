//! Tags across volumes.

use blobweave_proto::convert::required;
use blobweave_proto::v1 as proto;
use blobweave_proto::v1::submit_request::Action;
use futures::future::try_join_all;

use crate::client::ask;
use crate::{Client, Result, Revision, Tag, Volume, VolumeId};

impl Client {
    /// Has every mount of the volumes commit what was written to it, and then tags the newest version of each, all at
    /// one instant. If any has the name already, none is tagged. The tags are in the order of the volumes.
    pub async fn tag_together(&self, volumes: &[Volume], name: &str) -> Result<Vec<Tag>> {
        try_join_all(volumes.iter().map(|volume| volume.safe(&Revision::Head)).collect::<Vec<_>>()).await?;
        let volumes = volumes.iter().map(|volume| volume.id().0).collect();
        let reply = self.submit(VolumeId(0), Action::TagTogether(proto::TagTogether { name: name.into(), volumes }));
        Ok(reply.await?.tags.into_iter().map(Tag::from_proto).collect())
    }

    /// The name of every volume that has a tag of this name, with the tag.
    pub async fn tagged(&self, name: &str) -> Result<Vec<(String, Tag)>> {
        let found = ask!(self, find_tag, proto::FindTagRequest { name: name.to_owned() }).await?.found;
        found.into_iter().map(|found| Ok((found.volume, Tag::from_proto(required(found.tag, "tag")?)))).collect()
    }
}
