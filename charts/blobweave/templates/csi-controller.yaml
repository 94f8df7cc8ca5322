{{- $replicas := .Values.controller.replicas | default 1 | int -}}
{{ include "blobweave.account" (list . "csi-controller") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- include "blobweave.metadata" (list . "csi-controller") | nindent 2 }}
rules:
  - {apiGroups: [blobweave.io], resources: [blobclusters], verbs: [get, list]}
  - {apiGroups: [blobweave.io], resources: [blobshares], verbs: [get]}
  # While no operator renews its Lease, the controller turns Healthy to Unknown.
  - {apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [blobweave-operator], verbs: [get]}
  - {apiGroups: [blobweave.io], resources: [blobclusters/status], verbs: [patch]}
  - {apiGroups: [""], resources: [namespaces], verbs: [get]}
  - {apiGroups: [events.k8s.io], resources: [events], verbs: [create, patch]}
  # The remaining rules are for the sidecars.
  - {apiGroups: [""], resources: [events], verbs: [list, watch, create, update, patch]}
  - {apiGroups: [""], resources: [persistentvolumes], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [""], resources: [persistentvolumeclaims], verbs: [get, list, watch, update]}
  - {apiGroups: [""], resources: [persistentvolumeclaims/status], verbs: [patch]}
  - {apiGroups: [storage.k8s.io], resources: [storageclasses, volumeattributesclasses], verbs: [get, list, watch]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshots], verbs: [get, list, watch, update]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotclasses], verbs: [get, list, watch]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotcontents], verbs: [get, list, watch, update, patch]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotcontents/status], verbs: [update, patch]}
  # The provisioner reads Kubernetes nodes for claims whose StorageClass has WaitForFirstConsumer.
  - {apiGroups: [""], resources: [nodes], verbs: [get, list, watch]}
  {{- if .Values.sidecars.snapshotter.groupSnapshots }}
  - {apiGroups: [groupsnapshot.storage.k8s.io], resources: [volumegroupsnapshotclasses], verbs: [get, list, watch]}
  - apiGroups: [groupsnapshot.storage.k8s.io]
    resources: [volumegroupsnapshotcontents]
    verbs: [get, list, watch, update, patch]
  - {apiGroups: [groupsnapshot.storage.k8s.io], resources: [volumegroupsnapshotcontents/status], verbs: [update, patch]}
  {{- end }}
  {{- if .Values.sidecars.snapshotMetadata.enabled }}
  - {apiGroups: [cbt.storage.k8s.io], resources: [snapshotmetadataservices], verbs: [get, list, watch]}
  - {apiGroups: [authentication.k8s.io], resources: [tokenreviews], verbs: [create]}
  - {apiGroups: [authorization.k8s.io], resources: [subjectaccessreviews], verbs: [create]}
  {{- end }}
{{- if gt $replicas 1 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "blobweave.metadata" (list . "csi-controller") | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
rules:
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get, list, watch, create, update]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "blobweave.metadata" (list . "csi-controller") | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: blobweave-csi-controller}
subjects:
  - {kind: ServiceAccount, name: blobweave-csi-controller, namespace: {{ .Release.Namespace | quote }}}
{{- end }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "blobweave.metadata" (list . "csi-controller") | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
spec:
  replicas: {{ $replicas }}
  strategy: {type: Recreate}
  selector:
    matchLabels:
      {{- include "blobweave.selector" "csi-controller" | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "blobweave.selector" "csi-controller" | nindent 8 }}
      annotations:
        kubectl.kubernetes.io/default-container: driver
    spec:
      {{- include "blobweave.deployedPod" (list . "csi-controller" .Values.controller) | nindent 6 }}
      volumes:
        - {name: socket, emptyDir: {}}
        {{- if .Values.sidecars.snapshotMetadata.enabled }}
        {{- $why := "sidecars.snapshotMetadata.tlsSecretName must name a kubernetes.io/tls Secret" }}
        - name: metadata-tls
          secret: {secretName: {{ required $why .Values.sidecars.snapshotMetadata.tlsSecretName | quote }}}
        {{- end }}
      containers:
        - name: driver
          {{- include "blobweave.container" . | nindent 10 }}
          args:
            - csi
            - controller
            - --socket=/csi/csi.sock
            - --operator-namespace=$(NAMESPACE)
            {{- range .Values.controller.moverNamespaces }}
            - --mover-namespace={{ . }}
            {{- end }}
          env:
            {{- include "blobweave.telemetry" . | nindent 12 }}
            - name: NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
          ports:
            - {name: metrics, containerPort: 9400}
          volumeMounts:
            - {name: socket, mountPath: /csi}
          resources: {{ toJson .Values.controller.resources }}
          {{- include "blobweave.restricted" . | nindent 10 }}
        {{- /* The provisioner's extra metadata names the claim, whose namespace is the volume's tenant. */}}
        {{- $flags := dict
          "provisioner" (list "--timeout=60s" "--extra-create-metadata")
          "resizer" (list "--resize-timeout=60s" "--handle-volume-inuse-error=false") }}
        {{- if .Values.sidecars.snapshotter.enabled }}
        {{- $groups := .Values.sidecars.snapshotter.groupSnapshots | ternary list (list "--feature-gates=CSIVolumeGroupSnapshot=false") }}
        {{- $_ := set $flags "snapshotter" (append $groups "--timeout=60s") }}
        {{- end }}
        {{- $election := gt $replicas 1 | ternary (list "--leader-election") list }}
        {{- range $name, $own := $flags }}
        - name: {{ $name }}
          image: {{ (get $.Values.sidecars $name).image | quote }}
          imagePullPolicy: IfNotPresent
          args: {{ concat (list "--csi-address=/csi/csi.sock" "--retry-interval-max=30s") $own $election | toJson }}
          volumeMounts:
            - {name: socket, mountPath: /csi}
          resources: {{ toJson $.Values.sidecars.resources }}
          {{- include "blobweave.restricted" $ | nindent 10 }}
        {{- end }}
        {{- if .Values.sidecars.snapshotMetadata.enabled }}
        - name: snapshot-metadata
          image: {{ .Values.sidecars.snapshotMetadata.image | quote }}
          imagePullPolicy: IfNotPresent
          args: [--csi-address=/csi/csi.sock, --port=50051, --tls-cert=/tls/tls.crt, --tls-key=/tls/tls.key]
          ports:
            - {name: metadata, containerPort: 50051}
          volumeMounts:
            - {name: socket, mountPath: /csi}
            - {name: metadata-tls, mountPath: /tls, readOnly: true}
          resources: {{ toJson .Values.sidecars.resources }}
          {{- include "blobweave.restricted" . | nindent 10 }}
        {{- end }}
