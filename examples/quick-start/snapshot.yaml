apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshot
metadata:
  name: before
spec:
  volumeSnapshotClassName: blobweave
  source: {persistentVolumeClaimName: data}
