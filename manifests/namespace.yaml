apiVersion: v1
kind: Namespace
metadata:
  name: blobweave-system
  labels:
    # The node plugin mounts file systems.
    pod-security.kubernetes.io/enforce: privileged
