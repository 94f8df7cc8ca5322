{{- /* This template makes no object, and only checks the quantities and names in the values. The schema and the API server
would explain a bad one with nothing but a regular expression. */ -}}

{{- $sizes := dict "node.memory" .Values.node.memory "node.readCache.size" .Values.node.readCache.size }}
{{- with .Values.node.journalSize }}{{ $_ := set $sizes "node.journalSize" . }}{{ end }}
{{- range $name, $size := $sizes }}
  {{- if not (regexMatch "^[0-9]+([.][0-9]+)? ?(([KMGTP]i?|k)B?)$" (toString $size)) }}
    {{- fail (printf "%s is %s, which is not a size: write a number with a unit, like 512Mi, 10G or 1.5Ti" $name (toJson $size)) }}
  {{- end }}
{{- end }}

{{- /* The node plugin does not start with less than 64Mi. */ -}}
{{- $memory := .Values.node.memory | toString }}
{{- $bytes := regexFind "^[0-9.]+" $memory | float64 }}
{{- range until (get (dict "K" 1 "M" 2 "G" 3 "T" 4 "P" 5) (regexFind "[KMGTP]" (upper $memory))) }}
  {{- $bytes = mulf $bytes (contains "i" $memory | ternary 1024 1000) }}
{{- end }}
{{- if lt $bytes 67108864.0 }}
  {{- fail (printf "node.memory is %s, and mounts need at least 64Mi: raise it" $memory) }}
{{- end }}

{{- range $part := list "operator" "controller" "sidecars" "node" "keeper" }}
  {{- range $bound, $quantities := (index $.Values $part).resources }}
    {{- range $kind, $quantity := $quantities }}
      {{- if not (regexMatch "^([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[mkMGTPE]|[eE][-+]?[0-9]+)?$" (toString $quantity)) }}
        {{- $field := printf "%s.resources.%s.%s" $part $bound $kind }}
        {{- fail (printf "%s is %s, which is not a Kubernetes quantity: write it like 500m, 128Mi or 1G, with no B" $field (toJson $quantity)) }}
      {{- end }}
    {{- end }}
  {{- end }}
{{- end }}

{{- range .Values.controller.moverNamespaces }}
  {{- if not (regexMatch "^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?$" .) }}
    {{- fail (printf "controller.moverNamespaces has %s, which cannot name a namespace: use lowercase letters, digits and dashes" (toJson .)) }}
  {{- end }}
{{- end }}
