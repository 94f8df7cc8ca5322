//! Blobweave's CSI driver.
