# The CRDs, the operator and the CSI driver.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../../../manifests]
images:
  # This one entry also sets the image of the storage pods.
  - {name: blobweave, newName: registry.example.com/blobweave}
