#!/usr/bin/env bash
# Writes the chart's objects, with its default values, as plain YAML: to blobweave.yaml here, or to the file that is named.
set -euo pipefail
here=$(dirname "${BASH_SOURCE[0]}")
objects=$(helm template blobweave "$here/../charts/blobweave" --namespace blobweave-system --set crds.install=false)
{
  echo "# Generated from the chart by \`make generate\`. Do not edit."
  grep -v -e '^# Source: ' -e 'app.kubernetes.io/managed-by: Helm' -e '^$' <<<"$objects"
} >"${1:-$here/blobweave.yaml}"
