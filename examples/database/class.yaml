# A database wants ext4 on a block volume.
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: blobweave-ext4
provisioner: csi.blobweave.io
allowVolumeExpansion: true
parameters:
  cluster: default/main
  csi.storage.k8s.io/fstype: ext4
