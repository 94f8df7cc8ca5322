{{- /* This template makes no object. Before Linux 6.9 the first release's mounts end with its node plugin, so a rolling
update would break them all. Its pods are those without the autoscaler's annotation. */ -}}

{{- if and .Release.IsUpgrade (eq .Values.node.updateStrategy "RollingUpdate") }}
  {{- range (lookup "v1" "Pod" .Release.Namespace "").items }}
    {{- $isPlugin := eq (dig "metadata" "labels" "app.kubernetes.io/component" "" .) "csi-node" }}
    {{- $isOld := not (dig "metadata" "annotations" "cluster-autoscaler.kubernetes.io/enable-ds-eviction" "" .) }}
    {{- if and $isPlugin $isOld .spec.nodeName }}
      {{- $kernel := lookup "v1" "Node" "" .spec.nodeName | dig "status" "nodeInfo" "kernelVersion" "" }}
      {{- $version := regexFind "^[0-9]+[.][0-9]+" $kernel }}
      {{- if and $version (semverCompare "<6.9" $version) }}
        {{- fail (printf "node %s has Linux %s and a node plugin of the first release, whose mounts would end: upgrade with node.updateStrategy=OnDelete, and drain each node before you delete its plugin" .spec.nodeName $kernel) }}
      {{- end }}
    {{- end }}
  {{- end }}
{{- end }}
