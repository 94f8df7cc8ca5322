{{ include "blobweave.account" (list . "operator") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- include "blobweave.metadata" (list . "operator") | nindent 2 }}
# It may delete nothing, least of all a claim.
rules:
  - {apiGroups: [blobweave.io], resources: [blobclusters], verbs: [get, list, watch]}
  - {apiGroups: [blobweave.io], resources: [blobclusters/status], verbs: [patch]}
  - {apiGroups: [blobweave.io], resources: [blobclusters/finalizers], verbs: [update]}
  - {apiGroups: [apps], resources: [statefulsets], verbs: [get, list, watch, create, patch]}
  - {apiGroups: [""], resources: [services], verbs: [get, list, watch, create, patch]}
  - {apiGroups: [""], resources: [configmaps], verbs: [get, create]}
  - {apiGroups: [""], resources: [persistentvolumeclaims], verbs: [list]}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "blobweave.metadata" (list . "operator") | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
spec:
  # One at a time: the operator elects no leader.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels:
      {{- include "blobweave.selector" "operator" | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "blobweave.selector" "operator" | nindent 8 }}
    spec:
      {{- include "blobweave.pod" (list . "operator" .Values.operator) | nindent 6 }}
      containers:
        - name: operator
          {{- include "blobweave.container" . | nindent 10 }}
          args:
            - operator
            - {{ printf "--image=%s" (include "blobweave.image" .) | quote }}
            - --image-pull-policy={{ .Values.image.pullPolicy }}
          env:
            - {name: BLOBWEAVE_LOG, value: {{ .Values.logLevel | quote }}}
          resources: {{ toJson .Values.operator.resources }}
          {{- include "blobweave.restricted" . | nindent 10 }}
