# Volumes keep three copies on distinct hosts by default, so this needs three Kubernetes nodes.
# Its own disks come from the default StorageClass; name another with `storageClassName`.
apiVersion: blobweave.io/v1alpha1
kind: BlobCluster
metadata:
  name: main
  namespace: default
spec:
  versionManagers: {replicas: 3, storage: {size: 10Gi}}
  metadataShards: {replicas: 3, storage: {size: 10Gi}}
  providerPools:
    - {name: standard, replicas: 3, storage: {size: 20Gi}}
