# A cluster and its class. They need the CRDs, so they are applied after ../operator.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [storage.yaml]
