# A second database, which begins as a clone of the running one. No data is copied.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../production]
nameSuffix: -preview
labels:
  - {pairs: {app: database-preview}, includeSelectors: true}
patches:
  - patch: |
      apiVersion: v1
      kind: PersistentVolumeClaim
      metadata: {name: database}
      spec:
        dataSource: {kind: PersistentVolumeClaim, name: database}
