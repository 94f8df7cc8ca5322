apiVersion: apps/v1
kind: DaemonSet
metadata:
  {{- include "blobweave.metadata" (list . "csi-keeper") | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
spec:
  # A new keeper takes over while the old one runs. A surge also replaces a deleted pod before that has ended.
  updateStrategy:
    type: RollingUpdate
    rollingUpdate: {maxSurge: 10%, maxUnavailable: 0}
  # An image that crashes as it starts stops the rollout.
  minReadySeconds: 5
  selector:
    matchLabels:
      {{- include "blobweave.selector" "csi-keeper" | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "blobweave.selector" "csi-keeper" | nindent 8 }}
    spec:
      {{- include "blobweave.pod" (list . "csi-node" .Values.node) | nindent 6 }}
      automountServiceAccountToken: false
      priorityClassName: {{ .Values.node.priorityClassName | quote }}
      # Time for the next keeper to start.
      terminationGracePeriodSeconds: 60
      volumes:
        - name: socket
          hostPath:
            path: {{ printf "%s/plugins/csi.blobweave.io/keeper" .Values.node.kubeletDir | quote }}
            type: DirectoryOrCreate
      containers:
        - name: keeper
          {{- include "blobweave.container" . | nindent 10 }}
          args: [csi, keeper, --socket=/keeper/keeper.sock]
          ports:
            - {name: metrics, containerPort: 9400}
          env:
            {{- include "blobweave.telemetry" . | nindent 12 }}
          volumeMounts:
            - {name: socket, mountPath: /keeper}
          resources: {{ toJson .Values.keeper.resources }}
          # It also makes the calls that wait for a mount, such as growing a file system, on the node plugin's behalf.
          securityContext: {privileged: true, runAsUser: 0, runAsGroup: 0, readOnlyRootFilesystem: true}
