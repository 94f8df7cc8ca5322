# The one image of the operator, the CSI driver and the storage pods.
image:
  repository: blobweave
  # The chart's appVersion, if empty.
  tag: ""
  pullPolicy: IfNotPresent
# For the chart's own pods. Those of a BlobCluster take theirs from its spec.
imagePullSecrets: []

# A log filter such as `debug`, for the operator and the CSI driver.
logLevel: warn,blobweave=info

crds:
  # The CRD is upgraded with the chart, and stays when the chart is uninstalled.
  install: true

operator:
  resources:
    requests: {cpu: 10m, memory: 32Mi}
  nodeSelector: {}
  tolerations: []

controller:
  resources:
    requests: {cpu: 10m, memory: 32Mi}
  nodeSelector: {}
  tolerations: []

sidecars:
  resources:
    requests: {cpu: 10m, memory: 32Mi}
  provisioner:
    image: registry.k8s.io/sig-storage/csi-provisioner:v6.4.1
  resizer:
    image: registry.k8s.io/sig-storage/csi-resizer:v2.3.1
  snapshotter:
    # It needs the VolumeSnapshot CRDs and the snapshot controller, which belong to the Kubernetes cluster.
    enabled: true
    image: registry.k8s.io/sig-storage/csi-snapshotter:v8.7.1

node:
  kubeletDir: /var/lib/kubelet
  # A node plugin that restarts breaks the mounts of running pods, so an upgrade waits until its pod is deleted.
  updateStrategy: OnDelete
  priorityClassName: system-node-critical
  resources:
    requests: {cpu: 50m, memory: 128Mi}
  nodeSelector: {}
  tolerations:
    - operator: Exists
