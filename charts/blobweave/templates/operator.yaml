{{ include "blobweave.account" (list . "operator") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- include "blobweave.metadata" (list . "operator") | nindent 2 }}
rules:
  - {apiGroups: [blobweave.io], resources: [blobclusters, blobaccesses, blobshares], verbs: [get, list, watch]}
  - {apiGroups: [blobweave.io], resources: [blobclusters/status, blobaccesses/status, blobshares/status], verbs: [patch]}
  - {apiGroups: [blobweave.io], resources: [blobclusters/finalizers, blobaccesses/finalizers], verbs: [update]}
  - {apiGroups: [apps], resources: [statefulsets], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [policy], resources: [poddisruptionbudgets], verbs: [get, create, patch, delete]}
  - {apiGroups: [""], resources: [services], verbs: [get, create, patch, delete]}
  # Where owner references are guarded, as on OpenShift, adopting an object takes the right to delete it.
  - {apiGroups: [""], resources: [configmaps], verbs: [get, create, patch, delete]}
  # The operator annotates storage pods, and restarts them one at a time in a rollout. The StatefulSets create them.
  - {apiGroups: [""], resources: [pods], verbs: [list, watch, patch, delete]}
  - {apiGroups: [""], resources: [pods/eviction], verbs: [create]}
  # The operator deletes a claim after draining its member, or when the others can rebuild a member that must move.
  - {apiGroups: [""], resources: [persistentvolumeclaims], verbs: [get, list, watch, patch, delete]}
  - {apiGroups: [""], resources: [persistentvolumes], verbs: [get]}
  - {apiGroups: [""], resources: [nodes], verbs: [get, list]}
  # The operator lets the CSI driver read each cluster's admin Secret. RBAC lets it grant only rights that it has.
  - {apiGroups: [""], resources: [secrets], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [rbac.authorization.k8s.io], resources: [roles, rolebindings], verbs: [get, create, patch, delete]}
  - {apiGroups: [events.k8s.io], resources: [events], verbs: [create]}
  # Only an event tells that the kubelet does not find a member's disk.
  - {apiGroups: [""], resources: [events], verbs: [list]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "blobweave.metadata" (list . "operator") | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
rules:
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create]}
  - {apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [blobweave-operator], verbs: [get, patch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "blobweave.metadata" (list . "operator") | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: blobweave-operator}
subjects:
  - {kind: ServiceAccount, name: blobweave-operator, namespace: {{ .Release.Namespace | quote }}}
---
# Whoever may edit a namespace can mount its claims, and so may open them through the API or share them too.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- include "blobweave.metadata" (list . "edit") | nindent 2 }}
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - {apiGroups: [blobweave.io], resources: [blobaccesses, blobshares], verbs: [create, update, patch, delete, deletecollection]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- include "blobweave.metadata" (list . "view") | nindent 2 }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - {apiGroups: [blobweave.io], resources: [blobclusters, blobaccesses, blobshares], verbs: [get, list, watch]}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "blobweave.metadata" (list . "operator") | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
spec:
  replicas: {{ .Values.operator.replicas }}
  # In a rolling update two versions would take turns as leader, and each would roll out its own image.
  strategy: {type: Recreate}
  selector:
    matchLabels:
      {{- include "blobweave.selector" "operator" | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "blobweave.selector" "operator" | nindent 8 }}
      annotations:
        # The storage pods' image. It is an annotation because kustomize cannot rewrite an image in an argument.
        blobweave.io/image: {{ include "blobweave.image" . | quote }}
    spec:
      {{- include "blobweave.deployedPod" (list . "operator" .Values.operator) | nindent 6 }}
      containers:
        - name: operator
          {{- include "blobweave.container" . | nindent 10 }}
          args:
            - operator
            - --image=$(IMAGE)
            - --image-pull-policy={{ .Values.image.pullPolicy }}
            {{- if .Values.operator.priorityClass }}
            - --priority-class=blobweave-storage
            {{- end }}
            - --namespace=$(NAMESPACE)
            - --identity=$(POD_NAME)
          env:
            {{- include "blobweave.telemetry" . | nindent 12 }}
            - name: IMAGE
              valueFrom: {fieldRef: {fieldPath: "metadata.annotations['blobweave.io/image']"}}
            - name: NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
          ports:
            - {name: metrics, containerPort: 9400}
          resources: {{ toJson .Values.operator.resources }}
          {{- include "blobweave.restricted" . | nindent 10 }}
