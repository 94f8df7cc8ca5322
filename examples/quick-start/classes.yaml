apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: blobweave
provisioner: csi.blobweave.io
allowVolumeExpansion: true
parameters:
  # Every other parameter is a volume option, such as `replicas: "2"` or `compression: zstd`.
  cluster: default/main
---
apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshotClass
metadata:
  name: blobweave
driver: csi.blobweave.io
deletionPolicy: Delete
