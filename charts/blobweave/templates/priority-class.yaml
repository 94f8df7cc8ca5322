{{- if .Values.operator.priorityClass }}
# A kubelet that is short of memory evicts pods of a lower priority first, and disruption budgets do not stop it.
apiVersion: scheduling.k8s.io/v1
kind: PriorityClass
metadata:
  {{- include "blobweave.metadata" (list . "storage") | nindent 2 }}
  # Storage pods outlive the chart, and cannot restart without their class.
  annotations:
    helm.sh/resource-policy: keep
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    kustomize.toolkit.fluxcd.io/prune: disabled
value: 1000000
preemptionPolicy: Never
description: The storage pods of BlobClusters.
{{- end }}
