//! Group tags: one name for a consistent cut of several volumes.

use blobweave_proto::convert::required;
use blobweave_proto::v1 as proto;
use blobweave_proto::v1::submit_request::Action;
use futures::future::try_join_all;

use crate::request::call_leader;
use crate::{Client, Result, Revision, Tag, Volume};

impl Client {
    /// Flushes every mount of the volumes, and then tags the newest version of each volume, all at one instant.
    ///
    /// If any volume has a tag of that name already, none is tagged. Returns the tags in the order of the volumes.
    pub async fn tag_together(&self, volumes: &[Volume], name: &str) -> Result<Vec<Tag>> {
        let flushes: Vec<_> = volumes.iter().map(|volume| volume.make_durable(&Revision::Head)).collect();
        try_join_all(flushes).await?;
        let volumes = volumes.iter().map(|volume| volume.id().0).collect();
        let reply = self.submit(Action::TagTogether(proto::TagTogether { name: name.into(), volumes })).await?;
        Ok(reply.tags.into_iter().map(Tag::from_proto).collect())
    }

    /// The name of every volume that has a tag of this name, with the tag.
    pub async fn tagged(&self, name: &str) -> Result<Vec<(String, Tag)>> {
        let found = call_leader!(self, find_tag, proto::FindTagRequest { name: name.to_owned() }).await?.found;
        found.into_iter().map(|found| Ok((found.volume, Tag::from_proto(required(found.tag, "tag")?)))).collect()
    }
}
