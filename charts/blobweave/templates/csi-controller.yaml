{{ include "blobweave.account" (list . "csi-controller") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- include "blobweave.metadata" (list . "csi-controller") | nindent 2 }}
rules:
  - {apiGroups: [blobweave.io], resources: [blobclusters], verbs: [get]}
  # The rest is for the sidecars.
  - {apiGroups: [""], resources: [events], verbs: [list, watch, create, update, patch]}
  - {apiGroups: [""], resources: [persistentvolumes], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [""], resources: [persistentvolumeclaims], verbs: [get, list, watch, update]}
  - {apiGroups: [""], resources: [persistentvolumeclaims/status], verbs: [patch]}
  - {apiGroups: [storage.k8s.io], resources: [storageclasses, volumeattributesclasses], verbs: [get, list, watch]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshots], verbs: [get, list, watch, update]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotclasses], verbs: [get, list, watch]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotcontents], verbs: [get, list, watch, update, patch]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotcontents/status], verbs: [update, patch]}
  # Read for claims of a class that binds on the first consumer.
  - {apiGroups: [""], resources: [nodes], verbs: [get, list, watch]}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "blobweave.metadata" (list . "csi-controller") | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
spec:
  replicas: 1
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
      {{- include "blobweave.pod" (list . "csi-controller" .Values.controller) | nindent 6 }}
      volumes:
        - {name: socket, emptyDir: {}}
      containers:
        - name: driver
          {{- include "blobweave.container" . | nindent 10 }}
          args: [csi, controller, --socket=/csi/csi.sock]
          env:
            - {name: BLOBWEAVE_LOG, value: {{ .Values.logLevel | quote }}}
          volumeMounts:
            - {name: socket, mountPath: /csi}
          resources: {{ toJson .Values.controller.resources }}
          {{- include "blobweave.restricted" . | nindent 10 }}
        {{- /* The provisioner's extra metadata names the claim, whose namespace is the volume's tenant. */}}
        {{- $flags := dict
          "provisioner" (list "--timeout=60s" "--extra-create-metadata")
          "resizer" (list "--resize-timeout=60s" "--handle-volume-inuse-error=false") }}
        {{- if .Values.sidecars.snapshotter.enabled }}
        {{- $_ := set $flags "snapshotter" (list "--timeout=60s") }}
        {{- end }}
        {{- range $name, $own := $flags }}
        - name: {{ $name }}
          image: {{ (get $.Values.sidecars $name).image | quote }}
          imagePullPolicy: IfNotPresent
          args: {{ concat (list "--csi-address=/csi/csi.sock" "--retry-interval-max=30s") $own | toJson }}
          volumeMounts:
            - {name: socket, mountPath: /csi}
          resources: {{ toJson $.Values.sidecars.resources }}
          {{- include "blobweave.restricted" $ | nindent 10 }}
        {{- end }}
