# Has an overlay's `images` rewrite the storage pods' image too.
images:
  - kind: Deployment
    path: spec/template/metadata/annotations/blobweave.io\/image
