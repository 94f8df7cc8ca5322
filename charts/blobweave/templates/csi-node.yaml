{{ include "blobweave.account" (list . "csi-node") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- include "blobweave.metadata" (list . "csi-node") | nindent 2 }}
rules:
  - {apiGroups: [blobweave.io], resources: [blobclusters], verbs: [get]}
  - {apiGroups: [""], resources: [namespaces, pods, persistentvolumes], verbs: [get]}
  - {apiGroups: [events.k8s.io], resources: [events], verbs: [create, patch]}
  {{- if .Values.openShift }}
  - {apiGroups: [security.openshift.io], resources: [securitycontextconstraints], resourceNames: [privileged], verbs: [use]}
  {{- end }}
{{- if and (hasPrefix "system-" (.Values.node.priorityClassName | default "")) (ne .Release.Namespace "kube-system") }}
---
# Outside kube-system, GKE admits a pod of a system priority class only under a quota for that class.
apiVersion: v1
kind: ResourceQuota
metadata:
  {{- include "blobweave.metadata" (list . "csi-node") | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
spec:
  hard: {pods: 1G}
  scopeSelector:
    matchExpressions:
      - {scopeName: PriorityClass, operator: In, values: [{{ .Values.node.priorityClassName | quote }}]}
{{- end }}
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  {{- include "blobweave.metadata" (list . "csi-node") | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
spec:
  updateStrategy:
    type: {{ .Values.node.updateStrategy }}
    {{- if eq .Values.node.updateStrategy "RollingUpdate" }}
    # The new pod stands by before the old one stops, so that no pod's I/O waits for an image to be pulled.
    rollingUpdate: {maxSurge: 10%, maxUnavailable: 0}
    {{- end }}
  # An image that crashes as it starts stops the rollout.
  minReadySeconds: 5
  selector:
    matchLabels:
      {{- include "blobweave.selector" "csi-node" | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "blobweave.selector" "csi-node" | nindent 8 }}
      annotations:
        {{- include "blobweave.daemonAnnotations" . | nindent 8 }}
    spec:
      {{- include "blobweave.pod" (list . "csi-node" .Values.node) | nindent 6 }}
      priorityClassName: {{ .Values.node.priorityClassName | quote }}
      # If there is no keeper, the node plugin needs this time to commit what pods have written.
      terminationGracePeriodSeconds: 60
      # A mount must see that a process which waits for the cluster is being killed, so that it can end the request.
      hostPID: true
      volumes:
        - name: kubelet
          hostPath: {path: {{ .Values.node.kubeletDir | quote }}, type: Directory}
        - name: devices
          hostPath: {path: /dev, type: Directory}
        - {name: tmp, emptyDir: {}}
        {{- with .Values.node.readCache.hostPath }}
        - name: read-cache
          hostPath: {path: {{ quote . }}, type: DirectoryOrCreate}
        {{- end }}
      containers:
        - name: driver
          {{- include "blobweave.container" . | nindent 10 }}
          args:
            - csi
            - node
            - --node-name=$(NODE_NAME)
            - --zone=$(ZONE)
            - {{ printf "--kubelet-dir=%s" .Values.node.kubeletDir | quote }}
            - {{ printf "--memory=%s" (toString .Values.node.memory) | quote }}
            {{- with .Values.node.journalSize }}
            - {{ printf "--journal-size=%s" (toString .) | quote }}
            {{- end }}
            {{- if .Values.node.readCache.hostPath }}
            - --read-cache=/read-cache/pages
            - {{ printf "--read-cache-size=%s" (toString .Values.node.readCache.size) | quote }}
            {{- end }}
          ports:
            - {name: metrics, containerPort: 9400}
          env:
            {{- include "blobweave.telemetry" . | nindent 12 }}
            - name: NODE_NAME
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
            # Kubernetes 1.35 and later copy this label from the Kubernetes node to the pod.
            - name: ZONE
              valueFrom: {fieldRef: {fieldPath: "metadata.labels['topology.kubernetes.io/zone']"}}
          volumeMounts:
            # This directory has the same path as on the host, because the kubelet's requests name the host's paths.
            - {name: kubelet, mountPath: {{ .Values.node.kubeletDir | quote }}, mountPropagation: Bidirectional}
            # The host's /dev is mounted because loop devices appear after the container has started.
            - {name: devices, mountPath: /dev}
            - {name: tmp, mountPath: /tmp}
            {{- if .Values.node.readCache.hostPath }}
            - {name: read-cache, mountPath: /read-cache}
            {{- end }}
          resources: {{ toJson .Values.node.resources }}
          securityContext: {privileged: true, runAsUser: 0, runAsGroup: 0, readOnlyRootFilesystem: true}
