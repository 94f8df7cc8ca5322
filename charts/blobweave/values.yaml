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
# `text` or `json`, for all pods.
logFormat: json
# An OTLP/gRPC collector such as `http://collector.tracing:4317`. All pods send it their traces.
otlpEndpoint: ""

# Leaves the ids of the chart's pods to OpenShift, and lets the node plugin use the `privileged` SCC.
openShift: false

networkPolicy:
  # NetworkPolicies that allow Blobweave's traffic where all other is denied.
  enabled: false
  # The namespaces that have BlobClusters. Each must exist, and gets a policy for its storage pods.
  clusterNamespaces: []

crds:
  # The CRDs are upgraded with the chart, and stay when the chart is uninstalled.
  install: true

operator:
  # One leads, and the others stand by.
  replicas: 1
  # Makes the PriorityClass blobweave-storage, for the storage pods whose BlobCluster names no class.
  priorityClass: true
  resources:
    requests: {cpu: 10m, memory: 32Mi}
  nodeSelector: {}
  tolerations: []

controller:
  # With more than one, the sidecars elect a leader.
  replicas: 1
  # Where backup programs restore other namespaces' claims. Each volume that is made there gets a tenant of its own.
  moverNamespaces: [velero, openshift-adp]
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
    # Where the VolumeGroupSnapshot CRDs are missing, the snapshotter does without these.
    groupSnapshots: true
  snapshotMetadata:
    # Changed-block tracking for backup programs. It needs the SnapshotMetadataService CRD.
    enabled: false
    image: registry.k8s.io/sig-storage/csi-snapshot-metadata:v1.1.0
    # A kubernetes.io/tls Secret in the chart's namespace, and its CA's certificate in PEM.
    tlsSecretName: ""
    caCert: ""

node:
  kubeletDir: /var/lib/kubelet
  # The budget of all the mounts of one host: at least 64Mi.
  memory: 512Mi
  # The most that pending writes take of the kubelet's disk. They leave a fifth of it free, also if this is empty.
  journalSize: ""
  # A directory on each host's disk that caches pages for all its mounts. Off if empty.
  readCache: {hostPath: "", size: 10Gi}
  updateStrategy: RollingUpdate
  priorityClassName: system-node-critical
  resources:
    requests: {cpu: 50m, memory: 128Mi}
  nodeSelector: {}
  tolerations:
    - operator: Exists
  # Fargate and virtual nodes run no DaemonSet pods.
  affinity:
    nodeAffinity:
      requiredDuringSchedulingIgnoredDuringExecution:
        nodeSelectorTerms:
          - matchExpressions:
              - {key: eks.amazonaws.com/compute-type, operator: NotIn, values: [fargate]}
              - {key: type, operator: NotIn, values: [virtual-kubelet]}

# It runs wherever the node plugin does, and keeps mounts alive while that restarts.
keeper:
  resources:
    requests: {cpu: 1m, memory: 16Mi}

monitoring:
  # A PodMonitor and a PrometheusRule, which need the Prometheus operator's CRDs.
  podMonitor: false
  rules: false
  # A ConfigMap that Grafana's sidecar picks up.
  dashboard: false
  # For these three, so that Prometheus and Grafana select them.
  labels: {}
