apiVersion: v1
kind: Namespace
metadata:
  name: storage
  # The data would go with it.
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    kustomize.toolkit.fluxcd.io/prune: disabled
---
apiVersion: blobweave.io/v1alpha1
kind: BlobCluster
metadata:
  name: main
  namespace: storage
spec:
  providerPools:
    - {name: standard, replicas: 3, storage: {size: 20Gi}}
---
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: versioned
provisioner: csi.blobweave.io
allowVolumeExpansion: true
# A claim that is pruned by mistake leaves its volume.
reclaimPolicy: Retain
parameters:
  cluster: storage/main
