apiVersion: v2
name: blobweave
description: Kubernetes storage in which every write makes a new version
type: application
version: 0.1.0
appVersion: 0.1.0
# The CRD's rules use CEL's quantity library.
kubeVersion: ">=1.29.0-0"
keywords: [storage, csi, snapshots, versioning]
