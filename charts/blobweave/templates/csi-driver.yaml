apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: csi.blobweave.io
  labels:
    {{- include "blobweave.selector" "csi-driver" | nindent 4 }}
spec:
  attachRequired: false
  podInfoOnMount: false
  # The kubelet must not walk a volume. It passes the fsGroup to the driver, which gives it the root directory.
  fsGroupPolicy: None
  volumeLifecycleModes: [Persistent]
