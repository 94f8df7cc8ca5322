{{ include "blobweave.account" (list . "csi-node") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- include "blobweave.metadata" (list . "csi-node") | nindent 2 }}
rules:
  - {apiGroups: [blobweave.io], resources: [blobclusters], verbs: [get]}
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  {{- include "blobweave.metadata" (list . "csi-node") | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
spec:
  updateStrategy: {type: {{ .Values.node.updateStrategy }}}
  selector:
    matchLabels:
      {{- include "blobweave.selector" "csi-node" | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "blobweave.selector" "csi-node" | nindent 8 }}
    spec:
      {{- include "blobweave.pod" (list . "csi-node" .Values.node) | nindent 6 }}
      priorityClassName: {{ .Values.node.priorityClassName | quote }}
      # Time to commit what pods have written and not yet synced.
      terminationGracePeriodSeconds: 60
      volumes:
        - name: kubelet
          hostPath: {path: {{ .Values.node.kubeletDir | quote }}, type: Directory}
        - name: fuse
          hostPath: {path: /dev/fuse, type: CharDevice}
        - {name: tmp, emptyDir: {}}
      containers:
        - name: driver
          {{- include "blobweave.container" . | nindent 10 }}
          args:
            - csi
            - node
            - --node-name=$(NODE_NAME)
            - {{ printf "--kubelet-dir=%s" .Values.node.kubeletDir | quote }}
          env:
            - {name: BLOBWEAVE_LOG, value: {{ .Values.logLevel | quote }}}
            - name: NODE_NAME
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
          volumeMounts:
            # At the same path as on the host, because the kubelet's requests name the host's paths.
            - {name: kubelet, mountPath: {{ .Values.node.kubeletDir | quote }}, mountPropagation: Bidirectional}
            - {name: fuse, mountPath: /dev/fuse}
            - {name: tmp, mountPath: /tmp}
          resources: {{ toJson .Values.node.resources }}
          securityContext: {privileged: true, runAsUser: 0, runAsGroup: 0, readOnlyRootFilesystem: true}
