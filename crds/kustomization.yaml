apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - blobclusters.yaml
  - blobaccesses.yaml
  - blobshares.yaml
