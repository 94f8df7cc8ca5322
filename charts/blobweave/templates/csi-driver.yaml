apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: csi.blobweave.io
  labels:
    {{- include "blobweave.selector" "csi-driver" | nindent 4 }}
spec:
  attachRequired: false
  podInfoOnMount: false
  # The kubelet would otherwise change the group of every file at every mount. The driver sets that of the root.
  fsGroupPolicy: None
  volumeLifecycleModes: [Persistent]
