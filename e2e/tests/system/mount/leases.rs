//! Before a tag or a clone is made, the cluster has every mount flush its pending writes.

use std::io::Write;

use super::mapping::Mapping;
use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_tag_holds_what_no_mount_has_synced() {
    let fixture = Fixture::without_commit_interval().await;
    fixture.volume.put("mapped", vec![b'.'; 8192]).await.unwrap();
    let one = fixture.mount().await;
    let other = fixture.mount().await;
    let mut file = write_only(one.join("written"));
    file.write_all(b"pending").unwrap();
    let mut mapping = Mapping::of(&read_write(other.join("mapped")));
    mapping.bytes()[5000..5005].copy_from_slice(b"dirty");
    fixture.volume.tag(blobweave_client::Revision::Head, "now").await.unwrap();
    assert_eq!(text(one.join(".versions/now/written")), "pending");
    assert_eq!(text(one.join(".versions/now/mapped")).trim_matches('.'), "dirty");
}
