apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: csi.blobweave.io
  labels:
    {{- include "blobweave.selector" "csi-driver" | nindent 4 }}
spec:
  attachRequired: false
  # The driver applies a pod's fsGroup itself, and reads the pod for its fsGroupChangePolicy.
  podInfoOnMount: true
  fsGroupPolicy: None
  # With SELinux a mount takes the pod's context, and no file is relabelled.
  seLinuxMount: true
  volumeLifecycleModes: [Persistent]
