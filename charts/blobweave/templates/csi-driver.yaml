apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: csi.blobweave.io
  labels:
    {{- include "blobweave.selector" "csi-driver" | nindent 4 }}
spec:
  attachRequired: false
  podInfoOnMount: false
  # The kubelet must not chown a whole volume. It passes the fsGroup to the driver, which sets it on the root directory.
  fsGroupPolicy: None
  volumeLifecycleModes: [Persistent]
